"""Sphinx settings. The source folder is the project's root, so that links work on GitHub too."""

import re
import shutil
from importlib.metadata import version as installed
from pathlib import Path

project, release = "astra_wmg", installed("astra-wmg")
copyright = "The astra_wmg developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "docs/*.md", "docs/*.rst"]
myst_heading_anchors = 3
autodoc_typehints = "none"
napoleon_use_ivar = True
default_role = "literal"
html_theme, html_title = "furo", f"{project} {release}"


def add_contents(app, name, source):
    """Take the order of the pages from the README's table."""
    if name == root_doc:
        pages = re.findall(r"(?m)^\| \[.*?\]\((.*?)\)", source[0])
        source[0] += "\n".join(["", "```{toctree}", ":hidden:", *pages, "```"])


def add_index(app, error):
    if not error and app.builder.format == "html":
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.connect("source-read", add_contents)
    app.connect("build-finished", add_index)

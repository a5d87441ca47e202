"""The examples, the manual's snippets, and the rules that the package keeps."""

import ast
import re
import runpy
import subprocess
import sys
from pathlib import Path

import astra
import pytest
import scans
from scans import error

import astra_wmg
from astra_wmg.cli.arguments import make_parser
from astra_wmg.plugin.options import OPTIONS

ROOT = Path(__file__).parents[1]
SOURCES = sorted((ROOT / "astra_wmg").rglob("*.py"))
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LAYERS = [
    {"runtime"},
    {"geometry"},
    {"projectors"},
    {"multigrid"},
    {"solvers"},
    {"reconstruction", "volumes"},
    {"plugin"},
    {"cli", "io"},
    {"__init__"},
]


@pytest.mark.parametrize(
    ("command", "pictures", "printed"),
    [
        ("quickstart.py --size 48", 1, "WMG   error 0."),
        ("penalties.py --size 48", 1, "Textured, tv"),
        ("paper --quick", 4, "Table 3"),
        ("check_joseph.py", 0, "fan-beam"),
        ("composition.py", 0, "normal_equations_inversion"),
    ],
)
def test_examples(command, pictures, printed, tmp_path, monkeypatch, capsys):
    name, *flags = command.split()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [name, *flags])
    runpy.run_path(str(ROOT / "examples" / name))
    assert printed in capsys.readouterr().out
    assert len(list(tmp_path.rglob("*.png"))) == pictures


def test_readme_snippets(scan):
    names = {
        "astra": astra,
        "proj_geom": scan.proj_geom,
        "vol_geom": scan.vol_geom,
        "sinogram": scan.sinogram,
    }
    names["projector_id"] = astra.create_projector("linear", scan.proj_geom, scan.vol_geom)
    names["sinogram_id"] = astra.data2d.create("-sino", scan.proj_geom, scan.sinogram)
    readme = PAGES[0].read_text()
    (change,) = re.findall(r"(?s)```diff\n(.*?)```", readme)
    errors = []
    for dropped in "+-":
        names["volume_id"] = astra.data2d.create("-vol", scan.vol_geom)
        exec("\n".join(line[1:] for line in change.splitlines() if line[:1] != dropped), names)
        errors.append(error(astra.data2d.get(names["volume_id"]), scan.truth))
    assert errors[1] < errors[0]
    (snippet,) = re.findall(r"(?s)```python\n(.*?)```", readme)
    exec(snippet, names)
    assert error(names["result"].image, scans.shepp_logan(48)) < errors[1]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_option_and_flag_is_documented():
    manual = "".join(page.read_text() for page in PAGES)
    command = make_parser()._subparsers._group_actions[0].choices["reconstruct"]
    flags = {action.option_strings[0] for action in command._actions[2:]}
    assert [name for name in (*OPTIONS, *flags) if f"`{name}" not in manual] == []


def test_public_names():
    assert sorted(astra_wmg.__all__) == ["Projection", "Result", "WMG", "reconstruct", "result"]


def test_an_astra_script_does_not_import_pylops():
    code = "import sys, astra_wmg; sys.exit('pylops' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_source_is_ascii():
    assert [path for path in SOURCES if not path.read_bytes().isascii()] == []


def test_imports_point_down_the_layers():
    rank = {name: index for index, layer in enumerate(LAYERS) for name in layer}
    for path in SOURCES:
        parts = path.relative_to(ROOT / "astra_wmg").with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                assert rank[node.module.split(".")[0]] <= rank[parts[0]], (path, node.module)
        assert parts[0] == "plugin" or "astra.plugin" not in path.read_text()

"""The examples, the manual's snippets, and the rules that the package keeps."""

import ast
import doctest
import re
import runpy
import subprocess
import sys
import tomllib
from importlib.util import resolve_name
from pathlib import Path

import astra
import matplotlib.image
import pytest
import yaml

import astra_wmg
from astra_wmg.cli.arguments import make_parser
from astra_wmg.plugin.options import OPTIONS
from benchmarks.__main__ import PUBLISHED, TABLES
from tests.builders import scans
from tests.builders.scans import error

ROOT = Path(__file__).parents[1]
SOURCES = sorted((ROOT / "astra_wmg").rglob("*.py"))
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# From the bottom up, for the package and for the folders that have folders.
LAYERS = {
    "": """runtime geometry projectors objective multigrid solvers analytic scan inputs
        survey plan reconstruction alignment operators plugin cuda_on_cpu formats prepare cli
        __init__""",
    "projectors": """__init__ base stack joined supersampled native toolbox fourier rebinned
        fourier_merits stand_ins oblong equivalent choice""",
    "multigrid": "__init__ transfers binning galerkin cycles hierarchy",
    "survey": """__init__ coverage views padding noise copies pyramid miniature trial faults
        variance aperture spectra regularization length margin edges pixels intensities masses
        samples bound hardening refuting causes left_out prior slices
        strength whole""",
    "plan": """__init__ slabs method stages surroundings plan analytic sizing placement words
        planning""",
    "reconstruction": """__init__ result ledger levels start surroundings metal solve tasks
        runners executor run api fbp""",
}


@pytest.fixture
def example(tmp_path, monkeypatch, capsys):
    """Run an example. Returns what it printed, and each error there by the words before it."""

    def run(command, pictures=0):
        name, *flags = command.split()
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [name, *flags])
        runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
        drawn = [matplotlib.image.imread(path) for path in tmp_path.rglob("*.png")]
        assert len(drawn) == pictures and all(picture.std() > 0.05 for picture in drawn)
        printed = capsys.readouterr().out
        found = re.findall(r"(?m)^(.*?):? +error ([\d.]+)", printed)
        return printed, {label: float(value) for label, value in found}

    return run


@pytest.mark.slow
def test_the_quickstart_shows_what_it_claims(example):
    _, errors = example("quickstart.py", 1)
    assert 1.3 * errors["WMG-MBIR"] < errors["WMG"] < min(errors["SIRT"], errors["CGLS"], 0.15)


def test_the_penalties_show_what_the_manual_claims(example):
    _, errors = example("penalties.py", 1)
    identity, gradient, huber, tv = list(errors.values())[:4]
    assert 2 * max(huber, tv) < min(identity, gradient) < 0.2
    identity, gradient, huber, tv = list(errors.values())[4:]
    assert max(gradient, huber) < 0.8 * identity and huber < 1.1 * gradient


def test_patches_are_better_on_tissue_and_not_on_flat_discs(example):
    huber, patches, flat_huber, flat_patches = example("tissue.py", 1)[1].values()
    assert patches < 0.9 * huber and flat_patches > 0.95 * flat_huber


@pytest.mark.slow
def test_plug_and_play_gets_further_with_data_fit(example):
    _, errors = example("plug_and_play.py --size 128")
    assert errors["DataFit"] < min(0.07, 0.7 * errors["L2"])


def test_dart_ends_as_well_as_with_sirt(example):
    _, errors = example("dart.py")
    assert errors["WMG"] < min(1.05 * errors["SIRT"], 0.7 * errors["Threshold alone"])


@pytest.mark.slow
def test_torch_finds_the_blob_by_its_gradient(example):
    pytest.importorskip("torch")
    assert "row 25.0, column 40.0" in example("torch_gradient.py")[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "pictures", "last"),
    [
        ("paper --quick", 4, "Table 3"),  # test_paper.py holds its figures.
        ("check_joseph.py", 0, "fan-beam"),  # This and the next assert their own results.
        ("composition.py", 0, "normal_equations_inversion"),
    ],
)
def test_other_examples_run_to_their_end(example, command, pictures, last):
    assert last in example(command, pictures)[0]


@pytest.mark.parametrize("name", astra_wmg.__all__)
def test_every_public_name_has_an_example_that_runs(name, tmp_path):
    (case,) = doctest.DocTestFinder(recurse=False).find(getattr(astra_wmg, name), name, globs={})
    assert case.examples
    if name == "cuda_on_cpu":  # It changes ASTRA for good, so it gets a process of its own.
        (tmp_path / "example.txt").write_text(case.docstring)
        subprocess.run([sys.executable, "-m", "doctest", tmp_path / "example.txt"], check=True)
    else:
        assert doctest.DocTestRunner().run(case).failed == 0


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


@pytest.mark.slow
def test_tutorial():
    names = {}
    exec(
        "".join(re.findall(r"(?s)```python\n(.*?)```", (ROOT / "docs/tutorial.md").read_text())),
        names,
    )
    errors = names["errors"]
    assert 1.5 * errors["mbir"] < min(errors["swapped"], errors["smoother"]) < errors["before"]
    assert errors["swapped"] < errors["before"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        headings = re.findall(r"(?m)^#+ (.*)", target.read_text()) if anchor else [""]
        assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-").lower() for h in headings]


def test_every_option_and_flag_is_documented():
    manual = "".join(page.read_text() for page in PAGES)
    command = make_parser()._subparsers._group_actions[0].choices["reconstruct"]
    flags = {action.option_strings[0] for action in command._actions[2:]}
    named = set(re.findall(r"`([\w-]+)[` ]", manual))
    assert {*OPTIONS, *flags} - named == set()


def test_the_conda_recipe_needs_what_pip_does():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    recipe = yaml.safe_load((ROOT / "conda-recipe/recipe.yaml").read_text())
    needed = {line.replace(" ", "") for line in recipe["requirements"]["run"]}
    assert needed == {*project["dependencies"], "python" + project["requires-python"]}
    assert recipe["about"]["license"] == project["license"]


def test_no_table_of_the_benchmarks_is_missing_or_empty():
    page = (ROOT / "docs/benchmarks.md").read_text()
    tables = re.findall(r"`python -m benchmarks (\w+)`\n\n<!-- \1 -->\n\|", page)
    assert tables == [table.__name__ for table in PUBLISHED]
    assert [name for name in TABLES if f"{name}`" not in page] == []


def test_public_names():
    assert sorted(astra_wmg.__all__) == [
        "DataFit",
        "Projection",
        "ReconstructionWarning",
        "Result",
        "WMG",
        "align",
        "clear_cache",
        "cuda_on_cpu",
        "fbp",
        "read",
        "reconstruct",
        "result",
    ]


def test_an_astra_script_does_not_import_pylops():
    code = "import sys, astra_wmg; sys.exit('pylops' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_source_is_ascii():
    assert [path for path in SOURCES if not path.read_bytes().isascii()] == []


def test_solvers_know_no_policy():
    words = re.compile(r"on_gpu|limited_angle|geometry|Settings|Plan|fourier")
    assert [p.name for p in SOURCES if "solvers" in p.parts and words.search(p.read_text())] == []


def test_tests_mirror_the_source_and_share_only_the_builders():
    folders = {path.parent.name for path in (ROOT / "tests").glob("*/test_*.py")}
    assert folders <= {path.parent.name for path in SOURCES}
    assert "builders" not in folders
    borrows = re.compile(r"(?m)^from tests\.(?!builders)")
    assert [
        path for path in (ROOT / "tests").rglob("*.py") if borrows.search(path.read_text())
    ] == []


def test_one_name_is_one_class():
    names = [
        name for path in SOURCES for name in re.findall(r"(?m)^class _?(\w+)", path.read_text())
    ]
    assert sorted({name for name in names if names.count(name) > 1}) == []


def test_only_the_objective_and_the_options_know_a_penalty_by_name():
    names = {"identity", "gradient", "huber", "tv", "patches"}
    parsers = {"settings.py", "wmg.py"}
    found = [
        path.name
        for path in SOURCES
        if "objective" not in path.parts and path.name not in parsers
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Constant) and node.value in names
    ]
    assert found == []


def imported_modules(path):
    """Yield what a source imports from the package, as tuples of names below it."""
    package = ".".join(path.relative_to(ROOT).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text())):
        names = []
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            names = [f"{module}.{alias.name}" for alias in node.names]
        yield from (tuple(name.split(".")[1:]) for name in names if name.startswith("astra_wmg."))


@pytest.mark.parametrize("folder", LAYERS)
def test_imports_point_down_the_layers(folder):
    order, depth = LAYERS[folder].split(), bool(folder)
    for path in sorted((ROOT / "astra_wmg" / folder).rglob("*.py")):
        parts = path.relative_to(ROOT / "astra_wmg").with_suffix("").parts
        floor = order.index(parts[depth])
        for target in imported_modules(path):
            if target[:depth] == parts[:depth]:
                assert order.index(target[depth]) <= floor, (path, target)
        assert parts[0] in ("plugin", "cuda_on_cpu") or "astra.plugin" not in path.read_text()

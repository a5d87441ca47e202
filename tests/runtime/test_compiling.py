"""When kernels are compiled, and where they are kept."""

import copy
import errno
import importlib
import os
import pickle
import pkgutil
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numba
import pytest
from numba.core.caching import NullCache
from numba.extending import is_jitted

import astra_wmg
from astra_wmg import cli
from astra_wmg.geometry import from_astra
from astra_wmg.projectors.native.upright import Upright
from astra_wmg.runtime import jit
from astra_wmg.runtime import kernel_folder as folders
from tests.builders import scans, volumes
from tests.builders.harness import in_new_process, solve


def specialisations():
    """Return how many forms of each kernel this process has compiled or loaded."""
    found = pkgutil.walk_packages(astra_wmg.__path__, "astra_wmg.")
    modules = [importlib.import_module(each.name) for each in found]
    return {
        f"{value.__module__}.{value.__name__}": len(value.signatures)
        for module in modules
        for value in vars(module).values()
        if is_jitted(value) and not isinstance(value._cache, NullCache)
    }


def run_other_scans():
    """Run scans of other sizes, shapes and options than those of the command `compile`."""
    for size, kernel in ((48, "line"), (61, "strip"), (400, "linear"), (400, "distance_driven")):
        solve(scans.simulate(scans.shepp_logan(size), size, kernel=kernel), 2, Penalty="tv")
    for kind in ("parallel", "wedge", "fan"):
        solve(scan := scans.realistic("Foam", 100, 90, kind=kind), 2, "WMG-MBIR")
    astra_wmg.reconstruct(scan.sinogram[None].repeat(40, 0), *scan.arguments[1:], 2)
    for orbit, shape, roll in (
        ("circle", (64, 64, 64), 0),
        ("short", (16, 40, 48), 0.5),
        ("helix", (33, 33, 33), 0),
        ("curved", (24, 24, 24), 0),
        ("circle", (1, 24, 24), 0),
    ):
        scan = volumes.orbit_scan(orbit, shape, 40, roll)
        astra_wmg.reconstruct(*scan.arguments, 2, penalty="huber")
        astra_wmg.reconstruct(*scan.arguments, 2, min_value=0)
    astra_wmg.fbp(*volumes.orbit_scan("circle", (16, 16, 16), 40).arguments)


@pytest.mark.slow
def test_after_the_command_compile_no_scan_compiles_anything():
    code = """
        from tests.runtime import test_compiling as here
        out["status"] = here.cli.main(["compile"])
        out["before"] = here.specialisations()
        here.run_other_scans()
        out["after"] = here.specialisations()
    """
    out = in_new_process(code, {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)})
    assert out["status"] == 0 and len(out["before"]) > 30
    assert out["after"] == out["before"]
    # A kernel that only other kernels call is not loaded by itself from a warm cache.
    unused = {name for name, count in out["before"].items() if not count}
    # The kernels for matched rows serve only CPUs with eight lanes.
    matched = {name for name in out["before"] if ".kernels_matched." in name}
    assert unused & matched == (set() if Upright.shifts_loads else matched)
    assert {name.rpartition(".")[2] for name in unused - matched} <= {"_cut_block"}


@pytest.mark.parametrize("orbit", ["circle", "curved"])
@pytest.mark.parametrize("copied", [copy.deepcopy, lambda it: pickle.loads(pickle.dumps(it, 4))])
def test_a_copied_geometry_needs_no_other_kernels(orbit, copied):
    geometry = from_astra(*volumes.orbit_scan(orbit, (4, 8, 8), 6).arguments[1:])
    again = copied(geometry)
    assert again == geometry
    kinds = {numba.typeof(each) for each in (again.vectors, again.traced, geometry.traced)}
    assert kinds == {numba.typeof(geometry.vectors)}


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Give the three places for a cache, and a set to which read-only ones can be added."""
    named, home, temporary = (tmp_path / name for name in ("named", "home", "temporary"))
    temporary.mkdir()
    read_only = set()
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(named))
    monkeypatch.setattr(folders, "user_cache_dir", lambda *_, **__: str(home))
    monkeypatch.setattr(tempfile, "tempdir", str(temporary))
    # Permissions would not stop a test that runs as root.
    monkeypatch.setattr(os, "access", lambda path, _: read_only.isdisjoint(Path(path).parents))
    return named, home, temporary, read_only


choose_folder = folders.kernel_folder.__wrapped__
needs_owners = pytest.mark.skipif(sys.platform == "win32", reason="no temporary folder is used")


@needs_owners
def test_a_read_only_cache_is_copied_to_a_writable_place(machine):
    named, home, temporary, read_only = machine
    filled = choose_folder()
    assert named in filled.parents
    (filled / "runtime").mkdir()
    (filled / "runtime" / "dot.nbi").write_text("index")
    read_only.add(named)
    home.touch()  # No folder can be made in a file.
    used = choose_folder()
    assert temporary in used.parents
    assert (used / "runtime" / "dot.nbi").read_text() == "index"
    (used / "runtime" / "dot.nbi").write_text("grown")
    assert (choose_folder() / "runtime" / "dot.nbi").read_text() == "grown"


@needs_owners
def test_a_user_without_a_home_gets_a_temporary_folder(machine, monkeypatch):
    def no_home(*_, **__):
        raise RuntimeError("could not determine the home directory")

    named, _, temporary, read_only = machine
    read_only.add(named)
    monkeypatch.setattr(folders, "user_cache_dir", no_home)
    assert temporary in choose_folder().parents


@pytest.mark.skipif(sys.platform != "linux", reason="the manual names the folder on Linux")
def test_the_default_folder_is_the_one_in_the_manual(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    assert choose_folder().parent == tmp_path / ".cache/numba/astra_wmg"


@needs_owners
@pytest.mark.parametrize("kind", ["shared", "link"])
def test_a_temporary_folder_that_others_control_is_not_used(machine, kind, monkeypatch, capsys):
    named, home, temporary, read_only = machine
    read_only.update((named, home))
    place = temporary / f"astra_wmg-{os.getuid()}"
    if kind == "shared":
        place.mkdir()
        place.chmod(0o777)
    else:
        place.symlink_to(temporary)
    assert choose_folder() is None
    monkeypatch.setattr(cli.compiling, "kernel_folder", choose_folder)
    assert cli.main(["compile"]) == 1
    assert "Set NUMBA_CACHE_DIR" in capsys.readouterr().err


@pytest.mark.slow
def test_compiled_kernels_stay_out_of_the_package_and_follow_every_source(tmp_path):
    package = tmp_path / "astra_wmg"
    shutil.copytree(Path(astra_wmg.__file__).parent, package, ignore=lambda *_: ["__pycache__"])
    code = "import numpy, astra_wmg.runtime.vectors as v; v.norm(numpy.ones((2, 1)))"
    env = {**os.environ, "XDG_CACHE_HOME": str(tmp_path / "cache")}
    env["NUMBA_CACHE_DIR"] = env["XDG_CACHE_HOME"] if sys.platform == "win32" else ""
    for edit in ("", "", "# An upgrade.\n"):
        with (package / "runtime" / "simd.py").open("a") as source:
            source.write(edit)
        subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=env, check=True)
    assert not list(package.rglob("*.nbi"))
    assert len(list((tmp_path / "cache").rglob("*_dot*.nbi"))) == 2


def damage(folder, kind):
    for path in folder.rglob("*.nbi" if kind == "index" else "*.nbc"):
        content = path.read_bytes()
        at = len(content) // 8  # That lies in the machine code.
        holed = content[:at] + bytes(512) + content[at + 512 :]
        path.write_bytes({"empty": b"", "hole": holed}.get(kind, content[:-9]))


def doubled(value):
    return 2 * value


@pytest.fixture
def compiled(tmp_path, monkeypatch):
    """Call a kernel as a new process would. Returns whether it came from the cache."""
    monkeypatch.setattr(jit, "kernel_folder", lambda: tmp_path)

    def call(value=21):
        result = (function := jit.kernel(doubled))(value)
        assert result == 2 * value and type(result) is type(value)
        return bool(function.stats.cache_hits)

    return call


@pytest.mark.parametrize("kind", ["empty", "cut", "hole", "index"])
def test_a_damaged_cache_costs_one_compilation(compiled, tmp_path, kind):
    assert not compiled() and compiled()
    damage(tmp_path, kind)
    assert not compiled() and compiled()


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS])
def test_a_cache_that_cannot_be_written_costs_a_compilation(compiled, tmp_path, monkeypatch, code):
    def unless_index(source, target, replace=os.replace):
        if code == errno.EROFS or target.endswith(".nbc"):
            raise OSError(code, os.strerror(code))
        replace(source, target)

    compiled(21)
    damage(tmp_path, "index")
    monkeypatch.setattr(os, "replace", unless_index)
    # On a full disk the new index names the old file, which holds the kernel for integers.
    assert not compiled(0.25) and not compiled(0.25)


@pytest.mark.slow
def test_kernels_work_with_avx_switched_off():
    code = """
        from tests.builders import scans
        for scan in (scans.realistic("Foam", 32, 40), scans.cone_scan(16, 20)):
            operator = scan.operator()
            out[str(scan.truth.ndim)] = (operator.H @ (operator @ scan.truth)).ravel().tolist()
    """
    plain, usual = (in_new_process(code, {**os.environ, "NUMBA_ENABLE_AVX": on}) for on in "01")
    assert all(scans.error(plain[key], usual[key]) < 1e-5 for key in "23")

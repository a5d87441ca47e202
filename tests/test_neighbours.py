"""Habits of pylops, ASTRA, terminals and batch systems."""

import resource
import threading

import astra
import numpy as np
import psutil
import pylops
import pytest
import scipy.sparse.linalg
from pylops.optimization.callback import CostToDataCallback, MetricsCallback

from astra_wmg import WMG, Projection, clear_cache, reconstruct
from astra_wmg.runtime import memory, status
from astra_wmg.runtime.cache import SETUP_CACHE
from tests.builders import reference, scans
from tests.builders.harness import algorithm
from tests.builders.scans import error


@pytest.mark.slow
def test_the_methods_of_a_pylops_operator():
    scan = scans.simulate(scans.shepp_logan(33), 40)
    matrix, projection = reference.matrix_of(scan), scan.operator(dtype="float64")
    preconditioner, x = WMG(projection, 1.0), scan.truth.ravel().astype(float)
    dense = np.array([preconditioner @ pixel for pixel in np.eye(33**2)]).T
    for operator, expected in ((projection, matrix), (preconditioner, dense)):
        assert error(operator.todense(), expected) < 1e-4
        assert error(operator.tosparse().toarray(), expected) < 1e-4
        assert error(operator.conj() @ (1j * x).imag, expected @ x) < 1e-4
        columns = np.arange(0, 33**2, 7)
        assert (
            error(operator.apply_columns(columns) @ x[columns], expected[:, columns] @ x[columns])
            < 1e-4
        )
        assert error(pylops.VStack([operator, operator]) @ x, np.tile(expected @ x, 2)) < 1e-4
        assert error(pylops.HStack([operator, operator]) @ np.tile(x, 2), 2 * expected @ x) < 1e-4
        assert abs(operator.eigs(1)[0]) == pytest.approx(np.linalg.norm(expected, 2), rel=1e-3)
        assert error(operator @ operator.div(expected @ x, niter=200), expected @ x) < 0.01
    assert error(preconditioner**2 @ x, dense @ dense @ x) < 1e-4
    assert preconditioner.trace(method="explicit") == pytest.approx(np.trace(dense))
    shifted = preconditioner + pylops.Identity(33**2)
    assert abs(shifted.cond(tol=1e-2)) == pytest.approx(
        np.linalg.cond(dense + np.eye(33**2)), rel=0.05
    )


@pytest.mark.slow
def test_pylops_own_radon_transform():
    axis = np.arange(16.0)
    radon = pylops.signalprocessing.Radon2D(
        axis, axis, np.linspace(-1, 1, 14), engine="numba", interp=False
    ).H
    normal, x = radon.H @ radon + pylops.Identity(256), np.random.default_rng(0).random(256)
    found, failed = scipy.sparse.linalg.cg(normal, normal @ x, M=WMG(radon, 1.0), rtol=1e-8)
    assert not failed and error(found, x) < 1e-4


def test_callbacks_on_a_stack():
    scan = scans.simulate(scans.shepp_logan(24), 40, noise=0)
    data, options = np.stack([scan.sinogram] * 34), {"regularization": 0.01, "tolerance": 0}
    images = reconstruct(data, *scan.arguments[1:], 200, CostToDataCallback(1e-3), **options).image
    assert error(images[33], images[0]) < 0.01
    truth = np.stack([scan.truth] * 3)
    metrics = MetricsCallback(truth.ravel(), which=("mse",))
    images = reconstruct(data[:3], *scan.arguments[1:], 5, metrics, **options).image
    assert metrics.metrics["mse"][-1] == pytest.approx(np.mean((images - truth) ** 2), rel=1e-4)


def test_get_res_norm_answers_for_our_types_only(scan):
    with algorithm(scan) as ours, algorithm(scan, "SIRT") as theirs:
        misfit = scan.operator() @ ours.run(3) - scan.sinogram
        assert astra.algorithm.get_res_norm(ours.id) == pytest.approx(np.linalg.norm(misfit), 1e-3)
        theirs.run(1)
        with pytest.raises(Exception, match=r"(?i)not supported"):
            astra.algorithm.get_res_norm(theirs.id)


@pytest.mark.parametrize("spelling", ["options", "Option", "Options"])
def test_a_window_counts_under_every_spelling(spelling):
    vol_geom = astra.create_vol_geom(8, 8, -1, 1, -1, 1)
    vol_geom[spelling] = vol_geom.pop("option")
    proj_geom = astra.create_proj_geom("parallel", 0.25, 8, [0.0, 1.0])
    assert (Projection(proj_geom, vol_geom) @ np.ones((8, 8)))[0, 4] == pytest.approx(2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The data show matter outside")
def test_a_sweep_keeps_little_and_the_cache_can_be_cleared():
    scan = scans.simulate(np.ones((32, 32), "f4"), 40)  # It reaches the detector's edge.
    clear_cache()
    held = []
    for trial in range(40):
        moved = astra.geom_postalignment(scan.proj_geom, trial / 100)
        reconstruct(scan.sinogram, moved, scan.vol_geom, 1, regularization=1)
        held.append(SETUP_CACHE.nbytes)
    assert 0 < held[-1] < 1.1 * max(held[:25]) < 100e6
    clear_cache()
    assert SETUP_CACHE.nbytes == 0


def test_the_budget_keeps_within_ulimit():
    before = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 10**9, before[1]))
    try:
        assert 0 < memory.budget(None) < 10**9
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)


@pytest.mark.parametrize(
    ("line", "limited"),
    [
        ("0::/slurm/job/step", "slurm/job/memory.max"),
        ("7:memory:/slurm/job/step", "memory/slurm/job/memory.limit_in_bytes"),
    ],
)
def test_the_budget_keeps_within_an_outer_cgroup(tmp_path, monkeypatch, line, limited):
    (tmp_path / "membership").write_text(f"3:cpu:/other\n{line}\n")
    (tmp_path / limited).parent.mkdir(parents=True)
    (tmp_path / limited).write_text(f"{psutil.Process().memory_info().rss + 10**8}\n")
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    assert 0 < memory.budget(None) < 10**8


def test_the_status_is_redrawn_while_the_solve_is_busy(scan, monkeypatch, capsys):
    drawn, draw = threading.Event(), status._Status.draw
    monkeypatch.setattr(status._Status, "draw", lambda self: (draw(self), drawn.set()))
    monkeypatch.setattr(status, "_INTERVAL", 0.01)
    monkeypatch.setattr(status, "_QUIET", 0.01)

    def wait_for_two_drawings(_):
        for _ in range(2):
            drawn.clear()
            assert drawn.wait(30)

    result = reconstruct(*scan.arguments, 200, wait_for_two_drawings, progress=True)
    assert result.iterations < 50 and "iterating at full size 100%" in capsys.readouterr().err

"""`Prior`: a start that knows more than the data is kept, and any other only begins the solve."""

from dataclasses import replace

import astra
import numpy as np
import pytest

from astra_wmg import reconstruct
from tests.builders import harness, scans, scripts
from tests.builders.scans import error

SPARSE = ("10 views", "30 views", "tilt series")


@pytest.mark.parametrize("options", [{}, {"MinConstraint": 0}])
@pytest.mark.parametrize("views", SPARSE)
def test_an_earlier_scan_helps_as_it_helps_sirt(views, options):
    scan, start = scripts.with_start("earlier scan", 96, views, 0.01, seed=1)
    ours, theirs = (scripts.run(scan, kind, 100, start, **options) for kind in ("WMG", "SIRT"))
    assert error(ours, scan.truth) < 1.02 * error(theirs, scan.truth)
    assert ours.min() >= options.get("MinConstraint", -np.inf)


def test_what_has_changed_since_the_earlier_scan_shows():
    scan, start = scripts.with_start("earlier scan", 96, "30 views", 0.003, seed=1)
    changed = np.abs(start - scan.truth) > 0.5
    result = reconstruct(*scan.arguments, x0=start)
    assert result.prior == "start" and changed.sum() > 3
    assert error((result.image - start)[changed], (scan.truth - start)[changed]) < 0.6


@pytest.mark.parametrize("penalty", ["auto", "huber"])
@pytest.mark.parametrize("views", scripts.DEGREES)
@pytest.mark.parametrize("start", ["FBP", "Hann FBP", "SIRT", "last slice"])
def test_a_start_from_the_same_views_does_no_harm(start, views, penalty):
    scan, image = scripts.with_start(start, 96, views, 0.01, seed=2)
    warm, cold = (reconstruct(*scan.arguments, x0=x0, penalty=penalty) for x0 in (image, None))
    assert error(warm.image, scan.truth) < 1.1 * error(cold.image, scan.truth)


def test_the_penalty_on_the_change_gives_the_dense_solution():
    scan = scans.simulate(scans.shepp_logan(16), 7, kernel="linear")
    rng = np.random.default_rng(0)
    start, free = rng.random((16, 16)), rng.random((16, 16)) < 0.8
    matrix = astra.matrix.get(
        astra.projector.matrix(astra.create_projector("linear", *scan.arguments[1:]))
    ).toarray()[:, free.ravel()]
    expected = start.copy()
    expected[free] += np.linalg.solve(
        matrix.T @ matrix + 3 * np.eye(free.sum()),
        matrix.T @ (scan.sinogram.ravel() - matrix @ start[free]),
    )
    options = {"regularization": 3, "penalty": "identity", "tolerance": 1e-5, "volume_mask": free}
    options |= {"margin": 0, "rings": False, "x0": start}
    assert error(reconstruct(*scan.arguments, prior="start", **options).image, expected) < 1e-3
    assert reconstruct(*scan.arguments, **options).prior == "none"


@pytest.mark.parametrize("options", [{}, {"min_value": 0}])
def test_what_is_reported_gives_the_same_image(options):
    scan, start = scripts.with_start("earlier scan", 96, "10 views", 0.01)
    first = reconstruct(*scan.arguments, x0=start, **options)
    names = ("regularization", "edge_scale", "penalty", "prior", "tolerance", "margin", "rings")
    again = reconstruct(
        *scan.arguments, x0=start, **options, **{k: getattr(first, k) for k in names}
    )
    assert first.prior == "start" and error(again.image, first.image) < 1e-4


def test_a_stack_and_a_cone_keep_their_start():
    scan, start = scripts.with_start("earlier scan", 64, "10 views", 0.01)
    stack = replace(scan, sinogram=np.array([scan.sinogram] * 3), truth=np.array([scan.truth] * 3))
    cone = scans.cone_scan(40, 8)
    for each, x0 in (stack, start), (cone, 0.95 * cone.truth):
        kept, plain = (reconstruct(*each.arguments, x0=x0, prior=p) for p in ("auto", "none"))
        assert error(kept.image, each.truth) < 0.6 * error(plain.image, each.truth)


def test_a_scan_that_is_cut_into_slabs_keeps_a_start_when_asked():
    cone = scans.cone_scan(48, 10)
    options = {"x0": 0.95 * cone.truth, "prior": "start", "regularization": 20}
    whole, cut = (reconstruct(*cone.arguments, **options, max_memory=each) for each in (None, 4e6))
    assert "slabs" in harness.note(cut, "plan") and error(cut.image, whole.image) < 0.03


def test_a_start_that_is_put_in_between_runs_is_judged():
    scan, start = scripts.with_start("earlier scan", 64, "10 views", 0.01)
    with harness.algorithm(scan) as running:
        cold = running.run(100)
        running.volume[:] = start
        assert error(running.run(100), scan.truth) < 0.6 * error(cold, scan.truth)

"""Warnings are part of the result, come once for each cause, and name that cause."""

import warnings
from dataclasses import replace

import astra
import numpy as np
import pytest
import scipy.ndimage

import astra_wmg
from astra_wmg import ReconstructionWarning, fbp, reconstruct
from tests.builders import hardening, scans, troubles
from tests.builders.harness import algorithm, solve
from tests.builders.scans import error

CAUSES = ("rotation axis", "views that moved", "beam hardening", "outside the grid", "bounds or")


def foam(kind="fan"):
    return scans.realistic("Foam", 96, 144, 0.002, kind=kind)


def shifted(scan, shifts):
    lines = zip(scan.sinogram, np.broadcast_to(shifts, len(scan.sinogram)), strict=True)
    data = [scipy.ndimage.shift(line, shift, mode="nearest") for line, shift in lines]
    return replace(scan, sinogram=np.array(data))


@pytest.mark.parametrize(
    ("cause", "make", "options"),
    [
        ("rotation axis", lambda: shifted(foam(), 2), {}),
        (
            "views that moved",
            lambda: shifted(foam(), np.random.default_rng(0).normal(0, 1.5, 144)),
            {},
        ),
        (
            "beam hardening",
            lambda: hardening.hardened_scan("chain", "two lines", "parallel", 160),
            {"beam_hardening": False},
        ),
        ("outside the grid", lambda: troubles.oversized("Foam", 96, 1.5), {"margin": 0}),
        ("bounds or", foam, {"max_value": 0.8}),
        ("bounds or", foam, {"volume_mask": np.hypot(*np.indices((96, 96)) - 47.5) < 36}),
    ],
)
def test_a_high_misfit_names_its_cause_and_no_other(cause, make, options):
    with pytest.warns(ReconstructionWarning, match="misses the data") as caught:
        result = reconstruct(*make().arguments, **options)
    assert result.doubts == tuple(str(each.message) for each in caught)
    (doubt,) = (each for each in result.doubts if "misses the data" in each)
    assert [each for each in CAUSES if each in doubt] == [cause]


def test_a_loop_over_slices_warns_once_at_the_callers_line():
    scan, results = foam("parallel"), []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        for bound in (0.6, 0.7, 0.8):
            results.append(reconstruct(*scan.arguments, max_value=bound, penalty="huber"))
    assert [(each.filename, each.category) for each in caught] == [
        (__file__, ReconstructionWarning)
    ]
    assert len({each.doubts for each in results}) == 3 and all(each.doubts for each in results)


def test_a_filter_that_shows_every_warning_gets_every_one():
    scan = foam("parallel")
    with warnings.catch_warnings(record=True, action="always") as caught:
        for _ in range(2):
            reconstruct(*scan.arguments, 1)
    assert len(caught) == 2


def test_the_plugin_warns_through_astra_at_the_callers_line(scan):
    projector = astra.create_projector("linear", scan.proj_geom, scan.vol_geom)
    with pytest.warns(ReconstructionWarning, match="unknown") as caught:
        astra.OpTomo(projector).reconstruct("WMG", scan.sinogram, 50, extraOptions={"Zebra": 1})
    astra.projector.delete(projector)
    assert caught[0].filename == __file__
    with pytest.warns(ReconstructionWarning):
        assert "'Zebra' is unknown" in solve(scan, Zebra=1).doubts[0]


def test_an_unconverged_solve_is_a_doubt_until_it_converges(scan):
    with pytest.warns(ReconstructionWarning, match="NOT converged in 1 iteration"):
        assert "NOT converged" in reconstruct(*scan.arguments, 1).doubts[0]
    with warnings.catch_warnings(action="error"), algorithm(scan) as running:
        assert reconstruct(*scan.arguments, 1, tolerance=0).doubts == ()
        running.run(1)  # A script may watch a solve, one iteration at a time.
        assert "NOT converged" in running.result.doubts[0]
        running.run(100)
        assert running.result.doubts == ()


def test_fbp_has_the_warnings_of_the_other_methods():
    scan = foam("parallel")
    counts = 1000 * np.exp(-scan.sinogram / scan.sinogram.max())
    for data in (counts, counts[None], np.array([counts] * 3)):
        with pytest.warns(ReconstructionWarning, match="look like counts"):
            fbp(data, *scan.arguments[1:])
    with pytest.warns(ReconstructionWarning, match="beam hardening"):
        fbp(*hardening.hardened_scan("chain", "broad", "parallel", 96).arguments)
    with warnings.catch_warnings(action="error"):
        fbp(*scan.arguments)


def test_a_numeric_lambda_changes_nothing_but_lambda():
    scan = troubles.faulty(troubles.oversized("Foam", 96, 1.4), "blank frame")
    first = reconstruct(*scan.arguments)
    again = reconstruct(*scan.arguments, regularization=first.regularization)
    assert first.margin == again.margin > 0 and first.rings and again.rings
    assert error(again.image, first.image) < 1e-5


@pytest.mark.parametrize("penalty", ["gradient", "huber"])
def test_stating_the_defaults_changes_nothing(penalty):
    scan = scans.cone_scan(48, 60)
    stated = dict.fromkeys(("cycle", "tolerance", "margin", "rings", "nested", "levels"), "auto")
    stated |= {"beam_hardening": "proven", "check_data": True, "regularization": "auto"}
    one, other = (
        astra_wmg.reconstruct(*scan.arguments, penalty=penalty, **each) for each in ({}, stated)
    )
    np.testing.assert_array_equal(one.image, other.image)


def test_proven_hardening_is_corrected_and_a_round_object_is_left_alone():
    scan = hardening.hardened_scan("chain", "two lines", "parallel", 96)
    result = reconstruct(*scan.arguments)
    with warnings.catch_warnings(action="ignore"):
        plain = hardening.scaled_error(fbp(*scan.arguments), scan.truth)
    assert result.beam_hardening and hardening.scaled_error(result.image, scan.truth) < 0.7 * plain
    ball = hardening.hardened_scan("ball", "two lines", "parallel", 96)
    assert not reconstruct(*ball.arguments).beam_hardening

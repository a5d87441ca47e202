"""No default harms a faultless scan, and the trial still upholds the repair of true faults."""

import warnings
from dataclasses import replace

import astra
import numpy as np
import pytest

from astra_wmg import reconstruct
from astra_wmg.geometry import from_astra
from astra_wmg.inputs.arrays import Arrays
from astra_wmg.inputs.checking import make_problem
from astra_wmg.objective.system import Tally
from astra_wmg.survey import trial
from astra_wmg.survey.copies import own_noise
from astra_wmg.survey.faults.evidence import Evidence
from astra_wmg.survey.faults.frames import BadViews, BeamLevel, find_beam_levels
from astra_wmg.survey.faults.search import repaired_slices
from astra_wmg.survey.faults.stripes import Stripes
from astra_wmg.survey.faults.verdicts import Docket
from tests.builders import objects, phantoms, scans, sweep, troubles
from tests.builders.harness import note
from tests.builders.scans import Scan, error

pytestmark = pytest.mark.filterwarnings("ignore::astra_wmg.ReconstructionWarning")
# Each of these looks faulty in its levels, views, dead pixels, stripes or outliers.
TEMPTING = [0, 4, 15, 16, 29, 31, 37, 39, 58, 89, 108, 193, 468, 1018, 1115, 1239, 3839, 7578, 9319]


def problem_of(scan):
    return make_problem(from_astra(*scan.arguments[1:]), Arrays(scan.sinogram)).in_memory()


def discs(shapes, size=96, views=120, noise=0.005):
    """Return a half turn of discs, as (value, radius, x, y) in half widths of the detector."""
    shapes = np.array([(value, radius, radius, x, y, 0) for value, radius, x, y in shapes])
    proj_geom = scans.projection_geometry("parallel", size, views)
    data = scans.add_noise(phantoms.line_integrals(shapes, size / 2, proj_geom), noise)
    truth = phantoms.pixel_means(shapes, size / 2, size)
    return Scan(data, proj_geom, astra.create_vol_geom(size, size), truth)


@pytest.mark.parametrize("seed", TEMPTING)
def test_a_faultless_scan_that_tempts_the_finders_is_left_alone(seed):
    assert not reconstruct(*sweep.draw(seed).scan.arguments, 1).rings


@pytest.mark.slow
@pytest.mark.parametrize("penalty", ["gradient", "huber"])
@pytest.mark.parametrize("seed", range(1000, 1040))
def test_no_default_harms_a_faultless_scan(seed, penalty):
    scan, name = sweep.draw(seed)
    assert sweep.harm(scan, penalty)[0] <= 1.1, name


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("kind", sweep.SCRIPTS)
def test_no_repair_harms_a_faultless_scan_of_any_script(kind, seed):
    scan, keywords = sweep.draw_script(kind, seed)
    assert sweep.harm(scan, ("auto", "huber")[seed % 2], **keywords)[0] <= 1.1


@pytest.mark.slow
def test_the_empty_views_of_a_belt_are_kept():
    assert not reconstruct(*sweep.draw(9391).scan.arguments, 1, penalty="huber").rings


def test_a_clean_scan_has_no_trial(monkeypatch):
    monkeypatch.setattr(trial.Hearing, "of", lambda *_: pytest.fail("A miniature was made."))
    for kind in ("parallel", "fan"):
        assert reconstruct(*scans.realistic("Foam", 96, 96, kind=kind).arguments).doubts == ()


def upheld(scan, *rivals):
    docket = Docket(problem_of(scan), Tally(), np.inf)
    docket.hear(rivals)
    docket.close()
    return docket.steps


@pytest.mark.parametrize("radius", [0.8, 1.5])
def test_of_rival_levels_only_the_true_one_is_upheld(radius):
    clean = discs([(1, radius, 0.1, 0), (-0.7, 0.2, 0.3, 0.2)])
    true, false = 0.02 * clean.sinogram.max() * np.random.default_rng(0).normal(size=(2, 1, 120))
    scan = replace(clean, sinogram=clean.sinogram + true[0, :, None].astype("f4"))
    steps = [BeamLevel(level, 0 * level) for level in (false, true, true / 3)]
    assert upheld(scan, *steps) == [steps[1]]
    assert upheld(scan, steps[0]) == upheld(clean, steps[1]) == []


def test_leaving_out_good_views_gains_nothing():
    scan, views = discs([(1, 0.8, 0.1, 0), (2, 0.1, 0.3, 0.2)], noise=0.02), np.arange(120)[None]
    for bad in (views < 40, views % 2 == 0, views > 15):
        assert upheld(scan, BadViews(bad)) == []


def test_stripes_stand_unless_they_raise_the_misfit():
    scan = scans.realistic("Foam", 96, 120, 0.002, kind="fan")
    one_sided = np.where(np.arange(96) < 30, scan.sinogram.max(), 0)[None].astype("f4")
    harmless, harmful = (Stripes(share * one_sided, np.ones(1)) for share in (1e-4, 0.05))
    assert upheld(scan, harmless) == [harmless] and upheld(scan, harmful) == []


def test_binning_does_not_hide_one_bad_view_or_column_of_a_large_scan():
    clean = scans.realistic("Foam", 768, 700)
    data = clean.sinogram.copy()
    data[311] = data[:, 500] = 0
    faults = repaired_slices(problem_of(replace(clean, sinogram=data[None])), False)[0]
    assert (
        "1 detector pixel" in faults.findings["dead"] and "(view 311)" in faults.findings["frames"]
    )


@pytest.mark.parametrize("solid", ["Grains", "Cloud"])
def test_a_drift_over_a_full_turn_costs_no_view_but_a_dark_one(solid):
    clean = objects.noiseless(solid, 48, 72, "cone")
    clean = replace(clean, sinogram=objects.noisy(clean.sinogram, 0.01))
    scan = troubles.faulty(clean, "drift of 5%")
    plain, levelled = (reconstruct(*each.arguments) for each in (clean, scan))
    assert note(levelled, "level") and not any(n.startswith("frames") for n in levelled.notes)
    assert error(levelled.image, clean.truth) < 1.03 * error(plain.image, clean.truth)
    assert note(reconstruct(*troubles.faulty(scan, "dark frame").arguments, 1), "frames")


def test_a_gross_fault_does_not_hide_a_lesser_one():
    scan = scans.realistic("Foam", 96, 120)
    for fault in ("dark frame", "drift of 5%", "gap"):
        scan = troubles.faulty(scan, fault)
    assert all(
        note(reconstruct(*scan.arguments, 1), topic) for topic in ("dead", "frames", "level")
    )


def test_each_slice_of_a_stack_has_its_own_verdict():
    overhanging = discs([(1, 0.9, 0.4, 0)])
    flickering = troubles.faulty(discs([(1, 0.7, 0.1, 0)]), "flicker of 3%")
    data = np.array([overhanging.sinogram, flickering.sinogram])
    repaired = repaired_slices(problem_of(replace(overhanging, sinogram=data)), False)[1].held[0]
    np.testing.assert_array_equal(repaired[..., 0], data[0])
    assert repaired[..., 1].sum(axis=1).std() < 0.05 * data[1].sum(axis=1).std()


def test_an_overhanging_object_loses_its_flicker_and_nothing_else():
    clean = discs([(1, 0.9, 0.4, 0), (-1, 0.1, 0.3, 0.2)])
    flickering = troubles.faulty(clean, "flicker of 3%")
    plain, repaired, left = (
        troubles.seen_error(reconstruct(*scan.arguments, rings=rings).image, clean)
        for scan, rings in ((clean, False), (flickering, True), (flickering, False))
    )
    assert repaired < 1.25 * plain < left


def test_a_long_run_of_blocked_views_is_left_out():
    clean = scans.realistic("Foam", 96, 180, 0.003)
    data, peak = clean.sinogram.copy(), clean.sinogram.max()
    data[70:110] += peak * np.random.default_rng(0).normal(2, 0.15, (40, 96)).astype("f4")
    result = reconstruct(data, *clean.arguments[1:])
    assert "40 blank, dark or dim views (view 70," in note(result, "frames")


def test_saturated_air_stays_and_a_dead_column_beside_it_goes():
    clean = discs([(1, 0.15, 0.1, 0.05)], noise=0)
    noise = np.random.default_rng(0).normal(0, 0.05, clean.sinogram.shape)
    saturated = (np.abs(np.arange(96) - 47.5) < 30) & (clean.sinogram == 0)
    data = np.where(saturated, 0, clean.sinogram + noise).astype("f4")
    assert not reconstruct(data, *clean.arguments[1:]).rings
    data[:, 50] = 0
    assert " 1 detector pixel " in note(reconstruct(data, *clean.arguments[1:]), "dead")


def test_a_region_within_a_small_object_on_a_wide_detector_gets_its_margin():
    scan = discs([(1, 0.12, 0.03, 0), (-0.4, 0.08, 0.03, 0)], size=512, views=60, noise=0.01)
    with warnings.catch_warnings(action="error"):
        result = reconstruct(scan.sinogram, scan.proj_geom, astra.create_vol_geom(32, 32))
    assert result.margin >= 22 and error(result.image, scan.truth[240:272, 240:272]) < 0.08


@pytest.mark.parametrize("seed", [5016, 5031, 5049, 5052, 5055, 5063])
def test_an_object_that_passes_the_end_of_the_detector_is_not_even_tried_as_a_drift(seed):
    scan = Evidence(problem := problem_of(sweep.draw(seed).scan), own_noise(problem))
    assert not find_beam_levels(scan, scan.signal())

"""A scan that is corrected in blocks equals the scan corrected whole."""

from dataclasses import FrozenInstanceError, fields, replace

import dask.array
import numpy as np
import pytest
import scipy.ndimage
from hypothesis import given
from hypothesis import strategies as st

from astra_wmg.geometry import from_astra
from astra_wmg.inputs.arrays import Arrays
from astra_wmg.inputs.checking import make_problem
from astra_wmg.inputs.settings import make_settings
from astra_wmg.objective.system import Tally
from astra_wmg.prepare.spots import Spots
from astra_wmg.scan.base import ORDER
from astra_wmg.scan.flat_field import FlatField
from astra_wmg.scan.hardening import Hardening
from astra_wmg.scan.lazy import LazyScan
from astra_wmg.scan.lengths import Lengths
from astra_wmg.scan.logarithm import Logarithm
from astra_wmg.scan.steadying import Steadying
from astra_wmg.survey.copies import Unmeasured
from astra_wmg.survey.faults.dead_pixels import DeadPixels
from astra_wmg.survey.faults.frames import BadViews, BeamLevel
from astra_wmg.survey.faults.outliers import Outliers
from astra_wmg.survey.faults.seam import Seam
from astra_wmg.survey.faults.search import repaired_slices
from astra_wmg.survey.faults.stripes import Stripes
from astra_wmg.survey.faults.vignette import Vignette
from astra_wmg.survey.samples import take_sample
from astra_wmg.survey.views import bridged
from tests.builders import mbir, scans, troubles, volumes

ROWS, VIEWS, COLUMNS = SHAPE = 60, 9, 20
RNG = np.random.default_rng(0)
COUNTS = RNG.uniform(200, 900, SHAPE).astype("f4")
COUNTS[7, 2, 5] = COUNTS[40, :, 11] = 0
PLACES = np.column_stack(np.unravel_index(RNG.choice(COUNTS.size, 50, replace=False), SHAPE))
STEPS = {
    step.topic: step
    for step in (
        Spots(np.concatenate([PLACES, PLACES[:5]]), np.full(55, 20.0)),
        FlatField(RNG.uniform(950, 1000, (ROWS, COLUMNS)).astype("f4"), 10.0),
        Logarithm(),
        Hardening((0.9, 0.01)),
        Steadying(RNG.uniform(8, 11, VIEWS), RNG.normal(0, 1, VIEWS), 0.05, (60, 20)),
        Unmeasured(np.ones(1, bool), np.arange(VIEWS) == 7, np.arange(COLUMNS) < 2),
        DeadPixels(RNG.random((ROWS, COLUMNS)) < 0.02),
        BadViews(np.arange(VIEWS)[None] == 4),
        BeamLevel(*RNG.normal(0, 0.1, (2, ROWS, VIEWS))),
        Outliers(PLACES, RNG.random(50)),
        Vignette(np.random.default_rng(1).normal(0, 0.1, (ROWS, COLUMNS))),
        Stripes(RNG.normal(0, 0.1, (ROWS, COLUMNS)), np.ones(ROWS)),
        Seam(RNG.normal(0, 0.1, (ROWS, COLUMNS))),
        Lengths(np.random.default_rng(2).choice([0.5, 2], (VIEWS, COLUMNS)).astype("f4")),
    )
}


def part(steps, rows=range(ROWS), views=range(VIEWS), values=COUNTS):
    return LazyScan.of(values, *steps)[
        rows.start : rows.stop, views.start : views.stop : views.step
    ]


@pytest.mark.parametrize("kind", ORDER)
def test_every_step_is_frozen_and_changes_the_data(kind):
    assert not np.array_equal(part([STEPS[kind]]), COUNTS, equal_nan=True)
    with pytest.raises(FrozenInstanceError):
        setattr(STEPS[kind], next((each.name for each in fields(STEPS[kind])), "anything"), None)


@given(
    kinds=st.sets(st.sampled_from(ORDER), min_size=1),
    first=st.integers(0, ROWS - 1),
    count=st.integers(1, 25),
    views=st.builds(range, st.integers(0, 4), st.integers(5, VIEWS), st.integers(1, 3)),
)
def test_any_block_is_corrected_as_the_whole(kinds, first, count, views):
    steps, rows = [STEPS[kind] for kind in kinds], range(first, min(first + count, ROWS))
    whole = part(steps)
    atol = 1e-6 * np.nanmax(np.abs(whole))
    np.testing.assert_allclose(part(steps, rows, views), whole[np.ix_(rows, views)], atol=atol)


def test_the_steps_apply_in_their_stated_order_and_give_their_formulas():
    _, flat, _, _, _, _, dead, bad, beam, outliers, shade, stripes, seam, lengths = STEPS.values()
    counts = COUNTS.copy()
    counts[tuple(PLACES.T)] -= 20
    counts[tuple(PLACES[:5].T)] -= 20
    with np.errstate(invalid="ignore"):
        expected = -np.log((counts - 10) / (flat.flat[:, None] - 10))
    expected = (0.9 * expected + 0.01 * expected**2) / lengths.factors
    expected[np.broadcast_to(dead.dead[:, None] | bad.bad[..., None], SHAPE)] = np.nan
    expected[:, 7] = expected[..., :2] = np.nan
    expected -= beam.level[..., None] + beam.tilt[..., None] * np.linspace(-1, 1, COLUMNS)
    expected[tuple(PLACES.T)] = outliers.values
    steps = [step for step in STEPS.values() if not step.reach][::-1]
    np.testing.assert_allclose(
        part(steps), expected - (shade.offsets + stripes.offsets + seam.offsets)[:, None], atol=1e-6
    )


@pytest.mark.parametrize("kind", ORDER)
def test_no_step_is_applied_twice(kind):
    scan = LazyScan.of(COUNTS, STEPS[kind])
    for again in (scan, LazyScan.of(scan.part(slice(2, 9)))):
        with pytest.raises(ValueError, match=f"'{kind}' can be applied to a scan only once"):
            again.then(STEPS[kind])


def test_a_part_that_is_handed_to_a_worker_keeps_its_place_in_the_scan():
    whole = LazyScan.of(COUNTS, *(step for step in STEPS.values() if not step.reach))
    some = whole.part(slice(10, 40), slice(2, 8)).part(slice(5, 20), slice(1, None))
    moved = some.holding(None).holding(some.stored().copy())
    np.testing.assert_array_equal(moved[3:, 1:], whole[18:30, 4:8])


def test_steadying_is_scipys_shift_away_from_a_lost_reading():
    values = scipy.ndimage.gaussian_filter(COUNTS, (1, 0, 1))
    expected = scipy.ndimage.shift(values[:, 2], (-1.5, 0), mode="nearest")
    values[5, 2, 9] = np.nan
    step = Steadying(np.zeros(VIEWS), np.full(VIEWS, 1.5), 0.0, (ROWS, COLUMNS))
    moved = part([step], values=values)[:, 2]
    assert np.isnan(moved[3:5, 9]).all() and np.isnan(moved[-1]).all()
    np.testing.assert_allclose(moved[20:-2], expected[20:-2], rtol=1e-5)


@given(st.integers(0, 99), st.floats(0, 1), st.integers(1, 12))
def test_gaps_are_bridged_as_numpy_interpolates(seed, share, columns):
    rng = np.random.default_rng(seed)
    lines, used = rng.normal(size=(3, 4, columns)), rng.random((3, 4, columns)) < share
    for line, own, ours in zip(
        *(np.vstack(x) for x in (lines, used, bridged(lines, used))), strict=True
    ):
        expected = np.interp(range(columns), np.flatnonzero(own), line[own]) if own.any() else line
        np.testing.assert_allclose(ours, expected, atol=1e-12)


def spoilt(scan):
    for fault in ("flicker of 3%", "blank frame", "dead columns"):
        scan = troubles.faulty(scan, fault)
    return troubles.with_zingers(mbir.with_bands(scan, 0, 0.02), 0.0005)


def problem_of(scan, **arrays):
    return make_problem(from_astra(*scan.arguments[1:]), Arrays(scan.sinogram, **arrays))


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("orbit", ["circle", "short"])
def test_a_cone_is_repaired_alike_by_rows_and_whole(orbit, lazy):
    scan, settings = (
        spoilt(volumes.orbit_scan(orbit, (50, 40, 40), 90)),
        make_settings({"penalty": "huber"}),
    )
    mask = np.random.default_rng(1).random(scan.sinogram.shape) < 0.99
    problem = problem_of(scan, sinogram_mask=mask)
    whole = take_sample(problem, settings, True, np.inf, Tally())
    if lazy:
        problem = problem_of(
            replace(scan, sinogram=dask.array.from_array(scan.sinogram, 16)), sinogram_mask=mask
        )
    by_rows = take_sample(problem, settings, False, np.inf, Tally())
    assert {"dead", "frames", "level", "outliers", "stripes"} <= whole.faults.findings.keys()
    assert by_rows.faults.findings == whole.faults.findings
    np.testing.assert_allclose(by_rows.faults.freedom.columns, whole.faults.freedom.columns, 1e-3)
    np.testing.assert_allclose(by_rows.noise.residues, whole.noise.residues, atol=1e-4)
    rays = slice(13, 31), slice(20, 70)
    slab = by_rows.pyramid.scan.part(slice(16, 24), *rays).read_data()
    for ours, expected in zip(slab, whole.pyramid.scan.read_data(), strict=True):
        np.testing.assert_allclose(ours, expected[rays], atol=1e-5)


@pytest.mark.parametrize("masked", [False, True])
def test_a_slice_is_repaired_alike_in_any_slab(masked):
    clean = scans.realistic("Foam", 64, 90)
    kinds = spoilt(clean), clean, troubles.striped(clean, 0.03), troubles.faulty(clean, "gap")
    scan = replace(clean, sinogram=np.array([each.sinogram for each in 2 * kinds]))
    mask = np.ones(scan.sinogram.shape, bool)
    mask[2:5, 50:70] = not masked
    stack = problem_of(scan, sinogram_mask=mask)
    faults, whole = repaired_slices(stack, True)
    assert {"dead", "frames", "stripes"} <= faults.findings.keys()
    for slices in (slice(0, 1), slice(1, 3), slice(3, 8)):
        data, weights = repaired_slices(stack.part(slices), True)[1].held
        np.testing.assert_allclose(data, whole.held[0][..., slices], atol=1e-5)
        assert (whole.held[1][..., slices] == (1 if weights is None else weights)).all()

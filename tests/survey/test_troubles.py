"""Matter outside the grid, stripes and outliers."""

import warnings
from dataclasses import replace

import astra
import dask.array
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pylops.optimization.callback import MetricsCallback

from astra_wmg import reconstruct
from tests.builders import phantoms, quality, reference, scans, troubles
from tests.builders.harness import solve
from tests.builders.scans import error
from tests.builders.troubles import seen_error


def sirt(scan, count):
    return quality.sirt(scan.operator(), scan.sinogram, count)


@pytest.fixture(scope="module")
def wide():
    return troubles.oversized("Foam", 64, 1.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "factor", "kind", "detector"),
    [
        ("Foam", 1.3, "parallel", 1),
        ("Photograph", 1.9, "parallel", 1),
        ("Foam", 1.5, "fan", 1),
        ("Shepp-Logan", 1.5, "parallel", 1.6),
    ],
)
def test_the_margin_found_is_nearly_as_good_as_the_true_one(name, factor, kind, detector):
    scan = troubles.oversized(name, 100, factor, kind, detector)
    found, true = (solve(scan, Margin=margin) for margin in (None, int(50 * factor) - 48))
    assert found.image.shape == (100, 100) and found.converged
    assert seen_error(found.image, scan) < 1.3 * seen_error(true.image, scan)
    assert seen_error(found.image, scan) < 0.7 * seen_error(sirt(scan, 150), scan)


def test_a_thin_grid_is_widened_and_not_thickened():
    scan = troubles.slab()
    result = solve(scan)
    assert seen_error(result.image, scan) < 0.3
    again = reconstruct(*scan.arguments, margin=(0, result.margin))
    assert again.margin == result.margin and error(again.image, result.image) < 1e-4


def test_a_long_object_in_a_cone_gets_a_margin_along_the_axis():
    scan = scans.cone_scan(32, 48, 0.005, stretch=2.5)
    found, without = (solve(scan, Margin=margin) for margin in (None, 0))
    assert found.margin[0] > 0 and found.margin[1:] == (0, 0)
    assert error(found.image, scan.truth) < 0.9 * error(without.image, scan.truth)
    assert error(solve(scan, Margin=list(found.margin)).image, found.image) < 1e-4


@pytest.mark.parametrize("kernel", [None, "strip"])
@pytest.mark.parametrize("nested", [False, True])
def test_a_stated_margin_gives_part_of_the_wider_minimiser(kernel, nested):
    scan = reference.small_scan(kernel=kernel)
    wider = replace(scan, vol_geom=astra.create_vol_geom(17, 22, -5, 6, -4, 4.5))
    expected = reference.minimiser(
        reference.matrix_of(wider), scan.sinogram, (17, 22), "gradient", 1
    )
    image = solve(scan, 300, Margin=2, Regularization=1, Tolerance=1e-5, Nested=nested).image
    assert error(image, expected[2:-2, 2:-2]) < 1e-3


def test_what_was_done_can_be_passed_back(wide):
    scan = troubles.striped(wide, 0.02)
    first = reconstruct(*scan.arguments, tolerance=1e-3)
    assert first.margin > 0 and first.rings
    done = {name: getattr(first, name) for name in ("regularization", "margin", "rings")}
    assert error(reconstruct(*scan.arguments, tolerance=1e-3, **done).image, first.image) < 5e-3


@pytest.mark.parametrize("option", ["Margin", "Rings"])
def test_a_numeric_lambda_keeps_the_defaults_and_the_papers_types_stay_literal(wide, option):
    scan = wide if option == "Margin" else troubles.striped(scans.realistic("Foam", 64, 64), 0.03)
    assert getattr(solve(scan, Regularization=5), option.lower())
    with warnings.catch_warnings(action="error"):
        assert not getattr(solve(scan, Regularization=5, **{option: 0}), option.lower())
        for kind in ("WMG-BICGSTAB", "BICGSTAB", "SIRT-TIKHONOV"):
            literal = solve(scan, 2, kind)
            assert not (literal.margin or literal.rings)


def test_margin_with_masks_bounds_a_start_and_callbacks(wide):
    y, x = np.ogrid[-1:1:64j, -1:1:64j]
    assert reconstruct(*wide.arguments, volume_mask=x**2 + y**2 < 1.001).margin == 0
    mask, upper = np.hypot(x - 0.9, y - 0.9) > 0.06, np.full((64, 64), 1.5)
    start, metrics = np.full((64, 64), 0.25), MetricsCallback(wide.truth.ravel(), which=("mse",))
    result = reconstruct(
        *wide.arguments, 200, metrics, volume_mask=mask, x0=start, min_value=0, max_value=upper
    )
    assert result.margin > 0 and seen_error(result.image, wide) < 0.13
    assert (result.image[~mask] == 0.25).all()
    assert result.image.min() >= 0 and result.image.max() <= 1.5
    assert metrics.metrics["mse"][-1] == pytest.approx(
        np.mean((result.image - wide.truth) ** 2), 1e-4
    )


def test_a_stack_has_one_margin_also_with_dask(wide):
    data = np.stack([troubles.striped(wide, 0.01, seed).sinogram for seed in range(40)])
    before = data.copy()
    eager = reconstruct(data, *wide.arguments[1:])
    lazy = reconstruct(dask.array.from_array(data), *wide.arguments[1:])
    assert eager.margin == lazy.margin > 0 and eager.rings and lazy.rings
    assert max(seen_error(image, wide) for image in eager.image) < 0.15
    assert error(lazy.image.compute(), eager.image) < 1e-4
    np.testing.assert_array_equal(data, before)


def test_the_memory_budget_limits_the_margin(wide):
    with pytest.warns(UserWarning, match="budget allows"):
        assert reconstruct(*wide.arguments, max_memory=400_000).margin < solve(wide).margin
    with pytest.raises(MemoryError, match="smaller Margin"):
        reconstruct(*wide.arguments, margin=10**6)


@pytest.mark.parametrize("value", [-1, 1.5, "wide", (1, 2, 3)])
def test_bad_margins(wide, value):
    with pytest.raises(ValueError, match=r"(?i)margin must be"):
        reconstruct(*wide.arguments, margin=value)


@pytest.mark.slow
@pytest.mark.parametrize("level", [0.005, 0.02])
@pytest.mark.parametrize(
    ("name", "kind"), [("Shepp-Logan", "parallel"), ("Foam", "fan"), ("Photograph", "parallel")]
)
def test_column_errors_do_less_harm_than_to_sirt(name, kind, level):
    scan = troubles.striped(scans.realistic(name, 120, 150, 0.004, kind), level, seed=7)
    result = solve(scan)
    assert result.rings and not result.margin
    assert error(result.image, scan.truth) <= error(sirt(scan, 100), scan.truth)


def test_lone_stripes_and_outliers_leave_no_trace():
    clean = scans.realistic("Foam", 120, 120, 0.005)
    scan, mask = troubles.with_zingers(clean), np.ones((120, 120))
    scan.sinogram[:, [23, 70]] += [12, -9]
    mask[:, 40], mask[7], scan.sinogram[:, 40] = 0, 0, np.nan
    ours, best = (solve(each, SinogramMaskId=mask) for each in (scan, clean))
    assert ours.rings and not best.rings
    assert error(ours.image, clean.truth) < 1.15 * error(best.image, clean.truth)


ROUND = {
    "cylinder": [[1, 0.7, 0.7, 0, 0, 0]],
    "tube": [[1, 0.7, 0.7, 0, 0, 0], [-1, 0.68, 0.68, 0, 0, 0]],
    "wire in tubes": [
        [(-1) ** k, r, r, 0, 0, 0] for k, r in enumerate((0.8, 0.7, 0.5, 0.48, 0.02))
    ],
    "beads": [[0.1, 0.8, 0.7, 0, 0, 0], *([9, 0.013, 0.013, x, 0.2, 0] for x in (-0.5, 0.1, 0.6))],
}


@given(
    name=st.sampled_from([*ROUND, "Shepp-Logan", "Foam"]),
    size=st.integers(60, 140),
    views=st.sampled_from([20, 60, 200]),
    kind=st.sampled_from(["parallel", "fan", "wedge"]),
    noise=st.sampled_from([0, 0.002, 0.04]),
    background=st.sampled_from([0, 0.02]),
    shift=st.sampled_from([0, 0.3, 2.5]),
)
def test_clean_scans_are_left_alone(name, size, views, kind, noise, background, shift):
    size *= 1 + (name == "wire in tubes")  # Layers a few pixels apart are a stated limit.
    shapes = {**ROUND, "Shepp-Logan": phantoms.SHEPP_LOGAN, "Foam": phantoms.foam()}[name]
    proj_geom = scans.projection_geometry(kind, size, views)
    fine = astra.geom_postalignment(phantoms.split_detector(proj_geom, 3), 3 * shift)
    clean = phantoms.line_integrals(np.array(shapes), 0.46 * size, fine).reshape(views, size, 3)
    data = scans.add_noise(clean.mean(axis=-1), noise) + background * clean.max()
    result = reconstruct(
        data, astra.geom_postalignment(proj_geom, shift), astra.create_vol_geom(size), 1,
        regularization=1, margin="auto", rings="auto", cycle="none",
    )  # fmt: skip
    assert (result.margin, result.rings) == (0, False)


@pytest.mark.parametrize("size", [16, 20, 24, 32, 48])
@pytest.mark.parametrize("angles", [[0], [0, np.pi / 2]])
def test_rounding_does_not_choose_between_grids_that_all_fit(size, angles):
    proj_geom = astra.create_proj_geom("parallel", 1.0, size, np.array(angles, float))
    data = np.full((len(angles), size), size, np.float32)
    result = reconstruct(data, proj_geom, astra.create_vol_geom(size))
    assert not result.margin
    np.testing.assert_allclose(result.image, 1, atol=0.01)


def test_an_image_that_fills_its_grid_needs_no_margin():
    image = 1 + scans.photograph(64)
    assert solve(scans.simulate(image, 96, 0.002)).margin == 0


@pytest.mark.slow
@pytest.mark.parametrize("index", range(3), ids=["sparse", "short", "cropped"])
def test_parts_of_the_measured_full_turn(data, index):
    _, *case = list(troubles.full_turn_subsets())[index]
    ours, *theirs = troubles.against_fbp(*case)
    assert ours < min(theirs)


@pytest.mark.parametrize("size", [101, 110, 127])
def test_a_grid_smaller_than_the_object_does_not_drive_lambda_up(size):
    proj_geom = astra.create_proj_geom("parallel", 1, 161, np.arange(180) * np.pi / 180)
    shapes = np.array([[1, 70, 70, 0, 0, 0], [1, 2, 2, 20, 0, 0]])
    data = scans.add_noise(phantoms.line_integrals(shapes, 1, proj_geom), 0.005)
    small, whole = (reconstruct(data, proj_geom, astra.create_vol_geom(n)) for n in (size, 161))
    assert size + 2 * small.margin > 140 and small.regularization < 2 * whole.regularization

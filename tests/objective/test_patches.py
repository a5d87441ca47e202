"""The penalty 'patches'."""

from dataclasses import replace
from types import SimpleNamespace

import astra
import numpy as np
import pytest

from astra_wmg import Projection, reconstruct
from astra_wmg.objective.patches import PatchPenalty
from astra_wmg.objective.system import System
from tests.builders import mbir, objects, reference, scans
from tests.builders.harness import solve
from tests.builders.reference import patch_penalty
from tests.builders.scans import error


def patches(scan, **options):
    return reconstruct(*scan.arguments, penalty="patches", **options)


def slope(function, x, direction, step=1e-4):
    return (function(x + step * direction) - function(x - step * direction)) / (2 * step)


@pytest.fixture(scope="module")
def page():
    return mbir.counted_scan("Page", 96, 32, 1e5)


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("dims", [(23, 31), (3, 40), (7, 8, 9), (9, 8, 2)])
def test_the_kernels_give_the_formula_and_its_slopes(dims, masked):
    rng, mask = np.random.default_rng(0), np.ones(dims, bool)
    mask.flat[[0, mask.size // 2]] = not masked
    system = System(SimpleNamespace(dims=dims), mask=mask[..., None] if masked else None)
    x, p, q = rng.standard_normal((3, *dims, 3), np.float32) * mask[..., None]
    penalty, residual, place = PatchPenalty(2.0, 0.3), np.zeros_like(x), rng.random((2, 3))
    term = penalty.smooth_term(system)
    term.descend(residual, x)
    values, sums = penalty.value(system, x), term.in_plane(x, p, q, place, 1.0)

    def formula(image):
        return 2 * patch_penalty(image, 0.3, mask)

    for k in range(3):
        image, one, other = (each[..., k].astype(float) for each in (x, p, q))
        assert values[k] == pytest.approx(formula(image), 1e-4)
        assert -np.vdot(residual[..., k], one) == pytest.approx(slope(formula, image, one), 2e-3)
        point = image + place[0, k] * one + place[1, k] * other
        a, b, aa, ab, bb = sums[:, k]
        assert [a, b] == pytest.approx([slope(formula, point, each) for each in (one, other)], 2e-3)
        for s, t in rng.normal(0, 0.3, (3, 2)):
            model = a * s + b * t + (aa * s * s + 2 * ab * s * t + bb * t * t) / 2
            assert model - (formula(point + s * one + t * other) - formula(point)) > 0


def test_the_solve_ends_where_the_objective_on_astras_matrix_is_level():
    scan = reference.small_scan("fanflat", "strip_fanflat")
    matrix, numbers = reference.matrix_of(scan), {"Regularization": 20, "EdgeScale": 0.02}
    start = mbir.mbir(scan, **numbers).image.astype(float)
    result = solve(scan, 2000, Penalty="patches", Tolerance=1e-5, **numbers)

    def objective(x):
        misfit = matrix @ x.ravel() - scan.sinogram.ravel()
        return misfit @ misfit / 2 + 20 * patch_penalty(x, 0.02)

    directions = np.random.default_rng(0).standard_normal((8, *start.shape))
    before, after = (
        np.linalg.norm([slope(objective, x, each, 1e-5) for each in directions])
        for x in (start, result.image.astype(float))
    )
    assert result.converged and result.penalty == "patches" and after < 2e-3 * before
    assert objective(result.image) < objective(start)


@pytest.mark.slow
def test_it_gains_half_a_decibel_on_photographs_that_it_was_not_tuned_on():
    gains = [
        mbir.gain(patches(scan).image, mbir.mbir(scan).image, scan.truth)
        for name in objects.PHOTOGRAPHS
        for scan in (mbir.counted_scan(name, 256, *each) for each in ((64, 1e5), (256, 2e3)))
    ]
    assert np.mean(gains) > 0.5 and min(gains) > -0.2


@pytest.mark.parametrize("unit", [1e-20, 1e20])
def test_the_unit_of_the_data_does_not_matter(page, unit):
    scaled = patches(replace(page, sinogram=page.sinogram * unit))
    assert error(scaled.image / unit, patches(page).image) < 3e-3


def test_the_numbers_that_it_reports_give_the_same_image(page):
    result = patches(page)
    names = "regularization", "edge_scale", "noise_weights"
    again = patches(page, **{name: getattr(result, name) for name in names})
    assert error(again.image, result.image) < 1e-5


def test_bounds_and_masks_hold_and_empty_slices_stay_empty(page):
    mask = np.hypot(*np.indices((96, 96)) - 47.5) < 47
    stack = replace(page, sinogram=np.array([page.sinogram, 0 * page.sinogram]))
    images = patches(stack, min_value=0, volume_mask=mask).image
    assert images.min() == 0 and not images[1].any() and not images[0, ~mask].any()
    huber = reconstruct(*page.arguments, penalty="huber", min_value=0, volume_mask=mask).image
    assert error(images[0], page.truth) < error(huber, page.truth)


@pytest.mark.parametrize("slices", [1, 2, 12])
def test_a_coupled_stack_of_any_height_is_as_good_as_with_huber(slices):
    proj_geom = astra.create_proj_geom("parallel3d", 1, 1, slices, 48, np.arange(20) * np.pi / 20)
    vol_geom, truth = astra.create_vol_geom(48, 48, slices), objects.fine_volume("Cloud", 48)
    truth = truth[18 : 18 + slices]
    data = scans.add_noise(Projection(proj_geom, vol_geom) @ truth, 0.01)
    scan = scans.Scan(data, proj_geom, vol_geom, truth)
    assert mbir.gain(patches(scan).image, mbir.mbir(scan).image, truth) > 0


@pytest.mark.slow
def test_a_cone_beam_with_few_views_gains_whole_and_in_slabs():
    scan = mbir.counted_scan("Gyroid", 64, 24, 1e4, "cone")
    whole, cut = patches(scan), patches(scan, max_memory=14_000_000)
    assert any("slabs" in note for note in cut.notes)
    assert mbir.gain(whole.image, mbir.mbir(scan).image, scan.truth) > 0.3
    assert error(cut.image, scan.truth) < 1.05 * error(whole.image, scan.truth)

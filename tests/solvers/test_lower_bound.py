"""A lower bound of 0, which is among the commonest options of ASTRA's scripts."""

import numpy as np
import pytest
from scipy import ndimage

import astra_wmg
from astra_wmg import reconstruct
from tests.builders import harness, scans, scripts
from tests.builders.scans import error


@pytest.mark.parametrize("noise", [0.001, 0.02])
@pytest.mark.parametrize("views", ["10 views", "30 views", "tilt series"])
@pytest.mark.parametrize("name", scripts.OBJECTS)
def test_missing_views_give_the_image_of_sirt_or_better_in_few_pairs(name, views, noise):
    scan = scripts.scan_of(name, 128, views, noise, seed=5)
    ours, sirt = (harness.solve(scan, 300, k, MinConstraint=0) for k in ("WMG", "SIRT-TIKHONOV"))
    assert error(ours.image, scan.truth) < error(sirt.image, scan.truth)
    assert ours.converged and ours.projections <= 2 * 70 and ours.image.min() == 0


@pytest.mark.parametrize(
    ("views", "options", "penalty"),
    [
        ("30 views", {"min_value": 0}, "huber"),
        ("180 views", {"min_value": 0}, "gradient"),
        ("30 views", {"max_value": 2}, "gradient"),
        ("30 views", {"min_value": 0, "regularization": 1}, "gradient"),
        ("30 views", {"min_value": 0, "penalty": "gradient"}, "gradient"),
        ("180 views", {"regularization": 1, "edge_scale": 0.1}, "huber"),
    ],
)
def test_the_automatic_penalty(views, options, penalty):
    scan = scripts.scan_of("foam", 96, views, 0.01)
    assert reconstruct(*scan.arguments, **options).penalty == penalty


@pytest.mark.parametrize("name", ["shell", "needle"])
def test_a_bound_that_the_object_obeys_does_not_turn_bands_into_rings(name):
    scan, rng = scripts.scan_of(name, 192, "180 views", 0.004), np.random.default_rng(0)
    offsets = rng.normal(0, 0.004, 192) + ndimage.gaussian_filter1d(rng.normal(0, 0.04, 192), 5)
    data = scan.sinogram + scan.sinogram.max() * offsets
    free, bounded = (
        reconstruct(data, *scan.arguments[1:], penalty="huber", min_value=each).image
        for each in (None, 0)
    )
    assert error(bounded, scan.truth) < error(free, scan.truth) and bounded.min() == 0


def test_on_very_few_striped_views_the_bound_still_helps():
    scan = scripts.scan_of("shell", 192, "30 views", 0.004).views(slice(0, None, 2))
    data = scan.sinogram + scan.sinogram.max() * np.random.default_rng(0).normal(0, 0.01, 192)
    free, bounded = (
        reconstruct(data, *scan.arguments[1:], penalty="huber", min_value=each)
        for each in (None, 0)
    )
    assert bounded.rings
    assert error(bounded.image, scan.truth) < 0.9 * error(free.image.clip(0), scan.truth)


@pytest.mark.slow
def test_the_dentin_of_the_tooth_is_as_even_with_the_bound(data):
    tooth = scans.tooth()
    free, bounded = (
        reconstruct(*tooth.arguments, penalty="huber", min_value=each).image for each in (None, 0)
    )
    smooth = ndimage.median_filter(free, 5)
    dentin = ndimage.binary_erosion((smooth > 0.0035) & (smooth < 0.0058), iterations=6)
    assert dentin.sum() > 2000 and bounded[dentin].std() < 1.05 * free[dentin].std()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::astra_wmg.ReconstructionWarning")
def test_the_measured_needle_converges_in_few_pairs(data):
    scan = astra_wmg.read(data / "needle_haadf" / "HAADF.mrc")
    for row in np.nan_to_num(scan.sinogram[[60, 100, 140, 180]]):
        result = reconstruct(row, scan.proj_geom, scan.vol_geom, 100, min_value=0)
        assert result.converged and result.projections <= 2 * 25

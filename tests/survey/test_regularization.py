from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
import scipy.ndimage

from tests.builders import quality, scans
from tests.builders.harness import solve
from tests.builders.scans import error


@pytest.mark.parametrize("name", scans.OBJECTS)
@pytest.mark.parametrize(
    ("kind", "views", "kernel", "noise", "averaged"),
    [
        ("parallel", 130, "linear", 0, True),
        ("parallel", 130, None, 0.001, False),
        ("parallel", 80, "strip", 0.01, True),
        ("parallel", 20, "line", 0.04, False),
        ("wedge", 64, "linear", 0.005, True),
        ("fan", 160, None, 0, False),
    ],
)
def test_as_good_as_the_best_cgls_iterate(name, kind, views, kernel, noise, averaged):
    ours, theirs = quality.against_cgls(
        scans.realistic(name, 90, views, noise, kind, kernel, averaged)
    )
    assert ours <= 1.05 * theirs


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0, 0.02])
def test_cone_beam_is_as_good_as_the_best_cgls_iterate(noise):
    ours, theirs = quality.against_cgls(scans.cone_scan(32, 60, noise))
    assert ours <= 1.05 * theirs


@pytest.mark.slow
@pytest.mark.parametrize("image", quality.IMAGES)
@pytest.mark.parametrize(
    ("kind", "views", "noise"),
    [
        ("parallel", 6, 0),
        ("parallel", 16, 0),
        ("parallel", 128, 0.01),
        ("wedge", 64, 0.04),
        ("fan", 160, 0.003),
    ],
)
def test_same_projector_data_beat_the_usual_counts(image, kind, views, noise):
    scan = scans.simulate(quality.IMAGES[image](80), views, noise, kind)
    assert quality.as_good(*quality.against_habit(scan))


@pytest.mark.slow
def test_cases_that_favour_early_stopping():
    assert [name for name, (ours, theirs) in quality.hard_cases() if ours > 1.05 * theirs] == []


@pytest.mark.parametrize("size", [64, 224])
def test_consistent_dense_data_stay_nearly_exact(size):
    scan = scans.simulate(scans.shepp_logan(size), 3 * size // 2, noise=0)
    assert error(solve(scan).image, scan.truth) < 0.04


def test_noise_that_is_smooth_along_the_detector_is_not_fitted():
    clean = scans.simulate(scans.shepp_logan(96), 150, noise=0)
    noise = scipy.ndimage.gaussian_filter1d(np.random.default_rng(0).standard_normal((150, 96)), 1)
    scan = replace(clean, sinogram=clean.sinogram + (0.5 * noise / noise.std()).astype(np.float32))
    fitted = solve(scan, Regularization=0.1).image
    assert error(solve(scan).image, scan.truth) < 0.7 * error(fitted, scan.truth)


@pytest.mark.parametrize(("size", "views"), [(64, 8), (256, 36)])
def test_sparse_scans_are_not_oversmoothed(size, views):
    assert quality.as_good(*quality.against_cgls(scans.simulate(scans.shepp_logan(size), views)))


@pytest.mark.slow
@pytest.mark.parametrize("name", scans.MEASURED)
def test_left_out_views_of_measured_scans(data, name):
    assert quality.left_out_misses(scans.MEASURED[name](), [{}])[0] <= 1.15

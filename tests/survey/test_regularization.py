from dataclasses import replace

import astra
import numpy as np
import pytest
import scipy.linalg
import scipy.ndimage

from astra_wmg import Projection, reconstruct
from tests.builders import harness, quality, scans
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


@pytest.mark.parametrize(
    ("size", "beam"), [(96, ("parallel3d", 1, 1, 96, 144)), (48, ("cone", 1.5, 1.5, 72, 72))]
)
def test_the_hollow_cube_of_astras_samples_is_no_worse_than_by_cgls(size, beam):
    cube = np.pad(np.pad(np.zeros((size // 2,) * 3, "f4"), size // 8, constant_values=1), size // 8)
    turn = np.arange(count := 4 * size // 3) * np.pi / count
    orbit = (2 * turn, 3 * size, 1.5 * size) if beam[0] == "cone" else (turn,)
    geometries = astra.create_proj_geom(*beam, *orbit), astra.create_vol_geom(*cube.shape)
    data = (operator := Projection(*geometries)) @ cube
    *_, theirs = harness.cgls_iterates(operator, data, 20)
    assert error(reconstruct(data, *geometries).image, cube) < error(theirs, cube)


def test_a_stack_of_a_real_object_without_noise_keeps_its_lambda():
    scan = scans.realistic("Foam", 96, 128, 0)
    beam = astra.create_proj_geom("parallel3d", 1, 1, 32, 96, scan.proj_geom["ProjectionAngles"])
    result = reconstruct(np.stack([scan.sinogram] * 32), beam, astra.create_vol_geom(96, 96, 32))
    assert "a real object, since a grid half a pixel aside" in harness.note(result, "lambda")

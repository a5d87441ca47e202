"""Wide margins and zoomed windows, whose far outside stays coarse."""

import astra
import numpy as np
import pytest

from astra_wmg import reconstruct
from tests.builders import scans, volumes
from tests.builders.harness import note
from tests.builders.scans import error


@pytest.fixture(scope="module")
def zoomed():
    return scans.zoomed(64, 100)[1]


def assert_near_the_minimiser(data, geometries, truth, **options):
    quick = reconstruct(data, *geometries, **options)
    names = "regularization", "margin", "rings", "edge_scale"
    options |= {name: getattr(quick, name) for name in names}
    exact = reconstruct(data, *geometries, tolerance=0.005, **options)
    assert "far margin" in note(quick, "plan") and "far margin" not in note(exact, "plan")
    assert error(quick.image, exact.image) < 0.08
    assert error(quick.image, truth) < 1.05 * error(exact.image, truth) + 0.005
    assert np.array_equal(reconstruct(data, *geometries, **options).image, quick.image)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["plain", "huber", "tv", "bound", "weights", "mask", "start"])
def test_a_zoomed_window(zoomed, case):
    rng, truth = np.random.default_rng(0), zoomed.truth
    mask = np.ones(truth.shape, bool)
    mask[10:13, 5:8] = case != "mask"
    options = {
        "huber": {"penalty": "huber"},
        "tv": {"penalty": "tv"},
        "bound": {"min_value": 0},
        "weights": {"weights": rng.uniform(0.5, 2, zoomed.sinogram.shape)},
        "mask": {"volume_mask": mask},
        "start": {"x0": truth},
    }.get(case, {})
    assert_near_the_minimiser(zoomed.sinogram, zoomed.arguments[1:], truth, **options)


@pytest.mark.slow
@pytest.mark.parametrize("coupled", [False, True])
def test_an_odd_window_of_a_stack(coupled):
    scan, gains = scans.realistic("Foam", 64, 100, 0.002), np.array([1, 1.02, 1.04])[:, None, None]
    truth = scans.realistic("Foam", 256, 2, 0).truth[140:173, 100:131]
    geometries = scan.proj_geom, astra.create_vol_geom(33, 31, -7, 0.75, -11.25, -3)
    if coupled:
        angles, truth = scan.proj_geom["ProjectionAngles"], truth[::-1]
        geometries = (
            astra.create_proj_geom("parallel3d", 1, 1, 3, 64, angles),
            astra.create_vol_geom(33, 31, 3, -7, 0.75, -11.25, -3, -1.5, 1.5),
        )
    assert_near_the_minimiser(scan.sinogram * gains, geometries, truth * gains)


@pytest.mark.slow
def test_a_truncated_cone():
    scan = volumes.truncated_cone(72, 100)
    assert_near_the_minimiser(scan.sinogram, scan.arguments[1:], scan.truth)

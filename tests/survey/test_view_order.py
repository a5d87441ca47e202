"""The survey's order of the views follows from the geometry alone."""

import astra
import numpy as np
import pytest

import astra_wmg
from astra_wmg.geometry import from_astra
from astra_wmg.survey.coverage import in_order
from tests.builders import scans, sweep

GOLDEN = (5**0.5 - 1) / 2
ORDERS = {
    "shuffled": lambda count, rng: rng.permutation(count),
    "reversed": lambda count, rng: np.arange(count)[::-1],
    "interlaced": lambda count, rng: np.argsort(np.arange(count) % 7, kind="stable"),
    "golden": lambda count, rng: np.argsort(np.arange(count) * GOLDEN % 1),
}
# The degrees that each orbit covers, and how often it takes each angle.
ORBITS = {
    "parallel": (180, 1),
    "parallel wedge": (110, 1),
    "parallel, repeated": (180, 3),
    "parallel, two turns": (720, 1),
    "fan": (360, 1),
    "fan, short": (220, 1),
    "fan, two turns": (731, 1),
    "cone": (360, 1),
    "cone, short": (220, 1),
    "cone, repeated": (360, 2),
    "helix": (1080, 1),
    "helix, repeated": (900, 2),
}


def orbit_vectors(orbit, rng):
    """Return the type, the detector and the vectors of a scan, and its step in radians."""
    (degrees, repeats), count = ORBITS[orbit], 2 * int(rng.integers(20, 60))
    step = np.deg2rad(degrees) / count
    angles = np.repeat(rng.uniform(-7, 7) + rng.choice([-1, 1]) * step * np.arange(count), repeats)
    if orbit.startswith("parallel"):
        circle = astra.create_proj_geom("parallel", 1, 32, angles)
    elif orbit.startswith("fan"):
        circle = astra.create_proj_geom("fanflat", 1.5, 32, angles, 64, 32)
    else:
        circle = astra.create_proj_geom("cone", 1.5, 1.5, 12, 32, angles, 64, 32)
    proj_geom = astra.geom_2vec(circle)
    if orbit.startswith("helix"):
        proj_geom["Vectors"][:, [2, 5]] += rng.uniform(0.3, 2) * (angles - angles.mean())[:, None]
    return proj_geom, step


def sorted_vectors(proj_geom, taken):
    vectors = proj_geom["Vectors"][taken]
    vol_geom = astra.create_vol_geom(*[32] * (2 if vectors.shape[1] == 6 else 3))
    geometry = from_astra({**proj_geom, "Vectors": vectors}, vol_geom)
    order, angles = in_order(geometry, np.arange(len(vectors)))
    assert sorted(order) == list(range(len(vectors)))
    return vectors[order], angles


@pytest.mark.parametrize("orbit", ORBITS)
@pytest.mark.parametrize("order", ORDERS)
def test_any_order_of_the_views_gives_the_same_sequence(orbit, order):
    for seed in range(8):
        proj_geom, step = orbit_vectors(orbit, rng := np.random.default_rng(seed))
        count = len(proj_geom["Vectors"])
        vectors, angles = sorted_vectors(proj_geom, np.arange(count))
        others, other_angles = sorted_vectors(proj_geom, ORDERS[order](count, rng))
        np.testing.assert_allclose(others, vectors, atol=1e-3)
        np.testing.assert_allclose(other_angles, angles, atol=1e-4)
        assert angles[0] == pytest.approx(0, abs=1e-4)
        assert 0 <= np.diff(angles).min() <= np.diff(angles).max() < 1.01 * step


@pytest.mark.filterwarnings("ignore::astra_wmg.ReconstructionWarning")
@pytest.mark.parametrize("seed", range(8))
def test_the_order_changes_neither_lambda_nor_the_repairs_nor_the_image(seed):
    scan, rng = sweep.draw(seed).scan, np.random.default_rng(seed)
    data = scan.sinogram
    data += 0.03 * data.max() * rng.standard_normal((data.shape[-2], 1), np.float32)
    first, second = (
        astra_wmg.reconstruct(*scan.views(rng.permutation(data.shape[-2])).arguments)
        for _ in range(2)
    )
    assert first.regularization == pytest.approx(second.regularization, rel=1e-3)
    assert (first.rings, first.margin) == (second.rings, second.margin)
    assert scans.error(first.image, second.image) < 0.01

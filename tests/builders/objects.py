"""A range of objects that are not made of our pixels, in 2D and 3D, and three kinds of noise.

The constants of the automatic choices were set on TUNED alone. HELD_OUT only checks them.
"""

from functools import lru_cache

import astra
import numpy as np
import scipy.ndimage

import astra_wmg
from tests.builders import phantoms, scans

TUNED = ("Shepp-Logan", "Foam", "Camera", "Gravel", "Smooth")
HELD_OUT = ("Beads", "Coins", "Brick", "Tube", "Moon")
TUNED_SOLIDS, HELD_OUT_SOLIDS = ("Head", "Sponge"), ("Grains", "Cloud")
# The held-out objects were watched while the rule for lambda took shape. These had no part in it.
BLIND, BLIND_SOLIDS = ("Fibres", "Cell", "Grass", "Page", "Clock"), ("Gyroid", "Rods")
# The penalty 'patches' was tuned on other photographs than these.
PHOTOGRAPHS = ("Coins", "Brick", "Moon", "Cell", "Grass", "Page", "Clock")
NOISES = ("white", "Poisson", "correlated")


def _random_field(shape: tuple, width: float, seed: int) -> np.ndarray:
    noise = np.random.default_rng(seed).standard_normal(shape, np.float32)
    field = scipy.ndimage.gaussian_filter(noise, width)
    return field / field.std()


def _squared_radius(size: int, ndim: int) -> np.ndarray:
    return sum(axis**2 for axis in np.ogrid[(slice(-1, 1, size * 1j),) * ndim])


def fine_image(name: str, size: int) -> np.ndarray:
    """Return a 2D object by name."""
    import skimage.data
    import skimage.transform

    squares, draw = _squared_radius(size, 2), np.random.default_rng(2).uniform
    ellipses = {
        "Shepp-Logan": phantoms.SHEPP_LOGAN,
        "Foam": phantoms.foam(3, 150),
        "Beads": [[0.05, 0.9, 0.9, 0, 0, 0]]
        + [[1, *[draw(0.008, 0.03)] * 2, *draw(-0.6, 0.6, 2), 0] for _ in range(40)],
        "Tube": [[1, 0.7, 0.7, 0, 0, 0], [-1, 0.62, 0.62, 0, 0, 0]],
        "Fibres": [[0.3, 0.85, 0.7, 0, 0, 30]]
        + [[0.7, draw(0.1, 0.25), 0.012, *draw(-0.35, 0.35, 2), draw(0, 180)] for _ in range(30)],
    }
    if name in ellipses:
        return phantoms.pixel_means(np.array(ellipses[name]), size / 2, size, 2)
    if name == "Smooth":
        field = _random_field((size, size), size / 80, 1)
        return ((1 + 0.4 * field).clip(0) * np.exp(-((squares / 0.55) ** 3))).astype("f4")
    image = skimage.transform.resize(getattr(skimage.data, name.lower())(), (size, size), order=3)
    return (image * (squares < 0.88)).astype("f4")


def fine_volume(name: str, size: int) -> np.ndarray:
    """Return a 3D object by name."""
    squares, rng = _squared_radius(size, 3), np.random.default_rng(4)
    if name == "Sponge":
        return ((squares < 0.75) * (_random_field(squares.shape, size / 40, 2) > -0.5)).astype("f4")
    if name == "Cloud":
        field = _random_field(squares.shape, size / 30, 3)
        return ((1 + 0.4 * field).clip(0) * np.exp(-((squares / 0.5) ** 3))).astype("f4")
    if name == "Gyroid":
        z, y, x = np.ogrid[(slice(-9, 9, size * 1j),) * 3]
        walls = abs(np.sin(x) * np.cos(y) + np.sin(y) * np.cos(z) + np.sin(z) * np.cos(x)) < 0.6
        return (walls & (squares < 0.7)).astype("f4")
    grains = [[0.2, 0.8, 0.85, 0.85, 0, 0, 0]]
    if name == "Rods":
        radii = (rng.permutation([0.45, 0.06, 0.06]) for _ in range(15))
        rods = [[0.5, *each, *rng.uniform(-0.3, 0.3, 3)] for each in radii]
        return phantoms.voxel_means(np.array(grains + rods), (size,) * 3, 1)
    grains += [[1, *rng.uniform(0.03, 0.1, 3), *rng.uniform(-0.42, 0.42, 3)] for _ in range(60)]
    shapes = phantoms.head() if name == "Head" else np.array(grains)
    return phantoms.voxel_means(shapes, (size,) * 3, 1)


def _means(values: np.ndarray, factors: tuple) -> np.ndarray:
    shape = [n for size, f in zip(values.shape, factors, strict=True) for n in (size // f, f)]
    return values.reshape(shape).mean(axis=tuple(range(1, len(shape), 2)))


@lru_cache(16)
def noiseless(name: str, size: int, views: int, kind: str, degrees: float | None = None):
    """Scan an object on a grid three times as fine, with as many more rays; in a cone, twice."""
    if kind == "cone":
        angles = np.deg2rad(np.linspace(0, degrees or 360, views, endpoint=False))
        proj_geom, rays = (
            astra.create_proj_geom(
                "cone", *[1.5 / f] * 2, *[f * size] * 2, angles, 3 * size, 1.5 * size
            )
            for f in (1, 2)
        )
        fine, binning = fine_volume(name, 2 * size), (2, 1, 2)
    else:
        proj_geom = scans.projection_geometry(kind, size, views)
        if degrees:
            proj_geom["ProjectionAngles"] = np.deg2rad(np.arange(views) * degrees / views)
        rays, fine, binning = (
            phantoms.split_detector(proj_geom, 3),
            fine_image(name, 3 * size),
            (1, 3),
        )
    grid = astra.create_vol_geom(*fine.shape, *[-size / 2, size / 2] * fine.ndim)
    data = _means(astra_wmg.Projection(rays, grid) @ fine, binning)
    truth = _means(fine, binning[-1:] * fine.ndim)
    return scans.Scan(data, proj_geom, astra.create_vol_geom(*truth.shape), truth)


def noisy(clean: np.ndarray, level: float, kind: str = "white", seed: int = 0) -> np.ndarray:
    """Add noise of `level` times the largest datum. Correlated noise is blurred by a pixel."""
    if kind != "correlated":
        return scans.add_noise(clean, level, kind == "Poisson", seed)
    return clean + level * clean.max() * _random_field(clean.shape, (1, 0, 1)[-clean.ndim :], seed)

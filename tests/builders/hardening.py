"""Scans with a beam of many energies."""

import warnings
from dataclasses import replace

import astra
import numpy as np
import scipy

import astra_wmg
from tests.builders import phantoms
from tests.builders.scans import Scan

# The share of each energy in the beam, and a light material's attenuation at it.
SPECTRA = {
    "broad": ([0.15, 0.3, 0.25, 0.2, 0.1], [2.4, 1.2, 0.7, 0.5, 0.4]),
    "two lines": ([0.5, 0.5], [1.8, 0.6]),
    "filtered": ([0.2, 0.5, 0.3], [1.5, 1.0, 0.65]),
    "one energy": ([1.0], [1.0]),
}
# Balls as (density, radius, x, y, z), of which a slice takes the widest cut. The first list is of
# the light material, and the second of a metal, whose attenuation falls faster with the energy.
OBJECTS = {
    "ball": ([(1, 0.85, 0, 0, 0)], []),
    "shell": ([(1, 0.85, 0, 0, 0), (-1, 0.5, 0.1, 0, 0)], []),
    "chain": ([(1, 0.27, -0.6, 0, 0), (1, 0.3, 0, 0, 0), (1, 0.27, 0.6, 0.05, 0)], []),
    "rock": ([(1, 0.8, 0, 0, 0), (0.4, 0.3, 0.3, 0.2, 0.1), (-0.3, 0.25, -0.4, -0.1, -0.1)], []),
    "pins": ([(1, 0.8, 0, 0, 0)], [(4, 0.08, 0.35, 0.1, 0), (4, 0.1, -0.3, -0.2, 0)]),
    "core": ([(1, 0.8, 0, 0, 0)], [(1.5, 0.35, 0.2, 0.1, 0)]),
}


def _geometry(beam: str, size: int, degrees: tuple[float, float] | None) -> dict:
    first, last = degrees or (0, 180 if beam == "parallel" else 360)
    angles = np.deg2rad(np.linspace(first, last, int(1.25 * size), endpoint=False))
    if beam == "cone":
        return astra.create_proj_geom("cone", 1, 1, size, size, angles, 4 * size, 0)
    kind, distances = ("fanflat", (3 * size, 0)) if beam == "fan" else (beam, ())
    return astra.create_proj_geom(kind, 1, size, angles, *distances)


def _paths(balls: list, beam: str, size: int, rays: dict) -> np.ndarray | float:
    if not balls:
        return 0.0
    if beam == "cone":
        shapes = np.array(
            [[value, *[radius] * 3, *centre[::-1]] for value, radius, *centre in balls]
        )
        return phantoms.cone_integrals(shapes, size / 2, rays)
    shapes = np.array([[value, radius, radius, x, y, 0] for value, radius, x, y, _ in balls])
    return phantoms.line_integrals(shapes, size / 2, rays)


def hardened_scan(
    name: str, spectrum: str, beam: str, size: int, degrees: tuple[float, float] | None = None
) -> Scan:
    """Return exact paths as counts of a spectrum would give them. The truth has its own scale."""
    rays, (share, light) = _geometry(beam, size, degrees), map(np.array, SPECTRA[spectrum])
    paths, metal = (_paths(balls, beam, size, rays) for balls in OBJECTS[name])
    scale = 3 / np.max(paths + metal)
    total = np.multiply.outer(paths, light) + np.multiply.outer(metal, light**1.6)
    counts = np.random.default_rng(0).poisson(2e5 * np.exp(-scale * total) @ share)
    grid = astra.create_vol_geom(*[size] * (2 + (beam == "cone")))
    ideal = Scan((scale * (paths + metal)).astype("f4"), rays, grid)
    truth = astra_wmg.reconstruct(*ideal.arguments, rings=False).image
    return replace(ideal, sinogram=-np.log(counts / 2e5).astype("f4"), truth=truth)


def scaled_error(image: np.ndarray, truth: np.ndarray) -> float:
    """Return the error after the best scale, since the energy of an image is a convention."""
    image, truth = (scipy.ndimage.gaussian_filter(each, 1.0) for each in (image, truth))
    scaled = image * np.vdot(image, truth) / np.vdot(image, image)
    return float(np.linalg.norm(scaled - truth) / np.linalg.norm(truth))


def errors(scan: Scan) -> tuple[float, float, astra_wmg.Result]:
    """Return the errors without the option and with 'auto', and the result of the latter."""
    with warnings.catch_warnings(action="ignore"):
        before, after = (
            astra_wmg.reconstruct(*scan.arguments, beam_hardening=option)
            for option in (False, "auto")
        )
    return scaled_error(before.image, scan.truth), scaled_error(after.image, scan.truth), after

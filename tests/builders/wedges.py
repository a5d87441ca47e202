"""Scans over much less than half a turn."""

from dataclasses import replace

import astra
import numpy as np

from tests.builders import objects, phantoms, scans
from tests.builders.scans import Scan

AUTOMATIC = {"MinConstraint": 0, "MaxConstraint": "auto", "BeamHardening": "auto"}


def helsinki_wedge(first: int, degrees: int) -> Scan:
    """Return a part of the measured full turn, with the published segmentation as its truth."""
    views = (2 * first + np.arange(2 * degrees + 1)) % 720
    return replace(scans.helsinki_full_turn().views(views), truth=scans.helsinki().truth)


def noisy_wedge(name: str, size: int, degrees: int, kind: str = "parallel") -> Scan:
    clean = objects.noiseless(name, size, size * degrees // 180, kind, degrees)
    return replace(clean, sinogram=objects.noisy(clean.sinogram, 0.01, "white"))


def disc(degrees: int, size: int = 128, radius: float = 0.02, extra: float = 0.0) -> Scan:
    """Return exact integrals of a disc of density 1 with holes, and an inclusion of `1 + extra`."""
    holes = [[-1, 0.2, 0.12, -0.3, 0.2, 30], [-1, 0.1, 0.22, 0.1, 0.4, -20]]
    shapes = np.array([[1, 0.8, 0.8, 0, 0, 0], *holes, [extra, radius, radius, 0.3, -0.2, 0]])
    angles = np.deg2rad(np.linspace(0, degrees, size * degrees // 180, endpoint=False))
    proj_geom = astra.create_proj_geom("parallel", 1, size, angles)
    data = phantoms.line_integrals(shapes, size / 2, phantoms.split_detector(proj_geom, 3))
    data = scans.add_noise(data.reshape(-1, size, 3).mean(axis=-1), 0.004)
    truth = phantoms.pixel_means(shapes, size / 2, size)
    return Scan(data, proj_geom, astra.create_vol_geom(size, size), truth)

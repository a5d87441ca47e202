"""A body of water and bone with two pins, scanned with a spectrum, scatter and few photons."""

from typing import NamedTuple

import astra
import numpy as np
import scipy.ndimage

from tests.builders import phantoms, scans

# The energies in keV of a filtered tube at 120 kV, and each one's share of the photons.
ENERGIES = np.arange(35, 120, 10.0)
SHARES = (120 - ENERGIES) * np.exp(-((42 / ENERGIES) ** 3))
# The attenuation per cm at 60 keV by the photoelectric effect, and by scattering.
MATERIALS = {
    "water": (0.015, 0.19),
    "bone": (0.2, 0.33),
    "titanium": (2.6, 0.8),
    "steel": (8.0, 1.5),
}


class Pins(NamedTuple):
    """A scan with pins, and the same without them.

    The masks hold the cores of the pins, the band between them, and the body away from them.
    """

    scan: scans.Scan
    bare: scans.Scan
    cores: np.ndarray
    band: np.ndarray
    beside: np.ndarray

    def scores(self, image: np.ndarray, bare: np.ndarray) -> tuple[float, float]:
        """Return the band's depth and the rms error beside the pins, in units of water's value."""
        errors = (image - bare) / np.median(bare[self.band])
        return -float(errors[self.band].mean()), float(np.sqrt(np.mean(errors[self.beside] ** 2)))


def pins(
    size: int,
    kind: str = "fan",
    metal: str = "titanium",
    photons: float = 1e5,
    scatter: float = 0.002,
    radius: float = 0.06,
    width: float = 24,
) -> Pins:
    """Return exact integrals with `scatter` times the blurred beam added. A ray may count none.

    The grid is `width` cm wide, and the pins' `radius` is a share of half of that.
    """
    rng, tall = np.random.default_rng(0), 0.3

    def blobs(*rows):  # Of value, the radii along x and y, and x and y.
        if kind == "cone":
            return np.array([[v, tall * max(1, b / 0.3), b, a, 0, y, x] for v, a, b, x, y in rows])
        return np.array([[*row, 0] for row in rows], float)

    def both(wide):
        return blobs((1, wide, wide, -0.35, 0.05), (1, wide, wide, 0.35, 0.05))

    body = blobs((1, 0.85, 0.65, 0, 0))
    spots = blobs(*((rng.choice([-0.1, 0.1]), 0.07, 0.07, x, 0.33) for x in (-0.3, 0, 0.3)))
    bones = blobs((1, 0.14, 0.09, -0.2, -0.35), (1, 0.08, 0.08, 0.3, -0.3))
    if kind == "cone":
        angles = np.linspace(0, 2 * np.pi, 3 * size // 2, endpoint=False)
        proj_geom, rays = (
            astra.create_proj_geom(
                "cone", 1.5 / f, 1.5 / f, f * size, f * size, angles, 3 * size, 1.5 * size
            )
            for f in (1, 2)
        )
        trace, fine = phantoms.cone_integrals, (size, 2, len(angles), 1, size, 2)
    else:
        proj_geom = scans.projection_geometry(
            kind, size, size if kind == "parallel" else 3 * size // 2
        )
        trace, rays = phantoms.line_integrals, phantoms.split_detector(proj_geom, 3)
        fine = -1, 1, proj_geom["DetectorCount"], 3

    def drawn(shapes):
        if kind == "cone":
            return phantoms.voxel_means(shapes, (size,) * 3, 1) > 0
        return phantoms.pixel_means(shapes, size / 2, size) > 0.5

    water, bone, pin = (
        width / size * trace(each, size / 2, rays)
        for each in (np.vstack([body, spots]), bones, both(radius))
    )

    def scanned(**lengths):
        beam = 0
        for energy, share in zip(ENERGIES / 60, SHARES / SHARES.sum(), strict=True):
            laws = np.array([energy**-3, energy**-0.25])
            beam += share * np.exp(
                -sum(laws @ MATERIALS[name] * cm for name, cm in lengths.items())
            )
        beam = beam.reshape(fine).mean(axis=tuple(range(1, len(fine), 2)))
        beam += scatter * scipy.ndimage.gaussian_filter(beam, (size / 8, 0, size / 8)[-beam.ndim :])
        data = -np.log(np.maximum(np.random.default_rng(1).poisson(photons * beam), 0.5) / photons)
        return scans.Scan(data.astype("f4"), proj_geom, astra.create_vol_geom(*(size,) * beam.ndim))

    cores = drawn(both(0.6 * radius))
    band = drawn(blobs((1, 0.35 - 2.5 * radius, 0.6 * radius, 0, 0.05)))
    beside = drawn(body * np.where(np.arange(body.shape[1]), 0.95, 1))
    beside &= ~scipy.ndimage.binary_dilation(drawn(both(radius)), iterations=max(3, size // 40))
    if kind == "cone":
        level = (np.abs(np.arange(size) - size / 2) < tall * size / 4)[:, None, None]
        cores, band, beside = cores & level, band & level, beside & level
    with_pins = scanned(water=water - bone - pin, bone=bone, **{metal: pin})
    return Pins(with_pins, scanned(water=water - bone, bone=bone), cores, band, beside)

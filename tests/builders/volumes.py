"""Cone beams on several orbits, with exact data."""

from dataclasses import replace

import astra
import numpy as np

from astra_wmg.geometry import from_astra
from astra_wmg.inputs.settings import make_settings
from astra_wmg.plan.sizing import working_bytes
from tests.builders import phantoms, scans


def rolled(scan, degrees=0.5):
    """Return a cone scan whose detector is turned within its plane. The data stay as they are."""
    proj_geom = astra.geom_2vec(scan.proj_geom)
    u, v = proj_geom["Vectors"][:, 6:9].copy(), proj_geom["Vectors"][:, 9:].copy()
    cos, sin = np.cos(np.deg2rad(degrees)), np.sin(np.deg2rad(degrees))
    proj_geom["Vectors"][:, 6:] = np.hstack([cos * u + sin * v, cos * v - sin * u])
    return replace(scan, proj_geom=proj_geom)


def reordered(scan, axes=(0, 1, 2), on_its_side=False):
    """Return the same scan with the volume's axes in another order, or rows for its columns."""
    proj_geom = scan.proj_geom if "Vectors" in scan.proj_geom else astra.geom_2vec(scan.proj_geom)
    vectors = proj_geom["Vectors"].reshape(-1, 4, 3)[..., ::-1][..., axes][..., ::-1]
    data, truth = scan.sinogram, np.ascontiguousarray(scan.truth.transpose(axes))
    if on_its_side:
        vectors, data = vectors[:, [0, 1, 3, 2]], np.ascontiguousarray(data.T)
    proj_geom = astra.create_proj_geom(proj_geom["type"], *data.shape[::2], vectors.reshape(-1, 12))
    return scans.Scan(data, proj_geom, astra.create_vol_geom(*truth.shape[1:], len(truth)), truth)


ORBITS = ("circle", "offset", "short", "helix", "curved")


def orbit_scan(
    orbit: str, shape: tuple, views: int, roll: float = 0, stretch: float = 1
) -> scans.Scan:
    """Return ellipsoids that fill a grid, with 1% noise; `views` are those of one turn.

    The cone is 19 degrees high, or half that for a helix. `stretch` widens the object.
    """
    slices, size = shape[0], min(shape[1:])
    rows, columns, distance = slices, max(shape[1:]), 3 * max(shape)
    angles = np.arange(views) * (1.25 if orbit == "short" else 2) * np.pi / views
    if orbit == "helix":
        rows = size // 2
        angles = np.arange(round(views * (slices + rows) / (0.75 * rows))) * 2 * np.pi / views
    columns = round(0.65 * columns) if orbit == "offset" else columns

    def geometry(fine: int) -> dict:
        sizes = *[1.5 / fine] * 2, fine * rows, fine * columns
        circle = astra.create_proj_geom("cone", *sizes, angles, distance, distance / 2)
        if orbit in ("circle", "short") and not roll:
            return circle
        moved = astra.geom_2vec(circle)
        source, centre, across, up = moved["Vectors"].reshape(-1, 4, 3).swapaxes(0, 1)
        centre += fine * (max(shape[1:]) - columns) / 2 * across
        if orbit == "helix":
            source[:, 2] = centre[:, 2] = np.linspace(-0.5, 0.5, len(angles)) * (slices + rows)
        cos, sin = np.cos(np.deg2rad(roll)), np.sin(np.deg2rad(roll))
        across[:], up[:] = cos * across + sin * up, cos * up - sin * across
        if orbit == "curved":
            vectors = np.column_stack([moved["Vectors"], np.full(len(angles), 1.5 * size)])
            return astra.create_proj_geom("cyl_cone_vec", fine * rows, fine * columns, vectors)
        return moved

    shapes = phantoms.head() * [1, *[slices / size, stretch, stretch] * 2]
    data = phantoms.cone_integrals(shapes, size / 2, geometry(2))
    data = data.reshape(rows, 2, -1, columns, 2).mean(axis=(1, 4))
    truth = phantoms.voxel_means(shapes / [1, *np.tile(shape, 2) / size], shape, 2)
    vol_geom = astra.create_vol_geom(*shape[1:], slices)
    return scans.Scan(scans.add_noise(data, 0.01), geometry(1), vol_geom, truth)


def truncated_cone(size: int, views: int) -> scans.Scan:
    return orbit_scan("circle", (size,) * 3, views, stretch=1.7)


def whole_bytes(scan: scans.Scan, **options) -> int:
    """Return the least budget with which a scan is solved in one piece."""
    settings = make_settings({name: options.get(name) for name in ("penalty", "cycle")})
    return working_bytes(settings, "min_value" in options, from_astra(*scan.arguments[1:]))

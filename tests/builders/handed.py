"""Balls that differ from their mirror image, seen in the laboratory's frame by exact integrals."""

import numpy as np

from astra_wmg import fbp, read

ROWS, COLUMNS = 32, 48
# The centre (x to the right and z up, as the source sees them), the radius and the density.
BALLS = np.array(
    [[0, 0, 0, 9, 0.04], [13, 3, 7, 4, 0.1], [-9, 10, -6, 5, 0.07], [2, -14, 1, 3, 0.12]]
)
DEGREES = np.arange(60) * 3.0


def views(degrees=DEGREES, axis=0.0, source=1e7):
    """Return images with the top row first, while the balls turn anticlockwise from above.

    The top of the axis leans to the right by `axis` degrees.
    """
    row, column = np.indices((ROWS, COLUMNS)) - np.array([ROWS - 1, COLUMNS - 1])[:, None, None] / 2
    place = (column - 1j * row) * np.exp(1j * np.radians(axis))
    rays = np.stack([place.real, np.full_like(row, source), place.imag], axis=-1)
    rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
    total = 0
    for x, y, z, radius, density in BALLS:
        turned = (x + 1j * y) * np.exp(1j * np.radians(degrees))
        centres = np.stack([turned.real, turned.imag + source, np.full(len(degrees), z)], axis=-1)
        misses = np.square(np.cross(centres[:, None, None], rays)).sum(axis=-1)
        total += 2 * density * np.sqrt(np.maximum(radius**2 - misses, 0))
    return total.astype("f4")


def counts(beam=2e4, **how):
    return np.random.default_rng(0).poisson(beam * np.exp(-views(**how))).astype("u2")


def truth():
    """Return the slices from the top, seen from above: (column, row, slice) is right-handed."""
    fine = np.indices((2 * ROWS, 2 * COLUMNS, 2 * COLUMNS), sparse=True)
    down, back, x = ((each + 0.5) / 2 - each.size / 4 for each in fine)
    inside = sum(
        d * ((x - a) ** 2 + (back + b) ** 2 + (down + c) ** 2 < r**2) for a, b, c, r, d in BALLS
    )
    return inside.reshape(ROWS, 2, COLUMNS, 2, COLUMNS, 2).mean(axis=(1, 3, 5))


def volume_of(path, **flags):
    """Return a file's volume in values per voxel, and the size of a voxel."""
    scan = read(path, **flags)
    side = 2 * scan.vol_geom["option"]["WindowMaxX"] / scan.vol_geom["GridColCount"]
    return side * fbp(scan.sinogram, scan.proj_geom, scan.vol_geom), side


def error_of(volume):
    """Return the least error over the half turns of a volume, which all keep its hand."""
    turns, true = (np.flip(volume, axes) for axes in ((), (0, 1), (0, 2), (1, 2))), truth()
    return min(np.linalg.norm(each - true) for each in turns) / np.linalg.norm(true)


# A back projection has 0.14 to 0.2, and that of the mirror image over 0.7.
RIGHT = 0.25

"""Views of a curved detector, as the plane that touches it would have seen them."""

import numpy as np
import scipy

from ..geometry import Geometry, from_index_space
from ..geometry.curved import Cylinder
from ..runtime.threads import parallel_map
from ..runtime.vectors import Array


def flat_scan(curved: Geometry) -> Geometry:
    """Return the scan with a flat detector of the same pitch, which takes in all rays."""
    plane = from_index_space(curved.dims, curved.dimsd, True, curved.vectors, curved.spacing)
    corners = np.array([plane.pixels_of(each) for each in curved.corner_rays[0].swapaxes(0, 1)])
    sizes = np.array(curved.dimsd[::2])
    low = np.clip(np.floor(corners.min(axis=(0, 1))), -2 * sizes, 0)
    high = np.clip(np.ceil(corners.max(axis=(0, 1))) + 1, sizes, 3 * sizes)
    vectors, (rows, columns) = curved.vectors.copy(), map(int, high - low)
    vectors[:, 1] += low[0] * vectors[:, 3] + low[1] * vectors[:, 2]
    return from_index_space(
        curved.dims, (rows, len(vectors), columns), True, vectors, curved.spacing
    )


def flattened(data: Array, curved: Geometry, flat: Geometry) -> Array:
    """Interpolate data for `flat_scan(curved)`."""
    assert curved.cylinder is not None
    cylinder, out = curved.cylinder, np.empty(flat.dimsd, np.float32)
    rows, columns = np.indices(flat.dimsd[::2]).reshape(2, -1, 1)

    def resample(view: int) -> None:
        source, first, across, up = flat.vectors[view] * flat.spacing
        one = Cylinder(*(each[view : view + 1] for each in cylinder))
        row, column = one.pixels(source[None], first + columns * across + rows * up).T
        column += (data.shape[2] - 1) / 2
        values = scipy.ndimage.map_coordinates(data[:, view], [row, column], mode="nearest")
        values *= np.abs(column - (data.shape[2] - 1) / 2) <= data.shape[2] / 2
        out[:, view] = values.reshape(len(out), -1)

    parallel_map(resample, range(flat.dimsd[1]))
    return out

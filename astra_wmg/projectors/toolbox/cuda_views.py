"""The form in which ASTRA's 3D projections must be given a scan, to come out right."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...geometry import Geometry, from_index_space
from ...runtime.arrays import contiguous
from ...runtime.vectors import Array

# A CUDA texture is no longer than this, and ASTRA does not split the arrays of a device.
_MOST_VIEWS = 16384
# This many views stand for all where a GPU is measured. The number is odd, so none are opposite.
_FEW = 7


def few_views(scan: Geometry) -> Array:
    """Return the numbers of a few views that are spread over a scan."""
    return np.unique(np.arange(_FEW) * len(scan.vectors) // _FEW)


def is_off_level(scan: Geometry) -> bool:
    """Say whether a curved detector's middle row is more than a row above or below the source.

    ASTRA ignores that when it leaves out the slices and the rows that it takes for unseen.
    """
    if not (curve := scan.cylinder):
        return False
    to_source = scan.vectors[:, 0] * scan.spacing - curve.middle
    rows = (to_source * curve.up).sum(axis=1) / np.square(curve.up).sum(axis=1)
    return bool(np.abs(rows - (scan.dimsd[0] - 1) / 2).max() > 1)


def safe_detector(scan: Geometry) -> dict[str, Any]:
    """Return the projection geometry with the same rays that ASTRA is to get.

    When it leaves out what is unseen, ASTRA takes a curved detector's rows to be 1 high. So such a
    detector is moved along its rays until they are.
    """
    if not scan.cylinder:
        return scan.proj_geom
    vectors = scan.proj_geom["Vectors"].copy()
    vectors[:, 3:6] -= vectors[:, :3]
    vectors[:, 3:] /= np.linalg.norm(vectors[:, 9:12], axis=1, keepdims=True)
    vectors[:, 3:6] += vectors[:, :3]
    return {**scan.proj_geom, "Vectors": vectors}


def _first_view_sees_every_slice(scan: Geometry) -> bool:
    middle = (scan.grid[1:] - 1) / 2
    ends = np.round([scan.pixels_of(np.array([z, *middle]))[0] for z in (0, scan.dims[0] - 1)], 3)
    return bool(((ends >= 0) & (ends < scan.detector[::2])).all())


def _with_leading_view(scan: Geometry) -> Geometry:
    """Return a scan that begins with one more view, which sees the whole grid."""
    size, (rows, views, columns) = np.linalg.norm(scan.grid * scan.spacing), scan.dimsd
    up, across, ray = np.diag(3 * size / scan.spacing) / [[rows], [columns], [1]]
    centre = (scan.grid - 1) / 2
    first = centre + ray - (rows - 1) / 2 * up - (columns - 1) / 2 * across
    vectors = np.vstack([[[centre * scan.divergent - ray, first, across, up]], scan.vectors])
    radii = None if scan.radii is None else np.append(6 * size, scan.radii)
    dimsd = rows, views + 1, columns
    return from_index_space(scan.dims, dimsd, scan.divergent, vectors, scan.spacing, radii)


def in_safe_views(data: Array, scan: Geometry) -> Iterator[tuple[Array, Geometry]]:
    """Yield data with their scans, whose back projections add up to that of the given ones.

    With arrays on the host, ASTRA 2.4 and later drop the first views from the geometry, but not
    from the data, if they miss the volume or one of the slabs into which ASTRA cuts it. An empty
    view that sees everything prevents that.
    """
    if scan.ndim == 3 and scan.dimsd[1] >= _MOST_VIEWS:
        for views in (slice(half := scan.dimsd[1] // 2), slice(half, None)):
            part = scan.cropped(slice(None), slice(None), views)
            yield from in_safe_views(contiguous(data[:, views, :]), part)
    elif scan.ndim == 3 and isinstance(data, np.ndarray) and not _first_view_sees_every_slice(scan):
        yield np.pad(data, ((0, 0), (1, 0), (0, 0))), _with_leading_view(scan)
    else:
        yield data, scan

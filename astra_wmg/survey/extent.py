"""How far rays reach beyond the grid, and what a margin means along each axis."""

import numpy as np

from ..geometry import Geometry
from ..runtime.vectors import Array

Widths = tuple[int, ...]

# An axis this much shorter than another says that the object is thin.
_THIN = 3


def in_plane(geometry: Geometry) -> list[int]:
    """Return the axes across the rotation axis."""
    return [axis for axis in range(geometry.ndim) if axis != geometry.rotation_axis]


def widening_axes(geometry: Geometry) -> list[int]:
    """Return those of them along which the grid is not thin."""
    axes = in_plane(geometry)
    longest = max(geometry.dims[axis] for axis in axes)
    return [axis for axis in axes if _THIN * geometry.dims[axis] > longest]


def _outermost_rays(geometry: Geometry) -> tuple[Array, Array]:
    """Return a point, from the grid's centre, and the direction of the detector's corner rays."""
    points, rays = (each.reshape(-1, 3)[:, -geometry.ndim :] for each in geometry.corner_rays)
    return points - (np.array(geometry.dims) - 1) / 2, rays


def reach(geometry: Geometry, axis: int, widths: Widths) -> float:
    """Return the margin along an axis beyond which no ray runs within the other axes' extent."""
    points, rays = _outermost_rays(geometry)
    half = np.array(geometry.dims) / 2 + widths
    others = np.arange(geometry.ndim) != axis
    with np.errstate(divide="ignore", invalid="ignore"):
        ends = np.array([(side * half - points) / rays for side in (-1, 1)])[..., others]
        enter, leave = ends.min(axis=0).max(axis=1), ends.max(axis=0).min(axis=1)
    if axis == geometry.rotation_axis:  # Rays through the middle cross more of the grid than these.
        centre = -(points * rays)[:, others].sum(axis=1) / np.square(rays[:, others]).sum(axis=1)
        enter, leave = (centre + side * np.linalg.norm(half[others]) for side in (-1, 1))
    with np.errstate(invalid="ignore"):
        places = np.abs(points[:, axis] + np.array([enter, leave]) * rays[:, axis])
    return float(np.nanmax(places, initial=0)) + 1.5 - geometry.dims[axis] / 2


def with_length(geometry: Geometry, widths: Widths, most: float = np.inf) -> Widths:
    """Add the margin along the rotation axis that takes in every ray."""
    if (axis := geometry.rotation_axis) is None:
        return widths
    length = int(np.ceil(np.clip(reach(geometry, axis, widths), 0, most)))
    return (*widths[:axis], length, *widths[axis + 1 :])


def per_axis(geometry: Geometry, margin: int | Widths) -> Widths:
    """Return the pixels to add at both ends of each axis."""
    if isinstance(margin, int):
        axes = widening_axes(geometry)
        widths = tuple(margin * (axis in axes) for axis in range(geometry.ndim))
        return with_length(geometry, widths, margin)
    if len(margin) != geometry.ndim:
        axes_named = ", ".join(("slices", "rows", "columns")[-geometry.ndim :])
        raise ValueError(
            f"Margin must be one number, or one each for ({axes_named}), not {margin}."
        )
    return margin


def shortest_form(geometry: Geometry, widths: Widths) -> int | Widths:
    """Return one number if that means the same as `widths`."""
    return max(widths) if per_axis(geometry, max(widths)) == widths else widths


def field_radius(geometry: Geometry) -> float:
    """Return the largest distance of a ray from the grid's centre, across the rotation axis."""
    points, rays = (each[:, in_plane(geometry)] for each in _outermost_rays(geometry))
    along = (points * rays).sum(axis=1) / np.square(rays).sum(axis=1)
    return float(np.linalg.norm(points - along[:, None] * rays, axis=1).max())

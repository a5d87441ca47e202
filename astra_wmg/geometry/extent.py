"""Where rays run: how far beyond the grid, and through which slices. What a margin means."""

import itertools
from typing import NamedTuple

import numpy as np

from ..runtime.vectors import Array
from .scan import Geometry

Widths = tuple[int, ...]

# An axis this much shorter than another says that the object is thin.
_THIN = 3
# With fewer views than this to a pixel of the object's width, many waves lie between the views.
DENSE = 0.5
# With fewer than this, nearly all do.
_VERY_SPARSE = 0.08


def in_plane(geometry: Geometry) -> list[int]:
    """Return the axes across the rotation axis."""
    return [axis for axis in range(geometry.ndim) if axis != geometry.rotation_axis]


def widening_axes(geometry: Geometry) -> list[int]:
    """Return those of them along which the grid is not thin."""
    axes = in_plane(geometry)
    longest = max(geometry.dims[axis] for axis in axes)
    return [axis for axis in axes if _THIN * geometry.dims[axis] > longest]


def is_sparse(geometry: Geometry, below: float = _VERY_SPARSE) -> bool:
    """Say whether there are fewer views than so many to a pixel; by default, very few."""
    return geometry.dimsd[-2] < below * min(max(geometry.dims[-2:]), geometry.dimsd[-1])


def lacks_views(geometry: Geometry) -> bool:
    """Say whether the views are sparse, or leave a wedge or a cone of directions unseen."""
    sparse = is_sparse(geometry, DENSE)
    return sparse or geometry.limited_angle or geometry.blind_axis is not None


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


class FieldOfView(NamedTuple):
    """A cylinder about the centre of a volume: a range of its slices, and a radius in voxels."""

    first: int
    stop: int
    radius: float

    @property
    def slices(self) -> slice:
        """The slices."""
        return slice(self.first, self.stop)

    def disc(self, dims: tuple[int, ...]) -> Array:
        """Return 1 for the voxels of a slice that lie within the radius, and 0 for the others."""
        down, across = np.ix_(*(np.arange(size) - (size - 1) / 2 for size in dims[1:]))
        return (np.hypot(down, across) <= self.radius).astype(np.float32)


def field_of_view(geometry: Geometry) -> FieldOfView | None:
    """Return the cylinder that a cone beam sees from every direction, if it has one.

    It leaves out the corners of the grid and the tips of the cone. If the views do not share any
    slices, as in a helix, it takes in all of them.
    """
    if not (geometry.divergent and geometry.rotation_axis == 0) or geometry.limited_angle:
        return None
    (slices, rows, columns), radius = geometry.dims, max(field_radius(geometry), 1)
    half = np.minimum(radius, np.array([rows, columns]) / 2)
    low, high = 0.0, slices - 1.0
    for side in (*np.diag(half), *-np.diag(half)):
        ends = ([z, *(np.array([rows - 1, columns - 1]) / 2 + side)] for z in (0, slices))
        bottom, top = (geometry.pixels_of(np.array(end))[:, 0] for end in ends)
        with np.errstate(divide="ignore", invalid="ignore"):
            edges = np.array([-0.5 - bottom, geometry.dimsd[0] - 0.5 - bottom]) / (top - bottom)
        edges = np.nan_to_num(edges * slices)
        low, high = max(low, edges.min(axis=0).max()), min(high, edges.max(axis=0).min())
    if high - low < 1:
        return FieldOfView(0, slices, radius)
    return FieldOfView(int(np.ceil(low)), int(high) + 1, radius)


def rays_through(geometry: Geometry, slices: slice, near: Widths) -> tuple[slice, slice]:
    """Return the detector rows and the views with a ray through some slices and their margin."""
    rows, views, _ = geometry.dimsd
    ends = np.array([[slices.start, 0, 0], [slices.stop, *geometry.dims[1:]]])
    ends += np.array([np.subtract(-1, near), near])
    # On a curved detector, an edge's shadow may be highest between its corners.
    sides = [np.linspace(low, high, 5 if geometry.cylinder else 2) for low, high in ends.T[1:]]
    corners = np.array(list(itertools.product(ends[:, 0], *sides)))
    shadows = np.array([geometry.pixels_of(corner)[:, 0] for corner in corners])
    low, high = shadows.min(axis=0), shadows.max(axis=0)
    if geometry.divergent:  # What reaches past the source casts its shadow anywhere.
        source, _, across, up = geometry.vectors.transpose(1, 0, 2)
        depths = ((corners[:, None] - source) * np.cross(across, up)).sum(axis=2)
        around = depths.min(axis=0) * depths.max(axis=0) <= 0
        low, high = np.where(around, 0, low), np.where(around, rows, high)
    if not (seeing := np.flatnonzero((high >= 0) & (low <= rows - 1))).size:
        # Any few rays will do; none of them reaches these slices.
        return slice(0, min(2, rows)), slice(0, views)
    first = int(np.clip(np.floor(low[seeing].min()), 0, max(rows - 2, 0)))
    stop = int(np.clip(np.ceil(high[seeing].max()) + 1, min(first + 2, rows), rows))
    return slice(first, stop), slice(int(seeing[0]), int(seeing[-1]) + 1)


def heights_crossed(geometry: Geometry) -> tuple[float, float]:
    """Return the lowest and the highest slice that any ray may reach above the grid's ground."""
    rows, _, columns = geometry.detector - 1
    points = np.hstack([geometry.points(row, np.linspace(0, columns, 3)) for row in (0, rows)])
    rays = geometry.vectors[:, :1] - points * geometry.divergent
    rays = rays / np.linalg.norm(rays[..., 1:], axis=2, keepdims=True)
    half = (geometry.grid[1:] + 1) / 2
    middle = ((half - 1 - points[..., 1:]) * rays[..., 1:]).sum(axis=2)
    heights = points[..., 0] + middle * rays[..., 0]
    reach = np.abs(rays[..., 0]) * np.linalg.norm(half)
    return float((heights - reach).min()), float((heights + reach).max())


def seen_by_all(geometry: Geometry) -> Array:
    """Return which pixels all views see."""
    places = np.ix_(*(np.arange(size) - (size - 1) / 2 for size in geometry.dims))
    radii = np.sqrt(sum(places[axis] ** 2 for axis in in_plane(geometry)))
    seen = np.broadcast_to(radii <= max(field_radius(geometry), 1), geometry.dims).copy()
    if view := field_of_view(geometry):
        seen[: view.first] = seen[view.stop :] = False
    return seen

"""ASTRA's geometry dicts as one frozen, hashable vector form."""

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import numpy as np

from ..runtime.cache import digest
from ..runtime.vectors import Array
from .curved import Cylinder
from .dicts import (
    GRID_COUNTS,
    detector_radii,
    vector_dict,
    volume_dict,
    whole_number,
    window,
    world_vectors,
)

TYPES_2D = ("parallel", "parallel_vec", "fanflat", "fanflat_vec")
TYPES_3D = ("parallel3d", "parallel3d_vec", "cone", "cone_vec", "cyl_cone_vec")
# A ray may stray this many voxels from the middle of a slice, and still belong to it alone.
_SLICE_TOLERANCE = 1e-3
# Rays whose cosine with an axis is below this count as perpendicular to it.
_PERPENDICULAR = 0.25
# A gap between views counts as a missing wedge from this many radians.
_WEDGE = 0.15


@dataclass(frozen=True)
class Geometry:
    """A scan in the index space of its volume, where voxel centres are whole numbers.

    Attributes
    ----------
    dims, dimsd
        Shapes of the volume and of the projection data, in ASTRA's axis order.
    divergent
        Whether the rays of a view meet in a source.
    vectors
        Per view: the source (or ray direction), the centre of the first detector pixel, and
        the steps to the next detector column and row. Each is (slice, row, column); a 2D
        scan is the plane at slice 0. For a curved detector they describe the plane that touches
        its middle column.
    spacing
        Voxel size along the same three axes, in world units.
    proj_geom, vol_geom
        The dicts that describe this scan to ASTRA.
    """

    dims: tuple[int, ...]
    dimsd: tuple[int, ...]
    divergent: bool
    vectors: Array = field(compare=False, repr=False)
    spacing: Array = field(compare=False)
    proj_geom: dict[str, Any] = field(compare=False, repr=False)
    vol_geom: dict[str, Any] = field(compare=False, repr=False)
    key: str = field(init=False, repr=False)

    def __post_init__(self) -> None:
        for name in ("vectors", "spacing"):
            array = np.array(getattr(self, name), np.float64, order="C")
            array.flags.writeable = False
            object.__setattr__(self, name, array)
        key = digest(self.dims, self.dimsd, self.divergent, self.traced, self.spacing)
        object.__setattr__(self, "key", key)

    def __reduce__(self) -> tuple[Any, ...]:
        # A plain copy would have writable arrays, for which every kernel is compiled again.
        return type(self), tuple(getattr(self, each.name) for each in fields(self) if each.init)

    @property
    def ndim(self) -> int:
        """2 or 3."""
        return len(self.dims)

    @property
    def grid(self) -> Array:
        """Slices, rows and columns of the volume."""
        return np.array((1, *self.dims)[-3:], np.int64)

    @property
    def detector(self) -> Array:
        """Detector rows, views and detector columns."""
        return np.array((1, *self.dimsd)[-3:], np.int64)

    @property
    def has_square_pixels(self) -> bool:
        """Whether the pixels of a slice are as high as wide."""
        return math.isclose(*self.spacing[1:], rel_tol=1e-5)

    @cached_property
    def radii(self) -> Array | None:
        """Per view, the radius of a curved detector, in world units."""
        return detector_radii(self.proj_geom)

    @cached_property
    def cylinder(self) -> Cylinder | None:
        """The first row of a curved detector."""
        if self.radii is None:
            return None
        source, first, across, up = (self.vectors * self.spacing).transpose(1, 0, 2)
        return Cylinder.of(source, first + (self.dimsd[2] - 1) / 2 * across, across, up, self.radii)

    @cached_property
    def traced(self) -> Array:
        """The vectors that the kernels trace.

        They are `vectors`, and for a curved detector two more for each view. One leads from the
        detector to its axis. The other holds the angle between columns, and the middle column.
        """
        if not (curve := self.cylinder):
            return self.vectors
        numbers = curve.step * [1, 0, 0] + [0, (self.dimsd[2] - 1) / 2, 0]
        traced = np.hstack([self.vectors, np.stack([curve.inward / self.spacing, numbers], axis=1)])
        traced.flags.writeable = False
        return traced

    def points(self, row: float, columns: Array) -> Array:
        """Return where some pixels of a detector row lie, as (view, column, axis)."""
        _, first, across, up = self.vectors.transpose(1, 0, 2)[:, :, None]
        if curve := self.cylinder:
            return curve.points(columns - (self.dimsd[2] - 1) / 2) / self.spacing + row * up
        return first + columns[:, None] * across + row * up

    def touching(self, column: float) -> Array:
        """Return `vectors` for the plane that touches the detector at a column."""
        vectors = self.vectors.copy()
        if curve := self.cylinder:
            point, across = curve.tangent(column - (self.dimsd[2] - 1) / 2)
            vectors[:, 1:3] = np.stack([point - column * across, across], axis=1) / self.spacing
        return vectors

    @cached_property
    def shadow(self) -> tuple[float, float]:
        """The detector rows and columns that the shadow of a voxel at the grid's centre spans."""
        centre = (self.grid - 1) / 2
        moves = np.array([self.pixels_of(centre + step) for step in np.eye(3)])
        moves -= self.pixels_of(centre)
        rows, columns = np.median(np.nan_to_num(np.linalg.norm(moves, axis=0), nan=1), axis=0)
        return float(rows), float(columns)

    @property
    def pitch(self) -> float:
        """The distance between the rays of neighbouring columns at the grid's centre, in pixels."""
        return 1 / self.shadow[1]

    @cached_property
    def rotation_axis(self) -> int | None:
        """The axis of a 3D grid to which all rays are nearly perpendicular, if there is one."""
        if self.ndim == 2:
            return None
        source, first, across, up = self.vectors.transpose(1, 0, 2)
        rays = source[None]
        if self.divergent:
            rows, _, columns = self.detector - 1
            rays = np.array(
                [first + r * rows * up + columns / 2 * across - source for r in (0.25, 0.75)]
            )
        by_view = np.abs(rays / np.linalg.norm(rays, axis=-1, keepdims=True)).mean(axis=0)
        cosines = np.quantile(by_view, 0.9, axis=0)  # Half of a dual-axis series fits either axis.
        return int(cosines.argmin()) if cosines.min() < _PERPENDICULAR else None

    @cached_property
    def blind_axis(self) -> int | None:
        """The short axis of a slab, if no view looks across it.

        The data then say next to nothing of layers that are stacked along it.
        """
        axis, rays = int(self.grid.argmin()), self.corner_rays[1].mean(axis=1)
        is_slab = self.ndim == 3 and 2 * self.grid[axis] <= np.median(self.grid)
        return axis if is_slab and np.abs(rays[:, axis]).min() > _PERPENDICULAR else None

    @cached_property
    def corner_rays(self) -> tuple[Array, Array]:
        """Per view, the detector's four corner pixels, and unit vectors along their rays."""
        rows, _, columns = self.detector - 1
        points = np.hstack([self.points(row, np.array([0, columns])) for row in (0, rows)])
        rays = self.vectors[:, :1] - points * self.divergent
        return points, rays / np.linalg.norm(rays, axis=-1, keepdims=True)

    @cached_property
    def view_angles(self) -> Array:
        """The direction of each view within the plane in which they turn, from -pi to pi."""
        rays = self.corner_rays[1].mean(axis=1)
        if self.ndim == 2:
            return np.arctan2(rays[:, 1], rays[:, 2])
        # In a full turn only the normal is fixed, so the grid's axes say where the angles begin.
        normal = np.linalg.eigh(np.cov(rays.T, bias=True))[1][:, 0]
        axis = np.abs(normal).argmax()
        first = np.cross(normal := normal * np.sign(normal[axis]), np.eye(3)[axis - 1])
        return np.arctan2(rays @ np.cross(normal, first), rays @ first)

    @cached_property
    def limited_angle(self) -> bool:
        """Whether the views leave a wedge of directions unseen."""
        angles = np.sort(self.view_angles % np.pi)
        gaps = np.diff(angles, append=angles[0] + np.pi)
        return bool(gaps.max() > max(_WEDGE, 4 * np.pi / len(gaps)))

    @property
    def origin(self) -> Array:
        """The world's origin, about which ASTRA's scans turn, as (slice, row, column)."""
        low, high = window(self.vol_geom, self.dims)
        if self.ndim == 2:
            low[1] = -high[1]
        return -low[::-1] / self.spacing - 0.5

    @cached_property
    def view_maps(self) -> Array:
        """Per view, the matrix from (z, y, x, 1) to (row, column, 1) times the depth.

        The depth is 0 at the source and 1 on a flat detector, and 1 throughout for parallel rays.
        """
        source, first, across, up = self.vectors.transpose(1, 0, 2)
        ray, origin = (first - source, source) if self.divergent else (source, first)
        inverse = np.linalg.inv(np.stack([up, across, ray], axis=2))
        maps = np.concatenate([inverse, -inverse @ origin[..., None]], axis=2)
        if not self.divergent:
            maps[:, 2] = 0, 0, 0, 1
        return maps

    def pixels_of(self, point: Array) -> Array:
        """Return, per view, the detector row and column of the shadow of a point, or of its own."""
        with np.errstate(divide="ignore", invalid="ignore"):  # The point may be a source.
            if curve := self.cylinder:
                shadows = curve.pixels(self.vectors[:, 0] * self.spacing, point * self.spacing)
                return shadows + np.array([0, (self.dimsd[2] - 1) / 2])
            maps, points = self.view_maps, np.broadcast_to(point, (len(self.vectors), 3))
            places = np.einsum("vij,vj->vi", maps[..., :3], points) + maps[..., 3]
            return places[:, :2] / places[:, 2:]

    def widened(self, widths: tuple[int, ...]) -> "Geometry":
        """Return the same scan with `widths` more pixels at both ends of each axis."""
        if not any(widths):
            return self
        low, high = window(self.vol_geom, self.dims)
        growth = ((0, *widths)[-3:] * self.spacing)[::-1]
        dims = tuple(size + 2 * width for size, width in zip(self.dims, widths, strict=True))
        return from_astra(self.proj_geom, volume_dict(dims, low - growth, high + growth))

    def on_grid(self, dims: tuple[int, ...], corner: Array, factors: Array) -> "Geometry":
        """Return the same rays through a grid whose pixels are `factors` times as large.

        The present grid begins at that grid's pixel `corner`.
        """
        sides = (self.spacing * (1, *factors)[-3:])[::-1]
        before, size = np.array((0, *corner)[-3:])[::-1], np.array((1, *dims)[-3:])[::-1]
        low, high = window(self.vol_geom, self.dims)
        low -= sides * before
        if self.ndim == 2:  # Row 0 is the top.
            low[1] = high[1] + sides[1] * (before[1] - size[1])
        return from_astra(self.proj_geom, volume_dict(dims, low, low + sides * size))

    def with_rays(self, vectors: Array, dimsd: tuple[int, ...]) -> "Geometry":
        """Return the same grid and kind of beam, with other `vectors` and a detector to suit."""
        return from_index_space(self.dims, dimsd, self.divergent, vectors, self.spacing, self.radii)

    def coarsened(self, side: int, rows: int, columns: int, views: Array) -> "Geometry":
        """Return the scan with larger pixels, and a mean view for each row of numbers in `views`.

        The grid's pixels grow `side` times, and the grid with them if that does not divide it. The
        detector's pixels take in so many `rows` and `columns`, and any that are left over are lost.
        """
        sides = np.array([side if self.ndim == 3 else 1, side, side])
        plane = self.touching((self.detector[2] // columns * columns - 1) / 2)
        source, first, across, up = plane[views].mean(axis=1).transpose(1, 0, 2)
        origin, first = (sides - 1) / 2, first + (columns - 1) / 2 * across + (rows - 1) / 2 * up
        vectors = source - origin * self.divergent, first - origin, columns * across, rows * up
        detector = self.detector[0] // rows, len(views), self.detector[2] // columns
        return from_index_space(
            tuple(-(-size // side) for size in self.dims),
            tuple(map(int, detector[-self.ndim :])),
            self.divergent,
            np.stack(vectors, axis=1) / sides,
            self.spacing * sides,
            None if self.radii is None else self.radii[views].mean(axis=1),
        )

    def cropped(self, slices: slice, rows: slice, views: slice) -> "Geometry":
        """Return some slices of a 3D scan, with some of its detector rows and views."""
        own, seen = range(self.dims[0])[slices], range(self.dimsd[0])[rows]
        vectors = world_vectors(self.proj_geom, 3)[views]
        vectors[:, 1] += (seen.start + seen.stop - self.dimsd[0]) / 2 * vectors[:, 3]
        radii = None if self.radii is None else self.radii[views]
        proj_geom = vector_dict(vectors, (len(seen), self.dimsd[2]), self.divergent, radii)
        low, high = window(self.vol_geom, self.dims)
        low[2], high[2] = low[2] + self.spacing[0] * np.array([own.start, own.stop])
        return from_astra(proj_geom, volume_dict((len(own), *self.dims[1:]), low, high))

    def view_subset(self, views: Array | slice) -> dict[str, Any]:
        """Return ASTRA's projection geometry for some of the views."""
        name = "Vectors" if self.proj_geom["type"].endswith("_vec") else "ProjectionAngles"
        return {**self.proj_geom, name: self.proj_geom[name][views]}

    def of_views(self, views: Array | slice) -> "Geometry":
        """Return the scan with some of its views."""
        return from_astra(self.view_subset(views), self.vol_geom)

    def slice_geometry(self) -> "Geometry | None":
        """Return the 2D scan of each slice, if detector row k sees slice k and no other."""
        if self.ndim == 2 or self.divergent or self.dims[0] != self.dimsd[0]:
            return None
        ray, first, across, up = self.vectors.transpose(1, 0, 2)
        reach = np.abs(first).max() + max(self.dims)
        strays = (
            np.abs(ray[:, 0]) / np.linalg.norm(ray, axis=1) * reach,
            first[:, 0],
            across[:, 0] * self.dimsd[2],
            (up - [1, 0, 0]) * (self.dims[0] - 1),
        )
        if max(np.abs(stray).max() for stray in strays) > _SLICE_TOLERANCE:
            return None
        # 2D rows run down in y and 3D rows up, so the 2D dicts describe the mirrored plane.
        proj_geom = vector_dict(
            world_vectors(self.proj_geom, 3) * [1, -1, 1], self.dimsd[2:], False
        )
        low, high = window(self.vol_geom, self.dims)
        low[1], high[1] = -high[1], -low[1]
        return from_astra(proj_geom, volume_dict(self.dims[1:], low, high))


def from_astra(proj_geom: Mapping[str, Any], vol_geom: Mapping[str, Any]) -> Geometry:
    """Check a pair of ASTRA geometry dicts and convert them."""
    if not isinstance(proj_geom, Mapping) or "type" not in proj_geom:
        raise ValueError(
            "proj_geom must be a dict from astra.create_proj_geom; it comes before vol_geom."
        )
    if not isinstance(vol_geom, Mapping) or "GridRowCount" not in vol_geom:
        raise ValueError("vol_geom must be a dict from astra.create_vol_geom.")
    kind = proj_geom["type"]
    if kind not in TYPES_2D + TYPES_3D:
        raise ValueError(
            f"Geometry type {kind!a} is not supported. Use one of {', '.join(TYPES_2D + TYPES_3D)}."
        )
    ndim = 2 if kind in TYPES_2D else 3
    if ("GridSliceCount" in vol_geom) != (ndim == 3):
        raise ValueError(
            f"The {kind!a} geometry is {ndim}D but the volume geometry is not. "
            f"Give astra.create_vol_geom {'rows, columns' + ', slices' * (ndim == 3)}."
        )
    try:
        return _convert(copy.deepcopy(dict(proj_geom)), copy.deepcopy(dict(vol_geom)), ndim)
    except KeyError as error:
        raise ValueError(
            f"The geometry lacks {error}. Make it with astra.create_proj_geom and create_vol_geom."
        ) from None


def from_index_space(
    dims: tuple[int, ...],
    dimsd: tuple[int, ...],
    divergent: bool,
    vectors: Array,
    spacing: Array,
    radii: Array | None = None,
) -> Geometry:
    """Return the scan with these attributes, and dicts for it in which the grid is centred."""
    ndim, (rows, _, columns) = len(dims), (1, *dimsd)[-3:]
    grid = np.array((1, *dims)[-3:])
    world = vectors.copy()
    world[:, 1] += (columns - 1) / 2 * world[:, 2] + (rows - 1) / 2 * world[:, 3]
    world[:, 0 if divergent else 1 : 2] -= (grid - 1) / 2
    world = (world * spacing * [1, -1 if ndim == 2 else 1, 1])[..., ::-1]
    proj_geom = vector_dict(world, (rows, columns)[1 - ndim :], divergent, radii)
    half = (grid * spacing / 2)[::-1]
    return from_astra(proj_geom, volume_dict(dims, -half, half))


def _convert(proj_geom: dict[str, Any], vol_geom: dict[str, Any], ndim: int) -> Geometry:
    # ASTRA returns a single view without its axis, and does not take it back that way.
    if "Vectors" in proj_geom:
        proj_geom["Vectors"] = np.array(proj_geom["Vectors"], np.float64, ndmin=2)
    if "ProjectionAngles" in proj_geom:
        proj_geom["ProjectionAngles"] = np.array(proj_geom["ProjectionAngles"], np.float64).ravel()
    dims = tuple(whole_number(vol_geom, name) for name in GRID_COUNTS[-ndim:])
    columns = whole_number(proj_geom, "DetectorCount" if ndim == 2 else "DetectorColCount")
    rows = 1 if ndim == 2 else whole_number(proj_geom, "DetectorRowCount")
    divergent = proj_geom["type"].startswith(("fan", "cone", "cyl"))

    low, high = window(vol_geom, dims)
    spacing = (high - low) / (*dims[::-1], 1)[:3]
    step, corner = spacing.copy(), low.copy()
    if ndim == 2:  # Row 0 is the top.
        step[1], corner[1] = -spacing[1], high[1]

    vectors = world_vectors(proj_geom, ndim)
    source, centre, across, up = vectors.transpose(1, 0, 2)
    central_ray = centre - source if divergent else source
    normal = np.cross(across, up)
    facing = np.abs((central_ray * normal).sum(axis=1))
    scale = np.linalg.norm(central_ray, axis=1) * np.linalg.norm(normal, axis=1)
    if (degenerate := np.flatnonzero(facing <= 1e-9 * scale)).size:
        raise ValueError(
            f"In view {degenerate[0]} the rays do not cross the detector. Check for a zero "
            "detector spacing, source distance or ray direction."
        )
    centre -= (columns - 1) / 2 * across + (rows - 1) / 2 * up
    vectors[:, 0 if divergent else 1 : 2] -= corner + step / 2
    dimsd = (rows, len(vectors), columns)[-ndim:]
    vectors = (vectors / step)[..., ::-1]
    return Geometry(dims, dimsd, divergent, vectors, spacing[::-1], proj_geom, vol_geom)

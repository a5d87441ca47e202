"""ASTRA's geometry dicts as one frozen, hashable vector form."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from .runtime.cache import digest
from .runtime.vectors import Array

TYPES_2D = ("parallel", "parallel_vec", "fanflat", "fanflat_vec")
TYPES_3D = ("parallel3d", "parallel3d_vec", "cone", "cone_vec")
# Golden-angle scans add up to many turns, in radians.
GOLDEN_STEPS = np.pi * np.outer([1, 0.5], [np.sqrt(5) - 1, 3 - np.sqrt(5)]).ravel()
_GRID_COUNTS = ("GridSliceCount", "GridRowCount", "GridColCount")
# How far, in voxels, a ray may stray from the middle of a slice and still belong to it alone.
_SLICE_TOLERANCE = 1e-3
# Rays whose mean cosine with an axis is below this count as perpendicular to it.
_PERPENDICULAR = 0.25
# The narrowest gap between views, in radians, that counts as a missing wedge.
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
        scan is the plane at slice 0.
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
        key = digest(self.dims, self.dimsd, self.divergent, self.vectors, self.spacing)
        object.__setattr__(self, "key", key)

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
        cosines = np.abs(rays / np.linalg.norm(rays, axis=-1, keepdims=True)).mean(axis=(0, 1))
        return int(cosines.argmin()) if cosines.min() < _PERPENDICULAR else None

    @cached_property
    def corner_rays(self) -> tuple[Array, Array]:
        """Per view, the detector's four corner pixels, and unit vectors along their rays."""
        rows, _, columns = self.detector - 1
        corners = np.array([[1, 0, 0], [1, columns, 0], [1, 0, rows], [1, columns, rows]])
        points = np.einsum("cp,vpa->vca", corners, self.vectors[:, 1:])
        rays = self.vectors[:, :1] - points * self.divergent
        return points, rays / np.linalg.norm(rays, axis=-1, keepdims=True)

    @cached_property
    def view_angles(self) -> Array:
        """The direction of each view within the plane in which they turn, from -pi to pi."""
        rays = self.corner_rays[1].mean(axis=1)
        if self.ndim == 2:
            return np.arctan2(rays[:, 1], rays[:, 2])
        plane = np.linalg.eigh(np.cov(rays.T, bias=True))[1][:, 1:]
        return np.arctan2(*(rays @ plane).T)

    @cached_property
    def limited_angle(self) -> bool:
        """Whether the views leave a wedge of directions unseen."""
        angles = np.sort(self.view_angles % np.pi)
        gaps = np.diff(angles, append=angles[0] + np.pi)
        return bool(gaps.max() > max(_WEDGE, 4 * np.pi / len(gaps)))

    @property
    def origin(self) -> Array:
        """The world's origin, about which ASTRA's scans turn, as (slice, row, column)."""
        low, high = _window(self.vol_geom, self.dims)
        if self.ndim == 2:
            low[1] = -high[1]
        return -low[::-1] / self.spacing - 0.5

    def pixels_of(self, point: Array) -> Array:
        """Return, per view, the detector row and column on which a point casts its shadow."""
        source, first, across, up = self.vectors.transpose(1, 0, 2)
        ray = source - point * self.divergent
        normals = np.cross(across, ray), np.cross(up, ray)
        with np.errstate(divide="ignore", invalid="ignore"):  # The point may be a source.
            places = [
                ((point - first) * normal).sum(axis=1) / (step * normal).sum(axis=1)
                for normal, step in zip(normals, (up, across), strict=True)
            ]
        return np.stack(places, axis=1)

    def widened(self, widths: tuple[int, ...]) -> "Geometry":
        """Return the same scan with `widths` more pixels at both ends of each axis."""
        if not any(widths):
            return self
        low, high = _window(self.vol_geom, self.dims)
        growth = ((0, *widths)[-3:] * self.spacing)[::-1]
        dims = tuple(size + 2 * width for size, width in zip(self.dims, widths, strict=True))
        return from_astra(self.proj_geom, _volume(dims, low - growth, high + growth))

    def view_subset(self, views: Array | slice) -> dict[str, Any]:
        """Return ASTRA's projection geometry for some of the views."""
        name = "Vectors" if self.proj_geom["type"].endswith("_vec") else "ProjectionAngles"
        return {**self.proj_geom, name: self.proj_geom[name][views]}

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
        world = _world_vectors(self.proj_geom, 3)[:, :3, :2] * [1, -1]
        low, high = _window(self.vol_geom, self.dims)
        proj_geom = {
            "type": "parallel_vec",
            "DetectorCount": self.dimsd[2],
            "Vectors": world.reshape(-1, 6),
        }
        low[1], high[1] = -high[1], -low[1]
        return from_astra(proj_geom, _volume(self.dims[1:], low, high))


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
    dims: tuple[int, ...], dimsd: tuple[int, ...], divergent: bool, vectors: Array, spacing: Array
) -> Geometry:
    """Return the scan with these attributes, and dicts for it in which the grid is centred."""
    ndim, (rows, _, columns) = len(dims), (1, *dimsd)[-3:]
    grid = np.array((1, *dims)[-3:])
    world = vectors.copy()
    world[:, 1] += (columns - 1) / 2 * world[:, 2] + (rows - 1) / 2 * world[:, 3]
    world[:, 0 if divergent else 1 : 2] -= (grid - 1) / 2
    world = (world * spacing * [1, -1 if ndim == 2 else 1, 1])[..., ::-1]
    proj_geom: dict[str, Any] = {
        "type": (TYPES_2D if ndim == 2 else TYPES_3D)[1 + 2 * divergent],
        "Vectors": world[:, : ndim + 1, :ndim].reshape(len(world), -1),
    }
    if ndim == 2:
        proj_geom["DetectorCount"] = columns
    else:
        proj_geom.update(DetectorRowCount=rows, DetectorColCount=columns)
    half = (grid * spacing / 2)[::-1]
    return from_astra(proj_geom, _volume(dims, -half, half))


def _volume(dims: tuple[int, ...], low: Array, high: Array) -> dict[str, Any]:
    """Return ASTRA's dict for a grid between two corners, which are (x, y, z)."""
    window = {
        f"Window{side}{axis}": float(corner[index])
        for index, axis in enumerate("XYZ"[: len(dims)])
        for side, corner in (("Min", low), ("Max", high))
    }
    return {**dict(zip(_GRID_COUNTS[-len(dims) :], dims, strict=True)), "option": window}


def _count(geometry: Mapping[str, Any], name: str) -> int:
    value = geometry[name]
    if not (np.isfinite(value) and value >= 1 and value == int(value)):
        raise ValueError(f"{name} must be a whole number of at least 1, not {value!a}.")
    return int(value)


def _convert(proj_geom: dict[str, Any], vol_geom: dict[str, Any], ndim: int) -> Geometry:
    # ASTRA returns a single view without its axis, and does not take it back that way.
    if "Vectors" in proj_geom:
        proj_geom["Vectors"] = np.array(proj_geom["Vectors"], np.float64, ndmin=2)
    if "ProjectionAngles" in proj_geom:
        proj_geom["ProjectionAngles"] = np.array(proj_geom["ProjectionAngles"], np.float64).ravel()
    dims = tuple(_count(vol_geom, name) for name in _GRID_COUNTS[-ndim:])
    columns = _count(proj_geom, "DetectorCount" if ndim == 2 else "DetectorColCount")
    rows = 1 if ndim == 2 else _count(proj_geom, "DetectorRowCount")
    divergent = proj_geom["type"].startswith(("fan", "cone"))

    low, high = _window(vol_geom, dims)
    spacing = (high - low) / (*dims[::-1], 1)[:3]
    step, corner = spacing.copy(), low.copy()
    if ndim == 2:  # Row 0 is the top.
        step[1], corner[1] = -spacing[1], high[1]

    vectors = _world_vectors(proj_geom, ndim)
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


def _window(vol_geom: Mapping[str, Any], dims: tuple[int, ...]) -> tuple[Array, Array]:
    """Return the low and high corners of the volume as (x, y, z)."""
    spellings = ("option", "options", "Option", "Options")  # ASTRA merges all four.
    options = {k: v for name in spellings for k, v in (vol_geom.get(name) or {}).items()}
    counts = dict(zip("XYZ", (*dims[::-1], 1), strict=False))
    low = np.array([options.get(f"WindowMin{axis}", -n / 2) for axis, n in counts.items()], float)
    high = np.array([options.get(f"WindowMax{axis}", n / 2) for axis, n in counts.items()], float)
    if not (np.isfinite([low, high]).all() and (high > low).all()):
        raise ValueError("The volume window must be finite, with each WindowMax above WindowMin.")
    return low, high


def _world_vectors(proj_geom: Mapping[str, Any], ndim: int) -> Array:
    """Return source or ray, detector centre and both detector steps per view, as (x, y, z)."""
    kind = proj_geom["type"]
    if kind.endswith("_vec"):
        given = np.array(proj_geom["Vectors"], np.float64, ndmin=2)
        if given.ndim != 2 or given.shape[1] != 6 * (ndim - 1):
            raise ValueError(
                f"Vectors of a {kind!a} geometry need {6 * (ndim - 1)} numbers a view, "
                f"but have shape {given.shape}."
            )
        vectors = np.zeros((len(given), 4, 3))
        vectors[:, 3, 2] = 1
        vectors[:, : ndim + 1, :ndim] = given.reshape(-1, ndim + 1, ndim)
    else:
        angles = np.asarray(proj_geom["ProjectionAngles"], np.float64).ravel()
        with np.errstate(invalid="ignore"):
            sin, cos = np.sin(angles), np.cos(angles)
        vectors = np.zeros((len(angles), 4, 3))
        vectors[:, 0, :2] = np.stack([sin, -cos], axis=1)
        if kind in ("fanflat", "cone"):
            vectors[:, 1] = -proj_geom["DistanceOriginDetector"] * vectors[:, 0]
            vectors[:, 0] *= proj_geom["DistanceOriginSource"]
        pitch = proj_geom["DetectorWidth" if ndim == 2 else "DetectorSpacingX"]
        vectors[:, 2, :2] = pitch * np.stack([cos, sin], axis=1)
        vectors[:, 3, 2] = 1 if ndim == 2 else proj_geom["DetectorSpacingY"]
    if len(vectors) == 0 or not np.isfinite(vectors).all():
        raise ValueError("The projection geometry needs at least one view, and finite values.")
    return vectors


def angles_look_like_degrees(geometry: Geometry) -> bool:
    """Say whether the angles make more sense as degrees than as radians."""
    angles = np.unique(geometry.proj_geom.get("ProjectionAngles", []))
    if angles.size < 2 or np.ptp(angles) <= 4 * np.pi + 1e-3:
        return False
    steps = np.diff(angles)
    if np.isclose(np.median(steps), GOLDEN_STEPS, rtol=1e-3).any():
        return False
    few_fine_turns = np.ptp(angles) < 30 and np.median(steps) < 0.2
    return bool(np.abs(angles).max() <= 720.5 and not few_fine_turns)

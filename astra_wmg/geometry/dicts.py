"""Read and write the entries of ASTRA's geometry dicts."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..runtime.vectors import Array

GRID_COUNTS = ("GridSliceCount", "GridRowCount", "GridColCount")


def volume_dict(dims: tuple[int, ...], low: Array, high: Array) -> dict[str, Any]:
    """Return ASTRA's dict for a grid between two corners, which are (x, y, z)."""
    sides = {
        f"Window{side}{axis}": float(corner[index])
        for index, axis in enumerate("XYZ"[: len(dims)])
        for side, corner in (("Min", low), ("Max", high))
    }
    return {**dict(zip(GRID_COUNTS[-len(dims) :], dims, strict=True)), "option": sides}


def vector_dict(
    vectors: Array, detector: tuple[int, ...], divergent: bool, radii: Array | None = None
) -> dict[str, Any]:
    """Return ASTRA's `*_vec` dict for `world_vectors`, and the columns or rows and columns."""
    if len(detector) == 1:
        kind = "fanflat_vec" if divergent else "parallel_vec"
        return {
            "type": kind,
            "DetectorCount": detector[0],
            "Vectors": vectors[:, :3, :2].reshape(-1, 6),
        }
    kind, flat = "cone_vec" if divergent else "parallel3d_vec", vectors.reshape(-1, 12)
    return {
        "type": kind if radii is None else "cyl_cone_vec",
        "DetectorRowCount": detector[0],
        "DetectorColCount": detector[1],
        "Vectors": flat if radii is None else np.column_stack([flat, radii]),
    }


def detector_radii(proj_geom: Mapping[str, Any]) -> Array | None:
    """Return, per view, the radius of a curved detector."""
    if proj_geom["type"] != "cyl_cone_vec":
        return None
    radii = np.array(proj_geom["Vectors"], np.float64, ndmin=2)[:, 12]
    if not (np.isfinite(radii) & (radii > 0)).all():
        raise ValueError(
            "The radius of a curved detector, the last of each view's Vectors, must be above 0. "
            "For a flat detector use 'cone_vec'."
        )
    return radii


def whole_number(geometry: Mapping[str, Any], name: str) -> int:
    """Return a count of pixels, checked."""
    value = geometry[name]
    if not (np.isfinite(value) and value >= 1 and value == int(value)):
        raise ValueError(f"{name} must be a whole number of at least 1, not {value!a}.")
    return int(value)


def window(vol_geom: Mapping[str, Any], dims: tuple[int, ...]) -> tuple[Array, Array]:
    """Return the low and high corners of the volume as (x, y, z)."""
    spellings = ("option", "options", "Option", "Options")  # ASTRA merges all four.
    options = {k: v for name in spellings for k, v in (vol_geom.get(name) or {}).items()}
    counts = dict(zip("XYZ", (*dims[::-1], 1), strict=False))
    low = np.array([options.get(f"WindowMin{axis}", -n / 2) for axis, n in counts.items()], float)
    high = np.array([options.get(f"WindowMax{axis}", n / 2) for axis, n in counts.items()], float)
    if not (np.isfinite([low, high]).all() and (high > low).all()):
        raise ValueError("The volume window must be finite, with each WindowMax above WindowMin.")
    return low, high


def world_vectors(proj_geom: Mapping[str, Any], ndim: int) -> Array:
    """Return source or ray, detector centre and both detector steps per view, as (x, y, z)."""
    kind = proj_geom["type"]
    if kind.endswith("_vec"):
        given = np.array(proj_geom["Vectors"], np.float64, ndmin=2)
        numbers = 6 * (ndim - 1) + kind.startswith("cyl")
        if given.ndim != 2 or given.shape[1] != numbers:
            raise ValueError(
                f"Vectors of a {kind!a} geometry need {numbers} numbers a view, "
                f"but have shape {given.shape}."
            )
        vectors = np.zeros((len(given), 4, 3))
        vectors[:, 3, 2] = 1
        vectors[:, : ndim + 1, :ndim] = given[:, :12].reshape(-1, ndim + 1, ndim)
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

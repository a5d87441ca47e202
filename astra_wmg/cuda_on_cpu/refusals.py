"""The values and the geometries that ASTRA 2.5's CUDA code refuses, by its own tolerances."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
from astra.log import AstraError

from ..geometry import Geometry
from ..geometry.dicts import window
from ..runtime.vectors import Array

# ASTRA takes two sides for equal within this: a length in 2D, and a fraction in 3D.
_SAME_SIDE = 1e-5


def whole_number(name: str, value: Any, lowest: int) -> int:
    """Return an option that ASTRA parses as an integer, which not even 2.0 is."""
    if not isinstance(value, numbers.Integral) or int(value) < lowest:
        raise AstraError(f"As in ASTRA, {name} must be one int >= {lowest}, not {value!a}.")
    return int(value)


def require_number(name: str, value: Any) -> None:
    """Refuse None, infinity and NaN, which ASTRA has turned into words by now."""
    if isinstance(value, str):
        raise AstraError(
            f"As in ASTRA, {name} must be a finite number, not {value}. Give one, or leave it out."
        )


def check_gpu_index(options: Mapping[str, Any], takes_list: bool) -> None:
    """Refuse an index that ASTRA could not read. Of its two spellings, GPUIndex wins."""
    name = "GPUIndex" if "GPUIndex" in options else "GPUindex"
    if takes_list:
        require_number(name, options.get(name))
    elif name in options:
        whole_number(name, options[name], -1)


def _sides(geometry: Geometry) -> Array:
    """Return the sides of a voxel as (x, y, z), rounded as ASTRA rounds them."""
    low, high = np.array(window(geometry.vol_geom, geometry.dims), np.float32)
    return (high - low)[: geometry.ndim] / np.array(geometry.dims[::-1], np.float32)


def require_square_pixels(geometry: Geometry) -> None:
    """Refuse a 2D grid whose pixels are not square. In 3D any voxel can be projected."""
    if geometry.ndim == 2 and np.ptp(sides := _sides(geometry)) > _SAME_SIDE:
        raise AstraError(
            f"As in ASTRA, CUDA calls in 2D need square pixels, not {sides[0]} by {sides[1]}. "
            "Change the volume's window, or use WMG or astra_wmg.fbp."
        )


def require_cubes(geometry: Geometry) -> None:
    """Refuse voxels that `FDK_CUDA` does not take."""
    sides = _sides(geometry)
    if np.abs(sides[0] / sides - 1).max() > _SAME_SIDE:
        raise AstraError(
            f"As in ASTRA, FDK_CUDA needs cubic voxels, not {' by '.join(map(str, sides))}. "
            "Change the volume's window, or use astra_wmg.fbp."
        )


def require_flat_cone(geometry: Geometry) -> None:
    """Refuse a beam that ASTRA's FDK does not take."""
    if geometry.cylinder or not geometry.divergent:
        raise AstraError(
            "As in ASTRA, FDK needs a 'cone' or 'cone_vec' geometry, not "
            f"{geometry.proj_geom['type']!a}. Use astra_wmg.fbp."
        )

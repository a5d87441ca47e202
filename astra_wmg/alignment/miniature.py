"""A scan so small that many solves of it cost little, and the part of it that no image explains.

The right geometry is the one that leaves the least of that part.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy

from ..geometry import from_astra
from ..geometry.dicts import detector_radii, vector_dict, volume_dict
from ..geometry.extent import field_radius
from ..multigrid.cycles.filtered import Filtered
from ..objective.system import System
from ..projectors.choice import joseph
from ..runtime.vectors import Array
from ..solvers.cg import CG
from .bands import binned_views, count_rows
from .changes import magnification, vectors_of

# With fewer views or columns than this, a misfit says nothing about a geometry.
FEWEST = 24
# Above this share of unexplained detail, a geometry is wrong.
CONTRADICTED = 0.15
# It has at most this many columns and rows, and that many views, with a 2D and with a 3D geometry.
_COLUMNS, _VIEWS = 50, {2: 120, 3: 60}
# Of a stack, it takes this many bands.
_BANDS = 4
# The grid reaches this many pixels beyond the field of view, for what the detector cuts off, and
# that share of its radius beyond the detector's rows.
_BORDER, _BEYOND = 4, 0.3
# Lambda is this many diagonals, and a solve does that many iterations.
_LAMBDA, _ITERATIONS = 0.2, 8
# Misfits are judged between these widths in pixels. The grid cannot fit finer detail, and broader
# errors come from the flat field and from hardening.
_FINEST, _BROADEST = 0.8, 5


class Miniature:
    """Some views of a scan, binned.

    Attributes
    ----------
    data
        They are a batch, whose problems are the bands of a stack.
    bins
        The detector's rows and columns to one of its own.
    """

    def __init__(self, sinogram: Any, proj_geom: Mapping[str, Any]) -> None:
        vectors, detector, _ = vectors_of(proj_geom)
        self.ndim, rows = len(detector) + 1, count_rows(sinogram)
        wide = -(-detector[-1] // _COLUMNS)
        tall = (
            max(min(wide, rows // 8), -(-rows // (2 * _COLUMNS)))
            if self.ndim == 3
            else max(min(wide, rows // _BANDS), 1)
        )
        self.bins, self._views = (tall, wide), slice(0, None, -(-len(vectors) // _VIEWS[self.ndim]))
        data = binned_views(sinogram, self._views, tall, wide)
        data /= np.abs(data).max() or 1
        if self.ndim == 2:
            data = np.moveaxis(
                data[np.sort(np.argsort(-data.var(axis=1).sum(axis=1))[:_BANDS])], 0, -1
            )
        self.data = np.ascontiguousarray(data if self.ndim == 2 else data[..., None])
        self._grid = self._grid_for(self._binned(proj_geom))

    def _binned(self, proj_geom: Mapping[str, Any]) -> dict[str, Any]:
        vectors, detector, divergent = vectors_of(proj_geom)
        vectors, radii = vectors[self._views], detector_radii(proj_geom)
        shape = self.data.shape[:-1:2] if self.ndim == 3 else self.data.shape[1:2]
        for step, own, whole, factor in zip(
            (2, 3), shape[::-1], detector[::-1], self.bins[::-1], strict=False
        ):
            vectors[:, 1] += (own * factor - whole) / 2 * vectors[:, step]
            vectors[:, step] *= factor
        return vector_dict(vectors, shape, divergent, None if radii is None else radii[self._views])

    def _grid_for(self, proj_geom: dict[str, Any]) -> dict[str, Any]:
        vectors, detector, divergent = vectors_of(proj_geom)
        gain = float(magnification(vectors, divergent).mean())
        side, height = np.linalg.norm(vectors[0, 2:], axis=1) / gain
        level = vectors[0, 0, 2] * divergent
        middle = np.array([0, 0, level + (vectors[0, 1, 2] - level) / gain])
        pixel = np.array([side, side, height])

        def grid(dims: tuple[int, ...]) -> dict[str, Any]:
            half = np.array(dims[::-1]) * pixel / 2
            return volume_dict(dims[-self.ndim :], middle - half, middle + half)

        radius = math.ceil(field_radius(from_astra(proj_geom, grid((2, 2, 2))))) + _BORDER
        beyond = math.ceil(_BEYOND * radius * side / height * min(1, detector[0] / radius))
        return grid((detector[0] + 2 * beyond, 2 * radius, 2 * radius))

    def system(self, proj_geom: Mapping[str, Any]) -> System:
        """Return the miniature's projection, for a geometry of the whole scan."""
        return System(joseph(from_astra(self._binned(proj_geom), self._grid), self.data.dtype))

    def solver(self, proj_geom: Mapping[str, Any]) -> CG:
        """Return the solver for a geometry of the whole scan."""
        cycle = Filtered(self.system(proj_geom))
        return CG(cycle.penalised(0, _LAMBDA * cycle.data_diagonal()))

    def detail(self, data: Array) -> Array:
        """Return the part of some data by which geometries are judged."""
        widths = (_FINEST, 0, _FINEST, 0)[-data.ndim :]
        smooth = scipy.ndimage.gaussian_filter(data, widths, mode="nearest")
        return smooth - scipy.ndimage.gaussian_filter1d(smooth, _BROADEST, -2, mode="nearest")

    def unexplained(self, solver: CG, data: Array, start: Array | None = None) -> Array:
        """Return the detail of some data that a solve leaves. Its image is `solver.image`."""
        solver.solve(data, _ITERATIONS, start)
        return self.detail(solver.misfit)

    def misfit(self, proj_geom: Mapping[str, Any]) -> float:
        """Return the power that a geometry leaves unexplained."""
        return float(np.square(self.unexplained(self.solver(proj_geom), self.data)).mean())

    def contradiction(self, proj_geom: Mapping[str, Any]) -> float:
        """Return the share of the views' detail that neither an image nor noise explains.

        What changes from view to view is judged by itself, since a round body fits any angles.
        """
        left, whole = self.unexplained(self.solver(proj_geom), self.data), self.detail(self.data)
        noise = np.square(np.diff(whole, 4, axis=-3)).mean() / 70
        changes = [each.var(axis=-3).mean() for each in (left, whole)]
        powers = [np.square(each).mean() for each in (left, whole)]
        floor = 0.02 * powers[1] + 1e-12
        return float(max((part - noise) / (total + floor) for part, total in (changes, powers)))

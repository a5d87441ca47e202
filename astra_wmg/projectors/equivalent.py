"""Our projector in place of one of ASTRA's CPU kernels, where the two are the same matrix."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.sparse import csr_array, diags_array, vstack

from ..geometry import Geometry, from_astra
from ..runtime.cache import digest
from ..runtime.vectors import Array
from .base import Projector
from .native.planar import Planar
from .native.tables2d import WIDEST
from .oblong import as_in_astra, aspect_of, wrong_lengths
from .toolbox import astra_calls
from .toolbox.probe import Probe

# Below this slope, for parallel and fan beam, a ray stays on a pixel's edge for so long that
# ASTRA's rounding decides its side. Our fan kernel is its own transpose down to smaller slopes.
_ALONG_AN_EDGE = 5e-4, 2e-5
# Beyond this half angle, in radians, ASTRA's `strip_fanflat` steps across some of its own rays.
_WIDEST_FAN = 0.6


class Patched(Projector):
    """Our projector, with a few rays taken from a matrix."""

    def __init__(self, plain: Planar, rays: Array, matrix: csr_array) -> None:
        self._plain, self._rays, self._matrix = plain, rays, matrix
        self.name, self.kernel, self.geometry = plain.name, plain.kernel, plain.geometry
        self.dims, self.dimsd, self.dtype = plain.dims, plain.dimsd, plain.dtype
        self.key, self.aspect = digest(plain.key, rays, matrix.indices, matrix.data), plain.aspect

    def forward(self, images: Array) -> Array:
        data, batch = self._plain.forward(images), images.shape[-1]
        data.reshape(-1, batch)[self._rays] = self._matrix @ images.reshape(-1, batch)
        return data

    def back(self, data: Array) -> Array:
        others = data.reshape(-1, data.shape[-1]).copy()
        patch, others[self._rays] = self._matrix.T @ others[self._rays], 0
        images = self._plain.back(others.reshape(data.shape))
        images += patch.reshape(images.shape)
        return images

    def rows(self) -> Iterator[csr_array]:
        first = 0
        for block in self._plain.rows():
            count = block.shape[0]
            here = np.flatnonzero((self._rays >= first) & (self._rays < first + count))
            if here.size:
                order = np.arange(count)
                order[self._rays[here] - first] = count + np.arange(here.size)
                block = vstack([block, self._matrix[here]], "csr")[order]
            first += count
            yield block


def _rays_along_edges(plain: Planar) -> Array:
    """Return the rays that run along the edge between two pixels."""
    tables, steps = plain.tables, max(plain.dims)
    near = np.flatnonzero(tables.lines.steep > 1 / _ALONG_AN_EDGE[plain.geometry.divergent])
    start, drift = tables.lines.start[near], steps * tables.lines.slope[near]
    distance = np.abs((start + drift / 2) % 1 - 0.5)
    tied = np.zeros(tables.lines.start.size, bool)
    tied[near[distance < np.abs(drift) / 2 + 1e-6 * steps]] = True
    return np.flatnonzero(tied[tables.position])


def _with_astras_ties(plain: Planar) -> Projector:
    """Ask ASTRA for the rays that only its own rounding can place."""
    rays, geometry = _rays_along_edges(plain), plain.geometry
    if not rays.size:
        return plain
    views, columns = np.divmod(rays, plain.dimsd[1])
    blocks = []
    for view in np.unique(views):
        scan = geometry.view_subset(np.array([view, view])), geometry.vol_geom
        with astra_calls.temporary_projector(plain.kernel, *scan) as projector_id:
            blocks.append(astra_calls.matrix_of(projector_id)[columns[views == view]])
    matrix = diags_array(1 / wrong_lengths(plain).ravel()[rays]) @ vstack(blocks, "csr")
    return Patched(plain, rays, matrix.astype(plain.dtype))


def _has_counterpart(geometry: Geometry, kernel: str) -> bool:
    """Say whether our kernel is meant to equal ASTRA's in all views, not just those probed."""
    source, first, across = geometry.vectors[:, :3, 1:].transpose(1, 0, 2)
    pitch = np.linalg.norm(across, axis=1)
    if kernel == "strip_fanflat":
        rays = geometry.corner_rays[1]
        distance = np.linalg.norm(source - (np.array(geometry.dims) - 1) / 2, axis=1)
        radius, length = math.hypot(*geometry.dims) / 2, np.linalg.norm(first - source, axis=1)
        narrow = (rays[:, 0] * rays[:, 1]).sum(axis=1) > math.cos(2 * _WIDEST_FAN)
        widths = 6 * pitch * (distance + radius) / length
        fits = narrow & (distance > 1.45 * radius) & (widths < WIDEST)
        return geometry.has_square_pixels and bool(fits.all())
    return kernel.startswith("line") or bool((2**0.5 * pitch < WIDEST).all())


def native_kernel(
    geometry: Geometry, dtype: np.dtype[Any], kernel: str, aspect: float = 1.0
) -> Projector | None:
    """Return our form of a kernel that has passed the probe, unless this grid rules it out."""
    if not _has_counterpart(geometry, kernel):
        return None
    plain = Planar(geometry, dtype, kernel, aspect)
    return _with_astras_ties(plain) if kernel in ("line", "line_fanflat") else plain


def equivalent(
    geometry: Geometry, dtype: np.dtype[Any], kernel: str, probe: Probe
) -> Projector | None:
    """Return our form of a kernel if it gives what the probe of ASTRA's gave."""
    views, aspect = from_astra(probe.views, geometry.vol_geom), aspect_of(geometry, kernel)
    sample = native_kernel(views, np.dtype(np.float32), kernel, aspect)
    if sample is None or not probe.agrees_with(as_in_astra(sample)):
        return None
    whole = native_kernel(geometry, dtype, kernel, aspect)
    return whole and as_in_astra(whole)

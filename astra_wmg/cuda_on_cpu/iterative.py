"""ASTRA's iterative CUDA types, as plugins. Masks multiply, so their fractions count."""

import itertools
from collections.abc import Iterator, Mapping
from functools import cache
from typing import Any

import numpy as np
from astra.log import AstraError

from ..plugin import objects, options
from ..runtime import checks
from ..runtime.notes import warn
from ..runtime.vectors import Array
from .base import PARSED_IN_3D, PIXELS, RAYS, SINOGRAM_MASK, VOLUME_MASK, VOXELS, CudaType, inverted
from .filtering import require_finite
from .projecting import Pair


def _square(values: Array) -> float:
    return float(np.square(values).sum(dtype=float))


def _masked(values: Array, mask: Array | None) -> Array:
    return values if mask is None else values * mask


class _Iterative(CudaType):
    _has_run = False

    def _iterates(self, data: Array, volume: Array) -> Iterator[None]:
        """Do one iteration on the volume, in place, for each item that is asked for."""
        raise NotImplementedError

    def _check_geometry(self) -> None:
        super()._check_geometry()
        if self._geometry.cylinder and max(self._sampling.rays, self._sampling.points) > 1:
            raise ValueError(
                f"As in ASTRA, {self._kind} takes no supersampling for a curved detector. Leave "
                f"{RAYS} and {VOXELS} out of the options and of the projector."
            )

    def _prepare(self) -> None:
        self._bounds = options.bounds(self._options)
        self._relaxation = checks.number("Relaxation", self._options.get("Relaxation", 1), 0)
        for name in self._options.keys() & options.ID_OPTIONS.keys():
            self._mask(name)

    def _mask(self, name: str) -> Array | None:
        if (data_id := self._options.get(name, -1)) == -1:
            return None
        mask, geometry = objects.shared_array(data_id, name), self._geometry
        if mask.shape != (shape := geometry.dimsd if name == SINOGRAM_MASK else geometry.dims):
            raise ValueError(f"{name} has shape {mask.shape}, not {shape}. Check its geometry.")
        return mask

    def _clamp(self, volume: Array) -> None:
        lows, highs = self._bounds.get("min_value"), self._bounds.get("max_value")
        for bounds in ((lows, highs), (self._mask("MinMaskId"), self._mask("MaxMaskId"))):
            if any(each is not None for each in bounds):
                np.clip(volume, *bounds, out=volume)

    def _run(self, iterations: int) -> None:
        data, volume = self._arrays()
        if (mask := self._mask(SINOGRAM_MASK)) is not None:
            data = np.where(mask == 0, 0, data)
        require_finite(data)
        for _ in zip(range(iterations), self._iterates(data, volume), strict=False):
            pass
        self._has_run = True
        if not np.isfinite(volume).all():
            raise FloatingPointError("The iteration overflowed. Check the start, and Relaxation.")

    def residual_norm(self) -> float:
        if not self._has_run:
            raise AstraError("There is no residual yet. Run the algorithm for an iteration first.")
        data, volume = self._arrays()
        return _square(data - self._pair.forward(_masked(volume, self._mask(VOLUME_MASK)))) ** 0.5


class _Sirt(_Iterative):
    _BOTH = (*options.BOUND_OPTIONS, VOLUME_MASK, SINOGRAM_MASK, "Relaxation", RAYS)
    honoured = (*_BOTH, "MinMaskId", "MaxMaskId", PIXELS)
    parsed = (*CudaType.parsed, VOLUME_MASK, SINOGRAM_MASK, "Relaxation")
    _weights: tuple[Array, Array] | None = None

    def _iterates(self, data: Array, volume: Array) -> Iterator[None]:
        pair, pixels, rays = self._pair, self._mask(VOLUME_MASK), self._mask(SINOGRAM_MASK)
        if self._weights is None or pixels is not None or rays is not None:
            lengths = pair.forward(_masked(np.ones_like(volume), pixels))
            crossings = pair.back(_masked(np.ones_like(data), rays))
            self._weights = _masked(inverted(lengths), rays), _masked(inverted(crossings), pixels)
        by_ray, by_pixel = self._weights
        while True:
            misfit = data - pair.forward(_masked(volume, pixels))
            volume += self._relaxation * by_pixel * pair.back(by_ray * misfit)
            self._clamp(volume)
            yield


class _Sirt3D(_Sirt):
    ndim = 3
    honoured = (*_Sirt._BOTH, VOXELS)
    parsed = (*PARSED_IN_3D, RAYS, "Relaxation")


class _Cgls(_Iterative):
    """Starts its recurrence afresh in each run."""

    honoured: tuple[str, ...] = (VOLUME_MASK, RAYS, PIXELS)
    refused: tuple[str, ...] = (SINOGRAM_MASK,)
    parsed = (*CudaType.parsed, VOLUME_MASK)

    def _iterates(self, data: Array, volume: Array) -> Iterator[None]:
        pair, mask = self._pair, self._mask(VOLUME_MASK)
        misfit = data - pair.forward(_masked(volume, mask))
        direction, before = np.zeros_like(volume), np.inf
        while size := _square(gradient := _masked(pair.back(misfit), mask)):
            direction = gradient + size / before * direction
            if not (curvature := _square(projection := pair.forward(direction))):
                return
            volume += size / curvature * direction
            misfit -= size / curvature * projection
            before = size
            yield


class _Cgls3D(_Cgls):
    ndim = 3
    honoured = (VOLUME_MASK, RAYS, VOXELS)
    refused = ()
    parsed = (*PARSED_IN_3D, RAYS)

    def _check_names(self, given: Mapping[str, Any], misplaced: set[str]) -> None:
        if SINOGRAM_MASK in given:  # Unlike the 2D type, this one lets None pass.
            raise ValueError(
                "As in ASTRA, CGLS3D_CUDA takes no SinogramMaskId. Leave it out, or use WMG."
            )
        if options.bounds(given):
            raise ValueError(
                "As in ASTRA, CGLS3D_CUDA takes no MinConstraint or MaxConstraint. Clip the image "
                "after the run, or use WMG or SIRT3D_CUDA to solve within bounds."
            )
        super()._check_names(given, misplaced)


class _Em(_Iterative):
    honoured = (RAYS, PIXELS)
    refused = (VOLUME_MASK, SINOGRAM_MASK)
    _by_pixel: Array | None = None

    def _iterates(self, data: Array, volume: Array) -> Iterator[None]:
        pair = self._pair
        if self._by_pixel is None:
            self._by_pixel = inverted(pair.back(np.ones_like(data)))
        if not volume.any():
            warn("EM_CUDA only multiplies the volume, so zeros stay zeros. Start it from ones.")
        while True:
            volume *= self._by_pixel * pair.back(data * inverted(pair.forward(volume)))
            yield


class _Sart(_Iterative):
    """An iteration takes one view, and the next run goes on with the next."""

    parsed = (*CudaType.parsed, VOLUME_MASK, "Relaxation")
    honoured = (*parsed, *options.BOUND_OPTIONS, *options.WITHOUT_EFFECT)
    refused = (SINOGRAM_MASK,)
    _by_ray: Array | None = None

    def _order(self) -> list[int]:
        views, words = self._geometry.dimsd[0], ("random", "sequential", "custom")
        if (word := self._options.get("ProjectionOrder", "random")) not in words:
            raise ValueError(f"ProjectionOrder must be one of {', '.join(words)}, not {word!a}.")
        if word != "custom":
            order = (
                np.random.default_rng(0).permutation(views) if word == "random" else range(views)
            )
            return list(map(int, order))
        listed = np.ravel(self._options.get("ProjectionOrderList", [])).tolist()
        if not listed or not set(listed) <= set(range(views)):
            raise ValueError(f"ProjectionOrderList must hold numbers of views, below {views}.")
        return list(map(int, listed))

    def _prepare(self) -> None:
        super()._prepare()
        geometry, sampling = self._geometry, self._sampling
        self._views, self._maps = itertools.cycle(self._order()), geometry.view_maps
        self._one_view = cache(
            lambda view: Pair(geometry.of_views(slice(view, view + 1)), sampling)
        )

    def _spread(self, view: int, line: Array) -> Array:
        """Return the value of a view on each pixel's shadow. Its ends go on without limit."""
        rows, columns = np.ix_(*map(np.arange, self._geometry.dims))
        place, depth = (
            y * rows + constant + x * columns for _, y, x, constant in self._maps[view, 1:]
        )
        return np.interp(place / depth, np.arange(len(line)), line).astype(np.float32)

    def _iterates(self, data: Array, volume: Array) -> Iterator[None]:
        if self._sampling.points > 1:
            raise ValueError(
                f"As in ASTRA, SART_CUDA takes no {PIXELS}, nor a projector with {VOXELS}. "
                "Leave it out, or use SIRT_CUDA."
            )
        mask = self._mask(VOLUME_MASK)
        if self._by_ray is None or mask is not None:
            self._by_ray = inverted(self._pair.forward(_masked(np.ones_like(volume), mask)))
        # ASTRA's steps grow with the size of a pixel, so scripts have a Relaxation to suit that.
        gain = self._relaxation * float(self._geometry.spacing[2])
        for view in self._views:
            misfit = data[view] - self._one_view(view).forward(_masked(volume, mask))[0]
            volume += _masked(self._spread(view, gain * self._by_ray[view] * misfit), mask)
            self._clamp(volume)
            yield


TYPES: dict[str, type[CudaType]] = {
    "SIRT_CUDA": _Sirt,
    "SIRT3D_CUDA": _Sirt3D,
    "CGLS_CUDA": _Cgls,
    "CGLS3D_CUDA": _Cgls3D,
    "SART_CUDA": _Sart,
    "EM_CUDA": _Em,
}

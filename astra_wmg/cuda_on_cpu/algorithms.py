"""ASTRA's CUDA types that project or filter once, as plugins."""

from collections.abc import Mapping
from functools import cache, partial
from typing import Any

import numpy as np

from ..analytic.filters import CUSTOM_FILTERS, custom_taps, named_taps
from ..plugin import objects, options
from . import refusals
from .base import FILTER_OPTIONS, PARSED_IN_3D, PIXELS, RAYS, VOXELS, CudaType, inverted
from .filtering import filtered
from .projecting import CudaSampling

_WITH_PARAMETER = ("tukey", "gaussian", "blackman", "kaiser")


class _Forward(CudaType):
    volume_key = "VolumeDataId"
    honoured: tuple[str, ...] = (RAYS,)
    parsed = (RAYS,)
    follows_geometry = True

    def _check_geometry(self) -> None:
        """ASTRA looks at the scan only when this type runs."""

    def _run(self, iterations: int) -> None:
        data, volume = self._arrays()
        data[...] = self._pair.forward(volume)


class _Forward3D(_Forward):
    ndim = 3
    honoured = ()
    from_projector = (RAYS,)
    several_gpus = True


class _Back(CudaType):
    honoured = (PIXELS,)

    def _run(self, iterations: int) -> None:
        data, volume = self._arrays()
        volume[...] = self._pair.back(data)


class _Back3D(CudaType):
    ndim = 3
    honoured = ("SIRTWeighting",)
    parsed = PARSED_IN_3D
    from_projector = (VOXELS,)
    follows_geometry = True
    several_gpus = True

    def _check_names(self, given: Mapping[str, Any], misplaced: set[str]) -> None:
        self._weighs = options.flag("SIRTWeighting", given.get("SIRTWeighting", 0))
        if self._weighs and VOXELS in given:
            self._options[VOXELS] = given[VOXELS]
        super()._check_names(given, misplaced)

    def _prepare(self) -> None:
        if self._weighs:
            self._sampling = CudaSampling(points=self._sampling.points)

    def _run(self, iterations: int) -> None:
        data, volume = self._arrays()
        if self._weighs:
            volume += self._pair.back(data) * inverted(self._pair.back(np.ones_like(data)))
        else:
            volume[...] = self._pair.back(data)


class _FilteredType(CudaType):
    honoured = (*FILTER_OPTIONS, "ShortScan")

    def _prepare(self) -> None:
        given, (_, views, columns) = self._options, self._geometry.detector
        self._short = options.flag("ShortScan", given.get("ShortScan", 0))
        if self._short and not self._geometry.divergent:
            self._ignore("ShortScan", " in a parallel beam")
        kind = str(given.get("FilterType", "ram-lak")).lower()
        applies = {
            "FilterSinogramId": kind in CUSTOM_FILTERS,
            "FilterParameter": kind in _WITH_PARAMETER,
            "FilterD": kind not in (*CUSTOM_FILTERS, "none"),
        }
        for name in given.keys() & {name for name in applies if not applies[name]}:
            self._ignore(name, f" with the FilterType {kind!a}")
        if kind not in CUSTOM_FILTERS:
            numbers = {name: given[name] for name in applies if name in given and applies[name]}
            self._taps = cache(partial(named_taps, kind, **numbers))
            self._taps(int(columns))
            return
        values = objects.shared_array(given.get("FilterSinogramId", -1), "FilterSinogramId")
        taps = custom_taps(kind, values, int(views), int(columns))
        self._taps = cache(lambda count: np.pad(taps, ((0, 0), (count - columns,) * 2)))

    def _run(self, iterations: int) -> None:
        data, volume = self._arrays()
        volume[...] = filtered(data, self._geometry, self._taps, self._short, self._sampling.points)


class _Fdk(_FilteredType):
    ndim = 3
    parsed = PARSED_IN_3D
    follows_geometry = True
    several_gpus = True

    def _check_geometry(self) -> None:
        refusals.require_flat_cone(self._geometry)
        refusals.require_cubes(self._geometry)


TYPES: dict[str, type[CudaType]] = {
    "FP_CUDA": _Forward,
    "FP3D_CUDA": _Forward3D,
    "BP_CUDA": _Back,
    "BP3D_CUDA": _Back3D,
    "FBP_CUDA": _FilteredType,
    "FDK_CUDA": _Fdk,
}

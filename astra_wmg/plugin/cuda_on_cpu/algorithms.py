"""ASTRA's CUDA algorithm types as plugins. Each does just what its name says."""

from collections.abc import Mapping
from functools import cache, partial
from typing import Any

import numpy as np

from ...analytic.filters import CUSTOM_FILTERS, custom_taps, named_taps
from ...inputs.arrays import Arrays
from ...inputs.checking import make_problem
from ...inputs.problem import Problem
from ...multigrid.cycles.base import Cycle
from ...objective.batch import Batch
from ...objective.bounds import Bounds
from ...objective.system import System
from ...reconstruction.fbp import filtered_back_projection
from ...runtime import checks
from ...runtime.cache import digest
from ...runtime.notes import warn
from ...runtime.vectors import Array, norm
from ...solvers.base import LeastSquares
from ...solvers.cg import CG
from ...solvers.sirt import SIRT
from ...solvers.stopping import Stopping
from .. import objects, options
from ..base import Plugin
from . import projectors

_FILTER_OPTIONS = ("FilterType", "FilterSinogramId", "FilterParameter", "FilterD")


class _CudaType(Plugin):
    """Takes its geometry from the data objects, and from a projector only its options."""

    volume_key, accepted = "ReconstructionDataId", tuple[str, ...]()

    def initialize(self, cfg: Mapping[str, Any]) -> None:
        cfg = options.present(cfg)
        given = {k: v for k, v in cfg.items() if k in _FILTER_OPTIONS and k in self.accepted}
        given |= options.present(cfg.get("options", {}))
        known = (*self.accepted, *projectors.SAMPLING, *projectors.GPU_INDEX)
        top = ("type", "options", "ProjectorId", "ProjectionDataId", self.volume_key)
        # astra.create_reconstruction sends every type an order, and bounds that are switched off.
        known += options.WITHOUT_EFFECT + (() if options.bounds(given) else options.BOUND_OPTIONS)
        for name in (cfg.keys() - {*top, *given}) | (given.keys() - {*known}):
            warn(f"{name!a} has no effect on {self.astra_name.split()[0]}.")
        for key in ("ProjectionDataId", self.volume_key):
            if key not in cfg:
                raise ValueError(f"The config needs {key}, the id of an ASTRA data object.")
        self._data_id, self._volume_id = cfg["ProjectionDataId"], cfg[self.volume_key]
        self._geometry = objects.scan_geometry(self._data_id, self._volume_id)
        solid = "3D" in self.astra_name or "FDK" in self.astra_name
        if self._geometry.ndim != 2 + solid:
            raise ValueError(f"This type needs data objects of astra.data{2 + solid}d.")
        named = cfg.get("ProjectorId", -1)
        self._options = {**({} if named == -1 else projectors.find(named).options), **given}
        self._prepare()

    def _prepare(self) -> None:
        self._projector = projectors.projector_for(self._geometry, self._options)

    def _arrays(self) -> tuple[Array, Array]:
        data = objects.shared_array(self._data_id, "sinogram")
        return data, objects.shared_array(self._volume_id, "volume")


class _Forward(_CudaType):
    volume_key = "VolumeDataId"

    def _run(self, iterations: int) -> None:
        data, volume = self._arrays()
        data[...] = projectors.project(self._projector, volume, back=False)


class _Back(_CudaType):
    def _run(self, iterations: int) -> None:
        data, volume = self._arrays()
        volume[...] = projectors.project(self._projector, data, back=True)


class _FilteredType(_CudaType):
    accepted = (*_FILTER_OPTIONS, "ShortScan")

    def _prepare(self) -> None:
        given, (_, views, columns) = self._options, self._geometry.detector
        if any(given.get(name, 1) != 1 for name in projectors.SAMPLING):
            warn("Supersampling has no effect on filtered back projection on the CPU.")
        self._short = options.flag("ShortScan", given.get("ShortScan", 0))
        if (kind := str(given.get("FilterType", "ram-lak")).lower()) not in CUSTOM_FILTERS:
            if "FilterSinogramId" in given:
                warn(f"FilterSinogramId has no effect with the FilterType {kind!a}.")
            numbers = {name: given[name] for name in _FILTER_OPTIONS[2:] if name in given}
            self._taps = cache(partial(named_taps, kind, **numbers))
            self._taps(int(columns))
            return
        values = objects.shared_array(given.get("FilterSinogramId", -1), "FilterSinogramId")
        taps = custom_taps(kind, values, int(views), int(columns))
        self._taps = cache(lambda count: np.pad(taps, ((0, 0), (count - columns,) * 2)))

    def _run(self, iterations: int) -> None:
        data, volume = self._arrays()
        problem = make_problem(self._geometry, Arrays(data))
        filtered_back_projection(problem, volume, self._taps, even=not self._short)


class _Iterative(_CudaType):
    """Goes on with its solver while the arrays are those that it left, if `continues`."""

    continues, _state, _residual = True, "", None

    def _solver(self, cycle: Cycle, bounds: Bounds) -> LeastSquares:
        raise NotImplementedError

    def _prepare(self) -> None:
        super()._prepare()
        given = {name: self._options[name] for name in self.accepted if name in self._options}
        self._bounds = options.bounds(given)
        self._ids = {
            array: given[name]
            for name, array in options.ID_OPTIONS.items()
            if given.get(name, -1) != -1
        }

    def _load(self, arrays: dict[str, Any]) -> Batch:
        masks = (arrays[name] for name in ("sinogram_mask", "volume_mask") if name in arrays)
        if any(((mask != 0) & (mask != 1)).any() for mask in masks):
            warn("On the CPU a mask is not multiplied in: any value but 0 counts as 1.")
        given = Arrays(**{name: np.asarray(value) for name, value in arrays.items()})
        if (plane := self._projector.plane) is self._projector:
            return Problem(self._geometry, given).load(plane, coupled=False)
        return make_problem(self._geometry, given).load(plane, coupled=True)

    def _run(self, iterations: int) -> None:
        data, volume = self._arrays()
        arrays: dict[str, Any] = {
            name: objects.shared_array(each, name) for name, each in self._ids.items()
        }
        arrays |= {"sinogram": data, "x0": volume, **self._bounds}
        if iterations <= 0:
            return
        state, self._state = self._state, ""
        if not self.continues or digest(*arrays.values()) != state:
            self._batch = batch = self._load(arrays)
            self._running = self._solver(Cycle(batch.system), batch.bounds)
            self._running.setup(batch.data, batch.masked_start())
        try:
            for _ in range(iterations):
                self._running.step()
        finally:
            image = self._batch.finished(self._running.image)
            volume[...] = projectors.from_batch(image, self._projector)
        self._state, self._residual = digest(*arrays.values()), self._running.cost[-1]

    def residual_norm(self) -> float:
        if self._residual is None:
            raise ValueError("There is no residual yet. Run the algorithm for an iteration first.")
        if self._batch.system.weights is None:
            return self._residual
        data = projectors.to_batch(self._arrays()[0], self._projector)  # Masked rays count too.
        return float(norm(data - System(self._projector).forward(self._running.image))[0])


class _Sirt(_Iterative):
    accepted = (*options.BOUND_OPTIONS, *list(options.ID_OPTIONS)[1:], "Relaxation")

    def _solver(self, cycle: Cycle, bounds: Bounds) -> LeastSquares:
        relaxation = checks.number("Relaxation", self._options.get("Relaxation", 1), 0)
        return SIRT(cycle, Stopping(), relaxation, bounds)


class _Cgls(_Iterative):
    accepted, continues = ("ReconstructionMaskId", "SinogramMaskId"), False

    def _prepare(self) -> None:
        super()._prepare()
        if "sinogram_mask" in self._ids:
            raise ValueError("As in ASTRA, CGLS takes no SinogramMaskId. Use SIRT or WMG.")

    def _solver(self, cycle: Cycle, bounds: Bounds) -> LeastSquares:
        return CG(cycle)


TYPES: dict[str, type[Plugin]] = {
    **dict.fromkeys(("FP_CUDA", "FP3D_CUDA"), _Forward),
    **dict.fromkeys(("BP_CUDA", "BP3D_CUDA"), _Back),
    **dict.fromkeys(("FBP_CUDA", "FDK_CUDA"), _FilteredType),
    **dict.fromkeys(("SIRT_CUDA", "SIRT3D_CUDA"), _Sirt),
    **dict.fromkeys(("CGLS_CUDA", "CGLS3D_CUDA"), _Cgls),
}

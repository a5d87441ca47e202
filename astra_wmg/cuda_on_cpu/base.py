"""What all served types share: reading a config as ASTRA does."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..plugin import objects, options
from ..plugin.base import Plugin
from ..runtime.notes import warn
from ..runtime.vectors import Array
from . import projectors, refusals
from .projecting import Pair

RAYS = "DetectorSuperSampling"
PIXELS = "PixelSuperSampling"
VOXELS = "VoxelSuperSampling"
BOUNDS = ("MinConstraint", "MaxConstraint")
VOLUME_MASK = "ReconstructionMaskId"
SINOGRAM_MASK = "SinogramMaskId"
PARSED_IN_3D = (*BOUNDS, VOLUME_MASK, SINOGRAM_MASK, VOXELS)
FILTER_OPTIONS = ("FilterType", "FilterSinogramId", "FilterParameter", "FilterD")
# ASTRA takes a quantity up to this for zero when it divides by it.
_TINY = 1e-6


def inverted(values: Array) -> Array:
    """Return one over values that should be positive, and zero where they are not."""
    return np.divide(1, values, out=np.zeros_like(values), where=values > _TINY)


class CudaType(Plugin):
    """Takes its geometry from the data objects, and from a projector only how it projects.

    Attributes
    ----------
    honoured, refused
        The options that ASTRA's own type acts on, and those that it refuses. It ignores all others.
    parsed
        The options whose values it checks, even if it then ignores them.
    from_projector
        The options that it ignores in its own config, but takes from its projector's.
    follows_geometry
        Whether each run looks up the geometry anew, which `change_geometry` may have replaced.
    several_gpus
        Whether `GPUindex` may be a list.
    """

    volume_key = "ReconstructionDataId"
    ndim = 2
    honoured: tuple[str, ...] = ()
    refused: tuple[str, ...] = ()
    parsed: tuple[str, ...] = (*BOUNDS, RAYS, PIXELS)
    from_projector: tuple[str, ...] = ()
    follows_geometry = False
    several_gpus = False

    def initialize(self, cfg: Mapping[str, Any]) -> None:
        self._kind = self.astra_name.split()[0]
        self._check_values(cfg.get("options", {}))
        cfg = options.present(cfg)
        given = {k: v for k, v in cfg.items() if k in FILTER_OPTIONS and k in self.honoured}
        top = {"type", "options", "ProjectorId", "ProjectionDataId", self.volume_key, *given}
        given |= options.present(cfg.get("options", {}))
        self._options = {name: value for name, value in given.items() if name in self.honoured}
        self._check_names(given, cfg.keys() - top)
        for key in ("ProjectionDataId", self.volume_key):
            if key not in cfg:
                raise ValueError(f"The config needs {key}, the id of an ASTRA data object.")
        self._data_id, self._volume_id = cfg["ProjectionDataId"], cfg[self.volume_key]
        self._geometry = objects.scan_geometry(self._data_id, self._volume_id)
        if self._geometry.ndim != self.ndim:
            raise ValueError(f"This type needs data objects of astra.data{self.ndim}d.")
        self._sampling = projectors.sampling_of(cfg.get("ProjectorId"), self.ndim)
        for name, field in ((RAYS, "rays"), (PIXELS, "points"), (VOXELS, "points")):
            if name in self._options:
                count: Any = refusals.whole_number(name, self._options[name], 1)
                self._sampling = self._sampling._replace(**{field: count})
        self._check_geometry()
        self._prepare()
        self._pair = Pair(self._geometry, self._sampling)

    def _check_values(self, given: Mapping[str, Any]) -> None:
        """Refuse what ASTRA refuses in the options as they were given, with any None."""
        refusals.check_gpu_index(given, self.several_gpus)
        for name, value in given.items():
            if name in self.refused:
                raise ValueError(
                    f"As in ASTRA, {self._kind} takes no {name}. Leave it out, or use WMG."
                )
            if name in self.parsed and name in (RAYS, PIXELS, VOXELS):
                refusals.whole_number(name, value, int(name != VOXELS))
            elif name in self.parsed and name in (VOLUME_MASK, SINOGRAM_MASK):
                if value != "None":  # ASTRA skips None, but looks even -1 up.
                    objects.shared_array(value, name)
            elif name in self.parsed:
                refusals.require_number(name, value)

    def _check_geometry(self) -> None:
        """Refuse a scan that ASTRA refuses when it creates the algorithm."""
        refusals.require_square_pixels(self._geometry)

    def _check_names(self, given: Mapping[str, Any], misplaced: set[str]) -> None:
        # astra.create_reconstruction sends every type an order, and options that are switched off.
        off = {*projectors.GPU_INDEX, *options.WITHOUT_EFFECT}
        off |= {name for name in options.ID_OPTIONS if given.get(name) == -1}
        off |= {name for name in (RAYS, PIXELS, VOXELS) if given.get(name) == 1}
        off |= set() if options.bounds(given) else set(options.BOUND_OPTIONS)
        for name in sorted(given.keys() - off - self._options.keys()):
            self._ignore(name, ". Give it to the projector" * (name in self.from_projector))
        for name in sorted(misplaced):
            warn(f"As in ASTRA, {name!a} has no effect on {self._kind} at the top of the config.")

    def _ignore(self, name: str, cure: str = "") -> None:
        warn(f"As in ASTRA, {name!a} has no effect on {self._kind}{cure}.")

    def _prepare(self) -> None:
        """Read the options of this type."""

    def _arrays(self) -> tuple[Array, Array]:
        """Return the data and the volume, at the start of a run."""
        if self.follows_geometry:
            geometry = objects.scan_geometry(self._data_id, self._volume_id)
            if geometry != self._geometry:
                self._pair = Pair(geometry, self._sampling)
            self._geometry = geometry
        data = objects.shared_array(self._data_id, "sinogram")
        return data, objects.shared_array(self._volume_id, "volume")

"""The plugin classes that ASTRA instantiates."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import astra

from ..inputs.arrays import Arrays
from ..inputs.checking import make_problem
from ..inputs.problem import Problem
from ..reconstruction.result import Result
from ..reconstruction.run import Reconstruction
from ..runtime.arrays import largest_size
from ..runtime.cache import digest
from ..runtime.notes import doubting, warn
from ..runtime.vectors import Array
from ..solvers.sirt import steps_with_momentum
from . import loops, objects, options
from .base import Plugin, answering_for_ours, plugin_of

_HELP = """{summary}

Config: ProjectionDataId and ReconstructionDataId (2D or 3D), and optionally ProjectorId.
The count given to astra.algorithm.run is a cap. astra_wmg.result(id) reports on the solve.

Options, in cfg['option']:
  Regularization        lambda >= 0, or 'auto'
  Penalty               'auto', 'gradient', 'huber', 'patches', 'identity' or 'tv'
  Prior                 'auto', 'start' or 'none': penalise the change from the volume's values
  EdgeScale             'auto' or delta > 0: the step between pixels that counts as an edge
  NoiseWeights          'auto', True or False: weigh rays by a variance fitted to the data
  Metal                 True or False: do without the rays that metal spoils
  BeamHardening         'proven', 'auto', False, or (c1, c2, ...) for the curve c1 p + c2 p^2 + ...
  CheckData             True or False: stop if the data refute the angles, axes or units
  Tolerance             'auto', or the distance from the minimiser at which to stop; 0 never stops
  MinConstraint, MaxConstraint, MinMaskId, MaxMaskId
                        bounds on the pixel values; MaxConstraint 'auto' finds the densest material
  SinogramMaskId, ReconstructionMaskId, SinogramWeightId
                        rays and pixels to use, and ray weights
  Cycle                 'auto', 'pruned', 'hybrid', 'multiplicative', 'additive',
                        'classical' or 'none'
  Solver                'cg', 'bicgstab' or 'stationary'
  Levels, Wavelet       a count or 'auto'; 'haar' or 'db2'
  Nested                'auto', True or False: start from the solution of a binned scan
  Margin                'auto' or pixels: solve on a wider grid, for matter outside this one
  Rings                 'auto', True or False: repair the scanner's faults in the data
  Backend               'auto', 'astra', 'joseph' or 'fourier'
  Device                'auto', 'cpu' or 'gpu': where the solver keeps its vectors
  MaxMemory, Threads, Progress
                        bytes; a count; True or False
"""
_SUMMARIES = {
    "WMG": "Conjugate gradients with full wavelet multigrid and automatic lambda.",
    "WMG-MBIR": "WMG with the edge-preserving penalty 'huber', scaled by the measured noise.",
    "WMG-BICGSTAB": "BiCGStab with the full wavelet tree and the hybrid cycle; lambda 0.",
    "BICGSTAB": "BiCGStab on the normal equations, without a preconditioner; lambda 0.",
    "SIRT-TIKHONOV": "SIRT with a Tikhonov term: x += C W^T R (b - W x) - lambda x; lambda 0.",
}


class _Algorithm(Plugin):
    def initialize(self, cfg: Mapping[str, Any]) -> None:
        self._doubts: dict[str, str] = {}
        with doubting(self._doubts):
            self._set_up(cfg)

    def _set_up(self, cfg: Mapping[str, Any]) -> None:
        self._request = request = options.parse(cfg, self.astra_name)
        self._geometry, preference = objects.named_projector(
            request, objects.scan_geometry(request.ids["sinogram"], request.volume_id)
        )
        self._solve = Reconstruction(self._problem(), request.settings, preference)
        self._reconstruction = self._solve
        projector = self._reconstruction.projector
        if request.cuda_options and not (projector and projector.on_gpu):
            names = ", ".join(request.cuda_options)
            warn(f"The projections run on the CPU, so these options have no effect: {names}.")
        self._seen_data = self._written = ""

    def _volume(self) -> Array:
        return objects.shared_array(self._request.volume_id, "volume")

    def _problem(self) -> Problem:
        """Fetch the arrays afresh: views of ASTRA's memory do not keep it alive."""
        ids = self._request.ids
        arrays = {name: objects.shared_array(data_id, name) for name, data_id in ids.items()}
        if largest_size(start := self._volume()):  # Zeros need not be copied and judged.
            arrays["x0"] = start
        return make_problem(self._geometry, Arrays(**arrays, **self._request.bounds))

    def _run(self, iterations: int) -> None:
        problem, settings = self._problem(), self._request.settings
        inputs, mask = problem.arrays.given(), problem.arrays.volume_mask
        volume = self._volume()
        inputs.pop("x0", None)
        parts = self._geometry.view_angles.round(3), problem.arrays.sinogram_mask
        call = loops.Call(volume.shape, *map(digest, (*parts, inputs.pop("sinogram"), volume)))
        data = digest(call.data, *inputs.values())
        written, self._written = self._written, ""
        if settings.leaves_the_objective and loops.is_step(call, iterations, volume, mask):
            self._reconstruction = self._solve.step(problem)
            self._reconstruction.run(steps_with_momentum(iterations), volume)
            loops.remember(call._replace(written=digest(volume)))
            return
        if data != self._seen_data or call.found != written:
            self._solve.restart(same_data=data == self._seen_data)
        self._reconstruction, self._solve.problem, self._seen_data = self._solve, problem, data
        self._solve.run(iterations, volume)
        self._written = digest(volume)
        if settings.leaves_the_objective:
            loops.remember(call._replace(written=self._written))
        # A script may well watch a solve, a few iterations at a time.
        if iterations > loops.FEW and self._solve.shortfall:
            warn(self._solve.shortfall)

    def residual_norm(self) -> float:
        residuals = self._reconstruction.result(None).residuals
        if not residuals.size:
            raise ValueError("There is no residual yet. Run the algorithm for an iteration first.")
        return float(residuals[-1])

    def result(self) -> Result:
        image = self._volume().copy()
        result = self._reconstruction.result(image)
        result = replace(
            result, doubts=tuple(dict.fromkeys((*self._doubts.values(), *result.doubts)))
        )
        # The array of MaxMaskId is ASTRA's memory, which the result may outlive.
        return replace(result, max_value=None) if "max_value" in self._request.ids else result


def register() -> None:
    """Make the algorithm types known to ASTRA."""
    astra.algorithm.get_res_norm = answering_for_ours(astra.algorithm.get_res_norm)
    for name, summary in _SUMMARIES.items():
        text = _HELP.format(summary=summary)

        def initialize(self: _Algorithm, cfg: Mapping[str, Any]) -> None:
            _Algorithm.initialize(self, cfg)

        initialize.__doc__ = text
        members = {"astra_name": name, "__doc__": text, "initialize": initialize}
        astra.plugin.register(type(name.replace("-", "_"), (_Algorithm,), members))


def result(algorithm_id: int) -> Result:
    """Report on an algorithm of one of our types.

    Parameters
    ----------
    algorithm_id : int
        From ``astra.algorithm.create``. It and its volume must not have been deleted.

    Returns
    -------
    Result
        The state after all runs so far, with a copy of the volume as its image.

    Examples
    --------
    >>> import astra, astra_wmg, numpy as np
    >>> proj_geom = astra.create_proj_geom("parallel", 1, 64, np.arange(90) * np.pi / 90)
    >>> cfg = astra.astra_dict("WMG")
    >>> cfg["ProjectionDataId"] = astra.data2d.create("-sino", proj_geom, 0)
    >>> cfg["ReconstructionDataId"] = astra.data2d.create("-vol", astra.create_vol_geom(64))
    >>> cfg["option"] = {"Regularization": 5}
    >>> algorithm_id = astra.algorithm.create(cfg)
    >>> astra.algorithm.run(algorithm_id, 150)
    >>> report = astra_wmg.result(algorithm_id)
    >>> report.converged, report.regularization
    (True, 5.0)
    """
    if not isinstance(algorithm := plugin_of(algorithm_id), _Algorithm):
        raise ValueError(
            f"{algorithm_id!a} is not the id of a live algorithm of type "
            f"{', '.join(_SUMMARIES)}. Ask for the result before astra.algorithm.delete."
        )
    return algorithm.result()

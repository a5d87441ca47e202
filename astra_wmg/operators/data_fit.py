"""The data term for PyProximal."""

from typing import Any

import numpy as np

from ..multigrid.cycles.base import Cycle
from ..objective.system import System
from ..runtime import checks, memory
from ..runtime.notes import warn
from ..runtime.vectors import Array, norm, ratio
from ..solvers.cg import CG
from ..solvers.stopping import SETTLED_RATE, Stopping
from .choice import cycle_for
from .foreign import as_projector, check_operator
from .structure import Structure, join, split, structure_of

try:
    from pyproximal import ProxOperator
except ImportError:  # `from astra_wmg import *` must work without it.

    class ProxOperator:  # type: ignore[no-redef]
        def __init__(self, *_: object) -> None:
            raise ImportError("DataFit needs PyProximal. Install it with: pip install pyproximal")


# The identity penalty leaves no slow modes behind the cycle, so a quick rate can be believed.
_STOPPING, _MOST_ITERATIONS = Stopping(tolerance=0.01, quickest=SETTLED_RATE), 200
# The misfit is carried from call to call. Once the image is this many times smaller than it has
# been, the rounding of earlier calls would show, so the misfit is computed anew.
_SHRUNK = 100


def _finite(name: str, values: Any, size: int) -> Array:
    values = np.asarray(values)
    if values.size != size or np.iscomplexobj(values):
        raise ValueError(
            f"{name} must hold {size} real numbers for this operator, not {values.size} of type "
            f"{values.dtype}."
        )
    if not np.isfinite(values).all():
        raise ValueError(f"{name} holds NaN or inf. Replace them; weights of 0 leave rays out.")
    return values.ravel()


class _BlockMap:
    """The proximal map of one block, whose solver goes on from call to call."""

    def __init__(self, system: System, data: Array, allowed: float) -> None:
        self._hierarchy, self._data = cycle_for(system, allowed), data
        self._solver: CG | None = None
        self._largest = 0.0

    def solve(self, centre: Array, regularization: float) -> Array:
        solver, self._solver = self._solver, None  # An interrupted solver is not to be trusted.
        if solver and solver.system.lambda_identity == regularization:
            cycle = solver.cycle
        else:
            cycle = self._hierarchy.penalised(regularization, 0)
        if solver is None:
            # The start comes without a cycle, whose first step would pull toward zero.
            solver = CG(Cycle(cycle.system), _STOPPING)
            solver.setup(self._data, centre)
            self._largest = float(norm(centre)[0])
        solver.pull_toward(centre, cycle)
        for _ in solver.turns(_MOST_ITERATIONS):
            solver.step()
        if not solver.finished:
            warn(
                f"DataFit has not reached its proximal map in {_MOST_ITERATIONS} iterations. Use a "
                "smaller tau.",
            )
        size = float(norm(solver.image)[0])
        if 0 < _SHRUNK * size < self._largest:
            solver.continue_with(cycle)
            self._largest, self._solver = size, solver
            return self.solve(centre, regularization)
        self._largest, self._solver = max(self._largest, size), solver
        return solver.image


class DataFit(ProxOperator):
    r"""Half the weighted squared misfit, as a PyProximal operator.

    It takes the place of ``pyproximal.L2(Op=op, b=data)`` in ADMM, plug-and-play and other
    splitting methods, which have no other way to use a preconditioner.

    Parameters
    ----------
    op : operator
        Anything that `WMG` takes and that knows the shape of its image, as ``op.dims``.
    data : array
        One value for each row of `op`, in any shape. It is copied.
    weights : array, optional
        As many weights, each at least 0. Data whose weight is 0 may be NaN.

    Notes
    -----
    The function is :math:`f(x) = \frac12 \sum_k w_k ((Wx)_k - b_k)^2`, and its proximal map at
    :math:`v` solves

    .. math:: (W^T w W + I / \tau)\, x = W^T w b + v / \tau

    by conjugate gradients with the pruned cycle, to an estimated 1% of :math:`x`. Each call
    starts from the answer to the last and does at least three iterations, so the error vanishes
    as the outer method converges. One hierarchy serves all :math:`\tau`. One object must not be
    used from two threads at once.

    Examples
    --------
    >>> import astra, astra_wmg, numpy as np, pyproximal
    >>> angles = np.linspace(0, np.pi, 30, endpoint=False)
    >>> vol_geom = astra.create_vol_geom(64, 64)
    >>> W = astra_wmg.Projection(astra.create_proj_geom("parallel", 1.0, 96, angles), vol_geom)
    >>> truth = np.zeros((64, 64), "float32")
    >>> truth[20:40, 10:50] = 1
    >>> fit = astra_wmg.DataFit(W, W @ truth)
    >>> box, start = pyproximal.Box(0, 1), np.zeros(64 * 64)
    >>> x, _ = pyproximal.optimization.primal.ADMM(fit, box, start, tau=1.0, niter=40)
    >>> bool(np.abs(x - truth.ravel()).max() < 0.1)
    True
    """

    def __init__(self, op: Any, data: Any, weights: Any = None) -> None:
        super().__init__(op, True)
        check_operator(op, None, "DataFit")
        if weights is not None:
            weights = _finite("weights", weights, op.shape[0]).copy()
            if weights.min() < 0:
                raise ValueError("weights must be at least 0.")
            if np.size(data) == weights.size:
                data = np.where(weights > 0, np.asarray(data).ravel(), 0)
        data = _finite("data", data, op.shape[0]).copy()
        cure = "op.dims = (rows, columns); wrap a matrix in pylops.MatrixMult first"
        structure = structure_of(op) or Structure([as_projector(op, None, cure)])
        self._systems = structure.systems(weights)
        self._structure, self._data, self._weights = structure, data, weights
        # Rows that share a ray act as one, with their weighted mean for its value.
        sums = structure.gather(data if weights is None else weights * data)
        self._rays = [
            own if system.weights is None else ratio(own, system.weights).astype(system.dtype)
            for own, system in zip(sums, self._systems, strict=True)
        ]
        allowed = memory.budget(None) / len(sums)
        self._blocks = [
            _BlockMap(*pair, allowed) for pair in zip(self._systems, self._rays, strict=True)
        ]

    def _images(self, x: Any) -> list[Array]:
        return split(_finite("x", x, self.Op.shape[1]).copy(), self._structure.projectors)

    def _like(self, x: Any, images: list[Array]) -> Array:
        x = np.asarray(x)
        return (
            join(images, self._structure.projectors)
            .reshape(x.shape)
            .astype(np.result_type(x, np.float32))
        )

    def __call__(self, x: Array) -> float:
        """Return the function's value at `x`."""
        pairs = zip(self._systems, self._images(x), strict=True)
        rows = join(
            [system.forward(image) for system, image in pairs], self._structure.projectors
        ).ravel()
        if self._structure.rays is not None:
            rows = self._structure.gains * rows[self._structure.rays]
        squares = np.square(rows - self._data, dtype=float)
        return float(squares.sum() if self._weights is None else squares @ self._weights) / 2

    def grad(self, x: Array) -> Array:
        """Return the gradient at `x`."""
        blocks = zip(self._systems, self._images(x), self._rays, strict=True)
        return self._like(
            x, [each.back(each.forward(image) - rays) for each, image, rays in blocks]
        )

    def prox(self, x: Array, tau: float) -> Array:
        """Return the minimiser of ``f(z) + |z - x|^2 / (2 tau)``, in the shape of `x`."""
        tau = checks.number("tau", np.squeeze(tau), 1e-30)
        pairs = zip(self._blocks, self._images(x), strict=True)
        return self._like(x, [block.solve(centre, 1 / tau) for block, centre in pairs])

"""The preconditioner for pylops and SciPy."""

from functools import partial
from typing import Any

from ..multigrid.cycles.base import Cycle
from ..multigrid.cycles.choice import CYCLES, build_cycle
from ..multigrid.cycles.filtered import Filtered
from ..multigrid.transfers import WAVELETS
from ..objective.system import System
from ..runtime import checks, memory
from .batched import BatchedOperator
from .foreign import as_projector


class WMG(BatchedOperator):
    r"""Wavelet multigrid: an approximate inverse of the regularised normal matrix.

    Parameters
    ----------
    op : operator or matrix
        A `Projection`, ``pylops.medical.CT2D``, ``astra.OpTomo``, a SciPy sparse matrix, or any
        real pylops operator on a 2D or 3D image.
    regularization : float
        Lambda, at least 0.
    penalty : {'identity', 'gradient'}
        Whether lambda multiplies the identity or ``grad^T grad``.
    cycle : {'pruned', 'hybrid', 'multiplicative', 'additive', 'classical', 'none'}
        Pruned, additive and classical are symmetric positive definite and suit CG. Hybrid and
        multiplicative are not symmetric and need a solver such as BiCGStab.
    levels : int or 'auto'
        Number of levels, the finest included.
    wavelet : {'haar', 'db2'}
        ``'db2'`` needs PyWavelets.
    dims : tuple of int, optional
        Shape of the image, where `op` does not know it.
    max_memory : int, optional
        Bytes that the hierarchy may take. By default, a share of what is free.

    Raises
    ------
    MemoryError
        Before anything is built, if the hierarchy would pass `max_memory`.

    Notes
    -----
    The operator is a fixed linear map :math:`M \approx A^{-1}`, with
    :math:`A = W^T W + \lambda L`. For the pruned cycle,

    .. math:: M = Q + (I - Q A) S (I - A Q), \qquad Q = P (P^T A P)^{-1} P^T,

    where :math:`P` interpolates from the coarsest LL band and :math:`S` is a Fourier filter for
    all other bands. One application costs one forward and one back projection.

    The geometry is used where it is known, also behind ``Diagonal``, ``Restriction`` and scalar
    factors. For any other operator, the default is :math:`S` alone, which is measured with three
    products and then needs none. With a stated `levels` or another cycle, the set-up applies `op`
    and its adjoint once per coarse pixel (per image pixel for the full tree).
    """

    def __init__(
        self,
        op: Any,
        regularization: float = 0.0,
        penalty: str = "identity",
        cycle: str = "pruned",
        levels: int | str = "auto",
        wavelet: str = "haar",
        *,
        dims: tuple[int, ...] | None = None,
        max_memory: int | None = None,
    ) -> None:
        regularization = checks.number("regularization", regularization, 0)
        penalty = checks.one_of("penalty", penalty, ("identity", "gradient"))
        cycle, wavelet = (
            checks.one_of("cycle", cycle, CYCLES),
            checks.one_of("wavelet", wavelet, WAVELETS),
        )
        depth = None if checks.is_auto(levels) else checks.count("levels", levels, 1, " or 'auto'")
        allowed = memory.budget(
            None if max_memory is None else checks.count("max_memory", max_memory)
        )
        projector, weights = as_projector(op, dims)
        system = System(projector, weights)
        hierarchy: Cycle
        if (
            cycle == "pruned"
            and depth is None
            and projector.model.rows() is None
            and not projector.plane.geometry
        ):
            hierarchy = Filtered(system)  # A leaf would cost more products than it saves.
        else:
            hierarchy = build_cycle(system, cycle, depth, wavelet, allowed)
        self._cycle = hierarchy.penalised(
            *((regularization, 0) if penalty == "identity" else (0, regularization))
        )
        self._summary = (
            f"WMG: {hierarchy.name}, {wavelet}, {penalty} penalty, lambda {regularization:g}"
        )
        super().__init__(
            self._cycle.apply,
            partial(self._cycle.apply, transpose=True),
            projector.dims,
            projector.dims,
            projector.dtype,
            slices_last=projector.plane is not projector,
            name="M",
        )

    def __str__(self) -> str:
        levels = (
            f"  level {level}: {' x '.join(map(str, shape))}"
            for level, shape in enumerate(self._cycle.shapes, 1)
        )
        return "\n".join(
            [self._summary, *levels, f"  memory: {memory.readable(self._cycle.nbytes)}"]
        )

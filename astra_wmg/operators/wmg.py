"""The preconditioner for pylops and SciPy."""

from functools import partial
from typing import Any

from ..multigrid.cycles.base import Cycle
from ..multigrid.cycles.choice import CYCLES, build_cycle
from ..multigrid.cycles.filtered import Filtered
from ..multigrid.transfers import WAVELETS
from ..objective.system import System
from ..runtime import checks, memory
from ..runtime.vectors import Array
from .batched import BatchedOperator
from .foreign import as_projector, check_operator
from .structure import Structure, join, split, structure_of, unmixed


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

    The geometry is used where it is known: also behind ``Diagonal``, ``Restriction`` and scalar
    factors, and within ``VStack``, ``BlockDiag`` and ``Kronecker``. For any other operator, the
    default is :math:`S` alone, which is measured with three products and then needs none. With a
    stated `levels` or another cycle, the set-up applies `op` and its adjoint once per coarse
    pixel (per image pixel for the full tree).

    References
    ----------
    S. Cools, P. Ghysels, W. van Aarle, J. Sijbers and W. Vanroose, "A multi-level preconditioned
    Krylov method for the efficient solution of algebraic tomographic reconstruction problems".

    Examples
    --------
    >>> import astra, astra_wmg, numpy as np, pylops
    >>> from scipy.sparse.linalg import cg
    >>> angles = np.linspace(0, np.pi, 90, endpoint=False)
    >>> W = astra_wmg.Projection(
    ...     astra.create_proj_geom("parallel", 1.0, 96, angles), astra.create_vol_geom(64, 64)
    ... )
    >>> A = W.H @ W + 5 * pylops.Identity(64 * 64, dtype="float32")
    >>> x = np.random.default_rng(0).random(64 * 64, "float32")
    >>> found, failed = cg(A, A @ x, M=astra_wmg.WMG(W, 5), rtol=1e-6, maxiter=30)
    >>> bool(not failed and np.linalg.norm(found - x) < 0.01 * np.linalg.norm(x))
    True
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
        check_operator(op, dims, "WMG")
        structure, basis = structure_of(op), None
        if structure is None and (found := unmixed(op)):
            structure, basis = found
        structure = structure or Structure(
            [as_projector(op, dims, "WMG(op, dims=(rows, columns))")]
        )
        systems = structure.systems()
        identity, gradient = (regularization, 0) if penalty == "identity" else (0, regularization)
        # Of the differences between blocks, each block's own cycle can hold only the diagonal.
        identity += min(2, len(systems) - 1) * gradient
        self._cycles = [
            cycle_for(system, allowed / len(systems), cycle, depth, wavelet).penalised(
                identity, gradient
            )
            for system in systems
        ]
        self._summary = (
            f"WMG: {self._cycles[0].name}, {wavelet}, {penalty} penalty, lambda {regularization:g}"
        )
        shape = structure.dims if basis is None else basis.dimsd
        shape = shape if dims is None or len(dims) == 1 else tuple(dims)
        super().__init__(
            partial(_apply, self._cycles, basis, False),
            partial(_apply, self._cycles, basis, True),
            shape,
            shape,
            systems[0].dtype,
            slices_last=False,
            name="M",
        )

    def __str__(self) -> str:
        levels = (
            f"  level {level}: {' x '.join(map(str, shape))}"
            for level, shape in enumerate(self._cycles[0].shapes, 1)
        )
        blocks = [f"  blocks: {len(self._cycles)}, the first as above"] * (len(self._cycles) > 1)
        nbytes = sum(cycle.nbytes for cycle in self._cycles)
        return "\n".join([self._summary, *levels, *blocks, f"  memory: {memory.readable(nbytes)}"])


def _apply(cycles: list[Cycle], basis: Any, transpose: bool, residuals: Array) -> Array:
    """Apply a cycle to each block, in the basis in which the operator falls into blocks."""
    columns = residuals.reshape(-1, residuals.shape[-1])
    projectors = [cycle.system.projector for cycle in cycles]
    parts = split(columns if basis is None else basis.rmatmat(columns), projectors)
    steps = [cycle.apply(part, transpose) for cycle, part in zip(cycles, parts, strict=True)]
    columns = join(steps, projectors)
    return columns if basis is None else basis.matmat(columns).astype(residuals.dtype)


def cycle_for(
    system: System,
    allowed: float,
    name: str = "pruned",
    levels: int | None = None,
    wavelet: str = "haar",
) -> Cycle:
    """Build a hierarchy, or the filter alone where a leaf costs more products than it saves."""
    opaque = system.projector.plane.model.rows() is None and not system.projector.plane.geometry
    if name == "pruned" and levels is None and opaque:
        return Filtered(system)
    return build_cycle(system, name, levels, wavelet, allowed)

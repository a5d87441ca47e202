"""The preconditioner for pylops and SciPy."""

from collections.abc import Callable
from functools import partial
from typing import Any

from ..multigrid.cycles.choice import CYCLES, NONSYMMETRIC_CYCLES
from ..multigrid.transfers import WAVELETS
from ..runtime import checks, memory
from ..runtime.vectors import Array
from .batched import BatchedOperator
from .choice import Wishes, inverse_for
from .foreign import check_operator

_FACTORED = ("pruned", "additive", "none")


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

    The geometry is used where it is known: also behind weights, a restriction or a blur, before
    an orthogonal transform, and within ``VStack``, ``BlockDiag`` and ``Kronecker``. The other
    blocks of a ``VStack`` are probed and become part of :math:`A`, so `regularization` should not
    repeat them. For any other operator, the default is :math:`S` alone if that wins a short trial,
    and the identity if not. With a stated `levels` or another cycle, the set-up then applies `op`
    and its adjoint once per coarse pixel (per image pixel for the full tree).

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
        coefficients = (regularization, 0.0) if penalty == "identity" else (0.0, regularization)
        wishes = Wishes(coefficients, cycle, depth, wavelet, allowed)
        self._inverse, own, dtype, self._lines = inverse_for(op, dims, wishes)
        self._cycle = cycle
        self._lines[0] = (
            f"WMG: {self._lines[0]}, {wavelet}, {penalty} penalty, lambda {regularization:g}"
        )
        shape = own if dims is None or len(dims) == 1 else tuple(dims)
        apply, transposed = (
            _on_columns(self._inverse.apply, transpose=each) for each in (False, True)
        )
        super().__init__(apply, transposed, shape, shape, dtype, slices_last=False, name="M")

    @property
    def factor(self) -> BatchedOperator:
        r"""A pylops operator :math:`F` with :math:`F F^T = M`.

        LSQR or CGLS on ``op @ F`` is conjugate gradients with :math:`M`, and ``F @ z`` turns their
        solution into the image. :math:`F` may have more columns than rows.

        Raises
        ------
        ValueError
            For a cycle that has none.
        """
        if self._cycle not in _FACTORED:
            why = "is not symmetric" if self._cycle in NONSYMMETRIC_CYCLES else "has no cheap root"
            raise ValueError(
                f"The cycle '{self._cycle}' {why}, so it has no factor. Use one of the symmetric "
                f"cycles {', '.join(map(repr, _FACTORED))}."
            )
        root, transposed = map(_on_columns, (self._inverse.root, self._inverse.root_transpose))
        return BatchedOperator(
            root,
            transposed,
            (self._inverse.width,),
            self.dims,
            self.dtype,
            slices_last=False,
            name="F",
        )

    def __str__(self) -> str:
        return "\n  ".join(self._lines)


def _with_columns(function: Callable[[Array], Array], batch: Array) -> Array:
    return function(batch.reshape(-1, batch.shape[-1]))


def _on_columns(function: Callable[..., Array], **keywords: bool) -> Callable[[Array], Array]:
    return partial(_with_columns, partial(function, **keywords))

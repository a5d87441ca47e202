"""Exact solves on the coarsest level.

Its Galerkin operator `P^T A P = (W P)^T w (W P) + lambda P^T L P` is factored by Cholesky.
"""

from contextlib import nullcontext

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs, solve_triangular
from scipy.sparse import csr_array

from ...runtime.threads import limit_blas
from ...runtime.vectors import Array

# Added to the diagonal, relative to its largest entry: leaves are singular where no ray passes
# and lambda is 0, and rounding must not be blown up there.
_SHIFT = {"float32": 1e-5, "float64": 1e-11}
_SMALL = 2048


class Cholesky:
    """The factor of one coarse operator."""

    def __init__(self, factor: Array) -> None:
        self._factor = factor

    def solve(self, right_sides: Array) -> Array:
        """Solve for each column."""
        if right_sides.shape[1] > 1:
            solutions, _ = get_lapack_funcs("potrs", (self._factor,))(
                self._factor, right_sides, lower=True
            )
            return np.ascontiguousarray(solutions)
        substitute = get_blas_funcs("trsv", (self._factor,))
        halfway = substitute(self._factor, right_sides[:, 0], lower=True)
        return substitute(self._factor, halfway, lower=True, trans=1)[:, None]

    def half(self, right_sides: Array, transpose: bool = False) -> Array:
        """Solve with the lower factor C alone, or with its transpose. The operator is `C C^T`."""
        how = {"trans": int(transpose), "lower": True, "check_finite": False}
        return np.ascontiguousarray(solve_triangular(self._factor, right_sides, **how))


class Leaf:
    """The Galerkin operator of a band, with data and penalties apart so that lambda can change.

    Only the upper triangle of `gram` is read.
    """

    def __init__(self, gram: Array, penalties: tuple[csr_array, csr_array]) -> None:
        if not np.isfinite(gram).all():
            raise ValueError(
                "The coarse operator is not finite. Check the operator and the weights, and "
                "use units in which a pixel is nearer to 1."
            )
        self._gram, self._penalties = gram, penalties
        self._latest: tuple[tuple[float, float], Cholesky] | None = None
        self.size, self.nbytes = len(gram), 2 * gram.nbytes

    def typical_diagonal(self) -> float:
        """Return a typical diagonal entry of the data term, or 0 if there is none."""
        diagonal = self._gram.diagonal()
        return float(np.median(diagonal[diagonal > 0])) if diagonal.any() else 0.0

    def factor(
        self, identity: float, gradient: float, further: csr_array | None = None
    ) -> Cholesky:
        """Factor the operator. The latest factor is kept, for the next slice of the same scan."""
        if further is not None:
            return self._factor(identity, gradient, further)
        latest = self._latest
        if latest is None or latest[0] != (identity, gradient):
            latest = self._latest = (identity, gradient), self._factor(identity, gradient)
        return latest[1]

    def _factor(self, identity: float, gradient: float, further: csr_array | int = 0) -> Cholesky:
        mass, stiffness = self._penalties
        penalty = (identity * mass + gradient * stiffness + further).tocoo()
        factorise = get_lapack_funcs("potrf", (self._gram,))
        largest = float((self._gram.diagonal() + penalty.diagonal()).max())
        shift = _SHIFT[self._gram.dtype.name] * largest or 1.0
        for _ in range(16):
            matrix = self._gram.copy()
            matrix[penalty.row, penalty.col] += penalty.data
            matrix.ravel()[:: len(matrix) + 1] += shift
            # BLAS threads spin on after a call and slow the projections that follow.
            with limit_blas(1) if len(matrix) <= _SMALL else nullcontext():
                factor, failed = factorise(matrix.T, lower=True, overwrite_a=True, clean=False)
            if not failed:
                return Cholesky(factor)
            shift *= 30
        raise ValueError(
            "The coarse operator is not positive definite. Check the operator's adjoint with "
            "pylops.utils.dottest."
        )

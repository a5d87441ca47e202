"""The bridge from batches of shaped arrays to pylops' flat vectors and matrices."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from pylops import LinearOperator

from ..runtime.vectors import Array


class BatchedOperator(LinearOperator):
    """A pylops operator whose `matmat` handles all columns in one call.

    `dims` and `dimsd` are the shapes that the two functions work in. With `slices_last`,
    their last axis is the first one for the user.
    """

    def __init__(
        self,
        forward: Callable[[Array], Array],
        adjoint: Callable[[Array], Array],
        dims: tuple[int, ...],
        dimsd: tuple[int, ...],
        dtype: np.dtype[Any],
        slices_last: bool,
        name: str,
    ) -> None:
        self._functions, self._slices_last = (forward, adjoint), slices_last
        if slices_last:
            dims, dimsd = (dims[-1], *dims[:-1]), (dimsd[-1], *dimsd[:-1])
        self._shapes = dims, dimsd
        super().__init__(dtype=dtype, dims=dims, dimsd=dimsd, name=name)

    def _apply(self, columns: Array, direction: int) -> Array:
        if scipy.sparse.issparse(columns):  # `todense` passes a sparse identity.
            columns = scipy.sparse.csr_array(columns).toarray()
        if np.iscomplexobj(columns):
            return self._apply(columns.real, direction) + 1j * self._apply(columns.imag, direction)
        batch = np.asarray(columns).reshape(*self._shapes[direction], -1)
        if self._slices_last:
            batch = np.moveaxis(batch, 0, -2)
        result = self._functions[direction](np.require(batch, self.dtype, ["C", "W", "A"]))
        if self._slices_last:
            result = np.moveaxis(result, -2, 0)
        return result.reshape(-1, result.shape[-1])

    def _matvec(self, x: Array) -> Array:
        return self._apply(x, 0).ravel()

    def _rmatvec(self, x: Array) -> Array:
        return self._apply(x, 1).ravel()

    def _matmat(self, X: Array, pool: object = None) -> Array:
        return self._apply(X, 0)

    def _rmatmat(self, X: Array, pool: object = None) -> Array:
        return self._apply(X, 1)

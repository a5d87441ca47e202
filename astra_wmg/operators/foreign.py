"""Matrices, and operators without a geometry, as projectors."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pylops
import scipy.sparse
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator as ScipyOperator

from ..projectors.base import Projector
from ..runtime.cache import digest
from ..runtime.vectors import Array

_ROWS_PER_BLOCK = 16384


class _Operator(Projector):
    """Anything with `matmat` and `rmatmat`."""

    name = "operator"

    def __init__(self, operator: Any, dims: tuple[int, ...]) -> None:
        self._operator, self.dims, self.dimsd = operator, dims, (operator.shape[0],)
        if np.issubdtype(operator.dtype, np.complexfloating):
            raise TypeError("The operator must be real. Split it into real and imaginary parts.")
        self.dtype = np.dtype(np.float32 if operator.dtype == np.float32 else np.float64)

    def forward(self, images: Array) -> Array:
        # pylops takes a block column by column, and compiled operators need each contiguous.
        data = self._operator.matmat(np.asfortranarray(images.reshape(-1, images.shape[-1])))
        return np.array(data, self.dtype, order="C")

    def back(self, data: Array) -> Array:
        images = np.array(self._operator.rmatmat(np.asfortranarray(data)), self.dtype, order="C")
        return images.reshape(*self.dims, -1)


class _Matrix(_Operator):
    name = "matrix"

    def __init__(self, matrix: Any, dims: tuple[int, ...]) -> None:
        self._matrix = csr_array(matrix, copy=True)
        super().__init__(scipy.sparse.linalg.aslinearoperator(self._matrix), dims)
        if not np.isfinite(self._matrix.data).all():
            raise ValueError("The matrix holds NaN or inf. Replace those entries.")
        self.key = digest(dims, self._matrix.indptr, self._matrix.indices, self._matrix.data)

    def rows(self) -> Iterator[csr_array]:
        for first in range(0, self.dimsd[0], _ROWS_PER_BLOCK):
            yield self._matrix[first : first + _ROWS_PER_BLOCK]


def _is_matrix(operator: Any) -> bool:
    return scipy.sparse.issparse(operator) or isinstance(operator, np.ndarray)


def check_operator(operator: Any, dims: tuple[int, ...] | None, user: str) -> None:
    """Refuse what is no operator on images of shape `dims`."""
    if not (_is_matrix(operator) or isinstance(operator, pylops.LinearOperator | ScipyOperator)):
        raise TypeError(
            f"{user} needs an operator or a matrix, not {type(operator).__name__}. For the id of "
            "an ASTRA projector, use Projection.from_projector."
        )
    if dims is not None and math.prod(dims) != operator.shape[1]:
        raise ValueError(
            f"dims {tuple(dims)} hold {math.prod(dims)} pixels, but the operator has "
            f"{operator.shape[1]} columns. Give the shape of the image."
        )


def as_projector(operator: Any, dims: tuple[int, ...] | None, cure: str) -> Projector:
    """Return an operator without a geometry as a projector; `cure` says how to give `dims`."""
    dims = tuple(getattr(operator, "dims", ()) if dims is None else dims)
    if len(dims) not in (2, 3):
        raise ValueError(
            f"This operator does not know the shape of its image. Give it, as in {cure}."
        )
    if isinstance(operator, pylops.MatrixMult) and operator.A.shape == operator.shape:
        return _Matrix(operator.A, dims)
    return (_Matrix if _is_matrix(operator) else _Operator)(operator, dims)

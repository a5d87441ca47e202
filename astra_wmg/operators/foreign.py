"""Other people's operators as projectors, keeping what is known of their structure."""

import math
from collections.abc import Iterator
from typing import Any

import astra
import numpy as np
import pylops
import scipy.sparse
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator as ScipyOperator

from ..projectors.base import Projector
from ..runtime.cache import digest
from ..runtime.vectors import Array
from .projection import Projection

_ROWS_PER_BLOCK = 16384


class _Operator(Projector):
    """Anything with `matmat` and `rmatmat`."""

    name = "operator"

    def __init__(self, operator: Any, dims: tuple[int, ...]) -> None:
        self._operator, self.dims, self.dimsd = operator, dims, (operator.shape[0],)
        if np.issubdtype(operator.dtype, np.complexfloating):
            raise TypeError("WMG needs a real operator. Split it into real and imaginary parts.")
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


def _projection_of(operator: Any) -> Projection | None:
    if isinstance(operator, Projection):
        return operator
    if isinstance(operator, astra.OpTomo):
        return Projection.from_projector(operator.proj_id)
    if type(operator).__name__ == "CT2D" and hasattr(operator, "projector_type"):
        if hasattr(operator, "_3d_proj_geom"):  # On a GPU it projects one slice of a 3D scan.
            return Projection(operator._3d_proj_geom, operator._3d_vol_geom, "cuda3d")
        return Projection(operator.proj_geom, operator.vol_geom, operator.projector_type)
    return None


def _weighted_scan(operator: Any) -> tuple[Projector, Array | None] | None:
    """See through products that only scale or select rays, returning the weights they imply."""
    on_rays: list[Any] = []
    gain = 1.0
    while (projection := _projection_of(operator)) is None:
        kind = type(operator).__name__
        if kind == "_ScaledLinearOperator" and np.isrealobj(operator.args[1]):
            operator, gain = operator.args[0], gain * operator.args[1]
        elif kind == "_ProductLinearOperator" and type(operator.args[0]) in (
            pylops.Diagonal,
            pylops.Restriction,
        ):
            on_rays.append(operator.args[0])
            operator = operator.args[1]
        else:
            return None
    projector = projection._projector
    if len(getattr(operator, "dims", ())) == 2:
        projector = projector.plane
    if not on_rays and gain == 1:
        return projector, None
    if any(np.issubdtype(factor.dtype, np.complexfloating) for factor in on_rays):
        return None
    weights = np.full(projection.shape[0], gain**2)
    for factor in reversed(on_rays):
        weights = factor.matvec(weights)
    for factor in on_rays:
        weights = factor.rmatvec(weights)
    weights = weights.reshape(*projection.dimsd[-len(projector.dimsd) :], 1)
    if projector.plane is not projector:
        weights = np.moveaxis(weights, 0, -2)
    return projector, np.ascontiguousarray(weights, projector.dtype)


def as_projector(operator: Any, dims: tuple[int, ...] | None) -> tuple[Projector, Array | None]:
    """Return a projector V and ray weights w with `V^T w V = operator^T operator`."""
    is_matrix = scipy.sparse.issparse(operator) or isinstance(operator, np.ndarray)
    if not (is_matrix or isinstance(operator, pylops.LinearOperator | ScipyOperator)):
        raise TypeError(
            f"WMG needs an operator or a matrix, not {type(operator).__name__}. For the id of "
            "an ASTRA projector, use Projection.from_projector."
        )
    if dims is not None and math.prod(dims) != operator.shape[1]:
        raise ValueError(
            f"dims {tuple(dims)} hold {math.prod(dims)} pixels, but the operator has "
            f"{operator.shape[1]} columns. Give the shape of the image."
        )
    if known := _weighted_scan(operator):
        return known
    dims = tuple(getattr(operator, "dims", ()) if dims is None else dims)
    if len(dims) not in (2, 3):
        raise ValueError(
            "This operator does not know the shape of its image. Give it, as in "
            "WMG(op, dims=(rows, columns))."
        )
    if isinstance(operator, pylops.MatrixMult) and operator.A.shape == operator.shape:
        operator, is_matrix = operator.A, True
    return (_Matrix if is_matrix else _Operator)(operator, dims), None

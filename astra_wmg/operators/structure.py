"""Find our projections inside pylops compositions, so that the cycle can use their geometry."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import astra
import numpy as np
import pylops

from ..geometry.scan import from_index_space
from ..objective.system import System
from ..projectors.base import Projector
from ..projectors.choice import regridded
from ..projectors.joined import Joined
from ..projectors.stack import Stack
from ..runtime.vectors import Array
from .chains import members, two_factors
from .projection import Projection

# The other factor of a Kronecker product is made dense, so it may have this many columns.
_MOST_FRAMES = 2048


def _as_user_has_it(projector: Projector, shape: tuple[int, ...]) -> tuple[int, ...]:
    return shape if projector.plane is projector else (shape[-1], *shape[:-1])


def split(columns: Array, projectors: Sequence[Projector], data: bool = False) -> list[Array]:
    """Cut the user's flat images, or data, into a batch for each projector."""
    shapes = [_as_user_has_it(each, each.dimsd if data else each.dims) for each in projectors]
    pieces = np.split(columns, np.cumsum([math.prod(shape) for shape in shapes[:-1]], dtype=int))
    batches = []
    for projector, shape, piece in zip(projectors, shapes, pieces, strict=True):
        batch = piece.reshape(*shape, -1)
        batch = batch if projector.plane is projector else np.moveaxis(batch, 0, -2)
        batches.append(np.require(batch, projector.dtype, ["C", "W", "A"]))
    return batches


def join(batches: Sequence[Array], projectors: Sequence[Projector]) -> Array:
    """Undo `split`, into a new array."""
    return np.concatenate(
        [
            (batch if each.plane is each else np.moveaxis(batch, -2, 0)).reshape(
                -1, batch.shape[-1]
            )
            for batch, each in zip(batches, projectors, strict=True)
        ]
    )


class Structure(NamedTuple):
    """An operator whose row k is `gains[k]` times row `rays[k]` of `BlockDiag(projectors)`.

    Without `rays` and `gains`, it is that block matrix itself.
    """

    projectors: list[Projector]
    rays: Array | None = None
    gains: Array | None = None

    @property
    def dims(self) -> tuple[int, ...]:
        """The shape of an image, for the user."""
        shapes = [_as_user_has_it(each, each.dims) for each in self.projectors]
        if len(set(shapes)) > 1:
            return (sum(map(math.prod, shapes)),)
        return shapes[0] if len(shapes) == 1 else (len(shapes), *shapes[0])

    @property
    def size(self) -> int:
        """The number of the projectors' rays."""
        return sum(math.prod(each.dimsd) for each in self.projectors)

    def rows(self) -> tuple[Array, Array]:
        """Return `rays` and `gains` in full."""
        if self.rays is None or self.gains is None:
            return np.arange(self.size), np.ones(self.size)
        return self.rays, self.gains

    def gather(self, values: Array) -> list[Array]:
        """Add each row's value, times its gain, to its ray; return a batch for each projector."""
        if self.rays is not None:
            values = np.bincount(self.rays, self.gains * values, self.size)
        return split(values, self.projectors, data=True)

    def systems(self, weights: Array | None = None) -> list[System]:
        """Return the blocks of `op^T diag(weights) op`."""
        if self.gains is not None:
            weights = self.gains if weights is None else self.gains * weights
        if weights is None:
            return [System(each) for each in self.projectors]
        return [
            System(projector, None if (own == 1).all() else own)
            for projector, own in zip(self.projectors, self.gather(weights), strict=True)
        ]


def is_projection(operator: Any) -> bool:
    """Say whether an operator is a projection whose geometry we can read."""
    is_ct2d = type(operator).__name__ == "CT2D" and hasattr(operator, "projector_type")
    return is_ct2d or isinstance(operator, Projection | astra.OpTomo)


def _projection_of(operator: Any) -> Projection | None:
    if isinstance(operator, Projection):
        return operator
    if isinstance(operator, astra.OpTomo):
        return Projection.from_projector(operator.proj_id)
    if is_projection(operator):
        if hasattr(operator, "_3d_proj_geom"):  # On a GPU it projects one slice of a 3D scan.
            return Projection(operator._3d_proj_geom, operator._3d_vol_geom, "cuda3d")
        return Projection(operator.proj_geom, operator.vol_geom, operator.projector_type)
    return None


def _as_one_scan(planes: list[Projector]) -> Projector | None:
    """Return one projector for all views, if the scans differ in nothing else."""
    scans = [each.geometry for each in planes if each.geometry and each.geometry.radii is None]
    kinds = {(s.dimsd[:-2], s.dimsd[-1], s.divergent, *s.spacing) for s in scans}
    if len(scans) < len(planes) or len(kinds) > 1 or len({each.name for each in planes}) > 1:
        return None
    first, vectors = scans[0], np.concatenate([scan.vectors for scan in scans])
    if planes[0].model is not planes[0] or not (planes[0].kernel or first.ndim == 3):
        return None  # Such a projector cannot be made anew from a geometry.
    dimsd = (*first.dimsd[:-2], len(vectors), first.dimsd[-1])
    whole = from_index_space(first.dims, dimsd, first.divergent, vectors, first.spacing)
    return regridded(planes[0], whole)


def below_each_other(parts: list[Structure]) -> Structure | None:
    """Return the structure of a `VStack`, if its parts share one grid."""
    projectors = [each for part in parts for each in part.projectors]
    kinds = {(each.dims, each.plane.dims, each.dtype) for each in projectors}
    if len(projectors) > len(parts) or len(kinds) > 1:
        return None
    planes = [each.plane for each in projectors]
    if whole := _as_one_scan(planes):
        axis, counts = -2, [each.dimsd[-2] for each in planes]
    else:
        whole, axis, counts = Joined(planes), -1, [math.prod(each.dimsd) for each in planes]
    if planes[0] is not projectors[0]:
        whole = Stack(whole, projectors[0].dims[-1])
    numbers = np.arange(math.prod(whole.dimsd)).reshape(_as_user_has_it(whole, whole.dimsd))
    places = np.split(numbers, np.cumsum(counts[:-1], dtype=int), axis)
    rays, gains = zip(*(part.rows() for part in parts), strict=True)
    rays = tuple(place.ravel()[own] for place, own in zip(places, rays, strict=True))
    return Structure([whole], np.concatenate(rays), np.concatenate(gains))


def _side_by_side(parts: list[Structure]) -> Structure | None:
    projectors = [each for part in parts for each in part.projectors]
    if len({each.dtype for each in projectors}) > 1:
        return None
    first, plain = projectors[0], all(part.rays is None for part in parts)
    alike = all(each is first or (each.key and each.key == first.key) for each in projectors)
    # The slices of a stack share one filter, so they must be weighed alike too.
    if (
        alike
        and len(first.dims) == 2
        and (plain or all(all(map(np.array_equal, p.rows(), parts[0].rows())) for p in parts))
    ):
        projectors = [Stack(first, len(projectors))]
    if plain:
        return Structure(projectors)
    rays, gains = zip(*(part.rows() for part in parts), strict=True)
    starts = np.cumsum([0, *(part.size for part in parts[:-1])])
    return Structure(projectors, np.concatenate(list(map(np.add, rays, starts))), np.hstack(gains))


def _repeated(part: Structure, factors: Array) -> Structure | None:
    if (factors == 1).all():
        return _side_by_side([part] * len(factors))
    rays, gains = part.rows()
    return _side_by_side([Structure(part.projectors, rays, each * gains) for each in factors])


def structure_of(operator: Any) -> Structure | None:
    """Find the projections behind factors that scale or select rays, and in stacks of blocks.

    The result is None if the operator is not made of such parts.
    """
    kind = type(operator)
    if (projection := _projection_of(operator)) is not None:
        is_slice = len(getattr(operator, "dims", ())) == 2
        return Structure([projection._projector.plane if is_slice else projection._projector])
    if np.issubdtype(operator.dtype, np.complexfloating):
        return None
    if not any(map(is_projection, members(operator))):
        return None
    if kind in (pylops.VStack, pylops.BlockDiag):
        parts = [part for each in operator.ops if (part := structure_of(each))]
        combine = below_each_other if kind is pylops.VStack else _side_by_side
        return combine(parts) if len(parts) == len(operator.ops) else None
    if kind is pylops.Kronecker and type(operator.Op1) in (pylops.Identity, pylops.Diagonal):
        frames, columns = operator.Op1.shape
        if frames == columns and (inner := structure_of(operator.Op2)):
            return _repeated(inner, operator.Op1.matvec(np.ones(frames)))
    elif pair := two_factors(operator):
        factor, rest = pair
        is_number = not hasattr(factor, "matvec")
        if (is_number or type(factor) in (pylops.Diagonal, pylops.Restriction)) and (
            inner := structure_of(rest)
        ):
            rays, gains = inner.rows()
            rays = factor.matvec(rays) if type(factor) is pylops.Restriction else rays
            gains = gains * factor if is_number else factor.matvec(gains)
            return Structure(inner.projectors, rays, gains)
    return None


def unmixed(operator: Any) -> tuple[Structure, pylops.LinearOperator] | None:
    """For a Kronecker product K of a projection and any small matrix A, return V and T.

    T is orthogonal, and `K^T K = T V^T V T^T`. It holds the eigenvectors of `A^T A`, in whose basis
    the frames are independent.
    """
    if type(operator) is not pylops.Kronecker or np.issubdtype(operator.dtype, np.complexfloating):
        return None
    for mixing, scan in ((operator.Op1, operator.Op2), (operator.Op2, operator.Op1)):
        frames = mixing.shape[1]
        if frames > _MOST_FRAMES or not (inner := structure_of(scan)):
            continue
        matrix = mixing.matmat(np.eye(frames))
        gram = matrix.T @ matrix
        values, vectors = np.diag(gram), np.eye(frames)
        if (gram != np.diag(values)).any():
            values, vectors = np.linalg.eigh(gram)
        basis = pylops.MatrixMult(vectors, otherdims=inner.dims)
        if mixing is operator.Op2:
            basis = pylops.Transpose(basis.dimsd, (*range(1, len(basis.dimsd)), 0)) @ basis
        if structure := _repeated(inner, np.sqrt(values.clip(0))):
            return structure, basis
    return None

"""The regularised normal equations, which cycles approximate and solvers solve."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy.sparse import csr_array

from ..projectors.base import Projector
from ..projectors.stack import Stack
from ..runtime.arrays import any_of, as_factor, contiguous, reshape
from ..runtime.cache import digest
from ..runtime.devices import HOST, Device
from ..runtime.vectors import Array, norm, ratio
from .differences import apply_penalty, gradient


class Tally:
    """Forward plus back projections so far, in units of those at full resolution."""

    def __init__(self) -> None:
        self.share, self._total = 1.0, [0.0]

    def scaled(self, share: float) -> "Tally":
        """Return a tally that adds to this one, for projections that cost `share` as much."""
        tally = copy.copy(self)
        tally.share *= share
        return tally

    def add(self) -> None:
        """Count one projection."""
        self._total[0] += self.share

    def take(self) -> float:
        """Return the count, and start again from zero."""
        total, self._total[0] = self._total[0], 0.0
        return total


class FurtherPenalty(Protocol):
    """A quadratic penalty that is known only by its products, such as a user's pylops operator."""

    @property
    def diagonal(self) -> float:
        """Its mean diagonal entry."""

    def apply(self, images: Array) -> Array:
        """Apply its matrix to a batch."""

    def symbol(self, frequencies: Sequence[Array]) -> Array:
        """Return its gain at the frequencies of a grid, in cycles per pixel along each axis."""

    def galerkin(self, transfer: Any) -> csr_array:
        """Return its matrix on the band of a wavelet transfer."""


@dataclass(frozen=True, eq=False)
class System:
    """`A = W^T diag(weights) W + lambda_identity I + lambda_gradient grad^T grad`, in a mask.

    Arrays are batches, and images are zero outside the mask. The last axis of `weights` and
    of the boolean `mask` has length 1 if all problems of a batch share them. `slice_gain`
    multiplies the differences between the slices of a stack whose pixels are binned. `focus` is
    the part of a widened grid that the user asked for. All arrays are on the `device`. A `further`
    penalty adds to A; only the pruned cycle and the filter take it into account.
    """

    projector: Projector
    weights: Array | None = None
    mask: Array | None = None
    lambda_identity: float = 0.0
    lambda_gradient: float = 0.0
    tally: Tally = field(default_factory=Tally)
    slice_gain: float = 1.0
    focus: tuple[slice, ...] = ()
    device: Device = HOST
    further: FurtherPenalty | None = None

    @property
    def dims(self) -> tuple[int, ...]:
        """Shape of an image."""
        return self.projector.dims

    @property
    def dtype(self) -> np.dtype[Any]:
        """Type of all vectors."""
        return self.projector.dtype

    @property
    def shape(self) -> tuple[int, int]:
        """Numbers of rays and of pixels."""
        return math.prod(self.projector.dimsd), math.prod(self.dims)

    @cached_property
    def key(self) -> str | None:
        """Identifies W, weights and mask by content, where that is possible."""
        return self.projector.key and digest(
            self.projector.key, self.weights, self.mask, self.focus
        )

    @property
    def focus_dims(self) -> tuple[int, ...]:
        """Shape of the part that the user asked for."""
        return np.broadcast_to(0, self.dims)[self.focus].shape

    def focused(self, images: Any) -> Array:
        """Return the part of a batch that the user asked for."""
        return images[*self.focus, ...]

    def size(self, images: Array) -> Array:
        """Return the norm of each image, within the focus."""
        return norm(contiguous(self.focused(images)) if self.focus else images)

    def penalised(self, identity: float, gradient: float) -> "System":
        """Return the same scan with other penalty coefficients."""
        return replace(self, lambda_identity=float(identity), lambda_gradient=float(gradient))

    def projected_by(self, plane: Projector) -> "System":
        """Return the same problems with another projector for each slice."""
        coupled = self.projector.plane is not self.projector
        return replace(self, projector=Stack(plane, self.dims[-1]) if coupled else plane)

    def roughness(self, images: Array) -> Array:
        """Return the norm of each image's Laplacian, relative to its own."""
        return ratio(self.size(self.penalised(0, 1).penalty(images)), self.size(images))

    def forward(self, images: Array) -> Array:
        """Apply W."""
        self.tally.add()
        return self.projector.forward(images)

    def weigh(self, data: Array) -> Array:
        """Apply the weights. If there are none, the result is `data` itself."""
        return data if self.weights is None else data * self.weights

    def confine(self, images: Array) -> Array:
        """Zero a batch outside the mask, in place."""
        if self.mask is not None:
            images *= as_factor(self.mask)
        return images

    def back(self, data: Array) -> Array:
        """Apply `W^T diag(weights)`."""
        self.tally.add()
        return self.confine(self.projector.back(self.weigh(data)))

    def penalty(self, images: Array) -> Array:
        """Apply the penalty's part of A."""
        product = apply_penalty(
            images, self.lambda_identity, self.lambda_gradient, self.mask, self.slice_gain
        )
        return product + self.further.apply(images) if self.further else product

    def gradient(self, images: Array) -> Array:
        """Return the differences that the penalties measure."""
        return gradient(images, self.mask, self.slice_gain)

    def normal(self, images: Array) -> Array:
        """Apply A."""
        return self.back(self.forward(images)) + self.penalty(images)

    @property
    def plane_penalty(self) -> tuple[float, float]:
        """The coefficients for one slice, with the diagonal of the coupling between slices."""
        neighbours = 0 if self.projector.plane is self.projector else min(2, self.dims[-1] - 1)
        return (
            self.lambda_identity + neighbours * self.slice_gain**2 * self.lambda_gradient,
            self.lambda_gradient,
        )

    def planar(self) -> "System":
        """Return the single problem from which a hierarchy for this system is built.

        For a stack or a batch that is one slice, with the mean weights and the union of the masks.
        """
        plane, xp = self.projector.plane, self.device.xp
        weights, mask = self.weights, self.mask
        if weights is not None:
            weights = reshape(weights, *plane.dimsd, -1)
            if same_in_all_slices(weights, math.prod(plane.dimsd)):
                weights = contiguous(weights[..., :1])
            else:
                weights = xp.mean(weights, axis=-1, keepdims=True)
        if mask is not None:
            mask = xp.any(reshape(mask, *plane.dims, -1), axis=-1)[..., None]
        return System(
            plane.model,
            weights,
            mask,
            *self.plane_penalty,
            self.tally,
            1.0,
            self.focus,
            self.device,
        )


def same_in_all_slices(values: Array | None, size: int) -> bool:
    """Say whether weights or a mask, with `size` entries a slice, do not depend on the slice."""
    if values is None or math.prod(values.shape) == size:
        return True
    columns = reshape(values, size, -1)
    return not any_of(columns != columns[:, :1])

"""The regularised normal equations, which cycles approximate and solvers solve."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..projectors.base import Projector
from ..runtime.cache import digest
from ..runtime.vectors import Array
from .differences import apply_penalty


@dataclass
class Tally:
    """Full-resolution forward plus back projections so far."""

    count: int = 0


@dataclass(frozen=True, eq=False)
class System:
    """`A = W^T diag(weights) W + identity * I + smoothing * grad^T grad` inside a mask.

    Arrays are batches, and images are zero outside the mask. The last axis of `weights` and
    of the boolean `mask` has length 1 if all problems of a batch share them.
    """

    projector: Projector
    weights: Array | None = None
    mask: Array | None = None
    identity: float = 0.0
    smoothing: float = 0.0
    tally: Tally = field(default_factory=Tally)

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
        return self.projector.key and digest(self.projector.key, self.weights, self.mask)

    def penalised(self, identity: float, smoothing: float) -> "System":
        """Return the same scan with other penalty coefficients."""
        return replace(self, identity=float(identity), smoothing=float(smoothing))

    def forward(self, images: Array) -> Array:
        """Apply W."""
        self.tally.count += 1
        return self.projector.forward(images)

    def weigh(self, data: Array) -> Array:
        """Apply the weights; without any, the result is `data` itself."""
        return data if self.weights is None else data * self.weights

    def confine(self, images: Array) -> Array:
        """Zero a batch outside the mask, in place."""
        if self.mask is not None:
            images *= self.mask
        return images

    def back(self, data: Array) -> Array:
        """Apply `W^T diag(weights)`."""
        self.tally.count += 1
        return self.confine(self.projector.back(self.weigh(data)))

    def penalty(self, images: Array) -> Array:
        """Apply the penalty's part of A."""
        return apply_penalty(images, self.identity, self.smoothing, self.mask)

    def normal(self, images: Array) -> Array:
        """Apply A."""
        return self.back(self.forward(images)) + self.penalty(images)

    @property
    def plane_penalty(self) -> tuple[float, float]:
        """The coefficients for one slice, with the diagonal of the coupling between slices."""
        neighbours = 0 if self.projector.plane is self.projector else min(2, self.dims[-1] - 1)
        return self.identity + neighbours * self.smoothing, self.smoothing

    def planar(self) -> "System":
        """Return the single problem from which a hierarchy for this system is built.

        For a stack or a batch that is one slice, with the mean weights and the union of the masks.
        """
        plane = self.projector.plane
        weights, mask = self.weights, self.mask
        if weights is not None:
            weights = weights.reshape(*plane.dimsd, -1)
            if (weights == weights[..., :1]).all():
                weights = np.ascontiguousarray(weights[..., :1])
            else:
                weights = weights.mean(axis=-1, keepdims=True)
        if mask is not None:
            mask = np.any(mask.reshape(*plane.dims, -1), axis=-1)[..., None]
        return System(plane.model, weights, mask, *self.plane_penalty, self.tally)

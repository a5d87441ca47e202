"""The penalties R in the objective `1/2 sum w (W x - b)^2 + lambda R(x)`.

A penalty is a frozen value that holds its own numbers. The plan and the solvers ask it what they
need to know, so a new penalty is one class here and one entry in `PENALTIES`.

It offers itself to the solvers in one of three forms. A quadratic penalty has `coefficients`,
which go into the matrix of the normal equations. A smooth one has a `smooth_term` with a gradient
and a quadratic model of its curvature. Any other has a `proximal_map` on the image's gradient.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

from ..runtime.devices import HOST, namespace
from ..runtime.vectors import Array, dot, sums
from .huber import Huber
from .huber_compiled import CompiledHuber
from .system import System

# In flat regions the Huber penalty adds this many diagonals of W^T W to lambda. Values from 8 to
# 40 gave like errors.
_FLAT_LAMBDA = 20
# Along a blind axis no ray resists a penalty that wears layers away. There its lambda is only this
# many times that of the linear filter, and its slope is halved, or quartered with a bound.
BLIND_LAMBDA = 3
# An object with a smaller share of edges than this gets the image of the linear filter anyway.
_FEWEST_EDGES = 0.01


class Scales(NamedTuple):
    """What the data say about the strength of a penalty.

    Attributes
    ----------
    linear
        The lambda with which a quadratic penalty is expected to give the least error.
    diagonal
        The diagonal of `W^T diag(w) W`, which is the natural unit of lambda.
    slope
        The standard deviation of the back-projected noise. A penalty whose derivative is this
        steep just removes that noise.
    edges
        The share of the object's steep gradients that are edges rather than texture.
    blind
        Whether no view looks across one of the axes.
    """

    linear: float
    diagonal: float
    slope: float
    edges: float = 1.0
    blind: bool = False

    @property
    def blur(self) -> float:
        """The width in pixels of the finest detail that the noise leaves, and at least 1.

        `W^T W` falls as 1 / k and the penalty grows as k^2, so they cross at a cube root.
        """
        return max(self.linear / (self.diagonal or math.inf), 1.0) ** (1 / 3)


@dataclass(frozen=True)
class Penalty(ABC):
    """The term `strength * R(x)`. A number that is None has yet to be chosen from the data.

    Attributes
    ----------
    strength, edge_scale
        Lambda, and the step between pixels that counts as an edge if the penalty has such a scale.
    name
        The word by which users choose it.
    on_differences
        Whether R measures the differences between neighbours, which ties slices together.
    degree
        R grows with this power of what it measures, where that is small.
    quadratic, smooth
        Whether the solvers use `coefficients`, or `smooth_term`. With neither, they use
        `proximal_map`.
    fringes
        Detail that the voxels cannot fit draws fringes in a volume. It counts as noise of this
        many times its power when the strength is chosen.
    """

    strength: float | None = None
    edge_scale: float | None = None

    name: ClassVar[str]
    on_differences: ClassVar[bool] = True
    degree: ClassVar[int] = 2
    quadratic: ClassVar[bool] = False
    smooth: ClassVar[bool] = False
    has_edge_scale: ClassVar[bool] = False
    fringes: ClassVar[float] = 0.0

    @property
    def lacks_edge_scale(self) -> bool:
        """Whether it has an edge scale that is still to be chosen."""
        return self.has_edge_scale and self.edge_scale is None

    @property
    def is_complete(self) -> bool:
        """Whether all its numbers are known."""
        return self.strength is not None and not self.lacks_edge_scale

    @property
    def stiffness(self) -> float:
        """Its curvature where the image is flat, which is what holds back the finest detail."""
        return self.strength or 0.0

    @property
    def coefficients(self) -> tuple[float, float]:
        """The factors on `I` and on `grad^T grad` that it adds to the normal equations."""
        return 0.0, 0.0

    @abstractmethod
    def value(self, system: System, images: Array) -> Array:
        """Return `strength * R(x)` for each image of a batch."""

    def smooth_term(self, system: System) -> Huber:
        """Return the gradient and the curvature model of a `smooth` penalty on a system's grid."""
        raise NotImplementedError(f"The penalty '{self.name}' has no smooth term.")

    def proximal_map(self, field: Array, weight: float) -> Array:
        """Return the field z of differences that minimises `R + weight / 2 |z - field|^2`."""
        raise NotImplementedError(f"The penalty '{self.name}' has no proximal map.")

    def suited_to(self, scales: Scales, bounded: bool) -> Self:
        """Return the penalty with its missing numbers chosen. The given ones stay as they are."""
        if self.strength is not None:
            return self
        return replace(self, strength=self._suitable_strength(scales, bounded))

    def _suitable_strength(self, scales: Scales, bounded: bool) -> float:
        # A bound takes out the half of the noise that would pass it.
        return scales.linear / 2 if bounded else scales.linear

    def without_noise(self) -> Self:
        """Return the penalty with numbers for data that need no smoothing at all."""
        edge_scale = 1.0 if self.lacks_edge_scale else self.edge_scale
        return replace(self, strength=self.strength or 0.0, edge_scale=edge_scale)

    def binned(self, ndim: int, rays: float) -> Self:
        """Return the penalty with which a binned scan has the same objective as the fine one.

        A binned pixel stands for `2^ndim` fine ones, and a binned ray for `rays` fine ones. The
        difference between neighbours, and with it the edge scale, is twice as large.
        """
        factor = 2 ** (ndim - self.degree * self.on_differences) / rays
        edge_scale = self.edge_scale and 2 * self.edge_scale
        return replace(self, strength=factor * (self.strength or 0.0), edge_scale=edge_scale)


def _squared_steps(system: System, images: Array) -> Array:
    """Return `|grad x|^2` at each pixel, in float64 so that no unit of the data overflows it."""
    xp = system.device.xp
    return xp.sum(xp.astype(system.gradient(images), xp.float64) ** 2, axis=0)


class IdentityPenalty(Penalty):
    """Tikhonov's penalty, `R(x) = |x|^2 / 2`."""

    name, quadratic, on_differences = "identity", True, False

    @property
    def coefficients(self) -> tuple[float, float]:
        return self.stiffness, 0.0

    def value(self, system: System, images: Array) -> Array:
        return self.stiffness / 2 * dot(images, images)


class GradientPenalty(Penalty):
    """The quadratic penalty on roughness, `R(x) = |grad x|^2 / 2`."""

    name, quadratic = "gradient", True

    @property
    def coefficients(self) -> tuple[float, float]:
        return 0.0, self.stiffness

    def value(self, system: System, images: Array) -> Array:
        steps = system.gradient(images)
        return self.stiffness / 2 * dot(steps, steps)


class HuberPenalty(Penalty):
    """The edge-preserving penalty, `R(x) = sum delta^2 (sqrt(1 + |grad x|^2 / delta^2) - 1)`.

    It is the gradient penalty for steps well below delta, and total variation of the strength
    `lambda delta` above. With the noise's slope s, the diagonal d, the share of edges u and the
    blur b,

        delta = s / (20 d u^2 b^2),     lambda = the linear filter's lambda + u s sqrt(b) / delta.

    At low dose an edge is spread over b pixels, so its steps are smaller, and the noise that has
    to go is that of patches so wide.
    """

    name, smooth, has_edge_scale = "huber", True, True
    # It sharpens fringes as if they were edges. The value was set on exact integrals of cones.
    fringes = 1.6

    def value(self, system: System, images: Array) -> Array:
        squares, delta = _squared_steps(system, images), self.edge_scale or 1.0
        return self.stiffness * sums(squares / (1 + (1 + squares / delta**2) ** 0.5))

    def smooth_term(self, system: System) -> Huber:
        kind = CompiledHuber if system.device is HOST else Huber
        return kind(system, self.stiffness, self.edge_scale or 1.0)

    def suited_to(self, scales: Scales, bounded: bool) -> Self:
        slope = scales.slope * scales.blur**0.5
        flat = _FLAT_LAMBDA * scales.diagonal * scales.blur**2.5
        if scales.blind:
            slope = scales.slope / (4 if bounded else 2)
            flat = (BLIND_LAMBDA - 1) * self._suitable_strength(scales, bounded)
        sharpest = slope / flat
        delta = self.edge_scale or sharpest / max(scales.edges, _FEWEST_EDGES) ** 2
        # The share follows from delta, so that passing delta back in gives the same lambda.
        edges = min(1, sharpest / delta) ** 0.5
        strength = self._suitable_strength(scales, bounded) + edges * slope / delta
        return replace(
            self, strength=strength if self.strength is None else self.strength, edge_scale=delta
        )


class TotalVariation(Penalty):
    """Isotropic total variation, `R(x) = sum |grad x|` (Rudin, Osher and Fatemi 1992)."""

    name, degree = "tv", 1
    # It does not sharpen fringes, so only the share that pixels cannot fit counts.
    fringes = 0.3

    @property
    def stiffness(self) -> float:
        return float("inf") if self.strength else 0.0

    def value(self, system: System, images: Array) -> Array:
        return (self.strength or 0.0) * sums(_squared_steps(system, images) ** 0.5)

    def proximal_map(self, field: Array, weight: float) -> Array:
        """Shorten each pixel's vector of differences by `strength / weight`."""
        # Squares of the field itself could leave the range of float32.
        scaled = field / ((self.strength or 0.0) / weight)
        scaled *= scaled
        xp = namespace(field)
        return field * (1 - 1 / xp.sqrt(xp.clip(xp.sum(scaled, axis=0), 1.0, None)))

    def _suitable_strength(self, scales: Scales, bounded: bool) -> float:
        return scales.slope


PENALTIES: dict[str, type[Penalty]] = {
    kind.name: kind for kind in (IdentityPenalty, GradientPenalty, HuberPenalty, TotalVariation)
}

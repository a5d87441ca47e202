"""The penalties on single pixels, and on the differences between neighbours."""

import math
from dataclasses import replace
from typing import Self

from ..runtime.devices import HOST, namespace
from ..runtime.vectors import Array, dot, sums
from .huber import Huber
from .huber_compiled import CompiledHuber
from .penalty import Penalty, Scales, SmoothTerm
from .system import System

# In flat regions the Huber penalty adds this many diagonals of W^T W to lambda. Values from 8 to
# 40 gave like errors.
_FLAT_LAMBDA = 20
# Along a blind axis no ray resists a penalty that wears layers away. There its lambda is only this
# many times that of the linear filter, and its slope is halved, or quartered with a bound.
BLIND_LAMBDA = 3
# An object with a smaller share of edges than this gets the image of the linear filter anyway.
_FEWEST_EDGES = 0.01
# A texture has about this share.
_TEXTURE = 0.6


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

    At low dose the noise leaves no detail finer than w pixels. An edge is spread over as many, so
    its steps are smaller. A smooth object has none to spread, so
    b^2 = 1 + min(u / 0.6, 1)^2 (w^2 - 1).
    """

    name, smooth, has_edge_scale = "huber", True, True
    # It sharpens fringes as if they were edges. The value was set on exact integrals of cones.
    fringes = 1.6

    def value(self, system: System, images: Array) -> Array:
        squares, delta = _squared_steps(system, images), self.edge_scale or 1.0
        return self.stiffness * sums(squares / (1 + (1 + squares / delta**2) ** 0.5))

    def smooth_term(self, system: System) -> SmoothTerm:
        kind = CompiledHuber if system.device is HOST else Huber
        return kind(system, self.stiffness, self.edge_scale or 1.0)

    def suited_to(self, scales: Scales, bounded: bool) -> Self:
        linear, slope = self._suitable_strength(scales, bounded), scales.slope
        flat = _FLAT_LAMBDA * scales.diagonal
        # W^T W falls as 1 / k and the penalty grows as k^2, so they cross at a cube root.
        spread = max(linear / (scales.diagonal or math.inf), 1.0) ** (2 / 3) - 1
        if scales.blind:
            slope, flat, spread = slope / (4 if bounded else 2), (BLIND_LAMBDA - 1) * linear, 0.0

        def blur_squared(edges: float) -> float:
            return 1 + spread * min(edges / _TEXTURE, 1) ** 2

        measured = max(scales.edges, _FEWEST_EDGES)
        delta = self.edge_scale or slope / flat / (measured**2 * blur_squared(measured))
        # The share follows from delta, so that passing delta back in gives the same lambda.
        sharpness = slope / flat / delta
        few = 2 * sharpness / (1 + (1 + 4 * spread * sharpness / _TEXTURE**2) ** 0.5)
        edges = min(1, max(few, sharpness / (1 + spread))) ** 0.5
        strength = linear + edges * blur_squared(edges) ** 0.25 * slope / delta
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

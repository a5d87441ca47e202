"""What a penalty R in the objective `1/2 sum w (W x - b)^2 + lambda R(x)` has to offer.

A penalty is a frozen value that holds its own numbers. The plan and the solvers ask it what they
need to know, so a new penalty is one file and one entry in `PENALTIES`.

It offers itself to the solvers in one of three forms. A quadratic penalty has `coefficients`,
which go into the matrix of the normal equations. A smooth one has a `smooth_term` with a gradient
and a quadratic model of its curvature. Any other has a `proximal_map` on the image's gradient.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

from ..runtime.vectors import Array
from .system import System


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


class Curvature(NamedTuple):
    """A quadratic model of a smooth penalty around an image, for the preconditioner.

    Attributes
    ----------
    regularization, diffusivity
        Long waves feel the gradient penalty with this lambda, times this share at each pixel.
    diagonal, symbol
        The model's diagonal where both are 1, and its gain for a wave, given the Laplacian's.
    add_product
        If the model is much cheaper than the penalty, `add_product(target, images)` applies it.
    """

    regularization: float
    diffusivity: Array
    diagonal: float
    symbol: Callable[[Array], Array]
    add_product: Callable[[Array, Array], None] | None = None


class SmoothTerm(ABC):
    """A smooth penalty on the grid of a system, which serves nonlinear conjugate gradients."""

    # Each search minimises a quadratic that lies above the objective; a third gained nothing.
    searches: ClassVar[int] = 2

    @abstractmethod
    def descend(self, residual: Array, images: Array) -> Curvature:
        """Subtract the gradient at some images from `residual`, and return the model there."""

    @abstractmethod
    def in_plane(self, images: Array, one: Array, other: Array, place: Array, unit: float) -> Array:
        """Return the quadratic that lies above the penalty around a point in a plane.

        The point is `images + place[0] * one + place[1] * other`, and `unit` the size of a pixel's
        value. The rows are the two slopes and the three curvatures, per problem.
        """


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
    suits_edges
        Whether an automatic edge scale depends on the object's share of edges.
    portable
        Whether it also takes the arrays of a GPU.
    more_images
        How many images it holds at once, beyond those that its solver allows for.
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
    suits_edges: ClassVar[bool] = True
    portable: ClassVar[bool] = True
    more_images: ClassVar[int] = 0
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

    @property
    def forerunner(self) -> "Penalty | None":
        """The convex penalty from whose image it goes on, if it is not convex itself."""
        return None

    @abstractmethod
    def value(self, system: System, images: Array) -> Array:
        """Return `strength * R(x)` for each image of a batch."""

    def smooth_term(self, system: System) -> SmoothTerm:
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

    def binned(self, ndim: int, rays: float) -> "Penalty":
        """Return the penalty with which a binned scan has the same objective as the fine one.

        A binned pixel stands for `2^ndim` fine ones, and a binned ray for `rays` fine ones. The
        difference between neighbours, and with it the edge scale, is twice as large.
        """
        factor = 2 ** (ndim - self.degree * self.on_differences) / rays
        edge_scale = self.edge_scale and 2 * self.edge_scale
        return replace(self, strength=factor * (self.strength or 0.0), edge_scale=edge_scale)

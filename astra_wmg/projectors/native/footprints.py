"""How a ray's weight is spread over a row of pixels: the one thing in which kernels differ.

Positions are in columns. A thin ray is one line, and a wide ray lies between two. The functions
take scalars or vectors, and the footprint as a type, so that only the one in use is compiled.
`slant` is a line's absolute slope, and `steep` its inverse.
"""

from typing import Any, NamedTuple

from ...runtime.jit import inline
from ...runtime.simd import absolute, class_code, maximum, minimum, square_root

LINEAR, LINE, DISTANCE_DRIVEN, STRIP, FAN_STRIP = range(5)


class Linear(NamedTuple):
    """Joseph's: linear interpolation between two pixels."""

    code: int = LINEAR


class Line(NamedTuple):
    """The length of the line within each pixel."""

    code: int = LINE


class DistanceDriven(NamedTuple):
    """The overlap of the ray with each pixel, along the middle of the row."""

    code: int = DISTANCE_DRIVEN


class Strip(NamedTuple):
    """The area of each pixel within the ray."""

    code: int = STRIP


class FanStrip(NamedTuple):
    """That area over the pixel's distance from the source."""

    code: int = FAN_STRIP


Footprint = Linear | Line | DistanceDriven | Strip | FanStrip
FOOTPRINTS: dict[str, Footprint] = {
    "linear": Linear(),
    "line": Line(),
    "line_fanflat": Line(),
    "distance_driven": DistanceDriven(),
    "strip": Strip(),
    "strip_fanflat": FanStrip(),
}


@inline
def is_linear(footprint: Any) -> bool:
    """Say whether this is Joseph's footprint, which does not depend on the slant."""
    return class_code(footprint) == LINEAR


@inline
def is_wide(footprint: Any) -> bool:
    """Say whether a ray lies between two lines."""
    return class_code(footprint) >= DISTANCE_DRIVEN


@inline
def slant_of(footprint: Any, lines: Any, ray: int) -> Any:
    """Return the slant that sets the `blur` of a packed line. See `Planar` on oblong pixels."""
    return 1 / lines.steep[ray] if class_code(footprint) == LINE else abs(lines.slope[ray])


@inline
def blur(footprint: Any, slant: Any) -> Any:
    """Return the width over which a line passes from one pixel to the next."""
    if class_code(footprint) == LINEAR:
        return slant * 0 + 1
    return slant * (0 if class_code(footprint) == DISTANCE_DRIVEN else 1)


@inline
def left_of(footprint: Any, gap: Any, slant: Any, steep: Any) -> Any:
    """Return what lies to the left of a pixel's edge that is `gap` to the right of a line.

    That is the share of a thin ray, or else the area between the line and the edge.
    """
    if class_code(footprint) == LINEAR:
        return minimum(maximum(gap + 0.5, 0), 1)
    if class_code(footprint) == LINE:
        return minimum(maximum(gap * steep + 0.5, 0), 1)
    if class_code(footprint) == DISTANCE_DRIVEN:
        return maximum(gap, 0)
    corner = maximum(slant * 0.5 - absolute(gap), 0)
    return maximum(gap, 0) + corner * corner * (steep * 0.5)


@inline
def cover(footprint: Any, gap: Any, slant: Any, steep: Any) -> Any:
    """Return `left_of` for the right edge of a pixel minus that for its left edge.

    `gap` is that of the pixel's centre. This is the weight of a thin ray, and the weight of a
    wide one is the difference between its two lines.
    """
    if class_code(footprint) == LINEAR:
        return maximum(1 - absolute(gap), 0)
    if class_code(footprint) == LINE:
        return minimum(maximum((0.5 - absolute(gap)) * steep + 0.5, 0), 1)
    if class_code(footprint) == DISTANCE_DRIVEN:
        return minimum(maximum(gap + 0.5, 0), 1)
    return left_of(footprint, gap + 0.5, slant, steep) - left_of(footprint, gap - 0.5, slant, steep)


@inline
def dimmed(footprint: Any, value: Any, down: Any, along: Any) -> Any:
    """Return a value as it counts for a pixel so many rows and columns from the source."""
    if class_code(footprint) == FAN_STRIP:
        return value / square_root(along * along + down * down)
    return value


@inline
def right_share(footprint: Any, fraction: Any, steep: Any) -> Any:
    """Return the weight of the right one of two pixels, for a thin ray between their centres."""
    if class_code(footprint) == LINEAR:
        return fraction
    return minimum(maximum((fraction - 0.5) * steep + 0.5, 0), 1)


@inline
def reach_of(footprint: Any, rays: float) -> float:
    """Return how many rays away a pixel still has weight, if one line reaches so many."""
    if class_code(footprint) == LINEAR:
        return rays
    # The others can end in a step, which rounding must not carry past the last ray.
    return 1.02 * rays + (0.51 if is_wide(footprint) else 0.01)


@inline
def falls_short(footprint: Any) -> bool:
    """Say whether `shortfall` applies."""
    return class_code(footprint) == FAN_STRIP


@inline
def shortfall(gap: Any, slant: Any, steep: Any) -> Any:
    """Return the area that ASTRA's `strip_fanflat` drops from a pixel at a ray's right line.

    It steps along one axis for a whole view, and misses a corner where a line is slanted by more
    than 1. For the left line, negate `gap`.
    """
    excess = slant * 0.5 - 0.5
    inside = minimum(maximum((excess - absolute(gap)) * 1e6, 0), 1)
    return inside * (excess + gap) * (excess + gap) * (steep * 0.5)

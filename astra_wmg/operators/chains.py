"""Take pylops' compositions apart, by their public attributes and by what they do."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pylops

from ..runtime.vectors import Array

# Two products agree if they differ by less than this share, which float32 allows.
_AGREE = 1e-3


def noise(size: int) -> Array:
    """Return a vector with which to probe an operator. It is the same each time."""
    return np.random.default_rng(0).standard_normal(size, np.float32)


def agree(one: Array, other: Array, within: float = _AGREE) -> bool:
    """Say whether two products are the same."""
    return bool(np.linalg.norm(np.ravel(one) - np.ravel(other)) <= within * np.linalg.norm(other))


def two_factors(operator: Any) -> tuple[Any, Any] | None:
    """Return the left and the right factor of a product, or a number and what it scales."""
    pair = getattr(operator, "args", ())
    if not (isinstance(pair, tuple) and len(pair) == 2 and hasattr(pair[0], "matvec")):
        return None
    is_scaled = not hasattr(pair[1], "matvec") and not np.ndim(pair[1])
    left, right = pair[::-1] if is_scaled else pair
    if not is_scaled and not (hasattr(right, "matvec") and left.shape[1] == right.shape[0]):
        return None
    # A sum or a power has the same two arguments, but only if all of them are square.
    if len({*operator.shape, *right.shape}) == 1:
        inner = right.matvec(probe := noise(operator.shape[1]))
        if not agree(left * inner if is_scaled else left.matvec(inner), operator.matvec(probe)):
            return None
    return left, right


def factors(operator: Any) -> list[Any]:
    """Return the factors of an operator from left to right. A number becomes a `Diagonal`."""
    if not (pair := two_factors(operator)):
        return [operator]
    left, right = pair
    if not hasattr(left, "matvec"):
        scale = np.full(right.shape[0], left, np.result_type(left, right.dtype))
        left = pylops.Diagonal(scale, dtype=scale.dtype)
    return [*factors(left), *factors(right)]


def members(operator: Any) -> Iterator[Any]:
    """Yield an operator, and all those that it is made of."""
    yield operator
    for name in ("args", "ops", "Op", "Op1", "Op2"):
        held = getattr(operator, name, ())
        for each in held if isinstance(held, list | tuple) else [held]:
            if hasattr(each, "matvec"):
                yield from members(each)

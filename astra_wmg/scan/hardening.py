"""Undo beam hardening with one polynomial for the whole scan."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..runtime.devices import namespace
from .base import Block, Correction


@dataclass(frozen=True)
class Hardening(Correction):
    """Replaces a line integral p by c1 p + c2 p^2 + ..., for the `coefficients` (c1, c2, ...)."""

    coefficients: tuple[float, ...]

    topic = "hardening"
    portable = True

    @cached_property
    def rises_until(self) -> float:
        """The line integral from which the curve stops rising."""
        slope = np.polynomial.Polynomial((0, *self.coefficients)).deriv().trim()
        turns = [0.0, *sorted(each for each in np.real(slope.roots()).tolist() if each > 0)]
        beyond = [*turns[1:], 2 * turns[-1] + 1]
        falling = (a for a, b in zip(turns, beyond, strict=True) if slope((a + b) / 2) <= 0)
        return float(next(falling, math.inf))

    def apply(self, block: Block) -> Block:
        values = block.values
        if namespace(values).any(values > self.rises_until):
            raise ValueError(
                f"The curve for beam hardening stops rising at a line integral of "
                f"{self.rises_until:.3g}, and the data go beyond that. Check the coefficients, "
                "which begin with that of the first power, or use 'auto'."
            )
        result = values * self.coefficients[-1]
        for coefficient in self.coefficients[-2::-1]:
            result += coefficient
            result *= values
        return block._replace(values=result)


class Linearised(np.ndarray):
    """An array that says that its hardening has been corrected, so that no run does that again."""

    applied = (Hardening.topic,)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else super().__array_wrap__(array, context, False)

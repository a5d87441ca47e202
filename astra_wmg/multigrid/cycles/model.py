"""Solve with the Fourier model of `W^T W` and a penalty whose weights vary from pixel to pixel.

No filter inverts that sum, but a few steps of conjugate gradients do, and need no projection.
"""

from ...objective.penalty import Curvature
from ...runtime.vectors import Array, add_scaled, dot, ratio
from .base import Cycle
from .detail import Convolution, for_batch, inverse, untapered

# There are at most this many steps. Once one gains less than that share of what the first did, the
# next is the last.
_STEPS, _ENOUGH = 6, 0.05
# With a missing wedge, more steps than these cost more time than they save.
_WEDGE_STEPS = 4
# The filter is scaled on both sides by this power of the diagonal; 0.25 to 0.4 do alike.
_POWER = 1 / 3


class ModelSolve:
    """An approximate inverse of `W^T diag(weights) W + a penalty's curvature + diag(stiffness)`."""

    def __init__(self, cycle: Cycle, is_rough: bool = False) -> None:
        system, geometry = cycle.system, cycle.system.projector.plane.geometry
        wedge = geometry is not None and geometry.limited_angle
        response = cycle.far_response() if wedge else cycle.response()
        self._system, self._diagonal = system, response.diagonal
        self._symbol = for_batch(untapered(response, system), system)
        self._plane, self._whole = (Convolution(system, response, each) for each in (False, True))
        self._root, self._steps = None, 2 if is_rough else _WEDGE_STEPS if wedge else _STEPS
        if response.weight is not None:
            self._root = for_batch(response.weight**0.5, system)

    def _data_term(self, images: Array) -> Array:
        if self._root is None:
            return self._system.confine(self._plane.apply(images, self._symbol))
        product = self._plane.apply(images * self._root, self._symbol)
        product *= self._root
        return self._system.confine(product)

    def _filtered(self, residual: Array, scale: Array, gain: Array) -> Array:
        filtered = self._whole.apply(residual * scale, gain)
        filtered *= scale
        return filtered

    def apply(self, residual: Array, curvature: Curvature, stiffness: Array | None) -> Array:
        """Return the step for a residual, which is overwritten."""
        regularization, diffusivity, neighbours, symbol, add_penalty = curvature
        xp = self._system.device.xp
        smoothing = regularization * float(xp.mean(diffusivity))
        identity = 0 if stiffness is None else float(xp.mean(stiffness))
        gain = inverse(self._symbol + identity + smoothing * symbol(self._whole.laplacian))
        usual = self._diagonal + neighbours * smoothing + identity or 1
        local = diffusivity * (neighbours * regularization / usual)
        local += self._diagonal / usual * (1 if self._root is None else self._root**2)
        if stiffness is not None:
            local += stiffness / usual
        scale = self._system.confine((local + 1e-6) ** -_POWER)
        direction = self._filtered(residual, scale, gain)
        if add_penalty is None:
            return direction
        step = xp.zeros_like(residual)
        size = first = dot(residual, direction)
        for _ in range(self._steps - 1):
            product = self._data_term(direction)
            add_penalty(product, direction)
            if stiffness is not None:
                product += stiffness * direction
            length = ratio(size, dot(direction, product))
            add_scaled(step, length, direction)
            add_scaled(residual, -length, product)
            product = self._filtered(residual, scale, gain)
            size, before = dot(residual, product), size
            add_scaled(direction, 1, product, keep=ratio(size, before))
            if (size <= _ENOUGH * first).all():
                break
        add_scaled(step, length, direction)  # The last length is near enough, and saves a product.
        return step

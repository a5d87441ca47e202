"""A growing search space in which a regularised problem can be solved for any lambda."""

import numpy as np
import scipy.linalg

from ..multigrid.cycles.base import Cycle
from ..objective.system import System
from ..runtime.vectors import Array, add_scaled, dot


def _combine(vectors: list[Array], coefficients: Array, like: Array) -> Array:
    combination = np.zeros_like(like)
    for vector, coefficient in zip(vectors, coefficients, strict=True):
        add_scaled(combination, coefficient, vector)
    return combination


class Subspace:
    """Search directions with their projections, for one right-hand side.

    `unit` is the system with lambda 1. Changing lambda costs no projection, only a solve of
    the size of the space.
    """

    def __init__(self, unit: System, data: Array, capacity: int) -> None:
        self._unit, self.data, self._capacity = unit, data, capacity
        self._zero = np.zeros((*unit.dims, 1), unit.dtype)
        self._clear()

    def _clear(self) -> None:
        self._directions: list[Array] = []
        self._projections: list[Array] = []
        self._fit, self._roughness = np.zeros((2, 0, 0))
        self._overlap, self._values, self._vectors = np.zeros(0), np.zeros(0), np.zeros((0, 0))
        self._balance = 1.0

    def add(self, direction: Array, projection: Array) -> None:
        """Take in a direction."""
        self._directions.append(direction)
        self._projections.append(projection)
        weighted, penalised = self._unit.weigh(projection), self._unit.penalty(direction)
        self._fit, self._roughness = np.pad(self._fit, (0, 1)), np.pad(self._roughness, (0, 1))
        self._fit[-1] = self._fit[:, -1] = [dot(weighted, old)[0] for old in self._projections]
        row = [dot(penalised, old)[0] for old in self._directions]
        self._roughness[-1] = self._roughness[:, -1] = row
        self._overlap = np.append(self._overlap, dot(weighted, self.data))

    def diagonalise(self, strength: float) -> None:
        """Prepare for solves; they are most accurate for lambda near `strength`."""
        matrix = self._fit + strength * self._roughness
        scale = np.where(matrix.diagonal() > 0, matrix.diagonal(), np.inf) ** -0.5
        values, vectors = scipy.linalg.eigh(scale[:, None] * matrix * scale)
        independent = values > 1e-6
        basis = scale[:, None] * vectors[:, independent] / np.sqrt(values[independent])
        values, vectors = np.linalg.eigh(basis.T @ self._fit @ basis)
        self._values, self._vectors = np.clip(values, 0, 1), basis @ vectors
        self._balance = strength

    def _spectrum(self, strengths: Array | float) -> tuple[Array, Array]:
        overlap = self._overlap @ self._vectors
        relative = np.asarray(strengths)[..., None] / self._balance
        return overlap, overlap / (self._values + relative * (1 - self._values))

    def explained(self, strengths: Array) -> tuple[Array, Array]:
        """Return, per lambda, `<y, W x>` and `|W x|^2` of the best x, both weighted."""
        overlap, solution = self._spectrum(strengths)
        return solution @ overlap, solution**2 @ self._values

    def _coefficients(self, strength: float) -> Array:
        return self._vectors @ self._spectrum(strength)[1]

    def image(self, strength: float) -> Array:
        """Return the minimiser within the space."""
        return _combine(self._directions, self._coefficients(strength), self._zero)

    def projection(self, strength: float) -> Array:
        """Return the projection of `image`."""
        return _combine(self._projections, self._coefficients(strength), self.data)

    def grow(self, cycle: Cycle, strength: float) -> None:
        """Add the preconditioned residual at one lambda, for one pair."""
        if len(self._directions) >= self._capacity:
            # The minimisers for nearby lambdas hold most of what the space knows.
            kept = [(self.image(s), self.projection(s)) for s in strength * np.array([0.3, 1, 3])]
            latest = self._directions[-1], self._projections[-1]
            self._clear()
            for pair in (*kept, latest):
                self.add(*pair)
            self.diagonalise(strength)
        residual = self._unit.back(self.data - self.projection(strength))
        add_scaled(residual, -strength, self._unit.penalty(self.image(strength)))
        self.add(*cycle.direction(residual))
        self.diagonalise(strength)

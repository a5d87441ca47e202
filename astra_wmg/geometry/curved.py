"""Cylindrical detectors. Everything here is in world units, with one row for each view."""

from typing import NamedTuple

import numpy as np

from ..runtime.vectors import Array


class Cylinder(NamedTuple):
    """A detector whose column k, from the middle one, lies at the angle `k * step` about its axis.

    Attributes
    ----------
    middle, across, up
        The middle of a row, and the steps there to the next column and row.
    inward
        From `middle` to the axis.
    """

    middle: Array
    across: Array
    up: Array
    inward: Array
    step: Array

    @classmethod
    def of(cls, source: Array, middle: Array, across: Array, up: Array, radii: Array) -> "Cylinder":
        """Bend a flat detector toward the source."""
        normal = np.cross(across, up)
        normal /= np.linalg.norm(normal, axis=1, keepdims=True)
        side = np.sign(((source - middle) * normal).sum(axis=1))
        step = np.linalg.norm(across, axis=1) / radii
        return cls(middle, across, up, normal * (side * radii)[:, None], step[:, None])

    def points(self, columns: Array) -> Array:
        """Return where columns lie, as (view, column, axis)."""
        step = self.step[..., None]
        angles = step * columns[..., None]
        middle, across, inward = (each[:, None] for each in (self.middle, self.across, self.inward))
        return middle + np.sin(angles) / step * across + (1 - np.cos(angles)) * inward

    def tangent(self, columns: Array | float) -> tuple[Array, Array]:
        """Return the place of one column in each view, and the step to the next."""
        columns = np.reshape(columns, (-1, 1))
        angles = self.step * columns
        across = np.cos(angles) * self.across + self.step * np.sin(angles) * self.inward
        return self.points(columns)[:, 0], across

    def pixels(self, source: Array, point: Array) -> Array:
        """Return the row and column on which a point casts its shadow, from those of `middle`."""
        duals = np.linalg.inv(np.stack([self.across / self.step, -self.inward, self.up], axis=2))
        start, ray = (
            np.einsum("...ij,...j->i...", duals, each)
            for each in (source - self.middle - self.inward, point - source)
        )
        square, along = (ray[:2] ** 2).sum(axis=0), (start * ray)[:2].sum(axis=0)
        room = np.maximum(along**2 - square * ((start[:2] ** 2).sum(axis=0) - 1), 0)
        sine, cosine, row = start + ray * (np.sqrt(room) - along) / square
        return np.stack([row, np.arctan2(sine, cosine) / self.step[:, 0]], axis=1)

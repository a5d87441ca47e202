"""The command's picture of a scan's geometry, and ASTRA's dictionaries for it."""

import math
from dataclasses import dataclass, replace
from typing import Any

import astra
import numpy as np

from ..alignment.offsets import Shifts
from ..formats.description import Description
from ..runtime.vectors import Array
from .options import Stated

# The fit of an unknown distance starts from this many widths of the detector at the axis.
_USUAL_DISTANCE = 3.5
# The rays through this many slices around the chosen ones are solved too, since those share rays.
_AROUND = 4
# The image's corners count as at most this share of the way to the source, where rays fan widest.
_NEAREST = 0.9


@dataclass(frozen=True)
class Beam:
    """A circular scan. Places on the detector are in its binned pixels, from 0.

    Attributes
    ----------
    aspect
        The pitch of rows over that of columns.
    centre, centre_row
        Where the ray through the axis, at a right angle to it, meets the detector.
    facing
        The column that faces the source, if the axis was moved aside and not the detector.
    roll
        The turn of the images in radians, as in `Shifts`.
    across, along
        Further shifts of each view.
    first_column
        The file's column with which the detector begins.
    """

    kind: str
    rows: int
    columns: int
    angles: Array
    pitch: float
    aspect: float
    distances: tuple[float, ...]
    binning: int
    centre: float
    centre_row: float
    facing: float | None = None
    roll: float = 0.0
    across: Array | float = 0.0
    along: Array | float = 0.0
    first_column: int = 0

    @property
    def at_axis(self) -> float:
        """The size of a detector pixel at the rotation axis."""
        return self.pitch * (self.distances[0] / sum(self.distances) if self.distances else 1)

    @property
    def column(self) -> float:
        """The centre as the file counts it."""
        return self.first_column + self.centre * self.binning + (self.binning - 1) / 2

    def cropped(self, columns: range) -> "Beam":
        """Return the unbinned scan with some of its columns."""
        first = columns.start
        facing = None if self.facing is None else self.facing - first
        return replace(
            self,
            columns=len(columns),
            first_column=first,
            centre=self.centre - first,
            facing=facing,
        )

    def of_views(self, views: Array) -> "Beam":
        """Return the scan with some of its views."""
        across, along = (
            np.take(each, views) if np.ndim(each) else each for each in (self.across, self.along)
        )
        return replace(self, angles=self.angles[views], across=across, along=along)

    def binned(self, factor: int) -> "Beam":
        """Return the scan with `factor` pixels to one, across and, if there are enough, along."""
        tall = factor if self.rows >= factor else 1
        return replace(
            self,
            rows=self.rows // tall,
            columns=self.columns // factor,
            pitch=self.pitch * factor,
            aspect=self.aspect * tall / factor,
            binning=self.binning * factor,
            centre=(self.centre + 0.5) / factor - 0.5,
            centre_row=(self.centre_row + 0.5) / tall - 0.5,
            facing=None if self.facing is None else (self.facing + 0.5) / factor - 0.5,
            across=self.across / factor,
            along=self.along / tall,
        )

    def moved(self, offsets: Shifts) -> "Beam":
        """Return the scan with offsets that were found on its whole detector."""
        height = (self.centre_row - (self.rows - 1) / 2) * self.aspect
        mean = float(np.mean(offsets.across))
        return replace(
            self,
            centre=self.centre + mean - math.sin(offsets.roll) * height,
            roll=self.roll + offsets.roll,
            across=self.across + (offsets.across - mean),
            along=self.along + offsets.along,
        )

    def plane(self) -> "Beam":
        """Return the scan as the plane of its source sees it."""
        return replace(self, kind="fan") if self.kind == "cone" else self

    def rows_through(self, rows: range) -> range:
        """Return the detector rows that some slices need. In a cone, many rows cross each."""
        if self.kind != "cone" or len(rows) == self.rows:
            return rows
        share = min(self.columns * self.at_axis / 2**0.5 / self.distances[0], _NEAREST)
        ends = np.array([rows.start - _AROUND, rows.stop + _AROUND]) - self.centre_row
        reach = self.centre_row + np.outer(ends, [1 / (1 - share), 1 / (1 + share)])
        sway = abs(self.roll) * self.columns + np.abs(self.along).max()
        return range(max(int(reach.min() - sway), 0), min(math.ceil(reach.max() + sway), self.rows))

    def geometries(
        self,
        rows: range | None = None,
        size: int | None = None,
        voxel: float | None = None,
        seen: range | None = None,
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return ASTRA's projection and volume geometry, which are 2D unless this is a cone.

        The volume has the slices of `rows`. The detector has the rows `seen`, or else the same.
        """
        size, voxel = size or self.columns, voxel or self.at_axis
        window = (-size * voxel / 2, size * voxel / 2) * 2
        across = self.centre - (self.columns - 1) / 2 + self.across
        if self.kind != "cone":
            kind = "fanflat" if self.distances else "parallel"
            circle = astra.create_proj_geom(
                kind, self.pitch, self.columns, self.angles, *self.distances
            )
            return Shifts(across).applied(self._aside(circle)), astra.create_vol_geom(
                size, size, *window
            )

        rows = range(self.rows) if rows is None else rows
        seen = seen or rows
        detector = self.pitch, self.pitch * self.aspect, len(seen), self.columns
        circle = astra.create_proj_geom("cone", *detector, self.angles, *self.distances)
        height, middle = (
            (each.start + each.stop - 1) / 2 - self.centre_row for each in (rows, seen)
        )
        proj_geom = Shifts(across, self.along - middle, self.roll).applied(self._aside(circle))
        proj_geom["Vectors"][:, 1::3] *= -1  # 3D rows run up in y; mirror to match the 2D images.
        row = self.at_axis * self.aspect
        slices = max(1, round(len(rows) * row / voxel))
        heights = (height * row + side * slices * voxel / 2 for side in (-1, 1))
        return proj_geom, astra.create_vol_geom(size, size, slices, *window, *heights)

    def _aside(self, circle: dict[str, Any]) -> dict[str, Any]:
        """Move the source so that it faces its own column, and its ray still meets the axis."""
        if self.facing is None or not self.distances:
            return circle
        moved = astra.geom_2vec(circle)
        vectors = moved["Vectors"].reshape(len(self.angles), 3 + (self.kind == "cone"), -1)
        step, share = (self.centre - self.facing) * vectors[:, 2], self.at_axis / self.pitch
        vectors[:, 0] -= share * step
        vectors[:, 1] += (1 - share) * step
        return {**moved, "Vectors": vectors.reshape(len(vectors), -1)}


def make_beam(
    detector: tuple[int, int], angles: Array, setup: Description, options: Stated
) -> Beam:
    """Return the scan in the file's own pixels, as the options and else the file describe it."""
    rows, columns = detector
    kind = options.geometry
    given = options.source_distance, options.detector_distance
    distances = tuple(each for each in given if each is not None)
    if kind == "parallel" and options.phase and not options.source_distance:
        distances = ()  # The detector's is then only that of the propagation.
    if options.unknown_distance:
        distances = _USUAL_DISTANCE * columns * options.pixel_size, 0.0
    if kind != "parallel" and (len(distances) < 2 or distances[1] < 0):
        raise ValueError(
            f"A {kind} beam needs --source-distance and --detector-distance >= 0. Give both, or "
            "neither in order to have the distance found."
        )
    if kind == "parallel" and distances:
        raise ValueError(
            "Distances belong to --geometry fan or cone, or to --phase. Add that flag."
        )
    if kind != "cone" and options.centre_row is not None:
        raise ValueError("--centre-row belongs to --geometry cone. Leave it out.")
    if options.centre is not None and not -0.5 <= options.centre <= columns - 0.5:
        raise ValueError(
            f"--centre is a detector column, from 0 to {columns - 1}, not {options.centre:g}."
        )

    def first(*values: float | None) -> float:
        return next(value for value in values if value is not None)

    return Beam(
        kind,
        rows,
        columns,
        angles,
        options.pixel_size,
        setup.aspect,
        distances,
        1,
        first(options.centre, setup.centre, setup.facing, (columns - 1) / 2),
        first(options.centre_row, setup.centre_row, (rows - 1) / 2),
        setup.facing,
        math.radians(
            first(options.roll, setup.roll if kind == "cone" or setup.tilt_series else None, 0.0)
        ),
        *(setup.shifts or ()),
    )

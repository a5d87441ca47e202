"""The stages from an opened scan to its line integrals and its geometry."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..alignment.judging import CONTRADICTED, clearly_below
from ..formats.description import RawScan
from ..runtime.notes import say
from ..scan.lazy import LazyScan
from ..scan.logarithm import Logarithm
from ..survey.trial import FAR_BETTER
from . import units
from .angles import listed_angles
from .beam import Beam, make_beam
from .box import boxed
from .calibrating import can_judge
from .choosing import ViewSeries, chosen_columns, chosen_rows, chosen_views
from .completing import completed
from .free_orbit import FreeOrbit, settle_vectors
from .layout import may_lie_in_columns
from .options import ReadOptions, Stated
from .orienting import Oriented, orient
from .refusing import RefutedError, refusal
from .rivals import rivals_of, unheard
from .sizing import Demand, binned_scan, check_memory
from .spooling import Spool
from .staging import reader, views_of
from .turning import UNKNOWN_RANGE


class Settled(NamedTuple):
    """A scan that can be solved.

    Attributes
    ----------
    options
        The user's, completed by the file's.
    corrected, beam
        The line integrals of the whole binned detector, and their geometry.
    rows
        The binned rows that are to become slices.
    size
        The image's side in pixels.
    flat
        Whether the file holds a single image.
    mirror
        The signs of x and y with which the volume is the object, and not its mirror image.
    series
        The views as the file or the user gave them.
    aligned, misfit
        As in `Oriented`.
    """

    options: Stated
    corrected: LazyScan
    beam: Beam
    rows: range
    size: int
    flat: bool
    mirror: tuple[int, int]
    series: ViewSeries
    aligned: bool
    misfit: float

    @property
    def seen(self) -> range:
        """The chosen rows, and any others whose rays cross their slices."""
        return self.beam.rows_through(self.rows)

    @property
    def sinogram(self) -> LazyScan:
        """The line integrals of the rows that are `seen`."""
        return self.corrected.part(slice(self.seen.start, self.seen.stop))

    @property
    def voxel(self) -> float:
        """The side of a pixel of the image."""
        return self.options.voxel_size or self.beam.at_axis

    @property
    def spacing(self) -> tuple[float, float, float]:
        """The distances between slices, rows and columns of the image."""
        beam = self.beam
        return (
            self.voxel if beam.kind == "cone" else beam.at_axis * beam.aspect,
            self.voxel,
            self.voxel,
        )

    def one_slice(self) -> "Settled":
        """Return the scan with only the middle one of its slices."""
        return self._replace(rows=self.rows[len(self.rows) // 2 :][:1])

    def geometries(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return ASTRA's projection and volume geometry."""
        proj_geom, vol_geom = self.beam.geometries(self.rows, self.size, self.voxel, self.seen)
        for axis, sign in enumerate(self.mirror):
            proj_geom["Vectors"][:, axis :: 3 if self.beam.kind == "cone" else 2] *= sign
        return proj_geom, boxed(vol_geom, self.options.box)


def _misfit(scan: RawScan, options: ReadOptions) -> float:
    """Return the share of the detail that no image explains if a scan is read in some way."""
    with suppress(ValueError):
        quick = replace(options, check_data=False, align=False)
        return unheard(partial(_settled, scan, quick, None, None))[0].misfit
    return math.inf


def settle(
    scan: RawScan, given: ReadOptions, demand: Demand | None = None, spool: Spool = None
) -> Settled | FreeOrbit:
    """Decide all that the solver needs to know of a scan.

    Each thing comes from the options, or else from the file, or else from the data. A scan for
    which the `demand` exceeds the memory is refused before it is read. Images that are slow to
    read by rows are copied to `spool`, which the caller removes.

    If the data refute the scan and do not say why, it is read again with each flag that could be
    the cure. The error names the one with which an image explains the most.
    """
    if given.vectors:
        return settle_vectors(scan, given, spool)
    if isinstance(given.size, tuple):
        raise ValueError("--size is one number, unless there are --vectors. Give only the side.")
    if given.tilt_axis is None and may_lie_in_columns(scan):
        ways = [replace(given, tilt_axis=axis) for axis in ("vertical", "horizontal")]
        in_rows, in_columns = (_misfit(scan, each) for each in ways)
        given = ways[1] if clearly_below(in_columns, in_rows) else given
    try:
        return _settled(scan, given, demand, spool)
    except RefutedError as error:
        if not error.is_vague:
            raise
        cures = []
        for rival in rivals_of(scan, given):
            with suppress(ValueError):
                found, doubts = unheard(partial(_settled, rival.scan, rival.options, None, None))
                # With a guessed range, some image explains almost any data.
                is_guessed = any(each.startswith(UNKNOWN_RANGE) for each in doubts)
                # Nor must a rival win by the readings that it makes unusable.
                left = found.misfit + np.isnan(found.sinogram[len(found.seen) // 2]).mean()
                if left < FAR_BETTER * CONTRADICTED and not is_guessed:
                    cures.append((left, rival.cure(found.beam)))
        if not cures:
            raise
        raise refusal(error.trouble, min(cures)[-1]) from None


def _settled(scan: RawScan, given: ReadOptions, demand: Demand | None, spool: Spool) -> Settled:
    listed = listed_angles(scan, given)
    scan, frames = views_of(scan, listed, given)
    options = completed(given, setup := scan.setup)

    series = chosen_views(scan, frames.views.shape[0], listed, options)
    frames = frames._replace(views=series.frames(frames.views))
    columns = chosen_columns(frames, options)
    beam = make_beam(frames.views.shape[1:], series.angles, setup, options).cropped(columns)
    frames, rows = frames.cropped(columns), chosen_rows(beam.rows, beam.columns, options)

    if demand:
        check_memory(beam, rows, demand, options)
    volume = 4 * len(rows) * (beam.columns // options.bin) ** 2
    wanted = None if beam.kind == "cone" else len(rows)
    frames, line_integrals = reader(scan, frames, options, spool, wanted, volume)

    beam, rows = binned_scan(beam, rows, options.bin)
    _say_binning(beam)
    states_beam = bool(given.geometry) or given.centre is not None

    def oriented(flags: Stated) -> Oriented:
        corrected = line_integrals(flags)
        return orient(corrected, beam, rows, series.kept, setup, flags, series.stated, states_beam)

    if can_judge(beam) and units.in_doubt(frames, options):
        quick = replace(options, check_data=False, align=options.align or False)
        first = unheard(partial(oriented, quick))[0]
        misfits = units.misfits(frames, series.kept, first.beam, rows)
        look = bool(first.corrected.step(Logarithm))
        options = replace(options, log=units.verdict(*misfits, look))
    found = oriented(options)

    flat = scan.images.shape[0] == 1 == len(rows)
    settled = Settled(
        options,
        found.corrected,
        found.beam,
        rows,
        found.size,
        flat,
        setup.mirror,
        series,
        found.aligned,
        found.misfit,
    )
    _say_geometry(settled)
    return settled


def _say_binning(beam: Beam) -> None:
    if beam.binning > 1:
        left = f"{beam.rows} rows and {beam.columns} columns"
        say("binned", detail=f"Binning by {beam.binning} leaves {left}.")


def _say_geometry(settled: Settled) -> None:
    kind, size = settled.beam.kind, settled.size
    say(
        "geometry",
        f"The beam is taken as a {kind} beam, and a slice has {size} x {size} pixels of "
        f"size {settled.voxel:g}. See --geometry, --size and --voxel-size.",
    )

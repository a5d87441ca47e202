"""Take the command's decisions in order, from the scan's name to its data and geometry."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np

from ..formats.frames import RawScan
from ..formats.output import protect
from ..formats.table import files_of_scan, open_scan
from ..inputs.settings import Settings
from ..runtime import status
from ..runtime.notes import say
from ..runtime.vectors import Array
from ..scan.lazy import LazyScan
from . import gaps, readings, sizing
from .beam import Beam, make_beam
from .options import Stated
from .orienting import orient
from .spooling import spooled

# So few rows are read in one or two pieces anyway.
_FEW_ROWS = 64


class Settled(NamedTuple):
    """The completed flags, the binned scan, its rows to solve, and the image's side.

    The scan is `flat` if its file holds a single image. `files` are all that it is read from. The
    detector's rows that are `seen` include any others whose rays cross the chosen slices.
    """

    flags: Namespace
    corrected: LazyScan
    beam: Beam
    rows: range
    size: int
    flat: bool
    files: list[Path]
    mirror: tuple[int, int]
    seen: range

    @property
    def voxel(self) -> float:
        """The side of a pixel of the image."""
        return self.flags.voxel_size or self.beam.at_axis

    @property
    def spacing(self) -> tuple[float, float, float]:
        """The distances between slices, rows and columns of the image."""
        beam = self.beam
        return (
            self.voxel if beam.kind == "cone" else beam.at_axis * beam.aspect,
            self.voxel,
            self.voxel,
        )

    def geometries(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return ASTRA's projection and volume geometry."""
        proj_geom, vol_geom = self.beam.geometries(self.rows, self.size, self.voxel, self.seen)
        for axis, sign in enumerate(self.mirror):
            proj_geom["Vectors"][:, axis :: 3 if self.beam.kind == "cone" else 2] *= sign
        return proj_geom, vol_geom


def _open(flags: Namespace) -> tuple[RawScan, list[Path]]:
    references = [*(flags.flats or ()), *(flags.darks or ())]
    scan = open_scan(flags.scan, references, flags.entry, flags.dataset)
    files = files_of_scan(scan, references)
    protect([getattr(flags, name, None) for name in ("output", "preview")], files)
    say("scan", detail=f"{flags.scan} is read as {scan.kind}.")
    if scan.left_out:
        more = f" and {len(scan.left_out) - 8} more" if len(scan.left_out) > 8 else ""
        names = ", ".join(scan.left_out[:8]) + more
        say("left out", f"These files are not part of the series of views: {names}.")
    if flags.align is False:
        return replace(scan, setup=scan.setup._replace(shifts=None, translations=())), files
    if scan.setup.shifts:
        say("shifts", "Each view is moved as the file records. Add --no-align to ignore that.")
    return scan, files


def _chosen_rows(beam: Beam, flags: Namespace) -> range:
    chosen = flags.slices or slice(None)
    rows = range(beam.rows)[chosen]
    if not rows or (chosen.stop or 0) > beam.rows:
        raise ValueError(f"--slices must select some of the slices 0:{beam.rows}.")
    if flags.bin > max(1, beam.columns // 2):
        raise ValueError(f"--bin {flags.bin} leaves nothing of {beam.columns} columns. Lower it.")
    return rows


def _kept_views(views: int, flags: Namespace) -> Array:
    skipped = np.zeros(views, bool)
    for part in flags.skip_views or ():
        if not range(views)[part] or (part.stop or 0) > views:
            raise ValueError(f"--skip-views must name some of the views 0:{views}.")
        skipped[part] = True
    if skipped.all():
        raise ValueError("--skip-views leaves no view. Name fewer.")
    if skipped.any():
        say("skipped", detail=f"As asked, {skipped.sum()} of the {views} views are left out.")
    return np.flatnonzero(~skipped)


def settle(flags: Namespace, settings: Settings | None, spool: Path | None = None) -> Settled:
    """Open the scan, and decide all that the solver needs to know of it.

    A scan that `settings` could not solve within the memory is refused.
    """
    status.stage("reading the scan")
    scan, files = _open(flags)
    states_beam = bool(flags.geometry) or flags.centre is not None
    setup, flags = scan.setup, readings.with_setup(flags, scan.setup)
    listed = readings.listed_angles(scan, flags)
    images, transposed = readings.arrange(scan, listed, flags)
    places, views = gaps.places_of_files(scan, listed, images.shape[0])
    angles = readings.view_angles(listed, views, flags)
    guessed = np.linspace(0, np.pi, views, endpoint=False)
    whole = make_beam(
        (views, *images.shape[1:]), guessed if angles is None else angles, setup, flags
    )
    chosen, rows = _kept_views(images.shape[0], flags), _chosen_rows(whole, flags)
    kept = places[chosen]
    if len(kept) < views:  # Until the angles are known, neighbours stand in.
        images = images.picked(chosen[np.searchsorted(kept, range(views)).clip(max=len(kept) - 1)])
    flats, darks = readings.references(scan, images.shape, transposed, flags)
    if len(columns := readings.chosen_columns(images, flats, flags)) < whole.columns:
        images, whole = images.cropped(columns), whole.cropped(columns)
        flats, darks = (each and each.cropped(columns) for each in (flats, darks))
        rows = _chosen_rows(whole, flags)
    if settings and not settings.filter:  # A back projection fits its slabs to any budget.
        sizing.check_memory(whole, rows, settings, flags)
    if spool and images.packed and (len(rows) > _FEW_ROWS or whole.kind == "cone"):
        images = spooled(images, spool, 4 * len(rows) * (whole.columns // flags.bin) ** 2)

    beam, rows = whole.binned(flags.bin), sizing.binned_rows(rows, whole, flags.bin)
    if flags.bin > 1:
        say(
            "binned",
            detail=f"Binning by {flags.bin} leaves {beam.rows} rows and {beam.columns} columns.",
        )
    corrected = readings.correction(scan, images, flats, darks, flags)
    corrected = readings.with_hardening(corrected, setup, flags)
    corrected, beam, size = orient(
        corrected, beam, rows, kept, setup, cast(Stated, flags), angles is not None, states_beam
    )
    flat = scan.images.shape[0] == 1 == len(rows)
    return Settled(
        flags, corrected, beam, rows, size, flat, files, setup.mirror, beam.rows_through(rows)
    )

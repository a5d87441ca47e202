"""Take the command's decisions in order, from the scan's name to its data and geometry."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...reconstruction.settings import Settings
from ...runtime import status
from ...runtime.notes import say
from ..correction import Correction
from ..formats import files_of_scan, open_scan
from ..frames import RawScan
from ..output import protect
from ..spooling import spooled
from ..steadying import Steadying
from . import motion, readings, sizing
from .beam import Beam, make_beam

# So few rows are read in one or two pieces anyway.
_FEW_ROWS = 64


class Settled(NamedTuple):
    """The completed flags, the binned scan, its rows to solve, and the image's side.

    The scan is `flat` if its file holds a single image. `files` are all that it is read from.
    """

    flags: Namespace
    corrected: Correction
    beam: Beam
    rows: range
    size: int
    flat: bool
    files: list[Path]


def _open(flags: Namespace) -> tuple[RawScan, list[Path]]:
    references = [*(flags.flats or ()), *(flags.darks or ())]
    scan = open_scan(flags.scan, references, flags.entry)
    files = files_of_scan(scan, references)
    protect((flags.output, flags.preview), files)
    say("scan", f"{flags.scan} ({scan.kind})")
    if scan.left_out:
        more = f" and {len(scan.left_out) - 8} more" if len(scan.left_out) > 8 else ""
        say("left out", ", ".join(scan.left_out[:8]) + more)
    if scan.setup.shifts and flags.align is False:
        return replace(scan, setup=scan.setup._replace(shifts=None)), files
    if scan.setup.shifts:
        say("shifts", "one for each view, from the file (see --no-align)")
    return scan, files


def _chosen_rows(beam: Beam, flags: Namespace) -> range:
    chosen = flags.slices or slice(None)
    rows = range(beam.rows)[chosen]
    if not rows or (chosen.stop or 0) > beam.rows:
        raise ValueError(f"--slices must select some of the slices 0:{beam.rows}.")
    if flags.bin > max(1, beam.columns // 2):
        raise ValueError(f"--bin {flags.bin} leaves nothing of {beam.columns} columns. Lower it.")
    return rows


def _levelled(corrected: Correction, beam: Beam) -> tuple[Correction, Beam]:
    """Undo a roll and shifts along the axis in the data, unless the geometry can hold them."""
    if beam.kind == "cone" or not (np.any(beam.along) or beam.roll):
        return corrected, beam
    zeros = np.zeros(len(beam.angles))
    _, along, roll = corrected.steadying or Steadying(zeros, zeros, 0.0)
    steadying = Steadying(zeros + beam.centre + beam.across, along + beam.along, roll + beam.roll)
    return replace(corrected, steadying=steadying), replace(beam, along=0.0, roll=0.0)


def settle(flags: Namespace, settings: Settings, spool: Path | None = None) -> Settled:
    """Open the scan, and decide all that the solver needs to know of it.

    Images that are slow to read by rows are copied to `spool`, which the caller removes.
    """
    status.stage("reading the scan")
    scan, files = _open(flags)
    setup, flags = scan.setup, readings.with_setup(flags, scan.setup)
    listed = readings.listed_angles(scan, flags)
    images, transposed = readings.arrange(scan, listed, flags)
    angles = readings.view_angles(listed, images.shape[0], flags)
    guessed = np.linspace(0, np.pi, images.shape[0], endpoint=False)
    whole = make_beam(images.shape, guessed if angles is None else angles, setup, flags)
    rows = _chosen_rows(whole, flags)
    sizing.check_memory(whole, rows, settings, flags)
    if spool and images.packed and len(rows) > _FEW_ROWS:
        images = spooled(images, spool, 4 * len(rows) * (whole.columns // flags.bin) ** 2)

    beam, rows = whole.binned(flags.bin), sizing.binned_rows(rows, whole, flags.bin)
    if flags.bin > 1:
        say("binned", f"by {flags.bin}, to {beam.rows} rows and {beam.columns} columns")
    corrected, beam = _levelled(readings.correction(scan, images, transposed, flags), beam)
    status.stage("checking the angles")
    bands = motion.telling_bands(corrected, beam, rows)
    if angles is None:
        beam = motion.find_turn(bands, beam)
    if setup.reversed != bool(flags.reverse):
        beam = replace(beam, angles=-beam.angles)
    if beam.distances and flags.reverse is None:
        beam = motion.check_direction(bands, beam, angles is not None and not setup.geometry)

    if flags.align:
        corrected, beam = _levelled(corrected, motion.align_views(corrected, beam))
    else:
        if flags.align is None:
            motion.hint_at_jitter(corrected, beam, scan)
        beam = motion.find_axis(corrected, beam, rows, setup, flags)
    size = flags.size or motion.grid_size(bands, beam)
    return Settled(flags, corrected, beam, rows, size, scan.images.shape[0] == 1, files)

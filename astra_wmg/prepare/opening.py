"""Open a scan, with the files and the choices that the user gives in place of its own."""

from dataclasses import replace
from pathlib import Path

from ..formats.description import RawScan
from ..formats.messages import listing
from ..formats.table import open_references, open_scan
from ..runtime import status
from ..runtime.notes import say
from .options import ReadOptions


def opened(path: Path, options: ReadOptions) -> RawScan:
    """Read the headers of a scan. Its `files` still include those that the user's replace."""
    status.stage("reading the scan")
    darks = [each for each in options.darks if isinstance(each, Path)]
    if len(options.darks) > max(len(darks), 1):
        raise ValueError("--darks takes files, or one level. Give only one of the two.")
    chosen = options.entry, options.dataset, options.angles, options.raw
    scan = open_scan(path, (*options.flats, *darks), *chosen)
    say("scan", detail=f"{path} is read as {scan.read_as}.")
    if scan.left_out:
        names = listing(scan.left_out)
        say("left out", f"These files are not part of the series of views: {names}.")
    files = (*scan.files, *filter(None, [options.vectors]))
    scan = replace(scan, other_files=files, angle_file=options.angles or scan.angle_file)
    if options.flats:
        scan = replace(
            scan, flats=open_references(options.flats, "flats", options.raw), flat_times=None
        )
    if darks:
        scan = replace(scan, darks=open_references(darks, "darks", options.raw))
    elif options.darks and isinstance(level := options.darks[0], float):
        scan = replace(scan, darks=None, setup=scan.setup._replace(dark=level))
    if options.align is False or options.vectors:
        return replace(scan, setup=scan.setup._replace(shifts=None, translations=()))
    if scan.setup.shifts:
        say("shifts", "Each view is moved as the file records. Add --no-align to ignore that.")
    return scan

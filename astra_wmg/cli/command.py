"""`astra-wmg reconstruct`, from the scan's name to the finished file."""

import itertools
import time
import warnings
from argparse import Namespace
from contextlib import ExitStack
from importlib.metadata import version
from pathlib import Path
from typing import Any

import astra
import numpy as np

from ..io import output
from ..io.api import read_scan
from ..io.preview import write_preview
from ..io.record import LIMITS, record_of
from ..io.resuming import JournalledVolume, resumable, run_name
from ..reconstruction.api import reconstruct
from ..reconstruction.lazy import PERSIST
from ..reconstruction.result import Result
from ..reconstruction.settings import KEYWORDS, make_settings
from ..reconstruction.slabs import INDEPENDENT_SLICES
from ..runtime import status
from ..runtime.notes import say
from ..runtime.threads import CORES

# Flags that may change when a run is taken up again.
_SAME_IMAGE = ("force", "progress", "preview", "threads", "max_memory", "scheduler")


def _check_targets(flags: Namespace) -> None:
    output.protect((flags.output, flags.preview), (flags.scan, flags.angles))
    for target in filter(None, (flags.output, flags.preview)):
        output.check_target(target, flags.force)
    if flags.preview:
        if flags.preview.suffix.lower() != ".png":
            raise ValueError(f"The preview is a PNG. Give {flags.preview} the extension .png.")
        import matplotlib  # noqa: F401  Fail now rather than after the solve.


def _solve_with_dask(arguments: dict[str, Any], volume: JournalledVolume, scheduler: str) -> Result:
    """Compute a few slabs at a time on the scheduler, and write them from this process."""
    import dask
    import dask.array

    for name in ("sinogram", "sinogram_mask"):
        if arguments[name] is not None:
            chunks = (INDEPENDENT_SLICES, -1, -1)
            arguments[name] = dask.array.from_array(
                arguments[name], chunks, name=False, fancy=False
            )
    with ExitStack() as stack:
        workers = CORES
        stack.enter_context(dask.config.set({PERSIST: True}))
        if scheduler in ("threads", "processes"):
            stack.enter_context(dask.config.set(scheduler=scheduler))
        elif ":" not in scheduler:
            raise ValueError(
                f"--scheduler takes host:port, 'threads' or 'processes', not {scheduler!a}."
            )
        else:
            from distributed import Client

            workers = max(1, sum(stack.enter_context(Client(scheduler)).nthreads().values()))
        result = reconstruct(**arguments)
        status.stage("solving on the scheduler")
        edges = np.cumsum([0, *result.image.chunks[0]]).tolist()
        tasks = zip(result.image.to_delayed().ravel(), itertools.pairwise(edges), strict=True)
        left = [(block, slice(*ends)) for block, ends in tasks if ends[1] > volume.finished]
        volume.begin()
        for first in range(0, len(left), workers):
            blocks, places = zip(*left[first : first + workers], strict=True)
            for images, place in zip(dask.compute(*blocks), places, strict=True):
                volume[place] = images
                volume.finish(place.stop, True, result.rings)
                status.progress(place.stop / volume.shape[0])
    return result


def run(flags: Namespace) -> None:
    """Reconstruct one scan."""
    spool = output.scratch_beside(flags.output)
    try:
        # The workers of a cluster may not see the output's folder.
        _run(flags, None if ":" in (flags.scheduler or "") else spool)
    finally:
        spool.unlink(missing_ok=True)


def _preview(
    flags: Namespace, volume: JournalledVolume, first: int, result: Result, tolerance: float
) -> None:
    try:
        with output.atomic(flags.preview, flags.force) as picture:
            write_preview(picture, volume.view(), first, result._distances, tolerance)
    except Exception as error:  # Whatever went wrong, the volume is worth more.
        warnings.warn(f"The volume is written, but not its preview: {error}", stacklevel=1)


def _run(flags: Namespace, spool: Path | None) -> None:
    started = time.perf_counter()
    kind = output.output_format(flags.output)
    _check_targets(flags)
    options = {name: getattr(flags, name) for name in KEYWORDS}
    settings = make_settings(
        options, labels={name: f"--{name.replace('_', '-')}" for name in options}
    )
    scan = read_scan(flags, settings, spool)

    settled, given = (
        scan._settled,
        sorted(i for i in vars(flags).items() if i[0] not in _SAME_IMAGE),
    )
    name = run_name((version("astra-wmg"), given), [*filter(None, [flags.angles]), *settled.files])
    slices, height, width = (len(settled.rows), *astra.geom_size(scan.vol_geom))[-3:]
    flat, millimetres = settled.flat and slices == 1, settled.flags.millimetres
    layout = output.Layout(kind, (slices, height, width), flat, settled.spacing, millimetres)
    arguments = {
        name: getattr(scan, name) for name in ("sinogram", "sinogram_mask", "proj_geom", "vol_geom")
    }
    arguments |= {name: getattr(flags, name) for name in LIMITS} | options
    with resumable(flags.output, flags.force, name, layout) as volume:
        if flags.scheduler:
            result = _solve_with_dask(arguments, volume, flags.scheduler)
        else:
            result = reconstruct(**arguments, out=volume)
            early = result.iterations < flags.iterations
            cause = "as near as the GPU's back projector gets" if early else "raise --iterations"
            state = "converged" if result.converged else f"NOT converged; {cause}"
            say("solve", f"{result.iterations} iterations, {state}")
        status.stage("writing")
        volume.describe(record_of(settled, settings, result))
    if flags.preview:
        _preview(flags, volume, settled.rows.start, result, settings.tolerance)
    say("wrote", f"{flags.output} {volume.shape[flat:]} in {time.perf_counter() - started:.1f} s")

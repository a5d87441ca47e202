"""`astra-wmg reconstruct`, from the scan's name to the finished file."""

import itertools
import math
import time
from argparse import Namespace
from contextlib import ExitStack
from importlib.metadata import version
from pathlib import Path
from typing import Any

import astra
import numpy as np

from ..io import output
from ..io.correction import Correction, LazySinograms
from ..io.decisions.settling import settle
from ..io.preview import write_preview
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


def _arrays(corrected: Correction, rows: range) -> dict[str, Any]:
    pixels, readings = corrected.count_unusable(rows)
    sinogram = LazySinograms(corrected, rows)
    if readings == len(rows) * sinogram.shape[1] * sinogram.shape[2]:
        raise ValueError("No reading is usable. Check that the flats and darks are not swapped.")
    causes = "dead, " + "moved off, " * bool(corrected.steadying) + "or flat <= dark"
    say("masked", f"{pixels} detector pixels ({causes}), {readings} readings in all")
    mask = LazySinograms(corrected, rows, mask=True) if readings else None
    return {"sinogram": sinogram, "sinogram_mask": mask}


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


def _run(flags: Namespace, spool: Path | None) -> None:
    started = time.perf_counter()
    kind = output.output_format(flags.output)
    _check_targets(flags)
    options = {name: getattr(flags, name) for name in KEYWORDS}
    settings = make_settings(
        options, labels={name: f"--{name.replace('_', '-')}" for name in options}
    )

    given = sorted(item for item in vars(flags).items() if item[0] not in _SAME_IMAGE)
    flags, corrected, beam, rows, size, flat, files = settle(flags, settings, spool)
    name = run_name((version("astra-wmg"), given), [*filter(None, [flags.angles]), *files])
    voxel = flags.voxel_size or beam.at_axis
    say("geometry", f"{beam.kind} beam, {size} x {size} pixels of size {voxel:g}")
    proj_geom, vol_geom = beam.geometries(rows, size, voxel)
    status.stage("reading the scan")
    limits = {name: getattr(flags, name) for name in ("iterations", "min_value", "max_value")}
    arguments = {
        "proj_geom": proj_geom,
        "vol_geom": vol_geom,
        **_arrays(corrected, rows),
        **limits,
        **options,
    }

    slices, height, width = (len(rows), *astra.geom_size(vol_geom))[-3:]
    flat = flat and slices == 1
    with resumable(flags.output, flags.force, name, kind, (slices, height, width), flat) as volume:
        if flags.scheduler:
            result = _solve_with_dask(arguments, volume, flags.scheduler)
        else:
            result = reconstruct(**arguments, out=volume)
        if not flags.scheduler:
            early = result.iterations < flags.iterations
            cause = "as near as the GPU's back projector gets" if early else "raise --iterations"
            state = "converged" if result.converged else f"NOT converged; {cause}"
            say("solve", f"{result.iterations} iterations, {state}")
        record = {
            "version": version("astra-wmg"),
            "regularization": result.regularization,
            "margin": result.margin,
            "rings": result.rings,
            "edge_scale": result.edge_scale,
            "noise_weights": result.noise_weights,
            "centre": beam.unbinned(beam.centre),
            "geometry": flags.geometry,
            "voxel_size": voxel,
            "logarithm": bool(corrected.logarithm),
            "slices": [rows.start, rows.stop],
            "degrees": [round(math.degrees(angle), 4) for angle in beam.angles[[0, -1]]],
            **{
                name: getattr(settings, name)
                for name in (
                    "penalty",
                    "tolerance",
                    "cycle",
                    "solver",
                    "levels",
                    "wavelet",
                    "nested",
                )
            },
            **limits,
            **{
                name: getattr(flags, name)
                for name in ("pixel_size", "source_distance", "detector_distance")
            },
            "scan": str(flags.scan),
            "bin": flags.bin,
            "roll": math.degrees((corrected.steadying or beam).roll),
            "aligned": bool(np.any(beam.across)),
        }
        status.stage("writing")
        volume.describe(record, voxel)
        if flags.preview:
            with output.atomic(flags.preview, flags.force) as picture:
                write_preview(
                    picture, volume.view(), rows.start, result._distances, settings.tolerance
                )
    shape = volume.shape[flat:]
    say("wrote", f"{flags.output} {shape} in {time.perf_counter() - started:.1f} s")

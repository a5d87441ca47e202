"""`astra-wmg reconstruct`, from the scan's name to the finished file. Start at `run`."""

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path

import astra
import numpy as np

from ..formats import output
from ..formats.base import Layout
from ..formats.table import writer_for
from ..geometry import from_astra
from ..inputs.checking import make_problem
from ..inputs.problem import Problem
from ..inputs.settings import Settings
from ..plan.plan import Bin
from ..plan.slabs import INDEPENDENT_SLICES
from ..prepare.free_orbit import FreeOrbit
from ..prepare.opening import opened
from ..prepare.settling import Settled, settle
from ..prepare.unusable import has_unusable
from ..projectors.choice import Preference
from ..reconstruction.result import Result
from ..reconstruction.run import Reconstruction
from ..reconstruction.runners import OnScheduler
from ..runtime import status
from ..runtime.notes import counted, doubting, say, warn
from ..runtime.threads import CORES
from ..survey.refuting import check_geometry
from . import rehearsal
from .job import Job
from .locking import locked
from .preview import PREVIEW_SUFFIX, write_preview
from .record import record_of
from .resuming import JournalledVolume, resumable, run_name


def _check_targets(job: Job) -> None:
    """Refuse the names of outputs now, rather than after the solve."""
    output.protect((job.output, job.preview), (job.scan, job.reading.angles, job.reading.vectors))
    for target in filter(None, (None if job.dry_run else job.output, job.preview)):
        output.check_target(target, job.force)
    if job.preview:
        if job.preview.suffix.lower() != PREVIEW_SUFFIX:
            raise ValueError(f"Give the preview {job.preview} the extension {PREVIEW_SUFFIX}.")
        import matplotlib  # noqa: F401


@contextmanager
def _spool(job: Job) -> Iterator[Path | None]:
    """Yield a name for a plain copy of the images, and remove that copy afterwards."""
    path = output.scratch_beside(job.output)
    try:
        # The workers of a cluster may not see the output's folder.
        yield None if ":" in (job.scheduler or "") else path
    finally:
        path.unlink(missing_ok=True)


def _layout(scan: Settled | FreeOrbit) -> Layout:
    slices, height, width = (len(scan.rows), *astra.geom_size(scan.geometries()[1]))[-3:]
    flat = scan.flat and slices == 1
    return Layout((slices, height, width), flat, scan.spacing, scan.options.millimetres)


def _problem(job: Job, scan: Settled | FreeOrbit) -> Problem:
    geometry = from_astra(*scan.geometries())
    check_geometry(geometry, job.demand.settings)
    mask = replace(scan.sinogram, is_mask=True) if has_unusable(scan.sinogram) else None
    return make_problem(geometry, job.demand.arrays(scan.sinogram, mask))


@contextmanager
def _workers(scheduler: str) -> Iterator[int]:
    """Make a scheduler Dask's active one, and yield how many tasks it can run at once."""
    import dask

    if scheduler in ("threads", "processes"):
        with dask.config.set(scheduler=scheduler):
            yield CORES
    elif ":" in scheduler:
        from distributed import Client

        with Client(scheduler) as client:
            yield max(1, sum(client.nthreads().values()))
    else:
        raise ValueError(
            f"--scheduler takes host:port, 'threads' or 'processes', not {scheduler!a}."
        )


def _solve(job: Job, problem: Problem, settings: Settings, volume: JournalledVolume) -> Result:
    with ExitStack() as stack:
        runner = None
        if job.scheduler:
            runner = OnScheduler(stack.enter_context(_workers(job.scheduler)), settings.threads)
            problem = replace(problem, arrays=problem.arrays.for_dask(INDEPENDENT_SLICES))
        reconstruction = Reconstruction(problem, settings, Preference(), runner)
        reconstruction.run(1 if settings.filter else job.iterations, volume)
    result = reconstruction.result(volume)
    if not settings.filter:
        say("solve", _outcome(result, job.iterations))
    if reconstruction.shortfall:
        warn(reconstruction.shortfall)
    return result


def _outcome(result: Result, most: int) -> str:
    iterations = counted(result.iterations, "iteration")
    if result.converged:
        return f"The solve converged in {iterations}."
    if result.iterations < most:
        return f"The solve has NOT converged: it ended after {iterations}, short of the tolerance."
    return f"The solve has NOT converged in {iterations}. Raise --iterations."


def _shape(layout: Layout) -> str:
    return " x ".join(map(str, layout.stored_shape))


def _rehearse(job: Job, scan: Settled | FreeOrbit, problem: Problem, settings: Settings) -> None:
    plan = Reconstruction(problem, settings, Preference()).rehearse()
    is_cut, layout = any(isinstance(step, Bin) for step in plan.steps), _layout(scan)
    say("plan", plan.notes[-1].detail)
    slices = problem.slices or 1
    say("time", rehearsal.forecast(problem.geometry, slices, settings.method, is_cut))
    if job.preview:
        if isinstance(scan, Settled):
            look, what = rehearsal.quick_look(scan, layout), "a filtered back projection"
        else:
            look, what = rehearsal.rough_image(problem, layout), "a rough image"
        with output.atomic(job.preview, job.force) as picture:
            write_preview(picture, *look, 0, np.empty(0), 0)
        say("preview", f"{job.preview} shows {what} of the binned scan.")
    say(
        "dry run",
        f"{job.output} would hold {_shape(layout)} values. Leave out --dry-run to write it.",
    )


def run(job: Job) -> None:
    """Reconstruct one scan: open it, settle what it means, solve it, and write the volume."""
    started, writer = time.perf_counter(), writer_for(job.output)
    _check_targets(job)
    # Reading checks the data, in the command's own terms and with its ways to go on.
    settings = replace(job.demand.settings, check_data=False)
    lock = nullcontext() if job.dry_run else locked(job.output)
    with lock, _spool(job) as spool, doubting({}) as doubts:
        raw = opened(job.scan, job.reading)
        output.protect((job.output, job.preview), raw.files)
        scan = settle(raw, job.reading, job.demand, spool)
        problem, layout = _problem(job, scan), _layout(scan)
        if job.dry_run:
            return _rehearse(job, scan, problem, settings)
        name = run_name((version("astra-wmg"), job.identity), raw.files)
        with resumable(job.output, job.force, name, writer, layout) as volume:
            result = _solve(job, problem, settings, volume)
            status.stage("writing")
            volume.describe(record_of(job, scan, raw.setup, result, list(doubts.values())))
    if job.preview:
        tolerance = settings.tolerance if isinstance(result.tolerance, str) else result.tolerance
        try:
            with output.atomic(job.preview, job.force) as picture:
                convergence = result._distances, tolerance
                write_preview(picture, volume.view(), layout, scan.rows.start, *convergence)
        except Exception as error:  # Whatever went wrong, the volume is worth more.
            warn(f"The volume is written, but not its preview: {error}")
    seconds = time.perf_counter() - started
    say("wrote", f"{job.output} holds {_shape(layout)} values, after {seconds:.1f} s.")

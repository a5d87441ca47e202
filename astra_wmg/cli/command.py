"""`astra-wmg reconstruct`, from the scan's name to the finished file."""

import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path

import astra

from ..geometry import from_astra
from ..inputs.arrays import Arrays
from ..inputs.checking import make_problem
from ..inputs.settings import KEYWORDS, Settings, make_settings
from ..io import output
from ..io.api import Scan, read_scan
from ..io.preview import write_preview
from ..io.record import record_of
from ..io.resuming import JournalledVolume, resumable, run_name
from ..plan.slabs import INDEPENDENT_SLICES
from ..projectors.choice import Preference
from ..reconstruction.result import Result
from ..reconstruction.run import Reconstruction
from ..reconstruction.runners import OnScheduler
from ..runtime import checks, status
from ..runtime.notes import counted, say, warn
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


@contextmanager
def _spool(flags: Namespace) -> Iterator[Path | None]:
    """Yield a name for a plain copy of the images, and remove that copy afterwards."""
    path = output.scratch_beside(flags.output)
    try:
        # The workers of a cluster may not see the output's folder.
        yield None if ":" in (flags.scheduler or "") else path
    finally:
        path.unlink(missing_ok=True)


def _volume(flags: Namespace, kind: str, scan: Scan) -> AbstractContextManager[JournalledVolume]:
    """Open the output, which keeps the finished slabs of an interrupted run with the same flags."""
    settled = scan._settled
    given = sorted(each for each in vars(flags).items() if each[0] not in _SAME_IMAGE)
    name = run_name((version("astra-wmg"), given), [*filter(None, [flags.angles]), *settled.files])
    slices, height, width = (len(settled.rows), *astra.geom_size(scan.vol_geom))[-3:]
    flat, millimetres = settled.flat and slices == 1, settled.flags.millimetres
    layout = output.Layout(kind, (slices, height, width), flat, settled.spacing, millimetres)
    return resumable(flags.output, flags.force, name, layout)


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


def _solve(flags: Namespace, scan: Scan, settings: Settings, volume: JournalledVolume) -> Result:
    bounds = {"min_value": flags.min_value, "max_value": flags.max_value}
    arrays = Arrays(scan.sinogram, sinogram_mask=scan.sinogram_mask, **bounds)
    problem = make_problem(from_astra(scan.proj_geom, scan.vol_geom), arrays)
    with ExitStack() as stack:
        runner = None
        if flags.scheduler:
            runner = OnScheduler(stack.enter_context(_workers(flags.scheduler)), settings.threads)
            problem = replace(problem, arrays=problem.arrays.for_dask(INDEPENDENT_SLICES))
        reconstruction = Reconstruction(problem, settings, Preference(), runner)
        reconstruction.run(flags.iterations, volume)
    return reconstruction.result(volume)


def _outcome(result: Result, most: int) -> str:
    iterations = counted(result.iterations, "iteration")
    if result.converged:
        return f"The solve converged in {iterations}."
    if result.iterations < most:
        return f"The solve has NOT converged: it ended after {iterations}, short of the tolerance."
    return f"The solve has NOT converged in {iterations}. Raise --iterations."


def _preview(
    flags: Namespace, volume: JournalledVolume, first: int, result: Result, tolerance: float
) -> None:
    try:
        with output.atomic(flags.preview, flags.force) as picture:
            write_preview(picture, volume.view(), first, result._distances, tolerance)
    except Exception as error:  # Whatever went wrong, the volume is worth more.
        warn(f"The volume is written, but not its preview: {error}")


def run(flags: Namespace) -> None:
    """Reconstruct one scan: check the flags, read it, solve it, and write the volume."""
    started, kind = time.perf_counter(), output.output_format(flags.output)
    _check_targets(flags)
    checks.count("--iterations", flags.iterations, 0)
    labels = {name: f"--{name.replace('_', '-')}" for name in KEYWORDS}
    settings = make_settings({name: getattr(flags, name) for name in KEYWORDS}, labels=labels)
    with _spool(flags) as spool:
        scan = read_scan(flags, settings, spool)
        with _volume(flags, kind, scan) as volume:
            result = _solve(flags, scan, settings, volume)
            say("solve", _outcome(result, flags.iterations))
            status.stage("writing")
            volume.describe(record_of(scan._settled, settings, result))
    if flags.preview:
        _preview(flags, volume, scan._settled.rows.start, result, settings.tolerance)
    shape = " x ".join(map(str, volume.shape[scan._settled.flat and volume.shape[0] == 1 :]))
    say(
        "wrote",
        f"{flags.output} holds {shape} values, after {time.perf_counter() - started:.1f} s.",
    )

"""`astra-wmg reconstruct`, from the scan's name to the finished file."""

import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path

import astra
import numpy as np

from ..formats import output
from ..geometry import from_astra
from ..inputs.arrays import Arrays
from ..inputs.checking import make_problem
from ..inputs.problem import Problem
from ..inputs.settings import KEYWORDS, WARN, Settings, make_settings
from ..plan.plan import Bin
from ..plan.slabs import INDEPENDENT_SLICES
from ..prepare.api import Scan, read_scan
from ..prepare.sizing import stated_bounds
from ..projectors.choice import Preference
from ..reconstruction.result import Result
from ..reconstruction.run import Reconstruction
from ..reconstruction.runners import OnScheduler
from ..runtime import checks, status
from ..runtime.notes import counted, say, warn
from ..runtime.threads import CORES
from ..runtime.vectors import Array
from . import rehearsal
from .locking import locked
from .preview import write_preview
from .record import record_of
from .resuming import JournalledVolume, resumable, run_name

# Flags that may change when a run is taken up again.
_SAME_IMAGE = ("force", "progress", "preview", "threads", "max_memory", "scheduler")
# These flags belong to the iterative methods, as do all the solver's options but those.
_ITERATIVE, _ANY_METHOD = (
    ("min_value", "max_value", "scheduler"),
    ("rings", "beam_hardening", "max_memory", "threads", "progress"),
)


def _check_targets(flags: Namespace) -> None:
    output.protect((flags.output, flags.preview), (flags.scan, flags.angles))
    for target in filter(None, (None if flags.dry_run else flags.output, flags.preview)):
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


def _layout(kind: str, scan: Scan) -> output.Layout:
    settled = scan._settled
    slices, height, width = (len(settled.rows), *astra.geom_size(scan.vol_geom))[-3:]
    flat, millimetres = settled.flat and slices == 1, settled.flags.millimetres
    return output.Layout(kind, (slices, height, width), flat, settled.spacing, millimetres)


def _volume(
    flags: Namespace, layout: output.Layout, scan: Scan
) -> AbstractContextManager[JournalledVolume]:
    """Open the output, which keeps the finished slabs of an interrupted run with the same flags."""
    given = sorted(each for each in vars(flags).items() if each[0] not in _SAME_IMAGE)
    files = [*filter(None, [flags.angles]), *scan._settled.files]
    return resumable(
        flags.output, flags.force, run_name((version("astra-wmg"), given), files), layout
    )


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


def _problem(flags: Namespace, scan: Scan) -> Problem:
    arrays = Arrays(scan.sinogram, sinogram_mask=scan.sinogram_mask, **stated_bounds(flags))
    return make_problem(from_astra(scan.proj_geom, scan.vol_geom), arrays)


def _solve(flags: Namespace, scan: Scan, settings: Settings, volume: JournalledVolume) -> Result:
    problem = _problem(flags, scan)
    with ExitStack() as stack:
        runner = None
        if flags.scheduler:
            runner = OnScheduler(stack.enter_context(_workers(flags.scheduler)), settings.threads)
            problem = replace(problem, arrays=problem.arrays.for_dask(INDEPENDENT_SLICES))
        reconstruction = Reconstruction(problem, settings, Preference(), runner)
        reconstruction.run(1 if settings.filter else flags.iterations, volume)
    result = reconstruction.result(volume)
    if not settings.filter:
        say("solve", _outcome(result, flags.iterations))
    return result


def _outcome(result: Result, most: int) -> str:
    iterations = counted(result.iterations, "iteration")
    if result.converged:
        return f"The solve converged in {iterations}."
    if result.iterations < most:
        return f"The solve has NOT converged: it ended after {iterations}, short of the tolerance."
    return f"The solve has NOT converged in {iterations}. Raise --iterations."


def _preview(
    flags: Namespace,
    volume: Array,
    layout: output.Layout,
    first: int,
    distances: Array,
    tolerance: float,
) -> None:
    with output.atomic(flags.preview, flags.force) as picture:
        write_preview(picture, volume, layout, first, distances, tolerance)


def _settings(flags: Namespace) -> Settings:
    """Return the solver's options, and refuse those that the method does not have."""
    checks.count("--iterations", flags.iterations, 0)
    labels = {name: f"--{name.replace('_', '-')}" for name in (*KEYWORDS, *_ITERATIVE)}
    given = {name: getattr(flags, name) for name in KEYWORDS}
    if flags.method == "fbp":
        unused = [
            label
            for name, label in labels.items()
            if name not in _ANY_METHOD and getattr(flags, name) is not None
        ]
        if unused:
            raise ValueError(f"--method fbp has no use for {' and '.join(unused)}. Leave that out.")
    preset = {"mbir": "WMG-MBIR", "fbp": "FBP"}.get(flags.method, "WMG")
    labels["sinogram_mask"] = "--skip-views or --columns"
    settings = make_settings(given, preset, labels, finds_bound=flags.max_value == "auto")
    if flags.method == "mbir" and settings.method != "mbir":
        raise ValueError(f"--method mbir has its own penalty, not {flags.penalty}. Give only one.")
    return settings


def _for_chosen_slices(settings: Settings, scan: Scan) -> Settings:
    """Let a cone beam solve what else its rays cross, even if lambda is stated."""
    is_part = scan._settled.seen != scan._settled.rows
    return replace(settings, margin="auto") if is_part and settings.margin == WARN else settings


def _rehearse(flags: Namespace, scan: Scan, settings: Settings, layout: output.Layout) -> None:
    problem = _problem(flags, scan)
    plan = Reconstruction(problem, settings, Preference()).rehearse()
    is_cut = any(isinstance(step, Bin) for step in plan.steps)
    say("plan", plan.notes[-1].detail)
    say(
        "time",
        rehearsal.forecast(scan, problem.geometry, problem.slices or 1, settings.method, is_cut),
    )
    if flags.preview:
        _preview(flags, *rehearsal.quick_look(scan, layout), 0, np.empty(0), 0)
        say("preview", f"{flags.preview} shows a filtered back projection of the binned scan.")
    shape = " x ".join(map(str, layout.shape[layout.flat :]))
    say("dry run", f"{flags.output} would hold {shape} values. Leave out --dry-run to write it.")


def run(flags: Namespace) -> None:
    """Reconstruct one scan: check the flags, read it, solve it, and write the volume."""
    flags.output = flags.output or Path(f"{flags.scan.resolve().stem}-wmg.tif")
    started, kind = time.perf_counter(), output.output_format(flags.output)
    _check_targets(flags)
    settings = _settings(flags)
    with nullcontext() if flags.dry_run else locked(flags.output), _spool(flags) as spool:
        scan = read_scan(flags, settings, spool)
        settings, layout = _for_chosen_slices(settings, scan), _layout(kind, scan)
        if flags.dry_run:
            return _rehearse(flags, scan, settings, layout)
        with _volume(flags, layout, scan) as volume:
            result = _solve(flags, scan, settings, volume)
            status.stage("writing")
            volume.describe(record_of(scan._settled, settings, result))
    if flags.preview:
        try:
            _preview(
                flags,
                volume.view(),
                layout,
                scan._settled.rows.start,
                result._distances,
                settings.tolerance,
            )
        except Exception as error:  # Whatever went wrong, the volume is worth more.
            warn(f"The volume is written, but not its preview: {error}")
    shape = " x ".join(map(str, layout.shape[layout.flat :]))
    say(
        "wrote",
        f"{flags.output} holds {shape} values, after {time.perf_counter() - started:.1f} s.",
    )

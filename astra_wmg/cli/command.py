"""`astra-wmg reconstruct`, from the scan's name to the finished file. Start at `run`."""

import time
from importlib.metadata import version

from ..formats import output
from ..formats.base import Layout
from ..formats.description import RawScan
from ..prepare.opening import opened
from ..prepare.settling import settle
from ..reconstruction.result import Result
from ..runtime import status
from ..runtime.notes import doubting, say, warn
from ..runtime.vectors import Array
from .comparing import compare
from .job import Job
from .locking import locked
from .preview import PREVIEW_SUFFIX, write_preview
from .record import record_of
from .rehearsal import rehearse
from .resuming import refuse_to_discard, resumable, run_name, swept
from .solving import layout_of, problem_of, solve
from .target import Target


def _check_targets(job: Job) -> None:
    """Refuse the names of outputs now, rather than after the solve."""
    job.target.check_name()
    named = job.scan, job.reading.angles, job.reading.vectors
    output.protect((job.target.name, job.preview), named)
    if not (job.dry_run or job.rivals):
        job.target.check()
    if job.preview:
        output.check_target(job.preview, job.target.force)
        if job.preview.suffix.lower() != PREVIEW_SUFFIX:
            raise ValueError(f"Give the preview {job.preview} the extension {PREVIEW_SUFFIX}.")
        import matplotlib  # noqa: F401


def _protect(job: Job, target: Target, raw: RawScan) -> None:
    folders = {path.parent for path in raw.images.files} if target.is_folder else ()
    output.protect((target.name, *target.files, job.preview), (*raw.files, *folders))


def _draw(job: Job, volume: Array, layout: Layout, first_slice: int, result: Result) -> None:
    assert job.preview is not None
    tolerance = job.settings.tolerance if isinstance(result.tolerance, str) else result.tolerance
    try:
        with output.atomic(job.preview, job.target.force) as picture:
            write_preview(picture, volume, layout, first_slice, (result._distances, tolerance))
    except Exception as error:  # Whatever went wrong, the volume is worth more.
        warn(f"The volume is written, but not its preview: {error}")


def _reconstruct(job: Job) -> None:
    started, anchor = time.perf_counter(), job.target.anchor
    with locked(anchor, str(job.target)), swept(anchor), doubting({}) as doubts:
        _protect(job, job.target, raw := opened(job.scan, job.reading))
        name = run_name((version("astra-wmg"), job.identity), raw.files)
        if not job.target.force:
            refuse_to_discard(anchor, name)
        # The workers of a cluster may not see the output's folder.
        spool = None if ":" in (job.scheduler or "") else output.scratch_beside(anchor)
        scan = settle(raw, job.reading, job.demand, spool)
        problem, layout = problem_of(job, scan), layout_of(scan)
        _protect(job, target := job.target.suited_to(layout), raw)
        target.check()
        before = target.stamp()
        try:
            with resumable(anchor, name, target.writer, layout) as volume:
                result = solve(job, problem, volume)
                status.stage("writing")
                record = record_of(job, scan, raw, result, list(doubts.values()))
                target.receive(volume, layout, record, anchor)
            if job.preview:
                _draw(job, volume.view(), layout, scan.rows.start, result)
        except KeyboardInterrupt:
            if target.stamp() == before:
                raise
            lacking = ", but not its preview" * bool(job.preview)
            raise KeyboardInterrupt(f"{target} is written{lacking}.") from None
    say("wrote", f"{target} holds {layout} values, after {time.perf_counter() - started:.1f} s.")


def run(job: Job) -> None:
    """Reconstruct one scan: open it, settle what it means, solve it, and write the volume."""
    _check_targets(job)
    (compare if job.rivals else rehearse if job.dry_run else _reconstruct)(job)

"""`--try`: one slice at full resolution for each value of a flag, side by side."""

import tempfile
from contextlib import nullcontext
from dataclasses import replace

import numpy as np

from ..formats import output
from ..formats.base import Layout
from ..prepare.free_orbit import FreeOrbit
from ..prepare.opening import opened
from ..prepare.settling import Settled, settle
from ..runtime.notes import quietly, say
from ..runtime.vectors import Array
from .job import Job
from .preview import write_comparison
from .solving import layout_of, problem_of, solve


def _middle_slice(job: Job, scan: Settled | FreeOrbit) -> tuple[Array, Layout]:
    part = scan.one_slice()
    layout = layout_of(part)
    image = np.empty(layout.shape, np.float32)
    solve(replace(job, scheduler=None), problem_of(job, part), image)
    return image[len(image) // 2], layout


def compare(job: Job) -> None:
    """Draw the rivals of a job. Only the first one's decisions are printed."""
    assert job.preview is not None
    panels, reading = list[tuple[str, Array, Layout]](), None
    with tempfile.TemporaryFile() as spool:
        for title, rival in job.rivals:
            with quietly() if panels else nullcontext():
                if rival.reading != reading:
                    raw = opened(rival.scan, reading := rival.reading)
                    output.protect([job.preview], raw.files)
                    scan = settle(raw, reading, None, spool)
                panels.append((title, *_middle_slice(rival, scan)))
    with output.atomic(job.preview, job.target.force) as picture:
        write_comparison(picture, panels)
    titles = ", ".join(title for title, _ in job.rivals)
    say("preview", f"{job.preview} shows the middle slice with {titles}. No volume is written.")

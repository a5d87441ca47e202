"""`--dry-run`: what a run would take, and a quick look at the scan."""

import math
import tempfile
import time
from dataclasses import replace

import numpy as np
import scipy

from ..alignment.bands import FILLED, binned_views
from ..formats import output
from ..formats.base import Layout
from ..geometry import Geometry
from ..inputs.problem import Problem
from ..multigrid.binning import Binning
from ..objective.system import Tally
from ..plan.plan import Bin
from ..prepare.free_orbit import FreeOrbit
from ..prepare.opening import opened
from ..prepare.settling import Settled, settle
from ..projectors.choice import Preference
from ..projectors.native.choice import joseph
from ..reconstruction.fbp import fbp
from ..reconstruction.run import Reconstruction
from ..runtime.notes import say
from ..runtime.vectors import Array
from ..survey.miniature import Miniature
from ..survey.pyramid import Pyramid
from .job import Job
from .preview import write_preview
from .solving import layout_of, problem_of

# A default run takes about the time of this many pairs, by the method.
_PAIRS = {"wmg": 14, "mbir": 25, "fbp": 1.5}
# Slabs of a cone beam overlap, and come after a binned solve.
_CUT = 1.7
# The speed of this machine is measured on a scan of at most this many pixels a side and views.
_TRIAL = {2: 384, 3: 96}
# The quick look has at most this many pixels a side.
_LOOK = 128
# The part that is shown at full resolution has this many.
_PART = 4 * _LOOK


def duration(seconds: float) -> str:
    """Return a rough time in words."""
    minutes = seconds / 60
    return f"{seconds:.0f} s" if minutes < 2 else f"{minutes:.0f} min"


def _pair_seconds(geometry: Geometry) -> float:
    projector, times = joseph(geometry, np.dtype(np.float32)), []
    for _ in range(3):  # The first may compile.
        started = time.perf_counter()
        projector.back(projector.forward(np.ones((*geometry.dims, 1), np.float32)))
        times.append(time.perf_counter() - started)
    return min(times)


def forecast(geometry: Geometry, slices: int, method: str, is_cut: bool) -> str:
    """Return a sentence on the time of the solve, from that of a small scan like it."""
    most = _TRIAL[geometry.ndim]
    trial = geometry.of_views(slice(0, None, -(-geometry.dimsd[-2] // most)))
    while max(trial.dims) > most:
        trial = Binning(trial).coarse

    def work(each: Geometry) -> int:
        return math.prod(each.dims) * each.dimsd[-2]

    pair = _pair_seconds(trial) * slices * work(geometry) / work(trial)
    seconds = max(pair * _PAIRS[method] * (_CUT if is_cut else 1), 1)
    about = duration(seconds)
    fourier = " Large slices take less, since they begin in Fourier space." * (geometry.ndim == 2)
    return (
        f"The solve should take about {about} on this machine, to within a factor of two and "
        f"without reading and writing.{fourier}"
    )


def quick_look(settled: Settled, layout: Layout) -> tuple[Array, Layout]:
    """Return a filtered back projection of the binned scan, and its layout."""
    factor = -(-settled.beam.columns // _LOOK)
    seen, step = settled.seen, -(-len(settled.beam.angles) // (3 * _LOOK))
    beam = replace(settled.beam, rows=len(seen), centre_row=settled.beam.centre_row - seen.start)
    small = beam.binned(factor).of_views(np.arange(0, len(beam.angles), step))
    data = binned_views(settled.sinogram, slice(0, None, step), beam.rows // small.rows, factor)
    options = replace(settled.options, voxel_size=factor * settled.voxel, box=None)
    rows, size = range(small.rows), max(settled.size // factor, 1)
    look = settled._replace(options=options, beam=small, rows=rows, size=size)
    volume = fbp(data, *look.geometries(), "hann")
    return volume, layout._replace(shape=volume.shape, spacing=look.spacing)


def rough_image(problem: Problem, layout: Layout) -> tuple[Array, Layout]:
    """Return the same for any orbit, by a short solve. Of a stack it shows the middle slice."""
    middle = problem.height // 2
    part = problem.rows(slice(middle, middle + 1)).in_memory() if problem.slices else problem
    small = Miniature.of([Pyramid(part, math.inf)], _LOOK / 2, Tally())
    volume = np.array(small.solve().image[..., 0], ndmin=3)
    z, y, x = (small.scale * each for each in layout.spacing)
    return volume, layout._replace(shape=volume.shape, spacing=(z, y, x))


def fine_look(settled: Settled, rough: Array) -> tuple[str, Array]:
    """Return the part of one slice that has the most edges in a rough volume, at full size.

    A wrong axis doubles edges by a few pixels, which no binned image shows.
    """
    edges = np.square(np.gradient(rough, axis=(1, 2))).sum(axis=0)
    height = (np.arange(len(rough)) + 0.5) / len(rough) * len(settled.seen) + settled.seen.start
    rows = height.clip(settled.rows.start, settled.rows.stop - 1).astype(int)
    # In a cone beam the fewest rows cross the slices near the source's plane.
    energies = edges.sum(axis=(1, 2))
    filled = np.flatnonzero(energies >= FILLED * energies.max())
    chosen = filled[np.abs(rows[filled] - settled.beam.centre_row).argmin()]
    factor, side = settled.size / rough.shape[1], min(_PART, settled.size)
    sums = scipy.ndimage.uniform_filter(
        edges[chosen], max(round(side / factor), 1), mode="constant"
    )
    middle = (np.array(np.unravel_index(sums.argmax(), sums.shape)) + 0.5) * factor
    top, left = (middle - side / 2).clip(0, settled.size - side).astype(int).tolist()
    box = settled.options.box or (slice(top, top + side), slice(left, left + side))
    row = int(rows[chosen])
    part = settled._replace(options=replace(settled.options, box=box), rows=range(row, row + 1))
    image = fbp(part.sinogram[...], *part.geometries(), "hann")
    spans = (range(settled.size)[each] for each in box)
    return f"slice {row} at {','.join(f'{each.start}:{each.stop}' for each in spans)}", image[
        len(image) // 2
    ]


def _draw(job: Job, scan: Settled | FreeOrbit, problem: Problem, layout: Layout) -> None:
    assert job.preview is not None
    detail, what = None, "a rough image of the binned scan"
    if isinstance(scan, Settled):
        look, what = quick_look(scan, layout), "a filtered back projection of the binned scan"
        if look[0].shape[1] < scan.size or scan.options.box:
            detail, what = fine_look(scan, look[0]), f"{what}, and a part at full resolution"
    else:
        look = rough_image(problem, layout)
    with output.atomic(job.preview, job.target.force) as picture:
        write_preview(picture, *look, 0, detail=detail)
    say("preview", f"{job.preview} shows {what}.")


def rehearse(job: Job) -> None:
    """Print the decisions, the plan and its time, and draw any preview."""
    raw = opened(job.scan, job.reading)
    output.protect([job.preview], raw.files)
    with tempfile.TemporaryFile() as spool:
        scan = settle(raw, job.reading, job.demand, spool)
        problem, layout = problem_of(job, scan), layout_of(scan)
        plan = Reconstruction(problem, job.settings, Preference()).rehearse()
        is_cut = any(isinstance(step, Bin) for step in plan.steps)
        say("plan", plan.notes[-1].detail)
        say("time", forecast(problem.geometry, problem.slices or 1, job.settings.method, is_cut))
        if job.preview:
            _draw(job, scan, problem, layout)
    target = job.target.suited_to(layout)
    say("dry run", f"{target} would hold {layout} values. Leave out --dry-run to write it.")

"""`--dry-run`: what a run would take, and a quick look at the scan."""

import math
import time
from dataclasses import replace

import numpy as np

from ..alignment.bands import binned_views
from ..formats.base import Layout
from ..geometry import Geometry
from ..inputs.problem import Problem
from ..multigrid.binning import Binning
from ..objective.system import Tally
from ..prepare.settling import Settled
from ..projectors.native.choice import joseph
from ..reconstruction.fbp import fbp
from ..runtime.vectors import Array
from ..survey.miniature import Miniature
from ..survey.pyramid import Pyramid

# A default run takes about the time of this many pairs, by the method.
_PAIRS = {"wmg": 14, "mbir": 25, "fbp": 1.5}
# Slabs of a cone beam overlap, and come after a binned solve.
_CUT = 1.7
# The speed of this machine is measured on a scan of at most this many pixels a side and views.
_TRIAL = {2: 384, 3: 96}
# The quick look has at most this many pixels a side.
_LOOK = 128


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
    options = replace(settled.options, voxel_size=factor * settled.voxel)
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

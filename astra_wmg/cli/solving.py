"""The problem that a settled scan poses, and its solve."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

import astra

from ..formats.base import Layout
from ..geometry import from_astra
from ..inputs.checking import make_problem
from ..inputs.problem import Problem
from ..plan.slabs import INDEPENDENT_SLICES
from ..prepare.free_orbit import FreeOrbit
from ..prepare.settling import Settled
from ..prepare.unusable import has_unusable
from ..projectors.choice import Preference
from ..reconstruction.result import Result
from ..reconstruction.run import Reconstruction
from ..reconstruction.runners import OnScheduler
from ..runtime.notes import counted, say, warn
from ..runtime.threads import CORES
from ..survey.refuting import check_geometry
from .job import Job


def layout_of(scan: Settled | FreeOrbit) -> Layout:
    """Return the shape and the scale of a scan's volume."""
    slices, height, width = (len(scan.rows), *astra.geom_size(scan.geometries()[1]))[-3:]
    flat = scan.flat and slices == 1
    return Layout((slices, height, width), flat, scan.spacing, scan.options.millimetres)


def problem_of(job: Job, scan: Settled | FreeOrbit) -> Problem:
    """Return the problem, with a mask if some readings cannot be used."""
    geometry = from_astra(*scan.geometries())
    check_geometry(geometry, job.demand.settings)
    mask = replace(scan.sinogram, is_mask=True) if has_unusable(scan.sinogram) else None
    return replace(make_problem(geometry, job.demand.arrays(scan.sinogram, mask)), is_checked=True)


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


def solve(job: Job, problem: Problem, volume: Any) -> Result:
    """Solve into a volume, and say how that ended."""
    settings = job.settings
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

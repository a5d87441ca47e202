"""`fbp`: filtered back projection, and FDK for a cone beam."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from ..analytic.back_projection import Taps
from ..analytic.filters import check_window, named_taps, taps_for_voxels
from ..geometry import from_astra
from ..inputs.arrays import Arrays
from ..inputs.checking import make_problem
from ..inputs.outputs import output_for
from ..inputs.problem import Problem
from ..inputs.settings import Settings
from ..plan.analytic import back_projection_plan
from ..plan.plan import Correct
from ..plan.words import fault_notes
from ..runtime import memory, status
from ..runtime.notes import Note, counted, say
from ..runtime.threads import limit_threads
from ..survey.faults.search import Faults
from ..survey.hardening import linearising
from ..survey.pyramid import Pyramid
from ..survey.samples import Allowance, take_sample
from ..survey.views import views_with_readings
from .executor import Executor
from .result import Result


def _named_taps(name: str, problem: Problem) -> Taps:
    return cache(partial(taps_for_voxels, name, problem.geometry.shadow[1]))


def filtered_back_projection(problem: Problem, out: Any, taps: Taps) -> None:
    """Plan a filtered back projection and run it. The arguments are those of the plan."""
    plan = back_projection_plan(problem, taps, views_with_readings(problem))
    with status.showing(None):
        Executor().run(plan, Pyramid(problem, 0), 0, out)


def repaired_back_projection(
    problem: Problem, settings: Settings, out: Any, dry: bool = False
) -> Result:
    """Repair a scan as an iterative run would, and give its filtered back projection to `out`.

    With `dry`, only decide and say what would be done.
    """
    budget, is_stack = memory.budget(settings.max_memory), (problem.slices or 1) > 1
    repairs, executor, faults = settings.rings is True, Executor(), Faults()
    with limit_threads(settings.threads), status.showing(settings.progress):
        curve = linearising(problem, settings, Allowance(budget / 2, budget / 8, 1, False))
        problem = problem.corrected_by(*curve.steps)
        if repairs and not is_stack:
            faults = take_sample(problem, settings, problem.geometry.ndim == 2, 0).faults
        taps = _named_taps("ram-lak", problem)
        used = views_with_readings(problem.corrected_by(*faults.corrections))
        plan = back_projection_plan(problem, taps, used, budget, repairs and is_stack)
        slabs = counted(len(plan.steps), "slab")
        plan = replace(plan, steps=(Correct(faults.corrections), *plan.steps))
        if not dry:
            executor.run(plan, Pyramid(problem, 0), 0, out)
    notes = [*fault_notes({**faults.findings, **executor.ledger.findings}, settings)]
    notes.append(
        Note(
            "plan",
            "",
            f"The views are back-projected in {slabs}, within {memory.readable(budget)}.",
        )
    )
    lines = tuple(say(*note) for note in (*curve.notes, *notes))
    return Result(
        out,
        0,
        True,
        None,
        np.empty(0),
        1,
        rings=len(notes) > 1,
        beam_hardening=curve.reported,
        notes=lines,
    )


def fbp(
    sinogram: Any,
    proj_geom: Mapping[str, Any],
    vol_geom: Mapping[str, Any],
    filter: str = "ram-lak",
    *,
    out: Any = None,
    sinogram_mask: Any = None,
) -> Any:
    """Reconstruct by filtered back projection; in a cone beam, by the FDK method.

    Views are weighed by the angle that they stand for, and lines that were measured twice count
    once. So uneven angles, short scans and offset detectors need no option. An object that the
    detector cuts off is continued, and data that are finer than the voxels are smoothed to them.

    Parameters
    ----------
    sinogram : array
        Line integrals, as for `reconstruct`. It may be on disk, and is never changed.
    proj_geom, vol_geom : dict
        From ``astra.create_proj_geom`` and ``astra.create_vol_geom``.
    filter : str
        One of ASTRA's, such as 'ram-lak', 'shepp-logan', 'cosine', 'hamming' or 'hann'.
    out : array, optional
        A floating-point array that receives the image, slab by slab.
    sinogram_mask : array, optional
        Nonzero for the readings to use. The others, and any that are NaN, are filled in from their
        neighbours.

    Returns
    -------
    array
        The image in float32, or `out`.

    Raises
    ------
    ValueError
        For wrong shapes, unmasked inf, no usable reading, or a scan that does not turn about z on
        one level.

    Examples
    --------
    >>> import astra, astra_wmg, numpy as np
    >>> proj_geom = astra.create_proj_geom("parallel", 1, 64, np.arange(90) * np.pi / 90)
    >>> disc = 2 * np.sqrt(np.maximum(20**2 - (np.arange(64) - 31.5) ** 2, 0))
    >>> image = astra_wmg.fbp(np.tile(disc, (90, 1)), proj_geom, astra.create_vol_geom(64))
    >>> round(float(image[32, 32]), 1)
    1.0
    """
    arrays = Arrays(sinogram, sinogram_mask=sinogram_mask)
    problem = replace(make_problem(from_astra(proj_geom, vol_geom), arrays), skips_nan=True)
    check_window(str(filter).lower(), named_taps(filter, problem.geometry.dimsd[-1]))
    image, target = output_for(out, problem.dims, sinogram)
    filtered_back_projection(problem, target, _named_taps(filter, problem))
    return image

"""`fbp`: filtered back projection, and FDK for a cone beam."""

from collections.abc import Mapping
from functools import cache, partial
from typing import Any

from ..analytic.back_projection import Taps
from ..analytic.filters import check_window, named_taps
from ..geometry import from_astra
from ..inputs.arrays import Arrays
from ..inputs.checking import make_problem
from ..inputs.outputs import output_for
from ..inputs.problem import Problem
from ..plan.analytic import back_projection_plan
from ..runtime import status
from ..survey.pyramid import Pyramid
from .executor import Executor


def filtered_back_projection(problem: Problem, out: Any, taps: Taps, even: bool = False) -> None:
    """Plan a filtered back projection and run it. The arguments are those of the plan."""
    plan = back_projection_plan(problem, taps, even)
    with status.showing(None):
        Executor().run(plan, Pyramid(problem, 0), 0, out)


def fbp(
    sinogram: Any,
    proj_geom: Mapping[str, Any],
    vol_geom: Mapping[str, Any],
    filter: str = "ram-lak",
    *,
    out: Any = None,
) -> Any:
    """Reconstruct by filtered back projection; in a cone beam, by the FDK method.

    Views are weighed by the angle that they stand for, and lines that were measured twice count
    once. So uneven angles, short scans and offset detectors need no option.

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

    Returns
    -------
    array
        The image in float32, or `out`.

    Raises
    ------
    ValueError
        For wrong shapes, NaN or inf, or a scan that does not turn about z on one level.

    Examples
    --------
    >>> import astra, astra_wmg, numpy as np
    >>> proj_geom = astra.create_proj_geom("parallel", 1, 64, np.arange(90) * np.pi / 90)
    >>> disc = 2 * np.sqrt(np.maximum(20**2 - (np.arange(64) - 31.5) ** 2, 0))
    >>> image = astra_wmg.fbp(np.tile(disc, (90, 1)), proj_geom, astra.create_vol_geom(64))
    >>> round(float(image[32, 32]), 1)
    1.0
    """
    problem = make_problem(from_astra(proj_geom, vol_geom), Arrays(sinogram))
    taps = cache(partial(named_taps, filter))
    check_window(str(filter).lower(), taps(problem.geometry.dimsd[-1]))
    image, target = output_for(out, problem.dims, sinogram)
    filtered_back_projection(problem, target, taps)
    return image

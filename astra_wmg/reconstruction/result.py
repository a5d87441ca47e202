"""What a reconstruction returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..runtime.vectors import Array


@dataclass(frozen=True)
class Result:
    """An image and how it was reached.

    Attributes
    ----------
    image : array
        The reconstruction, in float32 and ASTRA's axis order. It is `out` if that was given,
        and a lazy Dask array for Dask input.
    iterations : int
        Iterations done at full size. For a stack, the most of any slab.
    converged : bool
        Whether the tolerance, or the limit of the arithmetic, was reached. On a GPU a stated
        tolerance can be out of reach, since ASTRA's back projection there is not the transpose.
    regularization : float, tuple of float or None
        The lambda used; None before an automatic one has been chosen. A stack whose slices differ
        in their noise has one for each slice.
    residuals : numpy.ndarray
        After each iteration, the norm of ``b - W x`` with weights and mask applied. With bounds
        it is that of the iterate before its final clip.
    projections : int
        Full-resolution forward plus back projections, so that a pair counts 2, with the set-up
        and the survey of the data. For a stack, the mean per slice, rounded up. Work on a binned
        scan counts by its share of rays times steps.
    margin : int or tuple of int
        The pixels that were added at each side of the grid, as the option `margin` takes them.
    rings : bool
        Whether faults of the scanner were repaired. The residuals are those of the repaired data.
    penalty : str
        The penalty used.
    edge_scale : float, tuple of float or None
        The delta used by the penalties 'huber' and 'patches'; None for the others.
    prior : {'start', 'none'}
        Whether the penalty acted on the change from the start, or on the image.
    tolerance : float or 'auto'
        The tolerance that was given, or that came with an automatic penalty.
    noise_weights : bool
        Whether rays were weighed by a variance fitted to the data.
    metal : bool
        Whether rays through metal were left out. The residuals are those of the other rays.
    beam_hardening : False or tuple of float
        The coefficients that were applied to the data. The residuals are those of the result.
    max_value : float, array or None
        The upper bound: the one that 'auto' found, or the one that was given. A `MaxMaskId` is not
        reported.
    doubts : tuple of str
        Each warning of the run as a sentence, whether it was shown or not. A solve that ended short
        of its tolerance is among them.
    notes : tuple of str
        One line for each automatic decision, with its evidence. The logger ``astra_wmg`` gets
        them too, at the level INFO.

    Examples
    --------
    What it reports gives the same image when it is passed back in:

    >>> import astra, astra_wmg, numpy as np
    >>> proj_geom = astra.create_proj_geom("parallel", 1, 64, np.arange(90) * np.pi / 90)
    >>> disc = np.tile(2 * np.sqrt(np.maximum(20**2 - (np.arange(64) - 31.5) ** 2, 0)), (90, 1))
    >>> scan = disc, proj_geom, astra.create_vol_geom(64)
    >>> first = astra_wmg.reconstruct(*scan)
    >>> done = {name: getattr(first, name) for name in ("regularization", "margin", "rings")}
    >>> np.allclose(astra_wmg.reconstruct(*scan, **done).image, first.image, atol=1e-3)
    True
    """

    image: Any = field(repr=False)
    iterations: int
    converged: bool
    regularization: Any
    residuals: Array = field(repr=False)
    projections: int
    margin: int | tuple[int, ...] = 0
    rings: bool = False
    penalty: str = field(default="", kw_only=True)
    edge_scale: Any = field(default=None, kw_only=True)
    prior: str = field(default="none", kw_only=True)
    tolerance: float | str = field(default="auto", kw_only=True)
    noise_weights: bool = field(default=False, kw_only=True)
    metal: bool = field(default=False, kw_only=True)
    beam_hardening: tuple[float, ...] | bool = field(default=False, kw_only=True)
    max_value: Any = field(default=None, kw_only=True)
    doubts: tuple[str, ...] = field(default=(), kw_only=True)
    notes: tuple[str, ...] = field(default=(), repr=False, compare=False, kw_only=True)
    # For the command's preview: those of the slab that took the longest.
    _distances: Array = field(default_factory=lambda: np.empty(0), repr=False, compare=False)

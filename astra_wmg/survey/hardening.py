"""`BeamHardening`: find the curve under which the image's materials are most uniform.

With lambda fixed, the image is linear in the data. So the first three powers of a binned scan are
solved once, and any curve is then tried by mixing their images. The best mix has the least entropy
of grey values. That assumes uniform materials, so it is checked against the part of the data that
no image explains, which assumes nothing but is blind to a round object.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from ..corrections.hardening import Hardening
from ..geometry import Geometry
from ..geometry.extent import field_of_view, field_radius, in_plane
from ..inputs.problem import Problem
from ..inputs.rows import Rows, over_rows
from ..inputs.settings import Settings
from ..multigrid.cycles.filtered import Filtered
from ..objective.system import System, Tally
from ..projectors.choice import joseph
from ..runtime import status
from ..runtime.notes import Note
from ..runtime.vectors import Array
from ..solvers.cg import CG
from .margin import find_margin
from .samples import Allowance, Sample, take_sample, telling_slices

# The binned scan has at most this many columns, with a 2D and with a 3D geometry.
_COLUMNS = {2: 160, 3: 80}
# Its lambda is this many diagonals, and its solve does that many iterations.
_LAMBDA, _ITERATIONS = 0.2, 10
# Images are smoothed over this many pixels, and misfits over that many readings, to calm the noise.
_IMAGE_BLUR, _MISFIT_BLUR = 0.7, 2.0
# Grey values are counted in bins of this share of their root mean square.
_BIN = 0.02
# The search begins at the best of these weights of the second power.
_BENDS = np.concatenate([[0], np.geomspace(0.03, 10, 24)])
# A curve must lower the entropy by this much, or else the misfit clearly.
_LEAST_GAIN = 0.1
# A curve changes the misfit clearly from this factor.
_CLEARLY = 2


class _Powers(NamedTuple):
    """What belongs to each of the first three powers of the data, along a last axis."""

    data: Array
    images: Array
    misfits: Array


class Linearising(NamedTuple):
    """The step that undoes hardening, if any, with its reason and its cost in projections."""

    step: Hardening | None = None
    notes: tuple[Note, ...] = ()
    projections: float = 0.0

    @property
    def reported(self) -> tuple[float, ...] | bool:
        """The value of the option that does the same again."""
        return self.step.coefficients if self.step else False


def _seen(geometry: Geometry) -> Array:
    """Return which pixels all views see."""
    places = np.ix_(*(np.arange(size) - (size - 1) / 2 for size in geometry.dims))
    radii = np.sqrt(sum(places[axis] ** 2 for axis in in_plane(geometry)))
    seen = np.broadcast_to(radii <= max(field_radius(geometry), 1), geometry.dims).copy()
    if view := field_of_view(geometry):
        seen[: view.first] = seen[view.stop :] = False
    return seen


def _solved_powers(sample: Sample, peak: float, tally: Tally) -> _Powers:
    """Solve the powers of a binned scan, which is first divided by its `peak`."""
    whole = sample.pyramid.scan.geometry
    steps, level = sample.pyramid.miniature(_COLUMNS[whole.ndim])
    margin = find_margin(sample.pyramid, sample.noise, None, tally).value
    geometry = level.geometry.widened(tuple(-(-width // 2 ** len(steps)) for width in margin))
    data, weights = level.read_data()
    powers = np.concatenate([(data / np.float32(peak)) ** k for k in (1, 2, 3)], axis=-1)
    share = tally.scaled(math.prod(step.share for step in steps))
    cycle = Filtered(System(joseph(geometry, data.dtype), weights, tally=share))
    solver = CG(cycle.penalised(0, _LAMBDA * cycle.data_diagonal()))
    images = solver.solve(powers, _ITERATIONS)
    misfits = solver.misfit if weights is None else solver.misfit * (weights > 0)
    images, misfits = (
        scipy.ndimage.gaussian_filter(each, (blur,) * whole.ndim + (0,), mode="nearest")
        for each, blur in ((images, _IMAGE_BLUR), (misfits, _MISFIT_BLUR))
    )
    return _Powers(powers.reshape(-1, 3), images[_seen(geometry)], misfits.reshape(-1, 3))


def _entropy(values: Array) -> float:
    """Return the entropy of grey values at any scale. Each is shared between two bins."""
    places = values / (_BIN * np.sqrt(np.square(values).mean()) + 1e-30)
    places -= np.floor(places.min())
    low = places.astype(int)
    counts = np.append(np.bincount(low, 1 - (places - low)), 0)
    counts[1:] += np.bincount(low, places - low)
    return float(scipy.stats.entropy(counts))


def _most_uniform(images: Array) -> tuple[Array, float]:
    """Return the rising mix of least entropy, and by how much it lowers that."""

    def cost(bends: Array) -> float:
        second, third = bends
        # Hardening never lets a longer path read higher, so the curve must bend upward.
        rises = second >= 0 and second + 2 * third >= 0
        return _entropy(images @ np.array([1, second, third])) if rises else math.inf

    start = min((np.array([bend, 0]) for bend in _BENDS), key=cost)
    simplex = start + (0.1 + 0.2 * start[0]) * np.array([[0, 0], [1, 0], [0, 1]])
    options = {"initial_simplex": simplex, "xatol": 3e-3, "fatol": 1e-4}
    best = scipy.optimize.minimize(cost, start, method="Nelder-Mead", options=options)
    return np.array([1, *best.x]), cost(np.zeros(2)) - best.fun


def _peak(block: Rows) -> float:
    return float(block.values.max())


def _fitted(problem: Problem, settings: Settings, allowance: Allowance) -> Linearising:
    status.stage("fitting the beam hardening")
    is_stack, in_memory = (problem.slices or 1) > 1, allowance.whole or problem.geometry.ndim == 2
    problem = problem.in_memory() if in_memory and not is_stack else problem
    if (peak := max(over_rows(problem, _peak))) <= 0:
        return Linearising()
    parts, tally = [problem], Tally()
    if is_stack:
        parts = [problem.rows(slice(k, k + 1)) for k in telling_slices(problem, allowance.slices)]
    # A repair could take the disagreement of the views for a fault.
    plain = replace(settings, rings=False)
    samples = (take_sample(part, plain, in_memory, allowance.scratch) for part in parts)
    solved = [_solved_powers(sample, peak, tally) for sample in samples]
    data, images, misfits = (
        np.concatenate(each, dtype=float) for each in zip(*solved, strict=True)
    )
    cost = tally.take() / (problem.slices or 1)
    mix, gain = _most_uniform(images)
    mix *= np.abs(data[:, 0]).sum() / (np.abs(data @ mix).sum() or 1)
    change = float(np.square(misfits @ mix).sum() / (np.square(misfits[:, 0]).sum() or 1))
    evidence = (
        f"The best curve lowers the entropy of the grey values by {gain:.2g}, and leaves "
        f"{change:.2g} times the misfit that no image explains."
    )
    if change > _CLEARLY or (gain < _LEAST_GAIN and change > 1 / _CLEARLY):
        why = "the views agree better without a curve"
        why = why if change > _CLEARLY else "no curve makes the materials more uniform"
        note = Note("hardening", f"No beam hardening is corrected, since {why}.", evidence)
        return Linearising(None, (note,), cost)
    step = Hardening(tuple(float(f"{each:.6g}") for each in mix / peak ** np.arange(3)))
    listed = ",".join(f"{each:g}" for each in step.coefficients)
    doubt = (
        " These data cannot tell cupping from a density that truly rises outward, so leave the "
        "option out if the object may be like that."
    ) * (change > 1 / _CLEARLY)
    headline = (
        f"Beam hardening is corrected, and the image's mean value is kept. Set "
        f"{settings.option('beam_hardening')} to {listed} to use this curve again.{doubt}"
    )
    return Linearising(step, (Note("hardening", headline, evidence),), cost)


def linearising(problem: Problem, settings: Settings, allowance: Allowance) -> Linearising:
    """Return what the option asks for: nothing, its own coefficients, or a fit."""
    if isinstance(settings.beam_hardening, tuple):
        return Linearising(Hardening(settings.beam_hardening))
    return _fitted(problem, settings, allowance) if settings.beam_hardening else Linearising()

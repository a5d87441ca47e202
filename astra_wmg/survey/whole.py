"""The survey of a whole problem: everything that a plan needs to know of the data."""

import statistics
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..geometry.extent import Widths
from ..inputs.problem import Problem
from ..inputs.rows import read_rows
from ..inputs.settings import Settings
from ..objective.system import Tally
from ..projectors.base import Projector
from ..runtime.devices import Resident
from ..runtime.notes import Decision, Note
from ..runtime.vectors import Array
from ..scan.lazy import is_dask_array
from .bound import find_bound
from .coverage import in_order
from .faults.search import Faults
from .hardening import Linearising, fitted_curve, given_curve, is_linearised
from .intensities import look_like_intensities
from .masses import hardening_shown
from .pyramid import Pyramid
from .refuting import check_data
from .samples import Allowance, Sample, take_sample, widest_margin
from .slices import glimpse
from .strength import Strength, Weighing
from .variance import NoiseModel, fit_noise_model
from .views import Views, filled, views_with_readings


@dataclass(frozen=True)
class Survey:
    """What was measured. Whatever the options do not ask for keeps its default.

    Attributes
    ----------
    strength
        The penalty with the numbers that suit the data, or with those that were given.
    faults
        The faults of the scan. For a stack they are only those of a slice that was looked at.
    by_slice
        The same for each slice, if those of a stack do not share one.
    from_start
        Whether the penalty acts on the change from the start.
    curve
        The step against beam hardening, if there is one. It comes before those of the faults.
    margin
        The margin that the data call for, with the reason.
    noise_model
        The weights of the rays that follow from their noise, if those are worth having.
    weight
        The mean of the user's weights, which scales `W^T diag(weights) W`. It is only known in 2D.
    intensities
        Whether the data look like counts or transmissions, and not like line integrals.
    hardened
        The share by which beam hardening makes the views' masses differ, or 0.
    bound
        The upper bound that was found, if one was asked for.
    used
        Which views have readings that count. Only a back projection asks.
    projections
        What the survey cost, in forward or back projections of the whole problem.
    """

    strength: Strength
    faults: Faults = field(default_factory=Faults)
    curve: Linearising = field(default_factory=Linearising)
    margin: Decision[Widths] | None = None
    noise_model: NoiseModel | None = None
    notes: tuple[Note, ...] = ()
    weight: float = 1.0
    intensities: bool = False
    hardened: float = 0.0
    bound: float | None = None
    used: Array | None = None
    projections: float = 0.0
    by_slice: tuple[Strength, ...] = ()
    from_start: bool = False

    def strength_at(self, index: int) -> Strength:
        """Return the strength for one slice."""
        return self.by_slice[index] if self.by_slice else self.strength


def couples_slices(problem: Problem, settings: Settings) -> bool:
    """Say whether the penalty ties the slices of a stack together."""
    smooths = settings.penalty.on_differences and settings.penalty.strength != 0
    return problem.from_3d and problem.slices != 1 and smooths


def start_holds_image(problem: Problem) -> bool:
    """Say whether the start of a 2D scan or a stack is more than a constant."""
    if (start := problem.arrays.x0) is None or problem.geometry.ndim == 3:
        return False
    if is_dask_array(start) or isinstance(start, Resident):  # It is not fetched just to see that.
        return True
    slices = [start] if len(start.shape) == 2 else (start[k : k + 1] for k in range(start.shape[0]))
    return any(np.ptp(np.asarray(each[...], np.float32)) > 0 for each in slices)


def _mean_weight(problem: Problem, index: int) -> float:
    arrays = problem.arrays
    if problem.geometry.ndim == 3 or (arrays.weights is None and arrays.sinogram_mask is None):
        return 1.0
    weights = (problem.rows(slice(index, index + 1)) if problem.slices else problem).read_data()[1]
    return 1.0 if weights is None else float(weights.mean())


def _wants_weights(problem: Problem, settings: Settings) -> bool:
    if settings.noise_weights is not None:
        return settings.noise_weights
    return settings.weighs_unasked and problem.arrays.weights is None


def _noise_weights(samples: list[Sample], settings: Settings) -> tuple[NoiseModel | None, Note]:
    model, why = fit_noise_model([each.noise for each in samples], bool(settings.noise_weights))
    if not model:
        return None, Note("noise weights", "", f"All rays count alike, since {why}.")
    cure = f"Set {settings.option('noise_weights')} to false to count all rays alike."
    return model, Note("noise weights", f"Noisy rays count for less, since {why}. {cure}")


def _hardened(scans: Sequence[tuple[Problem, Views]], settings: Settings) -> float:
    """Return the share by which hardening makes the masses differ, unless that is settled."""
    if settings.beam_hardening not in (None, "proven") or is_linearised(scans[0][0]):
        return 0.0
    return float(np.median([hardening_shown(*each) for each in scans]))


def _glance(problem: Problem, index: int, settings: Settings) -> Survey:
    """Survey a scan that is to be back-projected as it is. That reads only a row of it."""
    used = views_with_readings(problem)
    views = Views(*in_order(problem.geometry, np.flatnonzero(used)))
    row = index if problem.slices else problem.height // 2
    part = problem.rows(slice(row, row + 1))
    images = filled(read_rows(part), views.order)[0, views.few(), None]
    return Survey(
        Strength(settings.penalty),
        intensities=look_like_intensities(images, problem.geometry),
        hardened=_hardened([(part if problem.slices else problem, views)], settings),
        used=used,
    )


def _sampled(
    problem: Problem, indices: list[int], settings: Settings, allowance: Allowance, tally: Tally
) -> tuple[Survey, list[Sample]]:
    """Find a scan's faults and any curve against hardening, and return corrected samples."""

    def samples_of(scan: Problem) -> list[Sample]:
        parts = [scan.part(slice(k, k + 1)) for k in indices] if scan.slices else [scan]
        in_memory = allowance.whole or scan.geometry.ndim == 2
        return [take_sample(each, settings, in_memory, allowance.scratch, tally) for each in parts]

    samples, curve = samples_of(problem), Linearising()
    intensities = all(
        look_like_intensities(each.noise.images, problem.geometry) for each in samples
    )
    hardened = _hardened([(each.pyramid.scan, each.noise.views) for each in samples], settings)
    if settings.beam_hardening == "auto" or (hardened and settings.beam_hardening):
        curve = fitted_curve(problem, samples, settings, tally)
    if curve.steps:
        samples, hardened = samples_of(problem.corrected_by(*curve.steps)), 0.0
    faults = max((each.faults for each in samples), key=lambda each: (bool(each), each.kept))
    survey = Survey(
        Strength(settings.penalty), faults, curve, intensities=intensities, hardened=hardened
    )
    return survey, samples


def survey_scan(
    problem: Problem, settings: Settings, projector: Projector | None, allowance: Allowance
) -> tuple[Survey, Pyramid]:
    """Check the input against the data, and measure what the options leave to the data.

    Returns the survey, and what it has read and binned of the scan, so that the run need not do
    that again. `projector` is the exact one for the user's grid. A back projection has none.
    """
    given, tally, is_stack = given_curve(problem, settings), Tally(), (problem.slices or 1) > 1
    problem = problem.corrected_by(*given.steps)
    asks = settings.rings or settings.beam_hardening in ("auto", "proven")
    if projector:
        asks |= not settings.penalty.is_complete or settings.margin == "auto"
        asks |= _wants_weights(problem, settings) or settings.finds_bound
    data = problem.readings.source
    is_here = not (is_dask_array(data) or isinstance(data, Resident))
    indices, runs = [0], {}
    if problem.slices and (asks or is_here):
        # A stack is checked whole before a solve, so that nothing is written before an error.
        thorough = is_here and bool(projector) and not problem.is_checked
        seen = glimpse(problem, allowance.slices, thorough)
        indices, runs = seen.telling(), {seen.fullest_of(run): run for run in seen.runs()}
    if is_here and problem.height == 1:
        problem = problem.in_memory()
    if settings.check_data and (asks or is_here):
        check_data(problem, statistics.median_low(indices), settings, tally)

    survey, pyramid = Survey(Strength(settings.penalty)), Pyramid(problem, allowance.scratch)
    if asks:
        survey, samples = _sampled(problem, indices, settings, allowance, tally)
        stack = problem.corrected_by(*survey.curve.steps) if is_stack else None
        pyramid = Pyramid(stack, allowance.scratch) if stack else samples[0].pyramid
        if projector:
            survey = _for_solve(
                survey,
                pyramid.scan,
                dict(zip(indices, samples, strict=True)),
                runs if len(runs) > 1 and not settings.penalty.is_complete else {},
                settings,
                projector,
                allowance,
                tally,
            )
        else:
            survey = replace(survey, used=views_with_readings(pyramid.scan))
    elif not projector:
        survey = _glance(problem, statistics.median_low(indices), settings)
    return replace(
        survey,
        by_slice=survey.by_slice or tuple(map(Strength, settings.by_slice)),
        from_start=survey.from_start or settings.prior == "start",
        curve=given if given.steps else survey.curve,
        weight=_mean_weight(problem, indices[0]) if projector else 1.0,
        projections=tally.take() / (problem.slices or 1),
    ), pyramid


def _for_solve(
    survey: Survey,
    problem: Problem,
    by_slice: dict[int, Sample],
    runs: dict[int, range],
    settings: Settings,
    projector: Projector,
    allowance: Allowance,
    tally: Tally,
) -> Survey:
    """Add the margin, the upper bound, the weights and the strength of the penalty.

    `runs` are those of a stack's slices that need strengths of their own, by the slice to look at.
    """
    samples, notes = list(by_slice.values()), []
    if (problem.slices or 1) > 1 and not runs:
        listed = ", ".join(map(str, by_slice))
        notes.append(Note("slices", "", f"The choices for all slices rest on slices {listed}."))
    margin = settings.stated_margin(problem.geometry)
    if isinstance(settings.margin, str):
        survey = replace(survey, margin=(found := widest_margin(samples, tally)))
        margin = found.value
    if settings.finds_bound:
        bound, note = find_bound(
            samples, survey.margin.value if survey.margin else margin, settings, tally
        )
        survey, notes = replace(survey, bound=bound), [*notes, note]
    if _wants_weights(problem, settings) and (settings.noise_weights or not runs):
        model, note = _noise_weights(samples, settings)
        survey, notes = replace(survey, noise_model=model), [*notes, note]
    if settings.penalty.is_complete:
        return replace(survey, notes=tuple(notes))
    weighing = Weighing(settings, projector, margin, survey.noise_model, allowance.budget, tally)
    changes, prior = weighing.changes(by_slice)
    survey, notes = replace(survey, from_start=bool(changes)), [*notes, *prior]
    if not runs:
        stack = problem if couples_slices(problem, settings) and not changes else None
        strength = weighing.strength(changes or by_slice, stack)
        return replace(survey, strength=strength, notes=(*notes, *strength.notes))
    strengths = list[Strength]()
    for index, run in runs.items():
        part = problem.part(slice(index, index + 1))
        sample = take_sample(part, settings, True, allowance.scratch, tally)
        sample = (weighing.change(sample) if changes else None) or sample
        strengths += [weighing.strength({index: sample})] * len(run)
    headline = (
        f"The slices differ in their noise, so {len(runs)} runs of them each get their own lambda. "
        f"Set {settings.option('regularization')} to one number to treat all alike."
    )
    weakest = min(strengths, key=lambda each: each.penalty.stiffness)
    notes.append(Note("lambda", headline))
    return replace(survey, strength=weakest, by_slice=tuple(strengths), notes=tuple(notes))

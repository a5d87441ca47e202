"""The survey of a whole problem: everything that a plan needs to know of the data."""

import statistics
from dataclasses import dataclass, field, replace

import numpy as np

from ..geometry.extent import Widths
from ..inputs.problem import Problem
from ..inputs.rows import read_rows
from ..inputs.settings import WARN, Settings
from ..objective.system import Tally
from ..projectors.base import Projector
from ..runtime.devices import Resident
from ..runtime.notes import Decision, Note
from ..runtime.vectors import Array
from ..scan.lazy import is_dask_array
from .bound import find_bound
from .coverage import in_order
from .faults.search import Faults
from .intensities import look_like_intensities
from .masses import hardening_shown
from .pyramid import Pyramid
from .samples import Allowance, Sample, coupled_noise, take_sample, telling_slices, widest_margin
from .spectra import measure_spectra
from .strength import Strength, choose_strength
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
    margin: Decision[Widths] | None = None
    noise_model: NoiseModel | None = None
    notes: tuple[Note, ...] = ()
    weight: float = 1.0
    intensities: bool = False
    hardened: float = 0.0
    bound: float | None = None
    used: Array | None = None
    projections: float = 0.0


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


def _before_back_projection(
    problem: Problem, settings: Settings, allowance: Allowance
) -> tuple[Survey, Pyramid]:
    """Survey a scan that needs no lambda and no margin. Only repairs read more than a row of it."""
    is_stack, is_slice = (problem.slices or 1) > 1, problem.geometry.ndim == 2
    sample, faults = problem, Faults()
    if is_stack:
        index = statistics.median_low(telling_slices(problem, allowance.slices))
        sample = problem.rows(slice(index, index + 1)).in_memory()
    elif is_slice:
        problem = sample = problem.in_memory()
    if settings.rings and not is_stack:
        repaired = take_sample(problem, settings, is_slice, allowance.scratch)
        faults, problem = repaired.faults, repaired.pyramid.scan
    used = views_with_readings(problem)
    views = Views(*in_order(problem.geometry, np.flatnonzero(used)))
    line = read_rows(sample.rows(slice(sample.height // 2, sample.height // 2 + 1)))
    images = filled(line, views.order)[0, views.few(), None]
    survey = Survey(
        Strength(settings.penalty),
        faults,
        intensities=look_like_intensities(images, problem.geometry),
        hardened=hardening_shown(sample, views) if settings.beam_hardening is None else 0.0,
        used=used,
    )
    return survey, Pyramid(problem, allowance.scratch)


def survey_scan(
    problem: Problem, settings: Settings, projector: Projector | None, allowance: Allowance
) -> tuple[Survey, Pyramid]:
    """Measure what the options leave to the data.

    Returns the survey, and what it has read and binned of the scan, so that the run need not do
    that again. `projector` is the exact one for the user's grid. A back projection has none.
    """
    if projector is None:
        return _before_back_projection(problem, settings, allowance)
    survey, pyramid = Survey(Strength(settings.penalty)), Pyramid(problem, allowance.scratch)
    weighs, is_stack = _wants_weights(problem, settings), (problem.slices or 1) > 1
    asks = not settings.penalty.is_complete or isinstance(settings.margin, str)
    asks = asks or weighs or bool(settings.rings) or settings.finds_bound
    # A stack is checked whole so that nothing is written before an error, unless it lies elsewhere.
    data = problem.readings.source
    thorough = not (is_dask_array(data) or isinstance(data, Resident))
    indices = [0]
    if problem.slices and (asks or thorough):
        indices = telling_slices(problem, allowance.slices, thorough)
    survey = replace(survey, weight=_mean_weight(problem, indices[0]))
    if not asks:
        return survey, pyramid

    parts = [problem.part(slice(k, k + 1)) for k in indices] if is_stack else [problem]
    in_memory, tally, notes = allowance.whole or problem.geometry.ndim == 2, Tally(), []
    samples = [take_sample(part, settings, in_memory, allowance.scratch) for part in parts]
    survey = replace(
        survey,
        faults=max((each.faults for each in samples), key=lambda each: (bool(each), each.kept)),
    )
    intensities = all(
        look_like_intensities(each.noise.images, problem.geometry) for each in samples
    )
    hardened = float(np.median([each.hardened for each in samples]))
    survey = replace(survey, intensities=intensities, hardened=hardened)
    if is_stack:
        listed = ", ".join(map(str, indices))
        notes.append(Note("slices", "", f"The choices for all slices rest on slices {listed}."))
    margin = settings.stated_margin(problem.geometry)
    if isinstance(settings.margin, str):
        survey = replace(survey, margin=(found := widest_margin(samples, tally)))
        margin = margin if settings.margin == WARN else found.value
    if settings.finds_bound:
        bound, note = find_bound(
            samples, survey.margin.value if survey.margin else margin, settings, tally
        )
        survey, notes = replace(survey, bound=bound), [*notes, note]
    if weighs:
        model, note = _noise_weights(samples, settings)
        survey, notes = replace(survey, noise_model=model), [*notes, note]
    if not settings.penalty.is_complete:
        grid, measured = problem.geometry.widened(margin), []
        coupled = couples_slices(problem, settings)
        for index, sample in zip(indices, samples, strict=True):
            noise = coupled_noise(problem, index, sample, settings) if coupled else sample.noise
            extent = 1.0 if sample.mask is None else float(sample.mask.mean()) ** (1 / grid.ndim)
            measured.append((sample, measure_spectra(noise, grid, extent, survey.noise_model)))
        strength = choose_strength(measured, settings, projector, allowance.budget, tally)
        survey, notes = replace(survey, strength=strength), [*notes, *strength.notes]
    survey = replace(survey, notes=tuple(notes), projections=tally.take() / (problem.slices or 1))
    return survey, pyramid if is_stack else samples[0].pyramid

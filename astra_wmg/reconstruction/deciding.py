"""Complete a plan by what a few slices of the data show."""

import warnings
from dataclasses import replace

import numpy as np

from ..objective.batch import Batch
from ..projectors.base import Projector
from ..runtime import status
from ..runtime.notes import Decision, say
from ..runtime.vectors import dot
from ..survey.edges import edge_scale, edge_share, huber_lambda
from ..survey.extent import Widths, shortest_form
from ..survey.margin import find_margin
from ..survey.pixels import pixel_noise
from ..survey.regularization import Forecast, forecast
from ..survey.repairs import repair
from ..survey.spectra import ALIKE, Spectra, measure_spectra, pooled_spectra
from ..survey.variance import fit_noise_model
from ..survey.views import as_rows
from .plan import Plan
from .planning import affordable, draft
from .problem import Problem
from .sampling import Samples
from .settings import WARN, Settings

# A start whose relative misfit is below this is exact, up to the rounding of projectors.
_EXACT_MISFIT = 1e-4


def _advise(trouble: str, option: str, off: str) -> None:
    """Name the option that would mend a trouble."""
    warnings.warn(
        f"The data {trouble}. With a numeric Regularization nothing is done unasked: set {option} "
        f"({option.lower()}, --{option.lower()}) to 'auto', or to {off} to silence this.",
        stacklevel=1,
    )


def _choose_margin(problem: Problem, settings: Settings, samples: Samples) -> Decision[Widths]:
    """Return the margin that the samples call for, if it was left to them and fits."""
    status.stage("looking for matter outside the grid")
    found = [find_margin(batch) for batch in samples.overviews]
    widths = tuple(
        samples.scale * max(axis) for axis in zip(*(e.value for e in found), strict=True)
    )
    if settings.margin == WARN and any(widths):
        _advise("show matter outside the grid, which spoils the image", "Margin", "0")
        return Decision((0,) * len(widths), "none, as lambda was given")
    widths = affordable(problem, settings, widths)
    size = ",".join(map(str, np.atleast_1d(shortest_form(problem.geometry, widths))))
    return Decision(widths, f"{size + ' pixels' if any(widths) else 'none'}; {max(found).reason}")


def _starts_exact(batch: Batch) -> bool:
    if (start := batch.masked_start()) is None or not np.ptp(start):
        return False
    sizes = (batch.data - batch.system.forward(start), batch.data)
    misfit, size = (dot(each, batch.system.weigh(each))[0] for each in sizes)
    return bool(misfit <= _EXACT_MISFIT**2 * size)


def _spectra(plan: Plan, batch: Batch) -> Spectra | None:
    geometry, weights, mask = plan.grid, batch.system.weights, batch.system.mask
    rows = as_rows(batch.data, geometry)
    if weights is not None:
        weights = np.broadcast_to(as_rows(weights, geometry), rows.shape)
    extent = 1.0 if mask is None else float(mask.mean()) ** (1 / geometry.ndim)
    return measure_spectra(rows, weights, geometry, extent) if extent else None


def _for_pixels(spectra: Spectra, penalty: str, variance: float) -> Forecast:
    """Return the forecast for data made of pixels, whose aliased detail is signal too."""
    noise = np.minimum(spectra.noise, min(spectra.quiet, variance / spectra.weight))
    spectra = spectra._replace(noise=noise, signal=spectra.signal + spectra.noise - noise)
    return forecast(spectra, penalty, pixelated=True)


def _choose_edge_scale(
    plan: Plan, sample: Batch, found: Forecast, copies: float
) -> Decision[float]:
    status.stage("looking for edges")
    system = sample.system
    if plan.fourier and not any(plan.margin):
        system = system.projected_by(plan.fourier)
    edges = edge_share(system, sample.data, sample.geometry, copies)
    delta = edge_scale(found, edges)
    return Decision(
        delta, f"{delta:.3g}; {edges:.0%} of the steep gradients are edges, not texture"
    )


def _measure(plan: Plan, samples: Samples) -> list[tuple[Batch, Spectra]]:
    """Return the samples that need a penalty, each with its spectra."""
    if samples.pooled:
        found = [each for block in samples.blocks if (each := _spectra(plan, block))]
        return [(samples.slices[0], pooled_spectra(found, len(samples.blocks)))] if found else []
    pairs = zip(samples.slices, samples.blocks, strict=True)
    pairs_left = ((sample, block) for sample, block in pairs if not _starts_exact(sample))
    return [(sample, each) for sample, block in pairs_left if (each := _spectra(plan, block))]


def _choose_penalty(plan: Plan, samples: Samples) -> tuple[Plan, dict[str, str]]:
    """Return a plan with the numbers that suit the median sample, and their reasons."""
    status.stage("measuring the noise")
    settings, penalty = plan.settings, plan.settings.penalty
    if not (measured := _measure(plan, samples)):
        delta = settings.edge_scale or (1.0 if penalty == "huber" else None)
        plan = replace(plan, regularization=settings.regularization or 0.0, edge_scale=delta)
        reason = f"{plan.regularization:g}; the data are empty or the start fits them exactly"
        return plan, {"lambda": reason}
    measured.sort(key=lambda pair: forecast(pair[1], penalty).regularization)
    sample, spectra = measured[len(measured) // 2]
    found, evidence = forecast(spectra, penalty), ""
    if (
        settings.quadratic
        and not plan.projector.on_gpu
        and ALIKE * _for_pixels(spectra, penalty, np.inf).regularization < found.regularization
    ):
        noiseless = ALIKE * spectra.quiet < spectra.rough
        variance, reason = pixel_noise(sample, noiseless, settings.budget)
        evidence = f"; {reason}"
        if variance is not None:
            found = _for_pixels(spectra, penalty, variance)._replace(misfit=found.misfit)
    if sample.bounds and penalty != "tv":  # A bound takes out the half of the noise that passes it.
        found = found._replace(regularization=found.regularization / 2)
    if round(spectra.copies, 1) > 1:
        evidence += f"; one view in {spectra.copies:.2g} is independent"
    regularization, reasons = found.regularization, {}
    if penalty == "huber":
        if not (delta := settings.edge_scale):
            delta, reasons["edge scale"] = _choose_edge_scale(plan, sample, found, spectra.copies)
        regularization = huber_lambda(found, delta)
        plan = replace(plan, edge_scale=delta)
    if settings.regularization is None:
        plan = replace(plan, regularization=regularization, expected_misfit=found.misfit)
        reasons["lambda"] = (
            f"{regularization:.4g}, {penalty} penalty; from the spectrum of the views and noise "
            f"of {found.noise:.3g} rms{evidence}"
        )
    return plan, reasons


def complete(plan: Plan, problem: Problem, projector: Projector, samples: Samples) -> Plan:
    """Return a draft with its margin and lambda. `projector` is that of the user's own grid."""
    settings, notes = plan.settings, []
    huber = settings.penalty == "huber"
    unasked = huber and settings.regularization is None and problem.arrays.weights is None
    weighs = unasked if settings.noise_weights is None else settings.noise_weights
    rays = samples.blocks if samples.pooled else samples.slices
    if settings.rings == WARN and any(repair(each, huber)[1] for each in rays):
        _advise("have faults that draw rings or streaks", "Rings", "False")
    if isinstance(settings.margin, str):
        margin, reason = _choose_margin(problem, settings, samples)
        plan = draft(problem, settings, projector, margin) if any(margin) else plan
        notes.append(say("margin", reason))
    if weighs:
        model, reason = fit_noise_model(rays, bool(settings.noise_weights))
        plan = replace(plan, noise_model=model)
        notes.append(say("noise weights", reason))
    if settings.chooses:
        if plan.noise_model:
            samples = samples._replace(blocks=list(map(plan.noise_model.weigh, samples.blocks)))
        plan, reasons = _choose_penalty(plan, samples)
        notes += [say(*each) for each in reasons.items()]
    return replace(plan, notes=(*notes, say("plan", str(plan))))

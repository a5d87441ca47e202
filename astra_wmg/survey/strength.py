"""Choose the numbers of a penalty from the spectra of the data, and say what they rest on."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..geometry.extent import Widths
from ..inputs.settings import Settings
from ..objective.batch import Batch
from ..objective.penalties import Penalty
from ..objective.system import Tally
from ..projectors.base import Projector
from ..projectors.choice import regridded
from ..projectors.fourier_merits import is_quicker
from ..projectors.rebinned import fourier_form
from ..runtime import status
from ..runtime.notes import Note
from ..runtime.vectors import dot
from .edges import edge_share
from .left_out import by_rays_left_out, spectra_hold
from .pixels import pixel_noise
from .regularization import Forecast, forecast
from .samples import Sample
from .spectra import ALIKE, Spectra

# A start whose relative misfit is below this is exact, up to the rounding of projectors.
_EXACT_MISFIT = 1e-4


class Strength(NamedTuple):
    """A penalty with all its numbers.

    Attributes
    ----------
    spectra, misfit
        The spectra from which lambda was chosen, and the root mean square of the weighted misfit
        that the solve should then leave. They are unknown if lambda was given.
    """

    penalty: Penalty
    notes: tuple[Note, ...] = ()
    spectra: Spectra | None = None
    misfit: float = math.inf


def _specimen(sample: Sample, projector: Projector, tally: Tally) -> Batch:
    part = sample.specimen()
    if part is not sample.pyramid.scan:  # The projections of a thin slab are not worth counting.
        return part.load(regridded(projector, part.geometry))
    batch = part.load(projector)
    return replace(batch, system=replace(batch.system, tally=tally))


def _starts_exact(sample: Sample, projector: Projector, tally: Tally) -> bool:
    if sample.pyramid.scan.arrays.x0 is None or not sample.pyramid.scan.held:
        return False
    batch = _specimen(sample, projector, tally)
    if (start := batch.masked_start()) is None or not np.ptp(start):
        return False
    sizes = (batch.data - batch.system.forward(start), batch.data)
    misfit, size = (dot(each, batch.system.weigh(each))[0] for each in sizes)
    return bool(misfit <= _EXACT_MISFIT**2 * size)


def _for_pixels(spectra: Spectra, penalty: Penalty, variance: float) -> Forecast:
    """Return the forecast for data made of pixels, whose aliased detail is signal too."""
    noise = np.minimum(
        spectra.noise, min(spectra.quiet, variance / spectra.weight / spectra.binning)
    )
    spectra = spectra._replace(noise=noise, signal=spectra.signal + spectra.noise - noise)
    return forecast(spectra, penalty, pixelated=True)


def _edges(batch: Batch, settings: Settings, copies: float) -> float:
    status.stage("looking for edges")
    exact = batch.system.projector
    if (
        settings.backend in ("auto", "fourier")
        and not exact.on_gpu
        and is_quicker(batch.geometry, exact.kernel)
    ):
        quick = fourier_form(batch.geometry, exact.dtype, exact.kernel or "linear", exact.model)
        batch = replace(batch, system=batch.system.projected_by(quick))
    return edge_share(batch, copies)


def choose_strength(
    measured: list[tuple[Sample, Spectra | None]],
    margin: Widths,
    settings: Settings,
    projector: Projector,
    budget: float,
    tally: Tally,
) -> Strength:
    """Return the penalty that suits the median of some samples, each of which has its spectra."""
    penalty, option = settings.penalty, settings.option
    holds = spectra_hold(measured[0][0].pyramid.scan.geometry)

    def foreseen(sample: Sample, spectra: Spectra | None) -> Forecast | None:
        modelled = spectra and forecast(spectra, penalty)
        if holds or not (tried := by_rays_left_out(sample.pyramid, margin, penalty, tally)):
            return modelled
        return tried._replace(misfit=modelled.misfit) if modelled else tried

    telling = [
        (sample, spectra, expected)
        for sample, spectra in measured
        if not _starts_exact(sample, projector, tally) and (expected := foreseen(sample, spectra))
    ]
    if not telling:
        chosen = penalty.without_noise()
        why = "the data are empty, or the start volume already fits them exactly"
        return Strength(chosen, (Note("lambda", f"Lambda is {chosen.strength:g}, since {why}."),))
    bounded = telling[0][0].pyramid.scan.bounded
    telling.sort(key=lambda each: each[2].scales.linear)
    (sample, spectra, expected), evidence, notes = telling[len(telling) // 2], [], []
    scales, copies = expected.scales, sample.noise.views.copies if holds else 1.0
    if not holds:
        evidence.append("On this orbit, rays that were left out of a binned scan chose lambda.")
    elif (
        spectra
        and penalty.quadratic
        and not projector.on_gpu
        and ALIKE * _for_pixels(spectra, penalty, np.inf).scales.linear < scales.linear
    ):
        noiseless = ALIKE * spectra.quiet < spectra.rough
        variance, reason = pixel_noise(_specimen(sample, projector, tally), noiseless, budget)
        evidence.append(reason)
        if variance is not None:
            expected = _for_pixels(spectra, penalty, variance)._replace(misfit=expected.misfit)
            scales = expected.scales
    if penalty.lacks_edge_scale:
        edges = _edges(_specimen(sample, projector, tally), settings, copies)
        scales = scales._replace(edges=edges)
    chosen = penalty.suited_to(scales, bounded)
    if penalty.lacks_edge_scale:
        headline = (
            f"A step of more than {chosen.edge_scale:.3g} between pixels is kept as an edge. Set "
            f"{option('edge_scale')} to change that."
        )
        detail = f"Of the object's steep gradients, {scales.edges:.0%} are edges and not texture."
        notes.append(Note("edge scale", headline, detail))
    if penalty.strength is not None:
        return Strength(chosen, tuple(notes))
    if round(copies, 1) > 1:
        evidence.append(f"Only one view in {copies:.2g} is independent of the others.")
    headline = (
        f"The noise is {100 * expected.noise / expected.peak:.2g}% of the largest line integral, so "
        f"lambda is {chosen.strength:.4g}. Raise {option('regularization')} for a smoother image, "
        "or lower it for a sharper one."
    )
    detail = (
        f"The penalty is '{penalty.name}', and a reading has noise of {expected.noise:.3g} rms."
    )
    notes.append(Note("lambda", headline, " ".join([detail, *evidence])))
    return Strength(chosen, tuple(notes), spectra, expected.misfit)

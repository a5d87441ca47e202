"""Choose the numbers of a penalty from the spectra of the data, and say what they rest on."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..geometry.extent import Widths, is_sparse
from ..inputs.problem import Problem
from ..inputs.settings import Settings
from ..objective.batch import Batch
from ..objective.penalty import Penalty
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
from .noise import Noise, measure_noise
from .pixels import pixel_noise
from .prior import change_from_start, keeps_start
from .pyramid import Pyramid
from .regularization import Forecast, forecast
from .samples import Sample, coupled_noise
from .spectra import ALIKE, Spectra, measure_spectra
from .variance import NoiseModel

# A start whose relative misfit is below this is exact, up to the rounding of projectors.
_EXACT_MISFIT = 1e-4
# The spectra do not show how a blind axis magnifies what voxels cannot fit. That needs a lambda of
# this many diagonals.
_LEAST_BLIND = 0.05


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


class _Measured(NamedTuple):
    sample: Sample
    spectra: Spectra | None
    expected: Forecast


def _specimen(
    sample: Sample, projector: Projector, tally: Tally, may_be_whole: bool = True
) -> Batch:
    part = sample.specimen(may_be_whole)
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


@dataclass(frozen=True)
class Weighing:
    """What the choice of a penalty's numbers depends on, apart from the samples.

    Trial solves may take `budget` bytes, and `tally` counts their projections.
    """

    settings: Settings
    projector: Projector
    margin: Widths
    noise_model: NoiseModel | None
    budget: float
    tally: Tally

    def _specimen(self, sample: Sample) -> Batch:
        return _specimen(sample, self.projector, self.tally)

    def change(self, sample: Sample) -> Sample | None:
        """Return the sample of what the start lacks, if it is in memory and has a start."""
        scan = sample.pyramid.scan
        if scan.arrays.x0 is None or not scan.held:
            return None
        if not (change := change_from_start(scan, self._specimen(sample))):
            return None
        pyramid, views = Pyramid(change, sample.pyramid.room), sample.noise.views
        return replace(sample, pyramid=pyramid, noise=measure_noise(change, views))

    def changes(self, samples: dict[int, Sample]) -> tuple[dict[int, Sample], list[Note]]:
        """Return the samples of the change from the start, if the penalty is to act on that."""
        settings = self.settings
        if not (settings.prior == "start" or settings.leaves_the_objective):
            return {}, []
        changes = {k: change for k, each in samples.items() if (change := self.change(each))}
        if settings.prior == "start" or not changes:
            return changes, []
        is_linear = settings.penalty.quadratic
        verdicts = sorted(
            keeps_start(self._specimen(samples[k]), each.pyramid.scan, each.noise.views, is_linear)
            for k, each in changes.items()
        )
        (is_kept, why), option = verdicts[(len(verdicts) - 1) // 2], settings.option("prior")
        if not is_kept:
            return {}, [Note("prior", "", f"The start only begins the solve, since {why}.")]
        headline = (
            f"The start is kept where the data do not contradict it, since {why}. Set {option} to "
            "'none' to do without."
        )
        return changes, [Note("prior", headline)]

    def _foreseen(self, sample: Sample, noise: Noise) -> _Measured | None:
        geometry, penalty = sample.pyramid.scan.geometry, self.settings.penalty
        if _starts_exact(sample, self.projector, self.tally):
            return None
        extent = 1.0 if sample.mask is None else float(sample.mask.mean()) ** (1 / geometry.ndim)
        spectra = measure_spectra(noise, geometry.widened(self.margin), extent, self.noise_model)
        expected = spectra and forecast(spectra, penalty)
        if not spectra_hold(geometry) and (
            tried := by_rays_left_out(sample.pyramid, self.margin, penalty, self.tally)
        ):
            expected = tried._replace(misfit=expected.misfit) if expected else tried
        return _Measured(sample, spectra, expected) if expected else None

    def strength(self, samples: dict[int, Sample], coupled: Problem | None = None) -> Strength:
        """Return the penalty that suits the median of some samples, which are given by slice.

        `coupled` is their stack, if the penalty ties its slices together.
        """
        settings, penalty = self.settings, self.settings.penalty
        noises = (
            coupled_noise(coupled, index, each, settings) if coupled else each.noise
            for index, each in samples.items()
        )
        if not (telling := [*filter(None, map(self._foreseen, samples.values(), noises))]):
            chosen = penalty.without_noise()
            why = "the data are empty, or the start volume already fits them exactly"
            note = Note("lambda", f"Lambda is {chosen.strength:g}, since {why}.")
            return Strength(chosen, (note,))
        telling.sort(key=lambda each: each.expected.scales.linear)
        (sample, spectra, expected), evidence = telling[len(telling) // 2], []
        holds = spectra_hold(geometry := sample.pyramid.scan.geometry)
        copies = spectra.copies if spectra and holds else 1.0
        noiseless = spectra is not None and ALIKE * spectra.quiet < spectra.rough
        blind = geometry.blind_axis is not None
        if not holds:
            evidence.append("On this orbit, rays that were left out of a binned scan chose lambda.")
        elif blind:
            linear = max(expected.scales.linear, _LEAST_BLIND * expected.scales.diagonal)
            expected = expected._replace(scales=expected.scales._replace(linear=linear))
        elif (
            spectra
            and penalty.quadratic
            # The CPU projects for this, which a run on a GPU can afford only where it gains most.
            and (noiseless or not self.projector.on_gpu)
            and ALIKE * _for_pixels(spectra, penalty, np.inf).scales.linear < expected.scales.linear
        ):
            slices = coupled.height if coupled else 1
            variance, reason = pixel_noise(self._specimen(sample), noiseless, slices, self.budget)
            evidence.append(reason)
            if variance is not None:
                expected = _for_pixels(spectra, penalty, variance)._replace(misfit=expected.misfit)
        if round(copies, 1) > 1:
            evidence.append(f"Only one view in {copies:.2g} is independent of the others.")
        scales = expected.scales._replace(blind=blind)
        if penalty.lacks_edge_scale and penalty.suits_edges:
            # The host filters the data for this, which would take longer than a GPU's whole solve.
            specimen = _specimen(sample, self.projector, self.tally, not self.projector.on_gpu)
            scales = scales._replace(edges=_edges(specimen, settings, copies))
        if settings.chooses_penalty and is_sparse(geometry):
            # Thin walls would otherwise fade more than they do in SIRT.
            scales = scales._replace(slope=scales.slope / 3)
        chosen = penalty.suited_to(scales, sample.pyramid.scan.bounded)
        notes = tuple(_notes(chosen, expected._replace(scales=scales), evidence, settings))
        if penalty.strength is not None:
            return Strength(chosen, notes)
        return Strength(chosen, notes, spectra, expected.misfit)


def _notes(
    chosen: Penalty, expected: Forecast, evidence: list[str], settings: Settings
) -> Iterator[Note]:
    option = settings.option
    if settings.chooses_penalty and chosen.has_edge_scale:
        yield Note(
            "penalty",
            f"With a lower bound and missing views, the penalty is '{chosen.name}', which keeps "
            f"edges. Set {option('penalty')} to choose another.",
        )
    if settings.penalty.lacks_edge_scale:
        edges = expected.scales.edges
        share = f"Of the object's steep gradients, {edges:.0%} are edges and not texture."
        yield Note(
            "edge scale",
            f"A step of more than {chosen.edge_scale:.3g} between pixels is kept as an edge. Set "
            f"{option('edge_scale')} to change that.",
            share * chosen.suits_edges,
        )
    if settings.penalty.strength is None:
        headline = (
            f"The noise is {100 * expected.noise / expected.peak:.2g}% of the largest line "
            f"integral, so lambda is {chosen.strength:.4g}. Raise {option('regularization')} for a "
            "smoother image, or lower it for a sharper one."
        )
        detail = (
            f"The penalty is '{chosen.name}', and a reading has noise of {expected.noise:.3g} rms."
        )
        yield Note("lambda", headline, " ".join([detail, *evidence]))

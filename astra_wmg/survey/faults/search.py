"""Search a scan for all faults, in the order in which they are corrected."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from ...inputs.problem import Problem
from ...inputs.rows import read_rows
from ...objective.system import Tally
from ...runtime.vectors import Array
from ...scan.base import Correction
from ..copies import own_noise, unmeasured
from ..noise import Noise
from ..trial import FEWEST
from ..views import in_use
from .dead_pixels import find_dead_pixels
from .evidence import Evidence, Kept
from .frames import FEWEST_FRAMES, find_bad_views, find_beam_levels
from .freedom import Freedom, find_freedom
from .outliers import find_outliers
from .seam import find_seam
from .stripes import find_stripes
from .verdicts import Docket
from .vignette import find_vignette

# Each gets the scan as the ones before it have left it, and the typical signal of each row. Where
# it returns several repairs, they are rivals.
FINDERS: tuple[Callable[[Evidence, Array], tuple[Correction | Kept, ...]], ...] = (
    find_dead_pixels,
    find_bad_views,
    find_beam_levels,
    find_outliers,
    find_vignette,
    find_stripes,
    find_seam,
)


@dataclass(frozen=True)
class Faults:
    """What is wrong with a scan. It is false if nothing is.

    Attributes
    ----------
    corrections
        The steps that repair the data.
    freedom
        How far the offsets that those leave may move in the solve, if it solves for them.
    findings
        A sentence for each kind of fault, by its topic.
    kept
        A sentence for each thing that looks like a fault, but is left alone since it may be real.
    """

    corrections: tuple[Correction, ...] = ()
    freedom: Freedom | None = None
    findings: dict[str, str] = field(default_factory=dict)
    kept: tuple[str, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.findings)


def find_faults(
    problem: Problem, noise: Noise, offsets: bool, tally: Tally, room: float = math.inf
) -> tuple[Faults, Evidence]:
    """Return the faults of a scan that stand trial, and the corrected scan with its noise.

    With `offsets`, the solve will also treat the offsets of columns and views as unknowns. `tally`
    counts the projections of the trials, whose binned data may take `room` bytes of memory.

    Faults are sought in what was measured. Copied views and padded columns would not fit the
    repairs, so they stay out if there are any.
    """
    if not (step := unmeasured(problem, noise.views)):
        return _search(problem, noise, offsets, tally, room)
    left = replace(noise, views=noise.views._replace(copies=noise.views.step))
    faults, scan = _search(measured := problem.corrected_by(step), left, offsets, tally, room)
    if not faults:
        return faults, Evidence(problem, noise)
    if (problem.slices or 1) > 1:  # A slice without faults keeps all its readings.
        pairs = zip(measured.read_data(), scan.problem.read_data(), strict=True)
        changed = np.any([np.any(old != new, axis=(0, 1)) for old, new in pairs], axis=0)
        free = faults.freedom.columns.any(axis=1) if faults.freedom else False
        step = replace(step, rows=changed | free)
        scan = Evidence(problem.corrected_by(step, *faults.corrections), scan.noise)
    findings = {step.topic: step.describe(), **faults.findings}
    return replace(faults, corrections=(step, *faults.corrections), findings=findings), scan


def _search(
    problem: Problem, noise: Noise, offsets: bool, tally: Tally, room: float
) -> tuple[Faults, Evidence]:
    scan = plain = Evidence(problem, noise)
    if len(noise.views.order) < FEWEST_FRAMES or problem.geometry.dimsd[-1] < FEWEST:
        return Faults(), scan
    signal, docket, kept = scan.signal(), Docket(problem, tally, room), list[str]()
    for finder in FINDERS:
        found = finder(scan, signal)
        kept += [each.sentence for each in found if isinstance(each, Kept)]
        if docket.hear([each for each in found if isinstance(each, Correction)]):
            scan = Evidence(docket.scan, noise)
    docket.close()
    corrections = docket.steps
    scan = Evidence(docket.scan, noise) if corrections else plain
    findings, freedom = {step.topic: step.describe() for step in corrections}, None
    if corrections:  # The faults themselves were part of what passed for noise.
        scan = Evidence(scan.problem, own_noise(scan.problem))
    if offsets:
        freedom, bands = find_freedom(scan, signal, corrections, tally, room)
        if bands:
            findings["bands"] = (
                f"Opposite views disagree by {bands:.2g} rms, which would draw broad rings, so "
                "the offsets of the detector's columns are solved for."
            )
    return Faults(tuple(corrections), freedom, findings, tuple(kept)), scan


def _runs_with_the_same_views(stack: Problem) -> list[slice]:
    edges = [0, stack.height]
    if (used := in_use(read_rows(stack))) is not None:
        edges[1:1] = (1 + np.flatnonzero(np.diff(used.any(axis=2), axis=0).any(axis=1))).tolist()
    return [slice(*pair) for pair in itertools.pairwise(edges)]


def repaired_slices(
    stack: Problem, offsets: bool, tally: Tally | None = None
) -> tuple[Faults, Problem]:
    """Return the faults of some slices, and those slices repaired and in memory.

    Each slice is judged by itself, so its repair does not depend on which others come with it.
    """
    stack, tally = stack.in_memory(), tally or Tally()
    parts = [stack.part(run).in_memory() for run in _runs_with_the_same_views(stack)]
    found = [find_faults(each, own_noise(each), offsets, tally) for each in parts]
    if len(found) == 1:
        return found[0][0], found[0][1].problem
    rays = [scan.problem.read_data() for _, scan in found]
    weights = [np.ones_like(data) * (1 if given is None else given) for data, given in rays]
    held = np.concatenate([data for data, _ in rays], axis=-1), np.concatenate(weights, axis=-1)
    freedom = Freedom.joined([faults.freedom for faults, _ in found], parts)
    findings = {key: text for faults, _ in found[::-1] for key, text in faults.findings.items()}
    kept = tuple(sentence for faults, _ in found for sentence in faults.kept)
    return Faults((), freedom, findings, kept), replace(stack, held=held)

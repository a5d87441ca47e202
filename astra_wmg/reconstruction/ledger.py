"""What the steps of a run report, and the account that is kept of it on every path."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..runtime.notes import warn

# Clean scans ended below this many times the expected misfit.
_FAR_ABOVE = 2
# After this many iterations the misfit has settled, even if the image has not.
_SETTLED = 100


@dataclass(frozen=True)
class Report:
    """What one step has done since it last reported.

    Attributes
    ----------
    residuals
        Its share of the norm of the misfit, after each of those iterations.
    distances
        The estimated distance from the minimiser, after each of all its iterations.
    projections
        Its cost, in forward or back projections of the user's whole problem.
    excess
        The misfit that it left, over that which the noise explains.
    misfit, middle
        The root mean square of that misfit, and the number of its middle slice.
    findings
        The faults that were repaired as its slices were read, by topic.
    kept
        What looked like a fault in those slices, but may be real.
    clipped
        An automatic upper bound that clips part of its image, and how high that part would go.
    is_stuck
        Whether it has not converged only because a GPU's back projection allows no more.
    metal
        The share of its rays that were left out since they cross metal.
    """

    converged: bool = True
    residuals: Sequence[float] = ()
    distances: Sequence[float] = ()
    projections: float = 0.0
    excess: float = 0.0
    misfit: float = 0.0
    middle: int = 0
    findings: Mapping[str, str] = field(default_factory=dict)
    kept: Sequence[str] = ()
    clipped: tuple[float, float] | None = None
    is_stuck: bool = False
    metal: float = 0.0

    def warn_of_clipping(self) -> bool:
        """Warn if the automatic upper bound clips something, and say whether it does."""
        if self.clipped:
            warn(
                f"The automatic upper bound of {self.clipped[0]:g} clips a small or thin dense "
                f"part, which would reach about {self.clipped[1]:.3g}. To see its true value, "
                "leave out MaxConstraint (max_value in Python, --max-value in the command)."
            )
        return bool(self.clipped)

    @property
    def misses_the_data(self) -> bool:
        """Whether no image explains the data."""
        return (self.converged or len(self.distances) >= _SETTLED) and self.excess > _FAR_ABOVE


class Journal:
    """An image that may hold its first slices already, and is told as more are finished.

    This base class keeps that in memory. The command's output also writes it to disk.
    """

    finished, converged, repaired = 0, True, False

    def begin(self) -> None:
        """Note that the first slab starts."""

    def finish(self, stop: int, converged: bool, repaired: bool) -> None:
        """Note that all slices before `stop` are final."""
        self.finished = stop
        self.converged, self.repaired = self.converged and converged, self.repaired or repaired


class Ledger:
    """The sum of the reports of all runs on one problem."""

    def __init__(self) -> None:
        self.residuals: list[float] = []
        self.distances: Sequence[float] = ()
        self.converged = self.is_stuck = False
        self._projections, self._histories = 0.0, list[Sequence[float]]()
        self.forget_data()

    def forget_data(self) -> None:
        """Drop what was learnt about data that have since been changed."""
        self.findings: dict[str, str] = {}
        self.kept: Sequence[str] = ()
        self.missed: Report | None = None
        self.repaired = self._clips = False
        self.metal = 0.0

    @property
    def projections(self) -> int:
        """The whole cost, rounded up."""
        return math.ceil(self._projections - 1e-9)

    def spend(self, projections: float) -> None:
        """Count work that gives no part of the user's image."""
        self._projections += projections

    def enter(self, report: Report) -> None:
        """Take in the report on a slab of the user's image. Each warning is given only once."""
        self.spend(report.projections)
        self._histories.append(report.residuals)
        self.distances = max(self.distances, report.distances, key=len)
        self.findings = {**report.findings, **self.findings}
        self.is_stuck = report.is_stuck if not report.converged else self.is_stuck
        self.kept = self.kept or report.kept
        self.metal = max(self.metal, report.metal)
        self.repaired |= bool(report.findings)
        self.missed = self.missed or (report if report.misses_the_data else None)
        self._clips = self._clips or report.warn_of_clipping()

    def close_run(self) -> None:
        """Add the norm over all slabs after each iteration. A slab that stopped keeps its last."""
        histories, self._histories = [each for each in self._histories if each], []
        length = max(map(len, histories), default=0)
        padded = [np.pad(each, (0, length - len(each)), "edge") for each in histories]
        self.residuals += np.linalg.norm(padded, axis=0).tolist() if padded else []

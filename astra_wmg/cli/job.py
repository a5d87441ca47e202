"""What one `astra-wmg reconstruct` is asked to do, as typed and checked values."""

from dataclasses import dataclass, replace
from pathlib import Path

from ..prepare.options import ReadOptions
from ..prepare.sizing import Demand


@dataclass(frozen=True, kw_only=True)
class Job:
    """The flags of one run. `reading` holds those for the scan, and `demand` those of the solver.

    `method` is None unless its flag is given.
    """

    scan: Path
    output: Path
    preview: Path | None
    force: bool
    dry_run: bool
    reading: ReadOptions
    demand: Demand
    method: str | None
    iterations: int
    scheduler: str | None

    def for_image(self) -> "Job":
        """Return the job without the flags that may change when a run is taken up again."""
        settings = replace(self.demand.settings, progress=None, threads=None, max_memory=None)
        demand = self.demand._replace(settings=settings)
        return replace(self, force=False, preview=None, scheduler=None, demand=demand)

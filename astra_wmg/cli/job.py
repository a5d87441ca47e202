"""What one `astra-wmg reconstruct` is asked to do, as typed and checked values."""

from dataclasses import dataclass, replace
from pathlib import Path

from ..inputs.settings import Settings
from ..prepare.options import ReadOptions
from ..prepare.sizing import Demand
from .target import Target


@dataclass(frozen=True, kw_only=True)
class Job:
    """The flags of one run. `reading` holds those for the scan, and `demand` those of the solver.

    `method` is None unless its flag is given. An interrupted run is taken up again only by a job
    of the same `identity`. The `rivals` are the jobs of `--try`, each with its flag and value.
    """

    scan: Path
    target: Target
    preview: Path | None
    dry_run: bool
    reading: ReadOptions
    demand: Demand
    method: str | None
    iterations: int
    scheduler: str | None
    identity: str
    rivals: tuple[tuple[str, "Job"], ...] = ()

    @property
    def settings(self) -> Settings:
        """The solver's. Reading has checked the data, in the command's own terms."""
        return replace(self.demand.settings, check_data=False)

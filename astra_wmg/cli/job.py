"""What one `astra-wmg reconstruct` is asked to do, as typed and checked values."""

from dataclasses import dataclass
from pathlib import Path

from ..prepare.options import ReadOptions
from ..prepare.sizing import Demand


@dataclass(frozen=True, kw_only=True)
class Job:
    """The flags of one run. `reading` holds those for the scan, and `demand` those of the solver.

    `method` is None unless its flag is given. An interrupted run is taken up again only by a job
    of the same `identity`.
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
    identity: str

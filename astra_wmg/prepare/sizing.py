"""Refuse a scan that is too large before it is read, and name the binning that would fit."""

from typing import Any, NamedTuple

import astra
import numpy as np

from ..geometry import from_astra
from ..inputs.arrays import Arrays
from ..inputs.checking import make_problem
from ..inputs.settings import Settings
from ..plan.placement import Machine
from ..plan.sizing import fit_into_memory
from ..runtime import memory
from ..runtime.devices import HOST
from .beam import Beam
from .choosing import binned_rows
from .options import Stated

# No binning is suggested that leaves fewer columns than this.
_FEWEST_COLUMNS = 8
# Nor is one beyond this factor, since each has to be planned.
_MOST_BINNING = 64


class Demand(NamedTuple):
    """The solve that a scan is read for: its settings, and those bounds that are numbers."""

    settings: Settings
    min_value: float | None = None
    max_value: float | None = None

    def arrays(self, sinogram: Any, mask: Any = None) -> Arrays:
        """Return the arrays of that solve for some data."""
        return Arrays(
            sinogram, sinogram_mask=mask, min_value=self.min_value, max_value=self.max_value
        )


def binned_scan(whole: Beam, rows: range, factor: int) -> tuple[Beam, range]:
    """Return the binned scan, and those of its rows that hold some of the file's."""
    return whole.binned(factor), binned_rows(rows, whole.rows, factor)


def _refusal(whole: Beam, rows: range, factor: int, demand: Demand, options: Stated) -> str:
    """Return why the scan does not fit with some binning, or nothing if it does."""
    beam, rows = binned_scan(whole, rows, factor)
    proj_geom, vol_geom = beam.geometries(
        rows, options.side, options.voxel_size, seen := beam.rows_through(rows)
    )
    shape = (len(seen), *astra.geom_size(proj_geom))[-3:]
    arrays = demand.arrays(np.broadcast_to(np.float32(0), shape))
    problem = make_problem(from_astra(proj_geom, vol_geom), arrays)
    machine = Machine(HOST, budget := memory.budget(demand.settings.max_memory), budget)
    try:
        settings = demand.settings.suited_to(problem.geometry, demand.min_value is not None)
        fit_into_memory(problem, settings, machine, (0,) * problem.geometry.ndim)
    except MemoryError as error:
        return str(error).rpartition(". ")[0]
    return ""


def check_memory(whole: Beam, rows: range, demand: Demand, options: Stated) -> None:
    """Raise MemoryError unless the scan fits with the binning of the options."""
    if demand.settings.filter:  # A back projection fits its slabs to any budget.
        return
    if not (refusal := _refusal(whole, rows, options.bin, demand, options)):
        return
    factors = range(options.bin + 1, min(whole.columns // _FEWEST_COLUMNS, _MOST_BINNING) + 1)
    fitting = next((n for n in factors if not _refusal(whole, rows, n, demand, options)), None)
    cure = f"It fits with --bin {fitting}. Or" if fitting else "Binning does not help;"
    raise MemoryError(
        f"{refusal}. {cure} use fewer --slices, a smaller --size or more --max-memory."
    )

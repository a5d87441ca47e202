"""Refuse a scan that is too large before it is read, and name the binning that would fit."""

import math
from argparse import Namespace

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

_FEWEST_COLUMNS = 8


def binned_rows(rows: range, whole: Beam, factor: int) -> range:
    """Return the binned rows that hold some of the file's."""
    if whole.rows < factor:
        return rows
    count = whole.rows // factor
    return range(min(rows.start // factor, count - 1), min(math.ceil(rows.stop / factor), count))


def stated_bounds(flags: Namespace) -> dict[str, float | None]:
    """Return the bounds that the flags give as numbers, by keyword."""
    upper = None if flags.max_value == "auto" else flags.max_value
    return {"min_value": flags.min_value, "max_value": upper}


def _refusal(whole: Beam, rows: range, factor: int, settings: Settings, flags: Namespace) -> str:
    """Return why the scan does not fit with some binning, or nothing if it does."""
    beam, rows = whole.binned(factor), binned_rows(rows, whole, factor)
    proj_geom, vol_geom = beam.geometries(
        rows, flags.size, flags.voxel_size, seen := beam.rows_through(rows)
    )
    shape = (len(seen), *astra.geom_size(proj_geom))[-3:]
    arrays = Arrays(np.broadcast_to(np.float32(0), shape), **stated_bounds(flags))
    problem = make_problem(from_astra(proj_geom, vol_geom), arrays)
    machine = Machine(HOST, memory.budget(settings.max_memory))
    try:
        fit_into_memory(problem, settings, machine, (0,) * problem.geometry.ndim)
    except MemoryError as error:
        return str(error).rpartition(". ")[0]
    return ""


def check_memory(whole: Beam, rows: range, settings: Settings, flags: Namespace) -> None:
    """Raise MemoryError unless the scan fits with the binning of the flags."""
    if not (refusal := _refusal(whole, rows, flags.bin, settings, flags)):
        return
    factors = range(flags.bin + 1, min(whole.columns // _FEWEST_COLUMNS, 64) + 1)
    fitting = next((n for n in factors if not _refusal(whole, rows, n, settings, flags)), None)
    cure = f"It fits with --bin {fitting}. Or" if fitting else "Binning does not help;"
    raise MemoryError(
        f"{refusal}. {cure} use fewer --slices, a smaller --size or more --max-memory."
    )

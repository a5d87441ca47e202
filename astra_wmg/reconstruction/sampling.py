"""Look through a stack for bad values, and for the slices that hold the specimen."""

import numpy as np

from ..runtime import status
from .problem import Problem, check_scale
from .slabs import Slab

# Slices that are surveyed, of those with this share of the fullest one's energy, by some views.
_SAMPLES, _FILLED, _VIEWS = 3, 0.25, 8


def sample_slices(problem: Problem, slabs: tuple[Slab, ...], thorough: bool) -> list[int]:
    """Return a few slices, spread over those that hold the specimen.

    If `thorough`, all arrays are read and checked; otherwise only a few views.
    """
    status.stage("checking the data")
    step, energies, peak = max(1, problem.geometry.dimsd[0] // _VIEWS), [], 0.0
    for slab in slabs:
        part = problem.part(slab.kept)
        if thorough:
            part.read_volume()
        data = part.read_data()[0][::step] if thorough else part.every(step).read_data()[0]
        # In the product of neighbours, the noise of an empty slice cancels.
        energies += np.einsum("vcs,vcs->s", data, np.roll(data, 1, axis=1), dtype=float).tolist()
        peak = max(peak, float(np.abs(data).max()))
    check_scale(peak)
    filled = np.flatnonzero(np.array(energies) >= min(_FILLED * max(energies), max(energies)))
    picks = (np.arange(_SAMPLES) + 0.5) * len(filled) / _SAMPLES
    return sorted({int(filled[int(pick)]) for pick in picks})

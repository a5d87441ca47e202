"""The settings that an output file carries. Their names stay in every later release."""

import math
from importlib.metadata import version
from typing import Any

import numpy as np

from ..inputs.settings import Settings
from ..prepare.settling import Settled
from ..reconstruction.result import Result
from ..scan.hardening import Hardening
from ..scan.logarithm import Logarithm
from ..scan.steadying import Steadying
from .job import Job

_FOUND = ("regularization", "margin", "rings", "edge_scale", "noise_weights")
_SOLVER = ("tolerance", "cycle", "solver", "levels", "wavelet", "nested")
_LENGTHS = ("pixel_size", "source_distance", "detector_distance")


def record_of(job: Job, settled: Settled, settings: Settings, result: Result) -> dict[str, Any]:
    """Return how an image was made, the most telling things first."""
    options, corrected, beam = settled.options, settled.corrected, settled.beam
    curve = corrected.step(Hardening)
    return {
        "version": version("astra-wmg"),
        **{name: getattr(result, name) for name in _FOUND},
        "centre": beam.column,
        "geometry": options.geometry,
        "voxel_size": settled.voxel,
        "logarithm": bool(corrected.step(Logarithm)),
        "slices": [settled.rows.start, settled.rows.stop],
        "degrees": [round(math.degrees(angle), 4) for angle in beam.angles[[0, -1]]],
        "penalty": settings.penalty.name,
        **{name: getattr(settings, name) for name in _SOLVER},
        "iterations": job.iterations,
        "min_value": job.demand.min_value,
        "max_value": result.max_value,
        **{name: getattr(options, name) for name in _LENGTHS},
        "unit": options.unit or ("mm" if options.millimetres == 1 else None),
        "method": job.method,
        "scan": str(job.scan),
        **dict(zip(_LENGTHS[1:], beam.distances, strict=False)),
        "bin": options.bin,
        "roll": math.degrees((corrected.step(Steadying) or beam).roll),
        "aligned": bool(np.any(beam.across)),
        "columns": [beam.first_column, beam.first_column + beam.columns * beam.binning],
        "beam_hardening": result.beam_hardening or (curve.coefficients if curve else False),
    }

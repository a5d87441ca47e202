"""The settings that an output file carries. Their names stay in every later release."""

import math
from importlib.metadata import version
from typing import Any

import numpy as np

from ..formats.description import Description
from ..prepare.settling import Settled
from ..reconstruction.result import Result
from ..scan.hardening import Hardening
from ..scan.logarithm import Logarithm
from ..scan.steadying import Steadying
from .job import Job

_FOUND = ("regularization", "margin", "rings", "edge_scale", "noise_weights")
_SOLVER = ("solver", "levels", "wavelet", "nested")
_LENGTHS = ("pixel_size", "source_distance", "detector_distance")
# These are recorded as the user or the file gave them, since reading finds the same again.
_READING = ("entry", "dataset", "order", "tilt_axis", "background", "check_data")


def _span(part: slice) -> str:
    return ":".join("" if end is None else str(end) for end in (part.start, part.stop))


def _angles(settled: Settled, setup: Description) -> dict[str, Any]:
    """Return the values of the flags that give a run the same angles.

    Even steps are given by their range, as it was found. A list is named again, with the direction
    that was taken and with its calibration.
    """
    options, series, angles = settled.options, settled.series, settled.beam.angles
    sense = -1 if setup.reversed else 1
    if options.angle_range or not series.stated:
        step = (angles[-1] - angles[0]) / max(np.ptp(series.kept), 1)
        ends = angles[0] + step * (np.array([0, len(series.angles) - 1]) - series.kept[0])
        return {"angle_range": np.degrees(sense * ends).tolist(), "reverse": False}
    listed = series.angles[series.kept]
    return {
        "angles": options.angles and str(options.angles),
        "angle_subset": options.angle_subset and _span(options.angle_subset),
        "angle_unit": options.angle_unit,
        "reverse": bool(sense * (listed @ angles) < 0),
        "calibrate": options.calibrate,
    }


def record_of(
    job: Job, settled: Settled, setup: Description, result: Result, doubts: list[str]
) -> dict[str, Any]:
    """Return how an image was made, the most telling things first."""
    options, corrected, beam = settled.options, settled.corrected, settled.beam
    settings, curve = job.demand.settings, corrected.step(Hardening)
    row = (beam.centre_row + 0.5) * round(beam.binning * beam.aspect / setup.aspect) - 0.5
    return {
        "version": version("astra-wmg"),
        "converged": bool(result.converged),
        **{name: getattr(result, name) for name in _FOUND},
        "centre": beam.column,
        "geometry": options.geometry,
        "voxel_size": settled.voxel,
        "logarithm": bool(corrected.step(Logarithm)),
        "slices": [settled.rows.start, settled.rows.stop],
        "degrees": [round(math.degrees(angle), 4) for angle in beam.angles[[0, -1]]],
        "penalty": result.penalty,
        "tolerance": result.tolerance,
        "cycle": settings.cycle if settings.names_cycle else "auto",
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
        "doubts": doubts,
        "size": settled.size,
        "centre_row": row if beam.kind == "cone" else None,
        "align": True if settled.aligned else options.align,
        **dict.fromkeys(("angle_range", "angles", "angle_subset", "angle_unit", "calibrate")),
        **_angles(settled, setup),
        "skip_views": ",".join(map(_span, options.skip_views)) or None,
        "flats": list(map(str, options.flats)) or None,
        "darks": list(map(str, options.darks)) or None,
        **{name: getattr(options, name) for name in _READING},
        **{name: getattr(settings, name) for name in ("backend", "device", "max_memory")},
    }

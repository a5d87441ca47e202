"""The settings that an output file carries. Their names stay in every later release."""

import math
from importlib.metadata import version
from typing import Any

import astra
import numpy as np

from ..formats.description import Description, RawScan
from ..prepare.free_orbit import FreeOrbit
from ..prepare.settling import Settled
from ..reconstruction.result import Result
from ..scan.hardening import Hardening
from ..scan.logarithm import Logarithm
from ..scan.steadying import Steadying
from .job import Job

_FOUND = ("regularization", "margin", "rings", "edge_scale", "noise_weights")
_SOLVER = ("solver", "levels", "wavelet", "nested", "metal")
_LENGTHS = ("pixel_size", "source_distance", "detector_distance")
# These are recorded as the user or the file gave them, since reading finds the same again.
_READING = ("entry", "dataset", "order", "tilt_axis", "background", "check_data", "phase", "energy")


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


def _circle(settled: Settled, setup: Description) -> dict[str, Any]:
    """Return the values of the flags that give a run the same circular geometry."""
    options, beam = settled.options, settled.beam
    row = (beam.centre_row + 0.5) * round(beam.binning * beam.aspect / setup.aspect) - 0.5
    return {
        "centre": beam.column,
        "slices": [settled.rows.start, settled.rows.stop],
        "degrees": [round(math.degrees(angle), 4) for angle in beam.angles[[0, -1]]],
        **{name: getattr(options, name) for name in _LENGTHS},
        **dict(zip(_LENGTHS[1:], beam.distances, strict=False)),
        "roll": math.degrees((settled.corrected.step(Steadying) or beam).roll),
        "aligned": bool(np.any(beam.across)),
        "columns": [beam.first_column, beam.first_column + beam.columns * beam.binning],
        "size": settled.size,
        "centre_row": row if beam.kind == "cone" else None,
        "align": True if settled.aligned else options.align,
        **dict.fromkeys(("angle_range", "angles", "angle_subset", "angle_unit", "calibrate")),
        **_angles(settled, setup),
    }


def _free_orbit(scan: FreeOrbit) -> dict[str, Any]:
    size = astra.geom_size(scan.vol_geom)
    return {
        "vectors": str(scan.options.vectors),
        "slices": [scan.rows.start, scan.rows.stop] if len(size) == 2 else None,
        "columns": [scan.columns.start, scan.columns.stop],
        "size": list(size),
    }


def record_of(
    job: Job, scan: Settled | FreeOrbit, raw: RawScan, result: Result, doubts: list[str]
) -> dict[str, Any]:
    """Return how an image was made, the most telling things first."""
    options, settings, curve = scan.options, job.demand.settings, scan.sinogram.step(Hardening)
    geometry = _circle(scan, raw.setup) if isinstance(scan, Settled) else _free_orbit(scan)
    record: dict[str, Any] = {
        "version": version("astra-wmg"),
        "converged": bool(result.converged),
        **{name: getattr(result, name) for name in _FOUND},
        **{name: geometry[name] for name in ("centre", "vectors") if name in geometry},
        "geometry": options.geometry,
        "voxel_size": scan.spacing[-1],
        "logarithm": bool(scan.sinogram.step(Logarithm)),
        **{name: geometry[name] for name in ("slices", "degrees") if name in geometry},
        "penalty": result.penalty,
        "tolerance": result.tolerance,
        "method": job.method,
        "scan": str(job.scan),
        "bin": options.bin,
        "unit": options.unit or ("mm" if options.millimetres == 1 else None),
        "beam_hardening": result.beam_hardening or (curve.coefficients if curve else False),
        **geometry,
        "doubts": doubts,
        "cycle": settings.cycle if settings.names_cycle else "auto",
        **{name: getattr(settings, name) for name in _SOLVER},
        "iterations": job.iterations,
        "min_value": job.demand.min_value,
        "max_value": result.max_value,
        "skip_views": ",".join(map(_span, options.skip_views)) or None,
        "flats": list(map(str, options.flats)) or None,
        "darks": list(map(str, options.darks)) or None,
        "raw": options.raw and str(options.raw),
        "box": options.box and ",".join(map(_span, options.box)),
        "filter": settings.filter,
        **{name: getattr(options, name) for name in _READING},
        **{name: getattr(settings, name) for name in ("backend", "device", "max_memory")},
        "flat_files": raw.flats and list(map(str, raw.flats.files)),
        "dark_files": raw.darks and list(map(str, raw.darks.files)),
    }
    for name in ("regularization", "edge_scale"):  # Lists would crowd out a short header's rest.
        if isinstance(record[name], tuple):
            record[name] = record.pop(name)
    return record

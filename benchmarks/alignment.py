"""Benchmarks of `align`."""

import warnings
from collections.abc import Iterator
from functools import partial

import astra
import numpy as np

import astra_wmg
from tests.builders import misaligned, phantoms, scans
from tests.builders.harness import best_times, race


def _aligned(scan: scans.Scan, fit: str) -> tuple[dict, str, str]:
    """Return the geometry, the time as a share of a default run, and whether it was in doubt."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = astra_wmg.align(*scan.arguments, fit)
        own, run = best_times(
            partial(astra_wmg.align, *scan.arguments, fit),
            partial(astra_wmg.reconstruct, scan.sinogram, found, scan.vol_geom),
            repeats=1 if scan.sinogram.ndim == 3 else 2,
        )
    unsure = any("unsure" in str(each.message) for each in caught)
    return found, f"{own / run:.2f}", "yes" if unsure else ""


def _vo(scan: scans.Scan) -> float:
    """Return the axis of a half turn by Algotom, in columns from the detector's middle."""
    from algotom.prep.calculation import find_center_vo

    columns = scan.sinogram.shape[1]
    found = find_center_vo(scan.sinogram, int(0.3 * columns), int(0.7 * columns), ncore=1)
    return float(found) - (columns - 1) / 2


def centres() -> Iterator[tuple]:
    yield "Scan", "Error, pixels", "Time, default runs", "Says it is unsure", "Vo's method"
    for name in misaligned.SLICES:
        scan, true = misaligned.slice_scan(name, 640, 0.02, phantoms.foam(7))
        found, time, unsure = _aligned(scan, "centre")
        vo = f"{abs(_vo(scan) - misaligned.shadow(true)[0, 0]):.2f}" if "half" in name else ""
        yield name.capitalize(), f"{misaligned.axis_error(found, true):.2f}", time, unsure, vo
    cones = {
        "Cone": (6.3, 1.1),
        "Cone, short": (-5.4, -0.7, 215),
        "Cone, truncated": (3.7, 0.9, 360, 0.7),
        "Cone, offset": (31.2, -0.6, 360, 0.7),
        "Cone, short and truncated": (3.3, 0.5, 215, 0.7),
    }
    for name, setting in cones.items():
        scan, true = misaligned.cone_scan(96, *setting)
        found, time, unsure = _aligned(scan, "centre")
        yield name, f"{misaligned.axis_error(found, true):.2f}", time, unsure, ""
    if scans.data_folder():
        scan = scans.tooth()
        found, time, unsure = _aligned(scan, "centre")
        vo = abs(_vo(scan) - misaligned.shadow(scan.proj_geom)[0, 0])
        miss = misaligned.axis_error(found, scan.proj_geom)
        yield "Tooth, against column 295.9", f"{miss:.2f}", time, unsure, f"{vo:.2f}"


def shifts() -> Iterator[tuple]:
    yield "Scan", "Error before, pixels rms", "After", "Time, default runs", "Says it is unsure"
    cases = {
        f"Slice of 512, {name}": partial(
            misaligned.shaken_slice, name, 512, shapes=phantoms.foam(7)
        )
        for name in ("half turn", "wedge", "fan", "fan, short", "half turn, truncated")
    }
    tilts, slab = np.arange(-60, 61, 2), phantoms.head() * [1, 2, 0.5, 2, 2, 0.5, 2]
    cases["Tilt series of 128"] = partial(misaligned.shaken_volume, 128, tilts)
    cases["Tilt series of 64, slab"] = partial(misaligned.shaken_volume, 64, tilts, shapes=slab)
    cases["Cone of 96"] = partial(misaligned.shaken_volume, 96, np.arange(0, 360, 3), "cone")
    for name, make in cases.items():
        scan, true = make()
        found, time, unsure = _aligned(scan, "views")
        errors = (f"{misaligned.shift_error(each, true):.2f}" for each in (scan.proj_geom, found))
        yield name, *errors, time, unsure


def needle() -> Iterator[tuple]:
    yield "Needle, binned by 2", "Error on left-out views"
    if scans.data_folder():
        scan = misaligned.needle(2)
        aligned = astra_wmg.align(*scan.arguments, fit="views")
        for name, proj_geom in (("As recorded", None), ("Aligned", aligned)):
            yield name, f"{misaligned.left_out_error(scan, proj_geom):.3f}"


def calibration() -> Iterator[tuple]:
    yield "Cone beam", "Error of the range", "Error of the distance", "Misfit", "Time"
    for size, last in ((64, 357), (64, 240), (160, 357)):
        true = misaligned.orbit(last, 3 * size, 1.3, 0.7, 3, views=size, size=size)
        start = misaligned.orbit(0.97 * last, 3.6 * size, views=size, size=size)
        data = scans.add_noise(phantoms.cone_integrals(misaligned.balls(), size / 2, true), 0.01)
        grid = astra.create_vol_geom(size, size, size)
        (fitted,), (seconds,) = race(partial(astra_wmg.align, data, start, grid, "all"))
        degrees, distance = misaligned.span_and_distance(fitted)
        found, least = (
            astra_wmg.reconstruct(data, each, grid, regularization=10).residuals[-1]
            for each in (fitted, true)
        )
        yield (
            f"{size} voxels, {last} degrees",
            f"{abs(degrees - last):.2f} degrees",
            f"{abs(distance / (3 * size) - 1):.1%}",
            f"{found / least:.3f}",
            f"{seconds:.0f} s",
        )

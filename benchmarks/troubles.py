"""Scans with matter outside the grid, stripes or outliers."""

from dataclasses import replace

import numpy as np

from tests.builders import objects, quality, scans
from tests.builders.harness import best_times, solve
from tests.builders.scans import error
from tests.builders.troubles import (
    FAULTS,
    against_fbp,
    faulty,
    full_turn_subsets,
    oversized,
    seen_error,
    slab,
    striped,
    with_zingers,
)


def outside_cases(size: int):
    """Yield names, scans, and the margin that holds everything."""
    for name, factor in zip(scans.OBJECTS * 3, np.repeat([1.2, 1.5, 2], 3), strict=True):
        yield f"{name}, {factor:g} detectors wide", oversized(name, size, factor), factor
    yield "Foam, 1.6 detectors wide, fan", oversized("Foam", size, 1.6, "fan"), 1.6
    yield "Foam, 1.6 grids wide, all seen", oversized("Foam", size, 1.6, detector=1.7), 1.6


def outside():
    yield "Scan", "Margin", "WMG", "No margin", "Grid that holds all", "SIRT(150)", "Time ratio"
    size = 192
    cases = [(a, s, int((f - 1) * size / 2) + 2) for a, s, f in outside_cases(size)]
    for name, scan, enough in (*cases, ("Slab, 60 degrees each way", slab(), 256)):
        results = [solve(scan, Margin=margin) for margin in ("auto", 0, enough)]
        images = [each.image for each in results] + [
            quality.sirt(scan.operator(), scan.sinogram, 150)
        ]
        clean = scan.operator() @ (scan.truth * np.outer(*map(np.hanning, scan.truth.shape)) ** 0.2)
        whole = replace(scan, sinogram=scans.add_noise(clean, 0.005))
        ours, plain = best_times(lambda s=scan: solve(s), lambda s=whole: solve(s, Margin=0))
        errors = (f"{seen_error(image, scan):.3f}" for image in images)
        yield name, results[0].margin, *errors, f"{ours / plain:.1f}"


def rings():
    yield "Object", "Trouble", "WMG", "Rings off", "SIRT(100)", "Without the trouble"
    for name in scans.OBJECTS:
        clean = scans.realistic(name, 160, 160, 0.006)
        spoilt = {f"columns off by {level:.1%}": striped(clean, level) for level in (0.005, 0.02)}
        for trouble, scan in {**spoilt, "0.2% outliers": with_zingers(clean)}.items():
            images = solve(scan).image, solve(scan, Rings=False).image
            images += quality.sirt(scan.operator(), scan.sinogram, 100), solve(clean).image
            yield name, trouble, *(f"{error(image, scan.truth):.3f}" for image in images)


def full_turn():
    yield "Part of the scan", "WMG", "CGLS(20)", "SIRT(150)"
    for name, *case in full_turn_subsets() if scans.data_folder() else ():
        yield name, *(f"{miss:.3f}" for miss in against_fbp(*case))


def fault_scans(name: str, solid: str):
    """Yield clean scans with 1% noise in each geometry."""
    for label, *scan in (
        ("parallel", name, 160, 180, "parallel"),
        ("sparse", name, 160, 40, "parallel"),
        ("wedge", name, 160, 120, "wedge"),
        ("fan", name, 160, 240, "fan"),
        ("cone", solid, 48, 72, "cone"),
    ):
        clean = objects.noiseless(*scan)
        yield label, replace(clean, sinogram=objects.noisy(clean.sinogram, 0.01))


def faults():
    pairs = ("Shepp-Logan", "Head"), ("Camera", "Sponge"), ("Coins", "Grains"), ("Beads", "Cloud")
    ratios = {fault: {} for fault in FAULTS}
    for label, clean in (case for pair in pairs for case in fault_scans(*pair)):
        best = error(solve(clean).image, clean.truth)
        for fault in FAULTS:
            scan = faulty(clean, fault)
            images = solve(scan).image, quality.sirt(scan.operator(), scan.sinogram, 150)
            ours, sirt = (error(image, clean.truth) for image in images)
            ratios[fault].setdefault(label, []).append((ours / best, ours / sirt))
    yield "Fault", *ratios[FAULTS[0]]
    for fault, by_scan in ratios.items():
        yield fault, *("{:.2f}; {:.2f}".format(*np.max(each, axis=0)) for each in by_scan.values())

"""On a machine with a GPU: check WMG's CUDA path, then race SIRT3D_CUDA and CGLS3D_CUDA.

We have no GPU, and have run this only against a stand-in. Please report what it prints.
"""

import argparse
import sys
import time
from dataclasses import replace
from functools import partial

import astra
import numpy as np

from astra_wmg import reconstruct
from astra_wmg.projectors.toolbox import astra_calls
from astra_wmg.runtime import devices
from astra_wmg.runtime.devices import HOST
from tests.builders import scans
from tests.builders.harness import algorithm, solve
from tests.builders.scans import error

RIVALS = (("SIRT3D_CUDA", 150), ("CGLS3D_CUDA", 20))


def check() -> bool:
    """Compare the GPU's projections and default images with the CPU's."""
    passed = True
    for name, scan in (
        ("parallel", replace(scans.realistic("Foam", 96, 120), kernel="cuda")),
        ("fan", replace(scans.realistic("Foam", 96, 160, kind="fan"), kernel="cuda")),
        ("cone", replace(scans.cone_scan(48, 72), kernel="cuda3d")),
    ):
        gpu, cpu = scan.operator(), scan.operator(backend="joseph")
        forward, back = (
            error(gpu @ scan.truth, cpu @ scan.truth),
            error(gpu.H @ scan.sinogram, cpu.H @ scan.sinogram),
        )
        ours, theirs = (error(solve(scan, Backend=b).image, scan.truth) for b in ("auto", "joseph"))
        good = forward < 0.02 and back < 0.05 and ours < 1.05 * theirs
        passed &= good
        print(
            f"{name}: projections differ by {forward:.1e} and {back:.1e}; image error {ours:.3f}, "
            f"on the CPU {theirs:.3f}: {'ok' if good else 'FAILED'}"
        )
    return passed


def check_device() -> bool:
    """Compare solves on the device, from host and from device arrays, with those on the CPU."""
    try:
        device = devices.gpu()
    except (ImportError, ValueError) as reason:
        print(f"The solver on the device is NOT checked. {reason}")
        return True
    passed = True
    for name, scan in (
        ("slice", scans.realistic("Foam", 96, 120)),
        ("cone", scans.cone_scan(48, 72)),
    ):
        for penalty in ("gradient", "huber", "tv"):
            run = partial(
                reconstruct, proj_geom=scan.proj_geom, vol_geom=scan.vol_geom, penalty=penalty
            )
            there = run(device.put(scan.sinogram)).image
            images = run(scan.sinogram, device="gpu").image, HOST.put(there)
            ours = max(error(image, scan.truth) for image in images)
            theirs = error(run(scan.sinogram, backend="joseph").image, scan.truth)
            good = ours < 1.15 * theirs and not isinstance(there, np.ndarray)
            passed &= good
            print(
                f"{name}, {penalty}, on the device: image error {ours:.3f}, on the CPU "
                f"{theirs:.3f}: {'ok' if good else 'FAILED'}"
            )
    return passed


def race(size: int, views: int, rivals: tuple = RIVALS) -> None:
    scan = replace(scans.cone_scan(size, views), kernel="cuda3d")
    ours = [
        (kind, 150, {"Device": each}) for kind in ("WMG", "WMG-MBIR") for each in ("cpu", "gpu")
    ]
    for kind, iterations, options in (*ours, *((*rival, {}) for rival in rivals)):
        started, name = time.perf_counter(), kind + " on the device" * ("gpu" in options.values())
        try:
            with algorithm(scan, kind, **options) as running:
                image = running.run(iterations)
        except astra.log.AstraError as reason:
            print(f"{name}: did not run. {str(reason).strip().splitlines()[-1]}")
            continue
        print(
            f"{name}: error {error(image, scan.truth):.3f} in {time.perf_counter() - started:.1f} s"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=256)
    parser.add_argument("--views", type=int, default=360)
    arguments = parser.parse_args()
    if not astra_calls.gpu_present():
        sys.exit("ASTRA finds no GPU on this machine.")
    good = check() & check_device()
    race(arguments.size, arguments.views)
    sys.exit(not good)

"""What users' scripts do around a run: bounds, starts, loops, and stacks of energy bins."""

from dataclasses import replace

import astra
import numpy as np
from scipy import ndimage

import astra_wmg
from tests.builders import harness, phantoms, scans
from tests.builders.scans import Scan, add_noise

OBJECTS = ("foam", "shell", "photograph", "needle")
DEGREES = {
    "10 views": np.arange(10) * 18.0,
    "30 views": np.arange(30) * 6.0,
    "tilt series": np.arange(-60, 61, 2.0),
    "180 views": np.arange(180.0),
}


def _scan_of(shapes, size: int, degrees, noise: float, seed: int = 0) -> Scan:
    """Scan ellipses, or else the photograph on a grid three times as fine."""
    proj_geom = astra.create_proj_geom("parallel", 1, size, np.deg2rad(degrees))
    fine = phantoms.split_detector(proj_geom, 3)
    if shapes is None:
        picture = scans.photograph(3 * size)
        grid = astra.create_vol_geom(3 * size, 3 * size, *[-size / 2, size / 2] * 2)
        data = astra_wmg.Projection(fine, grid) @ picture
        truth = picture.reshape(size, 3, size, 3).mean(axis=(1, 3))
    else:
        data = phantoms.line_integrals(shapes, size / 2, fine)
        truth = phantoms.pixel_means(shapes, size / 2, size)
    data = add_noise(data.reshape(len(degrees), size, 3).mean(axis=2), noise, seed=seed)
    return Scan(data, proj_geom, astra.create_vol_geom(size), truth, "linear")


def scan_of(name: str, size: int, views: str, noise: float, seed: int = 0) -> Scan:
    shapes = {
        "foam": phantoms.foam(seed, 30),
        "shell": phantoms.SHEPP_LOGAN,
        "photograph": None,
        "needle": phantoms.foam(seed, 6) * [1, 0.3, 0.3, 0.3, 0.3, 1],
    }[name]
    return _scan_of(shapes, size, DEGREES[views], noise, seed)


def run(scan: Scan, kind: str, iterations: int, start=0, **options) -> np.ndarray:
    with harness.algorithm(scan, kind, **options) as running:
        running.volume[:] = start
        return running.run(iterations)


STARTS = ("earlier scan", "FBP", "Hann FBP", "SIRT", "last slice", "another object")


def with_start(start: str, size: int, views: str, noise: float, kind="WMG", seed=0) -> tuple:
    """Return the scan of a foam, and an image that a script may have left in its volume."""
    shapes, degrees = phantoms.foam(seed, 30), DEGREES[views]
    scan = _scan_of(shapes, size, degrees, noise, seed)
    if start.endswith("FBP"):
        return scan, astra_wmg.fbp(*scan.arguments, "hann" if "Hann" in start else "ram-lak")
    if start == "SIRT":
        return scan, run(scan, "SIRT-TIKHONOV", 100)
    if start == "earlier scan":  # Two pores have opened since.
        other = _scan_of(shapes[:-2], size, np.arange(size) * 180 / size, 0.005, seed + 1)
    elif start == "last slice":
        moved = shapes + np.outer(np.arange(len(shapes)) > 0, [0, 0.5, 0.5, 0, 0, 0]) / size
        other = _scan_of(moved, size, degrees, noise, seed + 1)
    else:
        other = _scan_of(phantoms.foam(seed + 1, 30), size, DEGREES["180 views"], noise, seed + 1)
    return scan, run(other, kind, 100)


def two_phases(size: int, views: int, noise: float, seed: int = 0) -> Scan:
    """Return a disc with pores, of the values 0 and 1."""
    shapes = phantoms.foam(seed, 25)
    shapes[1:, 0] = -1
    return _scan_of(shapes, size, np.arange(views) * 180 / views, noise, seed)


def dart(scan: Scan, kind: str, iterations: int = 10, rounds: int = 20) -> np.ndarray:
    project, rng = scan.operator(), np.random.default_rng(0)
    image = run(scan, kind, 50)
    for _ in range(rounds):
        solid = image > 0.5
        seams = ndimage.binary_dilation(solid) ^ ndimage.binary_erosion(solid)
        free = seams | (rng.random(solid.shape) < 0.1)
        rest = replace(scan, sinogram=scan.sinogram - project @ (solid & ~free).astype("f4"))
        moved = run(rest, kind, iterations, image * free, ReconstructionMaskId=free)
        image = np.where(free, moved, solid).astype("f4")
        image = np.where(free, ndimage.gaussian_filter(image, 0.6), image)
    return (image > 0.5).astype("f4")


def denoising(scan: Scan, kind: str, iterations: int = 5, rounds: int = 30) -> np.ndarray:
    with harness.algorithm(scan, kind) as running:
        for _ in range(rounds):
            running.volume[:] = ndimage.gaussian_filter(running.run(iterations), 0.5).clip(0, 1)
        return running.volume.copy()


def subsets(scan: Scan, kind: str, iterations: int = 1, rounds: int = 3) -> np.ndarray:
    image = 0
    for first in [0, 5, 2, 7, 4, 9, 1, 6, 3, 8] * rounds:
        image = run(scan.views(slice(first, None, 10)), kind, iterations, image)
    return image


# Each loop with the number of views that it is used on.
LOOPS = {
    "DART, 10 iterations a run": (dart, 12),
    "DART, 1000 iterations a run": (lambda *run: dart(*run, 1000, 4), 12),
    "Denoising between runs": (denoising, 24),
    "Ordered subsets, 1 iteration a run": (subsets, 120),
    "Ordered subsets, 10 iterations a run": (lambda *run: subsets(*run, 10), 120),
}


def energy_bins(size: int, photons, depths, seed: int = 0) -> Scan:
    """Return a stack of one foam, whose longest rays keep e^-depth of so many photons."""
    scan = _scan_of(phantoms.foam(seed, 30), size, np.arange(size) * 180 / size, 0)
    photons, scales = (np.reshape(each, (-1, 1, 1)) for each in (photons, depths))
    scales = scales / scan.sinogram.max()
    counts = np.random.default_rng(seed).poisson(photons * np.exp(-scales * scan.sinogram))
    data = -np.log(np.maximum(counts, 0.5) / photons).astype("f4")
    return replace(scan, sinogram=data, truth=scales * scan.truth)

"""Scans with matter outside the grid, or with a fault of the scanner."""

from dataclasses import replace

import astra
import numpy as np
import scipy.ndimage

import astra_wmg
from tests.builders import phantoms, quality, scans
from tests.builders.harness import solve
from tests.builders.scans import Scan, error


def oversized(
    name: str, size: int, factor: float, kind: str = "parallel", detector: float = 1
) -> Scan:
    """Return a scan of an object `factor` times as wide as the grid; `detector` is in grids too."""
    proj_geom = scans.projection_geometry(kind, size, 3 * size // 2 if kind == "fan" else size)
    proj_geom["DetectorCount"] = int(detector * size)
    if name == "Photograph":
        extra = round(size * (factor - 1) / 2)
        side = size + 2 * extra
        fine = scans.photograph(3 * side)
        grid = astra.create_vol_geom(3 * side, 3 * side, *[-side / 2, side / 2] * 2)
        data = astra_wmg.Projection(proj_geom, grid) @ fine
        truth = fine.reshape(side, 3, side, 3).mean(axis=(1, 3))[extra:-extra, extra:-extra]
    else:
        shapes = phantoms.foam() if name == "Foam" else phantoms.SHEPP_LOGAN
        scale = factor * size / 2 / max(shapes[0, 1:3])
        data = phantoms.line_integrals(shapes, scale, proj_geom)
        truth = phantoms.pixel_means(shapes, scale, size)
    return Scan(scans.add_noise(data, 0.005), proj_geom, astra.create_vol_geom(size, size), truth)


def seen_error(image: np.ndarray, scan: Scan) -> float:
    """Return the error within the disc that the grid holds, or along the middle of a thin one."""
    rows, columns = scan.truth.shape
    y, x = np.ogrid[-1 : 1 : rows * 1j, -1 : 1 : columns * 1j]
    seen = x**2 + y**2 < 0.9 if rows == columns else (abs(x) < 0.63) & (abs(y) < 0.85)
    return error(image[seen], scan.truth[seen])


def slab(width: int = 128, tilt: int = 60) -> Scan:
    """Return a tilt series of a slab that is much wider than the detector, for a thin grid."""
    rng, thickness, side = np.random.default_rng(0), width * 5 // 32, 5 * width
    grains = scipy.ndimage.gaussian_filter(rng.normal(size=(3 * thickness, 3 * side)), 4.5)
    fine = 1.0 + (grains > 0.6 * grains.std())
    grid = astra.create_vol_geom(*fine.shape, -side / 2, side / 2, -thickness / 2, thickness / 2)
    proj_geom = astra.create_proj_geom(
        "parallel", 1, width, np.deg2rad(np.arange(-tilt, tilt + 1, 2))
    )
    data = scans.add_noise(astra_wmg.Projection(proj_geom, grid) @ fine, 0.005)
    truth = fine.reshape(thickness, 3, side, 3).mean(axis=(1, 3))[:, 2 * width : 3 * width]
    truth = np.pad(truth, ((2, 2), (0, 0)))
    return Scan(data, proj_geom, astra.create_vol_geom(*truth.shape), truth)


def striped(scan: Scan, level: float, seed: int = 3) -> Scan:
    """Add gain errors of the detector's columns, for a beam that the object dims to e^-2."""
    errors = np.random.default_rng(seed).normal(0, level, scan.sinogram.shape[-1])
    return replace(scan, sinogram=(scan.sinogram + scan.sinogram.max() / 2 * errors).astype("f4"))


def with_zingers(scan: Scan, share: float = 0.002) -> Scan:
    rng, data = np.random.default_rng(0), scan.sinogram.copy()
    hit = rng.random(data.shape) < share
    data[hit] -= data.max() * rng.uniform(0.5, 2, hit.sum())
    return replace(scan, sinogram=data)


def full_turn_subsets():
    """Yield parts of the measured full turn, with the pixels on which to compare them."""
    whole = scans.helsinki_full_turn()
    radius = np.hypot(*np.indices((512, 512)) - 255.5)
    yield "every 12th view", whole.views(slice(0, 720, 12)), radius < 256
    yield "every 2nd view of 120 degrees", whole.views(slice(0, 240, 2)), radius < 256
    part = whole.views(slice(0, 720, 3))
    proj_geom = {**part.proj_geom, "DetectorCount": 320}
    vol_geom = astra.create_vol_geom(320, 320, *np.array([-160, 160] * 2) * 0.14832)
    crop = np.s_[96:416, 96:416]
    cropped = Scan(part.sinogram[:, 120:440], proj_geom, vol_geom, whole.truth[crop])
    yield "every 3rd view, the middle 320 columns", cropped, radius[crop] < 152


def against_fbp(scan: Scan, inside: np.ndarray) -> list[float]:
    """Return the distances of WMG, CGLS(20) and SIRT(150) from the published image."""
    images = solve(scan).image, *quality.habits(scan)
    return [error(image[inside], scan.truth[inside]) for image in images]


FAULTS = (
    "flicker of 3%",
    "drift of 5%",
    "wandering beam",
    "blank frame",
    "dark frame",
    "dim frames",
    "dead columns",
    "gap",
)


def faulty(scan: Scan, fault: str) -> Scan:
    """Add a fault of the scanner, for a beam that the object dims to e^-1."""
    data, unit, rng = scan.sinogram.copy(), scan.sinogram.max(), np.random.default_rng(5)
    views, columns = data.shape[-2:]
    time, across = np.linspace(0, 1, views)[:, None], np.linspace(-1, 1, columns)
    if fault == "flicker of 3%":
        data += unit * rng.normal(0, 0.03, time.shape)
    elif fault == "drift of 5%":
        data += unit * 0.05 * time**2
    elif fault == "wandering beam":
        data += unit * (0.01 + 0.03 * np.cos(6 * time - 1) * across)
    elif fault in ("blank frame", "dark frame"):
        level, noise = (0, 0.005) if fault == "blank frame" else (5, 0.5)
        data[..., views // 3, :] = unit * rng.normal(level, noise, data[..., 0, :].shape)
    elif fault == "dim frames":
        data[..., views // 2 : views // 2 + 3, :] += 0.7 * unit
    elif fault == "dead columns":
        data[..., [columns // 4, 3 * columns // 5]] = 0, 4 * unit
    elif fault == "gap":
        data[..., 2 * columns // 3 + np.arange(max(2, columns // 40))] = 0
    return replace(scan, sinogram=data)

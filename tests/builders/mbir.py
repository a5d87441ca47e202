"""Scans with photon noise, bands or metal, and how WMG-MBIR is judged on them."""

from dataclasses import replace
from functools import partial

import astra
import numpy as np
import scipy.ndimage

from tests.builders import objects, phantoms, scans
from tests.builders.harness import solve
from tests.builders.scans import Scan, error

mbir = partial(solve, kind="WMG-MBIR")


def noisy_scan(name, size, views, kind="parallel", noise=0.01, how="white") -> Scan:
    clean = objects.noiseless(name, size, views, kind)
    return replace(clean, sinogram=objects.noisy(clean.sinogram, noise, how))


def counted_scan(name, size, views, photons, kind="parallel") -> Scan:
    """Return a scan whose darkest ray keeps a seventh of its photons."""
    clean = objects.noiseless(name, size, views, kind)
    unit = clean.sinogram.max() / 2
    counts = np.random.default_rng(0).poisson(photons * np.exp(-clean.sinogram / unit))
    return replace(clean, sinogram=(-unit * np.log(np.maximum(counts, 0.5) / photons)).astype("f4"))


def gain(image: np.ndarray, other: np.ndarray, truth: np.ndarray) -> float:
    """Return by how many dB an image is better than another."""
    return 20 * np.log10(error(other, truth) / error(image, truth))


def against_linear(scan: Scan) -> tuple[float, float, float]:
    """Return the errors of WMG-MBIR and of WMG, and the former's pairs."""
    ours, linear = mbir(scan), solve(scan)
    return error(ours.image, scan.truth), error(linear.image, scan.truth), ours.projections / 2


def with_bands(scan: Scan, width: float, level: float = 0.01, seed: int = 7) -> Scan:
    """Add errors of the columns, blurred over `width`, of `level` times the largest datum."""
    shape = (*scan.sinogram.shape[:-2], 1, scan.sinogram.shape[-1])
    errors = np.random.default_rng(seed).standard_normal(shape)
    errors = scipy.ndimage.gaussian_filter(errors, width)
    errors *= level * scan.sinogram.max() / errors.std()
    return replace(scan, sinogram=(scan.sinogram + errors).astype("f4"))


def noise_and_steepness(image: np.ndarray, truth: np.ndarray) -> tuple[float, float]:
    """Return the error in flat regions of the object, and the gradient on its edges over theirs."""
    steps, ours = (np.array(np.gradient(each)) for each in (truth, image))
    lengths = np.linalg.norm(steps, axis=0)
    flat = (scipy.ndimage.maximum_filter(lengths, 9) < 1e-6) & (truth > 0)
    return float((image - truth)[flat].std()), float(np.vdot(ours, steps) / np.vdot(steps, steps))


def metal_scan(size: int = 256, photons: float = 1e4) -> tuple[Scan, np.ndarray]:
    """Return a foam with pins that harden the beam and starve it, and the pixels beside them."""
    proj_geom, body = scans.projection_geometry("parallel", size, size), phantoms.foam(5, 40)
    pins = np.array([[1, 0.06, 0.06, -0.3, 0.1, 0], [1, 0.04, 0.04, 0.35, -0.1, 0]])
    soft, metal = (
        phantoms.line_integrals(each, size / 2, phantoms.split_detector(proj_geom, 3))
        for each in (body, pins)
    )
    scale = 2 / soft.max()
    # Three energies, by their share of the photons and their attenuation in the two materials.
    spectrum = (0.25, 1.2, 300), (0.5, 1, 140), (0.25, 0.85, 80)
    beam = sum(share * np.exp(-a * scale * soft - b * metal / size) for share, a, b in spectrum)
    counts = np.random.default_rng(0).poisson(photons * beam.reshape(size, size, 3).mean(axis=2))
    truth = scale * phantoms.pixel_means(body, size / 2, size)
    beside = ~scipy.ndimage.binary_dilation(phantoms.pixel_means(pins, size / 2, size), None, 5)
    data = -np.log(np.maximum(counts, 1) / photons).astype("f4")
    return Scan(data, proj_geom, astra.create_vol_geom(size, size), truth), beside

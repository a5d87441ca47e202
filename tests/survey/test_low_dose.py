"""The automatic choices where the rays count a few photons, or none."""

import astra
import h5py
import numpy as np
import pytest

from astra_wmg import read, reconstruct
from tests.builders import mbir, objects, phantoms
from tests.builders.scans import error

BODY = np.array([[0.02, 0.8, 0.8, 0, 0, 0], [0.012, 0.2, 0.2, 0.3, 0.2, 0]])
PINS = np.array([[2, 0.085, 0.085, -0.33, -0.3, 0], [2, 0.085, 0.085, 0.42, -0.1, 0]])


@pytest.mark.parametrize("name", ["Tube", "Fibres", "Clock"])
def test_at_50_photons_no_other_numbers_are_a_tenth_better(name):
    scan = mbir.counted_scan(name, 128, 128, 50)
    arguments = scan.arguments
    own = reconstruct(*arguments, penalty="huber")
    others = (
        reconstruct(
            *arguments,
            regularization=own.regularization * stronger * sharper,
            edge_scale=own.edge_scale / sharper,
            noise_weights=own.noise_weights,
        ).image
        for stronger in (0.7, 1, 1.4)
        for sharper in (0.2, 1, 10)
    )
    best = min(error(each, scan.truth) for each in others)
    assert error(own.image, scan.truth) < 1.1 * best


@pytest.mark.parametrize("peak", [1, 3])
def test_on_a_few_counts_of_emission_no_other_lambda_is_a_tenth_better(peak):
    scan = objects.noiseless("Foam", 128, 180, "parallel")
    gain = peak / scan.sinogram.max()
    counts = np.random.default_rng(1).poisson(gain * scan.sinogram.clip(0)).astype("f4")
    arguments = counts, scan.proj_geom, scan.vol_geom
    own = reconstruct(*arguments)
    others = (
        reconstruct(*arguments, regularization=own.regularization * 2.0**k) for k in range(-3, 4)
    )
    best = min(error(each.image, gain * scan.truth) for each in others)
    assert error(own.image, gain * scan.truth) < 1.1 * best


def scanned(folder, shapes, photons=1e4):
    """Read a scan whose detector has a dark of 100 with noise of 3."""
    proj_geom = astra.create_proj_geom("parallel", 1, 96, np.deg2rad(np.arange(180)))
    lines = phantoms.line_integrals(shapes, 48, phantoms.split_detector(proj_geom, 4))
    beam = np.exp(-lines).reshape(180, 1, 96, 4).mean(axis=3).repeat(2, 1)
    rng, ones = np.random.default_rng(0), np.ones((10, 2, 96))
    with h5py.File(folder / "scan.h5", "w") as file:
        file["exchange/theta"] = np.arange(180.0)
        for name, share in ("data", beam), ("data_white", ones), ("data_dark", 0 * ones):
            counts = rng.poisson(photons * share) + rng.normal(100, 3, share.shape)
            file[f"exchange/{name}"] = counts.round().astype("u2")
    return read(folder / "scan.h5"), beam[:, 0]


def test_readings_behind_metal_that_are_the_darks_noise_are_left_out(tmp_path):
    scan, beam = scanned(tmp_path, np.vstack([BODY, PINS]))
    lost = np.isnan(scan.sinogram[0])
    assert lost[beam < 1e-4].mean() > 0.999 and not lost[beam > 4e-3].any()
    image = reconstruct(
        scan.sinogram,
        scan.proj_geom,
        scan.vol_geom,
        sinogram_mask=scan.sinogram_mask,
        penalty="huber",
    ).image[0]
    near = phantoms.pixel_means(PINS * (1, 1.8, 1.8, 1, 1, 1), 48, 96) > 0
    truth = phantoms.pixel_means(BODY, 48, 96)
    assert error(image[~near], truth[~near]) < 0.3
    assert np.median(image[phantoms.pixel_means(PINS, 48, 96) > 1.9]) > 20 * truth.max()


def test_metal_takes_out_the_streaks_of_the_rays_that_graze_opaque_pins(tmp_path):
    scan, _ = scanned(tmp_path, np.vstack([BODY, PINS]))
    arguments, mask = (scan.sinogram, scan.proj_geom, scan.vol_geom), scan.sinogram_mask
    result = reconstruct(*arguments, sinogram_mask=mask, penalty="huber", metal=True)
    far = phantoms.pixel_means(PINS * (1, 1.8, 1.8, 1, 1, 1), 48, 96) == 0
    assert (
        result.metal and error(result.image[0][far], phantoms.pixel_means(BODY, 48, 96)[far]) < 0.08
    )


def test_rays_that_are_dark_but_seen_all_stay(tmp_path):
    scan, beam = scanned(tmp_path, BODY * (3.5, 1, 1, 1, 1, 1))
    assert 1e4 * beam.min() < 25 and np.isnan(scan.sinogram).mean() < 1e-4

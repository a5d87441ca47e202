"""A camera without flats, the gaps of a detector, and the fringes of propagation."""

import numpy as np
import pytest
import scipy

from astra_wmg import read
from tests.builders import camera
from tests.builders.harness import note
from tests.builders.raw_foam import DARKS, FLATS, LINES, VIEWS
from tests.builders.scans import error

SIDE, COUNT = 128, 48
V, U = np.indices((SIDE, SIDE)) - (SIDE - 1) / 2
ANGLES = 2 * np.pi * np.arange(COUNT)[:, None, None] / COUNT
KNOWN = {"angle_range": (0, 360 - 360 / COUNT), "geometry": "parallel"}


def chord(radius, across, up=0):
    return 2 * np.sqrt(np.maximum(radius**2 - across**2 - up**2, 0))


def lines(radius, peak=1.2, top=-20):
    """Return a rod on the axis that ends within the field, with a bead in it."""
    rod = peak / (2 * radius) * chord(radius, U) * (top < V)
    return rod + 0.04 * peak * chord(3, U - radius / 2 * np.cos(ANGLES), V - 10)


def beam(kind):
    radii = np.hypot(U - 3, V + 2) / (SIDE / 2)
    if kind == "round":
        return 12 + 220 * (1 - 0.3 * radii**2 + 0.03 * U * V / SIDE**2) / (
            1 + np.exp(70 * (radii - 0.97))
        )
    if kind == "lens":
        return 230 / (1 + 0.18 * radii**2) ** 2
    return 200 * (1 + 0.2 * U / SIDE) * np.exp(-((V / SIDE) ** 2))


def photographed(light, dark=0):
    noisy = np.random.default_rng(0).normal(light, 0.07 * np.sqrt(light))
    return (noisy + dark).round().clip(0, 255).astype("u1")


@pytest.mark.parametrize("binning", [1, 2])
@pytest.mark.parametrize(("radius", "peak"), [(10, 1.2), (25, 0.4), (42, 1.2)])
@pytest.mark.parametrize("kind", ["round", "lens", "slope"])
def test_air_reads_zero_and_the_object_stays(saved, kind, radius, peak, binning):
    true = lines(radius, peak)
    scan = read(saved(photographed(beam(kind) * np.exp(-true), 9)), darks=9, bin=binning, **KNOWN)
    side = SIDE // binning
    true = true.mean(axis=0).reshape(side, binning, side, binning).mean(axis=(1, 3))
    off = np.abs(scan.sinogram.mean(axis=1) - true)
    assert np.nanquantile(off, 0.98) < peak / 20
    assert np.isnan(off).mean() == pytest.approx(0.35 * (kind == "round"), abs=0.04)
    assert not any(
        each.startswith("roll") and abs(float(each.split(" by ")[1].split()[0])) > 0.1
        for each in scan.notes
    )


def test_a_folder_of_photographs_needs_only_its_kind_of_beam(tmp_path):
    scan = read(camera.write_pictures(tmp_path / "scan", 96, 72, 96), geometry="cone")
    air, middle = scan.sinogram[20:76, :, 14:26], scan.sinogram[48, :, 48]
    assert np.quantile(np.abs(air[8:-8].mean(axis=1)), 0.98) < middle.mean() / 20
    assert np.abs(scan.proj_geom["Vectors"][:, 8]).max() < np.radians(0.1)  # No roll.


def test_the_air_of_a_measured_scan_without_flats_reads_zero(data):
    known = {"source_distance": 308.7, "detector_distance": 149, "pixel_size": 127 / 343}
    scan = read(
        data / "lab_cylinder", geometry="cone", angle_range=(0, -359), bin=2, centre=176.7, **known
    )
    first = scan.sinogram[:, 0]
    for air in (first[70:110, 146:160], first[20:60, 2:12], first[125:150, 3:14]):
        assert abs(air.mean()) < first[60:160, 87].mean() / 20


@pytest.mark.parametrize("shape", ["wide rod", "faint rod", "rod on a base", "cut off"])
def test_what_stands_still_in_an_even_beam_is_no_shading(saved, shape):
    true = {
        "wide rod": lines(60, top=-SIDE),
        "faint rod": lines(45, 0.08),
        "rod on a base": lines(20) + 0.5 * (V > 40),
        "cut off": lines(110, 0.8, -SIDE),
    }[shape]
    scan = read(saved(photographed(220 * np.exp(-true))), log=True, centre=63.5, **KNOWN)
    assert "open beam's level" in note(scan, "units")


@pytest.mark.parametrize("dtype", ["f4", "u1"])
def test_the_shadow_of_a_ball_is_no_lit_field(saved, dtype):
    ball = 2 * chord(60, U, V) - 4 * chord(8, U - 30 * np.cos(ANGLES), V)
    scan = read(saved(ball.astype(dtype)), centre=63.5, **KNOWN)
    assert scan.sinogram_mask is None and "line integrals" in note(scan, "units")


def test_hot_pixels_go_and_a_crack_along_the_axis_stays(saved):
    light, rng = 220 * np.exp(-lines(30, 2) + 0.4 * (U == 0.5) * (V > 20)), np.random.default_rng(1)
    clean = read(saved(photographed(light)), centre=63.5, **KNOWN)
    plain = read(saved(photographed(220 * np.exp(-lines(30, 2)))), centre=63.5, **KNOWN)
    assert not any(each.startswith("hot") for each in plain.notes)
    hot = (
        (rng.random(U.shape) < 0.004)
        * rng.uniform(8, 60, U.shape)
        * (np.abs(U) < 26)
        * (np.abs(U) > 2)
        * (V > -18)
    )
    scan = read(saved(photographed(light + hot)), centre=63.5, **KNOWN)
    assert np.abs((scan.sinogram - clean.sinogram).mean(axis=1)).max() < 0.05
    assert np.median(scan.sinogram[100:, :, 63] - scan.sinogram[100:, :, 64]) == pytest.approx(
        0.4, 0.05
    )


@pytest.mark.parametrize("dtype", ["u2", "u4", "i4"])
def test_gaps_at_the_largest_value_are_left_out(saved, tmp_path, dtype):
    gaps = np.zeros((8, 64), bool)
    gaps[:, 20:23] = gaps[4] = True
    for name, frames in (("flats", FLATS), ("darks", DARKS), ("scan", VIEWS)):
        np.save(tmp_path / name, np.where(gaps, np.iinfo(dtype).max, frames).astype(dtype))
    given = {name: tmp_path / f"{name}.npy" for name in ("flats", "darks")}
    scan = read(tmp_path / "scan.npy", angle_range=(0, 178), **given)
    assert np.array_equal(~scan.sinogram_mask[:, 0], gaps) and not scan.doubts
    assert (
        error(scan.sinogram[scan.sinogram_mask], LINES.swapaxes(0, 1)[scan.sinogram_mask]) < 0.015
    )


def test_saturated_air_is_no_gap(saved):
    with pytest.warns(UserWarning, match="saturated"):
        scan = read(saved(photographed(300 * np.exp(-lines(20, 3)))), centre=63.5, **KNOWN)
    assert scan.sinogram_mask is None


def propagated(thickness, pixel, distance, delta=4e-7, beta=1e-9, kev=20):
    """Return the intensity behind one material, by Fresnel's integral. Lengths are in metres."""
    wavelength = 1.23984e-9 / kev
    wave = np.exp(-2 * np.pi / wavelength * (beta + 1j * delta) * thickness)
    f = np.fft.fftfreq(thickness.shape[-1], pixel / 2)
    spread = np.exp(-1j * np.pi * wavelength * distance * (f[:, None] ** 2 + f**2))
    fine = np.abs(scipy.fft.ifft2(scipy.fft.fft2(wave) * spread)) ** 2
    attenuation = 4 * np.pi * beta / wavelength * thickness
    return (each.reshape(-1, 96, 2, 96, 2).mean(axis=(2, 4)) for each in (fine, attenuation))


@pytest.mark.parametrize("flags", [
    {"pixel_size": 2, "detector_distance": 3e4},
    {"pixel_size": 2, "detector_distance": 3e4, "bin": 2, "slices": (40, 50)},
    {"pixel_size": 6, "source_distance": 4.5e4, "detector_distance": 9e4, "geometry": "fan"},
])  # fmt: skip
def test_paganins_filter_undoes_a_simulated_propagation(saved, flags):
    v, u = (np.indices((192, 192)) - 95.5) / 2
    balls = chord(22, u - 5 * np.cos(ANGLES[::6]), v) - chord(
        7, u - 12 * np.cos(ANGLES[::6]), v - 3
    )
    image, true = propagated(2e-6 * scipy.ndimage.gaussian_filter(balls, (0, 2, 2)), 2e-6, 0.03)
    known = {
        "angle_range": (0, 315),
        "centre": 47.5,
        "unit": "um",
        "background": 1,
        "reverse": False,
    }
    scan = read(saved(image), phase=400, energy=20, **known, **flags)
    if "bin" in flags:
        true = true.reshape(-1, 48, 2, 48, 2).mean(axis=(2, 4))[:, 20:25]
    else:
        assert error(-np.log(image), true) > 0.5
    assert error(scan.sinogram.swapaxes(0, 1), true) < 0.03


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ({"phase": 100}, "Give --energy and --pixel-size and --unit and --detector-distance"),
        ({"energy": 20}, "belongs to --phase"),
        ({"darks": [3, 4]}, "or one level"),
        ({"box": "3:9"}, "is no box"),
        ({"box": "3:9,0:99"}, "0:64,0:64"),
    ],
)
def test_flags_that_lack_something(saved, flags, words):
    with pytest.raises(ValueError, match=words):
        read(saved(VIEWS), angle_range=(0, 178), **flags)

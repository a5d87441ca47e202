"""Filtered back projection, against ASTRA's and against exact integrals."""

import astra
import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from astra_wmg import fbp
from astra_wmg.analytic import back_projection
from astra_wmg.analytic.filters import FILTERS
from astra_wmg.plan import analytic
from tests.builders import phantoms, scans, volumes
from tests.builders.harness import algorithm
from tests.builders.scans import error

SHAPES, GOLDEN = phantoms.SHEPP_LOGAN, np.pi * (5**0.5 - 1) / 2


def disc_error(image, truth):
    inside = np.hypot(*np.indices(truth.shape[-2:]) - truth.shape[-1] / 2) < 0.47 * truth.shape[-1]
    return error(image[..., inside], truth[..., inside])


def slice_error(proj_geom, size=128):
    data = phantoms.line_integrals(SHAPES, size / 2, proj_geom)
    truth = phantoms.pixel_means(SHAPES, size / 2, size)
    return disc_error(fbp(data, proj_geom, astra.create_vol_geom(size), "shepp-logan"), truth)


def geometry(kind, angles, columns=140, shift=0, pitch=1):
    rest = (
        (1.5 * pitch, columns, angles, 300, 150) if kind == "fanflat" else (pitch, columns, angles)
    )
    return astra.geom_postalignment(astra.create_proj_geom(kind, *rest), shift)


@pytest.mark.filterwarnings("ignore:As in ASTRA")
@pytest.mark.parametrize("name", FILTERS)
def test_filters_and_scaling_are_astras(name):
    proj_geom = astra.create_proj_geom("parallel", 0.5, 100, np.arange(150) * np.pi / 150)
    vol_geom = astra.create_vol_geom(64, 64, -16, 16, -16, 16)
    data = np.exp(
        -np.square((np.arange(100) - 49.5 - 9 * np.sin(proj_geom["ProjectionAngles"])[:, None]) / 4)
    )
    scan = scans.Scan(data, proj_geom, vol_geom, kernel="strip")
    with algorithm(scan, "FBP", FilterType=name) as theirs:
        assert error(fbp(*scan.arguments, name), theirs.run(1)) < 0.02


def test_a_window_that_loses_the_levels_warns():
    with pytest.warns(UserWarning, match="passes coarse detail at 0"):
        fbp(*scans.realistic("Foam", 64, 8).arguments, "blackman")


@pytest.mark.parametrize("kind", ["parallel", "fanflat"])
@pytest.mark.parametrize(
    "case", ["short", "backward", "three quarters", "uneven", "golden", "twice", "left", "right"]
)
def test_every_line_counts_once(kind, case):
    turn, least = np.arange(500) * np.pi / 250, np.pi + 0.5 * (kind == "fanflat")
    angles = {
        "short": np.linspace(1, 1 + least, 280),
        "backward": np.linspace(4, 4 - least, 280),
        "three quarters": turn[:375],
        "uneven": turn + 0.3 * np.sin(2 * turn),
        "golden": np.arange(500) * 2 * GOLDEN,
        "twice": np.concatenate([turn, turn[:200]]),
    }.get(case, turn)
    shift = {"left": -27, "right": 27}.get(case, 0)
    ours = slice_error(geometry(kind, angles, 140 - 2 * abs(shift), shift))
    assert ours < 1.12 * slice_error(geometry(kind, turn)) < 0.17


@settings(max_examples=15)
@given(
    st.sampled_from(["parallel", "fanflat"]),
    st.floats(0.4, 2),
    st.floats(0.3, 2),
    st.floats(1e-3, 1e3),
)
def test_a_disc_has_its_value_in_any_unit_and_window(kind, pitch, pixel, unit):
    proj_geom = geometry(kind, np.arange(240) * np.pi / 120, int(90 / pitch), 0.3, pitch)
    data = unit * phantoms.line_integrals(np.array([[1, 0.9, 0.9, 0, 0, 0]]), 40, proj_geom)
    proj_geom["Vectors"] *= unit
    window = unit * (np.array([-6, 6, -4, 4]) * pixel + [8, 8, -5, -5])
    image = fbp(data, proj_geom, astra.create_vol_geom(8, 12, *window), "hann")
    np.testing.assert_allclose(image, 1, atol=0.02)


def test_large_slices_go_through_fourier_space_to_the_same_image(monkeypatch):
    scan = scans.realistic("Foam", 128, 200, 0)
    plain = fbp(*scan.arguments)
    monkeypatch.setattr(back_projection, "is_quicker", lambda *_: True)
    assert 0 < error(fbp(*scan.arguments), plain) < 0.02


@pytest.mark.parametrize("orbit", ["circle", "offset", "short", "curved"])
@pytest.mark.parametrize("roll", [0, 2])
def test_fdk(orbit, roll):
    scan = volumes.orbit_scan(orbit, (40, 64, 64), 150, roll)
    image = fbp(*scan.arguments, "shepp-logan")
    assert disc_error(image, scan.truth) < 0.21
    assert image[20, 24:40, 24:40].mean() == pytest.approx(
        scan.truth[20, 24:40, 24:40].mean(), 0.03
    )


def test_rows_may_run_down():
    scan = volumes.orbit_scan("offset", (24, 32, 32), 60, 1)
    flipped = {**scan.proj_geom, "Vectors": scan.proj_geom["Vectors"] * [*[1] * 9, -1, -1, -1]}
    assert error(fbp(scan.sinogram[::-1], flipped, scan.vol_geom), fbp(*scan.arguments)) < 1e-4


@pytest.mark.parametrize("orbit", ["short", "curved"])
def test_a_volume_on_disk_is_done_in_parts(orbit, tmp_path, monkeypatch):
    scan = volumes.orbit_scan(orbit, (70, 32, 32), 40, 1)
    whole = fbp(*scan.arguments)
    monkeypatch.setattr(analytic, "_SLAB", 1)
    monkeypatch.setattr(analytic, "_READINGS", 50_000)
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file["data"], out = scan.sinogram, file.create_dataset("x", whole.shape, "f4")
        assert fbp(file["data"], *scan.arguments[1:], out=out) is out
        assert error(out[...], whole) < (1e-4 if orbit == "short" else 0.01)


@pytest.mark.parametrize("height", [1, 2])
def test_stacks_and_parallel_volumes(height, monkeypatch):
    scan = scans.realistic("Foam", 48, 60)
    data, expected = np.stack([scan.sinogram] * 6), fbp(*scan.arguments)
    monkeypatch.setattr(analytic, "_READINGS", 4 * scan.sinogram.size)
    assert error(fbp(data, *scan.arguments[1:]), np.stack([expected] * 6)) < 1e-6
    proj_geom = astra.create_proj_geom(
        "parallel3d", 1, 1, 6, 48, scan.proj_geom["ProjectionAngles"]
    )
    vol_geom = astra.create_vol_geom(48, 48, 6 // height, -24, 24, -24, 24, -3, 3)
    assert error(fbp(data, proj_geom, vol_geom)[-1], expected[::-1]) < 1e-4


def test_bad_input():
    scan, helix = scans.realistic("Foam", 16, 8), volumes.orbit_scan("helix", (24, 16, 16), 8)
    with pytest.raises(ValueError, match=r"use astra_wmg\.reconstruct"):
        fbp(*helix.arguments)
    with pytest.raises(ValueError, match="ram-lak"):
        fbp(*scan.arguments, "ramp")
    with pytest.raises(ValueError, match="Every reading is masked or NaN"):
        fbp(scan.sinogram * np.nan, *scan.arguments[1:])
    with pytest.raises(ValueError, match="infinite"):
        fbp(scan.sinogram + np.inf, *scan.arguments[1:])


@pytest.mark.parametrize("how", ["mask", "NaN"])
@pytest.mark.parametrize("gap", ["pixel", "row", "scattered", "views"])
def test_readings_that_are_left_out_are_filled_in(gap, how):
    scan, used = scans.cone_scan(40, 90, 0), np.ones((40, 90, 40), bool)
    lost = {"pixel": np.s_[18, :, 22], "row": np.s_[17], "views": np.s_[:, 30:39]}
    used[lost.get(gap, np.random.default_rng(0).random(used.shape) < 0.01)] = False
    data = np.where(used, scan.sinogram, np.float32(np.nan if how == "NaN" else 1e6))
    before = data.copy()
    image = fbp(data, *scan.arguments[1:], sinogram_mask=used if how == "mask" else None)
    if gap == "views":
        assert error(image, fbp(*scan.views(used[0, :, 0]).arguments)) < 1e-4
    else:
        assert disc_error(image, scan.truth) < 1.1 * disc_error(fbp(*scan.arguments), scan.truth)
    np.testing.assert_array_equal(data, before)


def test_an_independent_slice_without_readings_is_named():
    scan = scans.realistic("Foam", 32, 40)
    with pytest.warns(UserWarning, match="Some slices stay zero"):
        images = fbp(np.stack([scan.sinogram, scan.sinogram * np.nan]), *scan.arguments[1:])
    assert error(images[0], fbp(*scan.arguments)) < 1e-6 and not images[1].any()


@settings(max_examples=20)
@given(st.sampled_from([5, 10, 15]), st.floats(0, 170), st.floats(5, 150), st.booleans())
def test_more_views_in_one_part_make_nothing_worse(step, first, span, fan):
    kind, even = (
        ("fanflat", np.arange(0, 360, step)) if fan else ("parallel", np.arange(0, 180, step))
    )
    more = np.union1d(even, first + np.arange(0, span, 0.7))
    errors = [slice_error(geometry(kind, np.radians(each))) for each in (more, even)]
    assert errors[0] < 1.05 * errors[1]


@pytest.mark.parametrize(("kind", "shift"), [("parallel", 0), ("parallel", 9), ("fanflat", 30)])
@pytest.mark.parametrize("times", [1.15, 1.8])
def test_an_object_that_is_cut_off_has_no_bright_rim(kind, shift, times):
    half = 70 + shift * (kind == "fanflat")
    turn = np.pi * (1 + (kind == "fanflat"))
    proj_geom = geometry(kind, np.arange(240) * turn / 240, 140, shift)
    shapes = np.array([[1, 1, 0.95, 0, 0, 20], [0.5, 0.15, 0.1, 0.1, 0.2, 0]])
    data = scans.add_noise(phantoms.line_integrals(shapes, times * half, proj_geom), 0.001)
    image = fbp(data, proj_geom, astra.create_vol_geom(120))
    assert disc_error(image, phantoms.pixel_means(shapes, times * half, 120)) < 0.12


def test_a_dense_wall_at_the_detectors_edge_is_not_taken_for_a_cut():
    shapes = np.array([[1, 0.98, 0.98, 0, 0, 0], [-1, 0.85, 0.85, 0, 0, 0]])
    images = []
    for columns in (128, 180):
        proj_geom = geometry("parallel", np.arange(200) * np.pi / 200, columns)
        data = phantoms.line_integrals(shapes, 64, proj_geom)
        images.append(fbp(data, proj_geom, astra.create_vol_geom(128)))
    assert disc_error(*images) < 1e-3


@pytest.mark.parametrize("roll", [-1.5, 0.5])
@pytest.mark.parametrize("shift", [-9, 9])
def test_a_rolled_offset_detector_is_flat_about_the_axis(roll, shift):
    upright = astra.create_proj_geom("cone", 2, 2, 48, 30, np.arange(96) * np.pi / 48, 100, 100)
    offset = scans.Scan(None, astra.geom_postalignment(upright, [shift, 0]), None)
    proj_geom = volumes.rolled(offset, roll).proj_geom
    data = phantoms.cone_integrals(np.array([[1, 50, 0.8, 0.8, 0, 0, 0]]), 24, proj_geom)
    image = fbp(data, proj_geom, astra.create_vol_geom(48, 48, 48))
    np.testing.assert_allclose(image[10:38, 21:27, 21:27].mean(axis=(1, 2)), 1, atol=0.04)


@pytest.mark.parametrize("name", ["ram-lak", "hann"])
@pytest.mark.parametrize(("kind", "times"), [("parallel", 4), ("fanflat", 2), ("cone", 3)])
def test_a_finer_detector_does_as_well_as_the_binned_one(kind, times, name):
    angles, size = np.arange(120) * np.pi / 60, 40 if kind == "cone" else 128

    def scan(times):
        if kind != "cone":
            return geometry(kind, angles, 140 * times, pitch=1 / times)
        return astra.create_proj_geom(kind, *[1.5 / times] * 2, *[40 * times] * 2, angles, 120, 60)

    if kind == "cone":
        data = scans.add_noise(phantoms.cone_integrals(phantoms.head(), 20, scan(times)), 0.05)
        truth = phantoms.voxel_means(phantoms.head(), (size,) * 3, 3)
        binned = data.reshape(size, times, 120, size, times).mean(axis=(1, 4))
    else:
        data = scans.add_noise(phantoms.line_integrals(SHAPES, 64, scan(times)), 0.02)
        truth, binned = phantoms.pixel_means(SHAPES, 64, size), data.reshape(120, -1, times).mean(2)
    grid = astra.create_vol_geom(*truth.shape)
    ours, plain = fbp(data, scan(times), grid, name), fbp(binned, scan(1), grid, name)
    assert disc_error(ours, truth) < 1.05 * disc_error(plain, truth)

"""What goes wrong with a detector's raw frames."""

import json

import h5py
import numpy as np
import pytest
import tifffile
from scipy import ndimage

from astra_wmg import read
from astra_wmg.prepare.spots import _patch_sizes
from tests.builders import phantoms
from tests.builders.raw_foam import BEAM, DARKS, DEGREES, FLATS, LINES, TRUTH, VIEWS, saved
from tests.builders.scans import error


def spotted(frames, share, side):
    frames, rng = frames.copy(), np.random.default_rng(1)
    for k, row, column in np.argwhere(rng.random(frames.shape) < share):
        frames[k, row : row + side, column : column + side] += rng.integers(25000, 40000)
    return frames


@pytest.mark.parametrize("binning", [1, 2])
@pytest.mark.parametrize("side", [1, 3])
def test_spots_in_views_and_flats_go(tmp_path, side, binning):
    flags = {"bin": binning, "skip_views": [5], "centre": 31.5}
    clean = read(saved(tmp_path), **flags)
    scan = read(
        saved(tmp_path, spotted(VIEWS, 1e-3 / side, side), spotted(FLATS, 2e-3, side)), **flags
    )
    assert error(scan.sinogram, clean.sinogram) < 0.01
    assert not any(each.startswith("spots") for each in clean.notes)


def test_a_crack_that_lets_the_beam_through_in_one_view_is_no_spot(tmp_path):
    views = VIEWS.copy()
    views[0, :, 30] = 20100
    assert np.abs(read(saved(tmp_path, views), centre=31.5).sinogram[:, 0, 30]).max() < 0.02


@pytest.mark.parametrize("bad", ["flats", "darks"])
def test_one_bad_reference_frame_is_left_out(tmp_path, bad):
    frames = (
        {"flats": np.array([*FLATS, DARKS[0]])}
        if bad == "flats"
        else {"darks": np.array([*DARKS, FLATS[0]])}
    )
    with pytest.warns(UserWarning, match=f"Frame 6 of the 7 {bad}"):
        scan = read(saved(tmp_path, **frames))
    assert error(scan.sinogram, LINES.swapaxes(0, 1)) < 0.015


@pytest.mark.parametrize("where", ["nexus", "folder"])
def test_flats_from_before_and_after_are_interpolated(tmp_path, where):
    time = np.pad((np.arange(90) + 0.5) / 45 - 1, 3, constant_values=(-1, 1))[:, None, None]
    beam = 2e4 * (1 + 0.15 * time * np.sin(np.arange(64) / 4))
    frames = (beam * np.exp(-np.pad(LINES, ((3, 3), (0, 0), (0, 0))))).astype("f4")
    if where == "nexus":
        with h5py.File(path := tmp_path / "scan.nx", "w") as file:
            file["entry/instrument/detector/data"] = frames
            file["entry/instrument/detector/image_key"] = np.repeat([1, 0, 1], [3, 90, 3])
    else:
        (path := tmp_path / "scan").mkdir()
        names = (
            [f"flat_before_{k}" for k in range(3)],
            [f"p_{k}" for k in range(90)],
            [f"flat_after_{k}" for k in range(3)],
        )
        for name, frame in zip(np.concatenate(names), frames, strict=True):
            tifffile.imwrite(path / f"{name}.tif", frame)
    scan = read(path, angle_range=(0, 178), skip_views="10:20")
    np.testing.assert_allclose(
        scan.sinogram, np.delete(LINES, range(10, 20), 0).swapaxes(0, 1), atol=1e-4
    )


@pytest.mark.parametrize("times", [0.5, 2.5])
def test_flats_of_another_exposure_are_scaled(tmp_path, times):
    scan = read(saved(tmp_path, flats=100 + times * (FLATS - 100)))
    assert error(scan.sinogram, LINES.swapaxes(0, 1)) < 0.015


def test_an_object_that_covers_the_detector_is_not_taken_for_another_exposure(tmp_path):
    lines = phantoms.line_integrals(phantoms.foam(holes=12), 55, BEAM)[:, None].repeat(8, 1) / 60
    scan = read(saved(tmp_path, 100 + 2e4 * np.exp(-lines)), centre=31.5)
    assert error(scan.sinogram, lines.swapaxes(0, 1)) < 0.015


def test_saturation_is_named(tmp_path):
    with pytest.warns(UserWarning, match="saturated at 65535"):
        read(saved(tmp_path, 4 * VIEWS, 4 * FLATS, 4 * DARKS))


@pytest.mark.parametrize(
    ("lost", "listed"),
    [
        ([1], False),
        (range(30, 42), False),
        ([5, 50, 88], True),
        ([0, 1, 40], True),
        ([88, 89], True),
    ],
)
def test_views_keep_their_angles_when_files_are_missing(tmp_path, lost, listed):
    (folder := tmp_path / "scan").mkdir()
    kept = np.setdiff1d(np.arange(90), lost)
    for number in kept:
        tifffile.imwrite(folder / f"view_{number:03d}.tif", VIEWS[number].astype("u2"))
    np.savetxt(tmp_path / "list.txt", DEGREES)
    flags = {"angles": tmp_path / "list.txt"} if listed else {"angle_range": (0, 178)}
    if lost == [88, 89]:  # Nothing shows at which end a list is too long.
        with pytest.raises(ValueError, match="90 angles for 88 images"):
            read(folder, **flags)
        return
    with pytest.warns(UserWarning, match=f"missing {len(lost)} file"):
        rays = read(folder, **flags).proj_geom["Vectors"]
    np.testing.assert_allclose(
        np.degrees(np.arctan2(rays[:, 0], -rays[:, 1])), DEGREES[kept], atol=1e-3
    )


@pytest.mark.parametrize(
    ("tags", "millimetres"),
    [
        ({"resolution": (1e4 / 55,) * 2, "resolutionunit": "CENTIMETER"}, 0.055),
        ({"resolution": (1 / 6.5,) * 2, "imagej": True, "metadata": {"unit": "um"}}, 0.0065),
        ({"resolution": (72, 72), "resolutionunit": "INCH"}, 1),
    ],
)
def test_the_pixel_size_of_a_tiff_is_used(tmp_path, tags, millimetres):
    tifffile.imwrite(tmp_path / "scan.tif", VIEWS.astype("u2"), **tags)
    scan = read(tmp_path / "scan.tif", angle_range=(0, 178))
    assert scan.vol_geom["option"]["WindowMaxX"] == pytest.approx(32 * millimetres, rel=1e-4)


def test_the_unit_applies_to_flags_and_to_what_a_file_states(run):
    with h5py.File(saved("."), "r+") as file:
        name = "measurement/instrument/detector/actual_pixel_size_x"
        file.create_dataset(name, data=55.0).attrs["units"] = "um"
    for flags, micrometres in (
        ([], 55),
        (["--unit", "cm"], 55),
        (["--unit", "um", "--pixel-size", 7], 7),
    ):
        run("scan.h5", "-o", "x.h5", "--force", "--slices", "0:1", *flags)
        with h5py.File("x.h5") as file:
            image = file["reconstruction"]
            assert image.attrs["element_size_um"][2] == pytest.approx(micrometres)
            side = json.loads(image.attrs["astra_wmg"])["voxel_size"]
            assert error(image[0] * side, TRUTH) < 0.1


@pytest.mark.parametrize("seed", range(5))
def test_the_patches_of_bright_pixels_are_those_of_scipy(seed):
    bright = np.random.default_rng(seed).random((17, 9 + seed)) < 0.5
    labels, _ = ndimage.label(bright)
    sizes = _patch_sizes(np.flatnonzero(bright), bright.shape[1])
    np.testing.assert_array_equal(sizes, np.bincount(labels.ravel())[labels][bright])

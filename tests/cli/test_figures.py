"""From a first look to a figure: trials, parts, filters, integers, and the size of a voxel."""

import json
from pathlib import Path

import h5py
import mrcfile
import numpy as np
import pytest
import SimpleITK
import tifffile
from matplotlib.axes import Axes

from astra_wmg import fbp, read
from astra_wmg.formats import tiff
from tests.builders import handed, scans
from tests.builders.raw_foam import LINES, saved
from tests.builders.scans import error

QUICK = "--method", "fbp"


@pytest.fixture
def drawn(monkeypatch):
    images, show = [], Axes.imshow
    monkeypatch.setattr(
        Axes, "imshow", lambda self, image, **how: images.append(image) or show(self, image, **how)
    )
    return images


@pytest.mark.parametrize(
    ("tried", "flags"),
    [
        ("centre=29,31.5", ["--centre=29", "--centre=31.5"]),
        ("method=fbp,mbir", ["--method=fbp", "--method=mbir"]),
        ("reverse=true,false", ["--reverse", "--no-reverse"]),
    ],
)
def test_a_trial_draws_what_each_value_would_give(run, tmp_path, drawn, tried, flags):
    run(saved("."), "--centre", 31.5, "--try", tried, "--slices", "2:7")
    assert {path.name for path in tmp_path.iterdir()} == {"scan.h5", "scan-wmg.png"}
    for image, flag in zip(drawn, flags, strict=True):
        run("scan.h5", "--centre", 31.5, flag, "--slices", "4:5", "-o", "x.npy", "--force")
        assert error(image, np.load("x.npy")[0]) < 0.01


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--try nothing=1,2", "--try takes a flag"),
        ("--try centre", "--try takes a flag"),
        ("--try log=maybe", "true and false"),
        ("--filter hann", "belongs to --method fbp"),
        ("--window 0 1", "belongs to --dtype"),
        ("--dtype uint8 --window 1 0", "a higher one"),
        ("--pixel-size 1e-10", "--unit"),
        ("-o scan.h5/", "part of the scan"),
    ],
)
def test_flags_that_cannot_be_followed(run, flags, words):
    assert words in run(saved("."), *flags.split(), status=1)


@pytest.mark.parametrize("method", ["wmg", "fbp"])
@pytest.mark.parametrize("beam", ["parallel", "cone"])
def test_a_box_is_that_part_of_the_whole_image(run, beam, method):
    turn = np.arange(90) * 4.0
    np.save("scan.npy", handed.counts(degrees=-turn, source=150 if beam == "cone" else 1e7))
    words = "scan.npy", "--angle-range", 0, 356, "--method", method, "--geometry", beam
    words += ("--source-distance", 150, "--detector-distance", 0) * (beam == "cone")
    run(*words, "-o", "whole.npy")
    run(*words, "-o", "part.npy", "--box", "6:27,20:")
    assert error(np.load("part.npy"), np.load("whole.npy")[:, 6:27, 20:]) < (
        0.06 if method == "wmg" else 1e-4
    )


def test_the_filter_is_that_of_the_function(run):
    scan = read(saved("."))
    run("scan.h5", *QUICK, "--filter", "Hann", "--rings", "false", "-o", "x.npy")
    assert error(np.load("x.npy"), fbp(scan.sinogram, scan.proj_geom, scan.vol_geom, "hann")) < 1e-4


def test_the_dry_run_shows_a_part_in_which_a_wrong_axis_doubles_edges(run, drawn):
    scan = scans.realistic("Foam", 600, 300)
    np.save("scan.npy", scan.sinogram)
    errors = []
    for centre in (299.5, 303.5):
        run(
            "scan.npy",
            "--angle-range",
            0,
            179.4,
            "--centre",
            centre,
            "--dry-run",
            "--preview",
            "x.png",
            "--force",
        )
        side, image = len(drawn[-1]), fbp(*scan.arguments, "hann")
        best = np.argmax(
            np.abs(np.fft.ifft2(np.fft.fft2(image) * np.fft.fft2(drawn[-1], image.shape).conj()))
        )
        errors.append(
            error(drawn[-1], np.roll(image, -np.array(divmod(best, 600)), (0, 1))[:side, :side])
        )
    assert side == 512 and errors[0] < 0.02 < 0.05 < errors[1]


def loaded(name):
    """Return the values of an output, and the window that its metadata hold."""
    if name.endswith("/"):
        files = [loaded(str(path)) for path in sorted(Path(name).iterdir())]
        return np.stack([values for values, _ in files]), files[-1][1]
    if name.endswith("tif"):
        with tifffile.TiffFile(name) as file:
            return file.asarray(), file.shaped_metadata[0]["astra_wmg"].get("window")
    if name.endswith("h5"):
        with h5py.File(name) as file:
            return (values := file["reconstruction"])[:], json.loads(values.attrs["astra_wmg"])[
                "window"
            ]
    if name.endswith("mrc"):
        with mrcfile.open(name) as file:
            text = " ".join(file.get_labels()).partition("window=")[2]
            return file.data.copy(), json.loads(text[: text.index("]") + 1])
    image = SimpleITK.ReadImage(name)
    return SimpleITK.GetArrayFromImage(image), json.loads(image.GetMetaData("astra_wmg"))["window"]


@pytest.mark.parametrize("name", ["x.tif", "x.h5", "x.mrc", "x.nrrd", "x/"])
@pytest.mark.parametrize(("dtype", "window"), [("uint8", ("--window", 0, 0.02)), ("uint16", ())])
def test_integers_and_their_window_give_the_values_back(run, name, dtype, window):
    run(saved("."), *QUICK, "-o", "real.npy")
    run("scan.h5", *QUICK, "-o", name, "--dtype", dtype, *window)
    (levels, (low, high)), real, top = loaded(name), np.load("real.npy"), np.iinfo(dtype).max
    assert levels.dtype == ("uint16" if name == "x.mrc" else dtype) and levels.max() == top
    assert (
        np.abs(low + levels / top * (high - low) - real.clip(low, high)).max()
        < 0.51 * (high - low) / top
    )
    assert (low, high) == (0, 0.02) if window else np.mean((real < low) | (real > high)) < 1e-3


def test_imagej_measures_the_real_values_of_integers(run):
    run(saved("."), *QUICK, "-o", "x.tif", "--dtype", "uint8", "--window", -1, 50)
    with tifffile.TiffFile("x.tif") as file:
        assert [file.imagej_metadata[key] for key in ("cf", "c0", "c1")] == [0, -1, 0.2]


def test_a_folder_of_slices_replaces_only_slices_and_only_with_force(run, tmp_path):
    run(saved("."), *QUICK, "-o", "real.npy")
    run("scan.h5", *QUICK, "-o", "out/")
    np.testing.assert_array_equal(loaded("out/")[0], np.load("real.npy"))
    Path("out/notes.txt").touch()
    assert "--force" in run("scan.h5", "-o", "out/", status=1)
    run("scan.h5", *QUICK, "-o", "out/", "--slices", "0:2", "--force")
    assert sorted(path.name for path in Path("out").iterdir()) == [
        "notes.txt",
        "slice_00000.tif",
        "slice_00001.tif",
    ]
    run("scan.h5", "-o", "new/", "--slices", "0:99", status=1)
    assert not Path("new").exists()


def test_a_large_volume_goes_to_a_folder_by_default(run, monkeypatch):
    monkeypatch.setattr(tiff, "_PLAIN_TIFF", 3 * 64 * 64 * 8)
    assert "scan-wmg/ would hold" in run(saved("."), "--dry-run")
    assert "scan-wmg.tif would hold" in run("scan.h5", "--dry-run", "--dtype", "uint16")
    run("scan.h5", *QUICK)
    assert loaded("scan-wmg/")[0].shape == (8, 64, 64)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("x.nrrd", (0.1, 0.1, 0.05)),
        ("x.mrc", (1e6, 1e6, 5e5)),  # ITK takes angstroms as they are.
        ("x.tif", (0.1, 0.1)),  # It reads no distance between the pages of any TIFF.
        ("x/", (0.1, 0.1)),
    ],
)
def test_itk_reads_the_size_of_a_voxel(run, name, expected):
    np.save("scan.npy", LINES)
    run("scan.npy", *QUICK, "-o", name, "--pixel-size", 50, "--voxel-size", 100, "--unit", "um")
    image = SimpleITK.ReadImage("x/slice_00003.tif" if name == "x/" else name)
    assert image.GetSpacing()[: len(expected)] == pytest.approx(expected, rel=1e-5)

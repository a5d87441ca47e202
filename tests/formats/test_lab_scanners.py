"""The files of Nikon, SkyScan and Xradia scanners give the object, with its hand and its size."""

import json
import re
import shutil

import astra
import h5py
import mrcfile
import numpy as np
import olefile
import pytest
import scipy.ndimage
import SimpleITK
import tifffile

from astra_wmg import fbp, read
from astra_wmg.formats.table import open_scan
from tests.builders import scans
from tests.builders.lab_scanners import (
    COLUMNS,
    DEGREES,
    FAR,
    NEAR,
    PITCH,
    ROWS,
    VOXEL,
    WHITE,
    counts,
    truth,
    write_bruker,
    write_nikon,
    write_zeiss,
)
from tests.builders.scans import error


def assert_right(path, up=0, mirrored=()):
    volume = np.flip(tifffile.imread(path), mirrored)
    assert error(volume, truth(up)) < 0.17 < error(volume[..., ::-1], truth(up)) / 2


def number(out, topic):
    return float(re.search(rf"{topic}: .*? (?:column|by) (-?[\d.]+)", out)[1])


def test_nikon_needs_no_flag(run, tmp_path):
    images = counts(axis=0.31, right=-0.5, up=2 * PITCH, roll=1.5)
    recorded = {"ObjectOffsetX": 0.31, "DetectorOffsetX": -0.5, "DetectorOffsetY": 2 * PITCH}
    out = run(write_nikon(tmp_path, images, ObjectRoll=-1.5, **recorded), "-o", "part.tif")
    assert number(out, "centre") == pytest.approx(31.5 + (0.31 * 4 + 0.5) / PITCH)
    assert out.count("as the file says") == 2
    assert "part 2_0091.tif" in out
    assert "warning" not in out
    assert "other way" not in out
    assert_right("part.tif", up=2, mirrored=2)
    with tifffile.TiffFile("part.tif") as file:
        record = json.loads(file.pages[0].description)["astra_wmg"]
    assert (record["voxel_size"], record["detector_distance"]) == pytest.approx((VOXEL, 90))


@pytest.mark.slow
def test_nikon_axis_comes_from_the_data_if_unrecorded_or_wrong(run, tmp_path):
    images, quick = counts(axis=-0.42, roll=-1), ("-o", "part.tif", "--force", "--iterations", 0)
    out = run(write_nikon(tmp_path, images), *quick)
    assert number(out, "centre") == pytest.approx(31.5 - 4.2, abs=0.1)
    assert number(out, "roll") == pytest.approx(-1, abs=0.3)
    top, bottom = -1.68 + np.array([-1, 1]) * np.tan(np.deg2rad(1)) * ROWS * PITCH / 2
    older = write_nikon(tmp_path, images, CentreOfRotationTop=top, CentreOfRotationBottom=bottom)
    assert run(older, *quick).count("as the file says") == 2
    out = run(write_nikon(tmp_path, images, ObjectOffsetX=0.42), *quick)
    assert "The file puts the axis at column 35.70" in out
    assert number(out, "centre") == pytest.approx(31.5 - 4.2, abs=0.1)


def test_flags_override_the_file(run, tmp_path):
    wrong = {"SrcToObject": 50, "SrcToDetector": 55, "WhiteLevel": 9, "AngularStep": -1}
    wrong |= {
        "DetectorPixelSizeX": 2,
        "DetectorPixelSizeY": 2,
        "DetectorOffsetY": 9,
        "ObjectRoll": 4,
    }
    flags = f"--source-distance {NEAR} --detector-distance {FAR - NEAR} --pixel-size {PITCH} "
    flags += f"--background {WHITE} --angle-range 3 359 --centre 31.5 --centre-row 19.5 --roll 0"
    run(write_nikon(tmp_path, counts(), **wrong), "-o", "part.tif", *flags.split())
    assert_right("part.tif", mirrored=2)


def test_nikon_takes_measured_angles_and_images_in_a_subfolder(tmp_path):
    (tmp_path / "raw").mkdir()
    path = write_nikon(tmp_path / "raw", counts(DEGREES[:4]), InputFolderName=r"D:\scans\raw")
    path = shutil.move(path, tmp_path / path.name)
    (tmp_path / "part.ang").write_text("Proj Angle(deg)\n1: 0.1\n2: 4.2\n3: 7.9\n4: 12.1\n5: 0.1\n")
    scan = open_scan(path)
    assert scan.images.shape == (4, ROWS, COLUMNS)
    assert {path, tmp_path / "part.ang"} < set(scan.files)
    assert scan.angles == pytest.approx([3.1, 7.2, 10.9, 15.1])  # With its InitialAngle.


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"Projections": 9}, "4 are missing, the first of them number 6"),
        ({"DetectorPixelsX": 128}, "cropped or binned"),
        ({"SrcToObject": "far"}, "SrcToObject .* not a number"),
        ({"SrcToObject": 0}, "needs --source-distance"),
        ({"ObjectTilt": 30}, "tilts the axis"),
        ({"Name": "other"}, "no images named like other_0001.tif"),
    ],
)
def test_faulty_nikon_files_are_refused(run, tmp_path, changes, words):
    path = write_nikon(tmp_path, counts(DEGREES[:4]), **changes)
    assert re.search(words, run(path, "-o", "part.tif", status=1))


@pytest.mark.slow
@pytest.mark.parametrize(("direction", "sense"), [("CC", 1), ("CW", -1)])
def test_bruker_needs_no_flag(run, tmp_path, direction, sense):
    images = counts(sense * (DEGREES[:55] - 3), right=0.9, up=-3 * PITCH)
    out = run(write_bruker(tmp_path, images, direction, row=16.5), "-o", "bone.tif")
    assert number(out, "centre") == pytest.approx(31.5 - 0.9 / PITCH, abs=0.15)
    assert "bone~1_arc.tif" in out
    assert "other way" not in out
    assert_right("bone.tif", up=-3)


@pytest.mark.slow
def test_data_overrule_the_direction_in_a_file(run, tmp_path):
    path = write_bruker(tmp_path, counts(DEGREES - 3), "CW")
    assert "the other way" in run(path, "-o", "bone.tif")
    assert_right("bone.tif")
    assert "other way" not in run(path, "-o", "kept.tif", "--no-reverse", "--iterations", 0)


def test_other_logs_and_incomplete_scans_are_refused(run, tmp_path):
    (tmp_path / "notes.log").write_text("started=yes\n")
    assert "not a SkyScan log" in run("notes.log", "-o", "out.tif", status=1)
    path = write_bruker(tmp_path, counts(DEGREES[:5]))
    (tmp_path / "bone~1_00000002.tif").unlink()
    assert "needs 5 images, but 4" in run(path, "-o", "out.tif", status=1)


def test_zeiss_needs_no_flag(run, tmp_path):
    rng, degrees = np.random.default_rng(1), np.linspace(-180, 180, 105)
    shifts, gain = rng.uniform(-3, 3, (2, 105)), rng.uniform(0.6, 1.1, (ROWS, COLUMNS))
    path = write_zeiss(tmp_path, counts(degrees, right=-0.7, shifts=shifts), degrees, shifts, gain)
    out = run(path, "-o", "rock.tif")
    assert number(out, "centre") == pytest.approx(31.5 + 0.7 / PITCH, abs=0.15)
    assert "other way" not in out
    assert_right("rock.tif", mirrored=1)
    path.write_bytes(path.read_bytes()[:20000])
    assert "truncated" in run(path, "-o", "cut.tif", status=1)


def hand(scan):
    """Return the triple product of the three things in the body, in (column, row, slice)."""
    volume = scipy.ndimage.gaussian_filter(fbp(scan.sinogram, scan.proj_geom, scan.vol_geom), 1)
    body = np.array([scipy.ndimage.binary_fill_holes(each) for each in volume > 0.12])
    labels, _ = scipy.ndimage.label(volume > 0.35)
    dense = sorted((1, 2), key=lambda label: volume[labels == label].max())
    parts = body, body & (volume < 0.07), *(labels == label for label in dense)
    places = np.array([np.argwhere(part).mean(axis=0) for part in parts])
    return np.sign(np.linalg.det(places[1:] - places[0]))


def test_volumes_are_no_mirror_images(tmp_path):
    """The scanners as CIL models them, beside images as the source sees them, top row first."""
    degrees, still = DEGREES - 3, (np.zeros((2, 90)), np.ones((ROWS, COLUMNS)))
    paths = (
        write_bruker(tmp_path, counts(degrees)),
        write_nikon(tmp_path, counts(-degrees)[..., ::-1], InitialAngle=0),
        write_zeiss(tmp_path, counts(degrees)[:, ::-1], degrees, *still),
    )
    scans_read = [read(path, centre=31.5) for path in paths]
    assert len({hand(scan) for scan in scans_read}) == 1
    assert not any("other way" in "".join(scan.notes) for scan in scans_read)


@pytest.mark.parametrize(("recorded", "true"), [(2, 2), (0.5, 0.5), (4, 1)])
def test_zeiss_references_of_another_exposure(tmp_path, recorded, true):
    images, still = counts(DEGREES[::3]) // 4, (np.zeros((2, 30)), np.ones((ROWS, COLUMNS)))
    flat = np.full((ROWS, COLUMNS), WHITE / 4 * true, "f4")
    own = {"ReferenceData/Image": flat, "ReferenceData/ExpTime": np.float32(recorded)}
    path = write_zeiss(
        tmp_path, images, DEGREES[::3], *still, **own, **{"ImageInfo/ExpTimes": np.ones(30, "f4")}
    )
    air = write_zeiss(
        tmp_path, flat[None], [0], *still, "air.xrm", **{"ImageInfo/ExpTimes": np.float32(recorded)}
    )
    for flats in (None, [air, air]):
        scan = read(path, flats=flats, centre=31.5)
        assert abs(scan.sinogram[..., :2].mean()) < 0.005 and "exposure" in "".join(scan.notes)


def test_skyscan_among_neighbours_parts_and_slices(tmp_path):
    images, path = counts(DEGREES[:5]), write_bruker(tmp_path, counts(DEGREES[:5]))
    text = path.read_text("cp1252").replace("bone~1_", "rat1")
    for prefix, gain in (("rat1", 1), ("rat10", 2), ("rat12", 3), ("rat1~01", 4), ("rat1_rec", 5)):
        for number, image in enumerate(images):
            folder = tmp_path / ("slices" if "rec" in prefix else "")
            folder.mkdir(exist_ok=True)
            tifffile.imwrite(folder / f"{prefix}{number:08}.tif", image // gain)

    def scan_of(name, content):
        (tmp_path / name).write_text(content)
        return open_scan(tmp_path / name)

    for more in ("", "\nFilename Index Length=8"):
        assert np.array_equal(scan_of("rat1.log", text + more).images.read(), images)
    parts = text + "\nNumber of connected scans=3\nFilename Index Length=8"
    with pytest.warns(UserWarning, match=r"only part 2 of the 3 parts .* rat1~01\.log"):
        scan_of("rat1~01.log", parts.replace("=rat1", "=rat1~01"))
    with pytest.raises(ValueError, match=r"oversize scan in 3 parts.* rat1~01\.log"):
        scan_of("rat1~.log", parts.replace("=rat1", "=rat1~"))
    with pytest.raises(ValueError, match="NRecon"):
        scan_of("slices/rat1_rec.log", text)
    with pytest.raises(ValueError, match="NRecon"):
        open_scan(tmp_path / "slices")
    wide = "\nNumber Of Horizontal Offset Positions=2\nHorizontal Overlap (pixel)=6"
    assert (
        scan_of("rat1.log", text.replace("Columns= 64", "Columns= 35") + wide).images.shape[2] == 64
    )


@pytest.mark.parametrize("pitch", [PITCH, PITCH / 200])
def test_the_voxel_size_reaches_the_viewer(run, tmp_path, pitch):
    path = write_nikon(
        tmp_path, counts(DEGREES[:4]), DetectorPixelSizeX=pitch, DetectorPixelSizeY=pitch
    )
    for ending in ("tif", "h5", "mrc"):
        run(path, "-o", f"out.{ending}", "--iterations", 0, "--centre", 31.5)
    size = pitch * NEAR / FAR
    with tifffile.TiffFile("out.tif") as file:
        unit = {"cm": 10, "micron": 1e-3}[file.imagej_metadata["unit"]]
        sizes = file.imagej_metadata["spacing"], 1 / file.pages[0].resolution[0]
        assert np.multiply(sizes, unit) == pytest.approx(size)
        assert file.shaped_metadata[0]["astra_wmg"]["voxel_size"] == pytest.approx(size)
    with h5py.File("out.h5") as hdf5, mrcfile.open("out.mrc") as mrc:
        assert hdf5["reconstruction"].attrs["element_size_um"] == pytest.approx([1e3 * size] * 3)
        assert mrc.voxel_size.tolist() == pytest.approx([1e7 * size] * 3)
    assert SimpleITK.ReadImage("out.mrc").GetSpacing() == pytest.approx([1e7 * size] * 3)
    if pitch == PITCH:
        image = SimpleITK.ReadImage("out.tif")
        assert image.GetSpacing()[:2] == pytest.approx([size] * 2) and image.GetSize()[2] == ROWS


def test_binning_keeps_units_and_the_files_pixel_numbers(run, tmp_path):
    out = run(write_nikon(tmp_path, counts(axis=0.25)), "-o", "part.tif", "--bin", 2)
    assert number(out, "centre") == pytest.approx(34, abs=0.2)
    assert error(tifffile.imread("part.tif")[..., ::-1], truth(size=32)) < 0.15
    run("part.xtekct", "-o", "some.tif", "--bin", 3, "--slices", "12:30", "--iterations", 0)
    assert tifffile.imread("some.tif").shape == (6, 21, 21)


def test_refusal_for_memory_names_the_least_binning_that_fits(run, tmp_path):
    words = write_nikon(tmp_path, counts()), "-o", "part.tif", "--max-memory", "2M"
    factor = int(re.search(r"fits with --bin (\d+)", run(*words, status=1))[1])
    assert f"--bin {factor}" in run(*words, "--bin", factor - 1, status=1)
    assert "solve converged" in run(*words, "--bin", factor)


@pytest.mark.usefixtures("data")
def test_real_nikon_description(tmp_path):
    text = (scans.data_folder() / "nikon_xtekct" / "radiogram.xtekct").read_bytes()
    (tmp_path / "scan.xtekct").write_bytes(text.replace(b"Projections=3142", b"Projections=2"))
    for index in (1, 2):
        name = tmp_path / f"SNO20160626_R20_00_025Cu_{index:04}.tif"
        tifffile.imwrite(name, np.zeros((2000, 1500), "u2"), compression="zlib")
    scan = open_scan(tmp_path / "scan.xtekct")
    assert (*scan.setup[1:4], scan.setup.background) == pytest.approx(
        (76.7512, 1127.464 - 76.7512, 0.2, 60000)
    )
    assert scan.setup.centre is None
    assert scan.angles == pytest.approx([3.365, 3.365 + 360 / 3142])


@pytest.mark.slow
def test_real_zeiss_file(run, data):
    (path,) = (data / "zeiss_txrm").glob("*.txrm")
    scan = open_scan(path)
    assert scan.images.shape == (7, 256, 256)
    assert scan.angles == pytest.approx(np.arange(-45, 46, 15), abs=0.02)
    assert scan.setup.pixel_size == pytest.approx(0.15579e-3, rel=1e-4)
    run(path, "-o", "out.npy", "--bin", 4, "--margin", 0, "--regularization", 1e-6)
    binned = read(path, bin=4)
    with olefile.OleFileIO(path) as file:
        first = np.frombuffer(file.openstream("ImageData1/Image1").read(), "<u2")
    dark = -np.log(first.reshape(64, 4, 64, 4).mean(axis=(1, 3)))
    assert np.corrcoef(dark.ravel(), binned.sinogram[:, 0].ravel())[0, 1] > 0.99
    astras = astra.OpTomo(astra.create_projector("linear", binned.proj_geom, binned.vol_geom))
    misfit, mirrored = (
        error(np.array([astras.FP(each) for each in volume]), binned.sinogram)
        for volume in (np.load("out.npy"), np.load("out.npy")[..., ::-1].copy())
    )
    assert misfit < min(0.15, 0.7 * mirrored)  # The chip is wider than the grid.

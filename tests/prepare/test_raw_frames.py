"""What goes wrong with a detector's raw frames, and the ways in which people run the command."""

import json
import resource
import subprocess
import sys
from pathlib import Path

import astra
import h5py
import matplotlib.image
import numpy as np
import pytest
import tifffile

from astra_wmg import fbp, read, reconstruct
from astra_wmg.cli import main
from astra_wmg.cli.locking import locked
from astra_wmg.cli.resuming import resumable
from astra_wmg.formats import output
from benchmarks import troubles, volumes
from tests.builders import phantoms, scans
from tests.builders.scans import error

DEGREES = np.arange(90) * 2.0
BEAM = astra.create_proj_geom("parallel", 1, 64, np.deg2rad(DEGREES))
LINES = (phantoms.line_integrals(phantoms.foam(holes=12), 27, BEAM) / 35)[:, None].repeat(8, 1)
TRUTH = phantoms.pixel_means(phantoms.foam(holes=12), 27, 64) / 35
RNG = np.random.default_rng(0)
VIEWS, FLATS, DARKS = (
    RNG.poisson(2e4 * np.exp(-LINES) + 100),
    RNG.poisson(20100, (6, 8, 64)),
    RNG.poisson(100, (6, 8, 64)),
)


def saved(path, views=VIEWS, flats=FLATS, darks=DARKS):
    with h5py.File(path := Path(path, "scan.h5"), "w") as file:
        for name, frames in (("data", views), ("data_white", flats), ("data_dark", darks)):
            file[f"exchange/{name}"] = np.clip(frames, 0, 65535).astype("u2")
        file["exchange/theta"] = DEGREES
    return path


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


def test_each_method_gives_what_its_function_does(run):
    scan = read(saved("."))
    arguments = scan.sinogram, scan.proj_geom, scan.vol_geom
    for method, expected in (
        ("fbp", fbp(*arguments)),
        ("mbir", reconstruct(*arguments, penalty="huber", rings=False).image),
    ):
        run("scan.h5", "-o", f"{method}.npy", "--method", method, "--rings", "false")
        assert error(np.load(f"{method}.npy"), expected) < 1e-3
    assert "--min-value" in run("scan.h5", "--method", "fbp", "--min-value", 0, status=1)
    assert "--method mbir" in run("scan.h5", "--method", "mbir", "--penalty", "tv", status=1)


CONE = [
    "--geometry",
    "cone",
    "--source-distance",
    "144",
    "--detector-distance",
    "72",
    "--pixel-size",
    "1.5",
    "--angle-range",
    "0",
    "355",
    "--no-log",
    "--order",
    "sinograms",
]


@pytest.mark.parametrize("flags", [["--angle-range", 0, 355], CONE], ids=["stack", "cone"])
def test_fbp_gets_the_repairs_too(run, flags):
    scan = volumes.orbit_scan("circle", (48, 48, 48), 72)
    np.save("clean.npy", scan.sinogram)
    np.save("dead.npy", troubles.faulty(scan, "dead columns").sinogram)
    for name in ("clean", "dead"):
        run(
            f"{name}.npy",
            "-o",
            f"{name}-fbp.npy",
            "--method",
            "fbp",
            "--centre",
            23.5,
            "--no-log",
            "--order",
            "sinograms",
            "--max-memory",
            "4M",
            *flags,
        )
    assert error(np.load("dead-fbp.npy")[12:36], np.load("clean-fbp.npy")[12:36]) < 0.08


def test_some_slices_of_a_cone_are_those_of_the_whole_volume(run):
    np.save("scan.npy", scans.cone_scan(48, 72, 0.003, stretch=1.5).sinogram)
    # An automatic lambda rests on the rows that are read, so it is stated here.
    flags = [*CONE, "--regularization", 4]
    run("scan.npy", "-o", "whole.npy", *flags, "--margin", "auto")
    for first, stop in ((36, 37), (8, 12)):
        run("scan.npy", "-o", "part.npy", "--force", "--slices", f"{first}:{stop}", *flags)
        assert error(np.load("part.npy"), np.load("whole.npy")[first:stop]) < 0.03


@pytest.mark.parametrize(
    "flags", [[], ["--method", "fbp"], [*CONE, "--slices", "20:30"]], ids=["wmg", "fbp", "cone"]
)
def test_a_dry_run_writes_only_the_preview(run, tmp_path, flags):
    np.save("cone.npy", scans.cone_scan(48, 72).sinogram)
    said = run(
        "cone.npy" if "cone" in flags else saved("."), "--dry-run", "--preview", "look.png", *flags
    )
    assert "The solve should take about" in said and ("MB" in said or "GB" in said)
    assert {path.name for path in tmp_path.iterdir()} - {"cone.npy", "scan.h5"} == {"look.png"}
    assert matplotlib.image.imread("look.png").std() > 0.05


def test_a_scan_alone_is_a_whole_command_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main([str(saved("."))]) == 0
    assert error(tifffile.imread("scan-wmg.tif")[3], TRUTH) < 0.1


SLABS = np.random.default_rng(2).random((9, 4, 5), np.float32)


def write_slabs(path, kind, until):
    with resumable(path, False, "run", output.Layout(kind, SLABS.shape)) as volume:
        begun = volume.finished
        volume.begin()
        for first in range(begun, until, 3):
            volume[first : first + 3] = SLABS[first : first + 3]
            volume.finish(first + 3, True, False)
        if until < len(SLABS):
            raise KeyboardInterrupt
        volume.describe({})
    return begun


@pytest.mark.filterwarnings("ignore:The unfinished file")
@pytest.mark.parametrize(
    ("kind", "suffix"), [("npy", "npy"), ("tiff", "tif"), ("hdf5", "h5"), ("mrc", "mrc")]
)
@pytest.mark.parametrize(
    ("damage", "kept"), [("none", 6), ("cut", 3), ("value", 3), ("header", 6), ("empty", 0)]
)
def test_damaged_slabs_of_a_partial_file_are_done_again(tmp_path, kind, suffix, damage, kept):
    with pytest.raises(KeyboardInterrupt):
        write_slabs(path := tmp_path / f"out.{suffix}", kind, 6)
    (partial,) = tmp_path.glob(".*.partial")
    content = bytearray(partial.read_bytes())
    at = content.index(SLABS[4].tobytes())
    if damage in ("value", "header"):
        content[at if damage == "value" else 1] ^= 255
    partial.write_bytes(content[: {"cut": at, "empty": 0}.get(damage)])
    assert write_slabs(path, kind, 9) == kept
    with h5py.File(path) if kind == "hdf5" else open(path) as file:
        loaders = {
            "npy": np.load,
            "tiff": tifffile.imread,
            "mrc": pytest.importorskip("mrcfile").read,
        }
        np.testing.assert_array_equal(
            loaders[kind](path) if kind in loaders else file["reconstruction"], SLABS
        )
    assert list(tmp_path.iterdir()) == [path]


def test_a_second_run_is_refused_while_the_first_lives_but_not_after_its_death(run, tmp_path):
    words = saved("."), "-o", "x.npy", "--slices", "0:1"
    with locked(tmp_path / "x.npy"):
        assert "Another run is writing" in run(*words, status=1)
        (lock,) = tmp_path.glob(".*.lock")
    lock.touch()  # This is what a killed run leaves.
    run(*words)
    assert not lock.exists()


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["h5", "tif", "mrc", "npy"])
def test_a_full_disk_gives_one_line_of_error(tmp_path, suffix):
    command = "import sys; from astra_wmg.cli import main; sys.exit(main(sys.argv[1:]))"
    read(path := saved(tmp_path))  # No compiled kernel is left to be saved under the limit.
    done = subprocess.run(
        [
            sys.executable,
            "-c",
            command,
            path,
            "-o",
            tmp_path / f"x.{suffix}",
            "--size",
            "256",
            "--voxel-size",
            "0.25",
        ],
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (1_500_000,) * 2),
    )
    assert done.returncode == 1 and len(done.stderr.splitlines()) == 1
    assert "Free some space" in done.stderr and list(tmp_path.iterdir()) == [path]


def test_a_large_tiff_is_laid_out_as_imagej_does(tmp_path, monkeypatch):
    monkeypatch.setattr(output, "_PLAIN_TIFF", 100)
    write_slabs(path := tmp_path / "x.tif", "tiff", 9)
    with tifffile.TiffFile(path) as file:
        assert file.is_imagej and not file.is_bigtiff and len(file.pages) == 1
        assert all(tag.valueoffset < file.series[0].dataoffset for tag in file.pages[0].tags)
        np.testing.assert_array_equal(file.asarray(), SLABS)

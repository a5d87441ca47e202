"""Folders as labs save them, whose flats they are, and the limits of what is read."""

import itertools

import h5py
import numpy as np
import pytest
import tifffile

from astra_wmg import read
from astra_wmg.formats import hdf5_files, image_files
from astra_wmg.formats.table import open_scan
from tests.builders import handed
from tests.builders.handed import DEGREES, RIGHT, error_of, volume_of
from tests.builders.scans import error

SMALL = np.full((8, 4, 6), 100, "u2")


def write(root, pattern, images):
    for number, image in enumerate(images):
        (path := root / pattern.format(number)).parent.mkdir(parents=True, exist_ok=True)
        tifffile.imwrite(path, image, photometric="minisblack")


def degrees_of(scan):
    rays = scan.proj_geom["Vectors"]
    return np.degrees(np.unwrap(np.arctan2(rays[:, 0], -rays[:, 1])))


@pytest.mark.parametrize(
    ("others", "belongs"),
    [
        ("flats/{}.tif", True),
        ("Flat_Field_before/img{}.tif", True),
        ("basalt_2_flats/{}.tif", True),
        ("white_{}.tif", True),
        ("flat_80kV_500ms_{}.tif", True),
        ("white_marble/p{}.tif", False),
        ("granite_flats/{}.tif", False),
        ("granite_flat_{}.tif", False),
        ("basalt_3_flats/{}.tif", False),
        ("flats_3/{}.tif", False),
        ("Brightwater_{}.tif", False),
    ],
)
def test_only_its_own_flats_are_taken_from_beside_a_scan(tmp_path, others, belongs):
    write(tmp_path, "basalt_2/p{}.tif", SMALL)
    write(tmp_path, others, SMALL[:2])
    assert bool(open_scan(tmp_path / "basalt_2").flats) == belongs


@pytest.mark.parametrize("other", ["white_marble/p{}.tif", "white_marble_{}.tif"])
def test_a_second_scan_with_such_a_name_is_a_rival(tmp_path, other):
    write(tmp_path, other.replace("white_marble", "basalt"), SMALL)
    write(tmp_path, other, SMALL)
    with pytest.raises(ValueError, match="two series"):
        open_scan(tmp_path)


@pytest.mark.parametrize(
    "output",
    [
        "white_rock-wmg.tif",
        "flat.tif",
        "white_rock/dark.tif",
        "white_rock/flats/",
        "white_rock/out/",
    ],
)
def test_our_own_volume_is_never_read(run, tmp_path, output):
    write(tmp_path, "white_rock/raw/p{}.tif", handed.counts(degrees=DEGREES[::2]))
    words = "white_rock", "--angle-range", 0, 174, "--method", "fbp", "-o"
    run(*words, "first.npy")
    run(*words, output)
    for scan in ("white_rock", "white_rock/raw"):
        run(scan, *words[1:], "second.npy", "--force")
        np.testing.assert_array_equal(np.load("second.npy"), np.load("first.npy"))


def test_the_printout_and_the_record_name_the_references(run, tmp_path):
    write(tmp_path, "scan/p{}.tif", handed.counts())
    write(tmp_path, "scan/ob_{}.tif", np.full((2, 32, 48), 20000, "u2"))
    write(tmp_path, "night/{}.tif", np.zeros((1, 32, 48), "u2"))
    said = run(
        "scan", "--darks", "night", "--angle-range", 0, 177, "--method", "fbp", "-o", "x.tif"
    )
    with tifffile.TiffFile("x.tif") as file:
        record = file.shaped_metadata[0]["astra_wmg"]
    names = [*record["flat_files"], *record["dark_files"]]
    assert [name.replace("\\", "/") for name in names] == [
        "scan/ob_0.tif",
        "scan/ob_1.tif",
        "night/0.tif",
    ]
    assert all(name in said for name in names)


def test_named_references_are_those_that_their_file_marks(tmp_path):
    def nexus(name, keys):
        with h5py.File(tmp_path / name, "w") as file:
            file["entry/data/data"] = np.multiply.outer(
                np.take([50, 900, 10], keys), np.ones((4, 6))
            )
            file["entry/data/image_key"], file["entry/data/theta"] = (
                keys,
                9.0 * np.arange(len(keys)),
            )
        return tmp_path / name

    scan, known = nexus("scan.nx", [0] * 6), {"centre": 2.5, "angle_unit": "degrees"}
    for keys in ([1, 2], [2, 1, 0, 0, 0]):
        other = nexus("other.nx", keys)
        assert read(scan, flats=other, darks=other, **known).sinogram == pytest.approx(
            np.log(890 / 40)
        )
    with pytest.raises(ValueError, match="no images that are marked as flats"):
        read(scan, flats=nexus("other.nx", [2, 0, 0, 0]), **known)


@pytest.mark.parametrize(
    ("form", "angles"),
    [
        *itertools.product(["two numbers", "pages"], ["range", "none"]),
        *itertools.product(["two numbers", "pages", "one number"], ["each view", "each file"]),
    ],
)
def test_several_frames_for_each_angle(tmp_path, form, angles):
    turn = np.arange(60) * 6.0
    frames = handed.counts(3000, degrees=-turn.repeat(3)).reshape(60, 3, 32, 48)
    if form == "pages":
        write(tmp_path, "scan/p_{}.tif", frames)
    for k, image in enumerate(frames.reshape(-1, 32, 48) if form != "pages" else ()):
        name = f"p_{k // 3:03}_{k % 3}" if form == "two numbers" else f"p_{k}"
        write(tmp_path, f"scan/{name}.tif", [image])
    np.savetxt(tmp_path / "list.txt", listed := turn.repeat(3 if angles == "each file" else 1))
    flags = {"range": {"angle_range": (0, 354)}, "none": {}}.get(
        angles, {"angles": tmp_path / "list.txt"}
    )
    assert degrees_of(read(tmp_path / "scan", **flags)) == pytest.approx(listed, abs=1e-3)
    assert error_of(volume_of(tmp_path / "scan", **flags)[0]) < RIGHT


def test_two_counters_of_a_plain_series_are_no_repeats(tmp_path):
    for k, image in enumerate(handed.counts()):
        write(tmp_path, f"scan/p_{k // 4}_{k % 4}.tif", [image])
    assert degrees_of(read(tmp_path / "scan", angle_range=(0, 177))) == pytest.approx(DEGREES)


def test_two_channels_are_no_repeats(tmp_path):
    for channel, beam in enumerate((2e4, 1e4)):
        write(tmp_path, f"scan/p_{{}}_{channel}.tif", handed.counts(beam))
    with pytest.raises(ValueError, match="channels"):
        read(tmp_path / "scan", angle_range=(0, 177))


GOLDEN = np.round(np.arange(9) * 111.246 % 180, 2)


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ([f"p_{k}_{angle:06.2f}deg" for k, angle in enumerate(GOLDEN)], GOLDEN),
        ([f"Angle={angle}" for angle in GOLDEN], np.sort(GOLDEN)),
        ([f"50kV_{angle} deg_1s" for angle in range(9)], range(9)),
        ([f"cell_{k:02}_{angle}" for k, angle in enumerate((0, 3, -3, 6, -6))], (0, 3, -3, 6, -6)),
        ([f"tilt_{k:03}" for k in range(9)], None),
        ([f"p_{k}_{0.7 * k:.1f}s" for k in range(9)], None),
        ([f"p_{k // 2}_{k % 2 * 5}deg" for k in range(12)], None),
    ],
)
def test_angles_in_the_names(tmp_path, names, expected):
    for name in names:
        write(tmp_path, f"{name}.tif", SMALL[:1])
    angles = open_scan(tmp_path).angles
    assert angles is None if expected is None else angles == pytest.approx(expected)


@pytest.mark.parametrize("suffix", ["npy", "tif"])
@pytest.mark.parametrize("turn", [177, 354])
def test_a_sinogram_with_a_view_in_each_column(tmp_path, turn, suffix):
    sinogram, path = handed.views(np.linspace(0, turn, 60))[:, 14], tmp_path / f"a.{suffix}"
    for image in (sinogram, sinogram.T):
        (np.save if suffix == "npy" else tifffile.imwrite)(path, image)
        assert error(read(path, angle_range=(0, turn)).sinogram, sinogram) < 1e-6


def test_a_wide_slab_is_not_taken_for_views_in_columns(tmp_path):
    tilts, u = np.radians(np.linspace(-60, 60, 41))[:, None], np.arange(64) - 31.5
    bead = np.sqrt(np.maximum(16 - (u - 9 * np.cos(tilts) - 3 * np.sin(tilts)) ** 2, 0))
    np.save(tmp_path / "a.npy", 1 / np.cos(tilts) + 0.05 * bead)
    scan = read(tmp_path / "a.npy", angle_range=(-60, 60), centre=31.5, log=False)
    assert scan.sinogram.shape == (41, 64)


def test_each_file_is_parsed_once(run, tmp_path, monkeypatch):
    write(tmp_path, "scan/p{}.tif", np.tile(handed.counts(), (1, 5, 1)))
    parse, parsed = tifffile.TiffFile.__init__, []
    monkeypatch.setattr(
        tifffile.TiffFile, "__init__", lambda *a, **k: parsed.append(1) or parse(*a, **k)
    )
    run("scan", "--angle-range", 0, 177, "--method", "fbp", "-o", "x.npy")
    assert 60 <= len(parsed) < 70


def test_the_limit_of_a_folder_does_not_count_for_the_one_above(tmp_path, monkeypatch):
    monkeypatch.setattr(image_files, "MOST_ENTRIES", 10)
    write(tmp_path, "scan/p{}.tif", SMALL)
    for number in range(12):
        (tmp_path / f"{number}.txt").touch()
    (tmp_path / "scan" / "flats").symlink_to(tmp_path)
    assert open_scan(tmp_path / "scan").images.shape == SMALL.shape
    with pytest.raises(ValueError, match="more than 10 files"):
        open_scan(tmp_path)


def test_each_group_is_entered_once_whatever_links_lead_to_it(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["entry/data/data"], file["entry/data/image_key"] = SMALL, [0] * 8
        file["alias"], file["loop"] = h5py.SoftLink("/entry"), h5py.SoftLink("/loop")
        for number in range(20):
            file[f"steps/{number}/up"], file[f"steps/{number}/root"] = h5py.SoftLink("/steps"), file
        assert len(list(hdf5_files.names_in(file))) == 4 + 3 + 3 * 20
    for flags in ({}, {"entry": "alias"}, {"dataset": "alias/data/data"}):
        assert open_scan(tmp_path / "a.h5", **flags).read_as.startswith("NeXus")
    with h5py.File(tmp_path / "a.h5", "r+") as file:
        file.create_group("a/" * 40)
    with pytest.raises(ValueError, match="over 32 deep"):
        open_scan(tmp_path / "a.h5")

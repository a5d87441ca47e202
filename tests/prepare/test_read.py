"""`read`, and the ordinary files and troubles that it meets."""

import re
from pathlib import Path

import astra
import h5py
import imagecodecs
import mrcfile
import numpy as np
import pytest
import scipy.io
import tifffile
from hypothesis import given
from hypothesis import strategies as st

from astra_wmg import read, reconstruct
from astra_wmg.cli import command
from astra_wmg.cli.arguments import parse
from astra_wmg.prepare import api
from astra_wmg.prepare.options import checked_keywords
from tests.builders import phantoms, scans
from tests.builders.harness import note
from tests.builders.scans import error

DEGREES = np.arange(90) * 2.0
POT = np.array([[0.012, 0.55, 0.5, 0.06, -0.03, 20], [0.03, 0.08, 0.08, -0.2, 0.25, 0]])


def lines(degrees=DEGREES, columns=96, shift=0.0, shapes=POT):
    """Return exact integrals; the axis is `shift` columns above the middle one."""

    geometry = astra.create_proj_geom("parallel", 1, columns, np.deg2rad(degrees))
    return phantoms.line_integrals(shapes, columns / 2, astra.geom_postalignment(geometry, -shift))


def counts(integrals, beam=4000.0):
    return np.random.default_rng(0).poisson(beam * np.exp(-integrals)).astype("f4")


VIEWS = counts(np.repeat(lines()[:, None], 3, axis=1))


def number(scan, topic, before):
    """Return the number that follows some words in a note."""
    return float(re.search(rf"{before} (-?\d+\.?\d*)", note(scan, topic))[1])


def image_of(scan):
    given = scan.sinogram, scan.proj_geom, scan.vol_geom
    return reconstruct(*given, sinogram_mask=scan.sinogram_mask).image


def test_it_gives_what_the_command_reconstructs(run, saved):
    views = VIEWS.copy()
    views[5, 1, 40] = 0
    flags = "--angle-range", 0, 178, "--slices", "1:3", "--skip-views", "3,20:22", "--columns", "4:"
    run(saved(views), "-o", "out.npy", *flags)
    logged = run.log()
    scan = read(
        "scan.npy", angle_range=(0, 178), slices=(1, 3), skip_views=[3, slice(20, 22)], columns="4:"
    )
    assert scan.sinogram.shape == (2, 87, 92) and (~scan.sinogram_mask).sum() == 1
    assert np.array_equal(image_of(scan), np.load("out.npy"))
    assert all(line in logged.replace(str(saved(views)), "scan.npy") for line in scan.notes)
    assert 47.4 <= number(scan, "centre", "column") < 47.6


@pytest.mark.parametrize(
    ("flags", "kind", "words"),
    [
        ({"bins": 2}, TypeError, "The nearest is 'bin'"),
        ({"bin": 0}, ValueError, "whole number above 0"),
        ({"skip_views": 90}, ValueError, "views 0:90"),
        ({"columns": (0, 200)}, ValueError, "columns 0:96"),
        ({"dataset": "x"}, ValueError, "belongs to .*HDF5 or MAT"),
        ({"geometry": "--help"}, ValueError, "invalid choice"),
        ({"centre": True}, ValueError, "this centre: True is not a finite number"),
        ({"pixel_size": -1}, ValueError, "not above 0"),
        ({"log": "yes"}, ValueError, "neither True nor False"),
        ({"slices": slice(0, 3, 2)}, ValueError, "is no range"),
        ({"slices": (-1, 2)}, ValueError, "is no range"),
        ({"angle_range": (0, 90, 180)}, ValueError, "takes 2 values"),
        ({"beam_hardening": "auto"}, ValueError, "other curve to reconstruct"),
        ({"angles": DEGREES}, TypeError, "numpy.save"),
    ],
)
def test_bad_keywords(saved, flags, kind, words):
    with pytest.raises(kind, match=words):
        read(saved(VIEWS), **flags)


@pytest.mark.parametrize(
    ("name", "text", "values"),
    [
        ("slices", "1:3", [(1, 3), [1, 3], slice(1, 3), range(1, 3), np.array([1, 3])]),
        ("slices", ":2", [(None, 2), slice(2)]),
        ("columns", "7", [7, np.int64(7), [7]]),
        ("skip_views", "3,5:8", [[3, slice(5, 8)], (3, (5, 8)), [3, "5:8"], [3, range(5, 8)]]),
        ("skip_views", "5:8", [range(5, 8), slice(5, 8)]),
        ("skip_views", "5,8", [(5, 8), np.array([5, 8])]),
        ("center", "0.30000000000000004", [0.1 + 0.2, np.float64(0.1) + 0.2]),
        ("bin", "2", [2, np.uint8(2)]),
        ("flats", "a.tif", ["a.tif", Path("a.tif"), [Path("a.tif")]]),
        ("dataset", "--odd=name", []),
        ("beam_hardening", "false", [False, np.False_]),
    ],
)
def test_a_keyword_means_what_its_flag_does(name, text, values):
    words = ["reconstruct", "scan", "-o", "out", f"--{name.replace('_', '-')}={text}"]
    options = parse(words).reading
    assert options != checked_keywords({})
    for value in (text, *values):
        assert checked_keywords({name: value}) == options


@pytest.fixture(scope="module")
def lazy_and_whole(tmp_path_factory):
    np.save(path := tmp_path_factory.mktemp("lazy") / "scan.npy", VIEWS)
    whole = read(path, angle_range=(0, 178)).sinogram
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(api, "_SMALL", 0)
        return read(path, angle_range=(0, 178)), whole


@given(st.tuples(*(st.slices(n) | st.integers(-n, n - 1) for n in (3, 90, 96))))
def test_a_large_scan_is_sliced_like_an_array(lazy_and_whole, index):
    scan, whole = lazy_and_whole
    assert not isinstance(scan.sinogram, np.ndarray) and scan.sinogram_mask[index].all()
    assert np.array_equal(scan.sinogram[index], whole[index])
    assert np.array_equal(scan.sinogram[..., index[2]], whole[..., index[2]])


def test_skipped_views_keep_the_others_angles(saved):
    views = counts(lines(np.arange(120) * 3.0))
    views[[7, 50, 51]] = 3
    scan = read(saved(views), skip_views="7,50:52")
    rays = scan.proj_geom["Vectors"]
    expected = np.delete(np.arange(120) * 3.0, [7, 50, 51])
    assert np.degrees(np.arctan2(rays[:, 0], -rays[:, 1])) % 360 == pytest.approx(
        expected, abs=1e-6
    )


@pytest.mark.parametrize("sides", [(6, 14), (0, 20)])
@pytest.mark.parametrize("flats", [False, True])
def test_shadows_of_slits_are_left_out(saved, tmp_path, sides, flats):
    columns = np.arange(200)
    beam = 150 + 1100 * np.clip(
        np.minimum(columns - sides[0] + 6, 205 - sides[1] - columns) / 6, 0, 1
    )
    np.save(tmp_path / "flat.npy", beam[None])
    path = saved(counts(lines(columns=200, shapes=POT * [0.5, 1, 1, 1, 1, 1]), beam))
    scan = read(path, angle_range=(0, 178), flats=tmp_path / "flat.npy" if flats else None)
    assert "shadow of slits" in "".join(scan.notes) and int(number(scan, "centre", "column")) == 99
    assert 200 - sum(sides) - 8 < (size := scan.sinogram.shape[1]) <= 200 - sum(sides) + 2
    assert image_of(scan)[size // 2 - 5 :, size // 2 - 5 :][:10, :10].mean() == pytest.approx(
        0.006, 0.05
    )


@given(st.floats(0.05, 0.97), st.floats(0.6, 0.98), st.sampled_from([48, 200]))
def test_the_integrals_of_a_centred_tube_are_no_slits(tmp_path_factory, inner, outer, columns):
    tube = np.array([[1, outer, outer, 0, 0, 0], [-1, *[inner * outer] * 2, 0, 0, 0]])
    np.save(
        path := tmp_path_factory.mktemp("tube") / "a.npy", lines(DEGREES[::9], columns, 0, tube)
    )
    assert read(path, angle_range=(0, 162), centre=columns / 2).sinogram.shape[1] == columns


@pytest.mark.parametrize("turn", [360, 372, 540, 720, 750])
def test_the_views_show_how_far_they_turned(saved, turn):
    degrees, rng = np.arange(0, turn, 2.0), np.random.default_rng(1)
    data = lines(degrees, 130, -4) + rng.normal(0, 0.01, 130)
    rays = read(saved(counts(data, 600))).proj_geom["Vectors"]
    found = np.degrees(np.unwrap(np.arctan2(rays[:, 0], -rays[:, 1])))
    assert found == pytest.approx(degrees, abs=1)


def test_two_turns_of_a_round_pot_are_not_half_a_turn_of_a_square(saved):
    degrees, pot = (
        np.arange(375) * 2.0,
        [[0.024, 0.5, 0.5, 0.06, 0, 0], [-0.02, 0.47, 0.47, 0.06, 0, 0]],
    )
    notes = read(saved(counts(lines(degrees, 130, 0, np.array(pot))))).notes
    assert float("".join(notes).split("0 to ")[1][:5]) == pytest.approx(748, abs=2)


def test_the_axis_is_sought_where_a_thin_specimen_is(saved):
    data = np.zeros((90, 60, 96))
    data[:, 22:24] = lines(shift=5.3)[:, None]
    scan = read(saved(counts(data)), angle_range=(0, 178))
    assert number(scan, "centre", "column") == pytest.approx(52.8, abs=0.2)


def test_align_keeps_a_stated_centre(saved):
    scan = read(saved(counts(lines(shift=1))), angle_range=(0, 178), centre=47, align=True)
    _, centres, steps = scan.proj_geom["Vectors"].reshape(-1, 3, 2).swapaxes(0, 1)
    assert 47.5 - (centres * steps).sum(axis=1).mean() == pytest.approx(47)


def test_a_failing_preview_leaves_the_volume(run, saved, monkeypatch):
    monkeypatch.setattr(command, "write_preview", lambda *_: 1 / 0)
    printed = run(saved(VIEWS), "-o", "out.npy", "--preview", "look.png", "--iterations", 1)
    assert "not its preview" in printed
    run(saved(VIEWS), "-o", "plain.npy", "--iterations", 1)
    assert error(np.load("out.npy"), np.load("plain.npy")) < 1e-4


@pytest.mark.parametrize("kind", ["png", "16-bit png", "colour png", "jpg", "colour tif"])
def test_folders_of_pictures(tmp_path, kind):
    grey = np.round(VIEWS / 20).astype("u2" if "16" in kind else "u1")
    images = np.stack([grey - 3, grey, grey + 3], axis=-1) if "colour" in kind else grey
    (folder := tmp_path / "scan").mkdir()  # Apart from the flats that other tests leave above.
    for number, image in enumerate(images):
        options = {"level": 100} if kind == "jpg" else {}
        write = tifffile.imwrite if "tif" in kind else imagecodecs.imwrite
        write(folder / f"view_{number}.{kind[-3:]}", image, **options)
    if "tif" in kind:  # Beside TIFF files, this is a preview.
        imagecodecs.imwrite(folder / "view_90.png", grey[0])
    scan = read(folder, angle_range=(0, 178), background=200)
    assert error(scan.sinogram, -np.log(grey.swapaxes(0, 1) / 200)) < (
        0.02 if kind == "jpg" else 1e-5
    )


@pytest.mark.parametrize("kind", ["hdf5", "mat", "mat 7.3"])
def test_any_array_by_its_name(tmp_path, saved, kind):
    path, arrays = (
        tmp_path / f"a.{kind[:4].strip()}",
        {"raw": VIEWS, "theta": DEGREES, "mask": VIEWS[0]},
    )
    if kind == "mat":
        scipy.io.savemat(path, {"scan": arrays | {"raw": VIEWS.transpose(1, 2, 0)}})
    else:
        with h5py.File(path, "w", userblock_size=512) as file:
            for name, array in arrays.items():
                made = file.create_dataset(
                    f"scan/{name}", data=array if kind == "hdf5" else array.T
                )
                made.attrs.update({"MATLAB_class": "single"} if kind != "hdf5" else {})
        with path.open("r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file")
    with pytest.raises(ValueError, match=r"--dataset one of: /scan/raw \(.*/scan/mask"):
        read(path)
    expected = read(saved(VIEWS), angle_range=(0, 178))
    scan = read(path, dataset="scan.raw" if kind == "mat" else "scan/raw")
    assert np.array_equal(scan.sinogram, expected.sinogram)
    np.testing.assert_allclose(scan.proj_geom["Vectors"], expected.proj_geom["Vectors"], atol=1e-9)


def nxtomo(path, views, **more):
    with h5py.File(path, "w") as file:
        file["entry/instrument/detector/data"] = np.concatenate(
            [np.full_like(views[:1], 4000), views]
        )
        file["entry/instrument/detector/image_key"] = [1] + [0] * len(views)
        given = {"sample/rotation_angle": (np.append(0, DEGREES), "degree")}
        given |= {f"instrument/detector/{axis}_pixel_size": (2, "um") for axis in "xy"}
        for name, (value, unit) in (given | more).items():
            file.create_dataset(f"entry/{name}", data=value).attrs["units"] = unit
    return path


def test_nxtomo_pixel_size_flip_and_translations(tmp_path):
    path = tmp_path / "a.nx"
    plain = image_of(read(nxtomo(path, VIEWS)))
    assert plain[1, 44:52, 44:52].mean() == pytest.approx(0.012 / 0.002, 0.05)
    assert error(image_of(read(path, voxel_size=1)), plain * 0.002) < 0.01  # The user's own unit.
    flipped = nxtomo(path, VIEWS[..., ::-1], **{"instrument/detector/x_flipped": (True, "")})
    assert error(image_of(read(flipped)), plain) < 0.02
    moves = np.random.default_rng(0).integers(-3, 4, 90)
    moves[0] -= moves.sum()
    views = np.array([np.roll(view, move, 1) for view, move in zip(VIEWS, moves, strict=True)])
    for name, sign in (("x", 1), ("y", -1)):
        stage = {f"sample/{name}_translation": (np.append(50, sign * moves * 2e-6), "m")}
        assert error(image_of(read(nxtomo(path, views, **stage))), plain) < 0.06
    with pytest.warns(UserWarning, match="y_translation, which is not applied"):
        assert np.array_equal(image_of(read(nxtomo(path, VIEWS, **stage))), plain)


@pytest.mark.parametrize("fault", ["moved", "unwritten", "short", "unmapped"])
def test_virtual_data_that_would_read_as_zeros(tmp_path, fault):
    (tmp_path / "raw").mkdir()
    layout = h5py.VirtualLayout(VIEWS.shape, "f4")
    for name, part in (("a", slice(0, 40)), ("b", slice(40, 90))):
        bad, values = name == "b" and fault, VIEWS[part]
        with h5py.File(tmp_path / ("" if bad == "moved" else "raw") / f"{name}.h5", "w") as file:
            stored = values[:-1] if bad == "short" else values
            dataset = file.create_dataset("data", stored.shape, "f4", chunks=(1, 3, 96))
            dataset[: 9 if bad == "unwritten" else None] = stored[
                : 9 if bad == "unwritten" else None
            ]
        if bad != "unmapped":
            layout[part] = h5py.VirtualSource(f"raw/{name}.h5", "data", values.shape)
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file.create_virtual_dataset("exchange/data", layout)
    with pytest.raises(ValueError, match="is missing" if fault == "moved" else "is incomplete"):
        read(tmp_path / "scan.h5")


def test_a_tilt_series_keeps_its_pixel_size_and_finds_its_mdoc(run, tmp_path):
    with mrcfile.new(tmp_path / "cell.mrc", np.concatenate([VIEWS] * 2, axis=1)) as file:
        file.voxel_size = 13.5
    sections = (f"[ZValue = {k}]\nTiltAngle = {angle}\n" for k, angle in enumerate(DEGREES))
    (tmp_path / "cell.mrc.mdoc").write_text("".join(sections))
    run("cell.mrc", "-o", "out.mrc", "--tilt-axis", "vertical", "--bin", 2, "--iterations", 1)
    with mrcfile.open("out.mrc") as file:
        assert file.voxel_size.tolist() == pytest.approx([27] * 3)


def test_the_neutron_scan_needs_no_flag(data):
    scan = read(data / "neutron_two_turns" / "vB_XZ.tif", bin=2)
    assert number(scan, "centre", "column") == pytest.approx(578.9, abs=0.7)
    assert number(scan, "angles", "0 to") == pytest.approx(747.8, abs=1)
    assert number(scan, "units", "level of") == pytest.approx(1240, 0.02)


def test_the_drifting_scan_needs_only_its_name(data):
    path = data / "stxm_drift" / "mm.nxs"
    with pytest.raises(ValueError, match=r"stxm_entry/data/data \(52, 7, 101\)"):
        read(path)
    scan = read(path, dataset="entry1/stxm_entry/data/data")
    assert error(scan.sinogram[3], scans.drifting().sinogram) < 0.1
    assert number(scan, "centre", "column") == pytest.approx(44.4, abs=1)


def test_a_measured_mat_file(data):
    path = data / "htc2022_fan" / "htc2022_ta_sparse_example.mat"
    lengths = {"pixel_size": 0.2, "source_distance": 410.66, "detector_distance": 143.08}
    scan = read(path, geometry="fan", centre=279.5, **lengths)
    assert np.array_equal(scan.sinogram, scans.helsinki().sinogram.astype("f4"))

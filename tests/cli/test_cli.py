import errno
import json
import os
import pickle
import re
import struct
import sys

import astra
import h5py
import mrcfile
import numpy as np
import pytest
import tifffile

from astra_wmg import Projection
from astra_wmg.formats.output import VolumeFile
from tests.builders import reference, scans
from tests.builders.scan_files import (
    DARK,
    DEGREES,
    FLAT,
    write_dxchange,
    write_folder,
    write_nxtomo,
)
from tests.builders.scans import error


@pytest.fixture(scope="module")
def lab():
    """A volume, its line integrals as (views, rows, columns), and counts; the axis is at 33.5."""
    proj_geom = astra.geom_postalignment(
        astra.create_proj_geom("parallel", 1.0, 64, np.deg2rad(DEGREES)), -2
    )
    vol_geom = astra.create_vol_geom(64)
    image, integrals = (
        np.sum([reference.ellipsoid(proj_geom, vol_geom, *shape)[0] for shape in SHAPES], 0),
        np.sum([reference.ellipsoid(proj_geom, vol_geom, *shape)[1] for shape in SHAPES], 0),
    )
    gains = 0.02 * np.array([1, 2, 3])[:, None, None]
    integrals = (gains * integrals).swapaxes(0, 1).astype("f4")
    return gains * image, integrals, (100 + 40000 * np.exp(-integrals)).astype("u2")


SHAPES = ([3, -2], [22, 17]), ([-8, 6], [5, 5])


@pytest.mark.parametrize(
    "form", ["dxchange", "nxtomo", "folder", "stack", "bare stack", "mrc", "npy", "astra npy"]
)
def test_every_input_gives_the_object(run, tmp_path, lab, form):
    truth, integrals, counts = lab
    np.savetxt("scan.tlt", DEGREES)
    if form == "dxchange":
        words = write_dxchange("scan.h5", counts)
    elif form == "nxtomo":
        words = write_nxtomo("scan.nxs", counts)
    elif form == "folder":
        words = write_folder(tmp_path / "scan", counts)
    elif form.endswith("stack"):
        for name, images in (("scan", counts), ("f", FLAT), ("d", DARK)):
            tifffile.imwrite(f"{name}.tif", images, photometric="minisblack")
        words = ["scan.tif", *(["--flats", "f.tif", "--darks", "d.tif"] if form == "stack" else [])]
    elif form == "mrc":
        mrcfile.write("scan.mrc", np.ascontiguousarray(integrals.swapaxes(1, 2)) - 5)
        words = ["scan.mrc", "--tilt-axis", "horizontal"]
    else:
        np.save("scan.npy", integrals if form == "npy" else integrals.swapaxes(0, 1))
        words = ["scan.npy", "--angles", "scan.tlt"]
    out = run(*words, "-o", "out.npy")
    assert float(re.search(r"centre: .*? column ([\d.]+)", out)[1]) == pytest.approx(33.5, abs=0.3)
    assert "lambda:" in out and "units:" in run.log()
    assert error(np.load("out.npy"), truth) < 0.05


def test_outputs_hold_the_image_and_the_settings(run, lab):
    name = "a 'b' &c; \xe9.tif" if sys.platform == "win32" else 'a "b" <c> \xe9\n.tif'
    tifffile.imwrite(name, lab[1][:, 1])
    for suffix in ("npy", "tif", "h5", "mrc"):
        run(
            name,
            "-o",
            f"out.{suffix}",
            "--centre",
            33.5,
            "--regularization",
            0.25,
            "--preview",
            f"{suffix}.png",
        )
    image = np.load("out.npy")
    assert image.shape == (64, 64) and error(image, lab[0][1]) < 0.02
    with (
        tifffile.TiffFile("out.tif") as tiff,
        h5py.File("out.h5") as hdf5,
        mrcfile.open("out.mrc") as mrc,
    ):
        for stored in (tiff.asarray(), hdf5["reconstruction"][:], mrc.data):
            np.testing.assert_array_equal(stored, image)
        settings = tiff.shaped_metadata[0]["astra_wmg"]
        assert settings == json.loads(hdf5["reconstruction"].attrs["astra_wmg"])
        assert (settings["regularization"], settings["centre"], settings["scan"]) == (
            0.25,
            33.5,
            name,
        )
        assert "regularization=0.25" in " ".join(mrc.get_labels()) and mrc.validate()
    with open("tif.png", "rb") as picture:
        assert picture.read(4) == b"\x89PNG"


def test_dead_pixels_are_masked_and_counted(run, lab):
    counts, flat = lab[2].copy(), FLAT.copy()
    counts[:, 0, 20], flat[:, 2, 40], counts[5, 1, 7] = 0, 100, 3
    out = run(*write_dxchange("scan.h5", counts, flat), "-o", "out.npy")
    assert "2 detector pixels" in out and "145 readings" in out
    assert error(np.load("out.npy"), lab[0]) < 0.05


@pytest.mark.parametrize("kind", ["fan", "cone"])
def test_divergent_beams_have_the_same_orientation(run, kind):
    angles = np.linspace(0, 2 * np.pi, 60, endpoint=False)
    proj_geom = astra.geom_postalignment(
        astra.create_proj_geom("cone", 0.2, 0.2, 12, 40, angles, 30, 30), (1.5, 0)
    )
    vol_geom = astra.create_vol_geom(40, 40, 12, -2, 2, -2, 2, -0.6, 0.6)
    truth, _ = reference.ellipsoid(proj_geom, vol_geom, [0.4, 0.5, 0.3], [1.1, 0.8, 2])
    np.save("scan.npy", (Projection(proj_geom, vol_geom) @ truth).swapaxes(0, 1))
    flags = f"--geometry {kind} --source-distance 30 --detector-distance 30 --pixel-size 0.2"
    run("scan.npy", "-o", "out.npy", "--slices", "3:11", *flags.split())
    assert error(np.load("out.npy")[1:-1], truth[4:10, ::-1]) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("scheduler", ["threads", "processes", "cluster"])
def test_dask_scheduler(run, lab, scheduler):
    import distributed

    if scheduler == "cluster" and "WINEPREFIX" in os.environ:
        pytest.skip("under Wine, distributed waits for ever for the coarse ticks of Windows' clock")
    words = [*write_dxchange("scan.h5", lab[2]), "--centre", 33.5, "--iterations", 6]
    run(*words, "-o", "one.npy")
    if scheduler != "cluster":
        run(*words, "-o", "many.npy", "--scheduler", scheduler)
    else:
        with distributed.LocalCluster(
            n_workers=1, host="127.0.0.1", dashboard_address=None
        ) as cluster:
            run(*words, "-o", "many.npy", "--scheduler", cluster.scheduler_address)
    assert error(np.load("many.npy"), np.load("one.npy")) < 1e-3


def test_nothing_is_overwritten_without_force(run, tmp_path, lab):
    np.save("scan.npy", lab[1])
    (tmp_path / "out.npy").write_text("mine")
    assert "--force" in run("scan.npy", "-o", "out.npy", status=1)
    assert (tmp_path / "out.npy").read_text() == "mine"
    assert "part of the scan" in run("scan.npy", "-o", "scan.npy", "--force", status=1)
    run("scan.npy", "-o", "out.npy", "--force", "--slices", "1")
    assert np.load("out.npy").shape == (1, 64, 64)


@pytest.mark.parametrize("target", ["scan/p3.tif", "scan/flat_0.tif", "beam/0.tif", "link.tif"])
def test_force_spares_every_file_of_a_folder(run, tmp_path, target):
    for name in (*(f"scan/p{view}.tif" for view in range(6)), "scan/flat_0.tif", "beam/0.tif"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        tifffile.imwrite(name, np.ones((2, 8), "f4"))
    (tmp_path / "link.tif").hardlink_to("scan/p0.tif")
    before = (tmp_path / target).read_bytes()
    assert "part of the scan" in run("scan", "-o", target, "--force", "--darks", "beam", status=1)
    assert (tmp_path / target).read_bytes() == before


@pytest.mark.parametrize("virtual", [False, True])
def test_force_spares_the_files_behind_a_container(run, virtual):
    with h5py.File("frames.h5", "w") as file:
        file["images"] = np.ones((6, 2, 8), "f4")
    with h5py.File("scan.h5", "w") as file:
        if virtual:
            layout = h5py.VirtualLayout((6, 2, 8), "f4")
            layout[:] = h5py.VirtualSource("frames.h5", "images", (6, 2, 8))
            file.create_virtual_dataset("exchange/data", layout)
        else:
            file["exchange/data"] = h5py.ExternalLink("frames.h5", "images")
    assert "part of the scan" in run("scan.h5", "-o", "frames.h5", "--force", status=1)


@pytest.mark.parametrize(
    ("fault", "status"), [(KeyboardInterrupt(), 130), (OSError(errno.ENOSPC, "No space left"), 1)]
)
def test_a_failed_run_leaves_the_old_output(run, tmp_path, lab, monkeypatch, fault, status):
    write = VolumeFile.__setitem__

    def failing(*arguments):
        write(*arguments)
        raise fault

    monkeypatch.setattr(VolumeFile, "__setitem__", failing)
    np.save("scan.npy", lab[1])
    (tmp_path / "out.tif").write_text("mine")
    run("scan.npy", "-o", "out.tif", "--force", status=status)
    assert (tmp_path / "out.tif").read_text() == "mine"


@pytest.mark.parametrize("share", [0, 0.001, 0.5, 0.97])
@pytest.mark.parametrize("suffix", ["h5", "tif", "mrc", "npy"])
def test_truncated_files(run, tmp_path, lab, suffix, share):
    path = tmp_path / f"scan.{suffix}"
    writers = {"h5": write_dxchange, "mrc": mrcfile.write, "npy": np.save}
    writers.get(suffix, lambda *args: tifffile.imwrite(*args, photometric="minisblack"))(
        path, lab[2]
    )
    content = path.read_bytes()
    path.write_bytes(content[: int(share * len(content))])
    assert "truncated" in run(path, "-o", "out.npy", status=1)


def test_impossible_sizes(run, tmp_path, lab):
    mrcfile.write("scan.mrc", lab[1])
    with open("scan.mrc", "r+b") as file:
        file.write(struct.pack("<3i", *[2**30] * 3))
    with open("scan.npy", "wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f4", "fortran_order": False, "shape": (10**6,) * 3}
        )
    with h5py.File("scan.h5", "w") as file:
        file.create_dataset("exchange/data", (10**6,) * 3, "f4", chunks=(1, 8, 8))
    tifffile.imwrite("scan.tif", lab[1][:, 0], metadata=None)
    with tifffile.TiffFile("scan.tif", mode="r+b") as file:
        file.pages[0].tags["ImageWidth"].overwrite(2**30)
    for suffix in ("mrc", "npy", "h5", "tif"):
        assert re.search("claims|truncated", run(f"scan.{suffix}", "-o", "out.tif", status=1))


class Trap:
    def __reduce__(self):
        return open, ("unpickled", "w")


def test_nothing_is_unpickled(run, tmp_path):
    np.save("objects.npy", np.array([[Trap()]]))
    (tmp_path / "plain.npy").write_bytes(pickle.dumps(Trap()))
    for name in ("objects.npy", "plain.npy"):
        run(name, "-o", "out.tif", status=1)
    assert not (tmp_path / "unpickled").exists()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--slices 2:9", "0:3"),
        ("--centre 99", "0 to 63"),
        ("--geometry fan", "fit no even turn. Give --angle-range"),
        ("--geometry fan --detector-distance 9", "--source-distance"),
        ("--regularization -1", "--regularization must"),
        ("--max-memory 1k", "memory budget"),
        ("-o out.jpg", ".tif, .h5"),
        ("-o missing/out.tif", "folder that exists"),
    ],
)
def test_bad_flags(run, lab, flags, message):
    np.save("scan.npy", lab[1])
    assert message in run("scan.npy", "-o", "out.tif", *flags.split(), status=1)


@pytest.mark.slow
def test_tooth_needs_no_flag(run, data):
    out = run(data / "tooth_dxchange/tooth.h5", "-o", "tooth.tif")
    assert abs(float(re.search(r"centre: .*? column ([\d.]+)", out)[1]) - 295.9) < 1
    volume, scan = tifffile.imread("tooth.tif"), scans.tooth()
    assert (
        volume.shape == (2, 640, 640) and error(scan.operator() @ volume[0], scan.sinogram) < 0.03
    )


@pytest.mark.slow
def test_tiff_folder_with_too_many_angles(run, data):
    folder = data / "savu_tiff_stack"
    assert re.search(
        "111 angles for 91 images.*--angle-subset 10:101", run(folder, "-o", "out.h5", status=1)
    )
    out = run(folder / "tiffs", "-o", "out.h5", "--angle-subset", "10:101")
    assert (
        "1 detector pixel." in out and abs(float(re.search(r"column ([\d.]+)", out)[1]) - 86) <= 1
    )


@pytest.mark.slow
def test_tilt_series(run, data):
    out = run(data / "needle_haadf/HAADF.mrc", "-o", "out.mrc", "--slices", "120:124")
    assert "horizontal axis" in out and "no logarithm" in out and "-76 to 76 degrees" in out
    assert mrcfile.read("out.mrc").shape == (4, 256, 256)


@pytest.mark.slow
def test_nexus_files(run, data):
    out = run(data / "diad_k11_nexus/k11-18014.nxs", "-o", "out.npy", "--slices", "3:5")
    assert "3001 views, 22 slices and 26 columns" in out and run.log().count("mean of 100") == 2
    assert "dangling link" in run(
        data / "nxtomo_metadata_only/24888.nxs", "-o", "other.npy", status=1
    )

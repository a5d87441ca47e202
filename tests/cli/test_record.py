"""The record of an output file: its doubts, and the run that it stands for."""

import json
import sys

import h5py
import mrcfile
import numpy as np
import pytest
import tifffile

from astra_wmg import ReconstructionWarning, read
from tests.builders import misaligned, orbits, scans, scripts
from tests.builders.raw_foam import saved
from tests.builders.scans import error

REPORTS = (
    "scan",
    "version",
    "converged",
    "doubts",
    "degrees",
    "aligned",
    "flat_files",
    "dark_files",
)
SWITCHES = ("log", "reverse", "align", "calibrate", "check-data", "metal")


def record_in(path):
    with tifffile.TiffFile(path) as file:
        return file.shaped_metadata[0]["astra_wmg"]


def flags_of(record):
    """Return the command line that docs/formats.md makes of a record."""
    words = [record["scan"]]
    for key, value in record.items():
        name = "log" if key == "logarithm" else key.replace("_", "-")
        if value is None or key in REPORTS:
            continue
        if name in SWITCHES:
            words.append(f"--{name}" if value else f"--no-{name}")
        elif name in ("slices", "columns"):
            times = record["bin"] if name == "slices" else 1
            words.append(f"--{name}={value[0] * times}:{value[1] * times}")
        elif name in ("angle-range", "flats", "darks"):
            words += [f"--{name}", *value]
        else:
            words.append(f"--{name}={','.join(map(str, np.ravel(value)))}")
    return words


def parallel():
    return saved("."), "--slices", "2:6", "--bin", 2, "--skip-views", "0,40:43", "--size", 60


def edges():
    return saved("."), "--slices", "3:4", "--method", "mbir", "--min-value", 0


def cone():
    data = misaligned.cone_scan(48, 1.3, 1.5, noise=0.005).scan.sinogram
    np.save("scan.npy", data.swapaxes(0, 1)[::-1] / 30)
    return "scan.npy", "--geometry", "cone", "--skip-views", 0


def stated():
    np.save("scan.npy", misaligned.slice_scan("offset scan", 96).scan.sinogram)
    return "scan.npy", "--cycle", "additive", "--tolerance", 0.05, "--regularization", 3


def bounded():
    np.save("scan.npy", scans.realistic("Foam", 96, 30).sinogram)
    return "scan.npy", "--angle-range", 0, 174, "--centre", 47.5, "--min-value", 0


def bins():
    stack = scripts.energy_bins(64, [2e2, 1e5, 1e5], [2, 2, 2]).sinogram
    np.save("scan.npy", stack.swapaxes(0, 1))
    return "scan.npy", "--angle-range", 0, 177.1875, "--no-log", "--centre", 31.5


def vectors():
    scan = orbits.scan_of("laminography", 32)
    np.save("scan.npy", scan.sinogram.swapaxes(0, 1))
    np.save("vectors.npy", scan.proj_geom["Vectors"])
    return "scan.npy", "--vectors", "vectors.npy", "--geometry", "parallel", "--size", "8,32,32"


def shaken():
    np.save("scan.npy", misaligned.shaken_slice("half turn", 96, share=0.02).scan.sinogram)
    return "scan.npy", "--angle-range", 0, 177.5


@pytest.mark.parametrize(
    ("scan", "within"),
    [
        (parallel, 1e-4),
        (edges, 1e-4),
        (stated, 1e-4),
        (bounded, 1e-4),
        (bins, 1e-4),
        (vectors, 1e-4),
        (shaken, 5e-3),
        pytest.param(cone, 3e-3, marks=pytest.mark.slow),
    ],
)
def test_the_record_replays_to_the_same_image(run, scan, within):
    run(*scan(), "-o", "first.tif")
    record = record_in("first.tif")
    expected = {stated: ("additive", 0.05), bounded: ("auto", 0.03)}.get(scan, ("auto", "auto"))
    assert (record["cycle"], record["tolerance"]) == expected and record["converged"]
    run(*flags_of(record), "-o", "again.tif")
    assert error(tifffile.imread("again.tif"), tifffile.imread("first.tif")) < within


def test_doubts_of_reading_and_of_solving_are_printed_and_recorded(run):
    name = 'a "b" {c} %s \xe9\x7f' + "x" * 150 + ".npy"
    name = name.replace('"', "'") if sys.platform == "win32" else name
    np.save(name, scans.realistic("foam", 64, 60).sinogram[:20])
    words = name, "--angle-range", 0, 57, "--iterations", 1
    printed = run(*words, "-o", "out.tif")
    record = record_in("out.tif")
    assert record["converged"] is False and record["scan"] == name
    assert "axis is unsure" in record["doubts"][0] and "NOT converged" in record["doubts"][-1]
    warned = [line for line in printed.splitlines() if line.startswith("astra-wmg: warning: ")]
    assert warned == [f"astra-wmg: warning: {each}" for each in record["doubts"]]
    run(*words, "-o", "out.h5")
    with h5py.File("out.h5") as file:
        assert json.loads(file["reconstruction"].attrs["astra_wmg"]) == record
    run(*words, "-o", "out.mrc")
    with mrcfile.open("out.mrc") as file:
        assert "converged=false" in " ".join(file.get_labels()) and file.validate()
    with pytest.warns(ReconstructionWarning) as caught:
        assert read(name, angle_range=(0, 57)).doubts == (record["doubts"][0],)
    assert caught[0].filename == __file__


def test_a_good_run_has_no_doubts(run):
    assert "warning" not in run(saved("."), "-o", "out.tif")
    assert record_in("out.tif")["doubts"] == []

"""The ways in which people run the command: its methods, some slices, and a dry run."""

import matplotlib.image
import numpy as np
import pytest
import tifffile

from astra_wmg import fbp, read, reconstruct
from astra_wmg.cli import main
from tests.builders import scans, troubles, volumes
from tests.builders.raw_foam import TRUTH, saved
from tests.builders.scans import error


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

"""`--vectors`: any orbit, without a script."""

from pathlib import Path

import numpy as np
import pytest
import tifffile

from astra_wmg import read, reconstruct
from astra_wmg.formats.vector_files import read_vectors
from tests.builders import orbits
from tests.builders.scans import error

TABLE = np.array([[0, 1.5, -2e-3, 4, 1, 0], [0.25, -1, 3, 4, 0.5, 7], [1, 2, 3, 4, 5, 6.5]])
LINES = [[f"{number:g}" for number in row] for row in TABLE]


def saved(scan, beam):
    np.save("scan.npy", scan.sinogram.swapaxes(0, 1) if scan.truth.ndim == 3 else scan.sinogram)
    np.savetxt("vectors.txt", scan.proj_geom["Vectors"])
    size = ",".join(map(str, scan.truth.shape))
    return "scan.npy", "--vectors", "vectors.txt", "--geometry", beam, "--size", size, "--no-log"


@pytest.mark.parametrize(
    ("orbit", "beam"), [("dual axis", "parallel"), ("tomosynthesis", "cone"), ("belt", "fan")]
)
def test_the_command_gives_the_image_of_a_script(run, orbit, beam):
    scan = orbits.scan_of(orbit, 32)
    run(*saved(scan, beam), "--voxel-size", 1, "-o", "out.tif", "--preview", "out.png")
    assert error(tifffile.imread("out.tif"), reconstruct(*scan.arguments).image) < 1e-3
    assert "rough image" in run(*saved(scan, beam), "--dry-run", "--preview", "look.png")
    assert Path("look.png").stat().st_size > 5000


@pytest.mark.parametrize(("orbit", "beam"), [("helix", "cone"), ("belt", "fan")])
def test_binning_cropping_and_skipping_move_the_vectors_along(run, orbit, beam):
    scan = orbits.scan_of(orbit, 46, noise=0)
    saved(scan, beam)
    flags = {"vectors": "vectors.txt", "geometry": beam, "log": False, "voxel_size": 1}
    part = read(
        "scan.npy", **flags, size=scan.truth.shape, bin=2, columns="5:", skip_views="3,9:20"
    )
    project = orbits.Scan(None, part.proj_geom, part.vol_geom).operator()
    assert part.sinogram.shape[-2] == scan.sinogram.shape[-2] - 12
    assert error(project @ scan.truth, part.sinogram) < 0.05


def test_the_default_grid_is_what_the_views_see(run):
    saved(orbits.scan_of("helix", 30), "cone")
    grid = read("scan.npy", vectors="vectors.txt", geometry="cone", log=False).vol_geom
    assert grid["GridColCount"] == grid["GridRowCount"] == 30 <= grid["GridSliceCount"] <= 52


@pytest.mark.parametrize(
    ("change", "flags", "message"),
    [
        (lambda v: v[1:], (), "views, but there are"),
        (lambda v: v[:, :9], (), "has 9 numbers"),
        (lambda v: v * np.r_[np.nan, np.ones(11)], (), "view 0 in vectors.txt are not finite"),
        (lambda v: v * np.r_[[0.01] * 3, np.ones(9)], (), "source lies inside the volume"),
        (lambda v: v * np.r_[np.ones(6), np.zeros(6)], (), "do not cross the detector"),
        (np.array, ("--geometry", "fan"), "need --geometry parallel or cone"),
        (np.array, ("--centre", 3), "Leave out --centre"),
        (np.array, ("--slices", "1:3"), "Leave out --slices"),
        (np.array, ("--size", "8,8"), "SLICES,ROWS,COLUMNS"),
    ],
)
def test_wrong_vectors_get_an_error_that_names_the_cause(run, change, flags, message):
    words = saved(scan := orbits.scan_of("cone laminography", 32), "cone")
    np.savetxt("vectors.txt", change(scan.proj_geom["Vectors"]))
    assert message in run(*words, *flags, status=1)


def test_a_damaged_first_row_is_not_taken_for_a_header(tmp_path):
    (path := tmp_path / "vectors.csv").write_text("n/a,1,2,3,4,5\n0,1,2,3,4,5")
    with pytest.raises(ValueError, match="Line 1 of"):
        read_vectors(path)


def test_a_shape_needs_vectors(run):
    saved(orbits.scan_of("belt", 16), "fan")
    assert "unless there are --vectors" in run("scan.npy", "--size", "8,8", status=1)


@pytest.mark.parametrize(
    "text",
    [
        "\r\n".join(map(",".join, LINES)),
        "\n".join(map(", ".join, LINES)),
        "\n".join(";".join(row).replace(".", ",") + ";;" for row in LINES),
        "Scan of 3 March\nsx\tsy\tdx\tdy\tux\tuy\n\n" + "\n".join(map("\t".join, LINES)),
        "\ufeff# vectors\n" + "\n".join(" ".join(row).replace("-", "\u2212") for row in LINES),
        str(TABLE),
    ],
)
def test_vectors_as_people_save_them(tmp_path, text):
    (path := tmp_path / "vectors.csv").write_text(text, "utf-8")
    np.testing.assert_allclose(read_vectors(path), TABLE)

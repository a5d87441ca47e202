"""A geometry from the data alone, and a refusal where the data contradict it."""

import logging
import re

import astra
import imagecodecs
import numpy as np
import pytest
import scipy.io

from astra_wmg import align, read, reconstruct
from tests.builders import phantoms, scans
from tests.builders.misaligned import balls, orbit, span_and_distance
from tests.builders.scans import error

SIZE = 48


def integrals(**geometry):
    data = phantoms.cone_integrals(balls(), SIZE / 2, orbit(**geometry, fine=2))
    return scans.add_noise(data.reshape(SIZE, 2, -1, SIZE, 2).mean(axis=(1, 4)) / 30, 0.005)


def misfit(data, proj_geom, vol_geom):
    return reconstruct(
        data, proj_geom, vol_geom, regularization=10, rings=False, margin=0
    ).residuals[-1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("last", "centre", "roll", "row"), [(354, 0.8, 1, 4), (236, -0.6, 0.5, -3)]
)
def test_a_cone_is_calibrated_from_a_start_that_is_a_few_percent_off(
    last, centre, roll, row, caplog
):
    true, grid = (
        {"last": last, "centre": centre, "roll": roll, "row": row},
        astra.create_vol_geom(*[SIZE] * 3),
    )
    data = integrals(**true)
    with caplog.at_level(logging.INFO, "astra_wmg"):
        found = align(data, orbit(0.96 * last, 185), grid, fit="all")
    degrees, distance = span_and_distance(found)
    assert degrees == pytest.approx(last, abs=0.5) and distance == pytest.approx(150, rel=0.05)
    assert found["Vectors"][0, 2] == pytest.approx(row, abs=1)
    assert misfit(data, found, grid) < 1.05 * misfit(data, orbit(**true), grid)
    assert caplog.text.count("+-") == 5


@pytest.mark.parametrize("kind", ["parallel", "fanflat"])
def test_a_slice_is_calibrated(kind):
    def beam(last, distance, shift):
        distances = (distance, distance / 2) * (kind == "fanflat")
        circle = astra.create_proj_geom(
            kind, 1 + len(distances) / 4, 192, np.deg2rad(np.linspace(0, last, 200)), *distances
        )
        return astra.geom_postalignment(circle, shift)

    true, grid = beam(250, 450, 2.4), astra.create_vol_geom(192)
    data = scans.add_noise(phantoms.line_integrals(phantoms.foam(), 90, true), 0.005)
    found = align(data, beam(258, 500, 0), grid, fit="all")
    assert span_and_distance(found)[0] == pytest.approx(250, abs=0.5)
    assert misfit(data, found, grid) < 1.05 * misfit(data, true, grid)


def test_only_a_circle_is_calibrated():
    helix = orbit()
    helix["Vectors"][:, [2, 5]] += np.linspace(-9, 9, 60)[:, None]
    with pytest.raises(ValueError, match="circular scan"):
        align(np.ones((SIZE, 60, SIZE)), helix, astra.create_vol_geom(*[SIZE] * 3), fit="all")


def save_pictures(folder, data, bits=16, horizontal=False):
    folder.mkdir()
    for index, view in enumerate(data.swapaxes(0, 1)):
        counts = (0.8 * 2**bits * np.exp(-view)).round().astype(f"u{bits // 8}")
        picture = np.ascontiguousarray(counts.T if horizontal else counts)
        (folder / f"view{index}.png").write_bytes(imagecodecs.png_encode(picture))
    return folder


@pytest.mark.slow
@pytest.mark.parametrize(
    ("last", "bits", "horizontal"), [(-240, 8, True), (215, 16, False), (-356, 8, False)]
)
def test_a_folder_of_pictures_needs_nothing_else(tmp_path, last, bits, horizontal):
    data = integrals(last=last, centre=1.3, roll=0.6, views=90)
    scan = read(save_pictures(tmp_path / "scan", data, bits, horizontal), geometry="cone")
    degrees, distance = span_and_distance(scan.proj_geom)
    assert degrees == pytest.approx(abs(last), abs=1.5) and distance == pytest.approx(150, rel=0.08)
    assert error(scan.sinogram, data) < 0.02 and "mirror image" in " ".join(scan.notes)
    # The first view fixes the turn of the volume, and the command's rows run down in y.
    image = reconstruct(scan.sinogram, scan.proj_geom, scan.vol_geom).image[:, ::-1]
    assert error(image, phantoms.voxel_means(balls(), (SIZE,) * 3, 2) / 30) < 0.15


@pytest.mark.slow
def test_stated_angles_win_with_a_warning_unless_they_are_to_be_calibrated(tmp_path):
    folder = save_pictures(tmp_path / "scan", integrals(last=240, views=90))
    with pytest.warns(UserWarning, match="stated angles span 244"):
        scan = read(folder, geometry="cone", angle_range=(0, 244))
    assert span_and_distance(scan.proj_geom)[0] == pytest.approx(244)
    scan = read(folder, geometry="cone", angle_range=(0, 244), calibrate=True)
    assert span_and_distance(scan.proj_geom)[0] == pytest.approx(240, abs=0.7)


@pytest.mark.slow
@pytest.mark.parametrize("binning", [2, 5])
def test_the_lab_cylinder_needs_nothing_else(data, binning):
    scan = read(data / "lab_cylinder", geometry="cone", bin=binning)
    degrees, distance = span_and_distance(scan.proj_geom)
    assert degrees == pytest.approx(359, abs=1.5)
    assert distance == pytest.approx((308.7 + 149) / (127 / 343), rel=0.08)
    text = " ".join(scan.notes)
    assert "horizontal axis" in text and "taken as counts" in text
    assert float(re.search(r"column (\d+\.\d+)", text)[1]) == pytest.approx(176.7, abs=1)


def foam(kind, last, views=180):
    distances = (150, 0) * (kind == "fanflat")
    beam = astra.create_proj_geom(kind, 1, 96, np.deg2rad(np.linspace(0, last, views)), *distances)
    return scans.add_noise(phantoms.line_integrals(phantoms.foam(), 44, beam) / 40, 0.005)


def test_a_parallel_range_of_any_size_is_found(tmp_path):
    np.save(tmp_path / "scan.npy", foam("parallel", 235))
    assert span_and_distance(read(tmp_path / "scan.npy").proj_geom)[0] == pytest.approx(
        235, abs=1.5
    )


def test_wrong_angles_stop_the_run_unless_the_axis_is_stated(run):
    np.save("scan.npy", foam("parallel", 179))
    words = "scan.npy", "-o", "x.npy", "--angle-range", 0, 300
    assert "--angle-range" in run(*words, status=1)
    assert "warning: No image explains" in run(*words, "--centre", 47.5, "--iterations", 2)


def test_a_fan_is_not_taken_for_a_parallel_beam(run):
    np.save("scan.npy", foam("fanflat", 358))
    words = "scan.npy", "-o", "x.npy", "--angle-range", 0, 358
    assert "--geometry fan" in run(*words, status=1)
    assert "warning: Opposite rays" in run(*words, "--geometry", "parallel", "--centre", 47.5)


def test_the_geometry_of_a_mat_file_is_used(tmp_path):
    parameters = {
        "angles": np.linspace(0, 358, 180),
        "distanceSourceOrigin": 10.0,
        "distanceUnit": "cm",
    }
    parameters |= {"distanceSourceDetector": 30.0, "pixelSizePost": 0.2}
    scipy.io.savemat(
        tmp_path / "s.mat", {"CtData": {"sinogram": foam("fanflat", 358), "parameters": parameters}}
    )
    scan = read(tmp_path / "s.mat")
    assert span_and_distance(scan.proj_geom) == pytest.approx((358, 100))
    image = reconstruct(scan.sinogram, scan.proj_geom, scan.vol_geom).image
    assert error(image * 2 / 3, phantoms.pixel_means(phantoms.foam(), 44, 96) / 40) < 0.1


def test_a_column_of_indices_is_not_taken_for_angles(tmp_path):
    np.save(tmp_path / "scan.npy", foam("parallel", 179.6, 450))
    np.savetxt(tmp_path / "list.txt", np.arange(450), "%d")
    with pytest.raises(ValueError, match="only count the views"):
        read(tmp_path / "scan.npy", angles=tmp_path / "list.txt")
    scipy.io.savemat(
        tmp_path / "s.mat", {"views": foam("parallel", 178, 90), "angle_index": np.arange(90)}
    )
    assert span_and_distance(read(tmp_path / "s.mat").proj_geom)[0] == pytest.approx(178, abs=2.1)


@pytest.mark.parametrize("degrees", [0, 2, -1.2])
def test_a_leaning_axis_of_a_parallel_beam_is_fitted(tmp_path, degrees):
    lean, angles = np.deg2rad(degrees), np.arange(120) * np.pi / 120
    circle = astra.create_proj_geom("parallel", np.cos(lean), 96, angles)
    rows = [
        phantoms.line_integrals(
            phantoms.foam(holes=15), 44, astra.geom_postalignment(circle, z * np.tan(lean))
        )
        for z in np.arange(48) - 23.5
    ]
    np.save(tmp_path / "scan.npy", scans.add_noise(np.stack(rows, 1) / 40, 0.005))
    scan = read(tmp_path / "scan.npy", angle_range=(0, 178.5), order="projections")
    assert any(each.startswith("roll") for each in scan.notes) == bool(degrees)
    errors = [error(row, rows[24] / 40 / 2 + rows[23] / 40 / 2) for row in scan.sinogram]
    assert max(errors) < 0.025

"""The guesses of `read` that stand trial, and the refusals that name one cause."""

import re

import astra
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from astra_wmg import ReconstructionWarning, align, read
from tests.builders import misaligned, phantoms, scans
from tests.builders.misaligned import span_and_distance

FAN = {"geometry": "fan", "source_distance": 256, "detector_distance": 128, "pixel_size": 1.5}
# An off-centre disc has nearly the same shadow from all sides, and so fits many ranges.
DISC = np.array([[1, 0.6, 0.6, 0.1, -0.08, 0], [0.8, 0.06, 0.06, -0.1, 0.2, 0]])
ROD = np.array([[1, 0.7, 0.7, 0, 0, 0]])
PLATE = np.array([[1, 1.6, 0.25, 0, 0, 30], [3, 0.1, 0.06, 0.15, 0.1, 20]])


def lines(shapes, last, views=180, columns=128, noise=0.005, scale=0.5):
    beam = astra.create_proj_geom("parallel", 1, columns, np.deg2rad(np.linspace(0, last, views)))
    data = phantoms.line_integrals(shapes, scale * columns, beam)
    return scans.add_noise(2 * data / data.max(), noise)


def topics(scan):
    return {note.partition(":")[0] for note in scan.notes}


@pytest.mark.parametrize("last", [179, 255, 290, 325, 358])
def test_an_off_centre_disc_shows_its_range(saved, last):
    scan = read(saved(lines(DISC, last)))
    assert span_and_distance(scan.proj_geom)[0] == pytest.approx(last, abs=2)
    assert "aligned" not in topics(scan) and not scan.doubts


def test_a_range_that_the_data_do_not_show_is_a_doubt(saved):
    with pytest.warns(ReconstructionWarning, match="cannot tell the range"):
        read(saved(lines(ROD, 220)))


@pytest.mark.parametrize(("views", "closing"), [(244, True), (241, False), (150, True)])
def test_noise_does_not_hide_whether_a_full_turn_closes(saved, views, closing):
    last = 360 if closing else 360 - 360 / views
    scan = read(saved(lines(phantoms.foam(holes=25), last, views, noise=0.03)))
    assert span_and_distance(scan.proj_geom)[0] == pytest.approx(last)


@pytest.mark.parametrize(("last", "blocked"), [(179, slice(70, 110)), (358, slice(10, 50))])
def test_blocked_views_refute_nothing(saved, last, blocked):
    beam = 2e4 * np.exp(-lines(phantoms.foam(), last, noise=0))
    beam[blocked] *= 0.02
    path = saved(-np.log(np.random.default_rng(0).poisson(beam) / 2e4))
    scan = read(path, angle_range=(0, last), log=False)
    assert "aligned" not in topics(scan)
    assert float(re.search(r"column (\S+),", " ".join(scan.notes))[1]) == pytest.approx(63.5, 0.003)


@pytest.mark.parametrize("name", ["half turn", "offset scan", "wedge", "fan, short"])
def test_views_are_aligned_only_if_they_moved(saved, name):
    steady, _ = misaligned.slice_scan(name, 128)
    shaken, true = misaligned.shaken_slice(name, 128, share=0.015)
    flags = {"angle_range": np.degrees(steady.proj_geom["ProjectionAngles"][[0, -1]]), "log": False}
    flags |= FAN if "fan" in name else {}
    assert "aligned" not in topics(read(saved(steady.sinogram), **flags))
    assert misaligned.shift_error(read(saved(shaken.sinogram), **flags).proj_geom, true) < 0.35
    kept = read(saved(shaken.sinogram), align=False, **flags)
    assert misaligned.shift_error(kept.proj_geom, true) > 1


def test_the_measured_drift_is_aligned(data):
    path, dataset = data / "stxm_drift" / "mm.nxs", "entry1/stxm_entry/data/data"
    scan = read(path, dataset=dataset)
    assert 0.7 < misaligned.shadow(scan.proj_geom).std() < 2 and not scan.doubts


def test_counts_with_dark_edges_are_told_from_line_integrals(saved):
    integrals, shaded = lines(PLATE, 358, scale=0.25), np.arange(128) % 127 < 1
    counts = 2e4 * np.exp(-1.5 * integrals)
    counts[:, shaded | np.roll(shaded, 1) | np.roll(shaded, -1)] = 3000
    flags = {"angle_range": (0, 358), "columns": "0:128", "centre": 63.5}
    assert "taken as counts" in " ".join(read(saved(counts), background=2e4, **flags).notes)
    scan = read(saved(integrals + 0.4), **flags)
    assert "taken as line integrals" in " ".join(scan.notes) and not scan.doubts


def test_the_open_beam_is_found_beside_a_plate_that_mostly_covers_the_edges(saved):
    integrals = lines(PLATE, 179, scale=0.7)
    scan = read(saved(2e4 * np.exp(-integrals)), angle_range=(0, 179))
    assert scans.error(scan.sinogram, integrals) < 0.02


def test_wrong_angles_are_named_alone(saved):
    path = saved(lines(phantoms.foam(), 235))
    with pytest.raises(ValueError, match=r"--angle-range 0 23[45].*--no-check-data") as caught:
        read(path, angle_range=(0, 340))
    assert set(re.findall(r"--[a-z-]+", str(caught.value))) == {"--angle-range", "--no-check-data"}
    with pytest.warns(ReconstructionWarning, match="No image explains"):
        scan = read(path, angle_range=(0, 340), check_data=False)
    assert span_and_distance(scan.proj_geom)[0] == pytest.approx(340)


def test_a_wrong_axis_of_the_images_is_named_alone(saved):
    data = misaligned.shaken_volume(48, np.arange(60) * 6, shapes=misaligned.balls(), share=0)
    path = saved(data.scan.sinogram.transpose(1, 2, 0) / 30)
    with pytest.raises(ValueError, match=r"Give --tilt-axis horizontal\. To go on"):
        read(path, angle_range=(0, 354), tilt_axis="vertical")


@pytest.mark.parametrize(
    ("sense", "flags", "cure"),
    [
        (1, "", "--geometry fan"),
        (-1, "--geometry fan --source-distance 256 --detector-distance 128", "--reverse"),
        (
            1,
            "--geometry fan --source-distance 256 --detector-distance 128 --voxel-size 99",
            "--vox",
        ),
    ],
)
def test_no_check_data_goes_on(run, sense, flags, cure):
    np.save("scan.npy", misaligned.slice_scan("fan", 128, sense=sense).scan.sinogram)
    words = "scan.npy", "--angle-range", 0, 358.125, "--pixel-size", 1.5, *flags.split()
    assert re.search(f"{cure}.*--no-check-data", run(*words, status=1))
    assert re.search(f"warning: .*{cure}", run(*words, "--no-check-data", "--iterations", 2))


def test_a_roll_can_be_stated_for_a_parallel_beam(saved):
    rolled, upright = (
        misaligned.shaken_volume(
            48, np.arange(60) * 3, "parallel3d", 0, misaligned.balls(), 0, roll
        )
        for roll in (6, 0)
    )
    data, wanted = (gaussian_filter(each.scan.sinogram, (1, 0, 1)) for each in (rolled, upright))
    flags = {"angle_range": (0, 177), "order": "sinograms", "log": False, "centre": 23.5}
    scan = read(saved(data), roll=6, **flags)
    assert scans.error(scan.sinogram, wanted) < scans.error(data, wanted) / 4


@pytest.mark.slow
@pytest.mark.parametrize("stated", [150, 190])
def test_a_calibration_keeps_a_right_distance_and_mends_a_wrong_one(saved, stated):
    data = phantoms.cone_integrals(misaligned.balls(), 24, misaligned.orbit(centre=0.7)) / 30
    lengths = {"source_distance": stated, "detector_distance": 0, "angle_range": (0, 354)}
    path = saved(scans.add_noise(data, 0.005).swapaxes(0, 1))
    scan = read(path, geometry="cone", calibrate=True, **lengths)
    distance = span_and_distance(scan.proj_geom)[1]
    assert distance == pytest.approx(150, rel=1e-3 if stated == 150 else 0.08)


def test_align_warns_of_degrees():
    beam = astra.create_proj_geom("parallel", 1, 128, np.arange(180.0))
    beam["ProjectionAngles"] = np.arange(180.0)
    with pytest.warns(ReconstructionWarning, match="look like degrees"):
        align(lines(DISC, 179), beam, astra.create_vol_geom(128))

"""No automatic repair erases what is real, and real faults still go.

`python -m benchmarks features_kept faults_left` runs the whole matrix, of which this is a sample.
"""

import itertools
import warnings
from dataclasses import replace

import astra
import numpy as np
import pytest

from astra_wmg import Projection, reconstruct
from astra_wmg.geometry import from_astra
from astra_wmg.geometry.axis import find_axis
from tests.builders import mbir, phantoms, repairs, scans
from tests.builders.harness import note
from tests.builders.repairs import Setting
from tests.builders.scans import error

needs_data = pytest.mark.skipif(not scans.data_folder(), reason="ASTRA_WMG_DATA is not set")


def sample(names, settings, count):
    """Return `count` seeded settings for each name, with the two types in turn."""
    rng, kinds = np.random.default_rng(0), itertools.cycle(repairs.PENALTIES)
    picks = (rng.choice(len(settings), count, replace=False) for _ in names)
    return [
        (name, settings[k], next(kinds))
        for name, some in zip(names, picks, strict=True)
        for k in some
    ]


# In these, a repair that knew only the detector's middle and single readings takes contrast.
AT_RISK = [
    ("crack", Setting("parallel", "centred", False), "WMG"),
    ("crack", Setting("cone", "offset", False), "WMG"),
    ("wire", Setting("parallel", "shifted", True), "WMG-MBIR"),
    ("ring", Setting("parallel", "shifted", False), "WMG"),
    ("ring", Setting("fan", "offset", True), "WMG-MBIR"),
    ("ring", Setting("cone", "shifted", False), "WMG"),
    ("lattice", Setting("parallel", "centred", False), "WMG-MBIR"),
    ("wire", Setting("cone", "offset", False), "WMG-MBIR"),
]


@pytest.mark.parametrize(
    ("feature", "setting", "kind"), AT_RISK + sample(repairs.FEATURES, repairs.SETTINGS, 3), ids=str
)
def test_a_real_feature_keeps_its_contrast(feature, setting, kind):
    assert repairs.contrast_kept(feature, setting, kind) >= 0.9


SLICES = [each for each in repairs.SETTINGS if each.beam != "cone"]


@pytest.mark.parametrize(
    ("fault", "setting", "kind"), sample(repairs.FAULTS[:-1], SLICES, 3), ids=str
)
def test_a_fault_goes(fault, setting, kind):
    assert repairs.fault_left(fault, setting, kind) < {"stripes": 0.65, "outliers": 0.5}.get(
        fault, 0.15
    )


@pytest.mark.parametrize("fault", ["partly dead column", "dead columns", "blank frame"])
def test_a_fault_of_a_rolled_cone_goes(fault):
    assert repairs.fault_left(fault, Setting("cone", "rolled", False), "WMG") < 0.15


@pytest.mark.parametrize("beam", ["parallel", "fan", "cone"])
def test_the_seam_of_an_offset_detector_goes(beam):
    setting = Setting(beam, "offset", True)
    assert repairs.fault_left("seam", setting, "WMG") < 0.15
    assert not reconstruct(*repairs.scan_of(setting, "ring").arguments, 1).rings


@pytest.mark.parametrize("beam", ["parallel", "fan"])
def test_stripes_go_and_a_ring_stays_where_an_offset_detector_has_no_mirror_image(beam):
    setting = Setting(beam, "offset", True)
    assert repairs.fault_left("stripes", setting, "WMG") < 0.55
    assert repairs.contrast_kept("ring", setting, "WMG", fault="stripes") > 0.78


def test_the_outliers_that_go_do_not_depend_on_where_a_turn_begins():
    scan, notes = repairs.spoilt(repairs.scan_of(Setting("cone", "centred", False)), "outliers"), []
    for steps in (0, 1, 5, 11):
        turned = scan.proj_geom | {"Vectors": np.roll(scan.proj_geom["Vectors"], steps, axis=0)}
        notes.append(note(reconstruct(scan.sinogram, turned, scan.vol_geom, 1), "outliers"))
    assert len(set(notes)) == 1


@pytest.mark.parametrize("kind", repairs.PENALTIES)
def test_a_ring_stays_while_stripes_go(kind):
    setting = Setting("cone", "centred", True)
    assert repairs.contrast_kept("ring", setting, kind, fault="stripes") > 0.85


@pytest.mark.parametrize("setting", repairs.SETTINGS[::2], ids=str)
def test_the_axis_is_where_a_wire_on_it_casts_its_shadow(setting):
    body, wired = (repairs.scan_of(setting, *each) for each in ([], ["wire"]))
    shadow = (wired.sinogram - body.sinogram).mean(axis=-2).reshape(-1, body.sinogram.shape[-1])
    shadow = np.maximum(shadow - 0.1 * shadow.max(), 0)
    found = find_axis(from_astra(*body.arguments[1:])).columns
    np.testing.assert_allclose(
        found, shadow @ np.arange(shadow.shape[1]) / shadow.sum(1), atol=0.25
    )


def test_what_could_be_either_is_kept_and_named():
    crack = repairs.scan_of(Setting("parallel", "centred", False), "crack")
    assert "thin crack" in note(reconstruct(*crack.arguments, 1), "kept")
    ring = repairs.scan_of(Setting("parallel", "offset", True), "ring")
    assert "thin ring" in note(reconstruct(*ring.arguments, 1), "kept")


def test_an_arc_about_the_axis_is_no_partly_dead_column():
    scan = repairs.scan_of(Setting("parallel", "centred", True))
    y, x = (np.indices((768, 768)) - 383.5) / 8
    arc = (np.abs(np.hypot(x, y) - 25) < 0.25) & (np.abs(np.arctan2(x, y) - 1.5) < 0.7)
    grid = astra.create_vol_geom(768, 768, -48, 48, -48, 48)
    data = scan.sinogram + 0.1 * (Projection(scan.proj_geom, grid) @ arc.astype("f4"))
    assert not any(
        each.startswith("dead") for each in reconstruct(data, *scan.arguments[1:], 1).notes
    )


@pytest.mark.parametrize("radius", [1, 2, 5])
def test_a_bead_in_an_empty_field_survives_the_noise_weights(radius):
    beam, bead = (
        scans.projection_geometry("parallel", 128, 90),
        np.array([[1 / radius, radius, radius, 20, 10, 0]]),
    )
    data = phantoms.line_integrals(bead, 1, phantoms.split_detector(beam, 4))
    data = -np.log(
        np.random.default_rng(0).poisson(1e4 * np.exp(-data.reshape(90, 128, 4).mean(2))) / 1e4
    )
    truth = phantoms.pixel_means(bead, 1, 128, 8)
    for weighs in ("auto", True):
        image = reconstruct(
            data, beam, astra.create_vol_geom(128), penalty="huber", noise_weights=weighs
        ).image
        assert np.vdot(image, truth) > 0.85 * np.vdot(truth, truth)


@pytest.mark.parametrize("penalty", ["gradient", "huber"])
def test_the_penalty_does_not_depend_on_the_binning_of_a_fine_detector(penalty):
    beam, grid = scans.projection_geometry("parallel", 64, 100), astra.create_vol_geom(64)
    fine = phantoms.split_detector(beam, 4)
    data = scans.add_noise(phantoms.line_integrals(phantoms.foam(), 32, fine), 0.04)
    ours = reconstruct(data, fine, grid, 1, penalty=penalty)
    binned = reconstruct(data.reshape(100, 64, 4).mean(2), beam, grid, 1, penalty=penalty)
    # Four times the rays need four times the lambda for the same image.
    assert ours.regularization == pytest.approx(4 * binned.regularization, rel=0.2)
    if penalty == "huber":
        assert ours.edge_scale == pytest.approx(binned.edge_scale, rel=0.25)


@pytest.mark.parametrize("height", [0.2, 20])
def test_lambda_does_not_depend_on_the_height_of_a_single_row(height):
    fan = mbir.noisy_scan("Foam", 48, 90, "fan")
    width, angles = fan.proj_geom["DetectorWidth"], fan.proj_geom["ProjectionAngles"]
    distances = fan.proj_geom["DistanceOriginSource"], fan.proj_geom["DistanceOriginDetector"]
    beam = astra.create_proj_geom("cone", width, height, 1, 48, angles, *distances)
    solid = reconstruct(fan.sinogram[None], beam, astra.create_vol_geom(48, 48, 1), 1)
    assert solid.regularization == pytest.approx(
        reconstruct(*fan.arguments, 1).regularization, rel=0.3
    )


@pytest.mark.parametrize("mounting", ["centred", "offset", "rolled"])
def test_the_end_slices_of_a_long_object_are_as_good_as_its_middle(mounting):
    scan = repairs.scan_of(Setting("cone", mounting, True))
    errors = list(map(error, reconstruct(*scan.arguments).image, scan.truth))
    assert max(errors) < 2 * errors[8]


def test_an_object_that_ends_with_the_grid_gets_no_margin():
    scan = repairs.scan_of(Setting("cone", "centred", True))
    data = scans.add_noise(scan.operator() @ np.float32(scan.truth), 0.002)
    assert reconstruct(data, *scan.arguments[1:], 1).margin == 0


def warns_of_the_logarithm(scan):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        reconstruct(*scan.arguments, 1)
    return any("counts or transmissions" in str(each.message) for each in caught)


@pytest.mark.parametrize("setting", repairs.SETTINGS[1::2], ids=str)
def test_counts_and_transmissions_get_a_warning_and_line_integrals_none(setting):
    scan = repairs.scan_of(setting)
    for open_beam in (1, 3e4):
        assert warns_of_the_logarithm(replace(scan, sinogram=open_beam * np.exp(-scan.sinogram)))
    assert not warns_of_the_logarithm(replace(scan, sinogram=scan.sinogram + 0.1))


def test_the_inside_of_a_wide_tube_is_not_taken_for_a_transmission():
    beam = scans.projection_geometry("parallel", 64, 60)
    data = phantoms.line_integrals(np.array([[1, 48, 48, 0, 0, 0], [-1, 40, 40, 0, 0, 0]]), 1, beam)
    assert not warns_of_the_logarithm(
        scans.Scan(scans.add_noise(data, 0.005), beam, astra.create_vol_geom(64))
    )


@needs_data
@pytest.mark.slow
@pytest.mark.parametrize("scan", [scans.tooth, scans.neutron])
def test_broad_rings_on_a_measured_scan_go(scan):
    assert repairs.rings_left(scan(), 4) < 0.35

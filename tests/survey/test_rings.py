"""Stripes and bands go, and what is round about the axis stays."""

from dataclasses import replace

import astra
import numpy as np
import pytest
import scipy

from astra_wmg import fbp, reconstruct
from astra_wmg.objective.offsets import Offsets
from astra_wmg.survey.faults import freedom
from tests.builders import mbir, phantoms, repairs, scans, sweep
from tests.builders.harness import note
from tests.builders.repairs import Setting
from tests.builders.scans import Scan, error

needs_data = pytest.mark.skipif(not scans.data_folder(), reason="ASTRA_WMG_DATA is not set")


@pytest.mark.parametrize("kind", repairs.PENALTIES)
@pytest.mark.parametrize(
    ("feature", "beam", "mounting", "least"),
    [
        ("wire", "parallel", "centred", 0.9),
        ("wire", "fan", "shifted", 0.9),
        ("bore", "fan", "centred", 0.9),
        ("ring", "parallel", "centred", 0.9),
        ("ring", "fan", "shifted", 0.8),
    ],
)
def test_a_round_feature_of_a_striped_slice_stays(feature, beam, mounting, least, kind):
    assert repairs.contrast_kept(feature, Setting(beam, mounting, True), kind, "stripes") > least


def layers(width, shift, turns, noise):
    """Return concentric layers that nearly fill the detector, and are sampled at points."""
    radii = np.arange(44, 1, -width)
    shapes = np.array([[(-1) ** k, radius, radius, 0, 0, 0] for k, radius in enumerate(radii)])
    circle = astra.create_proj_geom("parallel", 1, 96, np.arange(96) * np.pi * turns / 48)
    beam = astra.geom_postalignment(circle, shift)
    data = scans.add_noise(phantoms.line_integrals(shapes, 1, beam), noise)
    return Scan(data, beam, astra.create_vol_geom(96), phantoms.pixel_means(shapes, 1, 96))


@pytest.mark.parametrize("penalty", ["gradient", "huber"])
@pytest.mark.parametrize(
    "case", [(4.7, 0.86, 0.5, 0), (3.3, -0.88, 1, 0), (3.1, 0.27, 0.5, 0.003), (2.6, 1.3, 1, 0.01)]
)
def test_concentric_layers_do_not_pass_for_stripes(case, penalty):
    harm, result = sweep.harm(layers(*case), penalty)
    assert harm < 1.1 and not any(each.startswith("stripes") for each in result.notes)


def rod(plate):
    """Return a cone beam through a rod with a bead and a thin round plate of this contrast."""
    size, angles = 40, np.linspace(0, 2 * np.pi, 60, endpoint=False)
    beam = astra.create_proj_geom("cone", 1.5, 1.5, size, size, angles, 3 * size, 1.5 * size)
    shapes = np.array(
        [[1, 9, 0.55, 0.55, 0, 0, 0], [1, 0.1, 0.1, 0.1, -0.4, 0.2, 0.1],
         [plate, 0.06, 0.5, 0.5, 0.2, 0, 0]]
    )  # fmt: skip
    data = scans.add_noise(phantoms.cone_integrals(shapes, size / 2, beam), 0.01)
    grid = astra.create_vol_geom(size, size, size)
    return Scan(data, beam, grid, phantoms.voxel_means(shapes, (size,) * 3, 3))


def with_row_stripes(scan):
    rows = np.random.default_rng(1).normal(0, 0.4, (len(scan.sinogram), 1, 1))
    return replace(scan, sinogram=np.float32(scan.sinogram + rows))


def streaks(image):
    """Return the size of the level streaks near the axis."""
    middle = slice(2 * image.shape[1] // 5, 3 * image.shape[1] // 5)
    return np.diff(image[:, middle, middle].mean(axis=(1, 2)), 2).std()


@pytest.mark.parametrize("penalty", ["gradient", "huber"])
def test_rows_that_are_off_draw_no_streaks(penalty):
    clean = reconstruct(*rod(0).arguments, penalty=penalty)
    assert not clean.rings
    repaired, plain = (
        reconstruct(*with_row_stripes(rod(0)).arguments, penalty=penalty, rings=rings).image
        for rings in (True, False)
    )
    assert streaks(repaired - clean.image) < 0.5 * streaks(plain - clean.image)


def test_a_round_plate_stays_while_the_rows_are_repaired():
    pattern, contrasts = rod(0.5).truth - rod(0).truth, []
    for rings in (True, False):
        plated, bare = (
            reconstruct(*with_row_stripes(rod(each)).arguments, penalty="huber", rings=rings).image
            for each in (0.5, 0)
        )
        contrasts.append(np.vdot(plated - bare, pattern))
    assert contrasts[0] > 0.85 * contrasts[1]


@needs_data
@pytest.mark.slow
def test_the_measured_cylinder_has_no_more_streaks_than_by_fdk():
    arguments, lattice = scans.cylinder().arguments, slice(40, 64)
    ours, fdk = reconstruct(*arguments, penalty="huber").image[lattice], fbp(*arguments)[lattice]
    assert streaks(ours) < 1.2 * streaks(fdk)
    cells = (each[:, 24:46, 24:46].mean(axis=0).ravel() for each in (ours, fdk))
    assert np.corrcoef(*cells)[0, 1] > 0.7


def test_bands_that_the_data_do_not_call_for_are_vetoed(monkeypatch):
    def claim(rows, *_):
        """Find bands of 1% of the largest line integral in every slice."""
        spectrum = np.exp(-np.square(np.arange(rows.shape[2]) / 8)) * (0.04 * rows.max()) ** 2
        return np.tile(spectrum, (len(rows), 1)), np.zeros(1)

    monkeypatch.setattr(freedom, "band_spectrum", claim)
    clean = mbir.noisy_scan("Shepp-Logan", 96, 144, "fan", 0.03)
    banded = mbir.with_bands(clean, 4, 0.02)
    assert not reconstruct(*clean.arguments, penalty="huber").rings
    assert "broad rings" in note(reconstruct(*banded.arguments, penalty="huber"), "bands")


def test_a_broad_offset_runs_through_the_columns_that_get_no_sharp_one():
    free = np.ones((1, 64, 1), "f4")
    free[:, 30:34] = 0
    offsets = Offsets(np.full((1, 64, 1), 1e8), None, None, 0, free, broad=4)
    band = np.tile(scipy.fft.idct(np.eye(64)[2], norm="ortho")[:, None], (10, 1, 1))
    assert np.abs(offsets.remove(band.copy())).max() < 1e-3 * band.max()
    wire = np.tile(np.eye(64)[32][:, None], (10, 1, 1))
    assert error(offsets.remove(wire.copy()), wire) < 0.4
    one, other = np.random.default_rng(0).standard_normal((2, 10, 64, 1))
    assert np.vdot(offsets.remove(one.copy()), other) == pytest.approx(
        np.vdot(one, offsets.remove(other.copy(), transpose=True))
    )


def behind_a_lens(tube, views=48, columns=256):
    """Return a small grid's scan with a wide detector, on which a tube has this outer radius."""
    beam = astra.create_proj_geom("parallel", 1, columns, np.arange(views) * 2 * np.pi / views)
    shapes = np.array([[0.012, 14, 14, 0, 0, 0], [0.03, 3, 3, 5, -4, 0]])
    walls = np.array([[0.02, tube, tube, 0, 0, 0], [-0.02, tube - 6, tube - 6, 0, 0, 0]])
    data = phantoms.line_integrals(np.vstack([shapes, walls]) if tube else shapes, 1, beam)
    truth = phantoms.pixel_means(shapes, 1, 40)
    return Scan(scans.add_noise(data, 0.005), beam, astra.create_vol_geom(40), truth)


def test_air_that_darkens_toward_the_sides_draws_no_blotches():
    scan, u = behind_a_lens(0), np.linspace(-1, 1, 256)
    shade = 0.2 * u**4 + 1.5 / (1 + np.exp((0.95 - np.abs(u - 0.02)) * 120))
    result = reconstruct(scan.sinogram + shade, *scan.arguments[1:])
    assert "darkens" in note(result, "vignette")
    assert error(result.image, scan.truth) < 1.2 * error(
        reconstruct(*scan.arguments).image, scan.truth
    )


@pytest.mark.parametrize("tube", [100, 124, 130])
def test_a_tube_that_reaches_the_sides_of_the_detector_is_no_vignette(tube):
    scan = behind_a_lens(tube, 200)
    result = reconstruct(*scan.arguments[:2], astra.create_vol_geom(280))
    radii = np.hypot(*np.indices((280, 280)) - 139.5)
    assert not any(each.startswith("vignette") for each in result.notes)
    assert result.image[np.abs(radii - tube + 4) < 1].mean() == pytest.approx(0.02, rel=0.25)

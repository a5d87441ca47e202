"""Padding, smoothing and copied views change neither the repairs nor lambda more than the data."""

from dataclasses import replace

import astra
import numpy as np
import pytest
import scipy

import astra_wmg
from astra_wmg.geometry import from_astra
from astra_wmg.inputs.arrays import Arrays
from astra_wmg.inputs.checking import make_problem
from astra_wmg.survey.copies import own_noise
from tests.builders import phantoms, scans
from tests.builders.alterations import COPIES, PADDINGS, copied, padded, smoothed
from tests.builders.scans import error
from tests.builders.sweep import harm

pytestmark = pytest.mark.filterwarnings("ignore::astra_wmg.ReconstructionWarning")


def foam(kind="parallel", noise=0.03, **keywords):
    return scans.realistic("Foam", 64, 96, noise, kind, **keywords)


def cut_off(scan, columns=10):
    """Return the scan on a detector that lacks some columns at each end."""
    count = scan.sinogram.shape[1] - 2 * columns
    proj_geom = {**scan.proj_geom, "DetectorCount": count}
    return replace(scan, sinogram=scan.sinogram[:, columns:-columns], proj_geom=proj_geom)


def with_fault(scan, fault):
    rng, data = np.random.default_rng(1), scan.sinogram.copy()
    peak, offsets = data.max(), rng.standard_normal(data.shape[-1])
    if fault == "stripes":
        data += 0.03 * peak * offsets
    elif fault == "bands":
        data += 0.1 * peak * scipy.ndimage.gaussian_filter1d(offsets, 3)
    elif fault == "level":
        data += 0.03 * peak * rng.standard_normal((data.shape[-2], 1))
    elif fault == "outliers":
        data.flat[rng.choice(data.size, 12)] += peak
    else:
        data[..., [30, 31, 77], :] = 0
    return replace(scan, sinogram=data)


def run(scan, penalty="gradient", **keywords):
    return astra_wmg.reconstruct(*scan.arguments, penalty=penalty, **keywords)


def views_of(scan):
    return own_noise(make_problem(from_astra(*scan.arguments[1:]), Arrays(scan.sinogram))).views


def repairs(result):
    topics = {"dead", "frames", "level", "outliers", "stripes", "seam", "bands"}
    return topics & {note.partition(":")[0] for note in result.notes}


@pytest.mark.parametrize("how", PADDINGS)
@pytest.mark.parametrize("widths", [(14, 14), (0, 12)])
@pytest.mark.parametrize("penalty", ["gradient", "huber"])
def test_padding_leaves_the_penalty_as_it_was(how, widths, penalty):
    for scan in (foam(poisson=True), cut_off(foam("fan"))):
        plain, wider = (run(each, penalty, margin=0) for each in (scan, padded(scan, how, *widths)))
        assert not wider.rings
        if penalty == "huber":  # The noise sets the slope, and the edges the rest.
            slopes = (each.regularization * each.edge_scale for each in (wider, plain))
            assert next(slopes) == pytest.approx(next(slopes), rel=0.35)
        else:
            assert wider.regularization == pytest.approx(plain.regularization, rel=0.35)


@pytest.mark.parametrize("how", ["edge", "zero", "cosine"])
@pytest.mark.parametrize("kind", ["stack", "cone"])
def test_a_padded_volume_is_as_good(how, kind):
    scan = scans.cone_scan(32, 48, 0.05) if kind == "cone" else stack(foam(noise=0))
    plain, wider = run(scan), run(padded(scan, how, 8, 5))
    assert wider.regularization == pytest.approx(plain.regularization, rel=0.35)
    assert error(wider.image, scan.truth) < 1.1 * error(plain.image, scan.truth)


def stack(scan, slices=3):
    angles, size = scan.proj_geom["ProjectionAngles"], len(scan.truth)
    proj_geom = astra.create_proj_geom("parallel3d", 1, 1, slices, size, angles)
    data = scans.add_noise(np.array([scan.sinogram] * slices), 0.04)
    truth = np.array([scan.truth[::-1]] * slices)
    return scans.Scan(data, proj_geom, astra.create_vol_geom(size, size, slices), truth)


@pytest.mark.parametrize("views", [6, 20, 100])
@pytest.mark.parametrize("kernel", ["line", "linear"])
def test_the_air_of_data_without_noise_is_no_padding(views, kernel):
    radii = np.hypot(*np.ogrid[-31.5:32, -31.5:32])
    images = radii < 25, abs(radii - 24) < 1, scans.shepp_logan(64), np.pad(np.ones((30, 30)), 17)
    for image in images:
        scan = scans.simulate(image.astype(np.float32), views, 0, kernel=kernel)
        assert views_of(scan).columns == slice(0, 64)


@pytest.mark.parametrize("fault", ["stripes", "level", "bands"])
@pytest.mark.parametrize("how", ["edge", "zero", "faded mirror"])
def test_faults_of_a_padded_scan_are_repaired(fault, how):
    scan = with_fault(foam(noise=0.01), fault)
    plain, wider = run(scan, "huber"), run(padded(scan, how, 14, 9), "huber")
    assert fault in repairs(plain) & repairs(wider)
    assert error(wider.image, scan.truth) < 1.15 * error(plain.image, scan.truth)


@pytest.mark.parametrize("noise", [0.003, 0.01, 0.05])
@pytest.mark.parametrize("how", ["gaussian", "median"])
@pytest.mark.parametrize("reach", [(1, 1), (1, 0), (0, 1), (2, 2)])
def test_smoothing_brings_no_repair_that_harms(noise, how, reach):
    for name in ("Foam", "Shepp-Logan"):
        scan = smoothed(scans.realistic(name, 96, 120, noise), how, *reach)
        assert harm(scan, "huber")[0] < 1.02


@pytest.mark.parametrize("how", ["gaussian", "median"])
def test_bands_in_smoothed_data_still_go(how):
    scan = smoothed(with_fault(scans.realistic("Shepp-Logan", 96, 150), "bands"), how, 1, 1)
    repaired, left = run(scan, "huber"), run(scan, "huber", rings=False)
    assert "bands" in repairs(repaired)
    assert error(repaired.image, scan.truth) < error(left.image, scan.truth)


@pytest.mark.parametrize("how", COPIES)
@pytest.mark.parametrize("penalty", ["gradient", "huber"])
def test_copied_views_give_the_image_of_the_original(how, penalty):
    scan = scans.realistic("Foam", 64, 90, 0.02)
    plain, more = run(scan, penalty), run(copied(scan, how), penalty)
    assert not more.rings
    assert error(more.image, scan.truth) < 1.05 * error(plain.image, scan.truth)


@pytest.mark.parametrize("how", COPIES)
@pytest.mark.parametrize("fault", ["stripes", "level", "outliers", "frames", "bands"])
def test_copied_views_get_the_repairs_of_the_original(how, fault):
    scan = with_fault(foam(noise=0.01), fault)
    plain, more = run(scan, "huber"), run(copied(scan, how), "huber")
    assert fault in repairs(plain) == repairs(more)
    assert error(more.image, scan.truth) < 1.1 * error(plain.image, scan.truth)


def test_views_that_were_measured_twice_all_count():
    scan = copied(foam(noise=0), "repeated")
    scan = replace(scan, sinogram=scans.add_noise(scan.sinogram, 0.02))
    assert views_of(scan).copies == 1


@pytest.mark.parametrize("kind", ["parallel", "fan"])
@pytest.mark.parametrize("views", [64, 128])
def test_a_cut_off_object_without_noise_is_not_taken_for_smoothed(kind, views):
    assert views_of(cut_off(scans.realistic("Shepp-Logan", 128, views, 0, kind), 30)).step == 1


def test_only_the_slices_with_faults_lose_their_copies():
    clean = copied(foam(noise=0.01), "mirrored")
    data = np.array(
        [clean.sinogram, copied(with_fault(foam(noise=0.01), "stripes"), "mirrored").sinogram]
    )
    geometries = clean.proj_geom, clean.vol_geom
    both = astra_wmg.reconstruct(data, *geometries, regularization=20, tolerance=1e-5).image
    for image, alone in zip(both, data, strict=True):
        own = astra_wmg.reconstruct(alone, *geometries, regularization=20, tolerance=1e-5).image
        assert error(image, own) < 2e-3


@pytest.mark.parametrize("dark", [20, 30, 40])
def test_a_dark_frame_makes_no_padding(dark):
    beam, disc = scans.projection_geometry("parallel", 96, 120), np.array([[0.02, 33, 33, 3, 2, 0]])
    data = phantoms.line_integrals(disc, 1, beam)
    data += 0.006 * np.random.default_rng(0).standard_normal(data.shape)
    for view in range(28, 34):  # Only some views are sampled for the noise.
        spoilt = data.astype("f4")
        spoilt[view] = dark
        scan = scans.Scan(spoilt, beam, astra.create_vol_geom(96), None)
        assert views_of(scan).columns == slice(0, data.shape[1])
    assert repairs(run(scan)) == {"frames"}

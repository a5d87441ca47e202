"""Beam hardening goes, and what only resembles it stays."""

import json
import warnings
from dataclasses import replace

import dask.array
import numpy as np
import pytest
import scipy.ndimage
import tifffile
from hypothesis import given
from hypothesis import strategies as st

from astra_wmg import fbp, read, reconstruct
from astra_wmg.scan.base import Block
from astra_wmg.scan.hardening import Hardening
from tests.builders import phantoms, scans, troubles
from tests.builders.hardening import errors, hardened_scan
from tests.builders.harness import note, solve
from tests.builders.lab_scanners import DEGREES, counts, write_bruker, write_nikon, write_zeiss
from tests.builders.scans import error

CURVE = (0.7, 0.25, -0.02)
pytestmark = pytest.mark.filterwarnings("ignore:The data show matter")


def curved(values, coefficients=CURVE):
    return np.polynomial.polynomial.polyval(values, (0, *coefficients)).astype("f4")


def is_shown(*arguments, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        corrected = reconstruct(*arguments, 1, **options).beam_hardening
    return bool(corrected) or any(
        "in the way that beam hardening" in str(each.message) for each in caught
    )


@given(st.lists(st.integers(-8, 8), min_size=1, max_size=4))
def test_a_curve_is_its_polynomial_for_as_long_as_it_rises(quarters):
    step = Hardening(tuple(each / 4 for each in quarters))
    values = np.linspace(0, min(step.rises_until, 50), 200)
    linearised = step.apply(Block(values, range(1), range(1))).values
    np.testing.assert_allclose(linearised, curved(values, step.coefficients), rtol=1e-5, atol=1e-6)
    assert (np.diff(linearised) >= 0).all()
    if np.isfinite(step.rises_until):
        ends = np.polynomial.polynomial.polyval(
            step.rises_until + np.array([0, 1e-3]), (0, *step.coefficients)
        )
        assert ends[1] <= ends[0]


@pytest.mark.parametrize("kind", ["slice", "huber", "stack", "dask", "cone", "slabs"])
def test_coefficients_give_the_image_of_data_that_were_corrected_before(kind):
    is_cone = kind in ("cone", "slabs")
    scan = hardened_scan("rock", "broad", *(("cone", 32) if is_cone else ("fan", 48)))
    data = (
        scan.sinogram * np.float32([[[1]], [[0.7]], [[0.4]]])
        if kind in ("stack", "dask")
        else scan.sinogram
    )
    options = {"slabs": {"max_memory": 2_000_000}, "huber": {"penalty": "huber"}}.get(kind, {})
    expected = reconstruct(curved(data), *scan.arguments[1:], **options)
    given = dask.array.from_array(data, (1, -1, -1)) if kind == "dask" else data.copy()
    result = reconstruct(given, *scan.arguments[1:], beam_hardening=CURVE, **options)
    assert error(np.asarray(result.image), expected.image) < 2e-3
    assert result.regularization == pytest.approx(expected.regularization, rel=0.01)
    assert result.beam_hardening == CURVE and np.array_equal(np.asarray(given), data)
    assert ("does not fit" in note(result, "plan")) == (kind == "slabs")


def test_the_plugin_takes_every_form_of_the_option():
    scan = hardened_scan("chain", "broad", "parallel", 64)
    assert solve(scan, BeamHardening=False).beam_hardening is False
    fitted = solve(scan, BeamHardening="auto")
    assert error(solve(scan, BeamHardening=fitted.beam_hardening).image, fitted.image) < 1e-4
    plain = {"kind": "BICGSTAB", "iterations": 3}
    expected = solve(replace(scan, sinogram=curved(scan.sinogram)), **plain).image
    assert error(solve(scan, BeamHardening=list(CURVE), **plain).image, expected) < 1e-3


@pytest.mark.parametrize(
    ("name", "spectrum", "beam", "size"),
    [
        ("shell", "two lines", "parallel", 100),
        ("rock", "broad", "fan", 180),
        ("chain", "filtered", "parallel", 240),
        pytest.param("shell", "broad", "cone", 56, marks=pytest.mark.slow),
        pytest.param("chain", "two lines", "cone", 96, marks=pytest.mark.slow),
    ],
)
def test_at_most_a_third_of_the_error_remains(name, spectrum, beam, size):
    scan = hardened_scan(name, spectrum, beam, size)
    before, after, result = errors(scan)
    assert after < before / 3
    total = curved(scan.sinogram, result.beam_hardening).sum()
    assert total == pytest.approx(scan.sinogram.sum(), rel=0.02)
    again = reconstruct(*scan.arguments, beam_hardening=result.beam_hardening)
    assert np.array_equal(again.image, result.image)


def test_a_stack_gets_one_curve():
    scan = hardened_scan("ball", "broad", "parallel", 96)
    other = hardened_scan("shell", "broad", "parallel", 96)
    stack = np.stack([0 * scan.sinogram, scan.sinogram, other.sinogram, scan.sinogram])
    result = reconstruct(stack, *scan.arguments[1:], beam_hardening="auto")
    assert error(result.image[2] * other.truth.mean() / result.image[2].mean(), other.truth) < 0.04


@pytest.mark.parametrize("name", ["ball", "rock", "pins"])
def test_an_object_that_is_not_hardened_is_left_alone(name):
    *_, result = errors(hardened_scan(name, "one energy", "fan", 110))
    assert result.beam_hardening is False and "No beam hardening" in note(result, "hardening")


@pytest.mark.parametrize(("name", "beam"), [("pins", "fan"), ("core", "parallel")])
def test_two_materials_come_out_better_than_without(name, beam):
    before, after, _ = errors(hardened_scan(name, "filtered", beam, 150))
    assert after < before


@pytest.mark.parametrize("aspect", [1, 0.45])
def test_a_dense_rim_is_kept_if_the_views_can_tell_and_named_if_they_cannot(aspect):
    scan = hardened_scan("ball", "one energy", "parallel", 128)
    radii = 0.85 * np.sqrt(np.linspace(1, 0.02, 50))
    shells = np.array([[-0.008, each, aspect * each, 0, 0, 20] for each in radii])
    shells[0, 0] = 1.4
    data = scans.add_noise(phantoms.line_integrals(shells, 64, scan.proj_geom) / 50, 0.002)
    result = reconstruct(data, *scan.arguments[1:], beam_hardening="auto")
    assert bool(result.beam_hardening) == (aspect == 1)
    assert ("cannot tell cupping" in note(result, "hardening")) == (aspect == 1)


@pytest.mark.parametrize(("beam", "size"), [("parallel", 80), ("fan", 80), ("cone", 40)])
def test_views_that_disagree_by_hardening_are_corrected_unasked(beam, size):
    scan = hardened_scan("chain", "two lines", beam, size)
    assert is_shown(*scan.arguments) and not is_shown(*scan.arguments, beam_hardening=False)
    default, asked = (
        reconstruct(*scan.arguments, 1, beam_hardening=each) for each in (None, "auto")
    )
    assert default.beam_hardening and default.beam_hardening == asked.beam_hardening
    assert not is_shown(*hardened_scan("chain", "one energy", beam, size).arguments)


@pytest.mark.parametrize("fault", ["flicker of 3%", "drift of 5%", "blank frame", "gap", "cut off"])
def test_other_faults_are_not_taken_for_hardening(fault):
    scan = troubles.faulty(hardened_scan("chain", "one energy", "parallel", 80, (20, 130)), fault)
    if fault == "cut off":
        proj_geom = scan.proj_geom | {"DetectorCount": 56}
        scan = replace(scan, sinogram=scan.sinogram[:, 12:-12], proj_geom=proj_geom)
    assert not is_shown(*scan.arguments)


@pytest.mark.parametrize(
    ("curve", "words"),
    [
        ((1, np.nan), "finite"),
        ((), "finite"),
        ("yes", "'auto'"),
        (0.3, "c1, c2"),
        ((1, -0.5), "of 1,"),
    ],
)
def test_wrong_coefficients_are_refused(curve, words):
    scan = hardened_scan("ball", "broad", "parallel", 32)
    with pytest.raises(ValueError, match=words):
        reconstruct(*scan.arguments, beam_hardening=curve)


def test_empty_data_get_no_curve():
    scan = hardened_scan("ball", "broad", "parallel", 32)
    result = reconstruct(0 * scan.sinogram, *scan.arguments[1:], beam_hardening="auto")
    assert result.beam_hardening is False and not result.image.any()


def test_the_command_corrects_with_any_method_and_records_its_curve(run):
    scan = hardened_scan("chain", "broad", "parallel", 64)
    np.save("scan.npy", scan.sinogram)
    words = "scan.npy", "--no-log", "--angle-range", 0, 177.75, "--centre", 31.5, "--force"
    run(*words, "--method", "fbp", "--rings", "false", "--beam-hardening", "auto")
    with tifffile.TiffFile("scan-wmg.tif") as file:
        image, record = file.asarray(), json.loads(file.pages[0].description)["astra_wmg"]
    data = curved(scan.sinogram, record["beam_hardening"])
    assert error(image, fbp(data, *scan.arguments[1:])) < 1e-3
    run(*words, "--beam-hardening", ",".join(map(str, record["beam_hardening"])))
    assert (
        error(tifffile.imread("scan-wmg.tif"), reconstruct(data, *scan.arguments[1:]).image) < 1e-3
    )


def test_a_nikon_description_has_its_coefficients_applied_unless_a_flag_decides(run, tmp_path):
    images = counts(DEGREES[:4])
    plain = read(write_nikon(tmp_path, images, CoefX1=1, CoefX2=0), centre=31.5)
    assert "harden" not in " ".join(plain.notes)
    path = write_nikon(tmp_path, images, CoefX0=0.1, CoefX1=0.75, CoefX2=0.25, Scale=2)
    scan = read(path, centre=31.5)
    np.testing.assert_allclose(scan.sinogram, curved(plain.sinogram, (1.5, 0.5)), atol=1e-5)
    assert "constant term" in note(scan, "unapplied")
    said = run(path, "--centre", 31.5, "--method", "fbp", "--beam-hardening", "false")
    assert "file's coefficients" not in said


def test_a_correction_that_a_skyscan_log_names_is_said_to_be_left_out(tmp_path):
    path = write_bruker(tmp_path, counts(DEGREES[:4]))
    path.write_bytes(path.read_bytes() + b"\n[Reconstruction]\nBeam Hardening Correction (%)=40\n")
    assert "not applied" in note(read(path, centre=31.5), "unapplied")


@pytest.mark.parametrize("constant", [0, 0.05])
def test_a_constant_that_a_zeiss_file_names_is_said_to_be_left_out(tmp_path, constant):
    settings = {"ReconSettings/BeamHardening": np.float32(constant)}
    path = write_zeiss(
        tmp_path, counts(DEGREES[:4]), DEGREES[:4], np.zeros((2, 4)), np.ones((40, 64)), **settings
    )
    assert ("not applied" in " ".join(read(path, centre=31.5).notes)) == bool(constant)


@pytest.mark.slow
@pytest.mark.usefixtures("data")
def test_the_helsinki_disc_comes_out_flat_for_few_more_pairs():
    scan = scans.helsinki_full_turn()
    inside = scipy.ndimage.binary_erosion(scans.helsinki().truth, iterations=4)
    results = [reconstruct(*scan.arguments, beam_hardening=each) for each in (False, "auto")]
    before, after = (scipy.ndimage.gaussian_filter(each.image, 1)[inside] for each in results)
    assert before.std() > 0.09 * before.mean() and after.std() < 0.03 * after.mean()
    assert results[1].projections - results[0].projections <= 2 * 3


@pytest.mark.usefixtures("data")
def test_synchrotron_scans_get_no_warning():
    assert not any(is_shown(*scan.arguments) for scan in (scans.tooth(), scans.savu()))

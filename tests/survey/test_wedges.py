"""Wedges, and the automatic upper bound that fills them."""

import json
import warnings
from dataclasses import replace

import dask.array
import numpy as np
import pytest
import tifffile

from astra_wmg import reconstruct
from tests.builders import scans, wedges
from tests.builders.hardening import hardened_scan, scaled_error
from tests.builders.harness import note
from tests.builders.mbir import mbir
from tests.builders.quality import matthews
from tests.builders.scans import error

REPORTED = "regularization", "edge_scale", "margin", "rings", "noise_weights"
REPORTED += "beam_hardening", "max_value"


def bounded(scan, **options):
    options = {"penalty": "huber", "min_value": 0, "max_value": "auto", **options}
    return reconstruct(*scan.arguments, **options)


@pytest.mark.parametrize(("degrees", "unit"), [(60, 1), (90, 1e-4), (180, 3e3)])
def test_the_bound_is_the_density_of_a_uniform_object(degrees, unit):
    scan = wedges.disc(degrees)
    result = bounded(replace(scan, sinogram=unit * scan.sinogram))
    assert 0.99 < result.max_value / unit < 1.08
    assert result.image.max() <= np.float32(result.max_value)
    assert f"{result.max_value:g}" in note(result, "upper bound")


def test_the_bound_fills_a_wedge():
    scan = wedges.disc(70)
    with_it, without = (bounded(scan, max_value=each).image for each in ("auto", None))
    assert error(with_it, scan.truth) < 0.8 * error(without, scan.truth)


@pytest.mark.parametrize("size", [144, 192, 256])
@pytest.mark.parametrize(("degrees", "radius", "extra"), [(180, 0.02, 1), (70, 0.03, 3)])
def test_a_small_dense_inclusion_keeps_its_value(degrees, radius, extra, size):
    scan = wedges.disc(degrees, size, radius, extra)
    result, free = bounded(scan), bounded(scan, max_value=None)
    assert "denser than the bulk" in note(result, "upper bound")
    assert result.image.max() > 0.95 * free.image.max() > 1.3


@pytest.mark.parametrize("size", [88, 144, 256])
def test_the_edges_of_a_uniform_object_are_no_inclusions(size):
    assert bounded(wedges.disc(70, size)).max_value < 1.1


@pytest.mark.parametrize("lazy", [False, True])
def test_an_inclusion_in_a_slice_that_was_not_surveyed_gets_a_warning(lazy):
    plain, dense = wedges.disc(180), wedges.disc(180, radius=0.03, extra=3)
    data = np.array([dense.sinogram] + [plain.sinogram] * 8)
    with pytest.warns(UserWarning, match="upper bound of 1.0.* clips a small or thin dense part"):
        image = bounded(replace(plain, sinogram=dask.array.asarray(data) if lazy else data)).image
        np.asarray(image)


def test_a_thin_dense_shell_gets_a_warning():
    with pytest.warns(UserWarning, match="clips a small or thin dense part"):
        bounded(scans.cone_scan(48, 60))


@pytest.mark.parametrize("penalty", ["huber", "gradient", "tv"])
def test_a_uniform_object_gets_no_such_warning(penalty):
    with warnings.catch_warnings(action="error"):
        assert bounded(wedges.disc(120), penalty=penalty).max_value < 1.1


@pytest.mark.parametrize("beam", ["parallel", "fan", "cone"])
def test_hardening_is_fitted_on_a_wedge_and_passes_back(beam):
    size = 40 if beam == "cone" else 128
    scan = hardened_scan("shell", "broad", beam, size, (20, 100))
    truth = hardened_scan("shell", "broad", beam, size).truth
    result = bounded(scan, beam_hardening="auto")
    plain = bounded(scan, beam_hardening=False)
    assert scaled_error(result.image, truth) < 0.9 * scaled_error(plain.image, truth)
    again = bounded(scan, **{name: getattr(result, name) for name in REPORTED})
    assert error(again.image, result.image) < 1e-4


@pytest.mark.parametrize("name", ["shell", "rock", "chain"])
def test_a_wedge_that_is_not_hardened_gets_no_curve(name):
    scan = hardened_scan(name, "one energy", "fan", 128, (20, 90))
    assert bounded(scan, beam_hardening="auto").beam_hardening is False


def test_data_without_material_get_no_bound():
    scan = wedges.disc(90, 32)
    for factor in (0, -1):
        result = bounded(replace(scan, sinogram=factor * scan.sinogram), beam_hardening="auto")
        assert result.max_value is None and np.isfinite(result.image).all()


def test_given_bounds_are_reported_and_other_words_refused():
    scan, ceiling = wedges.disc(90, 32), np.ones((32, 32))
    assert bounded(scan, max_value=1.1).max_value == 1.1
    assert bounded(scan, max_value=ceiling).max_value is ceiling
    assert bounded(scan, max_value=None).max_value is None
    with pytest.raises(TypeError, match="real numbers or be 'auto'"):
        bounded(scan, max_value="densest")


def test_the_plugin_and_the_command_find_the_same_bound(run):
    scan = wedges.disc(90, 64)
    expected = bounded(scan)
    plugin = mbir(scan, MinConstraint=0, MaxConstraint="auto")
    assert plugin.max_value == expected.max_value and error(plugin.image, expected.image) < 1e-4
    np.save("scan.npy", scan.sinogram[:, None])
    where = "--no-log", "--centre", 31.5, "--angle-range", 0, 90 * 31 / 32
    how = "--method", "mbir", "--min-value", 0, "--max-value", "auto"
    run("scan.npy", *where, *how, "-o", "a.tif")
    with tifffile.TiffFile("a.tif") as file:
        record = json.loads(file.pages[0].description)["astra_wmg"]
    assert record["max_value"] == pytest.approx(expected.max_value, rel=0.01)


@pytest.mark.parametrize(
    ("name", "degrees", "options", "pairs"),
    [("Foam", 90, {}, 50), ("Shepp-Logan", 120, {"MinConstraint": 0}, 35)],
)
def test_binned_levels_bring_a_wedge_near_its_minimiser(name, degrees, options, pairs):
    scan = wedges.noisy_wedge(name, 224, degrees)
    result = mbir(scan, **options)
    assert result.converged and result.projections / 2 < pairs
    assert error(result.image, mbir(scan, 120, Tolerance=0, **options).image) < 0.02


@pytest.mark.usefixtures("data")
def test_the_published_helsinki_wedge():
    scan = scans.helsinki()
    with warnings.catch_warnings(action="error"):
        result = mbir(scan, **wedges.AUTOMATIC)
    assert matthews(result.image, scan.truth) > 0.88 and result.projections / 2 < 47


@pytest.mark.usefixtures("data")
@pytest.mark.slow
def test_wedges_that_are_cut_from_the_helsinki_turn():
    cases = (wedges.helsinki_wedge(37 * k, degrees) for k, degrees in enumerate(range(50, 91, 10)))
    scores = [matthews(mbir(each, **wedges.AUTOMATIC).image, each.truth) for each in cases]
    assert np.mean(scores) > 0.92

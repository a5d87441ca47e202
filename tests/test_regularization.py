from dataclasses import replace

import numpy as np
import pytest
import quality
import reference
import scans
import scipy.linalg
import scipy.ndimage
from harness import solve
from scans import error


@pytest.mark.parametrize("image", quality.IMAGES)
@pytest.mark.parametrize(
    ("kind", "views", "kernel", "noise", "poisson"),
    [
        ("parallel", 96, "linear", 0, False),
        ("parallel", 96, "strip", 0.01, False),
        ("parallel", 16, "line", 0.04, False),
        ("wedge", 64, "linear", 0.02, True),
        ("fan", 128, "line_fanflat", 0.01, False),
    ],
)
def test_as_good_as_the_best_cgls_iterate(image, kind, views, kernel, noise, poisson):
    scan = scans.simulate(quality.IMAGES[image](64), views, noise, kind, kernel, poisson)
    assert quality.as_good(*quality.against_cgls(scan))


@pytest.mark.parametrize("penalty", ["identity", "gradient"])
def test_lambda_is_near_that_of_exact_gcv(penalty):
    scan = scans.simulate(scans.photograph(32), 64, noise=0.02)
    matrix, data = reference.matrix_of(scan), scan.sinogram.ravel()
    normal = matrix.T @ matrix
    fit, vectors = scipy.linalg.eigh(normal, normal + reference.penalty_matrix((32, 32), penalty))
    strengths = np.geomspace(0.01, 1000, 200)
    gains = 1 / (fit + strengths[:, None] * (1 - fit))
    misfits = (gains * (data @ matrix @ vectors)) @ (matrix @ vectors).T - data
    exact = strengths[np.argmin((misfits**2).sum(axis=1) / (data.size - gains @ fit) ** 2)]
    assert exact / 1.5 < solve(scan, Penalty=penalty).regularization < exact * 1.5


def test_noise_that_is_smooth_along_the_detector_is_not_fitted():
    clean = scans.simulate(scans.shepp_logan(96), 150, noise=0)
    noise = scipy.ndimage.gaussian_filter1d(np.random.default_rng(0).standard_normal((150, 96)), 1)
    scan = replace(clean, sinogram=clean.sinogram + (0.5 * noise / noise.std()).astype(np.float32))
    fitted = solve(scan, Regularization=0.1).image
    assert error(solve(scan).image, scan.truth) < 0.7 * error(fitted, scan.truth)


@pytest.mark.parametrize(("size", "views"), [(64, 8), (256, 36)])
def test_sparse_scans_are_not_oversmoothed(size, views):
    assert quality.as_good(*quality.against_cgls(scans.simulate(scans.shepp_logan(size), views)))


def test_a_small_search_space_finds_nearly_the_same_lambda(monkeypatch, scan):
    full = solve(scan).regularization
    monkeypatch.setattr("astra_wmg.reconstruction.solve._SEARCH_BYTES", 0)
    assert full / 1.5 < solve(scan).regularization < full * 1.5


def test_a_default_run_takes_at_most_40_pairs():
    assert solve(scans.simulate(scans.shepp_logan(512), 512)).projections <= 80


@pytest.mark.parametrize("name", scans.MEASURED)
def test_left_out_views_of_measured_scans(data, name):
    assert quality.left_out_misses(scans.MEASURED[name](), [{}])[0] <= 1.15

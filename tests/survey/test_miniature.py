"""The miniature against dense solves with ASTRA's matrix."""

import astra
import numpy as np
import pytest
import scipy

from astra_wmg.geometry import from_astra
from astra_wmg.inputs.arrays import Arrays
from astra_wmg.inputs.checking import make_problem
from astra_wmg.objective.system import Tally
from astra_wmg.survey.miniature import Miniature
from astra_wmg.survey.pyramid import Pyramid
from tests.builders import phantoms, reference, scans
from tests.builders.scans import error

SCAN = reference.small_scan()
DATA = SCAN.sinogram[..., None]
WEIGHTS = np.random.default_rng(0).choice([0, 0.5, 2], DATA.shape).astype(np.float32)


def small(weights=None, roomy=False):
    return Miniature(from_astra(SCAN.proj_geom, SCAN.vol_geom), DATA, weights, roomy=roomy)


@pytest.mark.parametrize("roomy", [False, True])
@pytest.mark.parametrize("weights", [None, WEIGHTS], ids=["plain", "weighted"])
def test_image_and_misfit_are_those_of_a_dense_solve(weights, roomy):
    miniature = small(weights, roomy).widened((2, 2))
    wider = astra.create_vol_geom(17, 22, -5, 6, -4, 4.5)
    matrix = reference.astra_matrix("linear", SCAN.proj_geom, wider)
    strength = miniature.regularization
    image = reference.minimiser(matrix, DATA, (17, 22), "gradient", strength, weights).ravel()
    counts = np.ones(DATA.size) if weights is None else weights.ravel()
    misfit = (DATA.ravel() - matrix @ image) * (counts > 0)
    penalty = strength * image @ reference.penalty_matrix((17, 22), "gradient") @ image

    fit = miniature.solve(iterations=60)
    assert error(fit.image.ravel(), image) < 1e-3 and error(fit.misfit.ravel(), misfit) < 1e-3
    assert fit.power == pytest.approx(np.average(misfit**2, weights=counts), rel=1e-3)
    assert fit.objective == pytest.approx(counts @ misfit**2 + penalty, rel=1e-3)
    assert miniature.solve().objective == pytest.approx(fit.objective, rel=0.05)


def test_further_unknowns_are_solved_for_with_the_image():
    miniature, matrix = small(), reference.matrix_of(SCAN)
    flicker = np.random.default_rng(1).normal(size=(len(DATA), 1, 1)).astype(np.float32)
    fit = miniature.solve(
        DATA + flicker, iterations=60, eliminate=lambda each: each - each.mean(1, keepdims=True)
    )
    levels = np.repeat(np.eye(len(DATA)), DATA.shape[1], axis=0)
    both = np.hstack([matrix, levels])
    penalty = miniature.regularization * reference.penalty_matrix((13, 18), "gradient")
    normal = both.T @ both + scipy.linalg.block_diag(penalty, np.zeros((len(DATA),) * 2))
    expected = np.linalg.solve(normal, both.T @ (DATA + flicker).ravel())
    assert error(fit.image.ravel(), expected[: matrix.shape[1]]) < 2e-3


def test_a_bounded_solve_reaches_the_least_misfit():
    bounds, roots = np.array([0.5, 0.9]), np.sqrt(WEIGHTS.ravel())
    images, misfits = small(WEIGHTS).solve_below(bounds)
    matrix = roots[:, None] * reference.matrix_of(SCAN)
    for index, bound in enumerate(bounds):
        best = scipy.optimize.lsq_linear(matrix, roots * DATA.ravel(), (0, bound))
        assert np.square(misfits[..., index]).sum() == pytest.approx(2 * best.cost, rel=0.01)
        assert error(images[..., index].ravel(), best.x) < 0.05


def test_rivals_share_lambda_and_the_true_ones_fit_best():
    proj_geom = astra.create_proj_geom("parallel", 1, 128, np.arange(100) * np.pi / 100)
    geometry = from_astra(proj_geom, astra.create_vol_geom(128))
    clean = scans.add_noise(phantoms.line_integrals(phantoms.foam(), 58, proj_geom), 0.005)
    flicker = 0.05 * clean.max() * np.random.default_rng(0).normal(size=(100, 1))
    right, faulty = (
        Pyramid(make_problem(geometry, Arrays(each)).in_memory(), np.inf)
        for each in (clean, clean + flicker)
    )
    tally = Tally()
    plain = Miniature.of([faulty], 32, tally, roomy=True).widened((16, 16))
    repaired = plain.with_rays(*right.miniature(32)[1].read_data())
    assert plain.geometry.dims == (40, 40)
    before = plain.solve()
    after = repaired.solve(start=before.image)
    assert after.power < before.power / 2 and 0 < tally.take() < 4

    aside = from_astra(
        astra.geom_postalignment(plain.geometry.proj_geom, 2), plain.geometry.vol_geom
    )
    rival = repaired.with_geometry(aside)
    assert rival.regularization == plain.regularization
    assert rival.solve().power > 2 * after.power

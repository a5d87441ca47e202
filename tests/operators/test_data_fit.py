"""DataFit against dense solves with ASTRA's matrix."""

import pickle
import subprocess
import sys

import numpy as np
import pylops
import pyproximal
import pytest

from astra_wmg import DataFit
from tests.builders import reference, scans
from tests.builders.harness import opaque, pairs_of
from tests.builders.scans import error

SCAN = scans.simulate(scans.shepp_logan(48), 50, kernel="linear")


@pytest.fixture(scope="module")
def matrix():
    return reference.matrix_of(SCAN)


def exact_map(matrix, data, weights, centre, tau):
    normal = matrix.T @ (weights[:, None] * matrix) + np.eye(matrix.shape[1]) / tau
    return np.linalg.solve(normal, matrix.T @ (weights * data) + centre / tau)


@pytest.mark.parametrize("weighted", [False, True])
def test_the_map_for_any_step_from_any_history(matrix, weighted):
    data, rng = SCAN.sinogram.ravel(), np.random.default_rng(1)
    weights = rng.uniform(0.2, 2, data.size) if weighted else np.ones(data.size)
    fit = DataFit(SCAN.operator(), SCAN.sinogram, weights if weighted else None)
    for tau, scale in ((0.1, 0), (0.001, 1), (1, 1), (0.1, 1e7), (0.1, 1)):
        centre = scale * rng.random(48 * 48)
        before = centre.copy()
        found = fit.prox(centre, tau)
        assert error(found, exact_map(matrix, data, weights, centre, tau)) < 0.015
        assert (centre == before).all()
    misfit = matrix @ centre - data
    assert fit(centre) == pytest.approx(weights @ misfit**2 / 2, rel=1e-4)
    assert error(fit.grad(centre), matrix.T @ (weights * misfit)) < 1e-4
    assert fit.prox(centre.reshape(48, 48).astype("f4"), np.array([0.1])).shape == (48, 48)


def test_a_cold_map_takes_few_pairs_and_a_warm_one_fewer():
    fit, zero = DataFit(SCAN.operator(), SCAN.sinogram), np.zeros(48 * 48)
    first = fit.prox(zero, 0.03)
    assert pairs_of(fit) <= 10
    first[:] = 0  # The caller's to change.
    assert error(fit.prox(zero, 0.03), SCAN.truth.ravel()) < 0.5 and pairs_of(fit) <= 3


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["selected", "twice", "frames", "opaque"])
def test_other_operators(matrix, kind):
    W, rows = SCAN.operator(), np.arange(0, len(matrix), 2)
    operator, dense = {
        "selected": lambda: (-2 * pylops.Restriction(len(matrix), rows) @ W, -2 * matrix[rows]),
        "twice": lambda: (pylops.VStack([W, 0.5 * W]), np.vstack([matrix, 0.5 * matrix])),
        "frames": lambda: (pylops.BlockDiag([W, 2 * W]), np.kron(np.diag([1, 2]), matrix)),
        "opaque": lambda: (opaque(W), matrix),
    }[kind]()
    rng = np.random.default_rng(2)
    centre, weights = rng.random(dense.shape[1]), rng.uniform(0.5, 1, len(dense))
    data = dense @ rng.random(dense.shape[1]) + rng.normal(size=len(dense))
    fit = DataFit(operator, data, weights)
    assert error(fit.prox(centre, 0.1), exact_map(dense, data, weights, centre, 0.1)) < 0.015
    assert fit(centre) == pytest.approx(weights @ (dense @ centre - data) ** 2 / 2, rel=1e-4)
    assert error(fit.grad(centre), dense.T @ (weights * (dense @ centre - data))) < 1e-4


def test_admm_ends_on_the_exact_minimiser(matrix):
    data = SCAN.sinogram.ravel()
    fit = pickle.loads(pickle.dumps(DataFit(SCAN.operator(), data)))
    found, _ = pyproximal.optimization.primal.ADMM(
        fit, pyproximal.L2(sigma=2.0), np.zeros(48 * 48), tau=0.2, niter=30
    )
    assert error(found, exact_map(matrix, data, np.ones(data.size), 0, 0.5)) < 1e-3


def test_rays_without_weight_may_be_nan(matrix):
    data, weights = SCAN.sinogram.ravel().copy(), np.ones(len(matrix))
    data[::7], weights[::7] = np.nan, 0
    found = DataFit(SCAN.operator(), data, weights).prox(np.zeros(48 * 48), 0.1)
    assert error(found, exact_map(matrix, np.nan_to_num(data), weights, 0, 0.1)) < 0.015


def test_bad_input_names_the_cause():
    W, data = SCAN.operator(), SCAN.sinogram
    for call, message in (
        (lambda: DataFit(W, data[1:]), "data must hold"),
        (lambda: DataFit(W, data * np.nan), "data holds NaN"),
        (lambda: DataFit(W, data, -np.ones_like(data)), "at least 0"),
        (lambda: DataFit(pylops.MatrixMult(np.eye(4)), np.ones(4)), "op.dims ="),
        (lambda: DataFit(W, data).prox(np.zeros(5), 1), "x must hold 2304"),
        (lambda: DataFit(W, data).prox(np.zeros(2304), 0), "tau must be"),
        (lambda: DataFit(W, data).prox(np.zeros(2304), np.ones(2304)), "tau must be"),
    ):
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.slow
def test_without_pyproximal_only_its_use_fails():
    code = "import sys; sys.modules['pyproximal'] = None\nfrom astra_wmg import *\nDataFit(1, 2)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "line 3" in done.stderr and "pip install pyproximal" in done.stderr.splitlines()[-1]

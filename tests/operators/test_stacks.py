"""WMG and its factor on the least-squares problems that users of pylops write."""

import pickle

import astra
import numpy as np
import pylops
import pytest
from pylops.optimization.leastsquares import preconditioned_inversion
from scipy.sparse.linalg import cg

from astra_wmg import WMG, Projection
from astra_wmg.operators.probed import Probed
from tests.builders.compositions import KINDS, problem, time_series


def scan(size, views, arc=np.pi, first=0.0):
    angles = first + np.linspace(0, arc, views, endpoint=False)
    beam = astra.create_proj_geom("parallel", 1, size * 3 // 2, angles)
    return Projection(beam, astra.create_vol_geom(size))


def dense(operator):
    return np.stack(
        [np.ravel(operator.matvec(x)) for x in np.eye(operator.shape[1], dtype="f4")], 1
    )


def steps(operator, M, strength=0.0):
    """Count CG's steps to a thousandth of the residual."""
    normal = operator.H @ operator + strength * pylops.Identity(operator.shape[1], dtype="f4")
    truth = np.random.default_rng(0).random(operator.shape[1], "f4") - 0.5
    taken = []
    _, failed = cg(normal, normal.matvec(truth), M=M, rtol=1e-3, callback=taken.append)
    assert not failed
    return len(taken)


def random_composition(rng):
    size = int(rng.choice([12, 16, 20]))
    data = W = scan(size, int(rng.integers(8, 40)), rng.uniform(2, np.pi), rng.uniform(0, 3))
    rays, pixels = W.shape
    after = [
        pylops.Smoothing1D(3, W.dimsd, axis=-1, dtype="f4"),
        pylops.Restriction(rays, rng.permutation(rays)[: rays * 3 // 4], dtype="f4"),
        pylops.Diagonal(rng.uniform(0.5, 2, rays).astype("f4"), dtype="f4"),
    ]
    if rng.random() < 0.7:
        data = after[rng.integers(3)] @ W
    penalties = [
        pylops.Gradient(W.dims, kind="forward", dtype="f4"),
        pylops.Laplacian(W.dims, dtype="f4"),
        pylops.FirstDerivative(W.dims, axis=0, dtype="f4"),
        pylops.Diagonal(rng.uniform(0.5, 2, pixels).astype("f4"), dtype="f4"),
    ]
    chosen = [float(rng.uniform(0.2, 2)) * penalties[i] for i in rng.permutation(4)[:2]]
    blocks = [data, *chosen, 0.3 * pylops.Identity(pixels, dtype="f4")]
    stack = pylops.VStack([blocks[i] for i in rng.permutation(4)], dtype="f4")
    if rng.random() < 0.3:
        stack = stack @ pylops.signalprocessing.DCT(W.dims, dtype="f4").H
    return float(rng.uniform(0.5, 2)) * stack


@pytest.mark.parametrize("seed", range(24))
def test_a_random_composition_gets_a_definite_inverse_with_a_true_factor(seed):
    stack = random_composition(np.random.default_rng(seed))
    M = WMG(stack)
    assert "1 scan" in str(M) and "3 penalty blocks" in str(M)
    A, inverse, F = dense(stack).astype(float), dense(M), dense(M.factor).astype(float)
    np.testing.assert_allclose(F @ F.T, inverse, atol=1e-3 * np.abs(inverse).max())
    np.testing.assert_allclose(dense(M.factor.H), F.T, atol=1e-3 * np.abs(F).max())
    root = np.linalg.cholesky((inverse + inverse.T) / 2)
    assert np.linalg.cond(A @ root) < 0.75 * np.linalg.cond(A)


@pytest.mark.parametrize("cycle", ["pruned", "additive", "none"])
def test_the_factor_times_its_transpose_is_the_cycle(cycle):
    M = WMG(scan(16, 24), 2, cycle=cycle, levels=2)
    F, inverse = dense(M.factor), dense(M)
    np.testing.assert_allclose(F @ F.T, inverse, atol=1e-3 * np.abs(inverse).max())


@pytest.mark.parametrize("cycle", ["hybrid", "multiplicative", "classical"])
def test_a_cycle_without_a_factor_names_those_that_have_one(cycle):
    M = WMG(scan(16, 24), 2, cycle=cycle, levels=2)
    with pytest.raises(ValueError, match=f"'{cycle}'.*no factor.*'pruned', 'additive'"):
        M.factor  # noqa: B018


@pytest.mark.parametrize("kind", KINDS)
def test_a_stack_keeps_the_cycle_and_saves_steps_on_a_wedge(kind):
    if kind == "wavelets":
        pytest.importorskip("pywt")
    stack = problem(kind, scan(64, 80, 2.1))
    M = WMG(stack)
    assert "pruned cycle" in str(M) and "1 penalty block" in str(M)
    assert steps(stack, M) <= steps(stack, None) / 2
    vector = np.random.default_rng(1).random(M.shape[1], "f4")
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(M)) @ vector, M @ vector)


def test_lsqr_with_the_factor_finds_the_dense_minimiser_where_plain_lsqr_has_not():
    stack = problem("gradient", scan(32, 40, 2.1))
    data = np.random.default_rng(0).random(stack.shape[0], "f4")
    exact = np.linalg.lstsq(dense(stack).astype(float), data)[0]
    ours = preconditioned_inversion(stack, data, WMG(stack).factor, iter_lim=15)[0]
    plain = pylops.lsqr(stack, data, niter=15)[0]
    errors = [
        np.linalg.norm(each.ravel() - exact) / np.linalg.norm(exact) for each in (ours, plain)
    ]
    assert errors[0] < 0.01 and errors[1] > 0.05


def test_a_time_series_is_filtered_over_time_and_space():
    stack, _ = time_series(8, 48, 24)
    M = WMG(stack)
    assert "time and space" in str(M) and "8 scans" in str(M)
    assert steps(stack, M) < steps(stack, None)
    small = WMG(time_series(3, 10, 6)[0])
    F, inverse = dense(small.factor), dense(small)
    np.testing.assert_allclose(F @ F.T, inverse, atol=1e-3 * np.abs(inverse).max())
    assert np.linalg.eigvalsh(inverse).min() > 0


def hidden(operator):
    return pylops.FunctionOperator(operator.matvec, operator.rmatvec, *operator.shape, dtype="f4")


def test_an_unknown_operator_keeps_the_filter_only_where_it_helps():
    W = scan(48, 72)
    shuffle = pylops.Restriction(48**2, np.random.default_rng(0).permutation(48**2), dtype="f4")
    helped, scrambled = hidden(W), hidden(W @ shuffle)
    M = WMG(helped, 2, dims=(48, 48))
    assert "won a trial" in str(M) and steps(helped, M, 2) < steps(helped, None, 2)
    M = WMG(scrambled, 2, dims=(48, 48))
    assert "lost a trial" in str(M) and steps(scrambled, M, 2) <= steps(scrambled, None, 2)


@pytest.mark.parametrize("cycle", ["pruned", "additive"])
def test_a_gradient_and_damping_in_a_stack_count_as_if_they_were_stated(cycle):
    W = scan(16, 24)
    steps_of = pylops.Gradient(W.dims, kind="forward", dtype="f4")
    for block, penalty in (
        (steps_of, "gradient"),
        (pylops.Identity(16**2, dtype="f4"), "identity"),
    ):
        found = dense(WMG(pylops.VStack([W, 3 * block], dtype="f4"), cycle=cycle, levels=2))
        stated = dense(WMG(W, 9, penalty, cycle, levels=2))
        np.testing.assert_allclose(found, stated, atol=1e-4 * np.abs(stated).max())


def test_a_gradient_with_uneven_weights_is_not_taken_for_the_plain_one():
    W = scan(16, 24)
    weights = np.random.default_rng(0).uniform(0.9, 1.1, 2 * 16**2).astype("f4")
    block = pylops.Diagonal(weights, dtype="f4") @ pylops.Gradient(W.dims, kind="forward")
    assert Probed([block], None, W.dims).as_coefficients() is None

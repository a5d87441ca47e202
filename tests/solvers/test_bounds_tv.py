import numpy as np
import pyproximal
import pytest
import scipy.optimize

from astra_wmg import reconstruct
from astra_wmg.objective.pixelwise import TotalVariation
from tests.builders import quality, reference, scans
from tests.builders.harness import algorithm, solve
from tests.builders.scans import error


@pytest.mark.parametrize("tolerance", [None, 1e-4])
@pytest.mark.parametrize(
    ("penalty", "strength"), [("identity", 0.5), ("gradient", 0.5), ("identity", 0)]
)
@pytest.mark.parametrize(("kind", "kernel"), [("parallel", None), ("fanflat", "strip_fanflat")])
def test_bounds_give_the_constrained_minimiser(kind, kernel, penalty, strength, tolerance):
    scan, rng = reference.small_scan(kind, kernel), np.random.default_rng(0)
    weights, mask = rng.uniform(0.5, 2, scan.sinogram.shape), np.ones((13, 18), bool)
    mask[:2, :5] = False
    matrix = reference.matrix_of(scan) * mask.ravel()
    weighted = matrix.T * weights.ravel()
    normal = weighted @ matrix + strength * reference.penalty_matrix(mask.shape, penalty, mask)
    right = weighted @ scan.sinogram.ravel()
    expected = scipy.optimize.minimize(
        lambda x: (x @ normal @ x / 2 - right @ x, normal @ x - right), np.zeros(mask.size),
        jac=True, method="L-BFGS-B", bounds=[(0, 0.8)] * mask.size, options={"ftol": 1e-15},
    ).x  # fmt: skip
    options = {"Penalty": penalty, "Regularization": strength, "Tolerance": tolerance}
    options.update(SinogramWeightId=weights, ReconstructionMaskId=mask)
    image = solve(scan, 1000, MinConstraint=0, MaxConstraint=0.8, **options).image
    assert error(image, expected) < (0.002 if tolerance else 0.02)
    assert error(solve(scan, **options).image.clip(0, 0.8), expected) > 0.03


@pytest.mark.parametrize("views", [40, 10])
def test_tv_equals_pyproximals_primal_dual(views):
    scan = scans.simulate(scans.shepp_logan(32), views)
    expected = quality.primal_dual(scan, 0.5, 3000, balance=20)
    assert (
        error(
            solve(
                scan, 500, Penalty="tv", Regularization=0.5, MinConstraint=0, Tolerance=1e-4
            ).image,
            expected,
        )
        < 0.003
    )


def test_shrinkage_is_pyproximals():
    field = np.random.default_rng(0).standard_normal((2, 50))
    np.testing.assert_allclose(
        TotalVariation(1.4).proximal_map(field, 2).ravel(),
        pyproximal.L21(2).prox(field.ravel(), 0.7),
    )


@pytest.mark.parametrize(
    "options",
    [
        {"MinConstraint": 0.1, "MaxConstraint": 0.5},
        {
            "UseMinConstraint": "yes",
            "MinConstraintValue": 0.1,
            "UseMaxConstraint": True,
            "MaxConstraintValue": 0.5,
        },
        {
            "MinConstraint": 0.1,
            "UseMinConstraint": 1,
            "MinConstraintValue": -9,
            "MaxConstraint": 0.5,
            "Penalty": "tv",
        },
        {"MinMaskId": np.full((48, 48), 0.1), "MaxMaskId": np.full((48, 48), 0.5)},
    ],
)
def test_every_run_ends_inside_the_bounds(scan, options):
    with algorithm(scan, ReconstructionMaskId=np.tri(48, k=30), **options) as running:
        for count in (0, 1, 1, 5):
            image = running.run(count)
            assert image.min() == np.float32(0.1) and image.max() <= 0.5
        assert image.max() == 0.5


def test_better_than_bounded_sirt_in_a_third_of_the_pairs():
    scan = scans.simulate(scans.shepp_logan(96), 128, kernel="linear")
    result = solve(scan, MinConstraint=0)
    assert result.projections <= 100
    assert error(result.image, scan.truth) < error(quality.bounded_sirt(scan), scan.truth)


@pytest.mark.slow
def test_default_tv_on_the_large_phantom():
    scan = scans.simulate(scans.shepp_logan(512), 512)
    result = reconstruct(*scan.arguments, penalty="tv", min_value=0)
    assert error(result.image, scan.truth) <= 0.07 and result.projections <= 100


def test_a_warm_start_is_used(scan):
    options = {"penalty": "tv", "regularization": 1}
    done = reconstruct(*scan.arguments, **options).image
    warm, cold = (reconstruct(*scan.arguments, 2, x0=x0, **options).image for x0 in (done, None))
    assert error(warm, done) < error(cold, done) / 2


@pytest.mark.parametrize(("image", "noise"), [("Shepp-Logan", 0.04), ("Photograph", 0.01)])
def test_a_bound_matches_sirt_at_its_best_count(image, noise):
    scan = scans.simulate(quality.IMAGES[image](128), 200, noise)
    theirs = solve(scan, 150, "SIRT-TIKHONOV", MinConstraint=0).image
    assert error(solve(scan, MinConstraint=0).image, scan.truth) < 1.05 * error(theirs, scan.truth)

"""The Huber penalty and the type WMG-MBIR."""

import json
from dataclasses import replace

import astra
import dask.array
import h5py
import numpy as np
import pylops
import pytest
import scipy.fft
import scipy.ndimage
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

from astra_wmg import Projection, reconstruct
from astra_wmg.objective.offsets import Offsets
from tests.builders import mbir, objects, phantoms, quality, reference, scans, stand_in, troubles
from tests.builders.harness import algorithm, solve
from tests.builders.scans import error

REPORTED = ("regularization", "edge_scale", "margin", "rings", "noise_weights")


def minimiser(matrix, data, shape, strength, delta, weights=1, mask=None, bounds=None):
    """Minimise the stated objective with SciPy, on dense matrices."""
    differences = pylops.Gradient(shape, kind="forward").todense()
    if mask is not None:
        differences[np.abs(differences) @ ~mask.ravel() > 0] = 0
        matrix = matrix * mask.ravel()

    def objective(x):
        misfit, steps = matrix @ x - data.ravel(), (differences @ x).reshape(len(shape), -1)
        roots = np.sqrt(1 + (steps**2).sum(axis=0) / delta**2)
        weighted = np.ravel(weights) * misfit
        value = misfit @ weighted / 2 + strength * delta**2 * (roots - 1).sum()
        return value, matrix.T @ weighted + strength * differences.T @ (steps / roots).ravel()

    size, options = matrix.shape[1], {"ftol": 1e-15, "gtol": 1e-9, "maxiter": 5000}
    return scipy.optimize.minimize(
        objective, np.zeros(size), jac=True, method="L-BFGS-B", bounds=bounds and [bounds] * size,
        options=options,
    ).x  # fmt: skip


def huber(scan, **options):
    return reconstruct(*scan.arguments, penalty="huber", **options)


def passed_back(result):
    return {name: getattr(result, name) for name in REPORTED}


@pytest.fixture(scope="module")
def foam():
    return mbir.noisy_scan("Foam", 96, 96)


@pytest.fixture(scope="module")
def stack():
    """Slices with few photons and broad bands, in a 3D geometry."""
    angles = np.arange(60) * np.pi / 60
    proj_geom = astra.create_proj_geom("parallel3d", 1, 1, 12, 48, angles)
    vol_geom, truth = astra.create_vol_geom(48, 48, 12), scans.ellipsoids((24, 48, 48))[6:18]
    clean = Projection(proj_geom, vol_geom) @ truth
    unit = clean.max() / 4
    counts = np.random.default_rng(0).poisson(2e4 * np.exp(-clean / unit))
    scan = scans.Scan((-unit * np.log(counts / 2e4)).astype("f4"), proj_geom, vol_geom, truth)
    return mbir.with_bands(scan, 1.5)


@pytest.mark.parametrize("tolerance", [None, 1e-5])
@pytest.mark.parametrize("bounds", [None, (0, 0.8)])
@pytest.mark.parametrize(("strength", "delta"), [(20, 0.02), (1, 0.3), (0, 1)])
@pytest.mark.parametrize(("kind", "kernel"), [("parallel", None), ("fanflat", "strip_fanflat")])
def test_slices_give_scipys_minimiser(kind, kernel, strength, delta, bounds, tolerance):
    scan, mask = reference.small_scan(kind, kernel), np.ones((13, 18), bool)
    weights = np.random.default_rng(0).uniform(0.5, 2, scan.sinogram.shape)
    mask[:2, :5] = mask[6, 9] = False
    expected = minimiser(
        reference.matrix_of(scan), scan.sinogram, mask.shape, strength, delta, weights, mask, bounds
    )
    options = dict(zip(("MinConstraint", "MaxConstraint"), bounds or (), strict=False))
    options.update(SinogramWeightId=weights, ReconstructionMaskId=mask, Tolerance=tolerance)
    result = mbir.mbir(scan, 2000, Regularization=strength, EdgeScale=delta, **options)
    assert result.converged and result.edge_scale == delta
    assert error(result.image, expected) < (0.001 if tolerance else 0.02 if strength else 0.1)


@pytest.mark.slow
@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("kind", ["parallel3d", "cone"])
def test_volumes_give_scipys_minimiser(kind, masked):
    distances, rng = (30, 5) * (kind == "cone"), np.random.default_rng(0)
    proj_geom = astra.create_proj_geom(kind, 1, 1, 6, 13, reference.ANGLES, *distances)
    vol_geom = astra.create_vol_geom(9, 10, 6)
    operator = Projection(proj_geom, vol_geom, dtype="float64")
    data = operator @ (rng.random(operator.dims) > 0.6) + 0.1 * rng.normal(size=operator.dimsd)
    mask = rng.random(operator.dims) < 0.9 if masked else None
    expected = minimiser(operator.todense(), data, operator.dims, 30, 0.05, mask=mask)
    result = huber(
        scans.Scan(data, proj_geom, vol_geom), regularization=30, edge_scale=0.05,
        volume_mask=mask, tolerance=1e-5,
    )  # fmt: skip
    assert error(result.image, expected) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"nested": False},
        {"backend": "fourier"},
        {"cycle": "hybrid", "levels": 3},
        {"cycle": "none", "nested": True},
        {"x0": np.random.default_rng(0).random((40, 40))},
    ],
    ids=lambda options: "-".join(options),
)
def test_every_route_ends_on_the_same_minimiser(options):
    scan = scans.simulate(scans.shepp_logan(40), 30, kernel="linear")
    expected = minimiser(reference.matrix_of(scan), scan.sinogram, (40, 40), 100, 0.01)
    result = huber(scan, regularization=100, edge_scale=0.01, tolerance=1e-4, **options)
    assert error(result.image, expected) < 1e-3


def test_a_large_edge_scale_is_the_gradient_penalty(foam):
    linear = reconstruct(*foam.arguments, regularization=50, tolerance=1e-4).image
    for delta in (1e3, 1e30):
        image = huber(foam, regularization=50, edge_scale=delta, tolerance=1e-4).image
        assert error(image, linear) < 1e-3
    assert error(huber(foam, edge_scale=1e6).image, solve(foam).image) < 0.02


@pytest.mark.parametrize("unit", [1e-20, 1e-3, 1e20])
def test_the_unit_of_the_data_does_not_matter(foam, unit):
    spoilt = mbir.with_bands(foam, 2)
    one, other = huber(spoilt), huber(replace(spoilt, sinogram=spoilt.sinogram * unit))
    assert error(other.image / unit, one.image) < 2e-3
    assert other.edge_scale / unit == pytest.approx(one.edge_scale, 0.01)


@pytest.mark.parametrize("case", ["clean", "bands", "flicker", "metal", "truncated", "stack"])
def test_what_is_reported_gives_the_same_image(case, foam, stack):
    scan = {
        "clean": lambda: foam,
        "bands": lambda: mbir.with_bands(foam, 3),
        "flicker": lambda: troubles.faulty(foam, "flicker of 3%"),
        "metal": lambda: mbir.metal_scan(96)[0],
        "truncated": lambda: troubles.oversized("Foam", 96, 1.4),
        "stack": lambda: stack,
    }[case]()
    result = huber(scan)
    assert result.rings == (case in ("bands", "flicker", "stack"))
    assert result.noise_weights == (case in ("metal", "stack"))
    assert bool(np.any(result.margin)) == (case == "truncated")
    assert error(huber(scan, **passed_back(result)).image, result.image) < 1e-5
    options = {name.title().replace("_", ""): value for name, value in passed_back(result).items()}
    assert error(mbir.mbir(scan, **options).image, result.image) < 0.01


def test_one_number_alone_leaves_the_other_as_it_was(foam):
    both = huber(foam)
    assert huber(foam, regularization=both.regularization).edge_scale == both.edge_scale
    assert huber(foam, edge_scale=both.edge_scale).regularization == both.regularization
    assert {"edge scale", "lambda", "noise weights"} <= {n.split(":")[0] for n in both.notes}


def test_wmg_stays_linear_and_unweighted():
    result = solve(mbir.metal_scan(96)[0])
    assert result.edge_scale is None and not result.noise_weights


def test_runs_continue_and_a_finished_image_is_kept(foam):
    with algorithm(foam, "WMG-MBIR", Tolerance=0) as running:
        for _ in range(4):
            image = running.run(2)
    assert np.array_equal(image, mbir.mbir(foam, 8, Tolerance=0).image)
    done = huber(foam, tolerance=1e-3)
    assert error(huber(foam, x0=done.image, iterations=1, prior="none").image, done.image) < 1e-3


def test_independent_slices_are_those_solved_alone(foam):
    slices = [foam.sinogram, 0 * foam.sinogram, mbir.with_bands(foam, 3).sinogram]
    whole = huber(replace(foam, sinogram=np.array(slices)), tolerance=1e-3)
    assert whole.converged and not whole.image[1].any()
    for index in (0, 2):
        alone = huber(replace(foam, sinogram=slices[index]), tolerance=1e-3, **passed_back(whole))
        assert error(whole.image[index], alone.image) < 3e-3


def test_dask_gives_the_same_stack(stack):
    expected = huber(stack)
    lazy = huber(replace(stack, sinogram=dask.array.from_array(stack.sinogram)))
    assert lazy.noise_weights and lazy.edge_scale == pytest.approx(expected.edge_scale)
    assert error(lazy.image.compute(), expected.image) < 1e-3
    assert error(expected.image, stack.truth) < 0.9 * error(solve(stack).image, stack.truth)


def test_the_command_records_what_repeats_it(run, foam):
    np.save("scan.npy", foam.sinogram[:, None])
    flags = "scan.npy", "--no-log", "--centre", 47.5, "--angle-range", 0, 178.125, "--penalty"
    run(*flags, "huber", "-o", "one.h5")
    with h5py.File("one.h5") as file:
        ((name, dataset),) = file.items()
        image, attributes = dataset[...], {**file.attrs, **dataset.attrs}
    record = next(json.loads(text) for text in attributes.values() if "edge_scale" in str(text))
    again = (f"--{key.replace('_', '-')}={record[key]}" for key in REPORTED)
    run(*flags, "huber", "-o", "other.h5", *again)
    with h5py.File("other.h5") as file:
        assert error(file[name][...], image) < 1e-5
    assert error(image, huber(foam).image) < 0.01


def test_it_runs_on_the_gpu_stand_in():
    scan = scans.cone_scan(48, 72)
    with stand_in.gpu():
        result = mbir.mbir(replace(scan, kernel="cuda3d"))
    assert error(result.image, scan.truth) < 1.15 * error(mbir.mbir(scan).image, scan.truth)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"penalty": "huber", "edge_scale": 0}, "edge_scale must be"),
        ({"penalty": "huber", "edge_scale": np.nan}, "edge_scale must be"),
        ({"penalty": "tv", "edge_scale": 0.1}, "belongs to the penalty 'huber'"),
        ({"noise_weights": "poisson"}, "True or False or 'auto'"),
    ],
)
def test_bad_options(foam, options, message):
    with pytest.raises(ValueError, match=message):
        reconstruct(*foam.arguments, **options)


@given(
    st.integers(1, 30), st.integers(1, 30), st.integers(1, 40), st.integers(1, 30),
    st.sampled_from(["noise", "zeros", "ones", "object"]), st.booleans(),
)  # fmt: skip
@pytest.mark.filterwarnings("ignore")
def test_any_small_scan_gives_a_finite_image_that_passes_back(
    rows, columns, views, rays, kind, low
):
    proj_geom = astra.create_proj_geom("parallel", 1, rays, np.arange(views) * np.pi / views)
    vol_geom, rng = astra.create_vol_geom(rows, columns), np.random.default_rng(0)
    data = {
        "noise": rng.normal(size=(views, rays)),
        "zeros": np.zeros((views, rays)),
        "ones": np.ones((views, rays)),
        "object": Projection(proj_geom, vol_geom) @ rng.random((rows, columns)),
    }[kind]
    scan, bound = scans.Scan(data, proj_geom, vol_geom), 0 if low else None
    result = huber(scan, min_value=bound)
    assert np.isfinite(result.image).all() and (not low or result.image.min() >= 0)
    again = huber(scan, min_value=bound, **passed_back(result))
    np.testing.assert_allclose(again.image, result.image, atol=1e-4 * np.abs(result.image).max())


def test_eliminated_offsets_equal_explicit_ones():
    rng, (views, columns) = np.random.default_rng(0), (7, 5)
    misfit, ratios = rng.normal(size=(views, columns, 1)), rng.uniform(0.5, 9, columns)
    waves = np.tile(scipy.fft.idct(np.eye(columns), norm="ortho").T, (views, 1))
    priced = np.vstack([waves, np.diag((views / ratios) ** 0.5)])
    least = np.linalg.lstsq(priced, np.append(misfit, np.zeros(columns)))[1][0]
    left = Offsets(ratios[None, :, None], None, None, 0).remove(misfit.copy())
    assert np.sum(left**2) == pytest.approx(least)


def test_offsets_have_their_transpose():
    rng = np.random.default_rng(0)
    weights, one, other = rng.random((3, 4, 7, 5, 1))
    offsets = Offsets(9 * rng.random((1, 1, 5, 1)), 9 * rng.random((1, 7, 1, 1)), weights, 1)
    forward, back = offsets.remove(one.copy()), offsets.remove(other.copy(), transpose=True)
    assert np.vdot(forward, weights * other) == pytest.approx(np.vdot(one, weights * back))


@pytest.mark.slow
@pytest.mark.parametrize(("views", "mean", "pairs"), [(256, 0.7, 12), (43, 0.55, 30)])
def test_errors_and_pairs_beside_wmg(views, mean, pairs):
    cases = [mbir.against_linear(mbir.noisy_scan(name, 256, views)) for name in objects.HELD_OUT]
    ours, linear, spent = np.transpose(cases)
    assert np.exp(np.log(ours / linear).mean()) < mean
    assert (ours < 1.1 * linear).all() and spent.max() <= pairs


@pytest.mark.parametrize("noise", [0.002, 0.01])
@pytest.mark.parametrize("name", ["Gravel", "Grass", "Smooth"])
def test_texture_and_smooth_objects_lose_nothing(name, noise):
    ours, linear, _ = mbir.against_linear(mbir.noisy_scan(name, 128, 128, noise=noise))
    assert ours < 1.1 * linear


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0.002, 0.01])
def test_exact_cone_integrals_draw_no_fringes(noise):
    ours, linear, _ = mbir.against_linear(scans.cone_scan(56, 84, noise))
    assert ours < 0.85 * linear


def test_a_thin_shell_in_a_small_cone_is_not_smoothed_away():
    ours, linear, _ = mbir.against_linear(scans.cone_scan(40, 60, 0.002))
    assert ours < 0.85 * linear


def test_a_cone_beam_gains_too():
    ours, linear, pairs = mbir.against_linear(mbir.noisy_scan("Grains", 48, 72, "cone"))
    assert ours < 0.7 * linear and pairs <= 20


def test_flat_regions_are_quieter_than_sirts_and_edges_steeper():
    scan = mbir.noisy_scan("Shepp-Logan", 128, 128)
    images = huber(scan).image, quality.sirt(scan.operator(), scan.sinogram, 150)
    ours, sirt = (mbir.noise_and_steepness(image, scan.truth) for image in images)
    assert ours[0] < sirt[0] / 2 and ours[1] > sirt[1]


@pytest.mark.parametrize(("kind", "views"), [("parallel", 160), ("fan", 240)])
def test_broad_rings_go(kind, views):
    clean = mbir.noisy_scan("Shepp-Logan", 160, views, kind, 0.005)
    scan, target = mbir.with_bands(clean, 3), huber(clean).image
    left, unmended = (error(huber(scan, rings=rings).image, target) for rings in (True, False))
    assert left < 2 / 3 * unmended


@pytest.mark.slow
@pytest.mark.parametrize("shift", [0, 0.3])
@pytest.mark.parametrize("turns", [0.5, 1])
def test_clean_concentric_layers_are_left_alone(turns, shift):
    shapes = [[sign, r + sign, r + sign, 0, 0, 0] for r in range(8, 58, 5) for sign in (1, -1)]
    circle = astra.create_proj_geom("parallel", 1, 128, np.arange(160) * np.pi * turns / 80)
    fine = astra.geom_postalignment(phantoms.split_detector(circle, 3), 3 * shift)
    data = phantoms.line_integrals(np.array(shapes), 1, fine).reshape(160, 128, 3).mean(axis=2)
    geometry = astra.geom_postalignment(circle, shift), astra.create_vol_geom(128)
    scan = scans.Scan(
        scans.add_noise(data, 0.01), *geometry, phantoms.pixel_means(np.array(shapes), 1, 128)
    )
    ours, linear, _ = mbir.against_linear(scan)
    assert ours < linear and not huber(scan, iterations=1).rings


def test_a_centred_tube_stays_among_rings():
    scan = mbir.with_bands(mbir.noisy_scan("Tube", 128, 128), 0)
    image, wall = huber(scan).image, scan.truth > 0.99
    assert image[wall].mean() > 0.95
    assert error(image, scan.truth) < 0.7 * error(solve(scan).image, scan.truth)


@pytest.mark.parametrize("fault", troubles.FAULTS)
def test_faults_of_the_scanner_cost_little(fault):
    clean = mbir.noisy_scan("Camera", 96, 120)
    errors = [error(huber(s).image, clean.truth) for s in (troubles.faulty(clean, fault), clean)]
    assert errors[0] < 1.25 * errors[1]


def test_beside_metal():
    scan, beside = mbir.metal_scan(128)
    images = [huber(scan, noise_weights=weigh).image for weigh in ("auto", False)]
    images.append(quality.sirt(scan.operator(), scan.sinogram, 150))
    ours, unweighted, sirt = (error(image[beside], scan.truth[beside]) for image in images)
    assert ours < 0.8 * min(unweighted, sirt)


@pytest.mark.parametrize("how", ["white", "correlated"])
@pytest.mark.parametrize("noise", [0, 0.002, 0.01])
@pytest.mark.parametrize("name", ["Camera", "Gravel", "Tube"])
def test_even_noise_gets_no_weights(name, noise, how):
    result = huber(mbir.noisy_scan(name, 96, 96, "parallel", noise, how), iterations=1)
    assert not (result.noise_weights or result.rings)


def test_noise_weights_act_unasked_only_on_a_plain_run():
    scan, _ = mbir.metal_scan(96)
    assert not huber(scan, iterations=1, weights=np.ones_like(scan.sinogram)).noise_weights
    assert not huber(scan, iterations=1, regularization=100).noise_weights
    assert reconstruct(*scan.arguments, 1, noise_weights=True).noise_weights

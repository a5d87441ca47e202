import astra
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pylops.optimization.callback import CostToDataCallback, MetricsCallback

from astra_wmg import reconstruct
from astra_wmg.runtime.cache import SETUP_CACHE
from tests.builders import reference, scans
from tests.builders.harness import algorithm, solve
from tests.builders.scans import error


@pytest.mark.parametrize("penalty", ["identity", "gradient"])
@pytest.mark.parametrize(
    ("kind", "kernel", "backend"),
    [
        *(
            (kind, None, "joseph")
            for kind in ("parallel", "parallel_vec", "fanflat", "fanflat_vec")
        ),
        ("parallel", "linear", "astra"),
        ("parallel", "strip", "auto"),
        ("parallel_vec", "line", "astra"),
        ("parallel", "distance_driven", "auto"),
        ("fanflat", "strip_fanflat", "auto"),
        ("fanflat_vec", "line_fanflat", "astra"),
    ],
)
def test_converged_image_is_the_dense_solution(kind, kernel, backend, penalty):
    scan = reference.small_scan(kind, kernel)
    matrix = reference.matrix_of(scan)
    result = solve(scan, 100, Regularization=0.7, Penalty=penalty, Tolerance=0, Backend=backend)
    assert (
        error(result.image, reference.minimiser(matrix, scan.sinogram, (13, 18), penalty, 0.7))
        < 2e-4
    )
    misfit = np.linalg.norm(matrix @ result.image.ravel() - scan.sinogram.ravel())
    assert result.residuals[-1] == pytest.approx(misfit, rel=1e-3)
    assert result.iterations == len(result.residuals) == 100


@pytest.mark.slow
@given(
    rows=st.integers(1, 20),
    columns=st.integers(1, 20),
    penalty=st.sampled_from(["identity", "gradient"]),
    levels=st.sampled_from(["auto", 1, 2, 3, 9]),
    wavelet=st.sampled_from(["haar", "db2"]),
    seed=st.integers(0, 99),
)
def test_weights_and_masks_on_any_size(rows, columns, penalty, levels, wavelet, seed):
    rng = np.random.default_rng(seed)
    geometry = (
        astra.create_proj_geom("parallel", 1.0, 30, reference.ANGLES),
        astra.create_vol_geom(rows, columns),
    )
    data, weights, kept = (
        rng.random((37, 30)),
        rng.uniform(0.1, 5, (37, 30)),
        rng.random((37, 30)) < 0.9,
    )
    mask, start = rng.random((rows, columns)) < 0.8, rng.random((rows, columns))
    mask[0, 0] = True
    expected = reference.minimiser(
        reference.joseph_matrix(*geometry), data, mask.shape, penalty, 2, weights * kept, mask
    )
    image = reconstruct(
        np.where(kept, data, np.nan), *geometry, 150, regularization=2, penalty=penalty,
        weights=weights, sinogram_mask=kept, volume_mask=mask, x0=start, tolerance=0,
        levels=levels, wavelet=wavelet, margin=0, rings=False,
    ).image  # fmt: skip
    np.testing.assert_allclose(
        image, np.where(mask, expected, start), atol=1e-3 * np.abs(expected).max()
    )


@pytest.mark.parametrize("detectors", [36, 37], ids=["rays inside pixels", "rays along edges"])
@pytest.mark.parametrize("kernel", ["line", "strip"])
def test_astras_kernels_on_sizes_that_divide(kernel, detectors):
    proj_geom = astra.create_proj_geom(
        "parallel", 1.0, detectors, np.linspace(0, np.pi, 40, endpoint=False)
    )
    data = np.random.default_rng(0).random((40, detectors), np.float32)
    scan = scans.Scan(data, proj_geom, astra.create_vol_geom(24, 32), kernel=kernel)
    expected = reference.minimiser(reference.matrix_of(scan), data, (24, 32), "gradient", 2)
    result = solve(scan, Regularization=2, Tolerance=0, Levels=3, Margin=0, Rings=False)
    assert error(result.image, expected) < 1e-3


def iterations_to_converge(scan, **keywords):
    keywords.update(regularization=5, penalty="identity")
    target = reconstruct(
        *scan.arguments, 300, tolerance=1e-4, **{**keywords, "cycle": "pruned"}
    ).image
    errors = []
    reconstruct(
        *scan.arguments, 150, lambda x: errors.append(error(x, target)), tolerance=1e-3, **keywords
    )
    return np.flatnonzero(np.array(errors) < 0.01)[0] + 1


@pytest.mark.parametrize("extra", [None, "weights", "sinogram_mask", "volume_mask"])
def test_the_cycle_saves_most_iterations(extra):
    scan = scans.simulate(scans.shepp_logan(128), 128)
    y, x = np.ogrid[:128, :128]
    arrays = {
        "weights": np.exp(-2 * scan.sinogram / scan.sinogram.max()),
        "sinogram_mask": (y < 90) & (x % 31 != 5),
        "volume_mask": np.hypot(y - 60, x - 66) < 61,
    }
    keywords = {extra: arrays[extra]} if extra else {}
    assert 2.5 * iterations_to_converge(scan, **keywords) < iterations_to_converge(
        scan, cycle="none", **keywords
    )


@pytest.mark.parametrize(
    ("kind", "views"), [("parallel", 128), ("parallel", 24), ("wedge", 90), ("fan", 180)]
)
@pytest.mark.parametrize("penalty", ["identity", "gradient"])
def test_default_tolerance_leaves_about_one_percent(kind, views, penalty):
    scan = scans.simulate(scans.shepp_logan(128), views, kind=kind)
    early, late = (
        reconstruct(*scan.arguments, 400, regularization=8, penalty=penalty, tolerance=t)
        for t in (None, 1e-4)
    )
    assert early.converged and early.iterations < late.iterations
    assert error(early.image, late.image) < 0.015


def test_an_iteration_costs_one_pair_and_the_set_up_is_paid_once(scan):
    SETUP_CACHE.clear()
    counts = [
        reconstruct(*scan.arguments, n, regularization=1, tolerance=0).projections
        for n in (5, 5, 8)
    ]
    assert counts == [12, 10, 16]


def test_without_a_cycle_it_is_astras_cgls(scan):
    with algorithm(scan, "CGLS") as theirs:
        ours = reconstruct(*scan.arguments, 4, regularization=0, cycle="none").image
        assert error(ours, theirs.run(4)) < 1e-3


@pytest.mark.parametrize("solver", ["cg", "bicgstab"])
@pytest.mark.parametrize(("views", "strength"), [(60, 1), (6, 1), (6, 0)])
def test_iterating_past_convergence_does_no_harm(views, strength, solver):
    scan = scans.simulate(scans.shepp_logan(32), views, noise=0.01 * bool(strength))
    options = {"regularization": strength, "penalty": "identity", "tolerance": 0, "solver": solver}
    converged, later = (reconstruct(*scan.arguments, n, **options).image for n in (500, 3000))
    assert error(later, converged) < 1e-3
    assert error(later, scan.truth) < 0.9


@pytest.mark.parametrize(
    "options", [{}, {"penalty": "identity"}, {"penalty": "tv", "min_value": 0}]
)
@pytest.mark.parametrize(("gain", "length"), [(1e-12, 1), (1e12, 1), (1, 1e-6), (1e-3, 1e3)])
def test_units_do_not_matter(scan, gain, length, options):
    base = reconstruct(*scan.arguments, **options)
    vol_geom = astra.create_vol_geom(48, 48, *[-24 * length, 24 * length] * 2)
    scaled = reconstruct(
        gain * scan.sinogram, {**scan.proj_geom, "DetectorWidth": length}, vol_geom, **options
    )
    assert scaled.iterations == base.iterations
    assert error(scaled.image.astype(float) * length / gain, base.image) < 2e-3


def test_results_are_deterministic_on_any_number_of_threads():
    scan = scans.simulate(scans.shepp_logan(200), 200)
    one, again, many = (reconstruct(*scan.arguments, threads=threads) for threads in (1, 1, None))
    np.testing.assert_array_equal(one.image, again.image)
    assert many.regularization == pytest.approx(one.regularization)
    assert error(many.image, one.image) < 1e-4


EVERY_KIND = [
    {},
    {"regularization": 0},
    {"penalty": "tv", "min_value": 0},
    {"cycle": "hybrid", "regularization": 1},
]


@pytest.mark.parametrize("options", EVERY_KIND)
def test_zero_data_gives_zeros(scan, options):
    result = reconstruct(0 * scan.sinogram, scan.proj_geom, scan.vol_geom, **options)
    assert result.converged and not result.image.any()


@pytest.mark.parametrize("options", EVERY_KIND)
@pytest.mark.parametrize(
    ("size", "detectors", "views", "shift"),
    [
        (16, 16, 1, 0),
        (1, 1, 3, 0),
        (1, 5, 1, 0),
        (16, 80, 20, 0),
        (32, 9, 40, 0),
        (32, 8, 40, 12),
        (16, 8, 9, 500),
    ],
    ids=[
        "one angle",
        "one pixel",
        "one ray",
        "wide detector",
        "narrow detector",
        "hole",
        "all miss",
    ],
)
def test_odd_scans_are_fitted(size, detectors, views, shift, options):
    proj_geom = astra.create_proj_geom("parallel", 1.0, detectors, np.linspace(0, 3, views))
    scan = scans.Scan(
        np.empty(0), astra.geom_postalignment(proj_geom, shift), astra.create_vol_geom(size)
    )
    data = scan.operator() @ np.ones((size, size))
    if "cycle" in options:
        options = {**options, "regularization": 0.01}
    image = reconstruct(data, scan.proj_geom, scan.vol_geom, **options).image
    assert np.linalg.norm(scan.operator() @ image - data) <= 0.05 * np.linalg.norm(data)
    assert np.abs(image).max() < 4


@pytest.mark.parametrize("options", [{}, {"regularization": 0}, {"min_value": 0}])
def test_an_exact_start_stays(options):
    scan = scans.simulate(scans.shepp_logan(48), 12, noise=0)
    result = reconstruct(*scan.arguments, x0=scan.truth, **options)
    assert result.converged and error(result.image, scan.truth) < 1e-3


@pytest.mark.parametrize(
    "convert",
    [np.float64, np.int32, np.asfortranarray, np.ndarray.tolist, lambda a: a.astype(">f4")],
)
def test_any_real_array_will_do(scan, convert):
    data = np.round(10 * scan.sinogram)
    data.flags.writeable = False
    images = [
        reconstruct(d, scan.proj_geom, scan.vol_geom, 3, regularization=1).image
        for d in (data, convert(data))
    ]
    np.testing.assert_array_equal(*images)


@pytest.mark.parametrize(
    ("keywords", "kind", "message"),
    [
        ({"regularization": -1}, ValueError, ">= 0 or 'auto'"),
        ({"regularization": np.nan}, ValueError, "finite"),
        ({"regularisation": 1}, TypeError, "nearest is 'regularization'"),
        ({"penalty": "gradiant"}, ValueError, "Did you mean 'gradient'"),
        ({"levels": 2.5}, ValueError, "whole number"),
        ({"iterations": -1}, ValueError, "iterations"),
        ({"x0": np.zeros((4, 4))}, ValueError, r"\(4, 4\).*\(48, 48\)"),
        ({"x0": np.full((48, 48), np.inf)}, ValueError, "2304 NaN or infinite"),
        ({"weights": -np.ones((60, 48))}, ValueError, "2880 are not"),
        ({"min_value": 2, "max_value": 1}, ValueError, "lies above"),
        ({"min_value": np.nan}, ValueError, "cannot be NaN"),
        ({"cycle": "hybrid", "solver": "cg"}, ValueError, "symmetric"),
        ({"max_memory": 1000}, MemoryError, "MaxMemory"),
        ({"cycle": "hybrid", "max_memory": 2e6}, MemoryError, "'pruned'"),
        ({"callback": 3}, TypeError, "callback"),
    ],
)
def test_bad_options_leave_the_output_alone(scan, keywords, kind, message):
    out = np.full((48, 48), 7, np.float32)
    with pytest.raises(kind, match=message):
        reconstruct(*scan.arguments, out=out, **keywords)
    assert (out == 7).all()


def test_bad_sinograms(scan):
    geometry, holed = scan.arguments[1:], scan.sinogram.copy()
    holed[3, :2], holed[9, 9] = np.nan, np.inf
    with pytest.raises(ValueError, match=r"3 NaN or infinite.*SinogramMaskId"):
        reconstruct(holed, *geometry)
    with pytest.raises(ValueError, match="transposed"):
        reconstruct(scan.sinogram.T, *geometry)
    with pytest.raises(ValueError, match="Rescale"):
        reconstruct(scan.sinogram * 1e30, *geometry)
    with pytest.raises(TypeError, match="real numbers"):
        reconstruct(scan.sinogram * 1j, *geometry)


def test_degrees_are_noticed_and_golden_angles_are_not(scan, recwarn):
    def run(angles):
        reconstruct(scan.sinogram, {**scan.proj_geom, "ProjectionAngles": angles}, scan.vol_geom, 0)

    run(np.arange(60) * np.pi * (np.sqrt(5) - 1) / 2)
    assert not recwarn
    with pytest.warns(UserWarning, match="radians"):
        run(np.arange(60) * 3.0)


def test_an_impossible_size_is_refused_before_anything_is_built():
    proj_geom = astra.create_proj_geom("parallel", 1.0, 10**7, np.linspace(0, 3, 10**5))
    data = np.broadcast_to(np.float32(1), (10**5, 10**7))
    with pytest.raises(MemoryError, match="Bin the data"):
        reconstruct(data, proj_geom, astra.create_vol_geom(64))


def test_a_tight_budget_gives_the_same_image():
    scan = scans.simulate(scans.shepp_logan(128), 256)
    images = []
    for max_memory in (None, 4_000_000):
        SETUP_CACHE.clear()
        images.append(
            reconstruct(*scan.arguments, regularization=9, levels=4, max_memory=max_memory).image
        )
        assert SETUP_CACHE.nbytes < (max_memory or np.inf)
    assert error(*images) < 1e-4


@pytest.mark.parametrize(
    "options", [{}, {"solver": "bicgstab"}, {"solver": "stationary"}, {"min_value": 0}]
)
def test_pylops_callbacks(scan, options):
    metrics, stopper = MetricsCallback(scan.truth.ravel(), which=("mse",)), CostToDataCallback(0.03)
    result = reconstruct(
        *scan.arguments, 50, [metrics, stopper], regularization=0.5, tolerance=0, **options
    )
    assert stopper.stop and len(metrics.metrics["mse"]) == result.iterations < 50
    assert metrics.metrics["mse"][-1] == pytest.approx(
        np.mean((result.image - scan.truth) ** 2), rel=1e-4
    )


def test_progress_bar_shows_only_when_wanted(scan, capsys):
    reconstruct(*scan.arguments)
    assert not capsys.readouterr().err
    reconstruct(*scan.arguments, progress=True)
    assert "WMG" in capsys.readouterr().err

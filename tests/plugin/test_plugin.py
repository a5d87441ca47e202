import _thread
import gc
import signal
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import astra
import numpy as np
import pytest

import astra_wmg
from astra_wmg.projectors.toolbox import astra_calls
from astra_wmg.runtime.cache import SETUP_CACHE
from astra_wmg.solvers.cg import CG
from tests.builders import reference, scans
from tests.builders.harness import algorithm, solve
from tests.builders.scans import error

TYPES = ("WMG", "WMG-BICGSTAB", "BICGSTAB", "SIRT-TIKHONOV")
needs_gpu = pytest.mark.skipif(not astra.use_cuda(), reason="there is no GPU")


@pytest.mark.parametrize(
    ("kind", "options"),
    [*((kind, {}) for kind in TYPES), ("WMG", {"Penalty": "tv", "MinConstraint": 0})],
)
def test_repeated_runs_continue(scan, kind, options):
    with algorithm(scan, kind, Tolerance=0, **options) as running:
        assert not running.run(0).any() and running.result.iterations == 0
        running.run(2)
        np.testing.assert_array_equal(
            running.run(3), solve(scan, 5, kind, Tolerance=0, **options).image
        )
        assert len(running.result.residuals) == 5


def test_the_plugin_is_reconstruct(scan):
    plugin, api = solve(scan), astra_wmg.reconstruct(*scan.arguments)
    assert plugin.regularization == pytest.approx(api.regularization, rel=1e-4)
    assert plugin.converged and error(plugin.image, api.image) < 1e-4


def test_edits_between_runs_take_effect(scan):
    options, mask = {"Regularization": 2, "Tolerance": 1e-4}, np.ones((60, 48), np.float32)
    with algorithm(scan, SinogramMaskId=mask, **options) as running:
        first = running.run(100)
        running.volume[:] = 5
        assert error(running.run(100), first) < 1e-3
        running.sinogram *= 2
        assert error(running.run(100), 2 * first) < 1e-3
        mask[20:], running.sinogram[20:] = 0, np.nan
        assert (
            error(running.run(300), 2 * solve(scan.views(slice(20)), 300, **options).image) < 2e-3
        )


def test_masked_pixels_keep_their_value_as_in_sirt(scan):
    mask = np.tri(48, k=20)
    with (
        algorithm(scan, "SIRT", ReconstructionMaskId=mask) as theirs,
        algorithm(scan, "SIRT-TIKHONOV", ReconstructionMaskId=mask) as ours,
    ):
        theirs.volume[:] = ours.volume[:] = 0.25
        assert error(ours.run(10), theirs.run(10)) < 1e-3


@pytest.mark.parametrize("options", [{}, {"Relaxation": 1.5, "MinConstraint": 0}])
def test_sirt_without_lambda_is_astras(scan, options):
    with algorithm(scan, "SIRT", **options) as theirs:
        assert error(solve(scan, 20, "SIRT-TIKHONOV", **options).image, theirs.run(20)) < 1e-3


def test_astras_own_callers(scan, recwarn):
    expected = solve(scan).image
    projector_id = astra.create_projector("linear", scan.proj_geom, scan.vol_geom)
    assert error(astra.OpTomo(projector_id).reconstruct("WMG", scan.sinogram, 150), expected) < 1e-5
    data_id, image = astra.create_reconstruction("WMG", projector_id, scan.sinogram, 150)
    assert error(image, expected) < 1e-5 and image.min() < 0
    assert not recwarn
    astra.data2d.delete(data_id)
    astra.projector.delete(projector_id)


@pytest.mark.parametrize("kind", TYPES)
def test_help(kind):
    assert "Regularization" in astra.plugin.get_help(kind)


def test_one_algorithm_a_slice_on_several_threads(scan, monkeypatch):
    from astra_wmg.multigrid.cycles import pruned

    builds, build = [], pruned.stored_projector
    monkeypatch.setattr(pruned, "stored_projector", lambda *args: builds.append(1) or build(*args))
    SETUP_CACHE.clear()
    slices = [replace(scan, sinogram=scan.sinogram * 2**power) for power in range(12)]
    with ThreadPoolExecutor(6) as pool:
        results = list(pool.map(solve, slices))
    assert len(builds) == 2  # For the grid, and for the one on which the data's origin is tried.
    for power, result in enumerate(results):
        assert error(result.image / 2**power, results[0].image) < 1e-4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"Regularisation": 1}, "Did you mean 'Regularization'"),
        ({"minconstraint": 0}, "Did you mean 'MinConstraint'"),
        ({"Regularization": -1}, "Regularization must be"),
        ({"Regularization": np.inf}, "Regularization must be"),
        ({"SinogramMaskId": 10**6}, "no ASTRA data object"),
        ({"MinConstraint": "low"}, "must be a number"),
    ],
)
def test_bad_options(scan, options, message):
    with pytest.raises(Exception, match=message):
        solve(scan, **options)


@pytest.mark.parametrize(
    "options", [{"GPUindex": 0}, {"PixelSuperSampling": 2}, {"Relaxation": 0.5}, {"Colour": 1}]
)
def test_options_without_effect_are_reported(scan, options):
    with pytest.warns(UserWarning, match=f"(?i)(?=.*no effect)(?=.*{next(iter(options))})"):
        assert error(solve(scan, **options).image, solve(scan).image) < 1e-6


def test_nan_leaves_the_volume_and_can_be_repaired(scan):
    with algorithm(scan) as running:
        running.volume[:], running.sinogram[4, 4] = 3, np.nan
        with pytest.raises(Exception, match=r"1 NaN or infinite.*SinogramMaskId"):
            running.run(5)
        assert (running.volume == 3).all()
        running.sinogram[:] = scan.sinogram
        assert error(running.run(100), solve(scan).image) < 0.02


def test_mismatched_projector_names_both_shapes(scan):
    config = {
        "type": "WMG",
        "ProjectorId": astra.create_projector("linear", scan.proj_geom, astra.create_vol_geom(40)),
        "ProjectionDataId": astra.data2d.create("-sino", scan.proj_geom),
        "ReconstructionDataId": astra.data2d.create("-vol", scan.vol_geom),
    }
    with pytest.raises(Exception, match=r"\(48, 48\).*\(40, 40\)"):
        astra.algorithm.create(config)


def test_result_of_a_foreign_algorithm(scan):
    with algorithm(scan, "SIRT") as running, pytest.raises(ValueError, match="live algorithm"):
        astra_wmg.result(running.id)


def test_ctrl_c_leaves_the_last_iterate(scan, monkeypatch, request):
    # A shell starts background jobs with Ctrl-C ignored.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, handler))
    options, advance = {"Regularization": 1, "Tolerance": 0}, CG._advance
    expected = solve(scan, 3, **options).image

    def interrupted(self):
        if self.iiter == 3:
            _thread.interrupt_main()
        return advance(self)

    with algorithm(scan, **options) as running:
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(CG, "_advance", interrupted)
            running.run(50)
        np.testing.assert_array_equal(running.volume, expected)
        assert running.result.iterations == 3
        assert error(running.run(50), solve(scan, 50, **options).image) < 1e-3


@pytest.mark.slow
def test_a_thousand_rounds_leak_nothing():
    scan = reference.small_scan(kernel="strip")

    def rounds(count):
        for index in range(count):
            solve(scan, 1, Regularization=1 + index)
        gc.collect()
        sys._clear_type_cache()  # It keeps up to 4096 attribute names alive.
        return tracemalloc.get_traced_memory()[0]

    rounds(900)
    tracemalloc.start()
    try:
        before, after = rounds(20), rounds(100)
    finally:
        tracemalloc.stop()
    assert after - before < 20_000
    last_id = astra.data2d.create("-vol", scan.vol_geom)
    astra.data2d.delete(last_id)
    getters = astra.data2d.get_geometry, astra.projector.is_cuda, astra.matrix.get_size
    for object_id in range(last_id - 300, last_id):
        for getter in getters:
            with pytest.raises(Exception, match=r"."):
                getter(object_id)


@pytest.mark.skipif(astra.use_cuda(), reason="there is a GPU")
def test_cuda_projector_without_a_gpu(scan):
    if not astra.has_feature("cuda"):
        pytest.skip("this ASTRA was built without CUDA")
    with pytest.warns(UserWarning, match="no GPU") as caught:
        image = solve(scan, kernel="cuda").image
    assert len(caught) == 1 and error(image, solve(scan).image) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("forward", "back"), [("linear", "strip"), ("strip", "line"), ("line", "linear")]
)
@pytest.mark.parametrize(
    "options", [{"Regularization": 3}, {}, {"Penalty": "tv", "MinConstraint": 0}]
)
def test_an_unmatched_pair_is_stable(scan, monkeypatch, forward, back, options):
    """The CUDA path, with two CPU kernels and a wrong scale standing in for the GPU."""
    matrices = [scipy_matrix(kernel, scan) for kernel in (forward, back)]

    def fake_gpu(source, is_back, *_):
        if is_back:
            return (3 * matrices[1].T @ source.ravel()).reshape(48, 48)
        return (matrices[0] @ source.ravel()).reshape(60, 48)

    matched = solve(scan, kernel=forward, **options).image
    monkeypatch.setattr(astra_calls, "gpu_present", lambda: True)
    monkeypatch.setattr(astra_calls, "project", fake_gpu)
    early, late = (
        solve(replace(scan, kernel=None), count, GPUindex=0, Tolerance=0, **options).image
        for count in (60, 400)
    )
    assert error(late, early) < 0.02
    assert error(late, scan.truth) < error(matched, scan.truth) + 0.1


def scipy_matrix(kernel, scan):
    with astra_calls.temporary_projector(kernel, scan.proj_geom, scan.vol_geom) as projector_id:
        return astra_calls.matrix_of(projector_id)


@needs_gpu
@pytest.mark.parametrize(
    "make", [lambda: scans.simulate(scans.shepp_logan(64), 90), lambda: scans.cone_scan(32, 60)]
)
def test_gpu_agrees_with_joseph(make):
    scan = make()
    on_gpu = solve(
        scan, kernel="cuda" if scan.truth.ndim == 2 else "cuda3d", Regularization=5, GPUindex=0
    )
    assert error(on_gpu.image, solve(scan, Regularization=5, Backend="joseph").image) < 0.08


@pytest.mark.slow
def test_tooth_from_an_astra_script(data):
    scan = replace(scans.tooth(), kernel="linear")
    result = solve(
        scan, Regularization=30, Penalty="identity", Tolerance=1e-3, Margin=0, Rings=False
    )
    theirs = scan.operator(backend="astra")
    gradient = theirs.H @ (scan.sinogram - theirs @ result.image) - 30 * result.image
    assert result.converged and np.linalg.norm(gradient) < 0.03 * np.linalg.norm(30 * result.image)

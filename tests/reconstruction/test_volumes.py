import os
import threading
import time

import astra
import dask.array
import distributed
import h5py
import numpy as np
import pytest
import scipy.sparse
import zarr
from hypothesis import given
from hypothesis import strategies as st
from pylops.utils import dottest

from astra_wmg import WMG, Projection, reconstruct
from astra_wmg.geometry import from_astra
from astra_wmg.projectors.native.choice import joseph
from astra_wmg.projectors.native.upright import Upright
from tests.builders import reference, scans
from tests.builders.harness import algorithm, solve
from tests.builders.scans import error

ANGLES = np.linspace(0, 2 * np.pi, 21, endpoint=False) + 0.1


def geometry_3d(kind, rows, columns, pitch):
    if kind == "parallel3d":
        return astra.create_proj_geom(kind, pitch, pitch, rows, columns, ANGLES)
    if kind == "laminography":
        proj_geom = astra.geom_2vec(geometry_3d("parallel3d", rows, columns, pitch))
        ray, _, _, up = proj_geom["Vectors"].reshape(-1, 4, 3).swapaxes(0, 1)
        ray[:], up[:] = 0.6 * ray + [0, 0, 0.8], pitch * ([0, 0, 0.6] - 0.8 * ray)
        return proj_geom
    proj_geom = astra.create_proj_geom(
        "cone", 1.5 * pitch, 1.4 * pitch, rows, columns, ANGLES, 100, 50
    )
    if kind == "helical":
        proj_geom = astra.geom_2vec(proj_geom)
        proj_geom["Vectors"][:, [2, 5]] += np.linspace(-3, 3, len(ANGLES))[:, None]
    return proj_geom


KINDS = ("parallel3d", "laminography", "cone", "helical")


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_analytic_ellipsoids(kind):
    proj_geom, vol_geom = geometry_3d(kind, 44, 70, 1.0), astra.create_vol_geom(52, 60, 44)
    volume, expected = reference.ellipsoid(proj_geom, vol_geom, [6, -8, 4], [20, 14, 12])
    operator = Projection(proj_geom, vol_geom, backend="joseph", dtype="float64")
    assert error(operator @ volume, expected) < 6e-3
    assert dottest(operator, rtol=1e-8)


def test_central_plane_of_a_cone_is_a_fan_with_y_flipped():
    image = scans.shepp_logan(32) + np.tri(32, dtype="f4")
    fan = Projection(
        astra.create_proj_geom("fanflat", 1.5, 40, ANGLES, 100, 50), astra.create_vol_geom(32)
    )
    cone = Projection(
        geometry_3d("cone", 5, 40, 1.0), astra.create_vol_geom(32, 32, 3), backend="joseph"
    )
    assert error((cone @ np.stack([0 * image, image[::-1], 0 * image]))[2], fan @ image) < 1e-5


def small_volume(kind, slices=6):
    proj_geom, vol_geom = geometry_3d(kind, slices, 13, 1.0), astra.create_vol_geom(9, 10, slices)
    operator, rng = (
        Projection(proj_geom, vol_geom, backend="joseph", dtype="float64"),
        np.random.default_rng(0),
    )
    data = operator @ rng.random(operator.dims) + 0.1 * rng.standard_normal(operator.dimsd)
    return scans.Scan(data.astype("f4"), proj_geom, vol_geom), operator


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"Levels": 2}, {"Cycle": "hybrid", "Levels": 2}, {"Wavelet": "db2"}]
)
@pytest.mark.parametrize("penalty", ["identity", "gradient"])
@pytest.mark.parametrize("kind", KINDS)
def test_3d_plugin_gives_the_dense_solution(kind, penalty, options):
    (scan, operator), rng = small_volume(kind), np.random.default_rng(1)
    weights, mask = rng.uniform(0.3, 2, operator.dimsd), rng.random(operator.dims) < 0.9
    for arrays in ((None, None), (weights, None), (weights, mask)):
        expected = reference.minimiser(
            operator.todense(), scan.sinogram, operator.dims, penalty, 2, *arrays
        )
        result = solve(
            scan, 150, Regularization=2, Penalty=penalty, Tolerance=1e-5, Backend="joseph",
            SinogramWeightId=arrays[0], ReconstructionMaskId=arrays[1], **options,
        )  # fmt: skip
        assert error(result.image, expected) < 1e-3


@pytest.mark.parametrize("kind", ["parallel3d", "cone"])
def test_3d_operator_and_defaults(kind):
    _, operator = small_volume(kind)
    assert dottest(WMG(operator, 1, "gradient"), rtol=1e-7)
    fine, proj_geom = scans.ellipsoids((48, 64, 64)), geometry_3d(kind, 24, 36, 1.0)
    truth = fine.reshape(24, 2, 32, 2, 32, 2).mean(axis=(1, 3, 5))
    data = Projection(proj_geom, astra.create_vol_geom(64, 64, 48, *[-16, 16] * 2, -12, 12)) @ fine
    data += 0.1 * np.random.default_rng(0).standard_normal(data.shape)
    smooth, edges = (
        error(
            reconstruct(data, proj_geom, astra.create_vol_geom(32, 32, 24), **options).image, truth
        )
        for options in ({}, {"penalty": "tv", "min_value": 0})
    )
    assert edges < smooth < 0.5


@pytest.mark.skipif(
    astra.use_cuda() or not astra.has_feature("cuda"), reason="needs a CUDA build and no GPU"
)
def test_cuda3d_script_without_a_gpu():
    scan, _ = small_volume("cone")
    with pytest.warns(UserWarning, match="no GPU"):
        np.testing.assert_allclose(solve(scan, kernel="cuda3d").image, solve(scan).image, atol=1e-4)


def test_cone_beam_needs_fewer_pairs_than_cg():
    scan, options = scans.cone_scan(32, 48), {"regularization": 2, "penalty": "identity"}
    ours, plain = (
        reconstruct(*scan.arguments, cycle=cycle, **options) for cycle in ("pruned", "none")
    )
    assert error(ours.image, plain.image) < 0.02 and 2 * ours.projections < plain.projections


@pytest.fixture(scope="module")
def stack():
    truth = scans.ellipsoids((100, 24, 24))
    proj_geom, vol_geom = (
        astra.create_proj_geom("parallel", 1.0, 28, ANGLES),
        astra.create_vol_geom(24),
    )
    data = Projection(proj_geom, vol_geom).matmat(truth.reshape(100, -1).T).T.reshape(100, 21, 28)
    data = data + 0.1 * np.random.default_rng(0).standard_normal(data.shape, np.float32)
    data[50] = 0
    return scans.Scan(np.ascontiguousarray(data), proj_geom, vol_geom, truth)


@pytest.mark.parametrize("options", [{}, {"penalty": "tv", "min_value": 0}, {"backend": "astra"}])
def test_slices_of_a_2d_geometry_are_independent(stack, options):
    whole = reconstruct(*stack.arguments, tolerance=2e-3, **options)
    assert whole.converged and not whole.image[50].any()
    for index in (20, 49, 97):
        alone = reconstruct(
            stack.sinogram[index],
            *stack.arguments[1:],
            regularization=whole.regularization,
            tolerance=2e-3,
            **options,
        )
        assert np.abs(whole.image[index] - alone.image).max() < 0.01


def as_3d(stack):
    return scans.Scan(
        stack.sinogram, geometry_3d("parallel3d", 100, 28, 1.0), astra.create_vol_geom(24, 24, 100)
    )


def test_a_3d_geometry_flips_y(stack):
    options = {"regularization": 1, "penalty": "identity", "tolerance": 1e-4}
    flat, solid = (reconstruct(*scan.arguments, **options).image for scan in (stack, as_3d(stack)))
    assert error(solid[:, ::-1], flat) < 1e-3


@pytest.mark.parametrize(("penalty", "strength"), [("gradient", 1), ("gradient", 30), ("tv", 0.5)])
def test_overlap_hides_the_cuts_between_coupled_slabs(stack, monkeypatch, penalty, strength):
    options = {"regularization": strength, "penalty": penalty, "tolerance": 1e-3}
    cut = reconstruct(*as_3d(stack).arguments, **options).image
    monkeypatch.setattr("astra_wmg.plan.slabs.COUPLED_SLICES", 100)
    whole = reconstruct(*as_3d(stack).arguments, **options).image
    assert whole[50].any() and error(cut[52:60], whole[52:60]) < 0.01


def test_several_slabs_continue_over_runs(stack):
    with algorithm(as_3d(stack), Regularization=1) as running:
        for _ in range(4):
            image = running.run(10)
    assert error(image, reconstruct(*as_3d(stack).arguments, regularization=1).image) < 0.02


def test_arrays_on_disk(stack, tmp_path):
    expected = reconstruct(*stack.arguments).image
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for make in (
            lambda name, shape: file.create_dataset(name, shape, "f4"),
            lambda name, shape: np.memmap(tmp_path / name, "f4", "w+", shape=shape),
            lambda name, shape: zarr.open(
                str(tmp_path / f"{name}.zarr"), mode="w", shape=shape, dtype="f4"
            ),
        ):
            source, out = make("in", stack.sinogram.shape), make("out", expected.shape)
            source[:] = stack.sinogram
            assert reconstruct(source, *stack.arguments[1:], out=out).image is out
            np.testing.assert_array_equal(out[:], expected)


def test_a_stack_is_read_slab_by_slab_and_checked_before_writing(stack):
    class Watched:
        shape, dtype, largest = stack.sinogram.shape, np.float32, 0

        def __getitem__(self, index):
            self.largest = max(self.largest, len(data[index]))
            return data[index]

    data, source, out = stack.sinogram.copy(), Watched(), np.full((100, 24, 24), 7.0)
    data[-1, 0, 0] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        reconstruct(source, *stack.arguments[1:], out=out)
    assert (out == 7).all() and source.largest == 32


@pytest.mark.parametrize("coupled", [False, True])
def test_dask_is_lazy_and_equal(stack, coupled):
    scan, mask = (
        as_3d(stack) if coupled else stack,
        np.random.default_rng(0).random((100, 21, 28)) < 0.99,
    )
    eager = reconstruct(*scan.arguments, sinogram_mask=mask)
    lazy = reconstruct(
        dask.array.from_array(scan.sinogram, (7, 10, -1)), *scan.arguments[1:], sinogram_mask=mask
    )
    assert isinstance(lazy.image, dask.array.Array) and lazy.regularization == eager.regularization
    assert error(lazy.image.compute(), eager.image) < 1e-5


def test_dask_refuses_a_lone_slice(scan):
    with pytest.raises(ValueError, match="one slice"):
        reconstruct(dask.array.from_array(scan.sinogram), *scan.arguments[1:])


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"nested": True, "margin": 3, "backend": "fourier"}])
def test_cluster_survives_a_killed_worker(stack, options):
    data = np.tile(stack.sinogram, (2 if options else 8, 1, 1))
    expected = reconstruct(data, *stack.arguments[1:], **options).image
    settings = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with distributed.LocalCluster(**settings) as cluster, distributed.Client(cluster) as client:
        lazy = reconstruct(
            dask.array.from_array(data, (32, -1, -1)), *stack.arguments[1:], **options
        ).image
        assert error(lazy.compute(), expected) < 1e-4

        def state():
            from astra_wmg.runtime.cache import SETUP_CACHE

            helpers = [t for t in threading.enumerate() if t.name.startswith("astra_wmg")]
            return sum("band" in key for key in SETUP_CACHE._entries), len(helpers)

        assert set(client.run(state).values()) <= {(1, 0), (0, 0)}
        before = set(client.run(os.getpid).values())
        blocks = client.compute(list(lazy.to_delayed().ravel()))
        while not any(block.done() for block in blocks):
            time.sleep(0.005)
        assert not all(block.done() for block in blocks)
        os.kill(min(before), 9)
        assert error(np.concatenate(client.gather(blocks)), expected) < 1e-4
        client.wait_for_workers(2)
        assert set(client.run(os.getpid).values()) != before


@given(
    kind=st.sampled_from(["cone", "helical", "parallel3d", "laminography"]),
    dims=st.tuples(*[st.integers(1, 22)] * 3),
    detector=st.tuples(st.integers(1, 45), st.integers(1, 20)),
    pitch=st.sampled_from([0.1, 0.45, 0.9, 1.0, 2.7]),
    height=st.sampled_from([1.0, 0.6, 2.0]),
    yaw=st.sampled_from([0, 0.2]),
    downward=st.booleans(),
    dtype=st.sampled_from(["float32", "float64"]),
)
def test_3d_kernels_give_josephs_weights(kind, dims, detector, pitch, height, yaw, downward, dtype):
    proj_geom = geometry_3d(kind, *detector, pitch)
    proj_geom = astra.geom_postalignment(proj_geom, (1.3, -0.4))
    vectors = proj_geom["Vectors"]
    vectors[:, 6:8] += yaw * vectors[:, [7, 6]] * [1, -1]
    vectors[:, 9:] *= -1 if downward else 1
    half = np.array([dims[2], dims[1], height * dims[0]]) / 2
    vol_geom = astra.create_vol_geom(*dims[1:], dims[0], *np.outer(half, [-1, 1]).ravel())
    projector = joseph(from_astra(proj_geom, vol_geom), np.dtype(dtype))
    if 0.4 < pitch <= 1 and height == 1:
        assert isinstance(projector, Upright) == (kind != "laminography")
    matrix, rng = scipy.sparse.vstack(list(projector.rows())), np.random.default_rng(0)
    x, y = (rng.standard_normal((*shape, 2)).astype(dtype) for shape in (dims, projector.dimsd))
    tolerance = 1e-3 if dtype == "float32" else 1e-8
    np.testing.assert_allclose(
        projector.forward(x).reshape(-1, 2), matrix @ x.reshape(-1, 2), atol=tolerance
    )
    np.testing.assert_allclose(
        projector.back(y).reshape(-1, 2), matrix.T @ y.reshape(-1, 2), atol=tolerance
    )


@pytest.mark.slow
def test_a_default_cone_run_takes_20_pairs():
    scan = scans.cone_scan(96, 140)
    result = reconstruct(*scan.arguments)
    exact = reconstruct(
        *scan.arguments, regularization=result.regularization, tolerance=2e-3, nested=False
    )
    assert result.converged and result.projections <= 40
    assert error(result.image, exact.image) < 0.015

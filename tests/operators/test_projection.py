import os
import subprocess
import sys

import astra
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pylops.utils import dottest

from astra_wmg import Projection
from astra_wmg.geometry import from_astra
from tests.builders import reference
from tests.builders.scans import error

KINDS = ("parallel", "parallel_vec", "fanflat", "fanflat_vec")


@pytest.mark.parametrize("kind", KINDS[:2])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_joseph_is_astras_linear_matrix(kind, dtype):
    scan = reference.small_scan(kind)
    operator = scan.operator(dtype=dtype)
    expected = reference.astra_matrix("linear", scan.proj_geom, scan.vol_geom)
    np.testing.assert_allclose(operator.todense(), expected, atol=3e-5)
    np.testing.assert_allclose(operator.H.todense(), expected.T, atol=3e-5)


@given(
    rows=st.integers(1, 40),
    columns=st.integers(1, 40),
    detectors=st.integers(1, 70),
    pitch=st.sampled_from([0.05, 0.3, 0.7, 1.0, 1.0, 1.4, 2.5, 7.0]),
    source=st.sampled_from([None, None, 3.3, 30.0, 500.0]),
    shift=st.sampled_from([0, 0.5, -7.3, 300]),
    batch=st.sampled_from([1, 2, 17, 35]),
    dtype=st.sampled_from(["float32", "float64"]),
    seed=st.integers(0, 99),
)
def test_any_geometry_gives_josephs_weights(
    rows, columns, detectors, pitch, source, shift, batch, dtype, seed
):
    rng = np.random.default_rng(seed)
    angles = np.append(np.arange(8) * np.pi / 4, rng.uniform(-7, 7, 5))
    kind = (
        ("parallel", pitch, detectors, angles)
        if source is None
        else ("fanflat", pitch, detectors, angles, source, 11)
    )
    proj_geom = astra.geom_postalignment(astra.create_proj_geom(*kind), shift)
    vol_geom = astra.create_vol_geom(rows, columns)
    operator, matrix = (
        Projection(proj_geom, vol_geom, dtype=dtype),
        reference.joseph_matrix(proj_geom, vol_geom),
    )
    x, y = (rng.standard_normal((size, batch)) for size in matrix.shape[::-1])
    tolerance = 2e-3 if dtype == "float32" else 1e-6
    np.testing.assert_allclose(operator.matmat(x), matrix @ x, atol=tolerance)
    np.testing.assert_allclose(operator.rmatmat(y), matrix.T @ y, atol=tolerance)
    assert operator.matmat(x).dtype == dtype


@pytest.mark.parametrize("kind", ["parallel", "fanflat"])
@pytest.mark.parametrize("shape", [(160, 200), (240, 150)], ids=["square pixels", "wide pixels"])
def test_analytic_line_integrals(kind, shape):
    distances = (90, 40) if kind == "fanflat" else ()
    proj_geom = astra.create_proj_geom(kind, 0.3, 260, reference.ANGLES, *distances)
    vol_geom = astra.create_vol_geom(*shape, -20, 30, -22, 18)
    image, expected = reference.ellipsoid(proj_geom, vol_geom, [7, -4], [15, 9])
    operator = Projection(proj_geom, vol_geom)
    assert error(operator @ image, expected) < 1e-3
    assert dottest(Projection(proj_geom, vol_geom, dtype="float64"), rtol=1e-8)


@pytest.mark.parametrize(
    ("kind", "kernel"),
    [
        ("parallel", "linear"),
        ("parallel_vec", "linear"),
        ("parallel", "line"),
        ("parallel_vec", "strip"),
        ("parallel", "distance_driven"),
        ("fanflat", "strip_fanflat"),
        ("fanflat_vec", "line_fanflat"),
    ],
)
def test_the_users_kernel_is_kept(kind, kernel):
    scan = reference.small_scan(kind, kernel)
    projector_id = astra.create_projector(kernel, scan.proj_geom, scan.vol_geom)
    operator = Projection.from_projector(projector_id)
    astra.projector.delete(projector_id)
    assert operator._projector.name == kernel.replace("linear", "joseph")
    matrix = reference.matrix_of(scan)
    assert error(operator @ scan.truth, matrix @ scan.truth.ravel()) < 1e-4
    assert error(operator.H @ scan.sinogram, matrix.T @ scan.sinogram.ravel()) < 1e-4


def test_strip_on_tall_pixels_stays_with_astra():
    proj_geom = astra.create_proj_geom("parallel", 1.0, 30, reference.ANGLES)
    vol_geom = astra.create_vol_geom(8, 16, -8, 8, -8, 8)
    with pytest.warns(UserWarning, match="ASTRA projects.*Backend"):
        assert Projection(proj_geom, vol_geom, "strip")._projector.name == "astra strip"


@pytest.mark.parametrize("kernel", ["linear", "line", "strip"])
def test_probe_recognises_kernels_despite_astras_drift_at_large_sizes(kernel):
    proj_geom = astra.create_proj_geom("parallel", 1.0, 2048, np.linspace(0, 3, 9))
    assert "astra" not in Projection(proj_geom, astra.create_vol_geom(2048), kernel)._projector.name


def test_threaded_astra_back_end_equals_astra():
    proj_geom = astra.create_proj_geom("parallel", 1.0, 128, np.linspace(0, 3, 101))
    vol_geom = astra.create_vol_geom(128)
    projector_id = astra.create_projector("strip", proj_geom, vol_geom)
    theirs, ours = astra.OpTomo(projector_id), Projection(proj_geom, vol_geom, "strip", "astra")
    image = np.random.default_rng(0).random((128, 128), np.float32)
    assert error(ours @ image, theirs.FP(image)) < 1e-5
    assert error(ours.H @ (ours @ image), theirs.BP(theirs.FP(image))) < 1e-5
    astra.projector.delete(projector_id)


def test_geometry_is_a_value():
    scan = reference.small_scan()
    one, other = (from_astra(scan.proj_geom, scan.vol_geom) for _ in range(2))
    assert one == other and hash(one) == hash(other)
    assert one != from_astra({**scan.proj_geom, "DetectorWidth": 0.5}, scan.vol_geom)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"type": "sparse_matrix"}, "'sparse_matrix' is not supported"),
        ({"type": "cone"}, "is 3D but the volume"),
        ({"DetectorWidth": 0}, "do not cross the detector"),
        ({"DetectorCount": 0}, "DetectorCount"),
        ({"ProjectionAngles": []}, "at least one view"),
        ({"ProjectionAngles": [0, np.nan]}, "finite"),
    ],
)
def test_bad_geometry(change, message):
    scan = reference.small_scan()
    with pytest.raises(ValueError, match=message):
        Projection({**scan.proj_geom, **change}, scan.vol_geom)


@pytest.mark.slow
def test_kernels_without_wide_registers_and_without_a_writable_cache():
    code = """
import numba.core.caching as caching
def refuse(self): raise OSError("read-only")
for kind in vars(caching).values():
    if isinstance(kind, type) and hasattr(kind, "ensure_cache_path"):
        kind.ensure_cache_path = refuse
import numpy as np
from tests.builders import reference, scans
from astra_wmg.projectors.native import kernels2d
from astra_wmg.runtime import simd
assert simd.REGISTER_BYTES == 32 and isinstance(kernels2d.forward._cache, caching.NullCache)
for kind in ("parallel", "fanflat"):
    scan = reference.small_scan(kind)
    matrix, operator = reference.matrix_of(scan), scan.operator()
    assert scans.error(operator @ scan.truth, matrix @ scan.truth.ravel()) < 1e-4
    assert scans.error(operator.H @ scan.sinogram, matrix.T @ scan.sinogram.ravel()) < 1e-4
"""
    env = {**os.environ, "NUMBA_CPU_NAME": "generic", "PYTHONPATH": os.pathsep.join(sys.path)}
    subprocess.run([sys.executable, "-c", code], env=env, check=True)

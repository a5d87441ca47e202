"""The kernels as they are compiled by a Numba that is newer than runtime/linking.py knows."""

import os
import sys

import numpy as np
import pytest

from tests.builders import phantoms, reference, scans
from tests.builders.harness import in_new_process


def errors():
    """Return how far a 2D pair is from ASTRA's matrix, and a cone beam from exact integrals."""
    scan = reference.small_scan("parallel", "linear")
    matrix, operator = reference.matrix_of(scan), scan.operator(backend="joseph")
    cone, ball = scans.cone_scan(24, 12), np.array([[1, 0.8, 0.7, 0.6, 0.1, 0, -0.1]])
    volume = phantoms.voxel_means(ball, (24, 24, 24), 3)
    exact = phantoms.cone_integrals(ball, 12, cone.proj_geom)
    data, back = cone.operator() @ volume, cone.operator().H @ cone.sinogram
    return {
        "forward": scans.error(operator @ scan.truth, matrix @ scan.truth.ravel()),
        "back": scans.error(operator.H @ scan.sinogram, matrix.T @ scan.sinogram.ravel()),
        "cone": scans.error(data, exact),
        "adjoint": abs(float(np.vdot(data, cone.sinogram) / np.vdot(volume, back)) - 1),
    }


@pytest.mark.slow
def test_kernels_are_right_with_the_next_numba(tmp_path):
    code = """
        import numba
        numba.version_info = numba.version_info._replace(short=(99, 0))
        from astra_wmg.runtime.linking import helper_options
        from tests.runtime.test_linking import errors
        out.update(errors(), linked="pipeline_class" in helper_options())
    """
    paths = {"NUMBA_CACHE_DIR": str(tmp_path), "PYTHONPATH": os.pathsep.join(sys.path)}
    out = in_new_process(code, {**os.environ, **paths})
    assert not out["linked"]
    compiled = {path.name.partition(".")[0] for path in tmp_path.rglob("*.nbc")}
    assert "kernels2d" in compiled and len(compiled) > 2
    assert max(out["forward"], out["back"], out["adjoint"]) < 1e-4
    assert out["cone"] < 0.05

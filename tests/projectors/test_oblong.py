"""ASTRA's CPU kernels on pixels that are higher than wide, where they step and measure wrongly."""

import astra
import numpy as np
import pytest
from scipy.sparse import vstack

from astra_wmg.geometry import from_astra
from astra_wmg.projectors.choice import Preference, choose_projector
from astra_wmg.projectors.toolbox.cpu import AstraCpu
from tests.builders import reference, scans
from tests.builders.harness import algorithm, solve
from tests.builders.scans import error

KERNELS = ("linear", "line", "distance_driven", "line_fanflat")
PLAIN = {"Margin": 0, "Rings": False, "BeamHardening": False}


@pytest.mark.parametrize("height", [1.05, 2, 9])
@pytest.mark.parametrize("kernel", KERNELS)
def test_our_kernels_have_astras_matrix(kernel, height):
    scan = scans.oblong(36, kernel, height)
    ours = choose_projector(from_astra(*scan.arguments[1:]), Preference(kernel))
    matrix, rng = reference.matrix_of(scan), np.random.default_rng(0)
    assert not isinstance(ours, AstraCpu)
    assert error(vstack(list(ours.rows())).toarray(), matrix) < 1e-3
    for batch in (1, 17):
        x, y = (rng.standard_normal((*each, batch), np.float32) for each in (ours.dims, ours.dimsd))
        assert error(ours.forward(x), matrix @ x.reshape(-1, batch)) < 1e-3
        assert error(ours.back(y), matrix.T @ y.reshape(-1, batch)) < 1e-3


@pytest.mark.parametrize("kernel", KERNELS)
def test_the_solve_gives_the_minimiser_and_the_misfit_of_astras_matrix(kernel):
    scan = scans.oblong(24, kernel)
    weights = np.random.default_rng(0).uniform(0.5, 2, scan.sinogram.shape)
    matrix, data = reference.matrix_of(scan), scan.sinogram.ravel()
    weighted = matrix.T * weights.ravel()
    expected = np.linalg.solve(weighted @ matrix + 3 * np.eye(matrix.shape[1]), weighted @ data)
    options = {"Penalty": "identity", "Regularization": 3, "Tolerance": 1e-5, **PLAIN}
    result = solve(scan, SinogramWeightId=weights, **options)
    misfit = np.sqrt(weights.ravel() @ (matrix @ expected - data) ** 2)
    assert error(result.image, expected) < 1e-3
    assert result.residuals[-1] == pytest.approx(misfit, 1e-3)


@pytest.mark.parametrize(("kernel", "height"), [("line", 2), ("line_fanflat", 1.5)])
def test_the_wrong_lengths_do_not_pass_for_faults_or_noise(kernel, height):
    scan = scans.oblong(128, kernel, height)
    with algorithm(scan, "CGLS") as cgls:
        before = error(cgls.run(20), scan.truth)
    result = solve(scan)
    assert not result.rings and result.projections < 40
    assert error(result.image, scan.truth) < 1.05 * before


def test_the_joseph_kernel_keeps_the_true_lengths():
    vol_geom = astra.create_vol_geom(8, 8, -4, 4, -8, 8)
    proj_geom = astra.create_proj_geom("parallel", 1, 2, np.array([0, np.pi / 2]))
    scan = scans.Scan(np.empty(0), proj_geom, vol_geom)
    assert (scan.operator() @ np.ones((8, 8)))[:, 0] == pytest.approx([16, 8])

"""Scans about x or y, and detectors on their side, take the kernels of an upright scan."""

import itertools
from dataclasses import replace

import astra
import numpy as np
import pytest
import scipy.sparse

from astra_wmg import reconstruct
from astra_wmg.projectors.native.turned import Turned
from tests.builders import scans, volumes
from tests.builders.scans import error

ORDERS = [*itertools.product(itertools.permutations(range(3)), (False, True))]
# Some of these parallel rays run at exactly 45 degrees, and none stays within a slice.
PARALLEL = astra.create_proj_geom("parallel3d", 0.9, 0.8, 9, 12, np.arange(8) * np.pi / 4)


@pytest.mark.parametrize(("axes", "on_its_side"), ORDERS)
@pytest.mark.parametrize("beam", ["cone", "rolled helix", "parallel"])
def test_the_matrix_is_that_of_the_general_kernel(beam, axes, on_its_side):
    scan = volumes.orbit_scan("circle", (7, 10, 11), 8)
    if beam == "rolled helix":
        scan = volumes.orbit_scan("helix", (7, 10, 11), 8, roll=2)
    elif beam == "parallel":
        scan = replace(scan, proj_geom=PARALLEL, sinogram=np.zeros((9, 8, 12)))
    projector = volumes.reordered(scan, axes, on_its_side).operator(dtype="f8")._projector
    assert isinstance(projector, Turned) == (on_its_side or axes[0] != 0)
    matrix, rng = scipy.sparse.vstack([*projector.rows()]), np.random.default_rng(0)
    images, data = (rng.standard_normal((*shape, 2)) for shape in (projector.dims, projector.dimsd))
    assert error(projector.forward(images), matrix @ images.reshape(-1, 2)) < 1e-6
    assert error(projector.back(data), matrix.T @ data.reshape(-1, 2)) < 1e-6


@pytest.mark.parametrize(("axes", "on_its_side"), [((1, 0, 2), False), ((2, 1, 0), True)])
def test_the_minimiser_does_not_depend_on_the_order_of_the_axes(axes, on_its_side):
    scan, options = scans.cone_scan(24, 30), {"regularization": 5, "tolerance": 1e-3}
    options |= {"margin": 0, "rings": False}
    ours = reconstruct(*volumes.reordered(scan, axes, on_its_side).arguments, **options).image
    assert error(ours, reconstruct(*scan.arguments, **options).image.transpose(axes)) < 0.005

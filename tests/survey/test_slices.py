"""Stacks whose slices differ in their noise."""

from dataclasses import replace

import astra
import dask.array
import numpy as np
import pytest

from astra_wmg import reconstruct
from tests.builders import orbits, scans, scripts
from tests.builders.scans import error

BINS = scripts.energy_bins(96, [2e2, 3e3, 1e5, 1e5, 1e2], [3, 2, 1, 1, 0.3])
# The same noise, on an object that fades.
FADING = scripts.energy_bins(96, [1e4] * 4, [1, 0.3, 0.1, 0.06])
# In all but the first, the largest line integral is about as large as its noise, or smaller.
STARVED = scripts.energy_bins(96, [1e4, 50, 20, 10, 100], [2, 0.3, 1, 2, 0.1], seed=9)


@pytest.mark.parametrize("penalty", ["auto", "huber"])
@pytest.mark.parametrize("stack", [BINS, FADING, STARVED], ids=["bins", "fading", "starved"])
def test_no_slice_is_worse_than_by_cgls_at_its_best(stack, penalty):
    images = reconstruct(*stack.arguments, penalty=penalty).image
    for image, data, truth in zip(images, stack.sinogram, stack.truth, strict=True):
        assert error(image, truth) < orbits.best_cgls(replace(stack, sinogram=data, truth=truth))[0]


@pytest.mark.parametrize("penalty", ["auto", "huber"])
def test_the_numbers_of_the_slices_pass_back(penalty):
    first = reconstruct(*BINS.arguments, penalty=penalty)
    assert len(first.regularization) == 5 and first.regularization[2] == first.regularization[3]
    again = reconstruct(
        *BINS.arguments, regularization=first.regularization, edge_scale=first.edge_scale
    )
    assert error(again.image, first.image) < 1e-4


def test_a_3d_geometry_and_dask_get_numbers_for_their_slices_too():
    expected = reconstruct(*BINS.arguments).image
    lazy = reconstruct(dask.array.from_array(BINS.sinogram), *BINS.arguments[1:]).image
    assert error(lazy.compute(), expected) < 1e-3
    rows = astra.create_proj_geom("parallel3d", 1, 1, 5, 96, BINS.proj_geom["ProjectionAngles"])
    solid = reconstruct(BINS.sinogram, rows, astra.create_vol_geom(96, 96, 5)).image[:, ::-1]
    assert max(map(error, solid, expected)) < 0.05


@pytest.mark.parametrize("noise", [0, 0.003, 0.03])
def test_a_specimen_that_ends_in_air_has_one_lambda(noise):
    proj_geom, grid = scans.projection_geometry("parallel", 64, 60), astra.create_vol_geom(64)
    plane = scans.Scan(None, proj_geom, grid).operator()
    data = np.array([plane @ each for each in scans.ellipsoids((40, 64, 64))])
    data = scans.add_noise(data, noise, poisson=True)
    assert isinstance(reconstruct(data, proj_geom, grid, 1).regularization, float)


@pytest.mark.parametrize(("last", "is_shared"), [(0.1, True), (1, False)])
def test_a_round_field_does_not_make_slices_differ_in_their_noise(last, is_shared):
    scan = scans.realistic("Foam", 64, 60, 0)
    data = np.array(
        [scans.add_noise(scan.sinogram, n, seed=k) for k, n in enumerate([0.1] * 5 + [last])]
    )
    lit = np.abs(np.arange(64) - 31.5) < np.array([12, 20, 32, 32, 28, 32])[:, None, None]
    mask = np.broadcast_to(lit, data.shape)
    found = reconstruct(data, *scan.arguments[1:], 1, sinogram_mask=mask, margin=0).regularization
    assert isinstance(found, float) == is_shared


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"regularization": [1, 2]}, "is for 2 slices"),
        ({"regularization": [1] * 5, "penalty": "huber"}, "must both be given"),
        ({"regularization": [1] * 5, "edge_scale": [1, 2]}, "of the stack's length"),
        ({"regularization": [1, 1, -1, 1, 1]}, ">= 0"),
    ],
)
def test_wrong_lists_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        reconstruct(*BINS.arguments, **options)

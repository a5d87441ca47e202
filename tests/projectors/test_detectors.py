"""Curved detectors, and detectors whose columns lean."""

from dataclasses import replace
from unittest.mock import patch

import astra
import numpy as np
import pytest
import scipy.sparse
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from astra_wmg import Projection, align, reconstruct
from astra_wmg.alignment.offsets import Shifts
from astra_wmg.geometry import from_astra
from astra_wmg.multigrid.binning import Binning
from astra_wmg.projectors.native import kernels_matched, kernels_sheared
from astra_wmg.projectors.native.sheared import Sheared
from astra_wmg.projectors.native.upright import Upright
from astra_wmg.solvers.cg import CG
from tests.builders import phantoms, volumes
from tests.builders.harness import note, solve
from tests.builders.scans import error


@pytest.fixture(scope="module")
def curved():
    return volumes.orbit_scan("curved", (48, 64, 64), 96)


@settings(max_examples=40)
@given(
    orbit=st.sampled_from(volumes.ORBITS),
    roll=st.sampled_from([0, 0.01, 0.3, -2]),
    pitch=st.sampled_from([0, 0.01]),
    size=st.sampled_from([9, 20, 45]),
    upside_down=st.booleans(),
    parallel=st.booleans(),
)
def test_the_kernels_along_z_give_josephs_matrix(orbit, roll, pitch, size, upside_down, parallel):
    proj_geom = volumes.orbit_scan(orbit, (20, 16, 18), 8, roll=roll or 1e-12).proj_geom
    vectors = proj_geom["Vectors"]
    vectors[:, 9:11] += pitch * vectors[:, :2] / 60
    vectors[:, 9:12] *= -1 if upside_down else 1
    if parallel and orbit != "curved":
        proj_geom["type"], vectors[:, 2] = "parallel3d_vec", 3
    vol_geom = astra.create_vol_geom(size, size + 3, size - 1, -9, 9, -8, 8, -10, 10)
    operator, rng = Projection(proj_geom, vol_geom), np.random.default_rng(0)
    assert isinstance(operator._projector, Upright)
    x, y = (rng.standard_normal(count) for count in operator.shape[::-1])
    blocks = list(operator._projector.rows())
    parts = np.split(y, np.cumsum([block.shape[0] for block in blocks])[:-1])
    assert error(operator @ x, np.concatenate([block @ x for block in blocks])) < 1e-4
    assert error(operator.H @ y, sum(b.T @ p for b, p in zip(blocks, parts, strict=True))) < 1e-4


def _rolled(orbit, roll, shape, voxel, lift, upside_down):
    proj_geom = volumes.orbit_scan(orbit, (61, 20, 22), 7, roll=roll).proj_geom
    proj_geom["Vectors"][:, 9:12] *= -1 if upside_down else 1
    slices, rows, columns = shape
    window = np.outer(shape[::-1], [-voxel / 2, voxel / 2]) + np.array([[0], [0], [lift]])
    grid = astra.create_vol_geom(rows, columns, slices, *window.ravel())
    return from_astra(proj_geom, grid)


@settings(max_examples=40)
@given(
    orbit=st.sampled_from(volumes.ORBITS),
    roll=st.sampled_from([0, 0.3, -1, 2]),
    shape=st.tuples(st.integers(9, 70), st.integers(12, 30), st.integers(12, 30)),
    voxel=st.floats(0.93, 1.07),
    lift=st.floats(-30, 30),
    upside_down=st.booleans(),
)
def test_the_kernels_for_matched_rows_give_josephs_matrix(
    orbit, roll, shape, voxel, lift, upside_down
):
    geometry = _rolled(orbit, roll or 1e-12, shape, voxel, lift, upside_down)
    ours = Upright(geometry, np.dtype(np.float32))
    ours.shifts_loads = True
    assume(getattr(ours._kernels.back, "func", None) is kernels_matched.back)
    rng, matrix = np.random.default_rng(0), scipy.sparse.vstack(list(ours.rows()))
    x, y = (rng.standard_normal((*each, 1), np.float32) for each in (ours.dims, ours.dimsd))
    np.testing.assert_allclose(ours.forward(x).ravel(), matrix @ x.ravel(), atol=2e-3)
    np.testing.assert_allclose(ours.back(y).ravel(), matrix.T @ y.ravel(), atol=2e-3)


@settings(max_examples=40)
@given(
    orbit=st.sampled_from(volumes.ORBITS),
    roll=st.sampled_from([0.05, 0.3, -1, 2]),
    shape=st.tuples(st.integers(9, 70), st.integers(12, 30), st.integers(12, 30)),
    voxel=st.floats(0.65, 1.6),
    lift=st.floats(-20, 20),
    upside_down=st.booleans(),
)
def test_the_sheared_kernels_are_within_the_lean_of_josephs_matrix(
    orbit, roll, shape, voxel, lift, upside_down
):
    geometry = _rolled(orbit, roll, shape, voxel, lift, upside_down)
    ours = Sheared(geometry, np.dtype(np.float32))
    ours.shifts_loads = False
    assume(getattr(ours._kernels.back, "func", None) is kernels_sheared.back)
    rng, matrix = np.random.default_rng(0), scipy.sparse.vstack(list(ours.rows()))
    x, y = (rng.standard_normal((*each, 1), np.float32) for each in (ours.dims, ours.dimsd))
    lean, (forward, back) = np.radians(abs(roll)), (ours.forward(x).ravel(), ours.back(y).ravel())
    assert error(forward, matrix @ x.ravel()) < lean
    assert error(back, matrix.T @ y.ravel()) < lean
    gap = abs(forward @ y.ravel() - back @ x.ravel())
    assert gap < 1e-4 * np.linalg.norm(forward) * np.linalg.norm(y)


@pytest.mark.parametrize(("tolerance", "hands_over"), [(0.01, False), (0.001, True)])
def test_a_rolled_detector_begins_sheared_and_ends_at_the_exact_minimiser(tolerance, hands_over):
    scan = volumes.orbit_scan("circle", (48, 48, 48), 60, roll=1)
    given = {"regularization": 20, "margin": 0, "rings": False, "beam_hardening": False}
    exact = reconstruct(*scan.arguments, backend="joseph", tolerance=2e-4, **given)
    with patch.object(CG, "continue_with", autospec=True, side_effect=CG.continue_with) as going_on:
        ours = reconstruct(*scan.arguments, tolerance=tolerance, **given)
    assert "sheared" in note(ours, "plan") and "sheared" not in note(exact, "plan")
    assert going_on.called == hands_over
    assert error(ours.image, exact.image) < 1.5 * tolerance


@pytest.mark.parametrize("roll", [0, 20], ids=["along z", "general"])
def test_a_curved_detector_against_exact_integrals(roll):
    proj_geom = volumes.orbit_scan("curved", (48, 64, 64), 12, roll=roll).proj_geom
    proj_geom["Vectors"][:, 12] = 40
    flat = {**proj_geom, "type": "cone_vec", "Vectors": proj_geom["Vectors"][:, :12]}
    shapes, vol_geom = (
        np.array([[1, 0.8, 0.5, 0.4, 0.1, 0.3, -0.4]]),
        astra.create_vol_geom(64, 64, 64),
    )
    exact, volume = (
        phantoms.cone_integrals(shapes, 32, proj_geom),
        phantoms.voxel_means(shapes, (64,) * 3, 2),
    )
    assert error(Projection(proj_geom, vol_geom) @ volume, exact) < 0.025
    assert error(Projection(flat, vol_geom) @ volume, exact) > 0.1


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["WMG", "WMG-MBIR"])
def test_it_reconstructs_as_well_as_a_flat_one(curved, kind):
    flat = volumes.orbit_scan("circle", (48, 64, 64), 96)
    ours, other = (solve(each, kind=kind) for each in (curved, flat))
    assert ours.converged and not ours.rings and ours.margin == 0
    assert error(ours.image, curved.truth) < 1.1 * error(other.image, flat.truth)


@pytest.mark.parametrize("columns", [26, 27])
def test_shadows_and_binned_pixels_lie_on_the_cylinder(columns):
    geometry = from_astra(*volumes.orbit_scan("curved", (12, 20, columns), 1, 3).arguments[1:])
    point = 0.3 * geometry.vectors[0, 0] + 0.7 * geometry.points(2.5, np.array([22.25]))[0, 0]
    np.testing.assert_allclose(geometry.pixels_of(point), [[2.5, 22.25]])
    binned = Binning(geometry).coarse.points(1, np.arange(13))
    np.testing.assert_allclose(2 * binned + 0.5, geometry.points(2.5, 2 * np.arange(13) + 0.5))


def test_its_axis_is_found(curved):
    wrong = Shifts(2.6).applied(curved.proj_geom)
    found = align(curved.sinogram, wrong, curved.vol_geom)
    assert found["type"] == "cyl_cone_vec"
    assert np.abs(found["Vectors"] - curved.proj_geom["Vectors"])[:, 3:6].max() < 0.3


@pytest.mark.parametrize(("last", "message"), [(12, "13 numbers"), (13, "must be above 0")])
def test_its_radius_is_checked(curved, last, message):
    vectors = (curved.proj_geom["Vectors"] * [*[1] * 12, 0])[:, :last]
    with pytest.raises(ValueError, match=message):
        reconstruct(*replace(curved, proj_geom={**curved.proj_geom, "Vectors": vectors}).arguments)

import astra
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from astra_wmg import Projection, reconstruct
from astra_wmg.geometry import from_astra
from astra_wmg.multigrid.binning import Binning
from astra_wmg.objective.batch import Batch
from astra_wmg.objective.bounds import Bounds
from astra_wmg.objective.system import System
from astra_wmg.plan import stages
from astra_wmg.projectors.choice import Preference, choose_projector
from tests.builders import phantoms, reference, scans
from tests.builders.harness import algorithm, solve
from tests.builders.scans import error


def binned(proj_geom, vol_geom, data, weights=None):
    fine = choose_projector(from_astra(proj_geom, vol_geom), Preference(), "joseph")
    binning = Binning(fine.geometry)
    batch = Batch(System(fine, weights), data[..., None].astype("f4"), None, Bounds())
    return binning, binning.bin(batch, choose_projector(binning.coarse, Preference(), "joseph"))


@given(
    kind=st.sampled_from(["parallel", "fanflat", "parallel3d", "cone"]),
    shape=st.tuples(*[st.integers(36, 45)] * 3),
    detector=st.tuples(*[st.integers(50, 59)] * 2),
    views=st.integers(5, 70),
    order=st.sampled_from(["even", "shuffled", "uneven"]),
    shift=st.sampled_from([0, 2.3]),
)
def test_binned_data_fit_the_binned_geometry(kind, shape, detector, views, order, shift):
    rng, solid = np.random.default_rng(views), kind in ("parallel3d", "cone")
    angles = np.linspace(0, np.pi, views, endpoint=False)
    angles = {"even": angles, "shuffled": rng.permutation(angles), "uneven": angles**2}[order]
    distances = (120, 30) if kind in ("fanflat", "cone") else ()
    sizes = (1.0, 1.1, *detector) if solid else (1.0, detector[0])
    proj_geom = astra.create_proj_geom(kind, *sizes, angles, *distances)
    proj_geom = astra.geom_postalignment(proj_geom, shift)
    vol_geom = astra.create_vol_geom(*shape[: 2 + solid])
    centre, radii = [3, -2, 1][: 2 + solid], [14, 11, 12][: 2 + solid]
    image, data = reference.ellipsoid(proj_geom, vol_geom, centre, radii)
    binning, batch = binned(proj_geom, vol_geom, data)
    coarse = binning.restrict(image[..., None].astype("f4"))
    assert error(batch.system.forward(coarse), batch.data) < 0.035
    assert error(binning.interpolate(coarse), image) < 0.04
    # The dicts describe the same scan, as a GPU needs them to.
    again = Projection(binning.coarse.proj_geom, binning.coarse.vol_geom, backend="joseph")
    assert error(again @ coarse[..., 0], batch.data) < 0.035


@pytest.mark.parametrize(
    ("angles", "expected"),
    [
        (np.linspace(0, np.pi, 128, endpoint=False), 64),
        (np.random.default_rng(0).permutation(128) * np.pi / 128, 64),
        (np.linspace(0, np.pi, 16, endpoint=False), 16),
        (np.append(np.arange(20) * 0.01, 1 + np.arange(5) * 0.3), 15),
    ],
    ids=["dense", "shuffled", "sparse", "mixed"],
)
def test_only_close_views_merge(angles, expected):
    geometry = astra.create_proj_geom("parallel", 1.0, 128, angles), astra.create_vol_geom(128)
    assert Binning(from_astra(*geometry)).coarse.dimsd == (expected, 64)


def test_views_of_one_angle_that_see_different_parts_do_not_merge():
    proj_geom = astra.geom_2vec(astra.create_proj_geom("parallel", 1.0, 32, np.zeros(2)))
    proj_geom["Vectors"][1, 2] = 20
    assert Binning(from_astra(proj_geom, astra.create_vol_geom(64))).coarse.dimsd[0] == 2


def test_binning_takes_weighted_means():
    geometry = astra.create_proj_geom("parallel", 1.0, 4, [0, 0.01]), astra.create_vol_geom(4)
    data, weights = np.array([[1, 2, 0, 0], [3, 9, 0, 0]]), np.array([[1, 2, 0, 0], [1, 0, 0, 0]])
    binning, batch = binned(*geometry, data, weights[..., None].astype("f4"))
    np.testing.assert_allclose(batch.data.ravel(), [2, 0])
    np.testing.assert_allclose(binning.rays * batch.system.weights.ravel(), [4, 0])


@pytest.mark.parametrize("penalty", ["identity", "gradient"])
@pytest.mark.parametrize("kind", ["parallel", "parallel_vec", "fanflat", "fanflat_vec"])
def test_nested_solve_gives_the_dense_solution(kind, penalty):
    scan, rng = reference.small_scan(kind), np.random.default_rng(0)
    weights, mask = rng.uniform(0.2, 3, scan.sinogram.shape), rng.random((13, 18)) < 0.9
    expected = reference.minimiser(
        reference.matrix_of(scan), scan.sinogram, (13, 18), penalty, 0.7, weights, mask
    )
    options = {"SinogramWeightId": weights, "ReconstructionMaskId": mask, "Penalty": penalty}
    image = solve(scan, 200, Nested=True, Regularization=0.7, Tolerance=1e-4, **options).image
    assert error(image, expected) < 1e-3


@pytest.mark.parametrize("options", [{}, {"regularization": 0}, {"penalty": "tv", "min_value": 0}])
@pytest.mark.parametrize(("size", "detectors", "views"), [(1, 1, 1), (3, 1, 2), (2, 5, 3)])
def test_the_smallest_scans_can_be_nested(size, detectors, views, options):
    proj_geom = astra.create_proj_geom("parallel", 1.0, detectors, np.linspace(0, 2, views))
    operator = Projection(proj_geom, vol_geom := astra.create_vol_geom(size))
    data = operator @ np.ones((size, size))
    image = reconstruct(data, proj_geom, vol_geom, nested=True, **options).image
    assert error(operator @ image, data) < 0.15


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "views", "name"),
    [
        ("parallel", 250, "Shepp-Logan"),
        ("fan", 300, "Foam"),
        ("wedge", 170, "Shepp-Logan"),
        ("wedge", 170, "Photograph"),
        ("parallel", 32, "Foam"),
    ],
)
@pytest.mark.parametrize("levels", [2, 3])
def test_the_stop_sees_slow_modes_and_lambda_is_as_good(kind, views, name, levels, monkeypatch):
    """The detector is as wide as the image, so few views see its corners."""
    if levels == 3:
        monkeypatch.setitem(stages._COARSEST_WORK, 2, 0)
        monkeypatch.setattr(stages, "_SHORTEST_SIDE", 40)
    scan = scans.realistic(name, 251, views, 0.015, kind)
    nested, flat = (reconstruct(*scan.arguments, nested=each) for each in (True, False))
    exact = reconstruct(
        *scan.arguments, 400, regularization=nested.regularization, tolerance=1e-3, nested=False
    )
    assert nested.converged and error(nested.image, exact.image) < 0.015
    assert error(nested.image, scan.truth) < 1.03 * error(flat.image, scan.truth)
    assert nested.regularization == flat.regularization


def test_a_tight_tolerance_is_kept():
    scan = scans.realistic("Shepp-Logan", 200, 200)
    nested, flat = (
        reconstruct(*scan.arguments, 500, regularization=40, tolerance=tolerance, nested=each)
        for each, tolerance in ((True, 1e-3), (False, 1e-4))
    )
    assert error(nested.image, flat.image) < 2e-3


@pytest.mark.slow
def test_a_large_default_run_takes_ten_pairs():
    scan = scans.realistic("Shepp-Logan", 1024, 896, averaged=False)
    result = solve(scan)
    assert result.converged and result.projections <= 20
    assert result.projections < solve(scan, Nested=False).projections


@pytest.mark.slow
def test_nesting_saves_most_on_a_large_wedge():
    scan = scans.realistic("Shepp-Logan", 512, 340, kind="wedge", averaged=False)
    assert solve(scan).projections < 0.85 * solve(scan, Nested=False).projections


@pytest.mark.parametrize("options", [{}, {"Penalty": "tv", "MinConstraint": 0}])
def test_repeated_runs_continue(scan, options):
    with algorithm(scan, Nested=True, Tolerance=0, **options) as running:
        running.run(2)
        expected = solve(scan, 5, Nested=True, Tolerance=0, **options).image
        np.testing.assert_array_equal(running.run(3), expected)


@pytest.mark.parametrize("options", [{}, {"penalty": "tv"}])
def test_a_good_start_is_kept_and_a_bad_one_replaced(scan, options):
    options = {"regularization": 1, "nested": True, **options}
    done = reconstruct(*scan.arguments, tolerance=1e-4, **options).image
    starts = np.stack([done, 5 - done, 0 * done])
    good, bad, cold = reconstruct(
        np.stack([scan.sinogram] * 3), *scan.arguments[1:], 1, x0=starts, **options
    ).image
    assert error(good, done) < error(cold, done) / 3 and error(bad, cold) < 0.03


def test_when_auto_nests(monkeypatch):
    from astra_wmg.reconstruction import levels

    built, nest = [], levels.nest
    monkeypatch.setattr(levels, "nest", lambda *args: built.append(nest(*args)) or built[-1])
    large, small = (scans.realistic("Foam", size, size) for size in (400, 256))
    for options in ({"Cycle": "pruned"}, {"Levels": 5}, {"Nested": "no"}, {"kind": "BICGSTAB"}):
        solve(large, 1, Regularization=9, **options)
    solve(small, 1)
    assert not built
    solve(large, 1, Levels="auto")
    fine, coarse = built[0]
    assert (fine.cycle.name, coarse.cycle.name) == ("filter", "pruned cycle")
    assert coarse.batch.data.shape == (200, 200, 1) and coarse.batch.system.tally.share == 1 / 8


@pytest.mark.parametrize(
    "kernel, kind, views, is_nested",
    [
        ("linear", "parallel", 200, False),
        ("strip", "parallel", 200, True),
        ("line_fanflat", "fan", 300, True),
        ("strip", "wedge", 140, False),
    ],
)
def test_a_kernel_whose_cycle_is_slow_to_build_nests_sooner(
    monkeypatch, kernel, kind, views, is_nested
):
    from astra_wmg.reconstruction import levels

    built, nest = [], levels.nest
    monkeypatch.setattr(levels, "nest", lambda *args: built.append(nest(*args)) or built[-1])
    scan = scans.realistic("Foam", 200, views, kind=kind, kernel=kernel)
    image = solve(scan).image
    assert bool(built) == is_nested
    assert error(image, solve(scan, 200, Tolerance=1e-3, Nested=False).image) < 0.01


def test_binned_stacks_keep_their_coupling():
    """One iteration is enough only if the binned objective stands for the fine one."""
    proj_geom = scans.projection_geometry("wedge", 48, 40)
    data = np.stack([phantoms.line_integrals(phantoms.foam(k, 5), 24, proj_geom) for k in range(6)])
    solid = astra.create_proj_geom("parallel3d", 1, 1, 6, 48, proj_geom["ProjectionAngles"])
    options = {"regularization": 100}
    first, last = (
        reconstruct(data, solid, astra.create_vol_geom(48, 48, 6), count, nested=nested, **options)
        for count, nested in ((1, True), (300, False))
    )
    assert error(first.image, last.image) < 0.02


def test_cone_beam():
    scan = scans.cone_scan(40, 60)
    nested = reconstruct(*scan.arguments, nested=True)
    flat = reconstruct(
        *scan.arguments, regularization=nested.regularization, tolerance=2e-3, nested=False
    )
    assert error(nested.image, flat.image) < 0.015

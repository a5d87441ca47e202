"""Our forms of ASTRA's other CPU kernels, and the Fourier projector."""

import _thread
import signal
from dataclasses import replace

import astra
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from pylops.utils import dottest

from astra_wmg import Projection, reconstruct
from astra_wmg.geometry import from_astra
from astra_wmg.projectors.rebinned import Rebinned
from astra_wmg.projectors.toolbox import astra_calls
from astra_wmg.solvers.base import LeastSquares
from tests.builders import reference, scans
from tests.builders.harness import algorithm, note, solve
from tests.builders.scans import error

KERNELS = ("line", "strip", "distance_driven", "line_fanflat", "strip_fanflat")
PARALLEL = ("linear", "line", "strip", "distance_driven")


def geometry_for(kernel, pitch, detectors, angles):
    kind = ("fanflat", pitch, detectors, angles, 90, 30)
    return astra.create_proj_geom(*kind if "fan" in kernel else ("parallel", *kind[1:4]))


def astras_matrix(kernel, proj_geom, vol_geom):
    """By projecting each pixel, since ASTRA's own matrix is not always its operator."""
    with astra_calls.temporary_projector(kernel, proj_geom, vol_geom) as projector_id:
        operator = astra.OpTomo(projector_id)
        return np.array([operator.FP(pixel).ravel() for pixel in np.eye(operator.shape[1])]).T


@pytest.mark.parametrize("kernel", KERNELS)
@settings(max_examples=12)
@given(
    shape=st.tuples(st.integers(1, 18), st.integers(1, 18)),
    detectors=st.integers(1, 40),
    pitch=st.sampled_from([0.06, 0.45, 1.0, 1.0, 1.4, 2.5]),
    pixel=st.sampled_from([1.0, 0.75]),
    batch=st.sampled_from([1, 17]),
    seed=st.integers(0, 99),
)
def test_every_entry_is_astras(kernel, shape, detectors, pitch, pixel, batch, seed):
    rng = np.random.default_rng(seed)
    # The first eight put rays on the edges and the corners of pixels.
    angles = np.append(np.arange(8) * np.pi / 4, rng.uniform(-7, 7, 5))
    proj_geom = geometry_for(kernel, pitch, detectors, angles)
    vol_geom = astra.create_vol_geom(
        *shape, *np.outer(shape[::-1], [-pixel / 2, pixel / 2]).ravel()
    )
    operator, matrix = (
        Projection(proj_geom, vol_geom, kernel),
        astras_matrix(kernel, proj_geom, vol_geom),
    )
    assert operator._projector.name == kernel
    rows = scipy.sparse.vstack(list(operator._projector.rows())).toarray()
    np.testing.assert_allclose(rows, matrix, atol=3e-3)
    x, y = (rng.standard_normal((size, batch)) for size in matrix.shape[::-1])
    np.testing.assert_allclose(operator.matmat(x), rows @ x, atol=3e-3)
    np.testing.assert_allclose(operator.rmatmat(y), rows.T @ y, atol=3e-3)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("detectors", [96, 97], ids=["through centres", "along edges"])
def test_the_usual_grids(kernel, detectors):
    proj_geom = astra.create_proj_geom(
        *(("fanflat", 1.5) if "fan" in kernel else ("parallel", 1.0)), detectors,
        np.linspace(0, 2 * np.pi, 48, endpoint=False), *(200, 100) * ("fan" in kernel),
    )  # fmt: skip
    ours, theirs = (
        Projection(proj_geom, astra.create_vol_geom(96), kernel, backend)
        for backend in ("auto", "astra")
    )
    rng = np.random.default_rng(0)
    x, y = rng.standard_normal(ours.dims), rng.standard_normal(ours.dimsd)
    assert ours._projector.name == kernel
    assert error(ours @ x, theirs @ x) < 2e-3 and error(ours.H @ y, theirs.H @ y) < 2e-3


@pytest.mark.slow
@pytest.mark.parametrize("kernel", ["line_fanflat", "strip"])
def test_float64_transposes(kernel):
    proj_geom = geometry_for(kernel, 0.9, 61, np.arange(40) * np.pi / 20)
    assert dottest(
        Projection(proj_geom, astra.create_vol_geom(40, 50), kernel, dtype="f8"), rtol=1e-9
    )


def test_the_rounding_of_strip_fanflat_is_astras():
    """The shadow of a constant image is smooth, away from that of its corners."""
    proj_geom = astra.create_proj_geom("fanflat", 1.55, 160, np.array([0.02, 0.03]), 920, 460)
    ours, theirs = (
        Projection(proj_geom, astra.create_vol_geom(460), "strip_fanflat", way)
        @ np.ones((460, 460))
        for way in ("auto", "astra")
    )
    assert error(ours, theirs) < 0.005 and np.abs(np.diff(ours, 4)).max() < 0.01


@pytest.mark.parametrize(("pitch", "detectors"), [(12, 12), (6, 24)])
def test_a_matrix_that_astra_cut_short_is_not_trusted(pitch, detectors):
    proj_geom = astra.create_proj_geom("fanflat", pitch, detectors, np.arange(20) * 0.31, 300, 0)
    scan = scans.Scan(np.empty(0), proj_geom, astra.create_vol_geom(96), kernel="strip_fanflat")
    operator = scan.operator(backend="astra")
    data = operator @ scans.shepp_logan(96)
    result = solve(
        scans.Scan(data, *scan.arguments[1:], kernel=scan.kernel),
        5,
        Regularization=1,
        Backend="astra",
    )
    assert result.residuals[-1] == pytest.approx(
        np.linalg.norm(operator @ result.image - data), 0.01
    )


@pytest.mark.parametrize("backend", ["auto", "astra"])
def test_one_view_from_an_astra_script(backend):
    scan = scans.simulate(scans.shepp_logan(32), 1, noise=0, kernel="strip")
    assert (
        error(
            scan.operator() @ solve(scan, Regularization=0.01, Backend=backend).image, scan.sinogram
        )
        < 0.01
    )


def test_ctrl_c_stops_astras_projector_after_one_short_call(monkeypatch, request):
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, handler))
    geometry = scans.projection_geometry("parallel", 1024, 900), astra.create_vol_geom(1024)
    operator, project, views = Projection(*geometry, "strip", "astra"), astra_calls.project, []

    def interrupted(source, back, proj_geom, *rest):
        views.append(len(proj_geom["ProjectionAngles"]))
        if len(views) == 1:
            _thread.interrupt_main()
        return project(source, back, proj_geom, *rest)

    monkeypatch.setattr(astra_calls, "project", interrupted)
    with pytest.raises(KeyboardInterrupt):
        operator @ np.ones(operator.dims)
    assert sum(views) < 90


@given(
    kernel=st.sampled_from(PARALLEL),
    shape=st.tuples(st.integers(40, 60), st.integers(40, 60)),
    pitch=st.sampled_from([0.4, 1.0, 1.7]),
    detectors=st.integers(20, 90),
    shift=st.sampled_from([0, 0.5, -7.3]),
    dtype=st.sampled_from(["float32", "float64"]),
)
@settings(max_examples=20)
def test_fourier_is_close_to_astras_kernel(kernel, shape, pitch, detectors, shift, dtype):
    proj_geom = astra.create_proj_geom("parallel", pitch, detectors, reference.ANGLES)
    proj_geom = astra.geom_postalignment(proj_geom, shift)
    vol_geom = astra.create_vol_geom(*shape, -20, shape[1] - 20, -18, shape[0] - 18)
    image, _ = reference.ellipsoid(proj_geom, vol_geom, [2, 1], [17, 13])
    ours, theirs = (
        Projection(proj_geom, vol_geom, kernel, way, dtype) for way in ("fourier", "astra")
    )
    assert error(ours @ image, theirs @ image) < (4e-3 if kernel == "line" else 2e-3)
    x, y = (
        np.stack([image.ravel(), image.ravel() ** 2], 1),
        np.random.default_rng(0).random((ours.shape[0], 2)),
    )
    np.testing.assert_allclose(
        y.T @ ours.matmat(x), ours.rmatmat(y).T @ x, 2e-5 if dtype == "float32" else 1e-10
    )


def test_fourier_refuses_a_fan():
    scan = reference.small_scan("fanflat")
    with pytest.raises(ValueError, match="parallel rays"):
        reconstruct(*scan.arguments, backend="fourier")


@pytest.mark.parametrize("nested", [False, True])
@pytest.mark.parametrize("kernel", PARALLEL)
def test_a_fourier_solve_ends_on_the_users_kernel(kernel, nested):
    scan, rng = reference.small_scan("parallel_vec", kernel), np.random.default_rng(0)
    weights, mask = rng.uniform(0.3, 2, scan.sinogram.shape), rng.random((13, 18)) < 0.9
    matrix = astras_matrix(kernel, scan.proj_geom, scan.vol_geom)
    expected = reference.minimiser(matrix, scan.sinogram, (13, 18), "gradient", 2, weights, mask)
    options = {"SinogramWeightId": weights, "ReconstructionMaskId": mask, "Nested": nested}
    result = solve(scan, Backend="fourier", Regularization=2, Tolerance=1e-4, **options)
    assert result.converged and error(result.image, expected) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(("strength", "exact"), [(3000, False), (25, True)])
@pytest.mark.parametrize("options", [{}, {"MinConstraint": 0}])
def test_only_rough_images_need_the_exact_kernel(monkeypatch, strength, exact, options):
    calls, switch = [], LeastSquares.continue_with
    monkeypatch.setattr(LeastSquares, "continue_with", lambda *args: calls.append(switch(*args)))
    scan = scans.realistic("Shepp-Logan", 256, 256, kernel="linear")
    with algorithm(scan, Backend="fourier", Regularization=strength, **options) as running:
        image = running.run(200)
    expected = solve(scan, 300, Regularization=strength, Tolerance=1e-3, Nested=False, **options)
    assert bool(calls) == exact and error(image, expected.image) < 0.015


@pytest.mark.parametrize("coupled", [False, True])
def test_fourier_on_stacks(coupled):
    scan = scans.realistic("Foam", 64, 64)
    data, geometry = np.stack([scan.sinogram * gain for gain in (1, 1.2, 0)]), scan.arguments[1:]
    if coupled:
        angles = scan.proj_geom["ProjectionAngles"]
        geometry = (
            astra.create_proj_geom("parallel3d", 1, 1, 3, 64, angles),
            astra.create_vol_geom(64, 64, 3),
        )
    ours, exact = (
        reconstruct(
            data, *geometry, regularization=60, backend=backend, nested=True, tolerance=tolerance
        )
        for backend, tolerance in (("fourier", None), ("joseph", 1e-4))
    )
    assert error(ours.image, exact.image) < 0.015


def test_slices_side_by_side_equal_single_ones():
    scan = scans.realistic("Foam", 64, 64)
    data = np.stack([scan.sinogram * gain for gain in (1, 2, 0, 3, 4)])
    options = {"regularization": 60, "backend": "fourier", "nested": True}
    stack, single = (reconstruct(each, *scan.arguments[1:], **options) for each in (data, data[4]))
    assert stack.converged and error(stack.image[4], single.image) < 1e-4
    assert error(2 * stack.image[1], single.image) < 1e-4 and not stack.image[2].any()


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("size", [33, 47, 65])
def test_back_projection_where_rays_run_through_pixel_centres(size, dtype):
    geometry = scans.projection_geometry("parallel", size, 40), astra.create_vol_geom(size)
    data = np.random.default_rng(0).random((40, size))
    expected = reference.joseph_matrix(*geometry).T @ data.ravel()
    np.testing.assert_allclose(
        Projection(*geometry, dtype=dtype).H @ data.ravel(), expected, atol=1e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize("made_by", ["exact integrals", "astra"])
def test_the_misfit_of_strip_fanflat_is_the_one_that_astra_gives(made_by):
    scan = scans.realistic("Shepp-Logan", 460, 200, 0.005, kind="fan", kernel="strip_fanflat")
    theirs = scan.operator(backend="astra")
    if made_by == "astra":
        scan = replace(scan, sinogram=scans.add_noise(theirs @ scan.truth, 0.005))
    result = solve(scan, Regularization=50)
    misfit = np.linalg.norm(theirs @ result.image - scan.sinogram)
    assert result.residuals[-1] == pytest.approx(misfit, rel=0.01)


@pytest.mark.parametrize("kernel", ["linear", "strip_fanflat"])
@pytest.mark.parametrize(("shape", "pitch", "shift"), [((48, 48), 1.5, 0), ((40, 61), 2.2, 7.3)])
def test_rebinned_rays_are_close_to_the_fan_kernel(kernel, shape, pitch, shift):
    angles = np.random.default_rng(0).uniform(0, 7, 60)
    beam = astra.create_proj_geom("fanflat", pitch, 70, angles, 130, 60)
    grid = astra.create_vol_geom(
        *shape, *np.array([-1, 1]) * shape[1] / 2 + shift, -shape[0] / 2, shape[0] / 2
    )
    ours = Rebinned(from_astra(beam, grid), np.dtype(np.float32), kernel)
    image = np.outer(*(np.hanning(size) for size in shape)).astype(np.float32)
    image[10:20, 12:30] *= 1.5
    exact = (
        Projection(beam, grid, kernel, "astra") if kernel != "linear" else Projection(beam, grid)
    )
    shadow = ours.forward(image[..., None])
    assert error(shadow, exact @ image) < 0.005
    data = np.random.default_rng(1).random(shadow.shape, np.float32)
    assert np.vdot(shadow, data) == pytest.approx(np.vdot(image, ours.back(data)), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("strength", [3000, 250])
def test_a_fan_that_begins_in_fourier_space_ends_at_the_exact_minimiser(strength):
    scan = scans.realistic("Foam", 640, 800, kind="fan")
    quick = solve(scan, Regularization=strength)
    exact = solve(scan, Regularization=strength, Backend="joseph", Tolerance=2e-3)
    assert "640 x 640 by 'fourier'" in note(quick, "plan")
    assert error(quick.image, exact.image) < 0.015

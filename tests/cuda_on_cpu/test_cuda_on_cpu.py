"""ASTRA's CUDA calls on the CPU, against its own CPU algorithms and the rules of its kernels."""

import itertools
from dataclasses import replace

import astra
import astra.experimental
import numpy as np
import pylops
import pytest
import scipy.ndimage
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import astra_wmg
from astra_wmg.projectors.toolbox import astra_calls
from tests.builders import phantoms, scans, volumes
from tests.builders.harness import algorithm, astra_kernel, cgls_iterates, solve
from tests.builders.scans import error

pytestmark = pytest.mark.skipif(astra.use_cuda(), reason="there is a GPU")


@pytest.fixture
def scan():
    return scans.realistic("Foam", 40, 50, kernel="linear")


def image_by(scan, kind, *counts, **options):
    with algorithm(scan, kind, **options) as running:
        return [running.run(count) for count in counts or (1,)][-1]


def by_voxels(data, proj_geom, vol_geom, offset=(0, 0, 0)):
    """Back-project by the rule of ASTRA's kernels: each voxel reads the detector at its shadow."""
    vectors = (proj_geom if "Vectors" in proj_geom else astra.geom_2vec(proj_geom))["Vectors"]
    shape, window = astra.geom_size(vol_geom), vol_geom["option"]
    low, high = (np.array([window[f"Window{m}{a}"] for a in "XYZ"]) for m in ("Min", "Max"))
    sides = (high - low) / shape[::-1]
    points = low + (np.indices(shape)[::-1].reshape(3, -1).T + 0.5 + offset) * sides
    total, (rows, _, columns) = 0, data.shape
    for view, (source, middle, u, v) in zip(
        data.swapaxes(0, 1), vectors.reshape(-1, 4, 3), strict=True
    ):
        normal, cone = np.cross(u, v), proj_geom["type"].startswith("cone")
        rays = points - source if cone else source[None]
        reach = (middle - points) @ normal / (rays @ normal)
        places = np.linalg.lstsq(np.c_[v, u], (points + reach[:, None] * rays - middle).T)[0]
        places += [[(rows - 1) / 2], [(columns - 1) / 2]]
        values = scipy.ndimage.map_coordinates(view, places, float, order=1, mode="grid-constant")
        total += values * (1 + reach * cone) ** 2 * sides.prod() / np.linalg.norm(normal)
    return total.reshape(shape)


def tilted(proj_geom, degrees):
    level = astra.geom_2vec(proj_geom)
    turn = Rotation.from_euler("xy", [degrees, degrees / 2], degrees=True)
    return {**level, "Vectors": turn.apply(level["Vectors"].reshape(-1, 3)).reshape(-1, 12)}


@pytest.mark.parametrize("case", ["plain", "bounds", "masks", "relaxed"])
def test_sirt_is_astras(scan, case):
    rng = np.random.default_rng(0)
    options = {
        "bounds": {"MinConstraint": 0.2, "MaxConstraint": 1},
        "masks": {
            "SinogramMaskId": rng.random((50, 40)) < 0.8,
            "ReconstructionMaskId": rng.random((40, 40)) < 0.9,
        },
        "relaxed": {"Relaxation": 1.5},
    }.get(case, {})
    ours = image_by(replace(scan, kernel="cuda"), "SIRT_CUDA", 4, 0, 6, **options)
    assert error(ours, image_by(scan, "SIRT", 10, **options)) < 1e-3


def test_cgls_is_astras_and_restarts(scan):
    cuda = replace(scan, kernel=None)
    assert error(image_by(cuda, "CGLS_CUDA", 6), image_by(scan, "CGLS", 6)) < 5e-3
    first = image_by(scan, "CGLS", 3)
    rest = replace(scan, sinogram=scan.sinogram - scan.operator() @ first)
    assert error(image_by(cuda, "CGLS_CUDA", 3, 3), first + image_by(rest, "CGLS", 3)) < 1e-3


def test_edits_between_runs_count_and_the_residual_answers(scan):
    with algorithm(replace(scan, kernel="cuda"), "SIRT_CUDA") as running:
        first = running.run(3)
        misfit = np.linalg.norm(scan.operator() @ first - scan.sinogram)
        assert astra.algorithm.get_res_norm(running.id) == pytest.approx(misfit, 1e-3)
        running.volume[...] = 0
        assert error(running.run(3), first) < 1e-6


@pytest.mark.parametrize("kind", ["cone", "parallel3d"])
def test_3d_types_and_helpers(kind):
    scan = scans.cone_scan(20, 24)
    if kind == "parallel3d":
        scan = replace(
            scan, proj_geom=astra.create_proj_geom(kind, 1, 1, 20, 20, np.arange(24) / 8)
        )
    operator = scan.operator()
    data = astra.create_sino3d_gpu(scan.truth, *scan.arguments[1:])[1]
    back = astra.create_backprojection3d_gpu(data, *scan.arguments[1:])[1]
    assert error(data, operator @ scan.truth) < 1e-5
    assert error(back, by_voxels(data, *scan.arguments[1:])) < 1e-5
    pair = pylops.FunctionOperator(
        operator.matvec,
        lambda flat: by_voxels(flat.reshape(data.shape), *scan.arguments[1:]),
        *operator.shape,
    )
    pair.dims, pair.dimsd = operator.dims, operator.dimsd
    *_, expected = cgls_iterates(pair, scan.sinogram, 5)
    assert error(image_by(scan, "CGLS3D_CUDA", 5), expected) < 1e-3
    rows, columns = pair @ np.ones(operator.dims), pair.H @ np.ones(operator.dimsd)
    step = pair.H @ (scan.sinogram / np.where(rows > 1e-6, rows, np.inf))
    assert (
        error(image_by(scan, "SIRT3D_CUDA"), step / np.where(columns > 0, columns, np.inf)) < 1e-4
    )


@pytest.mark.parametrize("kind", ["hann", "projection", "sinogram", "rprojection", "rsinogram"])
def test_fbp_is_astras_with_any_filter(kind):
    scan, options = scans.realistic("Foam", 40, 50, 0, kernel="strip"), {"FilterD": 0.8}
    if kind != "hann":
        values = np.hanning(65) if kind[0] != "r" else np.array([-0.2, 0.1, 0.5, 0.3, 0.1, 0])
        values = np.outer(np.linspace(1, 2, 50 if "sino" in kind else 1), values)
        proj_geom = astra.create_proj_geom("parallel", 1, values.shape[1], np.zeros(len(values)))
        options = {"FilterSinogramId": astra.data2d.create("-sino", proj_geom, values)}
    ours = image_by(replace(scan, kernel="cuda"), "FBP_CUDA", FilterType=kind, **options)
    assert error(ours, image_by(scan, "FBP", FilterType=kind, **options)) < 0.1


def test_fdk_weighs_a_short_scan_only_if_asked():
    scan = scans.cone_scan(32, 80)
    short = replace(scan, sinogram=scan.sinogram[:, :50], proj_geom={
        **scan.proj_geom, "ProjectionAngles": scan.proj_geom["ProjectionAngles"][:50]
    })  # fmt: skip
    assert error(image_by(scan, "FDK_CUDA"), astra_wmg.fbp(*scan.arguments)) < 1e-3
    backward = short.views(np.arange(50)[::-1])
    weighed, plain = (image_by(short, "FDK_CUDA", ShortScan=each) for each in (True, False))
    assert error(image_by(backward, "FDK_CUDA", ShortScan=True), weighed) < 1e-4
    inside = np.s_[8:24, 5:27, 5:27]
    errors = [error(each[inside], scan.truth[inside]) for each in (weighed, plain)]
    assert errors[0] < 1.1 * error(astra_wmg.fbp(*short.arguments)[inside], scan.truth[inside])
    assert errors[0] < 0.9 * errors[1]


def test_supersampling_averages_over_the_detectors_pixels():
    def geometry(times):
        return astra.create_proj_geom("fanflat", 9 / times, 16 * times, np.arange(9.0), 200, 100)

    shapes, vol_geom = phantoms.SHEPP_LOGAN, astra.create_vol_geom(96)
    exact = phantoms.line_integrals(shapes, 48, geometry(6)).reshape(9, 16, 6).mean(axis=2)
    misses = []
    for count in (1, 6):
        made = astra.create_projector(
            "cuda", geometry(1), vol_geom, {"DetectorSuperSampling": count}
        )
        misses.append(
            error(astra.create_sino(phantoms.pixel_means(shapes, 48, 96), made)[1], exact)
        )
    assert misses[1] < 0.02 < 0.05 < misses[0]


def test_projectors_optomo_and_direct_calls():
    scan = scans.cone_scan(12, 10)
    made, expected = astra.create_projector("cuda3d", *scan.arguments[1:]), scan.operator()
    volume, data = scan.truth.astype("f4"), np.ones(scan.sinogram.shape, "f4")
    assert error(astra.OpTomo(made).FP(volume), expected @ volume) < 1e-5
    astra.experimental.direct_FPBP3D(made, volume, data, 0, "FP")
    assert error(data, 1 + expected @ volume) < 1e-5
    astra.experimental.direct_BP3D(made, volume, data)
    assert error(volume, by_voxels(data, *scan.arguments[1:])) < 1e-5
    ids = [astra.data3d.create("-vol", scan.vol_geom, value) for value in (1, 2)]
    total = astra.data3d.create("-sino", scan.proj_geom, 7)
    astra.experimental.do_composite_FP(made, ids, [total])
    assert error(astra.data3d.get(total), expected @ np.full(expected.dims, 3)) < 1e-5
    with pytest.raises(ValueError, match="float32 of shape"):
        astra.experimental.direct_FP3D(made, volume[1:], data)
    astra.projector3d.delete(made)
    with pytest.raises(astra.log.AstraError, match="not the id of an ASTRA projector"):
        astra.experimental.direct_FP3D(made, volume, data)


def test_pylops_cuda_engine():
    operator = pylops.medical.CT2D((32, 32), 1.0, 32, np.arange(20) * 0.15, engine="cuda")
    reference = pylops.medical.CT2D((32, 32), 1.0, 32, np.arange(20) * 0.15, engine="cpu")
    image = np.outer(np.hanning(32), np.hanning(32) ** 3).astype("f4")
    assert error(operator @ image, reference @ image) < 0.02
    data = reference @ image
    assert error((operator.H @ data)[5:-5, 5:-5], (reference.H @ data)[5:-5, 5:-5]) < 0.02


@pytest.mark.filterwarnings("error")
def test_the_swap_and_astras_helper_run_without_a_warning(scan):
    made = astra.create_projector("cuda", *scan.arguments[1:])
    for kind in ("FBP_CUDA", "SIRT_CUDA", "CGLS_CUDA"):
        assert (
            error(astra.create_reconstruction(kind, made, scan.sinogram, 20)[1], scan.truth) < 0.4
        )
    assert error(solve(replace(scan, kernel="cuda")).image, solve(scan).image) < 1e-3


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("CGLS_CUDA", {"MinConstraint": 0}, "'MinConstraint' has no effect on CGLS_CUDA"),
        ("SIRT_CUDA", {"Foo": 1}, "'Foo' has no effect"),
        ("BP_CUDA", {"DetectorSuperSampling": 2}, "no effect on BP_CUDA"),
        ("FBP_CUDA", {"FilterParameter": 2}, "with the FilterType 'ram-lak'"),
        ("EM_CUDA", {}, "zeros stay zeros"),
    ],
)
def test_no_option_is_dropped_silently(scan, kind, options, message):
    with pytest.warns(UserWarning, match=message):
        image_by(replace(scan, kernel=None), kind, **options)


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("DARTMASK_CUDA", {}, "does not serve 'DARTMASK_CUDA'"),
        ("SART_CUDA", {"SinogramMaskId": np.ones((50, 40))}, "takes no SinogramMaskId"),
        ("SART_CUDA", {"PixelSuperSampling": 2}, "takes no PixelSuperSampling"),
        ("SART_CUDA", {"ProjectionOrder": "golden"}, "random, sequential, custom"),
        ("SART_CUDA", {"ProjectionOrder": "custom", "ProjectionOrderList": [0, 50]}, "below 50"),
        ("EM_CUDA", {"ReconstructionMaskId": np.ones((40, 40))}, "takes no ReconstructionMaskId"),
        ("FDK_CUDA", {}, r"needs data objects of astra\.data3d"),
        ("CGLS_CUDA", {"SinogramMaskId": np.ones((50, 40))}, "takes no SinogramMaskId"),
        ("FBP_CUDA", {"FilterType": "ramp"}, "ram-lak"),
    ],
)
def test_what_is_not_served_raises(scan, kind, options, message):
    with pytest.raises(astra.log.AstraError, match=message):
        image_by(replace(scan, kernel=None), kind, **options)


@settings(max_examples=25, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.booleans(), st.sampled_from([0, 1, 8, 50, 180]), st.floats(0.3, 4), st.integers(1, 2))
def test_back_projection_goes_by_voxels(cone, degrees, pitch, points):
    kind, distances = ("cone", (60, 20)) if cone else ("parallel3d", ())
    level = astra.create_proj_geom(kind, pitch, 1.2 * pitch, 9, 11, np.arange(7.0), *distances)
    geometry = tilted(level, degrees), astra.create_vol_geom(7, 9, 18, -4, 5, -3, 2, -8, 7)
    data, volume = np.random.default_rng(0).random((9, 7, 11), "f4"), np.ones((18, 7, 9), "f4")
    made = astra.create_projector("cuda3d", *geometry, {"VoxelSuperSampling": points})
    astra.experimental.direct_BP3D(made, volume, data)
    offsets = itertools.product((np.arange(points) + 0.5) / points - 0.5, repeat=3)
    assert error(volume, np.mean([by_voxels(data, *geometry, each) for each in offsets], 0)) < 1e-4


def test_a_curved_detector_is_back_projected_close_to_the_transpose():
    scan = volumes.orbit_scan("curved", (16, 24, 24), 40)
    data = scipy.ndimage.gaussian_filter(scan.sinogram, (2, 0, 2))
    ours = astra.create_backprojection3d_gpu(data, *scan.arguments[1:])[1]
    assert error(ours[2:-2], (scan.operator().H @ data)[2:-2]) < 0.03


@pytest.mark.parametrize("kind", ["parallel", "fanflat"])
def test_a_fine_grid_in_2d_has_no_holes_and_the_transposes_scale(kind):
    proj_geom = astra.create_proj_geom(kind, 2, 20, [0.0], *[200, 100] * (kind == "fanflat"))
    scan = scans.Scan(np.ones((1, 20)), proj_geom, astra.create_vol_geom(32, 32, -4, 4, -4, 4))
    transposed = scan.operator().H @ scan.sinogram
    assert not transposed.all()
    np.testing.assert_allclose(image_by(scan, "BP_CUDA"), transposed.mean(), rtol=0.13)


def test_pixel_supersampling_is_the_mean_over_a_finer_grid(scan):
    scan = replace(scan, kernel=None)
    fine = replace(scan, vol_geom=astra.create_vol_geom(120, 120, -20, 20, -20, 20))
    expected = image_by(fine, "BP_CUDA").reshape(40, 3, 40, 3).sum(axis=(1, 3))
    assert error(image_by(scan, "BP_CUDA", PixelSuperSampling=3), expected) < 1e-5


def test_2d_weighting_makes_one_slice_a_fan_beam():
    angles, data = np.arange(30) * np.pi / 15, np.tile(np.hanning(40), (30, 1))
    fan = astra.create_proj_geom("fanflat", 1, 40, angles, 50, 30)
    config = {"type": "cuda3d", "ProjectionKernel": "2d_weighting"}
    config["ProjectionGeometry"] = astra.create_proj_geom("cone", 1, 1, 1, 40, angles, 50, 30)
    config["VolumeGeometry"] = astra.create_vol_geom(16, 16, 1, -8, 8, -8, 8, -0.2, 0.2)
    ours = astra.OpTomo(astra.projector3d.create(config)).BP(data[None])
    transposed = astra_wmg.Projection(fan, astra.create_vol_geom(16)).H @ data
    assert error(ours, transposed) < 0.02


@pytest.mark.parametrize("kind", ["FBP_CUDA", "FDK_CUDA"])
def test_the_images_of_chunks_of_views_add_up(kind):
    scan = (
        scans.cone_scan(24, 48)
        if kind == "FDK_CUDA"
        else scans.realistic("Foam", 40, 48, kind="fan")
    )
    chunks = np.split(np.arange(48), [1, 3, 15, 30])
    total = sum(len(each) / 48 * image_by(scan.views(each), kind) for each in chunks)
    assert error(total, image_by(scan, kind)) < 1e-4
    assert error(total, astra_wmg.fbp(*scan.arguments)) < 0.03


@pytest.mark.parametrize("degrees", [1, 20])
def test_fdk_takes_a_tilted_orbit(degrees):
    level = astra.create_proj_geom("cone", 2, 2, 32, 32, np.arange(60) * np.pi / 30, 100, 100)
    proj_geom = tilted(level, degrees)
    data = phantoms.cone_integrals(np.array([[1, 1, 1, 1, 0, 0, 0]]), 8, proj_geom)
    image = image_by(scans.Scan(data, proj_geom, astra.create_vol_geom(24, 24, 24)), "FDK_CUDA")
    assert image[10:14, 10:14, 10:14].mean() == pytest.approx(1, abs=degrees / 100 + 0.01)


def test_a_short_scan_leaves_a_parallel_beam_alone(scan):
    wedge = replace(scan.views(np.arange(30)), kernel=None)
    with pytest.warns(UserWarning, match="in a parallel beam"):
        short = image_by(wedge, "FBP_CUDA", ShortScan=True)
    np.testing.assert_array_equal(short, image_by(wedge, "FBP_CUDA"))


@pytest.mark.parametrize("kind", ["BP3D_CUDA", "FDK_CUDA", "SIRT3D_CUDA"])
def test_which_types_follow_a_change_of_geometry(kind):
    scan = scans.cone_scan(12, 10)
    turned = {**scan.proj_geom, "ProjectionAngles": scan.proj_geom["ProjectionAngles"] + 0.5}
    config = {"type": kind, "ReconstructionDataId": astra.data3d.create("-vol", scan.vol_geom)}
    config["ProjectionDataId"] = astra.data3d.create("-sino", scan.proj_geom, scan.sinogram)
    made = astra.algorithm.create(config)
    astra.data3d.change_geometry(config["ProjectionDataId"], turned)
    astra.algorithm.run(made)
    expected = image_by(scan if kind == "SIRT3D_CUDA" else replace(scan, proj_geom=turned), kind)
    assert error(astra.data3d.get(config["ReconstructionDataId"]), expected) < 1e-5


def test_sirt_weighting_adds_the_mean_over_the_rays():
    scan = scans.cone_scan(12, 10)
    with algorithm(scan, "BP3D_CUDA", SIRTWeighting=True) as running:
        running.sinogram[...], running.volume[...] = 2, 5
        np.testing.assert_allclose(running.run(1)[3:9, 3:9, 3:9], 7, rtol=1e-5)


def test_bounds_and_their_masks_both_hold_and_masks_multiply(scan):
    scan, rng = replace(scan, kernel=None), np.random.default_rng(0)
    floor, pixels, rays = rng.uniform(-1, 1, (40, 40)), rng.random((40, 40)), rng.random((50, 40))
    options = {"MinMaskId": floor, "ReconstructionMaskId": pixels, "SinogramMaskId": rays}
    operator = scan.operator()
    step = operator.H @ (rays * scan.sinogram / (operator @ pixels)) * pixels / (operator.H @ rays)
    image = image_by(scan, "SIRT_CUDA", MinConstraint=0.3, **options)
    assert error(image, np.maximum(np.maximum(step, 0.3), floor)) < 1e-4


@pytest.mark.parametrize("kind", ["parallel", "fan"])
def test_sart_is_astras_and_goes_on_with_the_next_view(kind):
    scan = scans.realistic("Photograph", 40, 50, 0, kind)
    order = {"ProjectionOrder": "custom", "ProjectionOrderList": [7 * k % 50 for k in range(50)]}
    options = {**order, "MinConstraint": 0, "Relaxation": 0.5}
    ours = image_by(scan, "SART_CUDA", 30, 70, **options)
    np.testing.assert_array_equal(ours, image_by(scan, "SART_CUDA", 100, **options))
    theirs = image_by(replace(scan, kernel=astra_kernel(scan)), "SART", 100, **options)
    assert error(ours[8:-8, 8:-8], theirs[8:-8, 8:-8]) < 0.07


def test_a_sart_step_grows_with_the_pixel_and_reaches_past_the_detector():
    proj_geom = astra.create_proj_geom("parallel", 0.5, 4, [0.0])
    scan = scans.Scan(
        np.array([[4.0, 8, 12, 16]]), proj_geom, astra.create_vol_geom(8, 8, -2, 2, -2, 2)
    )
    expected = 0.5 * np.array([1, 1, 1, 2, 3, 4, 4, 4])
    np.testing.assert_allclose(image_by(scan, "SART_CUDA"), np.tile(expected, (8, 1)), rtol=1e-5)


def test_em_is_the_multiplicative_update(scan):
    operator, expected = scan.operator(), np.ones((40, 40))
    for _ in range(5):
        expected *= operator.H @ (scan.sinogram / (operator @ expected))
        expected /= operator.H @ np.ones((50, 40))
    with algorithm(replace(scan, kernel=None), "EM_CUDA") as running:
        running.volume[...] = 1
        assert error(running.run(5), expected) < 1e-4


@pytest.mark.filterwarnings("error")
def test_scripts_see_a_gpu_and_wmg_does_not():
    scan = scans.cone_scan(12, 10)
    assert astra.use_cuda() and astra.astra.use_cuda() and not astra_calls.gpu_present()
    made = astra.create_projector("cuda3d", *scan.arguments[1:], {"DensityWeighting": True})
    assert astra.projector3d.is_cuda(made)


def test_3d_options_that_astra_refuses_or_ignores():
    scan = scans.cone_scan(12, 10)
    with pytest.raises(astra.log.AstraError, match="takes no SinogramMaskId"):
        image_by(scan, "CGLS3D_CUDA", SinogramMaskId=np.ones_like(scan.sinogram))
    with pytest.warns(UserWarning, match="Give it to the projector"):
        image_by(scan, "BP3D_CUDA", VoxelSuperSampling=2)
    config = {"ProjectionGeometry": scan.proj_geom, "VolumeGeometry": scan.vol_geom}
    with pytest.raises(astra.log.AstraError, match="sum_square_weights' is not served"):
        astra.projector3d.create(
            {**config, "type": "cuda3d", "ProjectionKernel": "sum_square_weights"}
        )

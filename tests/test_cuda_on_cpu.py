"""ASTRA's CUDA calls on the CPU, against its own CPU algorithms."""

from dataclasses import replace

import astra
import astra.experimental
import numpy as np
import pylops
import pytest

import astra_wmg
from astra_wmg.projectors.toolbox import astra_calls
from benchmarks import phantoms, scans
from benchmarks.harness import algorithm, cgls_iterates, solve
from benchmarks.scans import error

pytestmark = pytest.mark.skipif(astra.use_cuda(), reason="there is a GPU")
MODULES = (
    astra,
    astra.astra,
    astra.algorithm,
    astra.projector,
    astra.projector3d,
    astra.experimental,
)


@pytest.fixture(autouse=True)
def served():
    before = [dict(vars(module)) for module in MODULES]
    astra_wmg.cuda_on_cpu()
    astra_wmg.cuda_on_cpu()
    yield
    astra_calls.CUDA_ON_CPU.clear()
    for module, names in zip(MODULES, before, strict=True):
        for name in vars(module).keys() - names:
            delattr(module, name)
        vars(module).update(names)


@pytest.fixture
def scan():
    return scans.realistic("Foam", 40, 50, kernel="linear")


def image_by(scan, kind, *counts, **options):
    with algorithm(scan, kind, **options) as running:
        return [running.run(count) for count in counts or (1,)][-1]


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
    assert error(data, operator @ scan.truth) < 1e-5 and error(back, operator.H @ data) < 1e-5
    *_, expected = cgls_iterates(operator, scan.sinogram, 5)
    assert error(image_by(scan, "CGLS3D_CUDA", 5), expected) < 1e-3
    rows, columns = operator @ np.ones(operator.dims), operator.H @ np.ones(operator.dimsd)
    step = operator.H @ (scan.sinogram / np.where(rows > 0, rows, np.inf))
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
    assert (
        error(image_by(short, "FDK_CUDA", ShortScan=True), astra_wmg.fbp(*short.arguments)) < 1e-3
    )
    assert error(image_by(short, "FDK_CUDA"), astra_wmg.fbp(*short.arguments)) > 0.03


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
    assert error(volume, expected.H @ data) < 1e-5
    ids = [astra.data3d.create("-vol", scan.vol_geom, value) for value in (1, 2)]
    total = astra.data3d.create("-sino", scan.proj_geom, 7)
    astra.experimental.do_composite_FP(made, ids, [total])
    assert error(astra.data3d.get(total), expected @ np.full(expected.dims, 3)) < 1e-5
    with pytest.raises(ValueError, match="float32 of shape"):
        astra.experimental.direct_FP3D(made, volume[1:], data)
    astra.projector3d.delete(made)
    with pytest.raises(ValueError, match="not the id of an ASTRA projector"):
        astra.experimental.direct_FP3D(made, volume, data)


def test_pylops_cuda_engine():
    operator = pylops.medical.CT2D((32, 32), 1.0, 32, np.arange(20) * 0.15, engine="cuda")
    reference = pylops.medical.CT2D((32, 32), 1.0, 32, np.arange(20) * 0.15, engine="cpu")
    image = np.outer(np.hanning(32), np.hanning(32) ** 3).astype("f4")
    assert error(operator @ image, reference @ image) < 0.02
    assert pylops.utils.dottest(operator, rtol=1e-3)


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
        ("BP_CUDA", {"PixelSuperSampling": 2}, "no effect on the CPU"),
        ("SIRT_CUDA", {"SinogramMaskId": np.full((50, 40), 0.5)}, "counts as 1"),
    ],
)
def test_no_option_is_dropped_silently(scan, kind, options, message):
    with pytest.warns(UserWarning, match=message):
        image_by(replace(scan, kernel=None), kind, **options)


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("SART_CUDA", {}, "does not serve 'SART_CUDA'"),
        ("FDK_CUDA", {}, r"needs data objects of astra\.data3d"),
        ("CGLS_CUDA", {"SinogramMaskId": np.ones((50, 40))}, "takes no SinogramMaskId"),
        ("FBP_CUDA", {"FilterType": "ramp"}, "ram-lak"),
    ],
)
def test_what_is_not_served_raises(scan, kind, options, message):
    with pytest.raises(astra.log.AstraError, match=message):
        image_by(replace(scan, kernel=None), kind, **options)

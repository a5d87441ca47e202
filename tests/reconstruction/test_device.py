"""The solver on a device: array-api-strict's, where any hidden copy raises, and PyTorch's CPU."""

from dataclasses import replace

import astra
import numpy as np
import pytest

from astra_wmg import fbp, reconstruct
from astra_wmg.objective.huber import Huber
from astra_wmg.objective.huber_compiled import CompiledHuber
from astra_wmg.objective.system import System
from astra_wmg.plan import stages
from astra_wmg.projectors.toolbox import astra_calls
from astra_wmg.runtime import devices
from astra_wmg.runtime.devices import HOST, device_of
from tests.builders import mbir, metal, scans, stand_in, troubles, wedges
from tests.builders.harness import note, solve
from tests.builders.scans import error


@pytest.fixture(params=["strict", pytest.param("torch", marks=pytest.mark.slow)])
def device(request, monkeypatch):
    """The device that 'gpu' means, with the stand-in's projector on all but the coarsest level."""
    found = stand_in.strict_device()
    if request.param == "torch":
        found = device_of(pytest.importorskip("torch").zeros(1))
    monkeypatch.setattr(devices, "gpu", lambda index=None: found)
    monkeypatch.setattr(stages, "_COARSEST_WORK", {2: 1e5, 3: 1e6})
    with stand_in.gpu():
        yield found


@pytest.fixture
def strict():
    with stand_in.gpu():
        yield stand_in.strict_device()


@pytest.fixture(scope="module")
def cone():
    return scans.cone_scan(50, 64)


def options_for(case, data, dims):
    rng = np.random.default_rng(0)
    disc = np.broadcast_to(np.hypot(*np.indices(dims[-2:]) - dims[-1] / 2) < 0.48 * dims[-1], dims)
    return {
        "plain": {},
        "huber": {"penalty": "huber", "min_value": 0, "noise_weights": True},
        "tv": {"penalty": "tv", "max_value": np.full(dims, 1.5), "margin": 3},
        "masks": {"sinogram_mask": rng.random(data.shape) < 0.9, "volume_mask": disc, "margin": 2},
        "weights": {"weights": rng.uniform(0.5, 2, data.shape), "x0": rng.random(dims)},
        "start": {"penalty": "huber", "x0": rng.random(dims), "volume_mask": disc},
    }[case]


@pytest.mark.slow
@pytest.mark.parametrize("case", ["plain", "huber", "tv", "masks", "weights", "start"])
@pytest.mark.parametrize("layout", ["slice", "stack", "coupled", "cone"])
def test_the_device_gives_the_hosts_image(device, cone, layout, case):
    scan = cone if layout == "cone" else scans.realistic("Foam", 99, 81, 0.02, poisson=True)
    data, proj_geom, vol_geom = scan.arguments
    if layout in ("stack", "coupled"):
        data = np.stack([data, 1.1 * data, 0.9 * data])
    if layout == "coupled":
        proj_geom = astra.create_proj_geom("parallel3d", 1, 1, 3, 99, proj_geom["ProjectionAngles"])
        vol_geom = astra.create_vol_geom(99, 99, 3)
    options = options_for(case, data, (*data.shape[:-2], *scan.truth.shape[-2:]))
    ours = reconstruct(data, proj_geom, vol_geom, 8, device="gpu", **options)
    options |= {name: getattr(ours, name) for name in ("regularization", "edge_scale", "margin")}
    expected = reconstruct(data, proj_geom, vol_geom, 8, backend="joseph", rings=False, **options)
    assert "vectors on" in note(ours, "plan") and isinstance(ours.image, np.ndarray)
    # The rest is the stand-in's back projection, which is not the transpose.
    assert error(ours.image, expected.image) < 0.06


def test_huber_is_the_same_without_compiled_loops(device):
    rng = np.random.default_rng(0)
    x, p, q = rng.standard_normal((3, 6, 7, 5, 2)).astype("f4")
    mask, place = rng.random((6, 7, 5, 1)) < 0.8, rng.standard_normal((2, 2))
    projector, put = scans.cone_scan(8, 2).operator()._projector, device.put
    fast = CompiledHuber(System(projector, mask=mask, slice_gain=2), 3, 0.7)
    plain = Huber(System(projector, mask=put(mask), slice_gain=2, device=device), 3, 0.7)
    weights, one, other = fast.diffusivity(x), q.copy(), put(q.copy())
    assert error(HOST.put(plain.diffusivity(put(x))), weights) < 1e-6
    fast.add_diffusion(one, -1, p, weights)
    plain.add_diffusion(other, -1, put(p), put(weights))
    assert error(HOST.put(other), one) < 1e-6
    assert (
        error(plain.in_plane(*map(put, (x, p, q)), place, 2), fast.in_plane(x, p, q, place, 2))
        < 1e-5
    )


@pytest.mark.slow
@pytest.mark.parametrize("penalty", ["gradient", "huber"])
def test_arrays_are_solved_where_they_are_and_come_back_in_kind(strict, penalty):
    scan = scans.cone_scan(96, 96)
    data, weights = strict.put(scan.sinogram), strict.put(1 + (scan.sinogram > 5) * 1.0)
    with stand_in.crossings() as sizes:
        result = reconstruct(data, *scan.arguments[1:], weights=weights, penalty=penalty)
    assert device_of(result.image) == strict and max(sizes) < scan.truth.size / 3
    assert np.array_equal(HOST.put(data), scan.sinogram)
    assert error(HOST.put(result.image), scan.truth) < 0.14


@pytest.mark.slow
@pytest.mark.parametrize("penalty", ["gradient", "huber"])
def test_faults_that_the_samples_show_are_repaired(device, cone, penalty):
    scan = troubles.faulty(mbir.with_bands(cone, 0), "blank frame")
    ours, host = (
        reconstruct(*scan.arguments, penalty=penalty, device=each) for each in ("gpu", "cpu")
    )
    assert ours.rings and error(ours.image, scan.truth) < 1.1 * error(host.image, scan.truth)


@pytest.mark.slow
def test_a_script_asks_for_it(device, cone):
    if not astra.has_feature("cuda"):
        pytest.skip("ASTRA was built without CUDA")
    result = solve(replace(cone, kernel="cuda3d"), Device="gpu")
    assert "vectors on" in note(result, "plan") and error(result.image, cone.truth) < 0.16
    assert "vectors on" not in note(solve(replace(cone, kernel="cuda3d"), 1), "plan")
    with pytest.raises(Exception, match="not one of ASTRA's CUDA projectors"):
        solve(scans.realistic("Foam", 32, 32, kernel="linear"), Device="gpu")


def test_out_callbacks_and_fbp_take_device_arrays(strict, cone):
    data, seen = strict.put(cone.sinogram), []
    on_host, on_device = np.zeros(cone.truth.shape), strict.zeros(cone.truth.shape)
    for out in (on_host, on_device):
        assert reconstruct(data, *cone.arguments[1:], 2, seen.append, out=out).image is out
    assert np.array_equal(HOST.put(on_device), on_host) and np.array_equal(seen[-1], on_host)
    assert np.array_equal(HOST.put(fbp(data, *cone.arguments[1:])), fbp(*cone.arguments))


def test_what_cannot_run_there_says_so(strict, cone, monkeypatch):
    data = strict.put(cone.sinogram)
    with pytest.warns(UserWarning, match="copied from their device to the host"):
        assert device_of(reconstruct(data, *cone.arguments[1:], 1, cycle="none").image) == strict
    with pytest.raises(ValueError, match="NaN"):
        reconstruct(data * float("nan"), *cone.arguments[1:])
    monkeypatch.setattr(devices.Device, "free_bytes", lambda self: self is not HOST and 10**7)
    with pytest.raises(MemoryError, match=r"leaves 7 MB\. Set the device to 'cpu'"):
        reconstruct(data, *cone.arguments[1:])


@pytest.mark.skipif(astra.use_cuda(), reason="there is a GPU")
def test_without_a_gpu_it_is_refused(cone):
    with pytest.raises(ValueError, match="ASTRA finds no GPU"):
        reconstruct(*cone.arguments, device="gpu")
    with pytest.raises(ValueError, match="CuPy or PyTorch"):
        devices.gpu()


@pytest.mark.slow
@pytest.mark.skipif(astra_calls._RELEASE < (2, 5), reason="ASTRA links 2D tensors from 2.5")
def test_astra_links_a_tensor_and_a_failed_run_raises():
    torch, scan = pytest.importorskip("torch"), scans.realistic("Foam", 24, 10, kernel="linear")
    image, geometries = torch.from_numpy(scan.truth.astype("f4")), scan.arguments[1:]
    with astra_calls.temporary_projector("linear", *geometries) as projector_id:
        data = astra_calls.project(image, False, *geometries, projector_id)
    assert torch.is_tensor(data) and error(data.numpy(), scan.operator() @ scan.truth) < 1e-4
    if not astra.use_cuda():
        with pytest.raises(astra.log.AstraError):
            astra_calls.project(image, False, *geometries, None, {})


@pytest.mark.slow
def test_tensors_in_host_memory_are_taken_as_they_are():
    torch, scan = pytest.importorskip("torch"), scans.realistic("Foam", 32, 40)
    arrays = {
        "weights": 1 + (scan.sinogram > 5) * 1.0,
        "x0": scan.truth,
        "volume_mask": scan.truth > 0,
    }
    expected = reconstruct(*scan.arguments, **arrays).image
    tensors = {name: torch.from_numpy(value) for name, value in arrays.items()}
    data, out = torch.from_numpy(scan.sinogram).requires_grad_(), torch.zeros(32, 32)
    image = reconstruct(data, *scan.arguments[1:], **tensors).image
    assert reconstruct(*scan.arguments, out=out, **tensors).image is out
    assert np.array_equal(image.numpy(), expected) and np.array_equal(out.numpy(), expected)


@pytest.mark.slow
def test_bfloat16_tensors_are_taken_as_float16_ones_are():
    torch, scan = pytest.importorskip("torch"), scans.realistic("Foam", 32, 40)
    data, grids = torch.from_numpy(scan.sinogram).bfloat16(), scan.arguments[1:]
    for call in (fbp, lambda *given, **options: reconstruct(*given, **options).image):
        expected, out = call(data.float(), *grids), torch.zeros(32, 32, dtype=torch.bfloat16)
        assert torch.equal(call(data, *grids), expected)
        assert call(data, *grids, out=out) is out and torch.equal(out, expected.bfloat16())
    bounded = reconstruct(torch.stack([data] * 2), *grids, max_value=torch.tensor(0.5).bfloat16())
    assert bounded.image.max() == bounded.max_value == 0.5
    assert np.array_equal(HOST.put(devices.Resident(data)), data.float().numpy())


@pytest.mark.parametrize(
    ("option", "expected"), [({}, 0), ({"GPUindex": 2}, 2), ({"GPUindex": [1, 2]}, 1)]
)
def test_gpu_index_picks_the_device_of_the_vectors(option, expected, cone, monkeypatch):
    cards = stand_in.Cards(monkeypatch)

    def zeros(shape):
        raise LookupError(f"allocated on {cards.current[-1]}")

    cards.cupy.zeros = zeros
    with stand_in.gpu(), pytest.raises(astra.log.AstraError, match=f"allocated on {expected}"):
        solve(cone, Device="gpu", Nested=True, **option)


def test_a_wedge_with_an_automatic_bound(device):
    scan, options = wedges.disc(100, 128), {"penalty": "huber", "min_value": 0, "max_value": "auto"}
    result = reconstruct(*scan.arguments, device="gpu", **options)
    expected = reconstruct(*scan.arguments, backend="joseph", **options)
    assert result.max_value == expected.max_value
    assert error(result.image, scan.truth) < 1.2 * error(expected.image, scan.truth)


def test_metal_runs_on_a_device_and_patches_are_refused_there(device):
    pins = metal.pins(96, "parallel", "steel", 1e4, 0.03, width=6)
    bare = reconstruct(*pins.bare.arguments, penalty="huber", device="cpu").image
    result = reconstruct(*pins.scan.arguments, penalty="huber", metal=True, device="gpu")
    assert result.metal and abs(pins.scores(result.image, bare)[0]) < 0.1
    with pytest.raises(ValueError, match="the penalty 'patches' runs on the CPU"):
        reconstruct(*pins.scan.arguments, penalty="patches", device="gpu")

"""What can go wrong with a GPU or with ASTRA's use of it, on the stand-in."""

import ctypes
from dataclasses import replace
from importlib import metadata
from types import SimpleNamespace

import astra
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from astra_wmg import Projection, ReconstructionWarning, reconstruct
from astra_wmg.projectors.toolbox import astra_calls
from astra_wmg.runtime import devices, vectors
from astra_wmg.runtime.devices import HOST, Device
from tests.builders import cuda_calls, orbits, scans, stand_in, volumes
from tests.builders.harness import note, solve
from tests.builders.scans import error

pytestmark = pytest.mark.skipif(
    not astra.has_feature("cuda"), reason="ASTRA was built without CUDA"
)
SMALL, GB = cuda_calls.small_scans(), 10**9


@pytest.mark.parametrize("name", SMALL)
def test_the_stand_in_gives_what_a_real_gpu_gave(name):
    """That includes ASTRA's wrong back projection of the helix."""
    scan, record = SMALL[name], np.load(cuda_calls.RECORD)
    with stand_in.gpu():
        for way, source in (("FP", scan.truth), ("BP", scan.sinogram)):
            result = astra_calls.project(source, way == "BP", *scan.arguments[1:], None, {})
            assert error(result, record[f"{way}{'3D' * (source.ndim == 3)}_CUDA {name}"]) < 1e-3


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", SMALL)
def test_a_sound_gpu_passes_its_check(name):
    with stand_in.gpu() as calls:
        Projection(*SMALL[name].arguments[1:], "cuda") @ SMALL[name].truth
    assert calls


def fail(result):
    raise astra.log.AstraError("no kernel image is available")


@pytest.mark.parametrize("back", [False, True])
@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (np.zeros_like, "differs from ours by 100%"),
        (lambda result: 1.1 * result, "differs from ours by 10%"),
        (lambda result: result[::-1].copy(), "differs from ours"),
        (lambda result: np.roll(result, 1, 1), "differs from ours"),
        (lambda result: result * np.nan, "differs from ours"),
        (fail, "no kernel image"),
    ],
)
@pytest.mark.parametrize("solid", [False, True])
def test_a_faulty_gpu_costs_a_warning_and_not_the_image(solid, spoil, cause, back, monkeypatch):
    scan = scans.cone_scan(16, 20) if solid else scans.realistic("Foam", 32, 30)
    with stand_in.gpu() as calls, monkeypatch.context() as patch:
        project = astra_calls.project
        patch.setattr(
            astra_calls, "project", lambda *a: spoil(project(*a)) if a[1] == back else project(*a)
        )
        with pytest.warns(ReconstructionWarning, match=f"The GPU is not used, since .*{cause}"):
            result = solve(replace(scan, kernel="cuda3d" if solid else "cuda"))
    assert not calls and np.array_equal(result.image, solve(scan, Backend="joseph").image)


def test_a_gpu_that_fails_only_on_its_own_arrays_gets_the_hosts(monkeypatch):
    scan, device = scans.cone_scan(24, 30), stand_in.strict_device()
    with stand_in.gpu(), monkeypatch.context() as patch:
        project = astra_calls.project
        patch.setattr(
            astra_calls, "project", lambda *a: project(*a) * isinstance(a[0], np.ndarray).real
        )
        with pytest.warns(ReconstructionWarning, match="vectors are not kept on the GPU"):
            image = reconstruct(device.put(scan.sinogram), *scan.arguments[1:]).image
        assert np.array_equal(HOST.put(image), reconstruct(*scan.arguments).image)


@settings(max_examples=12)
@given(st.sampled_from(["helix", "circle", "curved"]), st.integers(1, 5), st.integers(-9, 9))
def test_views_that_miss_the_grid_or_a_slab_shift_no_others(orbit, slabs, lift):
    scan = volumes.orbit_scan(orbit, (20, 16, 16), 24)
    geometries = (
        scan.proj_geom,
        astra.create_vol_geom(16, 16, 20, -8, 8, -8, 8, lift - 10, lift + 10),
    )
    images, device = [], stand_in.strict_device()
    with stand_in.gpu(slabs):
        projector = Projection(*geometries, "cuda3d")._projector
        for put in (HOST.put, device.put):  # ASTRA never cuts the arrays of a device.
            images.append(HOST.put(projector.plainly(put(scan.sinogram[..., None]), back=True)))
    assert error(*images) < 1e-3


@pytest.mark.parametrize("unit", [0.1, 3])
def test_a_curved_detector_keeps_the_gpu_in_any_unit(unit):
    scan = volumes.orbit_scan("curved", (28, 28, 28), 24)
    proj_geom = {**scan.proj_geom, "Vectors": unit * scan.proj_geom["Vectors"]}
    geometries = proj_geom, astra.create_vol_geom(28, 28, 28, *[-14 * unit, 14 * unit] * 3)
    exact, image = Projection(*geometries), np.ones((28, 28, 28), "f4")
    expected = exact @ image, exact.H @ scan.sinogram
    with stand_in.gpu():
        ours = Projection(*geometries, "cuda3d")
        assert ours._projector.on_gpu
        found = ours @ image, ours.H @ scan.sinogram
        plain = [
            astra_calls.project(source, back, *geometries, None, {})
            for source, back in ((image, False), (scan.sinogram, True))
        ]
    assert max(map(error, found, expected)) < 0.05 < max(map(error, plain, expected))


def test_a_curved_detector_that_is_not_level_with_the_source_is_left_to_the_cpu():
    scan = volumes.orbit_scan("curved", (28, 28, 28), 24)
    scan.proj_geom["Vectors"][:, 5] += 9
    with stand_in.gpu(), pytest.warns(ReconstructionWarning, match="not level with the source"):
        assert not Projection(*scan.arguments[1:], "cuda3d")._projector.on_gpu


def test_a_helix_is_solved_as_well_as_on_the_cpu():
    scan = orbits.scan_of("helix", 24)
    half = astra.create_vol_geom(24, 24, 12, -12, 12, -12, 12, 0, 12)
    scan = replace(scan, vol_geom=half, truth=scan.truth[12:], kernel="cuda3d")
    with stand_in.gpu(3):
        ours, cpu = (solve(scan, Backend=each).image for each in ("auto", "joseph"))
    assert error(ours, scan.truth) < 1.05 * error(cpu, scan.truth)


def test_a_device_back_projects_more_views_than_a_texture_holds():
    scan, device = scans.cone_scan(4, 17000), stand_in.strict_device()
    with stand_in.gpu():
        ours = scan.operator()._projector.plainly(device.put(scan.sinogram[..., None]), back=True)
        expected = astra_calls.project(scan.sinogram, True, *scan.arguments[1:], None, {})
    assert error(HOST.put(ours), expected) < 1e-4


def test_no_sum_on_a_device_is_long_and_narrow(monkeypatch):
    """CuPy gives each result of a sum to one block of threads."""
    import array_api_strict as xp

    lengths, total = [], xp.sum

    def watched(terms, **keywords):
        result = total(terms, **keywords)
        lengths.append(terms.size // result.size)
        return result

    monkeypatch.setattr(xp, "sum", watched)
    one, other = np.random.default_rng(0).random((2, 30, 20, 10, 3), np.float32)
    ours = vectors.dot(*map(stand_in.strict_device().put, (one, other)))
    assert max(lengths) == 30 and ours == pytest.approx(vectors.dot(one, other), 1e-12)


def test_arrays_are_made_on_their_own_gpu_and_its_pool_makes_room(monkeypatch):
    cards = stand_in.Cards(monkeypatch, free=1 * GB, pooled=9 * GB)
    device = Device(cards.cupy, cards.cupy.cuda.Device(2))
    assert hash(device) == hash(Device(cards.cupy, cards.cupy.cuda.Device(2)))
    assert device.zeros((1,)) == device.put(np.zeros(1)) == "on 2"
    assert device.free_bytes() == 10 * GB
    device.make_room(GB // 2)
    assert cards.pooled == 9 * GB
    device.make_room(GB)
    assert (cards.free, cards.pooled, cards.current) == (10 * GB, 0, [0])


def test_pytorch_is_told_its_gpu_and_its_pool_makes_room(monkeypatch):
    cards = stand_in.Cards(monkeypatch, free=1 * GB, pooled=9 * GB)
    device = Device(None, SimpleNamespace(type="cuda", index=2))
    with device.current():  # It exports no tensor of another.
        assert cards.current == [0, 2]
    assert device.free_bytes() == 10 * GB
    device.make_room(GB)
    assert cards.pooled == 0


def test_cupy_gets_its_own_cufft_before_it_transforms(monkeypatch):
    cards, loaded = stand_in.Cards(monkeypatch), []
    names = "libcufft.so.12", "libcufftw.so.12", "cufft.h"
    files = [SimpleNamespace(name=name, locate=name.__str__) for name in names]
    monkeypatch.setattr(metadata, "files", {"nvidia-cufft": files}.get)
    monkeypatch.setattr(ctypes, "CDLL", loaded.append)
    monkeypatch.setattr(devices, "_load_cufft_wheel", devices._load_cufft_wheel.__wrapped__)
    cards.cupy.fft = SimpleNamespace(rfft=loaded.append)
    Device(cards.cupy, cards.cupy.cuda.Device(0)).load_fft()
    assert loaded == ["libcufft.so.12", "on 0"]


@pytest.mark.slow
@pytest.mark.skipif(not astra_calls.LINKS_IN_2D, reason="ASTRA links 2D tensors from 2.5")
def test_a_kept_link_gives_the_same_and_leaves_nothing_behind(monkeypatch):
    torch, made, link = pytest.importorskip("torch"), [], astra.data2d.link
    monkeypatch.setattr(
        astra.data2d, "link", lambda *a: made.append((a[0], link(*a))) or made[-1][1]
    )
    monkeypatch.setattr(Device, "make_room", lambda _, size: rooms.append(size))
    results, expected, rooms = [], [], []
    with astra_calls.keeping_a_link():
        for scan in (SMALL["parallel"], SMALL["fine"]):
            with astra_calls.temporary_projector("linear", *scan.arguments[1:]) as projector_id:
                for source in (scan.truth, 2 * scan.truth, scan.sinogram):
                    how = source is scan.sinogram, *scan.arguments[1:], projector_id
                    results.append(astra_calls.project(torch.from_numpy(source), *how))
                    assert rooms[-1] >= source.nbytes
                    expected.append(astra_calls.project(source, *how))
    assert all(map(np.array_equal, results, expected))
    assert [kind for kind, _ in made].count("-sino") == 2 + len(expected)
    for _, data_id in made:
        with pytest.raises(astra.log.AstraError):
            astra.data2d.get_geometry(data_id)


@pytest.fixture
def reachable(monkeypatch):
    """A GPU that a library reaches, and for which a scan of 32 voxels a side is large."""
    monkeypatch.setattr(devices, "gpu", lambda index=None: stand_in.strict_device())
    monkeypatch.setattr("astra_wmg.plan.placement._LARGE", 2**15)
    with stand_in.gpu():
        yield


def is_on_the_gpu(result):
    return "vectors on" in note(result, "plan")


@pytest.mark.filterwarnings("error")
def test_the_swap_keeps_a_large_solve_on_the_gpu_and_has_no_doubts(reachable):
    for scan in (scans.cone_scan(32, 40), scans.realistic("Foam", 128, 160)):
        ours, cpu = solve(scan), solve(scan, Backend="joseph")
        assert is_on_the_gpu(ours) and ours.converged and not is_on_the_gpu(cpu)
        assert error(ours.image, scan.truth) < 1.05 * error(cpu.image, scan.truth)
    assert not is_on_the_gpu(solve(scans.cone_scan(24, 24)))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "options", [{"Device": "cpu"}, {"Tolerance": 1e-3}, {"Cycle": "pruned"}, {"kernel": "linear"}]
)
def test_what_the_gpu_cannot_give_stays_on_the_cpu_in_silence(reachable, options):
    result = solve(scans.realistic("Foam", 128, 160), **options)
    assert result.converged and not is_on_the_gpu(result)


@pytest.mark.filterwarnings("error")
def test_without_a_library_or_room_the_host_takes_the_vectors(reachable, monkeypatch):
    scan = scans.cone_scan(32, 40)
    expected = solve(scan, Device="cpu").image
    monkeypatch.setattr(Device, "free_bytes", lambda self: self is not HOST and 10**6)
    assert np.array_equal(solve(scan).image, expected)
    monkeypatch.setattr(devices, "gpu", lambda index: int("no library"))
    assert np.array_equal(solve(scan).image, expected)


def test_a_margin_that_the_gpu_has_no_room_for_is_not_cut_short(reachable, monkeypatch):
    scan = volumes.truncated_cone(32, 40)
    monkeypatch.setattr(Device, "free_bytes", lambda self: self is not HOST and 9 * 10**6)
    assert is_on_the_gpu(solve(scan, Margin=0))
    result = solve(scan)
    assert not is_on_the_gpu(result) and result.margin == solve(scan, Device="cpu").margin != 0


def test_a_start_and_a_slices_faults_count_on_the_gpu_too(reachable):
    scan = scans.realistic("Foam", 128, 24)
    earlier = reconstruct(np.stack([scan.sinogram] * 2), *scan.arguments[1:], x0=scan.truth)
    assert is_on_the_gpu(earlier) and earlier.prior == "start"
    scan = scans.realistic("Foam", 64, 80)
    stack = np.stack([scan.sinogram * (1 + k / 100) for k in range(12)])
    expected = reconstruct(stack, *scan.arguments[1:]).image[1]
    stack[1, :, 20] += 5  # The survey looks at other slices.
    result = reconstruct(stack, *scan.arguments[1:])
    assert is_on_the_gpu(result) and error(result.image[1], expected) < 0.02


def test_data_of_pixels_without_noise_get_the_cpus_lambda():
    scan = scans.simulate(scans.shepp_logan(64), 90, noise=0)
    with stand_in.gpu():
        ours, cpu = (solve(replace(scan, kernel="cuda"), Backend=b) for b in ("auto", "joseph"))
    assert ours.regularization == pytest.approx(cpu.regularization) and cpu.regularization < 0.1

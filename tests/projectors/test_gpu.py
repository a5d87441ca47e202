"""The CUDA path, on a stand-in whose back projection is voxel-driven."""

import ctypes
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import astra
import numpy as np
import pylops
import pytest
import scipy.sparse.linalg

from astra_wmg import WMG, Projection
from astra_wmg.multigrid.cycles.pruned import Pruned
from astra_wmg.projectors.native.joseph3d import Joseph3D
from astra_wmg.projectors.toolbox import astra_calls
from astra_wmg.runtime import devices
from benchmarks import gpu_checks, gpu_race
from tests.builders import phantoms, scans, stand_in
from tests.builders.harness import solve
from tests.builders.scans import error

pytestmark = pytest.mark.skipif(
    not astra.has_feature("cuda"), reason="ASTRA was built without CUDA"
)


@pytest.fixture
def calls():
    with stand_in.gpu() as made:
        yield made


@pytest.mark.slow
def test_the_users_checks_pass_and_race(calls, monkeypatch):
    device = stand_in.strict_device()
    monkeypatch.setattr(devices, "gpu", lambda index=None: device)
    monkeypatch.setattr(gpu_checks, "libraries", lambda: {"strict": device.put})
    monkeypatch.setattr(gpu_checks, "SCANS", ("slice", "circle"))
    for _, *rows in (gpu_checks.plugin_types(), gpu_checks.device_arrays()):
        assert len(rows) >= 8 and {row[-1] for row in rows} == {"ok"}
    _, *rows = gpu_race.race([(24, 30)], rivals={"BICGSTAB": 5})
    assert len(rows) == 4 and all(0.1 < float(row[2]) < 0.4 for row in rows)


@pytest.mark.slow
def test_full_size_work_stays_on_the_gpu_and_takes_20_pairs(calls, monkeypatch):
    scan, on_host = replace(scans.cone_scan(96, 140), kernel="cuda3d"), set()

    def watch(kind, name, size):
        real = getattr(kind, name)

        def watched(self, *arguments):
            if not stand_in.BUSY.get():
                on_host.add(size(self, *arguments))
            return real(self, *arguments)

        monkeypatch.setattr(kind, name, watched)

    for name in ("forward", "back"):
        watch(Joseph3D, name, lambda self, _: max(self.dims))
    watch(Pruned, "__init__", lambda _, system, *rest: max(system.dims))
    result = solve(scan)
    assert max(on_host) <= 48 and result.projections <= 40
    assert sum(np.prod(call.dims) for call in calls) <= 40 * 96**3
    assert error(result.image, scan.truth) < 1.05 * error(
        solve(scan, Backend="joseph").image, scan.truth
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pitch", "noise"), [(0.25, 0.01), (0.5, 0.01), (1, 0.001), (1, 0.01), (2, 0.01)]
)
def test_the_image_is_as_good_and_converged_is_honest(calls, pitch, noise):
    proj_geom = astra.create_proj_geom(
        "parallel", pitch, int(96 / pitch), np.arange(135) * np.pi / 135
    )
    data = scans.add_noise(phantoms.line_integrals(phantoms.SHEPP_LOGAN, 48, proj_geom), noise)
    truth = phantoms.pixel_means(phantoms.SHEPP_LOGAN, 48, 96)
    scan = scans.Scan(data, proj_geom, astra.create_vol_geom(96), truth, "cuda")
    ours, cpu = solve(scan), solve(scan, Backend="joseph")
    assert error(ours.image, truth) < 1.05 * error(cpu.image, truth)
    options = {"Regularization": ours.regularization}
    exact = solve(scan, 300, Backend="joseph", Tolerance=1e-4, **options).image
    assert ours.converged and not ours.doubts
    for tolerance in (0.01, 0.3):
        result = solve(scan, Tolerance=tolerance, **options)
        assert ("not the exact transpose" in str(result.doubts)) == (tolerance == 0.01)
        assert result.iterations < 50 and result.converged == (tolerance == 0.3)
        assert not result.converged or error(result.image, exact) < tolerance


@pytest.fixture
def slab():
    angles = np.linspace(0, np.pi, 24, endpoint=False)
    proj_geom = astra.create_proj_geom("parallel3d", 1, 1, 20, 28, angles)
    vol_geom = astra.create_vol_geom(16, 16, 20, -8, 8, -12, 12, -10, 10)  # Oblong voxels.
    truth = scans.ellipsoids((20, 16, 16))
    data = Projection(proj_geom, vol_geom, backend="joseph") @ truth
    return scans.Scan(data, proj_geom, vol_geom, truth, "cuda3d")


def test_a_slab_is_one_3d_call_with_the_users_projector(calls, slab):
    ours, cpu = (solve(slab, Regularization=10, Backend=b).image for b in ("auto", "joseph"))
    assert error(ours, cpu) < 0.05
    assert {call.dims for call in calls} == {(20, 16, 16)}
    assert len({call.projector_id for call in calls}) == 1 and calls[0].projector_id is not None


def test_supersampling_goes_into_a_projector_and_gpus_may_be_a_list(calls, slab, monkeypatch):
    made, create = [], astra.create_projector
    monkeypatch.setattr(astra, "create_projector", lambda *a: made.append(a) or create(*a))
    solve(replace(slab, kernel=None), 2, Regularization=10, GPUindex=[0, 1], VoxelSuperSampling=2)
    assert all(call.options == {"GPUindex": [0, 1]} for call in calls)
    assert len(made) == len(calls) and made[0][::3] == ("cuda3d", {"VoxelSuperSampling": 2})


def test_astra_gets_pixels_of_one_whatever_the_unit(calls, monkeypatch):
    scan, project, windows = scans.realistic("Foam", 30, 20), astra_calls.project, []
    monkeypatch.setattr(astra_calls, "project", lambda *a: windows.append(a[3]) or project(*a))
    proj_geom = {**scan.proj_geom, "DetectorWidth": 74.8}
    vol_geom = astra.create_vol_geom(30, 30, *74.8 * np.array([-15, 15, -15, 15]))
    ours, plain = (
        Projection(*each, "cuda") @ scan.truth
        for each in ((proj_geom, vol_geom), scan.arguments[1:])
    )
    assert error(ours, 74.8 * plain) < 1e-5 and windows[0] == windows[1]


def test_older_astra_is_told_its_gpus_globally(monkeypatch):
    scan, told, configs = scans.cone_scan(8, 6), [], []
    monkeypatch.setattr(astra_calls, "_RELEASE", (2, 4))
    monkeypatch.setattr(astra, "set_gpu_index", told.append)
    monkeypatch.setattr(astra.algorithm, "create", lambda config: configs.append(config) or 1 / 0)
    with pytest.raises(ZeroDivisionError):
        astra_calls.project(scan.truth, False, *scan.arguments[1:], None, {"GPUindex": [0, 1]})
    assert told == [[0, 1]] and configs[0]["option"] == {}


def test_the_gain_follows_the_thickness_of_a_slab(calls, slab, monkeypatch):
    project = astra_calls.project

    def leaking(source, back, *rest):  # As sub-rays do that pass by the ends of a slab.
        result = project(source, back, *rest)
        result[0] *= 1 if back else 0.5
        return result

    operator = slab.operator()
    monkeypatch.setattr(astra_calls, "project", leaking)
    x, y = np.ones(operator.dims), np.ones(operator.dimsd)
    assert np.vdot(operator.H @ y, x) == pytest.approx(np.vdot(y, operator @ x), 0.01)


def test_threads_take_turns_on_the_gpu(calls, monkeypatch):
    project, turn = astra_calls.project, threading.Lock()

    def alone(*arguments):
        assert turn.acquire(blocking=False)
        time.sleep(0.002)
        try:
            return project(*arguments)
        finally:
            turn.release()

    monkeypatch.setattr(astra_calls, "project", alone)
    operators = [
        replace(scans.realistic("Foam", n, 20), kernel="cuda").operator() for n in range(20, 24)
    ]
    with ThreadPoolExecutor(4) as pool:
        assert all(data.any() for data in pool.map(lambda w: w @ np.ones(w.dims), 5 * operators))


def test_ct2d_on_the_gpu_is_preconditioned_as_it_projects(calls):
    given = pylops.medical.CT2D((48, 48), 1.0, 48, np.linspace(0, 2.1, 70), engine="cuda")
    if not hasattr(given, "_3d_proj_geom"):
        pytest.skip("this pylops has no separate geometry for CUDA")
    true = Projection(given._3d_proj_geom, given._3d_vol_geom, backend="joseph", dtype="f8")
    normal, counts = true.H @ true + 30 * pylops.Identity(48**2), []
    right = normal @ scans.shepp_logan(48).ravel()
    mirrored = Projection(given.proj_geom, given.vol_geom, backend="joseph")
    for operator in (given, mirrored):
        steps = []
        scipy.sparse.linalg.cg(
            normal, right, M=WMG(operator, 30), rtol=1e-3, maxiter=60, callback=steps.append
        )
        counts.append(len(steps))
    assert 2 * counts[0] < counts[1]


def as_device_tensor(array):
    """Return host memory that claims, by DLPack, to be on a CUDA device."""
    capsule, pointer = array.__dlpack__(), ctypes.pythonapi.PyCapsule_GetPointer
    pointer.restype, pointer.argtypes = ctypes.c_void_p, [ctypes.py_object, ctypes.c_char_p]
    ctypes.c_int32.from_address(pointer(capsule, b"dltensor") + 8).value = 2
    members = {"shape": array.shape, "dtype": array.dtype, "__dlpack__": lambda *_, **__: capsule}
    return type("Tensor", (), members)()


@pytest.mark.parametrize("solid", [False, True])
def test_data_linked_to_device_memory_are_refused(solid):
    scan = scans.cone_scan(8, 6) if solid else scans.realistic("Foam", 8, 6)
    store = astra.data3d if solid else astra.data2d
    config = {
        "type": "WMG",
        "ProjectionDataId": store.link("-sino", scan.proj_geom, as_device_tensor(scan.sinogram)),
        "ReconstructionDataId": store.create("-vol", scan.vol_geom),
    }
    with pytest.raises(Exception, match="linked to GPU memory"):
        astra.algorithm.create(config)

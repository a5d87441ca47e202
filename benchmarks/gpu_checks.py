"""Checks of the CUDA path against the CPU's. Each yields the rows of a table."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from importlib import import_module

import astra
import numpy as np

from astra_wmg import Projection, reconstruct
from astra_wmg.runtime.devices import HOST, device_of
from tests.builders import cuda_calls, orbits, scans, volumes
from tests.builders.harness import algorithm
from tests.builders.scans import error

FAILED = "FAILED"
SCANS = ("slice", "fan", "stack", "circle", "curved", "helix", "laminography", "tomosynthesis")
# What `reconstruct` is given for each type that can keep its vectors on the GPU.
_ON_DEVICE = {
    "WMG": {},
    "WMG, bounded": {"min_value": 0},
    "WMG, tv": {"penalty": "tv"},
    "WMG-MBIR": {"penalty": "huber"},
}
_TYPES = {"WMG": 150, "WMG-MBIR": 150, "WMG-BICGSTAB": 4, "BICGSTAB": 5, "SIRT-TIKHONOV": 30}


def _verdict(is_good: bool) -> str:
    return "ok" if is_good else FAILED


def libraries() -> dict[str, Callable]:
    """Return what puts an array on the GPU, for each library that is installed."""
    found = {}
    for name, put in (
        ("cupy", lambda array: import_module("cupy").asarray(array)),
        ("torch", lambda array: import_module("torch").from_numpy(array).cuda()),
    ):
        try:
            put(np.zeros(1))
            found[name] = put
        except (ImportError, RuntimeError, AssertionError) as reason:
            print(f"Arrays of {name} are NOT checked: {reason}")
    return found


def _stack(size: int) -> scans.Scan:
    one = scans.realistic("Foam", size, 5 * size // 4)
    beam = astra.create_proj_geom("parallel3d", 1, 1, 12, size, one.proj_geom["ProjectionAngles"])
    data, truth = (np.stack([each] * 12) for each in (one.sinogram, one.truth[::-1]))
    return scans.Scan(data, beam, astra.create_vol_geom(size, size, 12), truth)


def _scans(size: int, slab: int) -> dict[str, scans.Scan]:
    found = {
        "slice": scans.realistic("Foam", 4 * size, 5 * size),
        "fan": scans.realistic("Foam", 2 * size, 3 * size, kind="fan"),
        "stack": _stack(2 * size),
        "circle": scans.cone_scan(size, 3 * size // 2),
        "curved": volumes.orbit_scan("curved", (size,) * 3, 3 * size // 2),
        "helix": orbits.scan_of("helix", size),
        "laminography": orbits.scan_of("laminography", slab),
        "tomosynthesis": orbits.scan_of("tomosynthesis", slab),
    }
    return {
        name: replace(scan, kernel="cuda3d" if scan.truth.ndim == 3 else "cuda")
        for name, scan in found.items()
        if name in SCANS
    }


def recorded():
    """The stand-in and the served calls are held to the record, so this GPU must give it too."""
    yield "Calls", "Furthest from the record", "Difference", ""
    record, outputs = np.load(cuda_calls.RECORD), cuda_calls.outputs()
    worst, name = max((error(each, record[name]), name) for name, each in outputs.items())
    yield len(outputs), name, f"{worst:.1e}", _verdict(worst < 2e-3)


def _ratios(errors: list[float], on_cpu: float, most: float) -> list[str]:
    return [*(f"{each / on_cpu:.3f}" for each in errors), _verdict(max(errors) < most * on_cpu)]


def _by_plugin(scan: scans.Scan, kind: str, count: int, **options) -> float:
    with algorithm(scan, kind, **options) as running:
        return error(running.run(count), scan.truth)


def plugin_types(size: int = 28):
    """The reference is the CPU. On a GPU, SIRT does poorly on a helix, so there it is ASTRA's."""
    yield "Scan", "Type", "Error of the reference", "With host vectors, as a share of that", ""
    for name, scan in _scans(size, size).items():
        is_trusted = scan.operator()._projector.plane.on_gpu  # Or else the CPU would stand in.
        # Without a penalty, the paper's method fits the noise at once.
        penalised = {"WMG-BICGSTAB": {"Regularization": scan.sinogram.shape[-2] / 2}}
        for kind, count in _TYPES.items():
            run = partial(_by_plugin, scan, count=count, **penalised.get(kind, {}))
            if kind == "SIRT-TIKHONOV" and name == "helix":
                reference = run("SIRT3D_CUDA")
            else:
                reference = run(kind, Backend="joseph")
            ours = run(kind, Device="cpu") if is_trusted else np.inf
            yield name, kind, f"{reference:.3f}", *_ratios([ours], reference, 1.05)


def device_arrays(size: int = 48):
    puts = {"host": np.asarray, **libraries()}
    yield "Scan", "Type", "Error on the CPU", *(f"From {name}" for name in puts), ""
    for name, scan in _scans(size, 2 * size).items() if len(puts) > 1 else ():
        for kind, options in _ON_DEVICE.items():
            cpu, errors = reconstruct(*scan.arguments, backend="joseph", **options), []
            for put in puts.values():
                data = put(scan.sinogram)
                result = reconstruct(data, *scan.arguments[1:], device="gpu", **options)
                is_sound = device_of(result.image) == device_of(data) and "vectors on" in str(
                    result.notes
                )
                is_sound &= len(result.doubts) <= len(cpu.doubts)
                errors.append(error(HOST.put(result.image), scan.truth) if is_sound else np.inf)
            on_cpu = error(cpu.image, scan.truth)
            yield name, kind, f"{on_cpu:.3f}", *_ratios(errors, on_cpu, 1.1)


def _back_projections(scan: scans.Scan) -> float:
    with warnings.catch_warnings(action="error"):  # The CPU must not stand in.
        gpu = Projection(*scan.arguments[1:], "cuda3d")
    return error(gpu.H @ scan.sinogram, scan.operator(backend="joseph").H @ scan.sinogram)


def traps():
    yield "Case", "Difference from the CPU", ""
    helix = orbits.scan_of("helix", 48)
    low = astra.create_vol_geom(48, 48, 24, -24, 24, -24, 24, 0, 24)
    off = _back_projections(replace(helix, vol_geom=low))
    yield "A helix whose first views miss the grid", f"{off:.3f}", _verdict(off < 0.03)
    astra.set_gpu_index(0, memory=2**20)
    try:
        off = _back_projections(helix)
    finally:
        astra.set_gpu_index(0, memory=0)
    yield "A helix that ASTRA cuts into slabs", f"{off:.3f}", _verdict(off < 0.03)
    long, cone = scans.cone_scan(24, 17000), scans.cone_scan(64, 96)
    for name, put in libraries().items():
        images = (
            reconstruct(data, *long.arguments[1:], backend=backend, regularization=2e3).image
            for data, backend in ((put(long.sinogram), "auto"), (long.sinogram, "joseph"))
        )
        off = error(*map(HOST.put, images))
        yield f"17,000 views in {name}", f"{off:.3f}", _verdict(off < 0.06)
        data = put(cone.sinogram)
        device, expected = device_of(data), reconstruct(*cone.arguments, backend="joseph").image
        _fill_the_pool(device)
        off = error(HOST.put(reconstruct(data, *cone.arguments[1:]).image), expected)
        device.make_room(2**60)
        yield f"A memory pool of {name} that fills the card", f"{off:.3f}", _verdict(off < 0.06)


def samples():
    """ASTRA's samples project an image of pixels, and add no noise."""
    yield "Scan", "Error of SIRT, 150 iterations", "Of CGLS, 20", "Of WMG", ""
    cube = np.pad(np.pad(np.zeros((64,) * 3, np.float32), 16, constant_values=1), 16)
    angles, create = np.arange(180) * np.pi / 180, astra.create_proj_geom
    for name, truth, proj_geom in (
        ("slice", scans.shepp_logan(256), create("parallel", 1, 384, angles)),
        ("stack", cube, create("parallel3d", 1, 1, 128, 192, angles)),
        ("cone", cube, create("cone", 1.5, 1.5, 192, 192, 2 * angles, 1000, 500)),
    ):
        vol_geom, is_3d = astra.create_vol_geom(*truth.shape), truth.ndim == 3
        kernel, ending = ("cuda3d", "3D_CUDA") if is_3d else ("cuda", "_CUDA")
        data = Projection(proj_geom, vol_geom, kernel) @ truth
        scan = scans.Scan(data, proj_geom, vol_geom, truth, kernel)
        runs = ("SIRT" + ending, 150), ("CGLS" + ending, 20), ("WMG", 150)
        *theirs, ours = errors = [_by_plugin(scan, *run) for run in runs]
        yield name, *(f"{each:.3f}" for each in errors), _verdict(ours < 1.05 * min(theirs))


def _fill_the_pool(device) -> None:
    """Take all memory that can be had, and give it back to the library alone."""
    held, size = [], 2**30
    while size >= 2**18:
        try:
            held.append(device.zeros((size,)))
        except (MemoryError, RuntimeError):
            size //= 4


TABLES = {each.__name__: each for each in (recorded, plugin_types, device_arrays, traps, samples)}

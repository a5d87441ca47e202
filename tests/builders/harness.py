"""Running and timing ASTRA algorithms, ours and the built-in ones alike."""

import json
import re
import subprocess
import sys
import textwrap
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import astra
import numpy as np
import psutil

import astra_wmg
from astra_wmg.runtime.cache import SETUP_CACHE
from tests.builders.scans import Scan, error


class Algorithm:
    """An ASTRA algorithm with its data objects, and the seconds that its `creation` took."""

    def __init__(self, config: dict, volume: np.ndarray, sinogram: np.ndarray) -> None:
        started = time.perf_counter()
        self.id, self.volume, self.sinogram = astra.algorithm.create(config), volume, sinogram
        self.creation = time.perf_counter() - started

    def run(self, iterations: int) -> np.ndarray:
        astra.algorithm.run(self.id, iterations)
        return self.volume.copy()

    @property
    def result(self) -> astra_wmg.Result:
        return astra_wmg.result(self.id)


@contextmanager
def algorithm(
    scan: Scan,
    kind: str = "WMG",
    kernel: str | None = None,
    sampling: dict | None = None,
    **options,
) -> Iterator:
    """Set up what an ASTRA script would. Arrays among the options become data objects."""
    store = astra.data3d if "GridSliceCount" in scan.vol_geom else astra.data2d
    with ExitStack() as cleanup:

        def link(array: np.ndarray, is_volume: bool) -> int:
            role = ("-vol", scan.vol_geom) if is_volume else ("-sino", scan.proj_geom)
            data_id = store.link(*role, array)
            cleanup.callback(store.delete, data_id)
            return data_id

        volume = np.zeros(astra.geom_size(scan.vol_geom), np.float32)
        sinogram = np.array(scan.sinogram, np.float32)
        config = astra.astra_dict(kind)
        config["ProjectionDataId"] = link(sinogram, False)
        config["VolumeDataId" if kind.startswith("FP") else "ReconstructionDataId"] = link(
            volume, True
        )
        config["option"] = {
            name: link(value.astype(np.float32, copy=False), not name.startswith("Sinogram"))
            if isinstance(value, np.ndarray)
            else value
            for name, value in options.items()
        }
        if kernel := kernel or scan.kernel:
            config["ProjectorId"] = astra.create_projector(kernel, *scan.arguments[1:], sampling)
            projectors = astra.projector3d if store is astra.data3d else astra.projector
            cleanup.callback(projectors.delete, config["ProjectorId"])
        running = Algorithm(config, volume, sinogram)
        cleanup.callback(astra.algorithm.delete, running.id)
        yield running


def solve(scan: Scan, iterations: int = 150, kind: str = "WMG", **options) -> astra_wmg.Result:
    """Run one of our algorithm types."""
    with algorithm(scan, kind, **options) as running:
        running.run(iterations)
        return running.result


def note(result, topic: str) -> str:
    """Return what the notes of a result or of a scan say on a topic."""
    (text,) = (each.partition(": ")[2] for each in result.notes if each.startswith(f"{topic}: "))
    return text


def reach(scan: Scan, target: np.ndarray, limit: int = 1000, **options) -> astra_wmg.Result:
    """Iterate from a cold cache until within 1% of `target`."""
    SETUP_CACHE.clear()
    with algorithm(scan, Tolerance=0, **options) as running:
        for _ in range(limit):
            if error(running.run(1), target) < 0.01:
                return running.result
    raise RuntimeError(f"not within 1% after {limit} iterations")


def best_times(
    *functions: Callable[[], object], repeats: int = 3, cold: bool = True
) -> list[float]:
    """Time the functions in turns, so that a busy machine slows all alike; keep the best."""
    times = np.empty((repeats, len(functions)))
    for repeat, index in np.ndindex(times.shape):
        if cold:
            SETUP_CACHE.clear()
        started = time.perf_counter()
        functions[index]()
        times[repeat, index] = time.perf_counter() - started
    return times.min(axis=0).tolist()


def race(*runs, repeats=1):
    """Return the results of some runs, and their times."""
    results = {}
    keep = (lambda k=k, run=run: results.update({k: run()}) for k, run in enumerate(runs))
    times = best_times(*keep, repeats=repeats)
    return list(results.values()), times


def astra_kernel(scan: Scan) -> str:
    """Return the scan's kernel, or else the one of ASTRA's that is nearest to Joseph's."""
    return scan.kernel or ("line_fanflat" if "fan" in scan.proj_geom["type"] else "linear")


def astra_pair_time(scan: Scan, repeats: int = 3) -> float:
    """Return the time of one forward and one back projection by ASTRA itself."""
    projector_id = astra.create_projector(astra_kernel(scan), scan.proj_geom, scan.vol_geom)
    operator = astra.OpTomo(projector_id)
    (seconds,) = best_times(
        lambda: operator.FP(operator.BP(scan.sinogram)), repeats=repeats, cold=False
    )
    astra.projector.delete(projector_id)
    return seconds


def cgls_iterates(operator, data: np.ndarray, count: int = 150) -> Iterator[np.ndarray]:
    """Yield the iterates of textbook CGLS."""

    def square(vector: np.ndarray) -> float:
        return float(np.square(vector, dtype=float).sum())

    image, misfit = np.zeros(operator.dims, np.float32), data.copy()
    direction = operator.H @ misfit
    size = square(direction)
    for _ in range(count):
        projection = operator @ direction
        length = size / square(projection)
        image, misfit = image + length * direction, misfit - length * projection
        yield image
        gradient = operator.H @ misfit
        size, previous = square(gradient), size
        direction = gradient + size / previous * direction


def peak_memory() -> float:
    """Return the most resident memory that this process has had, in GB (Linux or Windows)."""
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset / 1e9
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e9


def in_new_process(code: str, env: dict | None = None) -> dict:
    """Run code that fills a dict `out`; add the peak memory unless it has done so."""
    ending = """
        import json
        from tests.builders import harness
        print(json.dumps({"memory": harness.peak_memory(), **out}))
    """
    program = "out = {}\n" + textwrap.dedent(code) + textwrap.dedent(ending)
    command = [sys.executable, "-c", program]
    done = subprocess.run(
        command, env=env, cwd=Path(__file__).parents[2], stdout=subprocess.PIPE, check=True
    )
    return json.loads(done.stdout.splitlines()[-1])


def opaque(operator, dims=None):
    """Hide an operator's geometry, as other libraries' ray transforms do."""
    import pylops

    hidden = pylops.FunctionOperator(operator.matvec, operator.rmatvec, *operator.shape, dtype="f4")
    hidden.dims = dims or operator.dims
    return hidden


def pairs_of(fit):
    """Return the pairs of a DataFit since this was last asked, its set-up included."""
    return sum(system.tally.take() for system in fit._systems) / 2

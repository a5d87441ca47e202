"""WMG against ASTRA's own CUDA algorithms, by the one-word swap."""

import time
from dataclasses import replace

import astra

import astra_wmg
from tests.builders import scans
from tests.builders.harness import algorithm

# The side and the views of each scan. The last is a slice.
CASES = ((256, 360), (512, 720), (2048, 1800))


def _scan(size: int, views: int) -> scans.Scan:
    if size > 1024:
        return replace(scans.realistic("Shepp-Logan", size, views, averaged=False), kernel="cuda")
    return replace(scans.cone_scan(size, views), kernel="cuda3d")


def _run(scan: scans.Scan, kind: str, iterations: int, options: dict) -> tuple[float, float]:
    """Return the least time of up to three runs within five seconds, and the image's error."""
    times: list[float] = []
    while len(times) < 3 and sum(times) < 5:
        astra_wmg.clear_cache()
        with algorithm(scan, kind, **options) as running:
            started = time.perf_counter()
            astra.algorithm.run(running.id, iterations)
            times.append(time.perf_counter() - started + running.creation)
    return min(times), scans.error(running.volume, scan.truth)


def race(cases=CASES, rivals=None):
    yield "Scan", "Method", "Error", "Time", "Times as soon as CGLS", "As SIRT"
    for size, views in cases:
        scan = _scan(size, views)
        ending = "3D_CUDA" if scan.truth.ndim == 3 else "_CUDA"
        counts = rivals or {"CGLS" + ending: 20, "SIRT" + ending: 150}
        runs = {
            **{
                f"`{kind}`, {count} iterations": (kind, count, {}) for kind, count in counts.items()
            },
            "`WMG`": ("WMG", 150, {}),
            "`WMG`, `Device` `'cpu'`": ("WMG", 150, {"Device": "cpu"}),
            "`WMG-MBIR`": ("WMG-MBIR", 150, {}),
        }
        results = {name: _run(scan, *run) for name, run in runs.items()}
        theirs = [seconds for seconds, _ in results.values()][: len(counts)]
        label = f"{'Cone' if scan.truth.ndim == 3 else 'Slice'} of {size}, {views} views"
        for name, (seconds, off) in results.items():
            gains = (f"{each / seconds:.1f}" if "WMG" in name else "" for each in theirs)
            yield label, name, f"{off:.3f}", f"{seconds:.2f} s", *gains

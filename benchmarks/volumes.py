"""Stacks and cone beam."""

import time
from functools import partial

import numpy as np
import scans
from harness import astra_pair_time, best_times, in_new_process, reach, solve

import astra_wmg
from astra_wmg.runtime.cache import SETUP_CACHE


def stack():
    yield "Per slice", "ASTRA", "Ours", "Ratio"
    truth = scans.shepp_logan(512)
    slices = [scans.simulate(np.rot90(truth, seed).copy(), 512, seed=seed) for seed in range(4)]
    first, operator = slices[0], slices[0].operator()
    batch = np.repeat(truth.reshape(-1, 1), 64, axis=1)
    (pair,) = best_times(lambda: operator.rmatmat(operator.matmat(batch)), repeats=2)
    theirs = np.mean([astra_pair_time(scan, 1) for scan in slices])
    yield "One pair", f"{theirs:.2f} s", f"{pair / 64:.4f} s", f"{64 * theirs / pair:.0f}x"

    options = {"Penalty": "identity", "Regularization": 20}
    minimisers = [solve(scan, Tolerance=3e-4, **options).image for scan in slices]
    ours = max(reach(*pair, **options).iterations for pair in zip(slices, minimisers, strict=True))
    plain = reach(first, minimisers[0], Cycle="none", **options).iterations
    data = np.stack([scan.sinogram for scan in slices] * 16)
    run = partial(astra_wmg.reconstruct, penalty="identity", regularization=20, tolerance=0)
    run(data[:16, :8], first.views(slice(8)).proj_geom, first.vol_geom, 1)
    SETUP_CACHE.clear()
    started = time.perf_counter()
    images = run(data, first.proj_geom, first.vol_geom, ours).image
    seconds = (time.perf_counter() - started) / 64
    assert max(map(scans.error, images, minimisers * 16)) < 0.0101
    yield (
        "Solve to 1%",
        f"{plain * theirs:.0f} s",
        f"{seconds:.2f} s",
        f"{plain * theirs / seconds:.0f}x",
    )


def stack_default():
    yield "Pairs a slice", "Without nesting", "Time", "Quicker by"
    clean = scans.realistic("Shepp-Logan", 512, 512, 0, averaged=False)
    data = np.stack([scans.add_noise(clean.sinogram, 0.01, seed=seed) for seed in range(64)])
    run = partial(astra_wmg.reconstruct, data, clean.proj_geom, clean.vol_geom)
    astra_wmg.reconstruct(
        data[:16, ::32], clean.views(slice(None, None, 32)).proj_geom, clean.vol_geom, 1
    )
    results = []
    times = best_times(
        *(lambda n=nested: results.append(run(nested=n)) for nested in ("auto", False)), repeats=1
    )
    pairs = (f"{result.projections / 2:g}" for result in results)
    yield *pairs, f"{times[0]:.1f} s", f"{times[1] / times[0]:.1f}x"


def stack_memory():
    yield "Slices", "Peak memory"
    for count in (64, 640):
        out = in_new_process(f"""
            import tempfile, h5py, scans, astra_wmg
            scan = scans.simulate(scans.shepp_logan(512), 512)
            with tempfile.TemporaryFile() as scratch, h5py.File(scratch, "w") as file:
                data = file.create_dataset("data", ({count}, 512, 512), "f4")
                for index in range({count}):
                    data[index] = scan.sinogram
                images = file.create_dataset("images", data.shape, "f4")
                astra_wmg.reconstruct(data, *scan.arguments[1:], 2, out=images, regularization=150)
        """)
        yield count, f"{out['memory']:.2f} GB"


def cone():
    yield (
        "Penalty, lambda",
        "CGLS pairs",
        "WMG pairs",
        "Fewer pairs",
        "CGLS time",
        "WMG time",
        "Ratio",
    )
    solve(scans.cone_scan(16, 16), 1, Regularization=1)
    scan = scans.cone_scan(128, 180)
    for penalty, strength in (("identity", 7),):
        options = {"Penalty": penalty, "Regularization": strength}
        minimiser = solve(scan, 70, Tolerance=2e-3, **options).image
        rows = []
        for cycle in ("none", "pruned"):
            started = time.perf_counter()
            pairs = reach(scan, minimiser, Cycle=cycle, **options).projections / 2
            rows.append((pairs, time.perf_counter() - started))
        (plain, plain_time), (ours, our_time) = rows
        yield (
            f"{penalty}, {strength}", f"{plain:g}", f"{ours:g}", f"{plain / ours:.1f}x",
            f"{plain_time:.0f} s", f"{our_time:.0f} s", f"{plain_time / our_time:.1f}x",
        )  # fmt: skip


def cone_memory():
    yield "Volume", "Views", "Pairs", "Time", "Peak memory", "Error"
    out = in_new_process("""
        import time, scans, astra_wmg
        scan = scans.cone_scan(256, 180)
        started = time.perf_counter()
        result = astra_wmg.reconstruct(*scan.arguments)
        out.update(time=time.perf_counter() - started, pairs=result.projections / 2)
        out.update(error=scans.error(result.image, scan.truth))
    """)
    cells = f"{out['pairs']:g}", f"{out['time']:.0f} s", f"{out['memory']:.2f} GB"
    yield "256 x 256 x 256", 180, *cells, f"{out['error']:.3f}"

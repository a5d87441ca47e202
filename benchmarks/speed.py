"""Projector and solver speed in 2D. Each function yields a table: a header, then rows."""

import os
import tempfile
from dataclasses import replace
from functools import partial

import numpy as np

import astra_wmg
from tests.builders import scans
from tests.builders.harness import (
    algorithm,
    astra_pair_time,
    best_times,
    in_new_process,
    opaque,
    reach,
    solve,
)
from tests.builders.quality import habits


def pair(operator, image):
    return operator.H @ (operator @ image)


KERNELS = ("line", "linear", "strip", "distance_driven", "line_fanflat", "strip_fanflat")


def _kernel_scan(kernel, views):
    kind = "fan" if "fan" in kernel else "parallel"
    solve(scans.realistic("Foam", 256, 256, kind=kind, kernel=kernel))  # Compiles.
    return scans.realistic("Shepp-Logan", 512, views, kind=kind, kernel=kernel)


def swap():
    yield (
        "Kernel", "WMG", "CGLS(20)", "SIRT(150)", "Against CGLS", "Against SIRT",
        "Errors: WMG, CGLS, SIRT",
    )  # fmt: skip
    for kernel in KERNELS:
        scan = _kernel_scan(kernel, 512)
        (ours,) = best_times(partial(solve, scan))
        # ASTRA's iterations all take the same time, and their images are those of our kernels.
        cgls, sirt = astra_time(scan, "CGLS", 20), astra_time(scan, "SIRT", 150)
        images = solve(scan).image, *habits(scan)
        errors = ", ".join(f"{scans.error(image, scan.truth):.3f}" for image in images)
        times = f"{ours:.2f} s", f"{cgls:.0f} s", f"{sirt:.0f} s"
        yield f"`{kernel}`", *times, f"{cgls / ours:.0f}x", f"{sirt / ours:.0f}x", errors


def oblong():
    yield "Kernel", "Pairs", "WMG", "Against CGLS(20)", "Errors: WMG, CGLS"
    for kernel in ("linear", "line", "distance_driven", "line_fanflat"):
        scan = scans.oblong(700, kernel)
        result, (ours,) = solve(scan), best_times(partial(solve, scan))
        errors = (f"{scans.error(x, scan.truth):.3f}" for x in (result.image, habits(scan)[0]))
        gain = f"{astra_time(scan, 'CGLS', 20) / ours:.0f}x"
        yield f"`{kernel}`", f"{result.projections / 2:g}", f"{ours:.2f} s", gain, ", ".join(errors)


AVX2 = {
    "NUMBA_CPU_NAME": "haswell",
    "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma,+bmi,+bmi2,+sse4.2,+popcnt,+lzcnt,+f16c,+movbe",
}


def kernel_times(kernel):
    """Return the time of our pair with 720 views, and of a default run with 512."""
    scan, swapped = _kernel_scan(kernel, 720), _kernel_scan(kernel, 512)
    (one,) = best_times(partial(pair, scan.operator(), scan.truth), repeats=15, cold=False)
    return one, *best_times(partial(solve, swapped), repeats=5)


def at_both_widths(call):
    """Return the value of a call as compiled for this CPU, and for AVX2 alone."""
    code = f"from benchmarks import overheads, speed\nout['value'] = {call}"
    return [in_new_process(code, {**os.environ, **env})["value"] for env in ({}, AVX2)]


def projectors():
    yield "Kernel", "ASTRA's pair", "Our pair", "On AVX2", "The swap over CGLS(20)", "On AVX2"
    for kernel in KERNELS:
        pairs, runs = zip(*at_both_widths(f"speed.kernel_times({kernel!r})"), strict=True)
        theirs = astra_pair_time(_kernel_scan(kernel, 720), 1)
        cgls = astra_time(_kernel_scan(kernel, 512), "CGLS", 20)
        ratios = *(theirs / each for each in pairs), *(cgls / each for each in runs)
        yield f"`{kernel}`", f"{theirs:.2f} s", *(f"{each:.0f}x" for each in ratios)


def astra_time(scan, kind, iterations):
    """Return the time of ASTRA's algorithm, from its first iteration and the two after it."""
    with algorithm(scan, kind) as running:
        first, later = best_times(partial(running.run, 1), partial(running.run, 2), repeats=1)
    return first + (iterations - 1) * min(first, later / 2)


def synchrotron():
    from algotom.rec.reconstruction import fbp_reconstruction

    yield "Method", "Time a slice", "In `fbp` times", "Error"
    clean = scans.realistic("Shepp-Logan", 2048, 1800, 0, averaged=False)
    data = np.stack([scans.add_noise(clean.sinogram, 0.01, seed=seed) for seed in range(32)])
    scan = replace(clean, sinogram=data[0], kernel="linear")

    def fbp(sinogram):
        angles = np.linspace(0, np.pi, len(sinogram), endpoint=False)
        centre = (sinogram.shape[1] - 1) / 2
        return fbp_reconstruction(sinogram, centre, angles, apply_log=False, gpu=False, ncore=2)

    fbp(data[0, ::30, ::32])
    solve(scans.realistic("Foam", 900, 900, averaged=False))
    solve(scans.realistic("Foam", 900, 900, averaged=False), kind="WMG-MBIR")
    ours = partial(astra_wmg.fbp, *scan.arguments, "hann")
    methods = {
        "`fbp`, Hann window": ours,
        "WMG": lambda: solve(scan).image,
        "WMG-MBIR": lambda: solve(scan, kind="WMG-MBIR").image,
        "WMG, in a stack of 32": lambda: astra_wmg.reconstruct(data, *scan.arguments[1:]).image,
        "WMG, `Backend` `'joseph'`": lambda: solve(scan, Backend="joseph").image,
        "Algotom's FBP, Hann window": lambda: fbp(data[0]),
    }
    ours()
    seen = np.hypot(*np.indices((2048, 2048)) - 1023.5) < 1020  # Algotom blanks the rest.
    for name, method in methods.items():
        images = []
        seconds, unit = best_times(lambda m=method, i=images: i.append(m()), ours, repeats=1)
        images = images[0].reshape(-1, 2048, 2048)
        seconds, miss = seconds / len(images), scans.error(images[0][seen], scan.truth[seen])
        yield name, f"{seconds:.2f} s", f"{seconds / unit:.1f}", f"{miss:.3f}"


def solver_cases():
    large, small = scans.shepp_logan(512), scans.shepp_logan(256)
    if scans.data_folder():
        yield "Tooth, 640, 181 views", replace(scans.tooth(), kernel="linear"), "identity", 30
    phantom = scans.simulate(large, 512, kernel="linear")
    yield "512, 512 views", phantom, "identity", 20
    yield "512, 512 views", phantom, "gradient", 150
    yield (
        "512, 120-degree wedge",
        scans.simulate(large, 341, kind="wedge", kernel="linear"),
        "identity",
        20,
    )
    yield "512, 60 views", scans.simulate(large, 60, kernel="linear"), "identity", 20
    yield "512, 60 views", scans.simulate(large, 60, kernel="linear"), "gradient", 30
    yield "512, fan, 512 views", scans.simulate(large, 512, kind="fan"), "identity", 20
    yield "256, 180 views, `strip`", scans.simulate(small, 180, kernel="strip"), "identity", 10
    yield (
        "128, 128 views",
        scans.simulate(scans.shepp_logan(128), 128, kernel="linear"),
        "identity",
        5,
    )


def solver():
    yield (
        "Scan", "Penalty, lambda", "CGLS pairs", "WMG pairs", "Fewer pairs", "WMG time",
        "Against CGLS on ASTRA", "Against CGLS on the same kernels",
    )  # fmt: skip
    for name, scan, penalty, strength in solver_cases():
        options = {"Penalty": penalty, "Regularization": strength, "Rings": False, "Margin": 0}
        minimiser = solve(scan, 300, Tolerance=3e-4, Nested=False, **options).image
        ours, plain = (reach(scan, minimiser, Cycle=c, **options) for c in (None, "none"))
        our_time, plain_time = best_times(
            partial(solve, scan, ours.iterations, Tolerance=0, **options),
            partial(solve, scan, plain.iterations, Tolerance=0, Cycle="none", **options),
            repeats=2 if scan.kernel == "strip" else 5 if name.startswith("Tooth") else 3,
        )
        astra_time = plain.iterations * astra_pair_time(scan)
        yield (
            name, f"{penalty}, {strength}", plain.iterations, f"{ours.projections / 2:g}",
            f"{2 * plain.iterations / ours.projections:.1f}x", f"{our_time:.2f} s",
            f"{astra_time / our_time:.0f}x", f"{plain_time / our_time:.1f}x",
        )  # fmt: skip


def _weighted(size):
    scan = scans.realistic("Shepp-Logan", size, size * 7 // 8, 0.02, averaged=False, poisson=True)
    return scan, {"SinogramWeightId": np.exp(-2 * scan.sinogram / scan.sinogram.max())}


def default_cases(size):
    """Yield names, scans of exact integrals with noise, and options."""
    views, make = size * 7 // 8, partial(scans.realistic, "Shepp-Logan", size, averaged=False)
    yield "parallel", make(views), {}
    yield "parallel, weights", *_weighted(size)
    fan = make(views, kind="fan")
    yield "fan", fan, {}
    yield "fan, weights", fan, {"SinogramWeightId": np.exp(-2 * fan.sinogram / fan.sinogram.max())}
    yield "120-degree wedge", make(2 * views // 3, kind="wedge"), {}
    yield "N/8 views", make(size // 8), {}
    if size < 2048:
        yield "TV, x >= 0", make(views), {"Penalty": "tv", "MinConstraint": 0}


def _timed_in_pairs(scan, options, repeats):
    """Return a default run's result, its time, and that of a pair of our Joseph projector."""
    results, one = [], partial(pair, scan.operator(backend="joseph"), scan.truth)
    times = best_times(lambda: results.append(solve(scan, **options)), one, repeats=repeats)
    return results[0], *times


def default_runs():
    yield "Size", "Scan", "Pairs", "Of those, iterations", "Time", "In Joseph pairs", "Error"
    for size in (1024, 2048):
        for name, scan, options in default_cases(size):
            result, seconds, pair = _timed_in_pairs(scan, options, 2 if size < 2048 else 1)
            cells = f"{result.projections / 2:g}", result.iterations, f"{seconds:.1f} s"
            miss = scans.error(result.image, scan.truth)
            yield size, name, *cells, f"{seconds / pair:.1f}", f"{miss:.3f}"


def nesting():
    yield (
        "Scan", "Pairs", "Without nesting", "Time", "Quicker by", "Error ratio",
        "From the minimiser",
    )  # fmt: skip
    measured = [("tooth", scans.tooth(), {})] if scans.data_folder() else []
    for name, scan, options in (*default_cases(512), *measured):
        runs = [partial(solve, scan, Nested=nested, **options) for nested in ("auto", False)]
        (ours, flat), times = [run() for run in runs], best_times(*runs, repeats=2)
        exact = solve(
            replace(scan, kernel=None), 300, Regularization=ours.regularization, Tolerance=1e-3,
            Nested=False, Backend="joseph", Rings=ours.rings, **options,
        )  # fmt: skip
        ratio = "-"
        if scan.truth is not None:
            errors = [scans.error(each.image, scan.truth) for each in (ours, flat)]
            ratio = f"{errors[0] / errors[1]:.2f}"
        yield (
            name, f"{ours.projections / 2:g}", f"{flat.projections / 2:g}", f"{times[0]:.2f} s",
            f"{times[1] / times[0]:.1f}x", ratio, f"{scans.error(ours.image, exact.image):.1%}",
        )  # fmt: skip


def survey():
    yield "Scan", "Default run", "Over one with lambda given", "With `Margin` and `Rings` given too"
    cases = [
        (f"{n} x {n}", scans.realistic("Foam", n, 7 * n // 8, averaged=n < 1000))
        for n in (128, 256, 512, 1024, 2048)
    ]
    cases += [
        ("Cone of 96", scans.cone_scan(96, 140)),
        ("128 x 128, 0.2% noise, 192 views", scans.realistic("Foam", 128, 192, 0.002)),
        ("512 x 512, no noise", scans.realistic("Foam", 512, 448, 0)),
        ("64 x 64, no noise", scans.realistic("Foam", 64, 96, 0)),
    ]
    for name, scan in cases:
        first = solve(scan)
        given = {
            "Regularization": first.regularization,
            "Margin": first.margin,
            "Rings": first.rings,
        }
        repeats = 9 if scan.truth.size > 5e5 else 60
        ours, plain, bare = best_times(
            lambda s=scan: solve(s),
            lambda s=scan, g=given: solve(s, Regularization=g["Regularization"]),
            lambda s=scan, g=given: solve(s, **g),
            repeats=repeats,
        )
        yield name, f"{ours:.2f} s", f"{ours / plain:.2f}", f"{ours / bare:.2f}"


def scaling():
    yield "Image", "Views", "Pairs", "Time", "In Joseph pairs", "Peak memory", "Error"
    sizes = (128, 94), (256, 188), (1024, 750), (4096, 3000)
    for size, views in sizes:
        out = in_new_process(f"""
            import time, astra_wmg
            from tests.builders import harness, scans
            astra_wmg.reconstruct(*scans.realistic("Foam", 256, 256).arguments, backend="fourier")
            scan = scans.realistic("Shepp-Logan", {size}, {views}, averaged=False)
            started = time.perf_counter()
            result = astra_wmg.reconstruct(*scan.arguments)
            out.update(time=time.perf_counter() - started, pairs=result.projections / 2)
            out.update(error=scans.error(result.image, scan.truth), memory=harness.peak_memory())
            operator = scan.operator()
            (out["pair"],) = harness.best_times(
                lambda: operator.H @ (operator @ scan.truth), repeats={1 if size > 2000 else 5}
            )
        """)
        cells = f"{out['pairs']:g}", f"{out['time']:.2f} s", f"{out['time'] / out['pair']:.1f}"
        yield f"{size} x {size}", views, *cells, f"{out['memory']:.2f} GB", f"{out['error']:.3f}"


def startup():
    yield "Scan", "First process ever", "Later processes"
    code = """
        import time
        started = time.perf_counter()
        import astra, numpy as np, astra_wmg
        size, kernel = {size}, "{kernel}"
        kind, ends = ("fanflat", (4 * size, 0)) if "fan" in kernel else ("parallel", ())
        proj_geom = astra.create_proj_geom(kind, 1.0, size, np.linspace(0, 3.1, size), *ends)
        projector = astra.create_projector(kernel, proj_geom, astra.create_vol_geom(size))
        data = 100 * np.hanning(size) + np.random.default_rng(0).random((size, size))
        astra.create_reconstruction("WMG", projector, data, 1)
        out["first"] = time.perf_counter() - started
        astra_wmg.runtime.cache.SETUP_CACHE.clear()
        astra.create_reconstruction("WMG", projector, data, 1)
        out["startup"] = 2 * out["first"] - (time.perf_counter() - started)
    """
    for size, kernel in ((64, "linear"), (512, "strip"), (512, "strip_fanflat")):
        with tempfile.TemporaryDirectory() as folder:
            env = {**os.environ, "NUMBA_CACHE_DIR": folder}
            program = code.format(size=size, kernel=kernel)
            first, *later = (in_new_process(program, env)["startup"] for _ in range(3))
        yield f"{size} x {size}, `{kernel}`", f"{first:.1f} s", f"{min(later):.1f} s"


def tree():
    yield "Cycle", "Set-up"
    operator = scans.simulate(scans.shepp_logan(160), 400).operator()
    for cycle in ("hybrid", "pruned"):
        build = partial(astra_wmg.WMG, operator, cycle=cycle, levels=3)
        yield cycle, f"{best_times(build)[0]:.2f} s"


def foreign():
    import pylops
    from scipy.sparse.linalg import cg

    yield "Operator, 256 x 256", "CG's iterations", "With `WMG`", "Quicker by, set-up included"
    truth, axis = scans.shepp_logan(256).ravel(), np.arange(256.0)
    radon = pylops.signalprocessing.Radon2D(
        axis, axis, np.linspace(-1, 1, 128), engine="numba", dtype="f4"
    )
    for name, operator in (
        (
            "A ray transform that hides its geometry",
            opaque(scans.simulate(truth.reshape(256, 256), 256).operator()),
        ),
        ("pylops' `Radon2D`, 90 degrees", radon.H),
    ):
        normal, counts = operator.H @ operator + pylops.Identity(truth.size, dtype="f4"), [0, 0]

        def run(index, operator=operator, normal=normal, counts=counts):
            steps, preconditioner = [], astra_wmg.WMG(operator, 1.0) if index else None
            cg(normal, normal @ truth, M=preconditioner, rtol=1e-5, callback=steps.append)
            counts[index] = len(steps)

        plain, ours = best_times(partial(run, 0), partial(run, 1), repeats=2)
        yield name, *counts, f"{plain / ours:.1f}x"

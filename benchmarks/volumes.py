"""Stacks and cone beam."""

import time
from functools import partial
from unittest.mock import patch

import numpy as np

import astra_wmg
from astra_wmg.runtime import devices
from tests.builders import scans, stand_in
from tests.builders.harness import astra_pair_time, best_times, in_new_process, solve
from tests.builders.volumes import reordered, rolled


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
            import tempfile, h5py, astra_wmg
            from tests.builders import scans
            scan = scans.simulate(scans.shepp_logan(512), 512)
            with tempfile.TemporaryFile() as scratch, h5py.File(scratch, "w") as file:
                data = file.create_dataset("data", ({count}, 512, 512), "f4")
                for index in range({count}):
                    data[index] = scan.sinogram
                images = file.create_dataset("images", data.shape, "f4")
                options = dict(regularization=150, margin=32, backend="fourier", rings=True)
                astra_wmg.reconstruct(data, *scan.arguments[1:], 2, out=images, **options)
        """)
        yield count, f"{out['memory']:.2f} GB"


def _pair_time(scan, repeats=2):
    operator = scan.operator(backend="joseph")
    return best_times(lambda: operator.H @ (operator @ scan.truth), repeats=repeats, cold=False)[0]


def cone_projectors():
    yield "Detector", "Pair", "Voxel-views a second", "Against ASTRA's 2D `linear`"
    theirs = 256**2 * 180 / astra_pair_time(scans.realistic("Foam", 256, 180, kernel="linear"))
    upright = scans.cone_scan(256, 180)
    for name, scan in (
        ("Upright", upright),
        ("Rolled by 0.3 degrees", rolled(upright, 0.3)),
        ("On its side", reordered(upright, on_its_side=True)),
        ("Upright, in a scan about y", reordered(upright, (1, 0, 2))),
        ("Upright, in a scan about x", reordered(upright, (2, 1, 0))),
        ("Rolled by 12 degrees: the general kernel", rolled(upright, 12)),
    ):
        rate = 256**3 * 180 / (seconds := _pair_time(scan, 3))
        yield name, f"{seconds:.2f} s", f"{rate / 1e6:.0f} million", f"{rate / theirs:.0f}x"


def _default_cone(size, views):
    return in_new_process(f"""
        import time, astra_wmg
        from benchmarks import volumes
        from tests.builders import harness, scans
        astra_wmg.reconstruct(*scans.cone_scan(64, 90).arguments, 1)
        scan = scans.cone_scan({size}, {views})
        started = time.perf_counter()
        result = astra_wmg.reconstruct(*scan.arguments)
        out.update(time=time.perf_counter() - started, memory=harness.peak_memory())
        out.update(pairs=result.projections / 2, error=scans.error(result.image, scan.truth))
        out.update(pair=volumes._pair_time(scan, {1 if size > 256 else 2}))
    """)


def cone(sizes=((128, 180), (256, 180))):
    yield "Volume", "Views", "Pairs", "Time", "In pairs", "Peak memory", "Error"
    for size, views in sizes:
        out = _default_cone(size, views)
        cells = f"{out['pairs']:g}", f"{out['time']:.1f} s", f"{out['time'] / out['pair']:.0f}"
        yield (
            f"{size} x {size} x {size}",
            views,
            *cells,
            f"{out['memory']:.2f} GB",
            f"{out['error']:.3f}",
        )


def large_cone():
    yield from cone(((512, 720),))


def gpu_host(where="gpu"):
    yield (
        "Type",
        "Pairs",
        "Arrays of full size that cross",
        "Time on the host",
        "Error",
        "On the CPU",
    )
    scan, small = scans.cone_scan(256, 180), scans.cone_scan(80, 90)
    device = stand_in.strict_device()
    for kind, penalty in (("WMG", "gradient"), ("WMG-MBIR", "huber")):
        run = partial(astra_wmg.reconstruct, penalty=penalty)
        on_cpu = scans.error(run(*scan.arguments).image, scan.truth)
        with stand_in.gpu() as calls, patch.object(devices, "gpu", lambda index=None: device):
            run(*small.arguments, 1, device=where)
            calls.clear()
            with stand_in.crossings() as sizes, stand_in.device_time() as busy:
                started = time.perf_counter()
                result = run(*scan.arguments, device=where)
                seconds = time.perf_counter() - started
        seconds -= sum(call.seconds for call in calls) + sum(busy)
        crossed = sum(size >= scan.sinogram.size for size in sizes)
        crossed += 2 * sum(call.dims == scan.truth.shape for call in calls) * (where == "cpu")
        errors = f"{scans.error(result.image, scan.truth):.3f}", f"{on_cpu:.3f}"
        yield f"`{kind}`", f"{result.projections / 2:g}", crossed, f"{seconds:.1f} s", *errors


def host_vectors():
    yield from gpu_host("cpu")


def rtk():
    yield "Size", "Method", "Time", "In `fbp` times", "Error"
    for size in (128, 256):
        yield from _beside_rtk(size)


def _beside_rtk(size):
    import itk
    from itk import RTK

    kind = itk.Image[itk.F, 3]
    scan, geometry = scans.cone_scan(size, 180), RTK.ThreeDCircularProjectionGeometry.New()
    for angle in np.rad2deg(scan.proj_geom["ProjectionAngles"]):
        geometry.AddProjection(3 * size, 4.5 * size, angle)

    def image(array, spacing):
        made = itk.image_from_array(np.ascontiguousarray(array, np.float32))
        made.SetSpacing(spacing)
        made.SetOrigin([-(n - 1) / 2 * h for n, h in zip(array.shape[::-1], spacing, strict=True)])
        return made

    def theirs(iterations):
        views = scan.sinogram.swapaxes(0, 1)
        if iterations:
            method = RTK.ConjugateGradientConeBeamReconstructionFilter[kind].New()
            method.SetNumberOfIterations(iterations)
            method.SetInput(2, image(np.ones_like(views), (1.5, 1.5, 1.0)))
        else:
            method = RTK.FDKConeBeamReconstructionFilter[kind].New()
        method.SetInput(0, image(np.zeros_like(scan.truth), (1.0, 1.0, 1.0)))
        method.SetInput(1, image(views, (1.5, 1.5, 1.0)))
        method.SetGeometry(geometry)
        method.Update()
        # RTK turns about y, with the source on z.
        return itk.array_from_image(method.GetOutput()).swapaxes(0, 1)[:, ::-1]

    methods = {
        "`fbp`": partial(astra_wmg.fbp, *scan.arguments),
        "RTK's FDK": partial(theirs, 0),
        "`WMG`": lambda: solve(scan).image,
        "`WMG-MBIR`": lambda: solve(scan, kind="WMG-MBIR").image,
    }
    if size == 128:
        methods["RTK's conjugate gradients, 10 iterations"] = partial(theirs, 10)
    times = []
    for name, method in methods.items():
        images, repeats = [], 3 if len(times) < 2 else 1 + (size == 128 and "10" not in name)
        times += best_times(lambda m=method, i=images: i.append(m()), repeats=repeats)
        cells = f"{times[-1]:.2f} s", f"{times[-1] / times[0]:.1f}"
        yield size, name, *cells, f"{scans.error(images[0], scan.truth):.3f}"

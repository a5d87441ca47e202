"""Image quality with default options, bounds and total variation."""

import itertools
import time
from dataclasses import replace
from functools import cache, partial

import astra
import numpy as np
import pylops
import scipy.sparse.linalg

import astra_wmg
from tests.builders import objects, phantoms, scans
from tests.builders.harness import algorithm, best_times, cgls_iterates, reach, solve
from tests.builders.scans import error

IMAGES = {"Shepp-Logan": scans.shepp_logan, "Photograph": scans.photograph}
# Kind, and views per pixel of the image side.
SCANS = {
    "dense": ("parallel", 1.5),
    "sparse": ("parallel", 0.25),
    "wedge": ("wedge", 1),
    "fan": ("fan", 2),
}
NOISES = ((0, False), (0.002, False), (0.01, False), (0.04, False), (0.02, True))


def as_good(ours: float, theirs: float) -> bool:
    return ours <= max(1.05 * theirs, theirs + 0.015)


def sirt(operator, data: np.ndarray, count: int) -> np.ndarray:
    """Return ASTRA's SIRT on any operator."""
    rows, columns = operator @ np.ones(operator.dims), operator.H @ np.ones(operator.dimsd)
    rows, columns = (1 / np.where(sums > 1e-6, sums, np.inf) for sums in (rows, columns))
    image = np.zeros(operator.dims, np.float32)
    for _ in range(count):
        image += columns * (operator.H @ (rows * (data - operator @ image)))
    return image


def cgls_errors(scan: scans.Scan, count: int = 100) -> list[float]:
    return [error(x, scan.truth) for x in cgls_iterates(scan.operator(), scan.sinogram, count)]


def against_cgls(scan: scans.Scan) -> tuple[float, float]:
    """Return the error of a default run and that of the best CGLS iterate."""
    return error(solve(scan).image, scan.truth), min(cgls_errors(scan))


def habits(scan: scans.Scan) -> tuple[np.ndarray, np.ndarray]:
    """Return the images of CGLS(20) and SIRT(150), which is what scripts run."""
    *_, last = cgls_iterates(scan.operator(), scan.sinogram, 20)
    return last, sirt(scan.operator(), scan.sinogram, 150)


def against_habit(scan: scans.Scan) -> tuple[float, float]:
    """Return the error of a default run and the lower of those of CGLS(20) and SIRT(150)."""
    return error(solve(scan).image, scan.truth), min(error(x, scan.truth) for x in habits(scan))


def _kernels(kind: str) -> tuple:
    return ("line_fanflat", None, "strip_fanflat") if kind == "fan" else ("line", "linear", "strip")


def _summary(pairs: list[tuple[float, float]], good) -> tuple:
    ours, theirs = np.transpose(pairs)
    ratios = ours / theirs
    return len(pairs), sum(map(good, ours, theirs)), f"{ratios.min():.2f}", f"{ratios.max():.2f}"


def automatic():
    yield "Object", "Scan", "Cases", "Met", "Best ratio", "Worst ratio"
    for name, (label, (kind, density)) in itertools.product(scans.OBJECTS, SCANS.items()):
        cases = itertools.product((True, False), zip(itertools.cycle(_kernels(kind)), NOISES))
        pairs = [
            against_cgls(
                scans.realistic(name, 144, int(144 * density), noise, kind, kernel, mean, poisson)
            )
            for mean, (kernel, (noise, poisson)) in cases
        ]
        yield name, label, *_summary(pairs, lambda ours, theirs: ours <= 1.05 * theirs)
    cones = [scans.cone_scan(48, views, noise) for views in (24, 90) for noise in (0, 0.01, 0.04)]
    pairs = list(map(against_cgls, cones))
    yield "Ellipsoids", "cone", *_summary(pairs, lambda ours, theirs: ours <= 1.05 * theirs)


def against_best_lambda(scan: scans.Scan, **options) -> float:
    """Return the error of a default run over the least that any lambda gives."""
    first = astra_wmg.reconstruct(*scan.arguments, **options)
    options |= {"margin": first.margin, "rings": first.rings}

    @cache
    def miss(step: int) -> float:
        result = astra_wmg.reconstruct(
            *scan.arguments, regularization=first.regularization * 1.5**step, **options
        )
        return error(result.image, scan.truth)

    step = 0
    while abs(step) < 12 and (best := min((step, step - 1, step + 1), key=miss)) != step:
        step = best
    return error(first.image, scan.truth) / miss(step)


def best_lambda():
    yield "Scan", "Cases", "Met", "Mean", "Worst: tuned on", "Watched", "Blind"
    flat = objects.TUNED, objects.HELD_OUT, objects.BLIND
    solid = objects.TUNED_SOLIDS, objects.HELD_OUT_SOLIDS, objects.BLIND_SOLIDS
    for label, groups, *scan in (
        ("parallel, dense", flat, 150, 200, "parallel"),
        ("parallel, sparse", flat, 150, 30, "parallel"),
        ("parallel, wedge", flat, 150, 110, "wedge"),
        ("fan, dense", flat, 150, 280, "fan"),
        ("fan, sparse", flat, 150, 51, "fan"),
        ("fan, wedge", flat, 150, 110, "fan", 130),
        ("cone, dense", solid, 44, 80, "cone"),
        ("cone, sparse", solid, 44, 19, "cone"),
        ("cone, wedge", solid, 44, 36, "cone", 130),
    ):
        ratios = [[], [], []]
        for found, names in zip(ratios, groups, strict=True):
            for index, name in enumerate(names):
                clean = objects.noiseless(name, *scan)
                for level, kind in zip(
                    np.roll([0.002, 0.01, 0.04], index), objects.NOISES, strict=True
                ):
                    data = objects.noisy(clean.sinogram, level, kind, seed=100 + index)
                    found.append(against_best_lambda(replace(clean, sinogram=data)))
        both = np.concatenate(ratios)
        figures = both.mean(), *map(max, ratios)
        yield label, len(both), (both <= 1.05).sum(), *(f"{each:.2f}" for each in figures)


def hard_cases():
    """Yield scans on which a smooth image is hard put to match early stopping."""
    wide = {**scans.projection_geometry("parallel", 128, 180), "DetectorCount": 180}
    tube = np.array([[1, 0.7, 0.7, 0, 0, 0], [-1, 0.62, 0.62, 0, 0, 0]])
    for name, shapes, proj_geom, noise in (
        ("Discs without noise, detector 1.4 grids wide", phantoms.foam(1, 12), wide, 0),
        ("Centred tube without noise", tube, scans.projection_geometry("parallel", 128, 180), 0),
        ("Centred tube, 1% noise", tube, scans.projection_geometry("parallel", 128, 180), 0.01),
    ):
        data = scans.add_noise(phantoms.line_integrals(shapes, 64, proj_geom), noise)
        truth = phantoms.pixel_means(shapes, 64, 128)
        yield name, against_cgls(scans.Scan(data, proj_geom, astra.create_vol_geom(128), truth))
    for size in (96, 128, 256):
        scan = scans.simulate(scans.shepp_logan(size), 45, 0, kernel="strip")
        yield f"Shepp-Logan of {size}, 45 `strip` views, same projector", against_habit(scan)


def hard():
    yield "Scan", "WMG", "Rival", "Ratio"
    for name, (ours, theirs) in hard_cases():
        yield name, f"{ours:.3f}", f"{theirs:.3f}", f"{ours / theirs:.2f}"


def same_projector():
    yield "Image", "Scan", "Cases", "Met", "Best ratio", "Worst ratio"
    for (image, make), (name, (kind, density)) in itertools.product(IMAGES.items(), SCANS.items()):
        pairs = [
            against_habit(scans.simulate(make(96), int(96 * density), noise, kind, kernel, poisson))
            for kernel, (noise, poisson) in zip(itertools.cycle(_kernels(kind)), NOISES)
        ]
        yield image, name, *_summary(pairs, as_good)


def left_out_misses(scan: scans.Scan, variants: list[dict]) -> list[float]:
    """Return each variant's miss on every 7th view, relative to the best CGLS iterate's."""
    left_out = np.arange(len(scan.sinogram)) % 7 == 3
    seen, unseen = scan.views(~left_out), scan.views(left_out)
    operator = unseen.operator()
    iterates = cgls_iterates(seen.operator(), seen.sinogram)
    best = min(error(operator @ image, unseen.sinogram) for image in iterates)
    images = (astra_wmg.reconstruct(*seen.arguments, 150, **variant).image for variant in variants)
    return [error(operator @ image, unseen.sinogram) / best for image in images]


def measured():
    yield "Scan", "Default", "Identity penalty", "TV", "TV, x >= 0"
    variants = [{}, {"penalty": "identity"}, {"penalty": "tv"}, {"penalty": "tv", "min_value": 0}]
    for name, load in scans.MEASURED.items() if scans.data_folder() else ():
        yield name, *(f"{miss:.2f}" for miss in left_out_misses(load(), variants))


def bounded_sirt(scan: scans.Scan) -> np.ndarray:
    with algorithm(
        scan,
        "SIRT",
        "line_fanflat" if "fan" in scan.proj_geom["type"] else "linear",
        MinConstraint=0,
    ) as sirt:
        return sirt.run(150)


def bounds():
    yield "Scan", "SIRT, 150 pairs", "WMG, up to 50 pairs", "WMG, to the end", "Pairs to the end"
    for image, size, views, noise, kind in (
        ("Shepp-Logan", 256, 256, 0.01, "parallel"),
        ("Photograph", 256, 256, 0.01, "parallel"),
        ("Shepp-Logan", 128, 200, 0, "parallel"),
        ("Shepp-Logan", 128, 200, 0.04, "parallel"),
        ("Photograph", 128, 200, 0.01, "parallel"),
        ("Photograph", 128, 200, 0.04, "parallel"),
        ("Shepp-Logan", 256, 60, 0.01, "parallel"),
        ("Shepp-Logan", 128, 120, 0.01, "wedge"),
    ):
        scan = scans.simulate(IMAGES[image](size), views, noise, kind, "linear")
        with algorithm(scan, MinConstraint=0) as running:
            running.run(1)
            early = running.run(49 - (running.result.projections + 1) // 2)
            final, pairs = running.run(300), running.result.projections / 2
        errors = (f"{error(x, scan.truth):.3f}" for x in (bounded_sirt(scan), early, final))
        yield f"{image} {size}, {views} views, {kind}, noise {noise:.0%}", *errors, f"{pairs:g}"


def tv():
    yield "Image", "Method", "Error", "Pairs", "Time"
    for image, make in IMAGES.items():
        scan = scans.simulate(make(512), 512)
        for name, options in (
            ("WMG, default", {}),
            ("WMG, TV, x >= 0", {"Penalty": "tv", "MinConstraint": 0}),
        ):
            result, (seconds,) = (
                solve(scan, **options),
                best_times(partial(solve, scan, **options), repeats=2),
            )
            yield (
                image,
                name,
                f"{error(result.image, scan.truth):.3f}",
                f"{result.projections / 2:g}",
                f"{seconds:.1f} s",
            )


def primal_dual(scan: scans.Scan, strength: float, iterations: int, balance: float, callback=None):
    """Minimise the TV objective with x >= 0 by PyProximal; `balance` trades the two step sizes."""
    import pyproximal

    operator = scan.operator()
    norm = scipy.sparse.linalg.svds(
        scipy.sparse.linalg.aslinearoperator(operator),
        1,
        tol=1e-3,
        return_singular_vectors=False,
        random_state=0,
    )[0]
    # Both blocks get the norm 1.
    gradient = pylops.Gradient(operator.dims, kind="forward", dtype="float32")
    stacked = pylops.VStack([float(1 / norm) * operator, 8**-0.5 * gradient], dtype="float32")
    terms = [
        pyproximal.L2(b=scan.sinogram.ravel() / norm, sigma=float(norm) ** 2),
        pyproximal.L21(ndim=2, sigma=strength * 8**0.5),
    ]
    dual = pyproximal.VStack(terms, nn=[operator.shape[0], gradient.shape[0]])
    start, step = np.zeros(operator.shape[1], np.float32), 0.99 / 2**0.5
    return pyproximal.optimization.primaldual.PrimalDual(
        pyproximal.Box(lower=0), dual, stacked, start, step / balance, step * balance,
        niter=iterations, callback=callback,
    )  # fmt: skip


def splitting():
    yield "Scan", "Primal-dual pairs", "WMG pairs", "Ratio"

    class Arrived(Exception):
        pass

    def count(scan, strength, minimiser, balance, limit):
        steps = itertools.count(1)

        def check(image):
            step = next(steps)
            if error(image, minimiser) < 0.01:
                raise Arrived(step)

        try:
            primal_dual(scan, strength, limit, balance, check)
        except Arrived as arrival:
            return arrival.args[0]
        return limit

    for size, views, strength in ((256, 256, 7), (256, 48, 3)):
        scan = scans.simulate(scans.shepp_logan(size), views)
        options = {"Penalty": "tv", "MinConstraint": 0, "Regularization": strength}
        minimiser = solve(scan, 600, Tolerance=3e-4, **options).image
        theirs = 1500
        for balance in (300, 1000, 100, 3000, 30):
            theirs = count(scan, strength, minimiser, balance, theirs)
        ours = reach(scan, minimiser, **options).projections / 2
        yield (
            f"{size}, {views} views, lambda {strength}",
            theirs,
            f"{ours:g}",
            f"{theirs / ours:.1f}x",
        )


def matthews(image: np.ndarray, reference: np.ndarray) -> float:
    """Return the Matthews correlation with a segmentation, after Otsu's threshold."""
    from skimage.filters import threshold_otsu

    image = np.maximum(image, 0)
    return float(np.corrcoef((image > threshold_otsu(image)).ravel(), reference.ravel())[0, 1])


def helsinki():
    yield "Method", "Matthews correlation", "Time"
    if not scans.data_folder():
        return
    scan = scans.helsinki()

    def cgls() -> np.ndarray:
        with algorithm(scan, "CGLS", "line_fanflat") as running:
            return running.run(30)

    for name, method in (
        ("ASTRA's CGLS, 30 iterations", cgls),
        ("ASTRA's SIRT, x >= 0, 150 iterations", partial(bounded_sirt, scan)),
        ("WMG, TV, x >= 0", lambda: solve(scan, Penalty="tv", MinConstraint=0).image),
    ):
        started = time.perf_counter()
        image = method()
        yield name, f"{matthews(image, scan.truth):.3f}", f"{time.perf_counter() - started:.1f} s"

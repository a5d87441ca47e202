"""Image quality with default options, bounds and total variation."""

import itertools
import time
from dataclasses import replace
from functools import partial

import numpy as np

from tests.builders import objects, scans
from tests.builders.harness import algorithm, best_times, reach, solve
from tests.builders.quality import (
    IMAGES,
    against_best_lambda,
    against_cgls,
    against_habit,
    as_good,
    bounded_sirt,
    hard_cases,
    left_out_misses,
    matthews,
    primal_dual,
)
from tests.builders.scans import error

# Kind, and views per pixel of the image side.
SCANS = {
    "dense": ("parallel", 1.5),
    "sparse": ("parallel", 0.25),
    "wedge": ("wedge", 1),
    "fan": ("fan", 2),
}
NOISES = ((0, False), (0.002, False), (0.01, False), (0.04, False), (0.02, True))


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


def measured():
    yield "Scan", "Default", "Identity penalty", "TV", "TV, x >= 0"
    variants = [{}, {"penalty": "identity"}, {"penalty": "tv"}, {"penalty": "tv", "min_value": 0}]
    for name, load in scans.MEASURED.items() if scans.data_folder() else ():
        yield name, *(f"{miss:.2f}" for miss in left_out_misses(load(), variants))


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

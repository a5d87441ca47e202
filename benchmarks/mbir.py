"""The type WMG-MBIR, beside WMG, SIRT and svmbir."""

from functools import partial

import numpy as np

from tests.builders import metal, objects, quality, scans
from tests.builders.harness import best_times, in_new_process, race, solve
from tests.builders.mbir import (
    against_linear,
    counted_scan,
    gain,
    mbir,
    metal_scan,
    noise_and_steepness,
    noisy_scan,
    with_bands,
)
from tests.builders.scans import Scan, error

SLICES = objects.TUNED + objects.HELD_OUT
SOLIDS = objects.TUNED_SOLIDS + objects.HELD_OUT_SOLIDS


def _summary(cases: list) -> tuple:
    ours, linear, pairs = np.transpose(cases)
    ratios = ours / linear
    means = (f"{np.exp(np.log(each).mean()):.2f}" for each in (ratios, ratios[len(ratios) // 2 :]))
    return *means, f"{ratios.max():.2f}", f"{pairs.max():g}"


def mbir_quality():
    yield "Scan", "Geometric mean", "Held-out half", "Worst", "Most pairs"
    for label, names, *scan in (
        ("Dense, 0.2% noise", SLICES, 288, 288, "parallel", 0.002),
        ("Dense, 1% noise", SLICES, 288, 288),
        ("Dense, 4% noise", SLICES, 288, 288, "parallel", 0.04),
        ("Dense, Poisson noise", SLICES, 288, 288, "parallel", 0.01, "Poisson"),
        ("Dense, correlated noise", SLICES, 288, 288, "parallel", 0.01, "correlated"),
        ("Fan", SLICES, 288, 432, "fan"),
        ("N/6 views", SLICES, 288, 48),
        ("120-degree wedge", SLICES, 288, 192, "wedge"),
        ("Cone of 84", SOLIDS, 84, 126, "cone"),
        ("Cone of 84, N/6 views", SOLIDS, 84, 14, "cone"),
    ):
        yield label, *_summary([against_linear(noisy_scan(name, *scan)) for name in names])
    cones = (
        scans.cone_scan(size, 3 * size // 2, noise) for size in (80, 112) for noise in (0.002, 0.01)
    )
    yield (
        "Cones of 80 and 112, rays that sample points",
        *_summary(list(map(against_linear, cones))),
    )


def mbir_rings():
    yield "Columns off by 1%", "Geometric mean", "Held-out half", "Worst", "Most pairs"
    for label, width, names, *scan in (
        ("Sharp", 0, SLICES, 224, 224),
        ("Bands of 2 pixels", 2, SLICES, 224, 224),
        ("Bands of 6 pixels", 6, SLICES, 224, 224),
        ("Bands of 4 pixels, fan", 4, SLICES, 224, 336, "fan"),
        ("Sharp, cone", 0, SOLIDS, 64, 96, "cone"),
        ("Bands of 2 pixels, cone", 2, SOLIDS, 64, 96, "cone"),
    ):
        spoilt = (with_bands(noisy_scan(name, *scan), width) for name in names)
        yield label, *_summary(list(map(against_linear, spoilt)))


def mbir_noise():
    yield "Object", "Noise in flat regions: WMG-MBIR, WMG, SIRT(150)", "Steepness of edges"
    for name in ("Shepp-Logan", "Foam", "Beads"):
        scan = noisy_scan(name, 256, 256)
        images = mbir(scan).image, solve(scan).image
        images += (quality.sirt(scan.operator(), scan.sinogram, 150),)
        noises, slopes = np.transpose([noise_and_steepness(x, scan.truth) for x in images])
        yield name, ", ".join(f"{x:.4f}" for x in noises), ", ".join(f"{x:.0%}" for x in slopes)


def mbir_metal():
    yield "Photons a ray", "WMG-MBIR", "`NoiseWeights` false", "WMG", "SIRT(150)"
    for photons in (1e3, 1e4, 1e5):
        scan, beside = metal_scan(photons=photons)
        images = mbir(scan).image, mbir(scan, NoiseWeights=False).image, solve(scan).image
        images += (quality.sirt(scan.operator(), scan.sinogram, 150),)
        yield f"{photons:g}", *(f"{error(x[beside], scan.truth[beside]):.3f}" for x in images)


def patches():
    yield "Objects", "Scan", "Gain in dB: mean", "Least, most", "Time over Huber's: mean", "Most"
    flat, solids = ("Shepp-Logan", "Foam", "Beads"), objects.HELD_OUT_SOLIDS + objects.BLIND_SOLIDS
    for label, names, size, views, photons, kind in (
        ("Photographs", objects.PHOTOGRAPHS, 256, 64, 1e5, "parallel"),
        ("Photographs", objects.PHOTOGRAPHS, 256, 64, 1e4, "parallel"),
        ("Photographs", objects.PHOTOGRAPHS, 256, 256, 1e3, "parallel"),
        ("Photographs", objects.PHOTOGRAPHS, 256, 384, 3e3, "fan"),
        ("Photographs", objects.PHOTOGRAPHS, 512, 96, 1e5, "parallel"),
        ("Flat shapes", flat, 256, 64, 1e5, "parallel"),
        ("Flat shapes", flat, 256, 256, 1e3, "parallel"),
        ("Solids", solids, 64, 24, 1e4, "cone"),
        ("Solids", solids, 64, 96, 1e3, "cone"),
    ):
        gains, costs = [], []
        for scan in (counted_scan(name, size, views, photons, kind) for name in names):
            runs = partial(mbir, scan, Penalty="patches"), partial(mbir, scan)
            gains.append(gain(*(run().image for run in runs), scan.truth))
            costs.append(np.divide(*best_times(*runs, repeats=2)))
        yield (
            label,
            f"{size}, {kind}, {views} views, {photons:,.0f} photons",
            f"{np.mean(gains):.2f}",
            f"{min(gains):.1f}, {max(gains):.1f}",
            *(f"{each(costs):.1f}" for each in (np.mean, max)),
        )


def metal_pins():
    yield "Scan", "Dark band", "Error beside the pins", "The pins keep", "Pairs"
    for size, kind, pin, photons, scatter, radius, width in (
        (256, "fan", "titanium", 1e6, 0.01, 0.06, 6),
        (256, "fan", "steel", 1e4, 0.03, 0.06, 6),
        (256, "fan", "steel", 300, 0.002, 0.06, 10),
        (256, "fan", "steel", 1e5, 0.002, 0.06, 24),
        (256, "parallel", "steel", 1e5, 0.05, 0.1, 24),
        (96, "cone", "titanium", 1e5, 0.03, 0.06, 8),
        (96, "cone", "steel", 1e3, 0.01, 0.06, 8),
    ):
        pins = metal.pins(size, kind, pin, photons, scatter, radius, width)
        bare, runs = mbir(pins.bare).image, [mbir(pins.scan, Metal=each) for each in (False, True)]
        scores = np.transpose([pins.scores(each.image, bare) for each in runs])
        before, after = (each.image[pins.cores].mean() for each in runs)
        yield (
            f"{kind.title()}, {width} cm, {pin}, {photons:,.0f} photons, {scatter:.1%} scatter",
            *(f"{one:.2f} to {other:.2f}" for one, other in scores),
            f"{after / before:.2f}",
            " to ".join(f"{each.projections / 2:g}" for each in runs),
        )


def mbir_speed():
    yield "Scan", "Pairs", "Time over WMG's", "Peak memory over WMG's", "From the minimiser"
    for label, make in (
        ("512, 512 views", "scans.realistic('Foam', 512, 512)"),
        ("512, fan", "scans.realistic('Foam', 512, 768, kind='fan')"),
        ("512, N/6 views", "scans.realistic('Foam', 512, 85)"),
        ("512, wedge", "scans.realistic('Foam', 512, 340, kind='wedge')"),
        ("Cone of 96, 140 views", "scans.cone_scan(96, 140)"),
    ):
        scan = eval(make)
        result = mbir(scan)
        ours, linear = best_times(partial(mbir, scan), partial(solve, scan), repeats=2)
        peaks = [
            in_new_process(
                f"from tests.builders import harness, scans; harness.solve({make}, kind='{kind}')"
            )["memory"]
            for kind in ("WMG-MBIR", "WMG")
        ]
        limit = mbir(scan, 4 * result.iterations + 8, Tolerance=0).image
        costs = f"{ours / linear:.1f}", f"{peaks[0] / peaks[1]:.2f}"
        yield label, f"{result.projections / 2:g}", *costs, f"{error(result.image, limit):.1%}"


def svmbir():
    import svmbir as library

    def theirs(scan: Scan, **options) -> np.ndarray:
        # svmbir counts its angles the other way round, from the other axis.
        angles = -scan.proj_geom["ProjectionAngles"] - np.pi / 2
        return library.recon(scan.sinogram[:, None], angles, verbose=0, **options)[0]

    yield "Scan", "Objects", "Error over svmbir's: best, worst", "Sooner by: least, most"
    for size, views, names in ((256, 256, SLICES), (256, 44, SLICES), (1024, 256, SLICES[1::4])):
        ratios, gains = [], []
        for scan in (noisy_scan(name, size, views) for name in names):
            if not ratios:  # svmbir computes its matrix, and keeps it on disk.
                theirs(scan, max_iterations=1)
            (own, found), (ours, other) = race(partial(mbir, scan), partial(theirs, scan))
            ratios.append(error(own.image, scan.truth) / error(found, scan.truth))
            gains.append(other / ours)
        errors = f"{min(ratios):.2f}, {max(ratios):.2f}"
        yield f"{size}, {views} views", len(names), errors, f"{min(gains):.1f}x, {max(gains):.1f}x"

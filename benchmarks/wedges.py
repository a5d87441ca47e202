"""Scans over much less than half a turn: what bounds bring back, and at what cost."""

from collections.abc import Iterator
from dataclasses import replace

import astra
import numpy as np

from benchmarks.mbir import mbir
from benchmarks.quality import matthews
from tests.builders import objects, phantoms, scans
from tests.builders.scans import Scan, error

AUTOMATIC = {"MinConstraint": 0, "MaxConstraint": "auto", "BeamHardening": "auto"}


def helsinki_wedge(first: int, degrees: int) -> Scan:
    """Return a part of the measured full turn, with the published segmentation as its truth."""
    views = (2 * first + np.arange(2 * degrees + 1)) % 720
    return replace(scans.helsinki_full_turn().views(views), truth=scans.helsinki().truth)


def noisy_wedge(name: str, size: int, degrees: int, kind: str = "parallel") -> Scan:
    clean = objects.noiseless(name, size, size * degrees // 180, kind, degrees)
    return replace(clean, sinogram=objects.noisy(clean.sinogram, 0.01, "white"))


def disc(degrees: int, size: int = 128, radius: float = 0.02, extra: float = 0.0) -> Scan:
    """Return exact integrals of a disc of density 1 with holes, and an inclusion of `1 + extra`."""
    holes = [[-1, 0.2, 0.12, -0.3, 0.2, 30], [-1, 0.1, 0.22, 0.1, 0.4, -20]]
    shapes = np.array([[1, 0.8, 0.8, 0, 0, 0], *holes, [extra, radius, radius, 0.3, -0.2, 0]])
    angles = np.deg2rad(np.linspace(0, degrees, size * degrees // 180, endpoint=False))
    proj_geom = astra.create_proj_geom("parallel", 1, size, angles)
    data = phantoms.line_integrals(shapes, size / 2, phantoms.split_detector(proj_geom, 3))
    data = scans.add_noise(data.reshape(-1, size, 3).mean(axis=-1), 0.004)
    truth = phantoms.pixel_means(shapes, size / 2, size)
    return Scan(data, proj_geom, astra.create_vol_geom(size, size), truth)


def wedge_scores() -> Iterator[tuple]:
    yield "Degrees", "Lower bound alone", "And both automatic options", "Worst", "Most pairs"
    if not scans.data_folder():
        return
    rows = {"60, as published": [scans.helsinki()]}
    for degrees in (90, 80, 70, 60, 50):
        rows[str(degrees)] = [helsinki_wedge(first, degrees) for first in (0, 100, 200, 300)]
    for label, cases in rows.items():
        plain = [matthews(mbir(each, MinConstraint=0).image, each.truth) for each in cases]
        results = [mbir(each, **AUTOMATIC) for each in cases]
        scores = [matthews(result.image, cases[0].truth) for result in results]
        figures = (f"{each:.3f}" for each in (np.mean(plain), np.mean(scores), min(scores)))
        yield label, *figures, f"{max(result.projections for result in results) / 2:g}"


def wedge_pairs() -> Iterator[tuple]:
    yield "Scan", "Pairs without bounds", "Distance", "Pairs with x >= 0", "Distance"
    cases = {
        "Shepp-Logan, 288, 120 degrees": noisy_wedge("Shepp-Logan", 288, 120),
        "Foam, 288, 90 degrees": noisy_wedge("Foam", 288, 90),
        "Tube, 288, 120 degrees": noisy_wedge("Tube", 288, 120),
        "Beads, 256, fan, 90 degrees": noisy_wedge("Beads", 256, 90, "fan"),
        "Grains, cone of 64, 110 degrees": noisy_wedge("Grains", 64, 110, "cone"),
    }
    if scans.data_folder():
        cases["Helsinki, 512, 60 degrees"] = scans.helsinki()
    for label, scan in cases.items():
        figures = []
        for options in ({}, {"MinConstraint": 0}):
            result = mbir(scan, **options)
            limit = mbir(scan, 4 * result.iterations, Tolerance=0, **options).image
            figures += f"{result.projections / 2:g}", f"{error(result.image, limit):.1%}"
        yield label, *figures

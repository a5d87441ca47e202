"""Scans over much less than half a turn: what bounds bring back, and at what cost."""

from collections.abc import Iterator

import numpy as np

from tests.builders import scans
from tests.builders.mbir import mbir
from tests.builders.quality import matthews
from tests.builders.scans import error
from tests.builders.wedges import AUTOMATIC, helsinki_wedge, noisy_wedge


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

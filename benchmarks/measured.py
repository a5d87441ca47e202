"""What measured scans cost, and how near the minimiser their default runs end."""

from functools import partial

import astra
import numpy as np

import astra_wmg
from tests.builders import scans
from tests.builders.harness import race


def seen_by_all_views(scan: scans.Scan) -> np.ndarray:
    """Return the pixels that a ray of every fourth view crosses. Slits do not count."""
    seen = np.ones(astra.geom_size(scan.vol_geom), bool)
    for view in range(0, scan.sinogram.shape[-2], 4):
        one = scan.views([view])
        reach = (one.operator().H @ np.ones_like(one.sinogram)).reshape(seen.shape)
        seen &= reach > 0.5 * np.median(reach[reach > 0])
    return seen


def repeated(result: astra_wmg.Result) -> dict:
    """Return the options that state the objective of a result."""
    names = "regularization", "edge_scale", "margin", "rings", "noise_weights"
    return {name: getattr(result, name) for name in names}


def distance_where_seen(scan: scans.Scan, result: astra_wmg.Result, penalty: str) -> float:
    """Return how far a result lies from its minimiser, where all views see."""
    options = {**repeated(result), "penalty": penalty, "tolerance": 2e-3}
    minimiser, seen = (
        astra_wmg.reconstruct(*scan.arguments, 90, **options).image,
        seen_by_all_views(scan),
    )
    return scans.error(result.image[seen], minimiser[seen])


def cases():
    yield "Cylinder, 70 voxels, 120 views", scans.cylinder()
    yield "The same over 240 degrees", scans.cylinder(step=2, degrees=240)
    yield "The same with all 360 views", scans.cylinder(step=1)
    yield "Cylinder, 116 voxels, 180 views", scans.cylinder(3, 2)
    yield "Neutron slice, 550 pixels, 750 views", scans.neutron()
    yield "Helsinki disc, 512 pixels, 721 views", scans.helsinki_full_turn()


def measured_speed():
    yield "Scan", "Type", "Pairs", "Time", "In `fbp` times", "From the minimiser"
    for name, scan in cases() if scans.data_folder() else ():
        for kind, penalty in (("WMG", "gradient"), ("WMG-MBIR", "huber")):
            run = partial(astra_wmg.reconstruct, *scan.arguments, penalty=penalty)
            runs = run, partial(astra_wmg.fbp, *scan.arguments)
            (result, *_), (seconds, unit) = race(*runs, repeats=2)
            cells = f"{result.projections / 2:g}", f"{seconds:.1f} s", f"{seconds / unit:.0f}"
            yield name, f"`{kind}`", *cells, f"{distance_where_seen(scan, result, penalty):.1%}"

"""How near its minimiser a run on a measured scan ends."""

import astra
import numpy as np

import astra_wmg
from tests.builders import scans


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

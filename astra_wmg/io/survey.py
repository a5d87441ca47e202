"""What the images themselves say about a scan: contrast, tilt axis and centre of rotation."""

import numpy as np

from ..runtime.vectors import Array
from .frames import Frames

_SAMPLES = 12


def sample(images: Frames) -> Array:
    """Return a few images, spread over the scan."""
    return images.read(slice(None, None, -(-images.shape[0] // _SAMPLES)))


def levels(images: Array) -> tuple[float, float, float]:
    """Return the level at the detector's left and right edge, and a low and a high level."""
    margin = max(1, images.shape[-1] // 50)
    edges = np.concatenate([images[..., :margin], images[..., -margin:]], axis=-1)
    finite, edges = images[np.isfinite(images)], edges[np.isfinite(edges)]
    if not edges.size:
        raise ValueError("The images hold no finite values at their edges. Check the file.")
    low, high = np.percentile(finite, [0.5, 99.5])
    return float(np.median(edges)), float(low), float(high)


def tilt_axis_is_horizontal(images: Array) -> bool:
    """The mass of each slice is the same in every view; see along which axis that holds better."""
    images = np.abs(np.nan_to_num(images - np.nanmedian(images)))

    def variation(profiles: Array) -> float:
        return float(profiles.std(axis=0).mean() / max(profiles.mean(), 1e-30))

    return variation(images.mean(axis=1)) < 0.8 * variation(images.mean(axis=2))


def find_centre(sinogram: Array, angles: Array, divergent: bool) -> tuple[float, str]:
    """Return the detector column of the rotation axis, and how it was found."""
    order = np.argsort(angles, kind="stable")
    sinogram, angles = _without_holes(sinogram[order]), angles[order]
    columns, span = sinogram.shape[1], np.ptp(angles)
    middle, step = (columns - 1) / 2, span / max(len(angles) - 1, 1)
    if not np.ptp(sinogram) or len(angles) < 8 or columns < 16:
        return middle, "the middle; too little data to find it"
    if not divergent and span + 2 * step >= 0.98 * np.pi:
        from algotom.prep.calculation import find_center_vo

        half_turn = sinogram[angles <= angles[0] + np.pi + step / 2]
        search = columns // 2 - columns // 5, columns // 2 + columns // 5
        return float(find_center_vo(half_turn, *search, ncore=1)), "Vo's method, from Algotom"
    if span < (1.9 if divergent else 0.5) * np.pi:
        return middle, "the middle; the scan is too short to find it"
    # The centre of mass circles the axis.
    mass = np.maximum(sinogram, 0)
    seen = mass.sum(axis=1) > 0
    if seen.sum() < 3:
        return middle, "the middle; too little data to find it"
    centres = mass[seen] @ np.arange(columns) / mass[seen].sum(axis=1)
    circle = np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], axis=1)[seen]
    return float(np.linalg.lstsq(circle, centres)[0][0]), "a fit to the centre of mass"


def _without_holes(sinogram: Array) -> Array:
    filled, columns = np.zeros_like(sinogram), np.arange(sinogram.shape[1])
    for line, out in zip(sinogram, filled, strict=True):
        if (good := np.isfinite(line)).any():
            out[:] = np.interp(columns, columns[good], line[good])
    return filled

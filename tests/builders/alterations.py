"""What users do to a sinogram before they reconstruct it."""

from dataclasses import replace

import astra
import numpy as np
import scipy

from tests.builders.scans import Scan

PADDINGS = ("edge", "zero", "constant", "reflect", "linear_ramp", "cosine", "faded mirror", "mean")
COPIES = ("repeated", "mirrored", "closed", "linear", "thrice", "cubic")


def _vectors(scan: Scan) -> dict:
    return scan.proj_geom if "Vectors" in scan.proj_geom else astra.geom_2vec(scan.proj_geom)


def padded(scan: Scan, how: str, left: int, right: int) -> Scan:
    """Return the scan on a detector with more columns."""
    data, proj_geom = scan.sinogram, dict(_vectors(scan))
    widths = [(0, 0)] * (data.ndim - 1) + [(left, right)]
    if how in ("zero", "constant"):
        data = np.pad(data, widths, constant_values=(how == "constant") * data[..., 0].mean())
    elif how in ("cosine", "faded mirror"):
        fade = np.pad(np.ones(data.shape[-1]), (left, right), "linear_ramp")
        data = np.pad(data, widths, "edge" if how == "cosine" else "reflect")
        data = data * np.sin(np.pi / 2 * fade) ** 2
    else:
        data = np.pad(data, widths, how, **({"stat_length": 4} if how == "mean" else {}))
    vectors, size = proj_geom["Vectors"].copy(), data.ndim
    vectors[:, size : 2 * size] += (right - left) / 2 * vectors[:, 2 * size : 3 * size]
    proj_geom["Vectors"] = vectors
    proj_geom["DetectorCount" if size == 2 else "DetectorColCount"] = data.shape[-1]
    return replace(scan, sinogram=data.astype(np.float32), proj_geom=proj_geom)


def smoothed(scan: Scan, how: str, views: float, columns: float, mode: str = "nearest") -> Scan:
    """Return the scan after a 'gaussian' or 'median' filter that reaches so far to either side."""
    reach = np.array([0, views, columns])[-scan.sinogram.ndim :]
    if how == "median":
        data = scipy.ndimage.median_filter(scan.sinogram, 2 * reach.astype(int) + 1, mode=mode)
    else:
        data = scipy.ndimage.gaussian_filter(scan.sinogram, reach, mode=mode)
    return replace(scan, sinogram=data)


def copied(scan: Scan, how: str) -> Scan:
    """Return a 2D scan with more views, all of which are made from its own.

    It must be given by angles. 'mirrored' needs half a turn of parallel rays.
    """
    data, angles = scan.sinogram, scan.proj_geom["ProjectionAngles"]
    step, is_half = angles[1] - angles[0], np.ptp(angles) < np.pi
    if how == "repeated":
        data, angles = np.repeat(data, 2, axis=0), np.repeat(angles, 2)
    elif how == "mirrored":
        data, angles = np.vstack([data, data[:, ::-1]]), np.append(angles, angles + np.pi)
    elif how == "closed":
        data = np.vstack([data, data[:1, ::-1] if is_half else data[:1]])
        angles = np.append(angles, angles[-1] + step)
    else:
        factor, degree = {"linear": (2, 1), "thrice": (3, 1), "cubic": (4, 3)}[how]
        finer = np.linspace(angles[0], angles[-1], factor * (len(angles) - 1) + 1)
        data, angles = scipy.interpolate.make_interp_spline(angles, data, degree)(finer), finer
    proj_geom = {**scan.proj_geom, "ProjectionAngles": angles}
    return replace(scan, sinogram=data.astype(np.float32), proj_geom=proj_geom)

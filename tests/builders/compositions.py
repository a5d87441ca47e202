"""The least-squares problems that users of pylops write around a projection."""

import astra
import numpy as np
import pylops

import astra_wmg
from tests.builders import phantoms
from tests.builders.scans import add_noise

KINDS = ("gradient", "Laplacian", "damping", "blur", "wavelets")


def problem(kind: str, W) -> pylops.LinearOperator:
    """Return a stack whose penalty is a tenth as strong as the diagonal of `W^T W`, or so."""
    eps = (W.dimsd[-2] / 16) ** 0.5
    gradient = pylops.Gradient(W.dims, kind="forward", dtype="f4")
    damping = pylops.Identity(W.shape[1], dtype="f4")
    if kind == "wavelets":
        synthesis = pylops.signalprocessing.DWT2D(W.dims, wavelet="haar", level=3, dtype="f4").H
        damping = pylops.Identity(synthesis.shape[1], dtype="f4")
        return pylops.VStack([W @ synthesis, 2 * eps * damping], dtype="f4")
    if kind == "blur":
        W = pylops.Smoothing1D(3, W.dimsd, axis=-1, dtype="f4") @ W
    penalty = {
        "Laplacian": pylops.Laplacian(W.dims, dtype="f4"),
        "damping": 2 * damping,
    }.get(kind, gradient)
    return pylops.VStack([W, eps * penalty], dtype="f4")


def time_series(frames: int, size: int, views: int) -> tuple:
    """Return frames of golden angles with derivatives in space and time, and exact data."""
    dims, grid = (frames, size, size), astra.create_vol_geom(size)
    angles = np.arange(frames * views).reshape(frames, views) * np.pi * (5**0.5 - 1) / 2
    scans = [astra.create_proj_geom("parallel", 1, size, each) for each in angles]
    shapes, data = phantoms.foam(4, 12), []
    for scan in scans:
        shapes[1:4, 3] += 0.1 / frames
        data.append(phantoms.line_integrals(shapes, size / 2, scan))
    blocks = [pylops.BlockDiag([astra_wmg.Projection(each, grid) for each in scans], dtype="f4")]
    for axis, strength in enumerate(views * np.array([8, 0.15, 0.15])):
        steps = pylops.FirstDerivative(dims, axis=axis, kind="forward", dtype="f4")
        blocks.append(float(strength) ** 0.5 * steps)
    return pylops.VStack(blocks, dtype="f4"), add_noise(np.ravel(data), 0.01)

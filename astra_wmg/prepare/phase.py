"""Paganin's filter, which turns the fringes of propagation back into the thickness of one material.

The transmission is divided by `1 + (delta / beta) wavelength distance k^2 / (4 pi)` in Fourier
space (Paganin et al., Journal of Microscopy 206, 33, 2002).
"""

import math
from functools import partial

import numpy as np
import scipy

from ..formats.frames import Frames, Index
from ..formats.lengths import MILLIMETRES
from ..runtime.notes import say
from ..runtime.threads import thread_count
from ..runtime.vectors import Array
from ..scan.hardening import Hardening
from ..scan.lazy import LazyScan
from ..scan.logarithm import Logarithm
from .options import Stated
from .spooling import Spool, spooled

# The kernel falls off exponentially, to under a ten-thousandth at this many of its lengths.
_REACH = 10


def _length(options: Stated) -> float:
    """Return the filter's length in binned pixels, by Fresnel's scaling in a diverging beam."""
    needs = {
        "--energy": options.energy,
        "--pixel-size": not options.in_pixels,
        "--unit": options.millimetres,
        "--detector-distance": options.propagation,
    }
    if missing := [flag for flag, value in needs.items() if not value]:
        raise ValueError(
            f"--phase needs what the file does not state. Give {' and '.join(missing)}."
        )
    assert options.phase and options.energy and options.millimetres and options.propagation
    units, metres = scipy.constants, options.millimetres / MILLIMETRES["m"]
    wavelength = units.h * units.c / (units.kilo * units.e * options.energy) / metres
    area = options.phase * wavelength * options.propagation / (4 * math.pi)
    return math.sqrt(area) / (options.pixel_size / options.magnification * options.bin)


def _filtered(images: Array, lengths: tuple[float, float]) -> Array:
    """Filter (view, row, column). The cosine transform mirrors the images at their edges."""
    rows, columns = (
        np.square(np.pi * length * np.arange(size, dtype=np.float32) / size)
        for length, size in zip(lengths, images.shape[1:], strict=True)
    )
    how = {"axes": (1, 2), "workers": thread_count()}
    return scipy.fft.idctn(scipy.fft.dctn(images, **how) / (1 + rows[:, None] + columns), **how)


def _load(passed: LazyScan, lengths: tuple[float, float], index: Index) -> Array:
    rows, reach = range(len(passed))[index[1]], math.ceil(_REACH * lengths[0])
    first, stop = max(rows[0] - reach, 0), rows[-1] + 1 + reach
    own = slice(rows[0] - first, rows[-1] + 1 - first, rows.step), index[2]
    parts = []
    for view in range(passed.shape[1])[index[0]]:  # One at a time, since the reach may be long.
        image = passed[first:stop, view][None]
        if (known := np.isfinite(image)).all():
            image = _filtered(image, lengths)
        else:
            total, weight = _filtered(np.concatenate([np.where(known, image, 0), known]), lengths)
            image = np.divide(total, weight, out=np.full_like(image, np.nan), where=known)
        parts.append(image[:, *own].copy())
    return np.concatenate(parts)


def retrieved(
    scan: LazyScan, options: Stated, aspect: float, spool: Spool, rows: float, reserved: int
) -> LazyScan:
    """Return a scan with the filter before its logarithm. The rest is as for `spooled`."""
    length = _length(options)
    if not scan.step(Logarithm):
        raise ValueError("--phase needs the counts of the beam. Leave out --no-log.")
    say(
        "phase",
        f"Paganin's filter for {options.energy:g} keV and delta / beta = {options.phase:g} has a "
        f"length of {length:.3g} pixels.",
    )
    (height, views, columns), passed = scan.shape, scan.without(Logarithm).without(Hardening)
    load = partial(_load, passed, (length / aspect, length))
    frames = spooled(Frames((views, height, columns), load, packed=True), spool, rows, reserved)
    return LazyScan.of(
        frames.swapped(0, 1), *filter(None, (scan.step(Logarithm), scan.step(Hardening)))
    )

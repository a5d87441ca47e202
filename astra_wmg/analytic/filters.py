"""ASTRA's filters, as taps along the detector. The ramp among them is `2 |frequency|`."""

import numpy as np
import scipy

from ..projectors.toolbox import astra_calls
from ..runtime import checks
from ..runtime.notes import warn
from ..runtime.threads import thread_count
from ..runtime.vectors import Array

FILTERS = (
    "ram-lak", "shepp-logan", "cosine", "hamming", "hann", "tukey", "lanczos", "triangular",
    "gaussian", "barlett-hann", "blackman", "nuttall", "blackman-harris", "blackman-nuttall",
    "flat-top", "kaiser", "parzen", "none",
)  # fmt: skip
CUSTOM_FILTERS = ("projection", "sinogram", "rprojection", "rsinogram")
# A detector is finer than the voxels if their shadow spans more than this many of its pixels.
FINER = 1.05


def named_taps(name: str, columns: int, **options: float) -> Array:
    """Return one row of `2 columns - 1` taps. `options` are FilterParameter and FilterD."""
    name = checks.one_of("filter", str(name).lower(), FILTERS)
    if name == "none":
        return np.eye(1, 2 * columns - 1, columns - 1)
    half = astra_calls.filter_response({"FilterType": name, **options}, columns) / (np.pi / 2)
    return np.concatenate([half[:0:-1], half])[None]


def taps_for_voxels(name: str, shadow: float, columns: int) -> Array:
    """Return a named filter for voxels whose shadow spans `shadow` columns.

    Where that is more than one, the filter acts as it would on a detector that is binned to match.
    It would otherwise pass noise and detail that the grid cannot hold.
    """
    taps = named_taps(name, columns)
    if shadow <= FINER or str(name).lower() == "none":
        return taps
    size, places = 8 * columns, np.arange(1 - columns, columns)
    own, ramp = (
        np.abs(scipy.fft.rfft(each[0], size)) for each in (taps, named_taps("ram-lak", columns))
    )
    frequencies = scipy.fft.rfftfreq(size)
    window = np.interp(frequencies * shadow, frequencies, own / ramp)
    # One box stands for the binned pixels. A second does as well as their interpolation would.
    blur = np.sinc(np.minimum(frequencies * shadow, 1)) / np.sinc(frequencies)
    return scipy.fft.irfft(ramp * window * blur**2, size)[None, places]


def check_window(name: str, taps: Array) -> None:
    """Warn of a window that does not keep the levels of an image."""
    columns = (taps.shape[1] + 1) // 2
    wave = np.cos(np.pi / 16 * np.arange(1 - columns, columns))
    gain = float(taps[0] @ wave / (named_taps("ram-lak", columns)[0] @ wave))
    if name != "none" and columns > 16 and abs(gain - 1) > 0.1:
        warn(
            f"As in ASTRA, the filter '{name}' passes coarse detail at {gain:.2g} times its value. "
            "For true values use 'ram-lak', 'shepp-logan', 'cosine', 'hamming' or 'hann'.",
        )


def custom_taps(kind: str, values: Array, views: int, columns: int) -> Array:
    """Return the taps of a filter that is given for all views or for each, as ASTRA takes it."""
    padded = 1 << (2 * columns - 1).bit_length()
    spatial, places = kind.startswith("r"), np.arange(1 - columns, columns)
    shape = (
        views if kind.endswith("sinogram") else 1,
        values.shape[1] if spatial else padded // 2 + 1,
    )
    if values.shape != shape:
        raise ValueError(
            f"The filter '{kind}' needs FilterSinogramId of shape {shape}, not {values.shape}."
        )
    if spatial:
        return np.pad(values, ((0, 0), (columns, columns)))[:, columns + shape[1] // 2 + places]
    return scipy.fft.irfft(values, padded)[:, places]


def convolved(rows: Array, taps: Array, extend: bool = False) -> Array:
    """Filter (rows, views, columns), with one row of taps for all views or one for each.

    The data are taken to be zero beyond the detector. With `extend` they keep their last value
    there instead, so that an object which the detector cuts off shows no false edge.
    """
    columns = rows.shape[2]
    size = scipy.fft.next_fast_len(2 * columns - 1, real=True)
    before = (size - columns) // 2 * extend
    if extend:
        rows = np.pad(rows, ((0, 0), (0, 0), (before, size - columns - before)), "edge")
    spectrum = scipy.fft.rfft(rows, size, workers=thread_count())
    spectrum *= scipy.fft.rfft(taps, size).astype(spectrum.dtype)
    padded = scipy.fft.irfft(spectrum, size, overwrite_x=True, workers=thread_count())
    if extend:  # The convolution is circular.
        return padded.take(np.arange(columns) + before + columns - 1, axis=2, mode="wrap")
    return padded[..., columns - 1 : 2 * columns - 1]

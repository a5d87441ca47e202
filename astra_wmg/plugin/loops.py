"""Notice scripts that take a few iterations for one step of a method of their own.

Short runs of SIRT keep what the data do not determine, which ordered subsets, DART and denoising
between runs rely on. WMG goes to its own minimiser, whatever the volume held.
"""

import threading
from typing import NamedTuple

from ..runtime.notes import warn

# Scripts that want the whole reconstruction from one run ask for more iterations than this.
FEW = 25
# One such step may be a second look at the same scan. Two in a row are a loop.
_STEPS_OF_A_LOOP = 2


class Call(NamedTuple):
    """One run, by digests of its geometry and masks, all its input, and the volume."""

    shape: tuple[int, ...]
    rays: tuple[str, str]
    data: str
    found: str
    written: str


class _History(threading.local):
    last: Call | None = None
    steps = 0


_history = _History()


def watch(call: Call, iterations: int, held_image: bool) -> None:
    """Warn when runs begin to build on each other. Slice after slice in one volume do not."""
    last, _history.last = _history.last, call
    if last is None or last.shape != call.shape or not held_image or not 0 < iterations <= FEW:
        _history.steps = 0
    elif last.rays != call.rays or (last.data == call.data and last.written != call.found):
        _history.steps += 1
        if _history.steps == _STEPS_OF_A_LOOP:
            warn(
                "This script seems to call a few iterations inside a loop of its own, such as "
                "ordered subsets, DART or denoising between runs. WMG goes to its own minimiser "
                "whatever the volume holds, so the work of that loop is lost. Use the type "
                "SIRT-TIKHONOV, which is SIRT on our kernels, or astra_wmg.DataFit."
            )

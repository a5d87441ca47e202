"""How far the offsets of columns and views may move in a solve.

The Huber penalty pulls as hard on a round edge as on a ring. So offsets with all the freedom of
their spread would take in a centred tube. Where the object is round, they get only as much as
lets that pull move them by about their own spread.
"""

import numpy as np
import scipy.fft

from ..runtime.vectors import Array, ratio

# That freedom for an object that is wholly round; scanned from 0.03 to 2 on sizes 128 to 288.
_FREEDOM = 0.08
_VIEWS = 16


def offset_ratios(
    rows: Array, order: Array, stripes: Array, flicker: Array, noise: Array, pooled: bool
) -> tuple[Array | None, Array | None]:
    """Return the ratios of `Offsets` as rows, for the columns and for the views.

    `order` lists the views in use. `stripes` and `flicker` are the offsets' variances by row and
    wave, and `noise` is a lower bound on that of the noise. One detector's rows are `pooled`.
    """
    if not (stripes.any() or flicker.any()):
        return None, None
    views, columns = rows.shape[1:]
    sample = rows[:, order[:: max(1, len(order) // _VIEWS)]].astype(float)
    noise = np.maximum(noise, np.square(np.diff(sample, 4)).mean(axis=(1, 2)) / 70)[:, None]
    edges = np.unique(np.minimum([0, *4 * 2 ** np.arange(16)], columns))

    def power(profiles: Array) -> Array:
        squares = np.square(scipy.fft.dct(profiles, norm="ortho")).mean(axis=1)
        squares[:, 0] = squares[:, 1]
        means = np.add.reduceat(squares, edges[:-1], axis=1) / np.diff(edges)
        return np.repeat(means, np.diff(edges), axis=1)

    used = np.isin(np.arange(views), order)[:, None]
    round_part, whole = power(rows.mean(1, float, keepdims=True, where=used)), power(sample)
    values = [stripes, flicker, noise, round_part, whole]
    stripes, flicker, noise, round_part, whole = (
        [each.mean(axis=0, keepdims=True) for each in values] if pooled else values
    )
    roundness = np.clip(ratio(np.abs(round_part - stripes), whole), 1 / views, 1)
    waves, strong = (np.arange(columns) + 2) / (2 * columns), ratio(stripes, noise)
    allowed = _FREEDOM * np.sqrt(strong * views / (columns * roundness * waves**3))
    by_column = np.minimum(views * strong, allowed)
    # The mean over all views is the object's.
    pixels = columns * (len(rows) if pooled else 1)
    by_view = pixels * ratio(flicker, noise) * (np.arange(views) > 0)
    return (
        by_column[:, None] if by_column.any() else None,
        by_view[..., None] if by_view.any() else None,
    )

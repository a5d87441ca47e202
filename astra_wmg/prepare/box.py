"""`--box`: a part of each slice."""

from typing import Any

import astra
import numpy as np

from ..geometry.dicts import volume_dict, window


def boxed(vol_geom: dict[str, Any], box: tuple[slice, slice] | None) -> dict[str, Any]:
    """Return the grid of some rows and columns of an image."""
    if box is None:
        return vol_geom
    dims = astra.geom_size(vol_geom)
    rows, columns = (range(size)[part] for size, part in zip(dims[-2:], box, strict=True))
    if not (rows and columns) or any(
        (part.stop or 0) > size for size, part in zip(dims[-2:], box, strict=True)
    ):
        raise ValueError(f"--box must select some of the image's 0:{dims[-2]},0:{dims[-1]}.")
    low, high = window(vol_geom, dims)
    shares = np.array([[columns.start, columns.stop], [rows.start, rows.stop]]).T / dims[:-3:-1]
    if len(dims) == 2:  # Row 0 is the top.
        shares[:, 1] = 1 - shares[::-1, 1]
    low[:2], high[:2] = low[:2] + shares * (high - low)[:2]
    return volume_dict((*dims[:-2], len(rows), len(columns)), low, high)

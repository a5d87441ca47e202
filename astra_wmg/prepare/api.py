"""`read`: a scan's name in, what `reconstruct` needs out."""

import math
import os
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..runtime import status
from ..runtime.notes import collecting, doubting
from ..scan.hardening import Hardening, Linearised
from .opening import opened
from .options import checked_keywords
from .settling import settle
from .unusable import has_unusable

# Scans of up to this many readings are returned as NumPy arrays.
_SMALL = 2**26


@dataclass(frozen=True)
class Scan:
    """A scan as line integrals, with ASTRA's geometries for it.

    Attributes
    ----------
    sinogram : array
        In float32, as (rows, views, columns), or (views, columns) if the file holds one image. NaN
        stands for a reading that cannot be used. A large scan is read only where it is sliced.
    sinogram_mask : array or None
        False for those readings. None if there are known to be none.
    proj_geom, vol_geom : dict
        In 2D, for independent slices, unless the beam is a cone or has 3D vectors.
    notes : tuple of str
        One line for each decision that was taken, with its evidence.
    doubts : tuple of str
        Each warning of the reading as a sentence, whether it was shown or not.
    """

    sinogram: Any = field(repr=False)
    sinogram_mask: Any = field(repr=False)
    proj_geom: dict[str, Any] = field(repr=False)
    vol_geom: dict[str, Any] = field(repr=False)
    notes: tuple[str, ...]
    doubts: tuple[str, ...] = ()


def read(path: str | os.PathLike[str], **flags: Any) -> Scan:
    """Read a scan as the command ``astra-wmg reconstruct`` does.

    Parameters
    ----------
    path : str or path
        A file or folder in any of the command's formats. Most need the extra ``cli``.
    **flags
        The command's flags for reading and for the geometry, with underscores: ``bin=2``,
        ``slices=(10, 20)``, ``angle_range=(0, 180)``, ``skip_views=[3, 7]``, ``log=False``.
        They take Python values, or the text of the flag, and are checked as the flags are.
        ``beam_hardening=False`` leaves out the curve against beam hardening that the file gives,
        so that `reconstruct` can apply another. ``check_data=False`` goes on, with a warning, where
        the data refute the input.

    Returns
    -------
    Scan
        With ``sinogram``, ``sinogram_mask``, ``proj_geom``, ``vol_geom``, ``notes`` and ``doubts``.

    Raises
    ------
    ValueError
        If the files are damaged or leave something open, or if the data refute the input. The
        message names the flag that helps.

    Examples
    --------
    >>> import pathlib, tempfile, astra_wmg, numpy as np
    >>> disc = 0.02 * np.sqrt(np.maximum(20**2 - (np.arange(64) - 31.5) ** 2, 0))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.save(path := pathlib.Path(folder, "scan.npy"), np.tile(900 * np.exp(-disc), (90, 1)))
    ...     scan = astra_wmg.read(path, angle_range=(0, 178), centre=31.5)
    >>> result = astra_wmg.reconstruct(
    ...     scan.sinogram, scan.proj_geom, scan.vol_geom, sinogram_mask=scan.sinogram_mask
    ... )
    >>> round(float(result.image[32, 32]), 3)
    0.01
    """
    options = checked_keywords(flags)
    with status.showing(None), collecting() as notes, doubting({}) as doubts:
        settled = settle(opened(Path(path), options), options)
        lazy = settled.sinogram
        is_large = math.prod(lazy.shape) > _SMALL
        masked = is_large or has_unusable(lazy)
    rest = *settled.geometries(), tuple(notes), tuple(doubts.values())
    if is_large:
        return Scan(lazy, replace(lazy, is_mask=True), *rest)
    values = np.ascontiguousarray(lazy[...])
    values = values[0] if settled.flat and "DetectorCount" in rest[0] else values
    sinogram = values.view(Linearised) if lazy.step(Hardening) else values
    return Scan(sinogram, ~np.isnan(values) if masked else None, *rest)

"""`read`: a scan's name in, what `reconstruct` needs out."""

import math
import os
from argparse import Namespace
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..inputs.settings import Settings
from ..runtime import status
from ..runtime.notes import collecting, counted, say
from ..scan.hardening import Hardening, Linearised
from ..scan.lazy import LazyScan
from ..scan.steadying import Steadying
from .flags import checked_keywords
from .settling import Settled, settle

# Scans of up to this many readings are returned as NumPy arrays.
_SMALL = 2**26
_ROWS_AT_ONCE = 32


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
        In 2D, for independent slices, unless the beam is a cone.
    notes : tuple of str
        One line for each decision that was taken, with its evidence.
    """

    sinogram: Any = field(repr=False)
    sinogram_mask: Any = field(repr=False)
    proj_geom: dict[str, Any] = field(repr=False)
    vol_geom: dict[str, Any] = field(repr=False)
    notes: tuple[str, ...]
    _settled: Settled = field(repr=False)


def _has_unusable(sinogram: LazyScan, readings: int) -> bool:
    pixels = unusable = 0
    for first in range(0, len(sinogram), _ROWS_AT_ONCE):
        bad = np.isnan(sinogram[first : first + _ROWS_AT_ONCE])
        pixels, unusable = pixels + int(bad.all(axis=1).sum()), unusable + int(bad.sum())
    if unusable == readings:
        raise ValueError("No reading is usable. Check that the flats and darks are not swapped.")
    if not unusable:
        say("masked", detail="Every reading can be used.")
        return False
    moved = ", or because the alignment moved them off the detector"
    say(
        "masked",
        f"The solve leaves out {counted(unusable, 'reading')} without a usable value, among them "
        f"all those of {counted(pixels, 'detector pixel')}.",
        "That is because they are not finite, or because they or their flat are not above the dark"
        f"{moved if sinogram.step(Steadying) else ''}.",
    )
    return True


def read_scan(
    flags: Namespace, settings: Settings | None = None, spool: Path | None = None
) -> Scan:
    """Return a scan whose arrays are lazy. With `settings` it is about to be solved by them.

    Images that are slow to read by rows are copied to `spool`, which the caller removes.
    """
    with collecting() as notes:
        settled = settle(flags, settings, spool)
        beam, size, voxel = settled.beam, settled.size, settled.voxel
        say(
            "geometry",
            f"The beam is taken as a {beam.kind} beam, and a slice has {size} x {size} pixels of "
            f"size {voxel:g}. See --geometry, --size and --voxel-size.",
        )
        status.stage("reading the scan")
        sinogram = settled.corrected.part(slice(settled.seen.start, settled.seen.stop))
        readings = math.prod(sinogram.shape)
        masked = (not settings and readings > _SMALL) or _has_unusable(sinogram, readings)
    mask = replace(sinogram, is_mask=True) if masked else None
    return Scan(sinogram, mask, *settled.geometries(), tuple(notes), settled)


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

    Returns
    -------
    Scan
        With ``sinogram``, ``sinogram_mask``, ``proj_geom``, ``vol_geom`` and ``notes``.

    Raises
    ------
    ValueError
        If the files are damaged or leave something open. The message names the flag that helps.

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
    with status.showing(None):
        scan = read_scan(checked_keywords(path, flags))
    if math.prod(scan.sinogram.shape) > _SMALL:
        return scan
    sinogram = np.ascontiguousarray(scan.sinogram[...])
    sinogram = sinogram[0] if scan._settled.flat and "DetectorCount" in scan.proj_geom else sinogram
    return replace(
        scan,
        sinogram=sinogram.view(Linearised) if scan.sinogram.step(Hardening) else sinogram,
        sinogram_mask=None if scan.sinogram_mask is None else ~np.isnan(sinogram),
    )

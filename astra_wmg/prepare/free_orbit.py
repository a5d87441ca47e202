"""`--vectors`: a scan whose geometry the user states view by view, so that none of it is sought."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..formats.description import Description, RawScan
from ..formats.vector_files import read_vectors
from ..geometry import from_astra
from ..geometry.dicts import volume_dict
from ..runtime.notes import say
from ..runtime.vectors import Array
from ..scan.lazy import LazyScan
from .box import boxed
from .choosing import binned_rows, chosen_columns, chosen_rows, unskipped
from .completing import completed
from .options import ReadOptions, Stated
from .spooling import Spool
from .staging import reader, views_of

# The vectors state all that these options would.
_REPLACED = (
    *("angles", "angle_subset", "angle_range", "angle_unit", "reverse", "centre", "centre_row"),
    *("roll", "align", "calibrate", "source_distance", "detector_distance", "pixel_size"),
)
_TYPES = {
    ("parallel", 6): "parallel_vec",
    ("fan", 6): "fanflat_vec",
    ("parallel", 12): "parallel3d_vec",
    ("cone", 12): "cone_vec",
}


class FreeOrbit(NamedTuple):
    """A scan that can be solved. Its attributes mean what those of `Settled` do."""

    options: Stated
    sinogram: LazyScan
    proj_geom: dict[str, Any]
    vol_geom: dict[str, Any]
    rows: range
    columns: range
    flat: bool
    spacing: tuple[float, float, float]

    def one_slice(self) -> "FreeOrbit":
        """Return the middle slice of a stack. Any slice of a 3D scan needs all the others."""
        if "DetectorCount" not in self.proj_geom:
            return self
        own = slice(middle := len(self.rows) // 2, middle + 1)
        return self._replace(rows=self.rows[own], sinogram=self.sinogram.part(own))

    def geometries(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return ASTRA's projection and volume geometry."""
        return self.proj_geom, boxed(self.vol_geom, self.options.box)


def _type_of(options: ReadOptions, width: int) -> str:
    if given := [name for name in _REPLACED if getattr(options, name) is not None]:
        flag = given[0].replace("_", "-")
        raise ValueError(f"--vectors state the whole geometry. Leave out --{flag}.")
    if not (kind := _TYPES.get((options.geometry or "", width))):
        beams = " or ".join(beam for beam, numbers in _TYPES if numbers == width)
        raise ValueError(f"Vectors of {width} numbers a view need --geometry {beams}. Give that.")
    if width == 12 and options.slices:
        raise ValueError("With 3D vectors, --size chooses the slices. Leave out --slices.")
    return kind


def _binned(vectors: Array, axis: int, count: int, used: range, factor: int) -> int:
    """Crop and bin one side of the detector, whose step is `axis`. Return its new count."""
    left = len(used) // factor
    vectors[:, 1] += (used.start + (left * factor - count) / 2) * vectors[:, axis]
    vectors[:, axis] *= factor
    return left


def _grid(proj_geom: dict[str, Any], vectors: Array, options: Stated) -> tuple[Array, float]:
    """Return the grid's shape and voxel. By default it is what the views see about the origin."""
    ndim = vectors.shape[2]
    unit = from_astra(proj_geom, volume_dict((1,) * ndim, -np.ones(3) / 2, np.ones(3) / 2))
    rows, columns = unit.detector[::2] / np.maximum(unit.shadow, np.finfo(np.float32).tiny)
    voxel = options.voxel_size or unit.pitch
    if isinstance(options.size, tuple):
        if len(options.size) != ndim:
            names = ("SLICES", "ROWS", "COLUMNS")[-ndim:]
            raise ValueError(f"With these vectors, --size is one number or {','.join(names)}.")
        return np.array(options.size), voxel
    side = options.size or max(round(columns / voxel), 1)
    height = max(round((rows + np.ptp(vectors[:, 1, -1])) / voxel), 1)
    return np.array([height, side, side][-ndim:]), voxel


def settle_vectors(scan: RawScan, given: ReadOptions, spool: Spool) -> FreeOrbit:
    """Return the scan on the user's vectors, which refer to the images as the file holds them."""
    assert given.vectors is not None
    table = read_vectors(given.vectors)
    kind, ndim = _type_of(given, table.shape[1]), 2 + (table.shape[1] == 12)
    if given.phase:
        raise ValueError("--phase needs the distances of a circular scan. Leave out --vectors.")
    setup = scan.setup._replace(
        pixel_size=None, sample_pixel=None, header_size=None, axis_angle=None
    )
    given = replace(given, tilt_axis=given.tilt_axis or "vertical")
    scan, frames = views_of(replace(scan, setup=setup), table[:, 0], given)
    options = completed(given, scan.setup if setup.geometry else Description())
    views, height, width = frames.views.shape
    if len(table) != views:
        raise ValueError(
            f"{given.vectors} has vectors for {len(table)} views, but there are {views} images. "
            "Give one row for each image, those in --skip-views included."
        )
    kept, rows = unskipped(views, options), chosen_rows(height, width, options)
    columns, tall = chosen_columns(frames, options), options.bin if height >= options.bin else 1
    frames = frames._replace(views=frames.views.picked(kept)).cropped(columns)

    vectors = table[kept].reshape(len(kept), ndim + 1, ndim)
    proj_geom: dict[str, Any] = {"type": kind}
    across = _binned(vectors, 2, width, columns, options.bin)
    if ndim == 3:
        up = _binned(vectors, 3, height, range(height), tall)
        proj_geom |= {"DetectorRowCount": up, "DetectorColCount": across}
    else:
        proj_geom["DetectorCount"] = across
    proj_geom["Vectors"] = vectors.reshape(len(kept), -1)
    dims, voxel = _grid(proj_geom, vectors, options)
    half = dims[::-1] * voxel / 2

    slices = len(rows) if ndim == 2 else dims[0]
    wanted, volume = None if ndim == 3 else len(rows), 4 * slices * dims[-1] * dims[-2]
    sinogram = reader(scan, frames, options, spool, wanted, volume)[1](options)
    rows = range(dims[0]) if ndim == 3 else binned_rows(rows, height, options.bin)
    say(
        "geometry",
        f"The views follow {given.vectors} as ASTRA's '{kind}'. The grid lies about its origin, "
        f"with {' x '.join(map(str, dims))} pixels of size {voxel:g}. See --size and --voxel-size.",
    )
    return FreeOrbit(
        options,
        sinogram if ndim == 3 else sinogram.part(slice(rows.start, rows.stop)),
        proj_geom,
        volume_dict(tuple(map(int, dims)), -half, half),
        rows,
        columns,
        ndim == 2 and scan.images.shape[0] == 1 == len(rows),
        (voxel if ndim == 3 else voxel * tall / options.bin, voxel, voxel),
    )

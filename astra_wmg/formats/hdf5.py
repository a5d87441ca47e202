"""Any array in an HDF5 file that follows no standard."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..runtime.vectors import Array
from .base import RECORD, Layout, ReadRequest, Record, Writer
from .datasets import angle_names, choose_dataset
from .description import Description, RawScan
from .hdf5_files import angles_in, frames_of, linked_files, member_of, names_in, open_hdf5
from .messages import reading

_PLAIN_SUFFIXES = (".h5", ".hdf5", ".hdf")
SUFFIXES = (*_PLAIN_SUFFIXES, ".nxs", ".nx")
# The dataset that holds the volume of an output.
_VOLUME = "reconstruction"
# MATLAB stores these classes as integers.
_NO_NUMBERS = (b"char", b"logical", b"canonical empty")


def read(path: Path, request: ReadRequest) -> RawScan:
    """Read the array that the user names, or the only one, with a list named like its angles."""
    return read_named(path, request)[0]


def read_named(path: Path, request: ReadRequest) -> tuple[RawScan, str]:
    """Return that scan, and the name of its array."""
    with reading(path), open_hdf5(path) as file:
        names = list(names_in(file))
        wanted = [f"/{request.dataset.strip('/')}"] if request.dataset else []  # It may be a link.
        members = ((name, member_of(file, name)) for name in names + wanted)
        shapes = {
            name: each.shape or ()
            for name, each in members
            if getattr(each, "dtype", np.dtype("O")).kind in "uif"
            and each.attrs.get("MATLAB_class") not in _NO_NUMBERS
        }
        name = choose_dataset(path, shapes, request.dataset)
        images = frames_of(path, file, name)
        if "MATLAB_class" in file[name].attrs:  # MATLAB stores its axes in reverse.
            images = images.swapped(3 - len(shapes[name]), 2)
        setup, linked = Description(any_order=True), linked_files(file, names)
        scan = RawScan(f"HDF5, {name}", images, setup=setup, other_files=linked)
        for listed in angle_names(shapes, name):
            angles, unit = angles_in(file, listed)
            if np.ptp(angles) > 0:
                words = f"{scan.read_as}, angles in {listed}"
                return replace(scan, read_as=words, angles=angles, angle_unit=unit), name
        return scan, name


def _lay_out(path: Path, layout: Layout) -> int:
    import h5py

    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    properties.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    with h5py.File(path, "w") as file:
        dataset = file.create_dataset(_VOLUME, layout.stored_shape, layout.dtype, dcpl=properties)
        return int(dataset.id.get_offset())


def _describe(path: Path, layout: Layout, values: Array, record: Record) -> None:
    import h5py

    with h5py.File(path, "r+") as file:
        file[_VOLUME].attrs[RECORD] = json.dumps(record)
        if layout.millimetres:
            file[_VOLUME].attrs["element_size_um"] = layout.sizes("um")


WRITER = Writer(_PLAIN_SUFFIXES, _lay_out, _describe)

"""NRRD, from which ITK and 3D Slicer take the voxel size along all axes. It is only written."""

import json
from pathlib import Path

from ..runtime.vectors import Array
from .base import METADATA_BYTES, RECORD, Layout, Record, Writer

SUFFIXES = (".nrrd",)
_TYPES = {"float32": "float", "uint8": "uint8", "uint16": "uint16"}
# The header is padded with comments of this many bytes, since readers limit a line's length.
_LINE = 64


def _header(layout: Layout, record: Record) -> bytes:
    shape = layout.stored_shape[::-1]
    lines = [
        "NRRD0004",
        f"type: {_TYPES[layout.dtype.name]}",
        f"dimension: {len(shape)}",
        f"sizes: {' '.join(map(str, shape))}",
        f"spacings: {' '.join(map(repr, layout.sizes('mm')[::-1][: len(shape)]))}",
        *["units: " + " ".join(['"mm"'] * len(shape))] * bool(layout.millimetres),
        "endian: little",
        "encoding: raw",
        f"{RECORD}:=" + json.dumps(record).replace("\\", "\\\\"),
    ]
    text = "\n".join(lines) + "\n"
    count, rest = divmod(METADATA_BYTES - len(text) - len("#\n\n"), _LINE)
    return (text + ("#" * (_LINE - 1) + "\n") * count + "#" * rest + "#\n\n").encode()


def _lay_out(path: Path, layout: Layout) -> int:
    return path.write_bytes(_header(layout, {}))


def _describe(path: Path, layout: Layout, values: Array, record: Record) -> None:
    with path.open("r+b") as file:
        file.write(_header(layout, record))


WRITER = Writer(SUFFIXES, _lay_out, _describe)

"""What a row of the table of formats holds, and what its functions are given."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..runtime.vectors import Array
from .description import Description, RawScan
from .frames import Frames
from .lengths import MILLIMETRES

# In the table, this stands for the extension of a folder.
FOLDER = "/"
# The type of the values of an output, unless the user asks for integers.
VOXEL_TYPE = np.dtype("<f4")
# An output is given this many bytes of room for its header and its record.
METADATA_BYTES = 2**18
# Files hold the record under this name.
RECORD = "astra_wmg"


class Series(NamedTuple):
    """How the files of a format are read if they are the numbered images of a folder.

    Attributes
    ----------
    frames
        Gives the images of some files as one stack.
    describe
        Gives what the first of the files states.
    may_be_previews
        Whether such files only illustrate a scan, if they lie beside a series of another format.
    """

    frames: Callable[[Sequence[Path]], Frames]
    describe: Callable[[Path], Description]
    may_be_previews: bool = False


class ReadRequest(NamedTuple):
    """What a reader is told besides the path.

    Attributes
    ----------
    entry, dataset
        The user's choice of a scan, and of an array, in a file that holds several.
    taken
        The resolved files that the user named as flats or darks, which are therefore no views.
    series
        By extension, how the table's formats are read as the images of a folder.
    angle_file
        The list of angles that the user gives in place of the scan's own.
    for_references
        Whether the file was named for its flats or darks, so that it need hold no views.
    """

    entry: str | None
    dataset: str | None
    taken: Collection[Path]
    series: Mapping[str, Series]
    angle_file: Path | None = None
    for_references: bool = False


class Layout(NamedTuple):
    """A volume's shape as (slices, rows, columns), and its scale.

    A `flat` volume is stored as one image. `spacing` is the size of a voxel along the same axes.
    `millimetres` is the length of its unit, if that is known. Values of an integer `dtype` span the
    `window` of real ones.
    """

    shape: tuple[int, int, int]
    flat: bool = False
    spacing: tuple[float, float, float] = (1.0, 1.0, 1.0)
    millimetres: float | None = None
    dtype: np.dtype = VOXEL_TYPE
    window: tuple[float, float] | None = None

    def __str__(self) -> str:
        return " x ".join(map(str, self.stored_shape))

    @property
    def stored_shape(self) -> tuple[int, ...]:
        """The shape that the file states."""
        return self.shape[self.flat :]

    def sizes(self, unit: str) -> list[float]:
        """Return the spacing in a unit, or as it is if its own unit is unknown."""
        factor = self.millimetres / MILLIMETRES[unit] if self.millimetres else 1
        return [each * factor for each in self.spacing]


Record = Mapping[str, Any]


class Writer(NamedTuple):
    """How a format is written. It must keep the values in one block, in the layout's type.

    Attributes
    ----------
    suffixes
        The extensions that ask for it, with the usual one first.
    lay_out
        Creates the file with room for the values, and returns the byte at which they start.
    describe
        Stores the voxel size and the record of the run, given the file's finished values.
    widened
        The types that the format lacks, each with the one that is written in its place.
    """

    suffixes: tuple[str, ...]
    lay_out: Callable[[Path, Layout], int]
    describe: Callable[[Path, Layout, Array, Record], None] | None = None
    widened: Mapping[str, str] = {}


@dataclass(frozen=True)
class Format:
    """One row of the table.

    Attributes
    ----------
    name
        What the help and the messages call it.
    suffixes
        The extensions of the files that it may read, in lower case.
    read
        Reads the headers. It returns None in order to leave a file to a later row.
        A format that is only written has none.
    takes
        Which of 'entry' and 'dataset' it uses.
    series, writer
        How a folder of its files is read, and how a volume is written, if it can do that.
    """

    name: str
    suffixes: tuple[str, ...]
    read: Callable[[Path, ReadRequest], RawScan | None] | None
    takes: tuple[str, ...] = ()
    series: Series | None = None
    writer: Writer | None = None

"""Images without a header, whose shape and type the user states."""

import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .base import Series
from .blocks import StoredImage, load_stored
from .description import Description
from .frames import Frames
from .messages import ScanError, quoted

# Such files are known in a folder by these extensions, and by the commonest one there.
SUFFIXES = (".raw", ".bin", ".dat", ".img", ".prj")


class RawLayout(NamedTuple):
    """The shape and the type of an image, and the bytes before the first one of each file."""

    rows: int
    columns: int
    dtype: np.dtype
    header: int

    def __str__(self) -> str:
        return f"{self.rows}x{self.columns}:{self.dtype.str}:{self.header}"

    @classmethod
    def parsed(cls, text: object) -> "RawLayout":
        """Return the layout that ROWSxCOLUMNS:TYPE or ROWSxCOLUMNS:TYPE:BYTES stands for."""
        words = "".join(str(text).split())
        match = re.fullmatch(
            r"([1-9]\d*)[xX\xd7]([1-9]\d*):([<>=|]?[a-zA-Z]+\d+)(?::(\d+))?", words
        )
        try:
            if match and (dtype := np.dtype(match[3].lower())).kind in "uif":
                return cls(int(match[1]), int(match[2]), dtype, int(match[4] or 0))
        except TypeError:
            pass
        raise ValueError(
            f"{quoted(str(text))} is not ROWSxCOLUMNS:TYPE, such as 2048x2048:uint16 or 512x512:>f4"
        )

    def frames(self, paths: Sequence[Path]) -> Frames:
        """Return all images of some files as one stack."""
        shape, images = (self.rows, self.columns), list[StoredImage]()
        size = self.rows * self.columns * self.dtype.itemsize
        for path in paths:
            count, rest = divmod((whole := path.stat().st_size) - self.header, size)
            if rest or count < 1:
                raise ScanError(
                    f"{path} has {whole} bytes, which is no header of {self.header} and a whole "
                    f"number of images of {size}. Check --raw; a header of {whole % size} fits."
                )
            offsets, place = range(self.header, whole, size), path.resolve()
            images += [StoredImage(place, offset, self.dtype, shape) for offset in offsets]
        return Frames((len(images), *shape), partial(load_stored, images), tuple(paths))

    @property
    def series(self) -> Series:
        """How a folder of such files is read."""
        return Series(self.frames, lambda path: Description(any_way_up=True))

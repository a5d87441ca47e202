"""Where a volume goes and in which form, and how the finished one gets there."""

import shutil
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..formats import output, slice_folder
from ..formats.base import VOXEL_TYPE, Layout, Record, Writer
from ..formats.output import VolumeFile
from ..formats.table import SCRATCH_WRITER, writer_for
from ..runtime.notes import say
from ..runtime.vectors import Array

# The window leaves out this share of the voxels at each end, since a few are extreme.
_CLIPPED = 1e-4
# It is taken from at most this many slices, and from about so many voxels of each.
_SLICES = 64
_VOXELS = 2**18


def _found_window(volume: Array) -> tuple[float, float]:
    step = max(round((volume[0].size / _VOXELS) ** 0.5), 1)
    sample = np.array(volume[:: -(-len(volume) // _SLICES), ::step, ::step])
    low, high = np.quantile(sample, [_CLIPPED, 1 - _CLIPPED]).tolist()
    return low, high if high > low else low + 1


@dataclass(frozen=True)
class Target:
    """An output as the user asks for it.

    Attributes
    ----------
    name
        As the user spells it. If it is a link, the volume goes where that leads.
    is_default
        Whether the user gave no name, so that the size of the volume may choose the form.
    dtype, window
        An integer type, and the values that its ends stand for.
    """

    name: Path
    force: bool = False
    is_folder: bool = False
    is_default: bool = False
    dtype: str | None = None
    window: tuple[float, float] | None = None

    def __str__(self) -> str:
        return f"{self.name}{'/' * self.is_folder}"

    @property
    def anchor(self) -> Path:
        """The file beside which the unfinished work is kept."""
        path = output.followed(self.name)
        return path / slice_folder.slice_name(0) if self.is_folder else path

    @property
    def files(self) -> list[Path]:
        """The files that the volume would replace."""
        if self.is_folder:
            return slice_folder.slices_in(self.name)
        return [self.name] * self.name.exists()

    def stamp(self) -> list[tuple[int, int]]:
        """Return what changes when the volume is written."""
        return [(each.st_ino, each.st_mtime_ns) for each in map(Path.stat, self.files)]

    @property
    def _is_converted(self) -> bool:
        return self.is_folder or self.dtype is not None

    @property
    def writer(self) -> Writer:
        """The format in which the solver's slabs are written."""
        return SCRATCH_WRITER if self._is_converted else writer_for(self.name)

    def check_name(self) -> None:
        """Refuse a name that stands for no format."""
        if not self.is_folder:
            writer_for(self.name)

    def check(self) -> None:
        """Refuse a place that cannot or may not be written."""
        if not self.is_folder:
            return output.check_target(self.name, self.force)
        if self.name.is_file() or not output.followed(self.name).parent.is_dir():
            raise ValueError(f"Cannot write {self}. Name a folder within one that exists.")
        if self.files and not self.force:
            raise FileExistsError(
                f"{self} holds slices. Choose another name, or pass --force to replace them."
            )

    def suited_to(self, layout: Layout) -> "Target":
        """Return the target for a volume, which by default is a folder if the volume is large."""
        stored = layout._replace(dtype=np.dtype(self.dtype or VOXEL_TYPE))
        if not (self.is_default and slice_folder.needs_a_folder(stored)):
            return self
        return replace(self, name=self.name.with_suffix(""), is_folder=True)

    def _stored(self, layout: Layout, volume: Array) -> Layout:
        if self.dtype is None:
            return layout
        low, high = window = self.window or _found_window(volume)
        kind = (
            self.dtype
            if self.is_folder
            else writer_for(self.name).widened.get(self.dtype, self.dtype)
        )
        top = np.iinfo(self.dtype).max
        say("window", f"The levels 0 to {top} stand for {low:.6g} to {high:.6g}. See --window.")
        return layout._replace(dtype=np.dtype(kind).newbyteorder("<"), window=window)

    def receive(self, volume: VolumeFile, layout: Layout, record: Record, anchor: Path) -> None:
        """Give a finished volume its form and its name. Scratch files go beside the `anchor`."""
        if not self._is_converted:
            volume.describe(record)
            volume.path = output.publish(volume.path, self.name, self.force)
            return
        stored, scratch = self._stored(layout, volume.view()), output.scratch_beside(anchor)
        record = {"dtype": self.dtype, "window": stored.window, **record} if self.dtype else record

        def values(number: int) -> Array:
            image = volume.view()[number]
            if not (self.dtype and stored.window):
                return image
            return np.interp(image, stored.window, (0, np.iinfo(self.dtype).max)).round()

        if self.is_folder:
            scratch.mkdir()
            slice_folder.write_slices(scratch, stored, values, record)
            return self._move_slices(scratch)
        file = VolumeFile(scratch, writer_for(self.name), stored)
        for number in range(layout.shape[0]):
            file[number : number + 1] = values(number)[None]
        file.describe(record)
        output.publish(scratch, self.name, self.force)

    def _move_slices(self, scratch: Path) -> None:
        self.check()
        (folder := output.followed(self.name)).mkdir(exist_ok=True)
        for path in self.files:  # All go first, so that two volumes are never mixed.
            path.unlink()
        for path in slice_folder.slices_in(scratch):
            shutil.move(path, folder / path.name)

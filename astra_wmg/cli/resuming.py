"""Output that outlives an interruption, so that the same command goes on from the finished slabs.

Beside the unfinished file lies a small journal. Only the run that it names can use the two, and
any other replaces them if it is forced to, so their layout binds no later release.
"""

import json
import math
import os
import re
import shutil
import time
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..formats.base import Layout, Writer
from ..formats.frames import batches
from ..formats.output import VolumeFile, hidden_beside, scratch_beside
from ..reconstruction.ledger import Journal
from ..runtime.cache import digest
from ..runtime.notes import counted, say, warn
from .locking import LOCK
from .rehearsal import duration

# The time that is left is reported at most once in this many seconds.
_INTERVAL = 10
# This many bytes at each end of a file are compared, since an edit may keep its size and its time.
_COMPARED = 2**16
_JOURNAL = ".resume"


def _state(path: Path) -> tuple[object, ...]:
    state = path.stat()
    with path.open("rb") as file:
        start = file.read(_COMPARED)
        file.seek(max(state.st_size - _COMPARED, len(start)))
        return path.name, state.st_size, state.st_mtime_ns, zlib.crc32(start + file.read())


def run_name(settings: object, files: Iterable[Path]) -> str:
    """Return a name that changes with the settings and with the files, but not with their place."""
    places = dict.fromkeys(path.resolve() for path in files if path.is_file())
    return digest(ascii(settings), *(ascii(_state(path)) for path in places))


def _checksum(path: Path, start: int, stop: int | None) -> int:
    """Return the CRC of a file's bytes from `start` up to `stop`, or up to its end, or else -1."""
    crc, size = 0, path.stat().st_size
    if (stop := size if stop is None else stop) > size:
        return -1
    with path.open("rb") as file:
        file.seek(start)
        for batch in batches(stop - start, 1):
            crc = zlib.crc32(file.read(batch.stop - batch.start), crc)
    return crc


class JournalledVolume(VolumeFile, Journal):
    """Writes each finished slab into the `journal`, under the name of the `run`.

    `slabs` has, for each of them, the slice at which it stops and its checksum.
    """

    journal: Path
    run: str
    slabs: list[list[int]]

    def _place(self, index: int) -> int:
        return self.offset + index * math.prod(self.shape[1:]) * self.dtype.itemsize

    def frame_checksums(self) -> list[int]:
        """Return the checksums of what the format keeps before the values and after them."""
        return [
            _checksum(self.path, 0, self.offset),
            _checksum(self.path, self._place(self.shape[0]), None),
        ]

    def adopt(self, source: Path, record: dict[str, Any]) -> None:
        """Take over the slabs of an earlier run up to the first damaged one, from any file."""
        self.slabs, (_, self.converged, self.repaired) = [], record["state"]
        for stop, checksum in record["slabs"]:
            start, end = (
                self._place(each) - self.offset + record["offset"] for each in (self.finished, stop)
            )
            if (
                not self.finished < stop <= self.shape[0]
                or _checksum(source, start, end) != checksum
            ):
                break
            for index in range(self.finished, stop) if source != self.path else ():
                at = start + self._place(index) - self._place(self.finished)
                values = np.fromfile(source, self.dtype, math.prod(self.shape[1:]), offset=at)
                self[index : index + 1] = values[None]
            self.finished, self.slabs = stop, [*self.slabs, [stop, checksum]]

    def begin(self) -> None:
        self._started = self._reported = time.monotonic()
        self._first = self.finished

    def finish(self, stop: int, converged: bool, repaired: bool) -> None:
        super().finish(stop, converged, repaired)
        if stop == self.shape[0]:  # The journal is needed only if the writing now fails.
            return
        self.write_journal()
        if (now := time.monotonic()) - self._reported >= _INTERVAL:
            left = (now - self._started) * (self.shape[0] - stop) / (stop - self._first)
            about = duration(left)
            say("slabs", f"{stop} of {self.shape[0]} slices are done, and about {about} are left.")
            self._reported = now

    def write_journal(self) -> None:
        """Record the finished slabs, once they are safely on the disk."""
        if (start := self.slabs[-1][0] if self.slabs else 0) < self.finished:
            ends = self._place(start), self._place(self.finished)
            self.slabs.append([self.finished, _checksum(self.path, *ends)])
        with self.path.open("r+b") as file:
            os.fsync(file.fileno())
        record = {
            "run": self.run,
            "file": self.path.name,
            "offset": self.offset,
            "state": (self.finished, self.converged, self.repaired),
            "frame": self.frame_checksums(),
            "slabs": self.slabs,
        }
        (draft := self.journal.with_suffix(".draft")).write_text(json.dumps(record))
        draft.replace(self.journal)


def _read(journal: Path) -> dict[str, Any] | None:
    """Return a journal, unless it is missing or not one of ours."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        record = json.loads(journal.read_text())
        numbers = (
            record["offset"],
            *record["state"],
            *record["frame"],
            *(n for a, b in record["slabs"] for n in (a, b)),
        )
        whole = len(record["state"]) == 3 and all(isinstance(each, int) for each in numbers)
        named = record["run"] and re.fullmatch(r"\.[0-9a-f]+\.partial", record["file"])
        if whole and named and record["offset"] > 0:
            return record
    return None


def _earlier(path: Path) -> dict[str, Any] | None:
    """Return the journal of an output, if its unfinished file is still there."""
    record = _read(hidden_beside(path, _JOURNAL))
    return record if record and path.with_name(record["file"]).is_file() else None


def refuse_to_discard(path: Path, run: str) -> None:
    """Stop unless any finished slabs of an output are those of this run."""
    if (record := _earlier(path)) and record["run"] != run and record["state"][0]:
        raise FileExistsError(
            f"An interrupted run has finished {counted(record['state'][0], 'slice')} of this "
            "output, with other flags, files or another version. Run its command to go on, choose "
            "another output, or pass --force to discard them."
        )


@contextmanager
def swept(path: Path) -> Iterator[None]:
    """Remove the hidden files of an output before and after a block, but for finished slabs."""

    def sweep() -> None:
        kept = {hidden_beside(path, LOCK).name}
        if record := _earlier(path):
            kept |= {hidden_beside(path, _JOURNAL).name, record["file"]}
        for each in path.parent.glob(hidden_beside(path, "*").name):
            if each.name not in kept:
                shutil.rmtree(each) if each.is_dir() else each.unlink()

    sweep()
    try:
        yield
    finally:
        sweep()


def _opened(path: Path, run: str, writer: Writer, layout: Layout) -> JournalledVolume:
    """Return a volume with what is intact of the same run. Another's stays until it is replaced."""
    record = _earlier(path)
    old = path.with_name(record["file"]) if record and record["run"] == run else None
    volume = JournalledVolume(old, writer, layout, record["offset"]) if record and old else None
    if not (volume and record and volume.frame_checksums() == record["frame"]):
        volume = JournalledVolume(scratch_beside(path), writer, layout)
    volume.journal, volume.run, volume.slabs = hidden_beside(path, _JOURNAL), run, []
    if record and old:
        volume.adopt(old, record)
        volume.write_journal()
        if lost := record["state"][0] - volume.finished:
            warn(
                "The unfinished file of an earlier run is damaged, so "
                f"{counted(lost, 'slice')} of it will be done again."
            )
        if volume.finished:
            say("resumed", f"The first {volume.finished} slices are kept from an earlier run.")
    return volume


@contextmanager
def resumable(path: Path, run: str, writer: Writer, layout: Layout) -> Iterator[JournalledVolume]:
    """Yield the volume of an output. If the block fails, its finished slabs stay in the journal."""
    volume = _opened(path, run, writer, layout)
    scratch = volume.path
    try:
        yield volume
    except BaseException:
        if volume.finished == layout.shape[0] and scratch.exists():
            with suppress(OSError):  # A full disk may be what went wrong.
                volume.write_journal()
        if (kept := _earlier(path)) and kept["run"] == run:
            say("kept", f"{kept['state'][0]} slices are done. Run the same command to go on.")
        raise
    volume.journal.unlink(missing_ok=True)

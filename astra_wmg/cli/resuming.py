"""Output that outlives an interruption, so that the same command goes on from the finished slabs.

Beside the unfinished file lies a small journal. Only the run that it names can use the two, and
any other removes them, so their layout binds no later release.
"""

import json
import math
import os
import re
import time
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..formats.base import Layout, Writer
from ..formats.frames import batches
from ..formats.output import VolumeFile, check_target, publish, scratch_beside
from ..reconstruction.ledger import Journal
from ..runtime.cache import digest
from ..runtime.notes import counted, say, warn
from .locking import hidden_beside
from .rehearsal import duration

# The time that is left is reported at most once in this many seconds.
_INTERVAL = 10


def run_name(settings: object, files: Iterable[Path]) -> str:
    """Return a name that changes with any of the settings, and with any edit to the files."""
    states = ((str(path.resolve()), path.stat()) for path in files if path.exists())
    return digest(repr(settings), *(f"{name!a} {s.st_size} {s.st_mtime_ns}" for name, s in states))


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
        start = self.finished
        super().finish(stop, converged, repaired)
        if stop == self.shape[0]:
            return
        self.slabs.append([stop, _checksum(self.path, self._place(start), self._place(stop))])
        self.write_journal()
        if (now := time.monotonic()) - self._reported >= _INTERVAL:
            left = (now - self._started) * (self.shape[0] - stop) / (stop - self._first)
            about = duration(left)
            say("slabs", f"{stop} of {self.shape[0]} slices are done, and about {about} are left.")
            self._reported = now

    def write_journal(self) -> None:
        """Record the finished slabs, once they are safely on the disk."""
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
        draft = scratch_beside(self.journal)
        try:
            draft.write_text(json.dumps(record))
            draft.replace(self.journal)
        finally:
            draft.unlink(missing_ok=True)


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


def _opened(
    path: Path, journal: Path, run: str, writer: Writer, layout: Layout, made: list[Path]
) -> JournalledVolume:
    """Return a volume with what is intact of an earlier run. New files are listed in `made`."""
    record = _read(journal)
    old = path.with_name(record["file"]) if record else None
    if record and old and (record["run"] != run or not old.is_file()):
        journal.unlink()
        old.unlink(missing_ok=True)
        record = None
    volume = JournalledVolume(old, writer, layout, record["offset"]) if record and old else None
    if not (volume and record and volume.frame_checksums() == record["frame"]):
        made.append(scratch_beside(path))
        volume = JournalledVolume(made[-1], writer, layout)
    volume.journal, volume.run, volume.slabs = journal, run, []
    if record and old:
        volume.adopt(old, record)
        volume.write_journal()
        made.append(old)
        if old != volume.path:
            old.unlink()
        if lost := record["state"][0] - volume.finished:
            warn(
                "The unfinished file of an earlier run is damaged, so "
                f"{counted(lost, 'slice')} of it will be done again."
            )
        if volume.finished:
            say("resumed", f"The first {volume.finished} slices are kept from an earlier run.")
    return volume


@contextmanager
def resumable(
    path: Path, force: bool, run: str, writer: Writer, layout: Layout
) -> Iterator[JournalledVolume]:
    """Yield a volume that becomes `path` if the block ends well, and else is kept if of use."""
    check_target(path, force)
    journal, made, kept = hidden_beside(path, ".resume"), list[Path](), None
    try:
        volume = _opened(path, journal, run, writer, layout, made)
        yield volume
        publish(volume.path, path, force)
        volume.path = path
    except BaseException:
        if kept := _read(journal):
            say("kept", f"{kept['state'][0]} slices are done. Run the same command to go on.")
        raise
    finally:
        for scratch in made:
            if not kept or scratch.name != kept["file"]:
                scratch.unlink(missing_ok=True)
        if not kept:
            journal.unlink(missing_ok=True)

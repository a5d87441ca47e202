"""Output that outlives an interruption, so that the same command goes on from the finished slabs.

Beside the unfinished file lies a small journal. Only the run that it names can use the two, and
any other removes them, so their layout binds no later release.
"""

import json
import os
import re
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ..reconstruction.ledger import Journal
from ..runtime.cache import digest
from ..runtime.notes import say
from .output import Layout, VolumeFile, check_target, publish, scratch_beside

# The time that is left is reported at most once in this many seconds.
_INTERVAL = 10


def run_name(settings: object, files: Iterable[Path]) -> str:
    """Return a name that changes with any of the settings, and with any edit to the files."""
    states = ((str(path.resolve()), path.stat()) for path in files if path.exists())
    return digest(repr(settings), *(f"{name!a} {s.st_size} {s.st_mtime_ns}" for name, s in states))


class JournalledVolume(VolumeFile, Journal):
    """Writes each finished slab into the `journal`, under the name of the `run`."""

    journal: Path
    run: str

    def begin(self) -> None:
        self._started = self._reported = time.monotonic()
        self._first = self.finished

    def finish(self, stop: int, converged: bool, repaired: bool) -> None:
        super().finish(stop, converged, repaired)
        if stop == self.shape[0]:
            return
        with self.path.open("r+b") as file:
            os.fsync(file.fileno())
        state = stop, self.converged, self.repaired
        record = {
            "run": self.run,
            "file": self.path.name,
            "offset": self.offset,
            "state": state,
        }
        draft = scratch_beside(self.journal)
        try:
            draft.write_text(json.dumps(record))
            draft.replace(self.journal)
        finally:
            draft.unlink(missing_ok=True)
        if (now := time.monotonic()) - self._reported >= _INTERVAL:
            left = (now - self._started) * (self.shape[0] - stop) / (stop - self._first)
            about = f"{left:.0f} s" if left < 120 else f"{left / 60:.0f} min"
            say("slabs", f"{stop} of {self.shape[0]} slices are done, and about {about} are left.")
            self._reported = now


def _read(journal: Path) -> dict[str, Any] | None:
    """Return a journal, unless it is missing or not one of ours."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        record = json.loads(journal.read_text())
        numbers = record["offset"], *record["state"]
        whole = len(numbers) == 4 and all(isinstance(each, int) for each in numbers)
        if whole and record["run"] and re.fullmatch(r"\.[0-9a-f]+\.partial", record["file"]):
            return record
    return None


@contextmanager
def resumable(path: Path, force: bool, run: str, layout: Layout) -> Iterator[JournalledVolume]:
    """Yield a volume that becomes `path` if the block ends well, and else is kept if of use."""
    check_target(path, force)
    journal = path.with_name(f".{digest(os.fsencode(path.name))[:12]}.resume")
    record = _read(journal)
    scratch = path.with_name(record["file"]) if record else scratch_beside(path)
    if record and (record["run"] != run or not scratch.is_file()):
        journal.unlink()
        scratch.unlink(missing_ok=True)
        record = None
    kept = None
    try:
        volume = JournalledVolume(scratch, layout, record["offset"] if record else None)
        volume.journal, volume.run = journal, run
        if record:
            volume.finished, volume.converged, volume.repaired = record["state"]
            say("resumed", f"The first {volume.finished} slices are kept from an earlier run.")
        yield volume
        publish(scratch, path, force)
        volume.path = path
    except BaseException:
        if kept := _read(journal):
            say(
                "kept",
                f"{kept['state'][0]} slices are done. Run the same command to go on.",
            )
        raise
    finally:
        if not kept:
            journal.unlink(missing_ok=True)
            scratch.unlink(missing_ok=True)

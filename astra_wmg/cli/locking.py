"""Keep two runs from writing the same output."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from ..runtime.cache import digest

# This many digits of a hash tell the outputs in a folder apart.
_DIGITS = 12


def hidden_beside(path: Path, suffix: str) -> Path:
    """Return the one hidden name with this suffix that belongs to an output."""
    return path.with_name(f".{digest(os.fsencode(path.name))[:_DIGITS]}{suffix}")


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Hold the lock of an output. The system frees it when the process ends, however that is."""
    name = hidden_beside(path, ".lock")
    lock = FileLock(name)
    try:
        lock.acquire(blocking=False)
    except Timeout:
        raise OSError(
            f"Another run is writing {path}. Wait for it, end it, or choose another output."
        ) from None
    try:
        yield
    finally:
        try:  # While it is held, no other run can have taken the file that we remove.
            name.unlink(missing_ok=True)
        except PermissionError:  # Windows removes no file that is open, here or in another run.
            lock.release()
            with suppress(PermissionError):
                name.unlink(missing_ok=True)
        finally:
            lock.release()

"""Keep two runs from writing the same output."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..runtime.cache import digest


def hidden_beside(path: Path, suffix: str) -> Path:
    """Return the one hidden name with this suffix that belongs to an output."""
    return path.with_name(f".{digest(os.fsencode(path.name))[:12]}{suffix}")


def _take(descriptor: int) -> bool:
    """Try to lock an open file. Where the system has no locks, a run goes on without."""
    try:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except ImportError:
        pass
    except OSError as error:
        return error.errno not in (errno.EAGAIN, errno.EACCES)
    return True


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Hold the lock of an output. The system frees it when the process ends, however that is."""
    lock = hidden_beside(path, ".lock")
    while True:
        with lock.open("ab") as file:
            if not _take(file.fileno()):
                raise OSError(
                    f"Another run is writing {path}. Wait for it, end it, or choose another output."
                )
            # The run before may have removed this file between our opening and our locking it.
            if not (lock.exists() and os.path.samestat(os.fstat(file.fileno()), lock.stat())):
                continue
            try:
                yield
                return
            finally:
                with suppress(OSError):
                    lock.unlink()

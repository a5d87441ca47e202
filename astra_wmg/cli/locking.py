"""Keep two runs from writing the same output."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from ..formats.output import hidden_beside

LOCK = ".lock"


@contextmanager
def locked(path: Path, label: str) -> Iterator[None]:
    """Hold the lock of an output. The system frees it when the process ends, however that is.

    A folder that is made for the output is removed again if it stays empty.
    """
    name, is_new = hidden_beside(path, LOCK), not path.parent.exists()
    lock = FileLock(name)
    try:
        lock.acquire(blocking=False)
    except Timeout:
        raise OSError(
            f"Another run is writing {label}. Wait for it, end it, or choose another output."
        ) from None
    except OSError as error:
        raise OSError(
            f"Cannot write {label}: {error.strerror}. Choose another place with -o."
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
        if is_new:
            with suppress(OSError):
                path.parent.rmdir()

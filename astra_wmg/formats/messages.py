"""The faults of files, put in words for the user."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

# A message lists at most this many things, so that it stays readable.
_MOST_LISTED = 12
# It quotes at most this many characters, since a damaged file may be one endless line.
_MOST_QUOTED = 40


class ScanError(ValueError):
    """A fault in a scan file, already put in words for the user."""


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a format's library raises on a damaged file into one message."""
    try:
        yield
    except (ScanError, ImportError, PermissionError):
        raise
    except Exception as error:
        raise ScanError(
            f"Cannot read {path}: it is truncated, damaged or of another format ({error}). "
            "Copy or export it again."
        ) from None


def listing(things: Sequence[object]) -> str:
    """Return the first few of some things, and how many more there are."""
    more = len(things) - _MOST_LISTED
    return ", ".join(map(str, things[:_MOST_LISTED])) + f" and {more} more" * (more > 0)


def quoted(text: str) -> str:
    """Return the start of a text from a file, in quotes and in ASCII."""
    return ascii(text[:_MOST_QUOTED])

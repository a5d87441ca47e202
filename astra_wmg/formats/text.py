"""Small text files, in whatever encoding they were saved."""

import math
from pathlib import Path

import charset_normalizer

# A larger file, in bytes, is no list or description, and would only take long to refuse.
_LARGEST_FILE = 2**24
# Latin-1 takes any bytes, and so keeps the digits and keys of every other code page.
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252", "latin_1"]


def read_text(path: Path, kind: str) -> str:
    """Return the text of a file that should be `kind`."""
    if path.stat().st_size > _LARGEST_FILE:
        raise ValueError(f"{path} is too large to be {kind}. Give a text file.")
    # Numbers and degree signs look like no language, so no reading may be rejected as a mess.
    found = charset_normalizer.from_path(path, cp_isolation=_ENCODINGS, threshold=math.inf)
    # UTF-16 without a byte order mark reads as the same text with a zero beside each character.
    return str(found.best() or "").replace("\0", "")

"""Small text files, in whatever encoding they were saved."""

import math
import re
from pathlib import Path

import charset_normalizer

# A larger file, in bytes, is no list or description, and would only take long to refuse.
_LARGEST_FILE = 2**24
# Latin-1 takes any bytes, and so keeps the digits and keys of every other code page.
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252", "latin_1"]
# Typographic minus signs, spaces, quotes and degree signs, and the end-of-file mark of DOS.
TYPOGRAPHY = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\xa0": " ", "\u202f": " "}
    | dict.fromkeys("\ufeff\u200b\x1a\u201c\u201d\"'[]", " ")
    | {"\xb0": " "}
)


def read_text(path: Path, kind: str) -> str:
    """Return the text of a file that should be `kind`."""
    if path.stat().st_size > _LARGEST_FILE:
        raise ValueError(f"{path} is too large to be {kind}. Give a text file.")
    # Numbers and degree signs look like no language, so no reading may be rejected as a mess.
    found = charset_normalizer.from_path(path, cp_isolation=_ENCODINGS, threshold=math.inf)
    # UTF-16 without a byte order mark reads as the same text with a zero beside each character.
    return str(found.best() or "").replace("\0", "")


def fields_of(line: str, alone: bool) -> list[str]:
    """Split a line. A comma between digits is a decimal mark where something else separates."""
    fields = [field for field in re.split(r"[;\s|]+|,(?!\d)|(?<!\d),", line) if field]
    listing = any(field.count(",") > 1 or ("," in field and "." in field) for field in fields)
    if listing or (alone and len(fields) == 1):
        return [part for field in fields for part in field.split(",")]
    return [field.replace(",", ".") for field in fields]

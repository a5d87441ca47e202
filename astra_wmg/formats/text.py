"""Small text files, in whatever encoding they were saved."""

import math
import re
from pathlib import Path

import charset_normalizer

# A larger file, in bytes, is no list or description, and would only take long to refuse.
_LARGEST_FILE = 2**24
# No number and no file name has more characters than this.
_LONGEST_WORD = 1000
NUMBER = re.compile(r"[+-]?(\d++\.?\d*+|\.\d++)([eE][+-]?\d++)?")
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
        raise ValueError(
            f"{path} has over {_LARGEST_FILE >> 20} MiB, too much for {kind}. Give that text file."
        )
    # Numbers, minus signs and degree signs look like no language, so the library is kept from
    # judging a reading by its looks. It then takes the first encoding that is valid.
    found = charset_normalizer.from_path(
        path, cp_isolation=_ENCODINGS, threshold=math.inf, steps=1, chunk_size=1
    )
    # UTF-16 without a byte order mark reads as the same text with a zero beside each character.
    return str(found.best() or "").replace("\0", "")


def check_words(path: Path, text: str) -> None:
    """Refuse a text that is no table, before patterns are tried on its endless words."""
    if max(map(len, re.split(r"[\s,;|]+", text))) > _LONGEST_WORD:
        raise ValueError(
            f"{path} has a word of over {_LONGEST_WORD} characters, so it is no table of numbers. "
            "Give that text file."
        )


def fields_of(line: str, alone: bool) -> list[str]:
    """Split a line. A comma between digits is a decimal mark where something else separates."""
    fields = [field for field in re.split(r"[;\s|]+|,(?!\d)|(?<!\d),", line) if field]
    listing = any(field.count(",") > 1 or ("," in field and "." in field) for field in fields)
    if listing or (alone and len(fields) == 1):
        return [part for field in fields for part in field.split(",")]
    return [field.replace(",", ".") for field in fields]

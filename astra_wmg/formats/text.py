"""Small text files, in whatever encoding they were saved."""

import codecs
from pathlib import Path

_LARGEST_FILE = 2**24
_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _decode(content: bytes) -> str:
    for bom, encoding in _BOMS:
        if content.startswith(bom):
            return content.decode(encoding, "replace")
    if b"\0" in content:
        little = content[1::2].count(0) > content[::2].count(0)
        return content.decode("utf-16-le" if little else "utf-16-be", "replace")
    try:
        return content.decode("utf-8")
    except UnicodeDecodeError:  # Digits are the same in every code page.
        return content.decode("latin-1")


def read_text(path: Path, kind: str) -> str:
    """Return the text of a file that should be `kind`."""
    if path.stat().st_size > _LARGEST_FILE:
        raise ValueError(f"{path} is too large to be {kind}. Give a text file.")
    return _decode(path.read_bytes()).removeprefix("\ufeff")

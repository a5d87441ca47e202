"""Angle files, as people and their programs save them."""

import codecs
import re
from pathlib import Path

import numpy as np

from ..runtime.vectors import Array

_LARGEST_FILE = 2**24
_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Typographic minus signs, spaces, quotes and degree signs, and the end-of-file mark of DOS.
_PLAIN = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\xa0": " ", "\u202f": " "}
    | dict.fromkeys("\ufeff\u200b\x1a\u201c\u201d\"'[]", " ")
    | {"\xb0": " "}
)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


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


def unit_named_in(text: str) -> str | None:
    """Return the one unit of angle that a text mentions, if there is exactly one."""
    degrees = "\xb0" in text or re.search(r"(?i)(?<![a-z])deg(ree)?s?(?![a-z])", text)
    radians = re.search(r"(?i)(?<![a-z])rad(ian)?s?(?![a-z])", text)
    return None if bool(degrees) == bool(radians) else "degrees" if degrees else "radians"


def _fields(line: str, alone: bool) -> list[str]:
    """Split a line. A comma between digits is a decimal mark where something else separates."""
    fields = [field for field in re.split(r"[;\s|]+|,(?!\d)|(?<!\d),", line) if field]
    listing = any(field.count(",") > 1 or ("," in field and "." in field) for field in fields)
    if listing or (alone and len(fields) == 1):
        return [part for field in fields for part in field.split(",")]
    return [field.replace(",", ".") for field in fields]


def _looks_like_two_columns(lines: list[str]) -> bool:
    pairs = [re.fullmatch(r"(\d+),(\d+)", line) for line in lines]
    if len(lines) < 3 or not all(pairs):
        return False
    first, second = np.array([pair.groups() for pair in pairs if pair], float).T
    steps = np.diff(first + second / 10.0 ** np.array([len(pair[2]) for pair in pairs if pair]))
    counts_up = (np.diff(first) == 1).all() and (np.diff(second) > 0).all()
    return bool(counts_up and (np.ptp(steps) > 1e-9 or len(lines) < 10))


def read_angles(path: Path) -> tuple[Array, str | None]:
    """Return the numbers in a file, and their unit if the file or its extension says."""
    if path.stat().st_size > _LARGEST_FILE:
        raise ValueError(f"{path} is too large to be a list of angles. Give a text file.")
    text = _decode(path.read_bytes())
    lines: dict[int, str] = {}
    for number, raw in enumerate(text.translate(_PLAIN).splitlines(), 1):
        line = re.split(r"#|%|//", raw)[0].strip(" \t,;")
        fields = _fields(line, False)
        if fields and all(map(_NUMBER.fullmatch, fields)):
            lines[number] = line
        elif fields and (
            lines or re.fullmatch(r"(?i)[+-]?(nan|inf|[\d.,]+[^\s_]{0,2}[\d.,]*)", line)
        ):
            raise ValueError(
                f"Line {number} of {path} is not a number: {raw.strip()[:40]!a}. Remove it, or "
                "start it with #."
            )
    if not lines:
        raise ValueError(
            f"{path} holds no angles. Give a text file with a single column of numbers."
        )
    rows = {number: _fields(line, len(lines) == 1) for number, line in lines.items()}
    wide = [number for number, row in rows.items() if len(row) > 1]
    if len(rows) > 1 and wide:
        raise ValueError(
            f"Line {wide[0]} of {path} has {len(rows[wide[0]])} numbers, so it is unclear which "
            "are the angles. Keep one column, or put all angles on one line."
        )
    if _looks_like_two_columns(list(lines.values())):
        raise ValueError(
            f"The commas in {path} could be decimal marks or separate an index from an angle. "
            "Keep one column, with decimal points."
        )
    unit = unit_named_in(text) or ("degrees" if path.suffix.lower().endswith("tlt") else None)
    return np.array([float(field) for row in rows.values() for field in row]), unit


def guess_unit(angles: Array) -> str:
    """Tell degrees from radians by the range, or say why that cannot be done."""
    span = float(np.ptp(angles))
    if span > 30:
        return "degrees"
    if span <= 2 * np.pi + 0.1 and np.abs(angles).max() < 13 and (angles != np.round(angles)).any():
        return "radians"
    raise ValueError(
        f"The angles run from {angles.min():g} to {angles.max():g}, which could be degrees or "
        "radians. Say which with --angle-unit."
    )

"""Angle files, as people and their programs save them."""

import re
from decimal import Decimal
from itertools import pairwise
from pathlib import Path

import numpy as np

from ..runtime.vectors import Array
from . import mdoc, npy
from .messages import quoted, reading
from .text import NUMBER, TYPOGRAPHY, check_words, fields_of, read_text

_UNIT_AFTER = re.compile(r"(?i)(?<=[\d.])\s*(deg(rees?)?|rad(ians?)?)\b(?!\.\w)")
_ANGLE_WORD = re.compile(r"(?i)angle|theta|tilt|omega|winkel")
_INDEX_WORD = re.compile(r"(?i)\W*(index|idx|i|n|no|nr|num|number|id|view|frame|image|proj\w*)\W*")
# What is no header, though it is not all numbers: a misspelt number, or an index and something.
_DAMAGED_ROW = re.compile(r"(?i)[+-]?(nan|inf|[\d.,]++[^\s_]{0,2}[\d.,]*+)|\d+\s*[,;:\t].*")
# A row that a spreadsheet adds below a table.
_SUMMARY = re.compile(r"(?i)((grand |sub)?total|sum|average|mean|count|min|max)\b")
# It would pass for a comment, and its row would lose its angle.
_BROKEN_CELL = re.compile(r"[^#]*(#(DIV/0!|N/A\b|VALUE!|REF!|NUM!|NULL!|NAME\?))")
# A name, such as that of the image, and one number.
_NAMED = re.compile(
    r"[^\s,;]*[A-Za-z_][^\s,;]*[A-Za-z_.\d][\s,;:=|]+([+-]?[\d.,]+(?:[eE][+-]?\d+)?)"
)


def unit_named_in(text: str) -> str | None:
    """Return the one unit of angle that a text mentions, if there is exactly one."""
    degrees = "\xb0" in text or re.search(r"(?i)(?<![a-z])deg(ree)?s?(?![a-z])", text)
    radians = re.search(r"(?i)(?<![a-z])rad(ian)?s?(?![a-z])", text)
    return None if bool(degrees) == bool(radians) else "degrees" if degrees else "radians"


def _looks_like_two_columns(lines: list[str]) -> bool:
    """Say whether lines like 0,0 and 1,2 could be an index and an angle as well as decimals.

    That is so if both parts rise, the first by one, unless ten or more decimals step evenly.
    """
    pairs = [re.fullmatch(r"(\d+),(\d+)", line) for line in lines]
    if len(lines) < 3 or not all(pairs):
        return False
    first, second = np.array([pair.groups() for pair in pairs if pair], float).T
    steps = {b - a for a, b in pairwise(Decimal(line.replace(",", ".")) for line in lines)}
    counts_up = (np.diff(first) == 1).all() and (np.diff(second) > 0).all()
    return bool(counts_up and (len(steps) > 1 or len(lines) < 10))


def _cells(line: str) -> list[str]:
    """Split a row that has words in it. There a comma separates, unless something else does."""
    for mark in (r"[;|]", r"\t", r",(?!\d)|(?<!\d),"):
        if re.search(mark, line):
            return [cell.strip() for cell in re.split("," if "," in mark else mark, line)]
    return line.split()


def _is_number(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell.replace(",", ".", 1)))


def _without_words(lines: list[str], header: list[str]) -> list[str]:
    """Drop the columns of text from a table that has some, or keep only the one of the angles."""
    rows = [_cells(line) for line in lines]
    mixed = [
        any(map(_is_number, row))
        and any(re.search(r"[A-Za-z]", c) and not _is_number(c) for c in row)
        for row in rows
    ]
    if sum(mixed) < 2 or sum(mixed) < sum(map(bool, lines)) / 2:
        return lines
    named = [k for k, name in enumerate(header) if _ANGLE_WORD.search(name)]
    kept = []
    for line, row in zip(lines, rows, strict=True):
        cells = row[named[0] : named[0] + 1] if len(named) == 1 < len(header) else row
        numbers = " ".join(cell.replace(",", ".") for cell in cells if _is_number(cell))
        kept.append(numbers or line)
    return kept


def _numeric_lines(path: Path, text: str) -> tuple[dict[int, str], list[str]]:
    """Return the lines that hold the table, without units and names, and its header's fields."""
    raw_lines = re.sub(" +", " ", text.translate(TYPOGRAPHY)).splitlines()
    for number, raw in enumerate(raw_lines, 1):
        if broken := _BROKEN_CELL.match(raw):
            raise ValueError(
                f"Line {number} of {path} holds the spreadsheet error {broken[1]!a}. Mend it."
            )
    cleaned = [
        _UNIT_AFTER.sub("", re.split(r"#|%|//|```", raw)[0]).strip(" \t,;") for raw in raw_lines
    ]
    cleaned = ["" if _SUMMARY.match(line) else line for line in cleaned]
    headers = [
        k
        for k, line in enumerate(cleaned)
        if _ANGLE_WORD.search(line) and not re.search(r"\d", line)
    ]
    # Nikon's _ctdata.txt has other numbers above the header of its table.
    first = headers[-1] if headers and re.search(r"(?i)proj", cleaned[headers[-1]]) else 0
    title = re.sub(r" ?\([^()]*\)", "", cleaned[headers[-1]]) if headers else ""
    header = re.split(r"\s*[\t,;|]\s*" if re.search(r"[\t,;|]", title) else r"\s+", title)
    cleaned[first:] = _without_words(cleaned[first:], header)
    named = sum(bool(_NAMED.fullmatch(line)) for line in cleaned) > sum(map(bool, cleaned)) / 2 > 1
    lines: dict[int, str] = {}
    for number, line in enumerate(cleaned[first:], first + 1):
        if named and (match := _NAMED.fullmatch(line)):
            line = match[1]
        line = re.sub(r"^(\d+)\s*:\s*(?=[^:]+$)", r"\1 ", line)
        fields = fields_of(line, False)
        if fields and all(map(NUMBER.fullmatch, fields)):
            lines[number] = line
        elif fields and (lines or _DAMAGED_ROW.fullmatch(line)):
            raise ValueError(
                f"Line {number} of {path} is not a number: "
                f"{quoted(raw_lines[number - 1].strip())}. Remove it, or start it with #."
            )
    return lines, header


def _angle_column(path: Path, rows: dict[int, list[str]], header: list[str]) -> Array:
    """Return the column that the header names, or the one beside an index."""
    widths = {len(row) for row in rows.values()}
    if len(widths) == 1:
        table = np.array(list(rows.values()), float).T
        named = [k for k, name in enumerate(header) if _ANGLE_WORD.search(name)]
        if len(header) == len(table) and len(named) == 1:
            return table[named[0]]
        # Angles in steps of one degree count up like an index, so the other column must not.
        counts_up = table[0, 0] in (0, 1) and (np.diff(table[0]) == 1).all()
        if len(table) == 2 and counts_up and len(rows) > 2:
            return table[1]
    number = next(number for number, row in rows.items() if len(row) > 1)
    raise ValueError(
        f"Line {number} of {path} has {len(rows[number])} numbers, so it is unclear which are the "
        "angles. Keep one column, or name it 'angle' in a header."
    )


def _is_count(first: str, rest: Array) -> bool:
    """Say whether a first number is how many follow, and not the first of them."""
    if not first.isdecimal() or int(first) != len(rest) or len(rest) < 3:
        return False
    return not np.isclose(rest[0] - int(first), rest[1] - rest[0], rtol=0.2)


def _read_npy(path: Path) -> Array:
    with reading(path):
        angles = npy.mapped(path)
    if angles.dtype.kind not in "uif" or angles.size != max(angles.shape, default=0):
        raise ValueError(f"{path} holds an array of shape {angles.shape}. Save one angle a view.")
    return np.array(angles, float).ravel()


def read_angles(path: Path) -> tuple[Array, str | None]:
    """Return the angles in a file, and their unit if the file or its extension says.

    In a text, the angles are one column or one line, perhaps after their count. In a table they
    are the column that the header calls angle, theta or tilt, or the one beside an index or a
    name. Whatever could be read in two ways is refused.
    """
    if path.suffix.lower() in npy.SUFFIXES:
        return _read_npy(path), None
    text = read_text(path, "a list of angles")
    if mdoc.SECTION.search(text):
        return mdoc.tilts_in(path, text), "degrees"
    check_words(path, text)
    unit = unit_named_in(text) or (
        "degrees" if path.suffix.lower().endswith(("tlt", "ang")) else None
    )
    lines, header = _numeric_lines(path, text)
    if not lines:
        raise ValueError(
            f"{path} holds no angles. Give a text file with a single column of numbers."
        )
    raw = text.splitlines()
    if header[1:] and all(re.fullmatch(r"\d+ *[,;\t]", raw[number - 1]) for number in lines):
        raise ValueError(f"The column of angles in {path} is empty. Fill it, or use --angle-range.")
    columns = len(header) > 1 and all(line.count(",") == len(header) - 1 for line in lines.values())
    rows = {number: fields_of(line, len(lines) == 1 or columns) for number, line in lines.items()}
    first, *rest = rows.values()
    if first == [str(len(rest))] and all(len(row) > 1 for row in rest) and len(rest) > 1:
        del rows[min(rows)]
    if len(rows) > 1 and any(len(row) > 1 for row in rows.values()):
        return _angle_column(path, rows, header), unit
    if _looks_like_two_columns(list(lines.values())):
        raise ValueError(
            f"The commas in {path} could be decimal marks or separate an index from an angle. "
            "Keep one column, with decimal points."
        )
    angles = np.array([float(field) for row in rows.values() for field in row])
    titles = [cell for line in raw[: min(lines) - 1] for cell in _cells(line)]
    is_index = any(map(_INDEX_WORD.fullmatch, titles)) and (np.diff(angles) == 1).all()
    if is_index and not (unit or any(map(_ANGLE_WORD.search, titles))):
        raise ValueError(
            f"The only numbers in {path} are an index, as its header says. Add a column of angles, "
            "or use --angle-range."
        )
    return angles[_is_count(first[0], angles[1:]) :], unit

"""Files with ASTRA's vectors: a row of 12 numbers for each view, or of 6 in 2D."""

import re
from pathlib import Path

import numpy as np

from ..runtime.vectors import Array
from . import npy
from .messages import quoted, reading
from .text import TYPOGRAPHY, fields_of, read_text

WIDTHS = (6, 12)


def _numbers(line: str) -> list[float] | None:
    try:
        return [float(field) for field in fields_of(line, False)]
    except ValueError:
        return None


def _is_header(line: str) -> bool:
    return 2 * sum(bool(_numbers(field)) for field in fields_of(line, False)) < min(WIDTHS)


def _read_table(path: Path) -> Array:
    """Return the rows of numbers, which may follow a title and a header."""
    rows: list[list[float]] = []
    for number, raw in enumerate(read_text(path, "a table of vectors").splitlines(), 1):
        line = re.split(r"#|%|//|```", raw.translate(TYPOGRAPHY))[0].strip(" \t,;|")
        row = _numbers(line)
        if row == [] or (row is None and not rows and _is_header(line)):
            continue
        if row is None:
            raise ValueError(
                f"Line {number} of {path} is no row of numbers: {quoted(raw.strip())}. Mend it, "
                "or start it with #."
            )
        if len(row) not in WIDTHS or (rows and len(row) != len(rows[0])):
            raise ValueError(
                f"Line {number} of {path} has {len(row)} numbers. Give each view one line, with "
                "ASTRA's 12 numbers, or 6 in 2D, and nothing else."
            )
        rows.append(row)
    return np.array(rows)


def read_vectors(path: Path) -> Array:
    """Return the checked vectors in a text or .npy file, as (views, numbers)."""
    if path.suffix.lower() in npy.SUFFIXES:
        with reading(path):
            table = np.array(npy.mapped(path), float)
    else:
        table = _read_table(path)
    if table.ndim != 2 or table.shape[1] not in WIDTHS or not len(table):
        raise ValueError(
            f"{path} holds numbers of shape {table.shape}. Give each view one row, with ASTRA's 12 "
            "numbers, or 6 in 2D."
        )
    if (bad := np.flatnonzero(~np.isfinite(table).all(axis=1))).size:
        raise ValueError(f"The vectors of view {bad[0]} in {path} are not finite. Mend them.")
    return table

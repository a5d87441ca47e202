"""Go through the data of a scan of any size, a block of detector rows at a time."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..runtime.threads import parallel_map
from ..runtime.vectors import Array
from ..scan.lazy import is_dask_array
from .problem import Problem, as_rows

Value = TypeVar("Value")

# A block has at most this many rows.
_MOST_ROWS = 32
# A small detector is cut into about this many blocks, since a scan that is not held in memory may
# have little room for one.
_FEWEST_BLOCKS = 8
# A scan in memory with this many readings goes to the threads, in blocks of so many rows.
_WORTH_THREADS, _HELD_ROWS = 2**22, 16


class Rows(NamedTuple):
    """Corrected data and their weights as (rows, views, columns). Neither may be changed.

    Attributes
    ----------
    first
        The number of the first of these rows in the scan.
    own
        Those of them that this block stands for. The others belong to its neighbours.
    """

    values: Array
    weights: Array | None
    first: int
    own: slice


def read_rows(part: Problem, first: int = 0, own: slice = slice(None)) -> Rows:
    """Return all data of a problem, or of a part whose first row has the number `first`."""
    data, weights = part.read_data()
    values = as_rows(data, part.geometry)
    if weights is not None:
        weights = np.broadcast_to(as_rows(weights, part.geometry), values.shape)
    return Rows(values, weights, first, own)


def _visit(function: Callable[[Rows], Value], part: Problem, place: Any, /, **arrays: Any) -> Value:
    return function(read_rows(replace(part, arrays=part.arrays.holding(**arrays)), *place))


def _blocks(height: int, most: int, reach: int) -> Iterator[tuple[range, slice, slice]]:
    """Yield the rows of each block, those with `reach` more around them, and its own among those.

    Blocks begin at even rows, so that they can be binned.
    """
    step = 2 * int(np.clip(height // (2 * _FEWEST_BLOCKS), 2, most // 2))
    for first, stop in itertools.pairwise([*range(0, max(height - 1, 1), step), height]):
        low, high = max(first - reach, 0), min(stop + reach, height)
        yield range(first, stop), slice(low, high), slice(first - low, stop - low)


def visits(
    problem: Problem, function: Callable[[Rows], Value], reach: int = 0
) -> Iterator[tuple[range, Callable[..., Value], dict[str, Any]]]:
    """Yield the rows of each block, and a call with its keywords that applies `function` to it.

    Each block comes with `reach` rows around it.
    """
    for own_rows, rows, own in _blocks(problem.height, _MOST_ROWS, reach):
        part = problem.rows(rows)
        call = partial(_visit, function, part.layout(), (rows.start, own))
        yield own_rows, call, part.arrays.given()


def _side_by_side(whole: Rows, function: Callable[[Rows], Value], reach: int) -> list[Value]:
    def visit(block: tuple[range, slice, slice]) -> Value:
        _, rows, own = block
        weights = None if whole.weights is None else whole.weights[rows]
        return function(Rows(whole.values[rows], weights, rows.start, own))

    return parallel_map(visit, [*_blocks(len(whole.values), max(_HELD_ROWS, 4 * reach), reach)])


def over_rows(problem: Problem, function: Callable[[Rows], Value], reach: int = 0) -> list[Value]:
    """Apply a function to each block of rows. A stack or a small scan in memory is one block."""
    if problem.held:
        whole = read_rows(problem)
        is_large = problem.geometry.ndim == 3 and whole.values.size >= _WORTH_THREADS
        return _side_by_side(whole, function, reach) if is_large else [function(whole)]
    calls = visits(problem, function, reach)
    if not is_dask_array(problem.readings.source):
        return [call(**arrays) for _, call, arrays in calls]
    import dask

    tasks = (dask.delayed(call, pure=False)(**arrays) for _, call, arrays in calls)
    return list(dask.compute(*tasks))

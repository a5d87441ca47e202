"""A source of readings and its steps, of which any block can be read."""

import sys
from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from typing import Any, TypeVar

import numpy as np

from ..runtime.devices import Resident
from ..runtime.threads import parallel_ranges
from ..runtime.vectors import Array
from .base import ORDER, Block, Correction
from .mapped import by_name

Step = TypeVar("Step", bound=Correction)
ALL = slice(None)
# Rows are corrected in pieces of about this many readings, which stay in the cache.
_CACHED = 2**18


def is_dask_array(value: object) -> bool:
    """Say whether a value is a Dask array, without importing Dask."""
    module = sys.modules.get("dask.array")
    return module is not None and isinstance(value, module.Array)


def window_on(array: Any, rows: slice, views: slice = ALL) -> Any:
    """Return a part of any array of three axes without reading it."""
    if isinstance(array, np.ndarray | Resident) or is_dask_array(array):
        return array[rows, views, :]
    return (array if isinstance(array, LazyScan) else LazyScan.of(array)).part(rows, views)


def _as_slice(numbers: range, first: int = 0) -> slice:
    return slice(numbers.start - first, numbers.stop - first, numbers.step)


def corrected(block: Block, steps: Iterable[Correction]) -> Block:
    """Return a block after some steps. Its values may be overwritten."""
    with np.errstate(all="ignore"):  # A reading that has no value becomes NaN, as it should.
        for step in steps:
            block = step.apply(block)
    return block


@dataclass(frozen=True, eq=False, repr=False)
class LazyScan:
    """Readings as (rows, views, columns), which are read and corrected only where they are sliced.

    Attributes
    ----------
    source
        Anything that has a shape and can be sliced. It is never changed, and it may be another
        scan. One of (views, columns) counts as a single row.
    steps
        The corrections, in their order. They give NaN for a reading that cannot be used.
    rows, views
        The numbers of those that this scan shows. The steps were fitted to all.
    origin
        The numbers of the source's first row and view. It is None unless this scan is a part.
    is_mask
        Whether slicing says which readings can be used, and not what they are.
    """

    source: Any
    steps: tuple[Correction, ...]
    rows: range
    views: range
    origin: tuple[int, int] | None = None
    is_mask: bool = False

    def __reduce__(self) -> tuple[Any, ...]:
        source, *others = (getattr(self, each.name) for each in fields(self))
        return type(self), (by_name(source), *others)

    def __copy__(self) -> "LazyScan":
        return replace(self)

    @classmethod
    def of(cls, source: Any, *steps: Correction) -> "LazyScan":
        """Return the whole of a source, with some steps."""
        rows, views = (1, *source.shape)[-3:-1]
        return cls(source, (), range(rows), range(views)).then(*steps)

    @property
    def applied(self) -> tuple[str, ...]:
        """The topics of the steps, with those that the source says it has been through."""
        return (*getattr(self.source, "applied", ()), *(step.topic for step in self.steps))

    def then(self, *steps: Correction) -> "LazyScan":
        """Return the scan with further steps, each in its place. None can be applied twice."""
        topics = [*self.applied, *(step.topic for step in steps)]
        if twice := [topic for topic in ORDER if topics.count(topic) > 1]:
            raise ValueError(f"The correction '{twice[0]}' can be applied to a scan only once.")
        ordered = sorted((*self.steps, *steps), key=lambda step: ORDER.index(step.topic))
        return replace(self, steps=tuple(ordered))

    def step(self, kind: type[Step]) -> Step | None:
        """Return the step of some kind, if the scan has one."""
        return next((step for step in self.steps if isinstance(step, kind)), None)

    def without(self, kind: type[Correction]) -> "LazyScan":
        """Return the scan without its step of some kind."""
        return replace(self, steps=tuple(each for each in self.steps if not isinstance(each, kind)))

    def part(self, rows: slice, views: slice = ALL) -> "LazyScan":
        """Return some rows and views, without reading them."""
        origin = self.origin or (0, 0)
        return replace(self, rows=self.rows[rows], views=self.views[views], origin=origin)

    def stored(self) -> Any:
        """Return the readings as the source has them, without reading them."""
        if self.shape == tuple(self.source.shape):
            return self.source
        row, view = self.origin or (0, 0)
        return window_on(self.source, _as_slice(self.rows, row), _as_slice(self.views, view))

    def holding(self, stored: Any) -> "LazyScan":
        """Return the same scan with its `stored` readings in another array, such as a worker's."""
        origin = self.origin and (self.rows.start, self.views.start)
        return replace(self, source=stored, origin=origin)

    def _read(self, rows: range, views: range) -> Array:
        """Return neighbouring rows. The steps get as many more on each side as they need."""
        (row, view), reach = self.origin or (0, 0), sum(step.reach for step in self.steps)
        wider = range(
            max(rows.start - reach, row), min(rows.stop + reach, row + self.source.shape[0])
        )
        values = self.source[_as_slice(wider, row), _as_slice(views, view), :]
        is_view = isinstance(self.source, np.ndarray)  # The source must stay as it is.
        if reach or not self.steps:
            values = np.array(values, self._type, copy=is_view or None)
            block = corrected(Block(values, wider, views), self.steps)
            return block.values[_as_slice(rows, block.rows.start)]
        values = np.asarray(values)
        result = np.empty(values.shape, self._type)

        def correct(first: int, stop: int) -> None:
            piece = np.array(values[first:stop], self._type, order="C")
            result[first:stop] = corrected(Block(piece, rows[first:stop], views), self.steps).values

        parallel_ranges(correct, len(rows), result.size, parts=1 + result.size // _CACHED)
        return result

    @property
    def _type(self) -> np.dtype:
        return np.dtype(np.float32 if self.steps else self.source.dtype)

    @property
    def dtype(self) -> np.dtype:
        """The type of what slicing gives."""
        return np.dtype(bool) if self.is_mask else self._type

    @property
    def shape(self) -> tuple[int, ...]:
        """The numbers of rows, views and columns."""
        return (len(self.rows), len(self.views), self.source.shape[-1])[-self.ndim :]

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.source.shape)

    def __getitem__(self, index: Any) -> Array:
        parts = list(index) if isinstance(index, tuple) else [index]
        at = next((k for k, part in enumerate(parts) if part is Ellipsis), len(parts))
        parts[at : at + 1] = [ALL] * (3 - len(parts) + (at < len(parts)))
        rows, views = self.rows[parts[0]], self.views[parts[1]]
        # A number or a step backward is read as a rising range, and then picked from that.
        spans = [range(each, each + 1) if isinstance(each, int) else each for each in (rows, views)]
        picks = [
            0 if isinstance(each, int) else slice(None, None, int(np.sign(each.step)))
            for each in (rows, views)
        ]
        if all(spans):
            (low, high), (first, last) = (sorted((each[0], each[-1])) for each in spans)
            chosen = range(first, last + 1, abs(spans[1].step))
            data = self._read(range(low, high + 1), chosen)[:: abs(spans[0].step)]
        else:
            data = np.empty((*map(len, spans), self.shape[2]), self._type)
        data = data[picks[0], picks[1], parts[2]]
        return ~np.isnan(data) if self.is_mask else data

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self[...], dtype)

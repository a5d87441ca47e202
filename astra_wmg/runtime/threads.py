"""One thread pool for the whole process.

Kernels release the GIL and run here, never in Numba's threading layer, whose fallback
aborts when two Python threads enter it. Callers count against the pool, so a program that
brings its own threads does not oversubscribe the machine.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from typing import Any, TypeVar

import numba
import numpy as np
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Value = TypeVar("Value")

CORES: int = numba.config.NUMBA_NUM_THREADS
# A piece of fewer elementary operations costs more to hand to a thread than it saves.
_LEAST_PIECE = 500_000
_limit: ContextVar[int] = ContextVar("astra_wmg_threads", default=CORES)


class _Pool:
    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.executor = ThreadPoolExecutor(CORES, thread_name_prefix="astra_wmg")
        self.lock = threading.Lock()
        self.busy = 0
        self.blas_users = 0
        self.blas_limit: Any = None


_pool = _Pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.reset)


def thread_count() -> int:
    """Return how many threads the current solve may use."""
    return _limit.get()


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def limit_blas(count: int) -> Iterator[None]:
    """Cap BLAS. The cap is process-wide: the first to enter sets it, the last to leave lifts it."""
    with _pool.lock:
        if _pool.blas_users == 0:
            _pool.blas_limit = _blas().limit(limits=count)
        _pool.blas_users += 1
    try:
        yield
    finally:
        with _pool.lock:
            _pool.blas_users -= 1
            if _pool.blas_users == 0:
                _pool.blas_limit.restore_original_limits()


@contextmanager
def limit_threads(count: int | None) -> Iterator[None]:
    """Use at most `count` threads inside the block, in BLAS too."""
    if count is None or count >= CORES:
        yield
        return
    token = _limit.set(count)
    try:
        with limit_blas(count):
            yield
    finally:
        _limit.reset(token)


def parallel_map(function: Callable[[Item], Value], items: Sequence[Item]) -> list[Value]:
    """Apply `function` to each item, on the calling thread and any that are free."""
    queue = deque(enumerate(items))
    results: list[Any] = [None] * len(items)

    def drain() -> None:
        try:
            while True:
                try:
                    index, item = queue.popleft()
                except IndexError:
                    return
                results[index] = function(item)
        finally:
            queue.clear()  # After an error or Ctrl-C the other threads stop too.

    with _pool.lock:
        helpers = max(0, min(len(items), thread_count(), CORES - _pool.busy) - 1)
        _pool.busy += helpers + 1
    try:
        futures = [_pool.executor.submit(copy_context().run, drain) for _ in range(helpers)]
        try:
            drain()
        finally:
            if futures:
                wait(futures)
        for future in futures:
            future.result()
    finally:
        with _pool.lock:
            _pool.busy -= helpers + 1
    return results


def parallel_ranges(
    function: Callable[[int, int], Value], count: int, work: float, parts: int = 0
) -> list[Value]:
    """Call `function(start, stop)` on pieces of `range(count)`.

    `work` estimates the elementary operations in all. A caller that sums the results
    fixes `parts`, so that rounding does not depend on the number of threads.
    """
    if work < 2 * _LEAST_PIECE or count < 2:
        return [function(0, count)]
    parts = min(count, parts or min(4 * thread_count(), int(work / _LEAST_PIECE)))
    edges = [count * part // parts for part in range(parts + 1)]
    return parallel_map(lambda part: function(edges[part], edges[part + 1]), range(parts))


def row_by_row(function: Callable[..., Any], *arrays: Any) -> Any:
    """Apply a function, which treats each index of the first axis by itself, to arrays in pieces.

    It returns an array or a tuple of them. NumPy frees the GIL, and a piece stays in the cache.
    """
    pieces = parallel_ranges(
        lambda first, stop: function(*(each[first:stop] for each in arrays)),
        len(arrays[0]),
        8 * arrays[0].size,
    )
    if isinstance(pieces[0], tuple):
        return tuple(map(np.concatenate, zip(*pieces, strict=True)))
    return np.concatenate(pieces)


def side_by_side(function: Callable[[Item], Value], items: Sequence[Item]) -> list[Value]:
    """Apply a function that is threaded itself to each item, sharing the threads between them."""
    if len(items) == 1:
        return [function(items[0])]
    share = max(1, thread_count() // len(items))

    def limited(item: Item) -> Value:
        with limit_threads(share):
            return function(item)

    # Not in the pool, whose threads these calls will wait for.
    with ThreadPoolExecutor(len(items) - 1) as others:
        futures = [others.submit(copy_context().run, limited, item) for item in items[1:]]
        return [limited(items[0]), *(future.result() for future in futures)]

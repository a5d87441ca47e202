"""The progress bar."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_QUIET_SECONDS = 2


@contextmanager
def progress_bar(wanted: bool | None, total: int, unit: str) -> Iterator[Callable[[int], object]]:
    """Yield a function that advances a bar. By default it shows when someone watches a long run."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if wanted is None else wanted):
        yield lambda count: None
        return
    from tqdm.auto import tqdm

    delay = 0 if wanted else _QUIET_SECONDS
    with tqdm(total=total, desc="WMG", unit=unit, delay=delay, leave=False) as bar:
        yield bar.update

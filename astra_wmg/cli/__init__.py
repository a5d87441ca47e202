"""The `astra-wmg` command: flags in, decisions and errors printed."""

import logging
import signal
import sys
import threading
import warnings
from collections.abc import Sequence

from ..runtime import status
from ..runtime.notes import LOGGER, Note
from .arguments import parse
from .command import run
from .compiling import compile_kernels

# The status by which a shell knows that Ctrl-C ended a command.
_INTERRUPTED = 130


def _one_line(kind: str, message: object) -> None:
    text = " ".join(str(message).split()).encode("ascii", "backslashreplace").decode()
    with status.aside():
        print(f"astra-wmg: {kind}: {text}", file=sys.stderr)


class _Printer(logging.Handler):
    """Prints the headline of each note that has one. The evidence is for other handlers."""

    def emit(self, record: logging.LogRecord) -> None:
        note: Note | None = getattr(record, "note", None)
        if note and note.headline:
            line = f"{note.topic + ':':<9} {note.headline}"
            with status.aside():
                print(line.encode("ascii", "backslashreplace").decode(), flush=True)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    if argv is None and threading.current_thread() is threading.main_thread():
        # Batch systems end a job with SIGTERM; clean up as for Ctrl-C.
        signal.signal(signal.SIGTERM, signal.default_int_handler)
    printer, level = _Printer(), LOGGER.level
    LOGGER.addHandler(printer)
    LOGGER.setLevel(logging.INFO)
    try:
        job = parse(sys.argv[1:] if argv is None else argv)
        progress = job.demand.settings.progress if job else None
        with warnings.catch_warnings(), status.showing(progress):
            warnings.showwarning = lambda message, *_, **__: _one_line("warning", message)
            if job:
                run(job)
            else:
                compile_kernels()
    except KeyboardInterrupt as state:
        _one_line("interrupted", str(state) or "the output was not written.")
        return _INTERRUPTED
    except ModuleNotFoundError as error:
        extra = "dask" if str(error.name).startswith(("dask", "distributed")) else "cli"
        _one_line("error", f"{error}. Install the extra '{extra}': pip install '.[{extra}]'.")
        return 1
    except (ValueError, OSError, MemoryError, ImportError, FloatingPointError) as error:
        _one_line("error", error)
        return 1
    finally:
        LOGGER.removeHandler(printer)
        LOGGER.setLevel(level)
    return 0

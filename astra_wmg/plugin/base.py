"""What all our plugin classes share: Ctrl-C, and an answer for `get_res_norm`."""

import _thread
import functools
from collections.abc import Callable, Mapping
from typing import Any

import astra


class _Interrupt:
    """Raises KeyboardInterrupt in the caller when ASTRA drops it.

    ASTRA would turn the exception itself into an AstraError, which `except Exception` swallows.
    """

    __del__ = staticmethod(_thread.interrupt_main)


class Plugin(astra.plugin.base):
    """Subclasses have `initialize(cfg)` and `_run(iterations)`."""

    astra_name: str

    def astra_init(self, cfg: Mapping[str, Any]) -> _Interrupt | None:
        try:
            self.initialize(cfg)
        except KeyboardInterrupt:
            return _Interrupt()
        return None

    def run(self, iterations: int) -> _Interrupt | None:
        try:
            self._run(iterations)
        except KeyboardInterrupt:
            return _Interrupt()
        return None

    def residual_norm(self) -> float:
        """Return the norm of the misfit."""
        raise astra.log.AstraError("This algorithm type has no residual.")


def plugin_of(algorithm_id: int) -> Plugin | None:
    """Return the object behind an id, if it is one of ours."""
    try:
        algorithm = astra.algorithm.get_plugin_object(algorithm_id)
    except Exception:  # ASTRA raises for its built-in types and for unknown ids.
        return None
    return algorithm if isinstance(algorithm, Plugin) else None


def answering_for_ours(get_res_norm: Callable[[int], float]) -> Callable[[int], float]:
    """Wrap ASTRA's function, which raises for every plugin."""

    @functools.wraps(get_res_norm)
    def wrapped(i: int) -> float:
        algorithm = plugin_of(i)
        return get_res_norm(i) if algorithm is None else algorithm.residual_norm()

    return wrapped

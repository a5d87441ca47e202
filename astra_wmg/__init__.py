"""Wavelet multigrid reconstruction for the ASTRA toolbox.

Importing this package registers the ASTRA algorithm types ``WMG``, ``WMG-MBIR``,
``WMG-BICGSTAB``, ``BICGSTAB`` and ``SIRT-TIKHONOV``. The names in ``__all__`` are public; all
submodules are private.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

from .cuda_on_cpu.api import cuda_on_cpu
from .plugin.algorithm import register as _register
from .plugin.algorithm import result
from .reconstruction.api import reconstruct
from .reconstruction.fbp import fbp
from .reconstruction.result import Result
from .runtime.cache import clear_cache
from .runtime.notes import ReconstructionWarning

if TYPE_CHECKING:
    from .alignment.api import align
    from .operators.data_fit import DataFit
    from .operators.projection import Projection
    from .operators.wmg import WMG
    from .prepare.api import read

__all__ = [
    "WMG",
    "DataFit",
    "Projection",
    "ReconstructionWarning",
    "Result",
    "align",
    "clear_cache",
    "cuda_on_cpu",
    "fbp",
    "read",
    "reconstruct",
    "result",
]

# An ASTRA script needs none of these, and should not wait for what they import, such as pylops.
_ON_FIRST_USE = {
    "align": ".alignment.api",
    "read": ".prepare.api",
    "DataFit": ".operators.data_fit",
    "WMG": ".operators.wmg",
    "Projection": ".operators.projection",
}


def __getattr__(name: str) -> Any:
    if name not in _ON_FIRST_USE:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(_import_module(_ON_FIRST_USE[name], __name__), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


_register()

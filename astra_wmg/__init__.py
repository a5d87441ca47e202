"""Wavelet multigrid reconstruction for the ASTRA toolbox.

Importing this package registers the ASTRA algorithm types ``WMG``, ``WMG-BICGSTAB``,
``BICGSTAB`` and ``SIRT-TIKHONOV``. The names in ``__all__`` are public; all submodules are private.
"""

from .multigrid.operator import WMG
from .plugin.algorithm import register as _register
from .plugin.algorithm import result
from .projectors.projection import Projection
from .reconstruction.api import reconstruct
from .reconstruction.result import Result

__all__ = ["WMG", "Projection", "Result", "reconstruct", "result"]

_register()

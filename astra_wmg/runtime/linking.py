"""Compile a helper of kernels only as a part of those kernels.

Numba optimises every function by itself and makes machine code of it, and does both again in each
caller. For helpers that are always inlined, that work is wasted. It also shapes their
loops before the caller's constants are known, so that a loop over three taps is never unrolled.

This needs Numba's internals, so it is used only with the versions on which it has been tested.
"""

from typing import Any

import llvmlite.binding
import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

_TESTED = (0, 61), (0, 68)


class _LinkedLibrary(JITCodeLibrary):
    """Hands its code to callers as it is, and keeps only its global variables for itself."""

    _final_module: Any

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        whole, self._finalized = self._final_module, True
        self._get_module_for_linking()
        self._finalized = False
        # Numba writes each function's environment to a global variable, which must therefore exist.
        own = [str(each) for each in whole.global_variables if "NumbaEnv" in each.name]
        self._final_module = llvmlite.binding.parse_assembly("\n".join(own))
        self._final_module.triple, self._final_module.data_layout = whole.triple, whole.data_layout


class _LinkingCompiler(Compiler):
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _LinkedLibrary(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


def helper_options() -> dict[str, Any]:
    """Return the options of `numba.njit` for a function that only compiled code calls."""
    options: dict[str, Any] = {"no_cpython_wrapper": True}
    if _TESTED[0] <= numba.version_info.short <= _TESTED[1]:
        options["pipeline_class"] = _LinkingCompiler
    return options

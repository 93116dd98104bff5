"""A Numba pipeline for functions that only kernels call. They are optimised once, as part of each kernel.

Numba would optimise each, and make machine code of it, with all that it calls. That is half of the time to compile.
"""

from __future__ import annotations

import types
from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

_SKIPPED = ("_optimize_final_module", "_finalize_final_module", "get_pointer_to_function", "codegen")


class _LinkedOnly(JITCodeLibrary):
    """A library of LLVM code that is only linked into others, and is never optimised or made into machine code."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0

    @property
    def codegen(self) -> Any:
        """A stand-in for the code generator, since there is no machine code to put an environment in."""
        return types.SimpleNamespace(set_env=lambda name, environment: None)


class CalleeCompiler(Compiler):
    """Numba's compiler, with a `_LinkedOnly` library for its output."""

    def compile_extra(self, function: Any) -> Any:
        if all(hasattr(JITCodeLibrary, name) for name in _SKIPPED):  # they are Numba's own business, and may change
            self.state.library = _LinkedOnly(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)

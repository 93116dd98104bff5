"""Names for the symbols in machine code, such that two different functions never share one.

Numba names a symbol after the function, the types of its arguments, and a counter. The linker keeps one definition
of each name, and cached code comes from many processes. Forked ones repeat the counter exactly, and others by chance.
"""

from __future__ import annotations

import itertools
import os
import secrets

from numba.core.bytecode import FunctionIdentity

from symalloc.backends.cache_folder import MODULE_PREFIX
from symalloc.runtime.lanes import Formula


def name_by_content(function: Formula) -> None:
    """Put the digest of a generated function's source into its name.

    The library's loops take formulas as arguments, and Numba names such an argument's type by the function's `repr`.
    """
    module = function.__module__ or ""
    if module.startswith(MODULE_PREFIX):
        function.__qualname__ = f"{function.__name__}_{module.removeprefix(MODULE_PREFIX)}"


def _move_counter() -> None:
    """Restart Numba's counter at a random number. Nothing else tells apart two closures or lambdas of one name."""
    FunctionIdentity._unique_ids = itertools.count(secrets.randbits(62))


_move_counter()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_move_counter)

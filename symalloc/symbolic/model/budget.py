"""A limit on symbolic work. It counts Python calls, so it works on any thread and needs no signal."""

from __future__ import annotations

import inspect
import sys
from collections.abc import Callable
from types import FrameType
from typing import Any, TypeVar

import sympy as sp

from symalloc.errors import SymallocError

Result = TypeVar("Result")
MOST_BITS = 50_000
MOST_PRIME_BITS = 1_000
_LONG_LOOPS = ("multinomial_coefficients",)  # these call nothing, so their lines are counted


class _Exhausted(BaseException):
    """The signal that the budget is spent. It is no Exception, so that no handler inside SymPy swallows it."""


class Budget:
    """An allowance of Python calls, which each `run` draws on. A million calls take about a second."""

    def __init__(self, calls: int) -> None:
        self.calls = calls

    def run(self, work: Callable[[], Result], most: int | None = None) -> Result | None:
        """Return the result of `work`, or None if it fails, or needs more than `most` calls or than are left."""
        allowed = left = self.calls if most is None else min(most, self.calls)
        if allowed <= 0:
            return None

        def count(frame: FrameType, event: str, argument: Any) -> Any:
            """Count one call, as Python's trace function, and stop the work if it has gone too far."""
            nonlocal left
            left -= 1
            code = frame.f_code
            if code.co_name in ("_eval_power", "nextprime") and _is_vast(frame):
                raise _Exhausted
            # An exception is lost in a generator that is closing, and would break an import.
            if left < 0 and not code.co_flags & inspect.CO_GENERATOR and _in_sympy(frame) and not _importing(frame):
                raise _Exhausted
            return count if code.co_name in _LONG_LOOPS else None

        previous = sys.gettrace()
        sys.settrace(count)
        try:
            return work()
        except SymallocError:
            raise
        except (_Exhausted, Exception):  # SymPy gives up in many ways
            return None
        finally:
            sys.settrace(previous)
            self.calls -= allowed - max(left, 0)


def _is_vast(frame: FrameType) -> bool:
    """Return whether the frame is about to take a vast exact power or root, or to search for a long prime.

    Each of those counts as few calls, but can run for ever.
    """
    base, exponent = (frame.f_locals.get(name) for name in frame.f_code.co_varnames[:2])
    if isinstance(base, int):
        return base.bit_length() > MOST_PRIME_BITS
    if not (isinstance(base, sp.Rational) and isinstance(exponent, sp.Rational)):
        return False
    return (max(abs(base.p), base.q).bit_length() - 1) * max(abs(exponent.p), exponent.q**2) > MOST_BITS


def _in_sympy(frame: FrameType) -> bool:
    """Return whether the frame runs SymPy's code, which includes the functions that it writes as strings."""
    caller = frame.f_back if frame.f_code.co_filename == "<string>" else frame
    return caller is not None and caller.f_globals.get("__name__", "").partition(".")[0] == "sympy"


def _importing(frame: FrameType | None) -> bool:
    """Return whether the frame is part of an import that the budgeted work started."""
    while frame is not None and frame.f_code is not Budget.run.__code__:
        if frame.f_code.co_name == "<module>":
            return True
        frame = frame.f_back
    return False

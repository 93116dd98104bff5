"""The tolerance, and what the caller is told when an answer misses it or is not certified."""

from __future__ import annotations

import inspect
import math
import warnings
from typing import Any

from symalloc.data.columns import to_number
from symalloc.data.tables import shown
from symalloc.errors import ConvergenceError, ConvexityWarning, InputError
from symalloc.methods.certificate import FEASIBLE
from symalloc.methods.driver import Answer


def read_tol(tol: Any) -> float:
    value = tol if type(tol) is float else to_number(tol, "tol")
    if not 0.0 < value < 1.0:
        raise InputError(f"tol must be a number between 0 and 1, not {shown(tol)}.")
    return value


def warn_undecided(doubt: str) -> None:
    """The warning points at the first line outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] == __name__.split(".")[0]:
        frame, level = frame.f_back, level + 1
    message = f"{doubt} The answer is not certified: it may be only a local optimum."
    warnings.warn(message, ConvexityWarning, stacklevel=level)


def unconverged(answer: Answer, method: str, tol: float, solution: Any) -> ConvergenceError:
    found = answer.certificate
    remedy = (
        "Loosen tol, or use method='auto'."
        if method not in ("SDM", "SQ", "BS")
        else "Loosen tol, or rewrite terms that cancel."
    )
    if not found.violation <= FEASIBLE:
        return ConvergenceError(
            f"{method} found no feasible allocation: its best misses a constraint by {found.violation:.1e}, relatively."
        )
    reached = abs(found.gap) / found.scale if found.scale else math.inf
    return ConvergenceError(
        (
            f"{method} reached a relative gap of {reached:.1e}, not tol={tol:g}. "
            f"The error's `solution` is its best. {remedy}"
        ),
        solution,
    )

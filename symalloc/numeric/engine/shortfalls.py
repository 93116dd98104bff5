"""The tolerance, and what the caller is told when an answer misses it or is not certified."""

from __future__ import annotations

import math

import numpy as np

from symalloc.data.columns import to_number
from symalloc.data.tables import shown
from symalloc.errors import AccuracyWarning, ConvergenceError, ConvexityWarning, DataWarning, InputError, warn
from symalloc.numeric.methods.refusals import listed
from symalloc.numeric.presolve.result import Result
from symalloc.runtime.tolerances import MOST_SENSITIVITY

TREE_SECONDS = 60.0  # the time limit of BB, unless one is given


def read_tol(tol: object) -> float:
    """Return the caller's `tol` as a float, or raise InputError."""
    value = tol if type(tol) is float else to_number(tol, "tol")
    if not 0.0 < value < 1.0:
        raise InputError(f"tol must be a number between 0 and 1, not {shown(tol)}.")
    return value


def read_time_limit(time_limit: object) -> float | None:
    """Return the caller's `time_limit` in seconds, or raise InputError."""
    if time_limit is None:
        return None
    if isinstance(time_limit, bool) or not (seconds := to_number(time_limit, "time_limit")) > 0.0:
        raise InputError(f"time_limit must be a positive number of seconds, or None, not {shown(time_limit)}.")
    return seconds


def deadline_after(seconds: float | None, began: float, method: str) -> float:
    """Return when a solve must end, by `time.monotonic`."""
    return began + (seconds or (TREE_SECONDS if method == "BB" else math.inf))


def warn_of_shortfalls(result: Result, tol: float) -> None:
    """Warn of an unproved claim, of ties among whole units, and of what float64 leaves undetermined."""
    found = result.certificate
    if result.unproved is not None:
        warn(f"{result.unproved} The answer is not certified: it may be only a local optimum.", ConvexityWarning)
    if result.tied:
        warn(f"The users in {listed(result.tied)} are tied for the last units. They go in row order.", DataWarning)
    if found.undetermined_rows:
        prices = [*abs(result.capacity_prices), *([] if result.class_prices is None else abs(result.class_prices))]
        cause = (
            "the slopes underflow there. Rescale the functions, or narrow the bounds"
            if max(prices) < 1 / MOST_SENSITIVITY
            else "the slopes differ from the prices by less than rounding. Take out the terms that cancel"
        )
        warn(
            f"float64 cannot determine y to tol={tol:g} in {listed(found.undetermined_rows)} of users: "
            f"{cause}. The gap still holds.",
            AccuracyWarning,
        )
    if not found.is_resolved and found.converged:
        cause = "large terms cancel in the functions"
        remedy = "Rewrite them without the difference."
        if found.noisy_rows:
            cause += f" in {listed(found.noisy_rows)}"
        elif np.ndim(found.used):
            cause += ", or the prices of constraints that leave almost no room"
            remedy = "Rewrite such terms without the difference, or ease those constraints."
        warn(
            f"float64 cannot determine the objective to tol={tol:g}: {cause}. "
            f"The gap of {found.gap:.2g} allows for that. {remedy}",
            AccuracyWarning,
        )


def unconverged(result: Result, method: str, tol: float, solution: object) -> ConvergenceError:
    """Return the error for an answer that is infeasible, or whose gap misses `tol`."""
    found = result.certificate
    if not found.feasible:
        return ConvergenceError(
            f"{method} found no feasible allocation: its best misses a constraint by {found.violation:.1e}, relatively."
        )
    if result.is_late:
        remedy = "raise time_limit"
    else:
        remedy = "rewrite terms that cancel or overflow" if method in ("SDM", "SQ", "BS", "BB") else "use method='auto'"
    reached = found.gap / found.scale if found.scale else math.inf
    advice = f"Loosen tol, or {remedy}" if reached < 1.0 else remedy.capitalize()  # no tol is as large as 1
    return ConvergenceError(
        f"{method} reached a relative gap of {reached:.1e}, not tol={tol:g}. "
        f"The error's `solution` is its best. {advice}.",
        solution,
    )

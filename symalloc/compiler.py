"""The two functions with which a user starts."""

from __future__ import annotations

from typing import Any

from symalloc.data.tables import kind_of, shown
from symalloc.errors import InputError
from symalloc.problem import Problem
from symalloc.results.solution import Solution
from symalloc.solver import Solver
from symalloc.symbolic.analysis.selection import check_method_name

BACKENDS = ("auto", "numpy", "numba")


def compile(problem: Problem, *, method: str = "auto", backend: str = "auto") -> Solver:
    """Derive, select and generate, once, a solver for `problem` and for any new data of its form.

    `method` is "auto", "SDM", "SQ", "BS", "BB", "DML", "DMLA", "DMLS", "DMLAS", "CGDM0" or "CGDMB".
    "BB" also solves functions that are not convex.
    `backend` is "numpy", "numba" (machine code) or "auto", which compiles once that repays the wait.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"The first argument must be a symalloc.Problem, not {kind_of(problem)}.")
    if not isinstance(backend, str) or backend not in BACKENDS:
        raise InputError(f"backend must be 'auto', 'numpy' or 'numba', not {shown(backend)}.")
    return Solver(problem, check_method_name(method), backend)


def solve(problem: Problem, *, tol: float = 1e-9, time_limit: float | None = None, **options: Any) -> Solution:
    """Compile `problem` with these options, and solve it to a relative duality gap of `tol`."""
    unknown = sorted(options.keys() - {"method", "backend"})
    if unknown:
        raise InputError(
            f"solve takes the options method, backend, tol and time_limit, not {unknown[0]!r}. "
            "To change data, use compile(problem).solve(...)."
        )
    return compile(problem, **options).solve(tol=tol, time_limit=time_limit)

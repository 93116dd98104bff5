"""The compiler's stages, in order."""

from __future__ import annotations

from typing import Any

from symalloc.analysis.derive import SHAPE_CALLS, derive
from symalloc.analysis.samples import sample_rows
from symalloc.analysis.selection import check_method_name, on_partitions, select_method
from symalloc.codegen.generate import generate
from symalloc.codegen.source import Model
from symalloc.data.tables import shown
from symalloc.errors import InputError
from symalloc.model.problem import Problem
from symalloc.results.solution import Solution
from symalloc.solver import Solver

BACKENDS = ("auto", "numpy", "numba")
MODEL_CALLS = 20_000_000  # of optional symbolic work, shared among all shapes


def compile(problem: Problem, *, method: str = "auto", backend: str = "auto") -> Solver:
    """Derive, select and generate, once, a solver for `problem` and for any new data of its form.

    `method` is "auto", "SDM", "SQ", "BS", "DML", "DMLA", "DMLS", "DMLAS", "CGDM0" or "CGDMB".
    `backend` is "numpy", "numba" (machine code) or "auto", which compiles once that repays the wait.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"The first argument must be a symalloc.Problem, not a {type(problem).__name__}.")
    if not isinstance(backend, str) or backend not in BACKENDS:
        raise InputError(f"backend must be 'auto', 'numpy' or 'numba', not {shown(backend)}.")
    method, data = check_method_name(method), problem._data
    shapes = [(shape, index) for shapes in problem._shapes.values() for index, shape in enumerate(shapes)]
    calls = min(SHAPE_CALLS, MODEL_CALLS // len(shapes))
    derivations = tuple(derive(shape, sample_rows(shape, index, data), calls) for shape, index in shapes)
    selection = select_method(method, derivations, data.equal)
    if problem._frame is not None:
        selection = on_partitions(selection)
    code = generate(derivations, selection.method)
    return Solver(Model(derivations, selection, code), problem, backend)


def solve(problem: Problem, *, tol: float = 1e-9, **options: Any) -> Solution:
    """Compile `problem` with these options, and solve it to a relative duality gap of `tol`."""
    unknown = sorted(options.keys() - {"method", "backend"})
    if unknown:
        raise InputError(
            f"solve takes the options method, backend and tol, not {unknown[0]!r}. "
            "To change data, use compile(problem).solve(...)."
        )
    return compile(problem, **options).solve(tol=tol)

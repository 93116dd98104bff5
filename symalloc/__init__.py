"""Share a limited resource among users in classes: SymPy in, a certified allocation out."""

from symalloc.compiler import compile, solve
from symalloc.errors import (
    AccuracyWarning,
    ConvergenceError,
    ConvexityError,
    ConvexityWarning,
    DataWarning,
    DomainError,
    InfeasibleError,
    InputError,
    SymallocError,
    UnboundedError,
)
from symalloc.limits import Limit
from symalloc.problem import Problem
from symalloc.results.solution import Solution
from symalloc.solver import Solver

__version__ = "0.1.0"

__all__ = [
    "AccuracyWarning",
    "ConvergenceError",
    "ConvexityError",
    "ConvexityWarning",
    "DataWarning",
    "DomainError",
    "InfeasibleError",
    "InputError",
    "Limit",
    "Problem",
    "Solution",
    "Solver",
    "SymallocError",
    "UnboundedError",
    "compile",
    "solve",
]

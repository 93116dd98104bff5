"""Selecting the methods that suit a programme, the quickest first."""

from __future__ import annotations

from symalloc.numeric.methods.several.finish import Candidate
from symalloc.numeric.methods.several.interior import InteriorPoint, is_linear
from symalloc.numeric.methods.several.programme import Programme
from symalloc.numeric.methods.several.projection import ActivePoint
from symalloc.numeric.methods.several.responses import Responses
from symalloc.numeric.methods.several.scaling import Scaling
from symalloc.numeric.methods.several.simplex import Simplex
from symalloc.numeric.methods.several.variables import Variables
from symalloc.runtime.lanes import Array

MOST_SIMPLEX_SIZE = 5_000  # variables and constraints. Past that, the interior-point method is the quicker.


def _count_variables(variables: Variables, state: object) -> int:
    return variables.count


def size_of(programme: Programme, scaling: Scaling) -> int:
    """Return the count of the variables and the constraints."""
    return scaling.amounts.total(_count_variables) + programme.count


def general_methods(programme: Programme, scaling: Scaling) -> list[type[Simplex | InteriorPoint]]:
    """Return the methods for variables that need not be strictly curved."""
    if not (programme.problem.is_local and is_linear(scaling)):
        return [InteriorPoint]
    return [Simplex, InteriorPoint] if size_of(programme, scaling) <= MOST_SIMPLEX_SIZE else [InteriorPoint, Simplex]


def _amounts_in(variables: Variables, state: ActivePoint | Responses) -> Array:
    return state.amounts


def hold(programme: Programme, candidate: Candidate) -> None:
    """Give the users a candidate's amounts, which is where the certificate reads them."""
    programme.users.hold(candidate.states.users, _amounts_in)

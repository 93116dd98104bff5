"""The entry point of an exported module."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from symalloc.data.dataset import Dataset
from symalloc.data.schema import Usage
from symalloc.methods.certificate import FEASIBLE
from symalloc.methods.engine import Engine
from symalloc.methods.market import Guess
from symalloc.methods.shortfalls import read_tol, unconverged, warn_undecided
from symalloc.runtime.lanes import Array


class Solution(NamedTuple):
    y: Array
    x: Array
    objective: float
    capacity_price: float
    gap: float
    certified: bool


def solve_standalone(
    engine: Engine,
    usages: Mapping[str, Usage],
    users: Any,
    classes: Any,
    parameters: Any,
    capacity: Any,
    sense: str,
    tol: float,
) -> Solution:
    result = engine.solve(Dataset(usages, users, classes, parameters, capacity, sense), read_tol(tol), Guess())
    answer, found = result.answer, result.answer.certificate
    solution = Solution(
        answer.y, found.x, found.objective, float(answer.capacity_price), float(found.gap), result.doubt is None
    )
    if result.doubt is not None:
        warn_undecided(result.doubt)
    if not answer.converged and (solution.certified or not found.violation <= FEASIBLE):
        raise unconverged(answer, engine.program.method, tol, solution)
    return solution

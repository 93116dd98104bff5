"""The entry point of an exported module."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

from symalloc.data.dataset import open_tables
from symalloc.data.replacing import dataset_of
from symalloc.data.schema import Form, by_name
from symalloc.data.tables import loosely, suggestion
from symalloc.errors import DataWarning, warn
from symalloc.numeric.engine.core import Engine
from symalloc.numeric.engine.shortfalls import read_tol, unconverged, warn_of_shortfalls
from symalloc.numeric.methods.interface import Request
from symalloc.runtime.lanes import Array


class Solution(NamedTuple):
    """What an exported module's `solve` returns, in the user's own signs."""

    y: Array
    x: Array
    objective: float
    capacity_price: float | dict[Hashable, float]
    gap: float
    certified: bool


def with_defaults(parameters: Mapping[Any, Any], defaults: Mapping[str, Any]) -> dict[Any, Any]:
    """Return the caller's parameters, and the defaults of those that it has not given, however loosely spelt."""
    given = {getattr(name, "name", name): value for name, value in parameters.items()}
    others = {loosely(name): name for name in given if name not in defaults}
    kept = {name: value for name, value in defaults.items() if name not in given and loosely(name) not in others}
    for key, name in others.items():
        if key not in map(loosely, defaults) and (hint := suggestion(name, list(kept))):
            warn(f"The model has no parameter {name!r}, so its value is not used.{hint}", DataWarning)
    return kept | given


def solve_standalone(
    engine: Engine, form: Form, tables: tuple[object, object, object], capacity: object, tol: float
) -> Solution:
    """Read the tables of users, classes and parameters, and solve as the library would."""
    data = dataset_of(form, open_tables(*tables), capacity)
    result = engine.solve(data, Request(read_tol(tol)))
    found = result.certificate
    objective = result.stated_objective(form)
    price = by_name(form, result.stated_prices(form))
    solution = Solution(result.y, found.x, objective, price, found.gap, result.unproved is None)
    warn_of_shortfalls(result, tol)
    if not found.converged and (solution.certified or not found.feasible):
        raise unconverged(result, engine.program.method, tol, solution)
    return solution

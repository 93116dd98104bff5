"""The capacities of a problem: numbers, or formulas that follow its parameters."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from symalloc.data.columns import Column, to_number
from symalloc.data.schema import Form, Needs, Source, breaks_assumption
from symalloc.data.tables import shown, suggestion
from symalloc.errors import InputError
from symalloc.runtime.lanes import Array, Formula, Vectors
from symalloc.runtime.tolerances import FAR


class CapacityFormula(NamedTuple):
    """A capacity that was given as an expression in the parameters."""

    stated: str  # as messages quote it
    needs: Needs
    sources: dict[str, Source]  # the parameter that each of its symbols stands for
    function: Formula  # of those, in that order
    expression: Any  # the same in SymPy, for gradients

    def arguments(self, columns: Mapping[Source, Column]) -> dict[str, Any]:
        """Return the checked value of each symbol, with true infinities in place of their finite stand-ins."""
        values = {}
        for name, source in self.sources.items():
            own = columns[source].values
            is_vector = type(own) is Vectors
            if is_vector != (name in self.needs.vectors):
                kind = "one number" if is_vector else "a vector"
                raise InputError(f"Parameter {source.header!r} must be {kind}, as it was in the problem.")
            numbers = own.entries if type(own) is Vectors else np.array([own], float)
            if columns[source].gaps or not len(numbers):
                raise InputError(f"Parameter {source.header!r} has no value, and {self.stated} needs one.")
            for symbol, assumption in self.needs.assumed:
                if symbol == name and breaks_assumption(numbers, assumption).any():
                    raise InputError(f"Parameter {source.header!r} breaks the symbol's assumption {assumption}=True.")
            values[name] = own if is_vector else np.where(np.abs(numbers) < FAR, numbers, np.copysign(np.inf, numbers))
        return values

    def value(self, columns: Mapping[Source, Column], is_equality: bool) -> float:
        """Return the capacity at these parameters."""
        with np.errstate(all="ignore"):
            value = np.asarray(self.function(*self.arguments(columns).values())).item()
        return read_capacity(math.copysign(math.inf, value) if abs(value) >= FAR else value, is_equality, self.stated)


def read_capacity(capacity: object, is_equality: bool, place: str = "capacity") -> float:
    """Return one capacity as a float. It may be infinite, unless it must be met exactly."""
    value = to_number(capacity, place)
    if math.isnan(value) or (is_equality and math.isinf(value)):
        kind = "finite number" if is_equality else "number"
        raise InputError(f"{place} must be a {kind}, not {shown(capacity)}.")
    return value


def by_place(form: Form, given: object) -> dict[int, Any]:
    """Return the capacities that a number, or a mapping of some names, gives, by their places among all."""
    names = form.names
    if not hasattr(given, "items"):
        if len(names) > 1:
            raise InputError(f"capacity must be a mapping from the names {list(names[:8])} to numbers.")
        return {0: given}
    if not names:
        raise InputError("capacity must be a number, as it is in the problem.")
    places = {}
    for name, value in given.items():
        if name not in names:
            raise InputError(f"There is no capacity {shown(name)}.{suggestion(name, names)}")
        places[names.index(name)] = value
    return places


def replaced_capacities(form: Form, capacities: Array, given: Mapping[int, object]) -> Array:
    """Return the vector of capacities with the given numbers in their places."""
    values = capacities.tolist()
    for place, value in given.items():
        called = f"capacity[{form.names[place]!r}]" if form.names else "capacity"
        values[place] = read_capacity(value, form.senses[place] == "==", called)
    return np.array(values)

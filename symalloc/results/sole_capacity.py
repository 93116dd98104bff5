"""Several capacities of which at most one is finite. The others then drop out, and any method can solve the rest.

This reduction changes the formulas that are compiled, so it is applied before the engine's own presolve.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symalloc.data.dataset import Dataset
from symalloc.data.rows import function_values
from symalloc.data.schema import Form
from symalloc.numeric.passes.functions import Function
from symalloc.numeric.presolve.result import Result
from symalloc.results.rebuilding import rebuilt_problem
from symalloc.runtime.lanes import Array
from symalloc.runtime.special import charged
from symalloc.symbolic.codegen.source import Model


def sole_finite(form: Form, capacities: Array) -> int | None:
    """Return the place of the only one of several capacities that can bind, or None if more than one can."""
    if not form.uses or form.limits:
        return None
    senses = zip(form.senses, capacities.tolist(), strict=True)
    finite = [k for k, (sense, value) in enumerate(senses) if value != (-np.inf if sense == ">=" else np.inf)]
    return None if len(finite) > 1 else next(iter(finite), 0)


class SoleCapacity(NamedTuple):
    """The reduction to the capacity at `place`, with the form and the model of the reduced problem."""

    place: int
    form: Form
    model: Model

    def apply(self, data: Dataset) -> Dataset:
        """Return the data of the reduced problem. The other capacities' columns are still checked."""
        for role in data.form.uses:
            if any(data.columns[source].gaps for source in data.sources[role].values()):
                for group in data.layout.groups[role]:
                    function_values(data, role, group)
        return data.with_sole_capacity(self.place, self.form)

    def spread(self, figures: Array, count: int) -> Array:
        """Return the one capacity's figure in its place among all, with zero for the others."""
        spread = np.zeros(count)
        spread[self.place] = figures[0]
        return spread

    def invert(self, result: Result, data: Dataset, model: Model) -> Result:
        """Return the answer to the stated problem, which has this `data` and `model`."""
        x = result.certificate.x
        class_prices = result.class_prices
        with np.errstate(all="ignore"):
            if self.form.usages["phi"].stated_in_y and class_prices is not None:
                classes = rebuilt_problem(self.model, self.apply(data)).outline(result.summary).classes
                class_prices = class_prices - charged(result.capacity_prices[0], classes.phi.at(x)["right"])
            stated = rebuilt_problem(model, data).outline(result.summary)
            uses = np.zeros(len(data.capacities))
            for k, role in data.form.uses_in("users").items():
                uses[k] = Function(stated.user_blocks(role), data.count, stated.backend).at(result.y)["value"].sum()
            for k, function in stated.class_uses.functions.items():
                uses[k] = function.at(x)["value"].sum()
        return result._replace(
            class_prices=class_prices,
            capacity_prices=self.spread(result.capacity_prices, len(uses)),
            certificate=result.certificate._replace(used=uses),
        )

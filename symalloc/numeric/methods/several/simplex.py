"""Linear programmes by HiGHS's dual simplex method, which SciPy carries.

HiGHS's tolerances are absolute, so it gets the programme in units of the typical magnitudes. Its vertex is then
refined on its own active set, and judged like any other.
"""

from __future__ import annotations

import time
from collections.abc import Iterator
from typing import cast

import numpy as np

from symalloc.numeric.methods.several.finish import Candidate, finished
from symalloc.numeric.methods.several.programme import Programme
from symalloc.numeric.methods.several.projection import Guess
from symalloc.numeric.methods.several.scaling import Scaling
from symalloc.numeric.methods.several.states import JoinedStates, LocalState
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import HUGE

SIMPLEX_TOLERANCE = 1e-9


def _power_of_two(sizes: Array) -> Array:
    """Return the next powers of two, by which scaling is exact."""
    _, exponents = np.frexp(sizes)
    return np.ldexp(1.0, exponents)


class Simplex:
    """This runs the method on one programme, whose variables are those of the `scaling`, all in this process."""

    def __init__(self, programme: Programme, scaling: Scaling) -> None:
        self.programme = programme
        self.scaling = scaling
        self.steps = 0

    def run(self) -> Iterator[Candidate]:
        """Yield the optimal vertex, if HiGHS finds one."""
        from scipy import optimize, sparse  # They are slow to import, and most solves never come here.

        programme = self.programme
        line_units = _power_of_two(self.scaling.line_sizes / self.scaling.line_counts)
        states = self.scaling.amounts.joined_by(LocalState(programme.slacks(), line_units))
        parts = [cast(LocalState, states.users), *states.others]
        units = _power_of_two(np.concatenate([part.state for part in parts]))
        units[len(units) - programme.count :] = line_units
        starts = np.cumsum([0, *(part.variables.count for part in parts)])

        lines, columns, values = zip(*(part.variables.matrix.entries() for part in parts), strict=True)
        all_lines = np.concatenate(lines)
        all_columns = np.concatenate([own + start for own, start in zip(columns, starts, strict=False)])
        entries = np.concatenate(values) * units[all_columns] / line_units[all_lines]
        matrix = sparse.coo_array((entries, (all_lines, all_columns)), (programme.count, len(units)))
        constants = np.zeros(programme.count)
        for part in parts:
            constants[: part.variables.constants.shape[1]] += part.variables.constants[0]
        lower = np.concatenate([part.variables.lower for part in parts])
        upper = np.concatenate([part.variables.upper for part in parts])
        gains = np.concatenate([part.variables.slopes for part in parts]) * units
        sizes = np.abs(gains[gains != 0.0])
        worth = float(_power_of_two(np.exp(np.log(sizes).mean()))) if len(sizes) else 1.0

        bounds = np.array([np.where(lower > -HUGE, lower, -np.inf), np.where(upper < HUGE, upper, np.inf)]) / units
        options = dict.fromkeys(("primal_feasibility_tolerance", "dual_feasibility_tolerance"), SIMPLEX_TOLERANCE)
        options["time_limit"] = max(programme.users.deadline - time.monotonic(), 0.0)
        options["presolve"] = False
        found = optimize.linprog(
            -gains / worth,
            A_eq=matrix,
            b_eq=-constants / line_units,
            bounds=bounds.T,
            method="highs-ds",
            options=options,
        )
        self.steps = found.nit
        if TRACE:
            print(found.message)
        if found.status != 0:
            return

        amounts = (found.x * units).clip(lower, upper)
        prices = -found.eqlin.marginals * worth / line_units
        is_at_upper = (amounts == upper) & (found.upper.marginals < 0.0)
        sides = 1.0 * is_at_upper - ((amounts == lower) & (found.lower.marginals > 0.0))
        guesses = [
            LocalState(part.variables, Guess(amounts[start:stop], sides[start:stop], part.state), part.users)
            for part, start, stop in zip(parts, starts, starts[1:], strict=False)
        ]
        users, *others, slacks = guesses
        yield from finished(
            programme, self.scaling, JoinedStates(users, tuple(others)), slacks.state.sides, prices, True
        )
TRACE = False

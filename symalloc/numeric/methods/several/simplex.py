"""Linear programmes by HiGHS's dual simplex method, which SciPy carries.

HiGHS's tolerances are absolute, so it gets the programme in units of the typical magnitudes. Its vertex is then
refined on its own active set, and judged like any other.
"""

from __future__ import annotations

import time
from collections.abc import Iterator
from typing import Any, NamedTuple, cast

import numpy as np

from symalloc.numeric.methods.several.finish import Candidate, Finish
from symalloc.numeric.methods.several.programme import Programme
from symalloc.numeric.methods.several.projection import Guess
from symalloc.numeric.methods.several.scaling import Scaling
from symalloc.numeric.methods.several.states import JoinedStates, LocalState
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import HUGE

SIMPLEX_TOLERANCE = 1e-9
# HiGHS takes no tolerance below 1e-10, so it gets tighter ones by way of typical amounts and gains of these sizes.
AMOUNT_SIZE = 2.0**8
GAIN_SIZE = 2.0**14
FARTHEST_BOUND = 1e7  # in typical amounts. If a farther one binds, the interior-point method finds that.


def _power_of_two(sizes: Array) -> Array:
    """Return the next powers of two, by which scaling is exact."""
    _, exponents = np.frexp(sizes)
    return np.ldexp(1.0, exponents)


class LinearForm(NamedTuple):
    """This is the programme: maximise gains.v, subject to matrix v = levels and to bounds, in scaled units."""

    gains: Array
    matrix: Any
    levels: Array
    bounds: Array  # a line of lower bounds and one of upper
    units: Array  # of the variables
    price_units: Array


def _linear_form(parts: list[LocalState], line_units: Array) -> LinearForm:
    """Set these parts side by side. Each state holds its variables' typical amounts."""
    from scipy import sparse

    units = _power_of_two(np.concatenate([part.state for part in parts])) / AMOUNT_SIZE
    line_units = _power_of_two(line_units) / AMOUNT_SIZE
    levels = np.zeros(len(line_units))
    all_entries = []
    start = 0
    for variables, _, _ in parts:
        lines, columns, values = variables.matrix.entries()
        all_entries.append((lines, columns + start, values))
        start += variables.count
        constants, _ = variables.constants
        levels[: len(constants)] -= constants
    lines, columns, values = map(np.concatenate, zip(*all_entries, strict=True))
    values *= units[columns] / line_units[lines]
    matrix = sparse.coo_array((values, (lines, columns)), (len(line_units), len(units)))

    bounds = np.concatenate([(part.variables.lower, part.variables.upper) for part in parts], axis=1)
    # A tied variable must not come to rest on a bound that stands for infinity, where the objective would cancel.
    is_far = (np.abs(bounds) >= HUGE) | (bounds * [[-1.0], [1.0]] > FARTHEST_BOUND * AMOUNT_SIZE * units)
    bounds = np.where(is_far, np.copysign(np.inf, bounds), bounds / units)
    gains = np.concatenate([part.variables.slopes for part in parts]) * units
    sizes = np.abs(gains[gains != 0.0])
    worth = float(_power_of_two(np.exp(np.log(sizes).mean()))) / GAIN_SIZE if len(sizes) else 1.0
    return LinearForm(gains / worth, matrix, levels / line_units, bounds, units, worth / line_units)


class Simplex:
    """This runs the method on one programme, whose variables are those of the `scaling`, all in this process."""

    def __init__(self, programme: Programme, scaling: Scaling) -> None:
        self.programme = programme
        self.scaling = scaling
        self.steps = 0

    def run(self) -> Iterator[Candidate]:
        """Yield the optimal vertex, if HiGHS finds one."""
        from scipy.optimize import linprog  # It is slow to import, and most solves never come here.

        programme = self.programme
        line_units = self.scaling.line_sizes / self.scaling.line_counts
        states = self.scaling.amounts.joined_by(LocalState(programme.slacks(), line_units))
        parts = [cast(LocalState, states.users), *states.others]
        form = _linear_form(parts, line_units)
        options = {
            "primal_feasibility_tolerance": SIMPLEX_TOLERANCE,
            "dual_feasibility_tolerance": SIMPLEX_TOLERANCE,
            "time_limit": max(programme.users.deadline - time.monotonic(), 0.0),
            "presolve": False,  # On programmes this small it costs more than it saves.
        }
        found = linprog(-form.gains, None, None, form.matrix, form.levels, form.bounds.T, "highs-ds", options=options)
        self.steps = found.nit
        if not found.success:
            return

        amounts = found.x.clip(*form.bounds) * form.units
        sides = 1.0 * (found.upper.marginals < 0.0) - (found.lower.marginals > 0.0)
        sides *= ((found.x == form.bounds[0]) & (sides < 0.0)) | ((found.x == form.bounds[1]) & (sides > 0.0))
        guesses = []
        start = 0
        for part in parts:
            place = slice(start, start + part.variables.count)
            guesses.append(part._replace(state=Guess(amounts[place], sides[place], part.state)))
            start = place.stop
        users, *others, slacks = guesses
        finish = Finish(programme, self.scaling, JoinedStates(users, tuple(others)), slacks.state.sides)
        yield from finish.run(-found.eqlin.marginals * form.price_units, is_vertex=True)

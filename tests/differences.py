"""Judges a solution's derivatives by differences of re-solves."""

import collections
import contextlib
import sys

import numpy as np

import symalloc

STEP = 1e-5
TOLERANCE = 2e-3
JUMP = 1e3  # a difference quotient past this comes from a jump


def solution_or_none(solver, **changes):
    with contextlib.suppress(symalloc.InfeasibleError):
        return solver.solve(**changes)


def slopes_along(solver, solution, worst, table, name, values, direction):
    """The two one-sided difference quotients. A side with no allocation has the `worst` objective."""
    slopes = []
    for step in (STEP, -STEP):
        try:
            objective = solver.solve(**{table: {name: values + step * direction}}).objective
        except (symalloc.InfeasibleError, symalloc.InputError):
            objective = worst
        slopes.append((objective - solution.objective) / step)
    return slopes


def lies_between(gradient, slopes):
    slack = TOLERANCE * (1 + abs(gradient))
    return min(slopes) - slack <= gradient <= max(slopes) + slack


def by_name(figures):
    return figures if isinstance(figures, dict) else {None: figures}


def check_marginal_allocation(solver, solution, problem, tally):
    for name, capacity in by_name(problem["capacity"]).items():
        found = by_name(solution.marginal_allocation)[name]
        more = solution_or_none(solver, capacity=capacity + STEP if name is None else {name: capacity + STEP})
        if not np.isfinite(by_name(solution.capacity_price)[name]) or (
            problem.get("integer") and solution.method != "BB"
        ):
            assert np.isnan(found).all()
        elif solution.method == "BB" and (more is None or np.abs(more.y - solution.y).max() > JUMP * STEP):
            tally["allocations that jump"] += 1
        elif more is None:
            assert np.isnan(found).all(), (name, found)
            tally["capacities that cannot grow"] += 1
        else:
            expected = (more.y - solution.y) / STEP
            if np.isnan(found).all() and np.abs(expected).max() > 0.1 / STEP**0.5:
                tally["allocations that move as a square root"] += 1
                continue
            halfway = solver.solve(capacity=capacity + STEP / 2 if name is None else {name: capacity + STEP / 2})
            expected = 4 * (halfway.y - solution.y) / STEP - expected  # Richardson's extrapolation
            slack = TOLERANCE * np.abs(expected).max() + 1e-5
            assert np.abs(found - expected).max() <= slack, (name, found, expected)
            tally["marginal allocations"] += 1


def print_tally(check, details=lambda seed: ()):
    """Check the range of seeds on the command line. Print each failure with its details, and then the tally."""
    tally = collections.Counter()
    for seed in range(*map(int, sys.argv[1:])):
        try:
            check(seed, tally)
        except Exception as error:
            tally["FAILED"] += 1
            print(seed, *details(seed), " ".join(repr(error).split())[:300], flush=True)
    print(dict(sorted(tally.items())))

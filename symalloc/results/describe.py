"""What a Problem, a Solver and a Solution say when printed."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from symalloc.results.margins import unclipped
from symalloc.results.report import Report, cell, counted

if TYPE_CHECKING:
    from symalloc.model.problem import Problem
    from symalloc.results.solution import Solution
    from symalloc.solver import Solver

MOST_SHAPES = 4  # of one role


def _formulas(report: Report, problem: Problem) -> None:
    for role, shapes in problem._shapes.items():
        for shape in shapes[:MOST_SHAPES]:
            report.formula(role, shape.written.expression)
        if len(shapes) > MOST_SHAPES:
            report.sentence(f"... and {counted(len(shapes) - MOST_SHAPES, 'more shape')} of {role}")


def _size(problem: Problem) -> str:
    data = problem._data
    if problem._frame is not None:
        return f"users in {counted(problem._frame.npartitions, 'Dask partition')}"
    return f"{counted(data.count, 'user')} in {counted(len(data.labels), 'class')}"


def describe_problem(problem: Problem) -> Report:
    data = problem._data
    report = Report(f"Problem: {_size(problem)}")
    report.sentence(
        f"maximise sum(eta) - sum(mu), subject to sum(phi) {'==' if data.equal else '<='} {cell(data.capacity)}"
    )
    _formulas(report, problem)
    return report


def describe_solver(solver: Solver) -> Report:
    report = Report(f"Solver: {solver.method} on {solver._engine.backend.name}, for {_size(solver._problem)}")
    _formulas(report, solver._problem)
    report.sentence(f"{solver.method} was chosen because {solver._model.selection.reason}. See explain() and source.")
    return report


def _limits(solution: Solution) -> str:
    """What limits the allocation, and why any capacity is left."""
    classes, capacity, price = solution._classes, solution._data.capacity, solution.capacity_price
    left_over = capacity - solution.capacity_used
    capped = classes.at_upper & ~classes.full & (classes.prices > classes.right)
    if solution._data.equal:
        text = (
            f"The capacity is used in full, as '==' demands. One more unit would change the objective by {cell(price)}."
        )
    elif price > 0:
        text = f"The capacity limits the allocation: one more unit would add {cell(price)}."
    elif left_over <= 1e-9 * abs(capacity) < np.inf:
        text = "The capacity is just used up, and more would add nothing."
    else:
        sated = ~classes.full & ~capped
        reasons = [
            f"{counted(int(mask.sum()), 'class')} {reason}"
            for mask, reason in (
                (classes.full, "with every user at its upper bound"),
                (capped, "at the class's upper bound"),
                (sated, "where one more unit would earn no more than it costs"),
            )
            if mask.any()
        ]
        return (
            f"The capacity does not limit the allocation, and {cell(left_over)} is left over. "
            f"What stops it: {'; '.join(reasons)}."
        )
    return text + f" Its own upper bound holds back {counted(int(capped.sum()), 'class')}." * bool(capped.any())


def describe_solution(solution: Solution) -> Report:
    classes, data = solution._classes, solution._data
    status = "certified" if solution.certified else "NOT certified"
    report = Report(
        f"Solution by {solution.method}: objective {cell(solution.objective)}, gap {solution.gap:.2g}, {status}"
    )
    report.sentence(
        f"Capacity: {cell(solution.capacity_used)} used of {cell(data.capacity)}, "
        f"at a price of {cell(solution.capacity_price)}."
    )
    report.sentence(_limits(solution))
    if type(solution.y) is np.ndarray:
        at_upper = solution.y >= data.bound("users", "upper").values
        at_lower = (solution.y <= data.bound("users", "lower").values) & ~at_upper
        report.sentence(
            f"Of {counted(data.count, 'user')}: {at_lower.sum():,} at the lower bound, "
            f"{at_upper.sum():,} at the upper bound."
        )
    report.table({"class": data.labels, "x": solution.x, "price": unclipped(classes.prices), "bound": classes.bounds})
    return report

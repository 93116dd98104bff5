"""What a Solver and a Solution say when printed."""

from __future__ import annotations

import numpy as np

from symalloc.codegen.source import Model
from symalloc.model.problem import Problem
from symalloc.model.report import Report, cell, counted
from symalloc.results.margins import Margins, unclipped
from symalloc.runtime.tolerances import FEASIBLE


def describe_solver(model: Model, problem: Problem, backend: str) -> Report:
    method = model.selection.method
    report = Report(f"Solver: {method} on {backend}, for {problem._size()}")
    problem._add_formulas(report)
    report.sentence(f"{method} was chosen because {model.selection.reason}. See explain() and source.")
    return report


def _limits(margins: Margins) -> str:
    """What limits the allocation, and why any capacity is left."""
    classes, capacity, price = margins.classes, margins.data.capacity, margins.result.price
    left_over = capacity - margins.result.certificate.used
    capped = classes.at_upper & ~classes.full & (classes.prices > classes.right)
    if margins.data.equal:
        text = (
            f"The capacity is used in full, as '==' demands. One more unit would change the objective by {cell(price)}."
        )
    elif price > 0:
        text = f"The capacity limits the allocation: one more unit would add {cell(price)}."
    elif left_over <= FEASIBLE * abs(capacity) < np.inf:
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


def describe_solution(margins: Margins, method: str) -> Report:
    classes, data, found = margins.classes, margins.data, margins.result.certificate
    status = "certified" if margins.result.doubt is None else "NOT certified"
    report = Report(f"Solution by {method}: objective {cell(found.objective)}, gap {found.gap:.2g}, {status}")
    report.sentence(
        f"Capacity: {cell(margins.result.certificate.used)} used of {cell(data.capacity)}, "
        f"at a price of {cell(margins.result.price)}."
    )
    report.sentence(_limits(margins))
    if type(margins.result.y) is np.ndarray:
        at_upper = margins.result.y >= data.bound("users", "upper").values
        at_lower = (margins.result.y <= data.bound("users", "lower").values) & ~at_upper
        report.sentence(
            f"Of {counted(data.count, 'user')}: {at_lower.sum():,} at the lower bound, "
            f"{at_upper.sum():,} at the upper bound."
        )
    report.table(
        {"class": data.labels, "x": margins.classes.x, "price": unclipped(classes.prices), "bound": classes.bounds}
    )
    return report

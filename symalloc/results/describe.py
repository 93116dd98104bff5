"""What a Solver and a Solution say when printed."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from symalloc.numeric.methods.interface import TreeFacts
from symalloc.problem import Problem
from symalloc.results.describe_limits import add_limits
from symalloc.results.frames import label_header
from symalloc.results.margins import Margins
from symalloc.runtime.tolerances import FEASIBLE
from symalloc.symbolic.codegen.source import Model
from symalloc.symbolic.model.report import MOST_ROWS, Report, cell, counted


def describe_solver(model: Model, problem: Problem, backend: str) -> Report:
    """Return what a solver prints: its method, its problem's formulas, and the reason for the method."""
    method = model.selection.method
    report = Report(f"Solver: {method} on {backend}, for {problem._size()}")
    problem._add_formulas(report)
    report.sentence(f"{method} was chosen because {model.selection.reason}. See explain() and source.")
    return report


def _what_binds(margins: Margins) -> str:
    """Return sentences on what limits the allocation, and on why any capacity is left."""
    classes = margins.classes
    capacity = margins.data.capacity
    form = margins.data.form
    used = margins.result.stated_uses(form)[0]
    price = margins.result.stated_prices(form)[0]
    left_over = form.use_sign * (capacity - used)
    capped = classes.at_upper & ~classes.full & (classes.prices > classes.right)
    if form.integer and (form.is_equality or price != 0):
        text = "Amounts are whole, so the price lies between the worth of the last unit given and that of the next."
    elif form.is_equality:
        text = (
            f"The capacity is used in full, as '==' demands. One more unit would change the objective by {cell(price)}."
        )
    elif price != 0:
        effect = {(1, 1): "add", (-1, 1): "save", (1, -1): "lose", (-1, -1): "cost"}[form.objective_sign, form.use_sign]
        unit = "one more unit" if form.use_sign > 0 else "requiring one more unit"
        text = f"The capacity limits the allocation: {unit} would {effect} {cell(abs(price))}."
    elif left_over <= FEASIBLE * abs(capacity) < np.inf:
        text = "The capacity is just met, and easing it would gain nothing."
    elif form.use_sign < 0:
        excess = f", whose total exceeds it by {cell(left_over)}" if math.isfinite(capacity) else ""
        return f"The capacity does not limit the allocation{excess}."
    else:
        sated = ~classes.full & ~capped
        reasons = [
            f"{counted(int(mask.sum()), 'class')} {reason}"
            for mask, reason in (
                (classes.full, "with every user at its upper bound"),
                (capped, "at the class's upper bound"),
                (
                    sated,
                    f"where one more unit would {'earn' if form.objective_sign > 0 else 'save'} no more than it costs",
                ),
            )
            if mask.any()
        ]
        unused = f", and {cell(left_over)} is left over" if math.isfinite(capacity) else ""
        causes = f" What does: {'; '.join(reasons)}." if reasons else ""
        return f"The capacity does not limit the allocation{unused}.{causes}"
    if capped.any():
        text += f" In {counted(int(capped.sum()), 'class')}, the class's own upper bound limits it too."
    return text


def _how_the_search_ended(margins: Margins, tree: TreeFacts) -> str:
    """Return sentences on the size of BB's tree, on whose word the gap rests, and on what the prices are worth."""
    prices = margins.result.capacity_prices if margins.data.has_capacity else np.empty(0)
    if margins.data.totals is not None:
        prices = np.append(prices, margins.limits.prices)
    sentences = [f"The tree had {counted(tree.nodes, 'node')}."]
    if tree.rests_on_highs:
        sentences.append("The gap rests on HiGHS's bound for a mixed-integer subproblem.")
    if not np.isnan(prices).all():
        sentences.append(f"{'A' if len(prices) > 1 else 'The'} price holds only for tiny changes.")
    if margins.data.form.uses and np.isnan(prices).any():
        sentences.append("A price of nan says that the objective has no derivative there.")
    if margins.data.has_capacity:
        sentences.append("Use sweep to see what another capacity would achieve.")
    return " ".join(sentences)


def _use_of_capacity(margins: Margins) -> str:
    """Return a sentence on how much of the one capacity is used, and at what price."""
    form = margins.data.form
    capacity = margins.data.capacity
    used = cell(margins.result.stated_uses(form)[0])
    price = margins.result.stated_prices(form)[0]
    heading = "Capacity" + "".join(f" {name!r}" for name in form.names)
    if math.isinf(capacity):
        return f"{heading}: {used} used, with no limit."
    if form.use_signs[0] > 0:
        share = f"{used} used of {cell(capacity)}"
    else:
        share = f"{used} reached, where at least {cell(capacity)} is required"
    if math.isnan(price):
        return f"{heading}: {share}. It has no price, as the objective has no derivative in it here."
    return f"{heading}: {share}, at a price of {cell(price)}."


def _add_capacities(report: Report, margins: Margins) -> None:
    """Add a table of several capacities. If it cannot show all, those that are worth the most come first."""
    form = margins.data.form
    capacities = margins.data.capacities
    used = margins.result.stated_uses(form)
    prices = margins.result.stated_prices(form)
    binds = margins.binding
    worths = np.nan_to_num(np.abs(prices * used))
    order = np.argsort(-worths - binds, kind="stable") if len(used) > MOST_ROWS else np.arange(len(used))
    report.sentence(
        f"Of {len(used)} capacities, {binds.sum()} bind{'s' * int(binds.sum() == 1)}. "
        "A price is the change in the objective for one more unit."
    )
    columns: dict[str, Any] = {
        "capacity": form.names,
        "used": used,
        "sense": form.senses,
        "limit": capacities,
        "price": prices,
    }
    report.table(
        {name: [own[k] for k in order] for name, own in (columns | {"binds": np.where(binds, "yes", "")}).items()}
    )


def describe_solution(margins: Margins, method: str) -> Report:
    """Return what a solution prints: its objective and certificate, what limits it, and each class's total."""
    classes = margins.classes
    data = margins.data
    found = margins.result.certificate
    status = "certified" if margins.result.unproved is None else "NOT certified"
    objective = margins.result.stated_objective(data.form)
    goal = "objective" if data.form.objective_sign > 0 else "cost"
    report = Report(f"Solution by {method}: {goal} {cell(objective)}, gap {found.gap:.2g}, {status}")
    if margins.result.unproved is not None:
        report.sentence(margins.result.unproved)
    if len(data.capacities) > 1:
        _add_capacities(report, margins)
    elif data.has_capacity:
        report.sentence(_use_of_capacity(margins))
    if data.totals is not None:
        add_limits(report, margins)
    if margins.result.tree is not None:
        report.sentence(_how_the_search_ended(margins, margins.result.tree))
    elif not data.form.uses:
        report.sentence(_what_binds(margins))
    if all(own.degree == 0 for own in margins.model.derivations if own.shape.role != "phi"):
        report.sentence("The objective does not depend on y, so any allocation that fits is optimal.")
    if type(margins.result.y) is np.ndarray:
        at_lower, at_upper = (margins.users.bounds == side for side in ("lower", "upper"))
        report.sentence(
            f"Of {counted(data.count, 'user')}: {at_lower.sum():,} at the lower bound, "
            f"{at_upper.sum():,} at the upper bound."
        )
    if tuple(data.labels) == (0,) and not classes.bounds[0]:  # users with no classes
        return report
    results = {"x": classes.x, "price": margins.stated_class_prices(), "bound": classes.bounds}
    report.table({str(label_header(data.form.by, results)): data.labels, **results})
    return report

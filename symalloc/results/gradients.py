"""The objective's derivative in any column, by the envelope theorem."""

from __future__ import annotations

from typing import Any

import numpy as np

from symalloc.analysis.calculus import derivative
from symalloc.analysis.numeric import evaluate
from symalloc.analysis.pieces import MIDDLE, decided_at_middle
from symalloc.analysis.stable import stable
from symalloc.data.dataset import Dataset
from symalloc.data.rows import function_values
from symalloc.data.schema import ROLES, Source
from symalloc.data.tables import loosely, shown, suggestion
from symalloc.errors import InputError
from symalloc.model.expressions import real
from symalloc.passes.pieces import interior
from symalloc.results.margins import Margins, unclipped
from symalloc.runtime.lanes import Array


def _find(data: Dataset, name: Any, table: str | None) -> Source:
    if table is not None and table not in data.headers:
        raise InputError(f"table must be 'users', 'classes' or 'parameters', not {shown(table)}.")
    known = [
        Source(title, header) for title, headers in data.headers.items() for header in headers if table in (None, title)
    ]
    defaults = [
        source for source in sorted(data.bounds, reverse=True) if source not in known and table in (None, source.table)
    ]
    matches = [s for s in known if s.header == name] or [s for s in known if loosely(s.header) == loosely(name)]
    matches = matches or [s for s in defaults if s.header == loosely(name)][:1]
    if len(matches) > 1:
        raise InputError(f"{shown(name)} is in {' and '.join(s.table for s in matches)}. Say which with table=.")
    if not matches:
        hint = (
            " The capacity's is `capacity_price`."
            if name == "capacity"
            else suggestion(name, [s.header for s in known])
        )
        raise InputError(f"There is no column or parameter {shown(name)}{f' in {table}' if table else ''}.{hint}")
    if any(matches[0] == reserved["class"] for reserved in data.reserved.values()):
        raise InputError("The column 'class' holds labels, so it has no gradient.")
    return matches[0]


def _partial(margins: Margins, role: str, source: Source) -> Array | None:
    """The derivative of one role in each of its rows.

    At a kink it blends the two sides' as the price blends their slopes: the amount then follows the kink.
    """
    data, classes = margins.data, margins.classes
    names = [name for name, bound in data.sources[role].items() if bound == source]
    if not names:
        return None
    if role == "eta":
        users = margins.users
        at, points, lower, upper = users.y, users.eta, users.lower, users.upper
        left_share = (users.prices - points["right"]) / (points["left"] - points["right"])
    else:
        at, points, survey = classes.x, getattr(classes, role), classes.survey
        lower, upper = np.maximum(classes.lower, survey["floor"]), np.minimum(classes.upper, survey["ceiling"])
        left_share = (classes.prices - classes.right) / (classes.left - classes.right)
    left_share = np.where(points["left"] != points["right"], np.nan_to_num(left_share).clip(0, 1), 1.0)
    below, above = np.maximum(points["below"], lower), np.minimum(points["above"], upper)
    sides = np.where(at > below, interior(below, at), interior(at, above)), interior(at, above)
    middles = np.where(points["left"] != points["right"], sides, interior(below, above))
    result = np.zeros(len(at))
    for group in data.layout.groups[role]:
        shape, rows = margins.model.of(role)[group.shape].shape, slice(None) if group.rows is None else group.rows
        whole = decided_at_middle(shape.expression, shape.variable)
        formula = stable(sum(derivative(whole, real(name)) for name in names))
        columns = {real(name): np.asarray(column.values) for name, column in function_values(data, role, group).items()}
        for middle, share in zip(middles, (left_share, 1 - left_share), strict=True):
            found, inward = np.array(np.nan), np.sign(middle[rows] - at[rows])
            for nudge in (0.0, 1e-150, 1e-15 * np.abs(at[rows]) + 1e-30):  # a limit at a bound
                if np.isnan(found).any():
                    trial = evaluate(
                        formula, {**columns, shape.variable: at[rows] + inward * nudge, MIDDLE: middle[rows]}
                    )
                    found = np.where(np.isnan(found), trial, found)
            result[rows] += np.where(share[rows] > 0, share[rows] * found, 0.0)
    return result


def _of_bound(margins: Margins, source: Source) -> Array:
    is_upper = source == margins.data.reserved[source.table]["upper"]
    if source.table == "users":
        users = margins.users
        active, gain = (
            (users.at_upper, unclipped(users.eta["left"]))
            if is_upper
            else (users.at_lower, unclipped(users.eta["right"]))
        )
        gain = np.where(active if users.blank is None else active & ~users.blank, gain - users.prices, 0.0)
    else:
        classes = margins.classes
        gain = np.where(
            classes.at_upper if is_upper else classes.at_lower,
            classes.prices - (classes.right if is_upper else classes.left),
            0.0,
        )
    return np.fmax(gain, 0.0) if is_upper else np.fmin(gain, 0.0)


def gradient(margins: Margins, name: Any, table: str | None) -> Array | float:
    data = margins.data
    source, count = _find(data, name, table), len(margins.classes.x)
    total = np.zeros({"users": data.count, "classes": count, "parameters": 1}[source.table])
    with np.errstate(all="ignore"):
        if source in data.bounds:
            total += _of_bound(margins, source)
        for role, weight in zip(ROLES, (1.0, -1.0, -margins.result.price), strict=True):
            partial = _partial(margins, role, source) if weight else None
            if partial is not None:
                partial = np.where(partial == 0, 0.0, weight * partial)
                if source.table == "parameters":
                    total += partial.sum()
                else:
                    total += (
                        margins.users.sums(partial, count) if (role, source.table) == ("eta", "classes") else partial
                    )
    return float(total[0]) if source.table == "parameters" else total

"""A problem with limits in two forms: its well-scaled twin in matrices, and its statement for symalloc.

The twin maximises a fee, in amounts z of about 1. The statement has amounts y = z * `amount_units`, an objective
that is `objective_unit` times the twin's, and totals that are their `units` times the twin's.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse
from scipy.optimize import LinearConstraint

import symalloc

times = cp.multiply


class Fee(NamedTuple):
    """A concave fee, to which a linear term v*y may be added."""

    text: str
    terms: Callable  # each user's fee in CVXPY, from the amounts and the columns
    dimensions: dict  # for each column, its powers of the objective's unit and of the amount's
    has_pole: bool = False  # whether the fee is infinite at a bound
    on_whole_line: bool = False  # whether the amounts may be negative
    rises_for_ever: bool = False


def _interpolated(z, points, values):
    slopes = np.diff(values) / np.diff(points)
    return cp.minimum(*(values[:, i] + times(slopes[:, i], z - points[:, i]) for i in range(slopes.shape[1])))


def _expected_sales(z, w, demand):
    return sum(times(w, cp.minimum(z, draw)) for draw in demand.T) / demand.shape[1]


MONEY, AMOUNT, PRICE, PER_AMOUNT = (1, 0), (0, 1), (1, -1), (0, -1)
WEIGHT_AND_RATE = {"w": MONEY, "k": PER_AMOUNT}
FEES = {
    "linear": Fee("", lambda z: 0 * z, {}, on_whole_line=True, rises_for_ever=True),
    "quadratic": Fee("-q*y**2", lambda z, q: -times(q, cp.square(z)), {"q": (1, -2)}, on_whole_line=True),
    "log": Fee(
        "w*log(1 + k*y)", lambda z, w, k: times(w, cp.log(1 + times(k, z))), WEIGHT_AND_RATE, rises_for_ever=True
    ),
    "sqrt": Fee("w*sqrt(y)", lambda z, w: times(w, cp.sqrt(z)), {"w": (1, -0.5)}, rises_for_ever=True),
    "saturation": Fee(
        "w*(1 - exp(-k*y))", lambda z, w, k: times(w, 1 - cp.exp(-times(k, z))), WEIGHT_AND_RATE, rises_for_ever=True
    ),
    "fair": Fee(
        "w*log(k*y)", lambda z, w, k: times(w, cp.log(times(k, z))), WEIGHT_AND_RATE, has_pole=True, rises_for_ever=True
    ),
    "reciprocal": Fee("-w/y", lambda z, w: -times(w, cp.inv_pos(z)), {"w": (1, 1)}, has_pole=True, rises_for_ever=True),
    "queue": Fee(
        "-w/(rate - y)", lambda z, w, rate: -times(w, cp.inv_pos(rate - z)), {"w": (1, 1), "rate": AMOUNT}, True
    ),
    "capped": Fee(
        "w*Min(y, k)", lambda z, w, k: times(w, cp.minimum(z, k)), {"w": PRICE, "k": AMOUNT}, on_whole_line=True
    ),
    "tracking": Fee(
        "-q*y**2 - w*Abs(y - k)",
        lambda z, q, w, k: -times(q, cp.square(z)) - times(w, cp.abs(z - k)),
        {"q": (1, -2), "w": PRICE, "k": AMOUNT},
        on_whole_line=True,
    ),
    "interp": Fee("interp(y, points, values)", _interpolated, {"points": AMOUNT, "values": MONEY}),
    "draws": Fee("mean(w*Min(y, demand))", _expected_sales, {"w": PRICE, "demand": AMOUNT}),
}
CLASS_COSTS = {
    "quadratic": Fee("c*x**2", lambda x, c: times(c, cp.square(x)), {"c": (1, -2)}),
    "overtime": Fee("c*Max(x - t, 0)", lambda x, c, t: times(c, cp.pos(x - t)), {"c": PRICE, "t": AMOUNT}),
}


@dataclass
class Grouping:
    """How a `Limit` states its totals."""

    labels: dict  # the label columns, by header
    along: dict  # the column of steps, if any, by header
    weights: np.ndarray
    offsets: np.ndarray  # each user's use at an amount of zero
    total_of_user: np.ndarray  # the first total that each user counts in
    group_of_total: np.ndarray
    bounds_by_label: bool


@dataclass
class Totals:
    """The constraints lower <= matrix @ z + squares @ z**2 + constants <= upper."""

    role: str  # "groups", "dense", "sparse", "capacity" or "classes"
    matrix: sparse.csr_array
    constants: np.ndarray | float = 0.0
    lower: np.ndarray = None
    upper: np.ndarray = None
    grouping: Grouping | None = None
    squares: np.ndarray | None = None  # only a capacity may be curved
    units: np.ndarray | float = 1.0

    def __len__(self):
        return self.matrix.shape[0]

    def used(self, z):
        return self.matrix @ z + self.constants + (0 if self.squares is None else self.squares @ z**2)

    def magnitudes(self, z):
        curved = 0 if self.squares is None else self.squares @ z**2
        return abs(self.matrix) @ np.abs(z) + np.abs(self.constants) + curved


@dataclass
class Twin:
    """`totals` maps names to limits and capacities. A capacity named None is stated as a plain number."""

    kind: str
    traits: list
    fee: Fee
    columns: dict
    v: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    totals: dict = field(default_factory=dict)
    class_of_user: np.ndarray | None = None
    class_cost: Fee | None = None
    class_columns: dict = field(default_factory=dict)
    planted: np.ndarray | None = None  # a point that meets the KKT conditions
    known_status: str | None = None  # "infeasible" or "unbounded", where the problem was built to be so
    amount_units: np.ndarray | float = 1.0
    objective_unit: float = 1.0  # negative if the statement minimises a cost
    infinity: float = np.inf  # what the statement writes for a bound that is absent

    def terms(self, z):
        """The terms of the objective, as vectors in CVXPY."""
        terms = [self.fee.terms(z, **self.columns), times(self.v, z)]
        if self.class_cost:
            terms.append(-self.class_cost.terms(self.totals["classes"].matrix @ z, **self.class_columns))
        return terms

    def objective(self, z):
        return sum(cp.sum(term) for term in self.terms(z))

    def stated_bounds(self, lower, upper, units):
        return np.maximum(lower, -self.infinity) * units, np.minimum(upper, self.infinity) * units


def _in_units(columns, dimensions, money, amount):
    """Array columns are transposed, so that each user's unit meets its own row."""
    return {name: (columns[name].T * money**of_money * amount**of_amount).T
            for name, (of_money, of_amount) in dimensions.items()}  # fmt: skip


def _stated_matrix(twin, totals):
    per_amount = sparse.diags_array(np.ones(len(twin.v)) / twin.amount_units)
    return sparse.csr_array(sparse.diags_array(np.ones(len(totals)) * totals.units) @ totals.matrix @ per_amount)


def _stated_groups(twin, name, totals, users):
    """Returns the `Limit`, and adds the columns that it reads to `users`."""
    grouping = totals.grouping
    units = (np.ones(len(totals)) * totals.units)[grouping.total_of_user]
    users |= grouping.labels | grouping.along
    use, weights = "y", grouping.weights * units / twin.amount_units
    if (weights != 1).any():
        use, users[f"{name}_a"] = f"{name}_a*y", weights
    if grouping.offsets.any():
        use, users[f"{name}_b"] = f"{use} + {name}_b", grouping.offsets * units
    bounds = {}
    for end, values in zip(
        ("lower", "upper"), twin.stated_bounds(totals.lower, totals.upper, totals.units), strict=True
    ):
        of_user = values[grouping.total_of_user]
        if np.isinf(values).all() and end == "lower":
            continue
        if (values == values[0]).all():
            bounds[end] = float(values[0])
        elif grouping.bounds_by_label:
            columns = [column.tolist() for column in grouping.labels.values()]
            labels = zip(*columns, strict=True) if len(columns) > 1 else columns[0]
            bounds[end] = {label: bound for label, bound in zip(labels, of_user, strict=True) if np.isfinite(bound)}
        else:
            bounds[end], users[f"{name}_{end}"] = f"{name}_{end}", of_user
    headers = list(grouping.labels)
    by = headers[0] if len(headers) == 1 else headers or None
    return symalloc.Limit(use, by=by, along=next(iter(grouping.along), None), **bounds)


def _stated_capacities(twin, users):
    """Returns the arguments that state the capacities, and adds the columns that they read to `users`."""
    stated = {"phi": {}, "sense": {}, "capacity": {}}
    for name, totals in twin.totals.items():
        if totals.role != "capacity":
            continue
        (lower,), (upper,) = totals.lower * totals.units, totals.upper * totals.units
        column = f"{name or 'use'}_a"
        phi, users[column] = f"{column}*y", _stated_matrix(twin, totals).toarray().ravel()
        if totals.squares is not None:
            phi, users["bend"] = f"{phi} + bend*y**2", totals.squares.ravel() * totals.units / twin.amount_units**2
        elif name is None and (users[column] == 1).all():
            phi = "x"
        stated["phi"][name] = phi
        stated["sense"][name] = "==" if lower == upper else ">=" if np.isfinite(lower) else "<="
        stated["capacity"][name] = float(lower if np.isfinite(lower) else upper)
    return {key: own.get(None, own) for key, own in stated.items() if own}


def statement(twin):
    """The keyword arguments of `symalloc.Problem`."""
    money, amount = abs(twin.objective_unit), twin.amount_units
    users = _in_units(twin.columns, twin.fee.dimensions, money, amount)
    users["lower"], users["upper"] = twin.stated_bounds(twin.lower, twin.upper, amount)
    fee = twin.fee.text
    if twin.v.any() or not fee:
        fee, users["v"] = f"{fee} + v*y" if fee else "v*y", twin.v * money / amount
    stated = {"eta": fee} if twin.objective_unit > 0 else {"cost": f"-({fee})"}
    stated |= _stated_capacities(twin, users) | {"users": users, "limits": {}}
    for name, totals in twin.totals.items():
        bounds = twin.stated_bounds(totals.lower, totals.upper, totals.units)
        if totals.role == "groups":
            stated["limits"][name] = _stated_groups(twin, name, totals, users)
        elif totals.role in ("dense", "sparse"):
            matrix = _stated_matrix(twin, totals)
            stated["limits"][name] = LinearConstraint(matrix.toarray() if totals.role == "dense" else matrix, *bounds)
        elif totals.role == "classes":
            users["class"], stated["classes"] = twin.class_of_user, dict(zip(("lower", "upper"), bounds, strict=True))
            if twin.class_cost:
                stated["mu"] = twin.class_cost.text
                stated["classes"] |= _in_units(twin.class_columns, twin.class_cost.dimensions, money, totals.units)
    return stated

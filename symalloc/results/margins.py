"""Values, slopes and active bounds at a solution. Everything that explains an answer starts from these."""

from __future__ import annotations

from collections.abc import Hashable
from functools import cached_property

import numpy as np

from symalloc.backends.loading import load
from symalloc.checks.prover import Prover
from symalloc.codegen.source import Model
from symalloc.data.dataset import Dataset
from symalloc.data.rows import user_rows
from symalloc.engine.assembly import Assembly, Checker
from symalloc.engine.class_ranges import class_bounds
from symalloc.engine.core import Result
from symalloc.engine.tree import landscape_of
from symalloc.errors import InputError
from symalloc.methods.market import Instance
from symalloc.passes.blocks import Block
from symalloc.passes.costs import Function, marginal_cost
from symalloc.passes.points import POINT
from symalloc.passes.uses import add_points
from symalloc.runtime.lanes import Array, take
from symalloc.runtime.special import charged
from symalloc.runtime.tolerances import FAR, HUGE, NEAR

AT_BOUND = 1e-12  # of the amounts summed in a class


def unclipped(values: Array) -> Array:
    """Stand-ins for infinity as infinity again."""
    return np.where(np.abs(values) >= HUGE, np.copysign(np.inf, values), values)


def _finite(price: float) -> float:
    return float(np.clip(price, -FAR * FAR, FAR * FAR))


class Recorder(Prover):
    """It proves nothing, as the solve has done that, and notes the blocks that it is shown."""

    def __init__(self) -> None:
        self.blocks: dict[str, Block] = {}

    def check(self, block: Block) -> None:
        self.blocks.setdefault(block.curve.name, block)


def rebuilt_instance(
    model: Model, data: Dataset, recorder: Recorder | None = None, survey: Array | None = None
) -> Instance:
    """On NumPy. A `survey` stands in for the users."""
    assembly = rebuilt_assembly(model, data, recorder)
    with np.errstate(all="ignore"):
        if survey is None and model.selection.method == "BB":
            return landscape_of(assembly)[1]
        instance = assembly.instance(assembly.users() if survey is None else assembly.outline(survey))
        if data.form.uses and recorder is not None:
            assembly.limits(instance)
        return instance


def rebuilt_assembly(model: Model, data: Dataset, recorder: Recorder | None = None) -> Assembly:
    backend, checker = load(model.code.source("numpy"), "numpy"), Checker(recorder or Recorder(), lenient=True)
    return Assembly(model.code.program, backend, checker, data)


def _bound_names(at_lower: Array, at_upper: Array, wants_more: Array) -> Array:
    return np.where(at_upper & (wants_more | ~at_lower), "upper", np.where(at_lower, "lower", ""))


def _of_users(role: str, y: Array, data: Dataset, model: Model) -> Array:
    backend, program, keys = load(model.code.source("numpy"), "numpy"), model.code.program, data.form.uses
    curves = program.uses[keys.index(role)] if role in keys else getattr(program, role)
    shapes = [Block(curves[g.shape], backend.functions, user_rows(data, g, role)) for g in data.layout.groups[role]]
    points = Function(shapes, data.count, backend).measured_at(y)
    for block in shapes:
        if block.curve.title.any_shape and block.curve.pieces is not None:
            _on_own_piece(block, y, points)
    return points


def _on_own_piece(block: Block, y: Array, points: Array) -> None:
    """At a jump, the value is as written, and a side that does not hold it has no slope."""
    rows = slice(None) if block.rows.positions is None else block.rows.positions
    at, columns = y[rows], take(tuple(block.rows.values[name].values for name in block.curve.columns), slice(None))
    value = block.function("whole")(at, *columns)
    points["value"][rows] = value = np.where(np.isnan(value), points["value"][rows], value)
    for side, rising in (("left", False), ("right", True)):
        own = block.function("around")(at, rising, take(block.ends, slice(None)), take(block.columns, slice(None)))[2]
        limit, slope = block.function("value")(at, *own), points[side][rows]
        jumps = np.abs(limit - value) > NEAR * (np.abs(value) + np.abs(slope * at))
        points[side][rows] = np.where(jumps, np.nan, slope)


def _weighted(points: dict[int, Array], levies: Array, count: int) -> Array:
    """Several uses as one, with a price of one."""
    total = np.zeros(count, POINT)
    total["below"], total["above"] = -np.inf, np.inf
    for k, own in points.items():
        if levies[k]:
            add_points(total, levies[k], own, False)
    return total


def _slopes_of_single_users(result: Result, data: Dataset, model: Model) -> Array:
    prices = np.empty(data.count)
    prices[data.codes] = _of_users("eta", result.y, data, model)["left"]
    return prices


class ClassMargins:
    def __init__(self, result: Result, data: Dataset, model: Model) -> None:
        self.x, self.capacity_price = result.certificate.x, result.price
        with np.errstate(all="ignore"):
            instance = rebuilt_instance(model, data, survey=result.survey)
            self.survey = survey = instance.users.survey
            self.mu, self.phi = instance.classes.mu.at(self.x), instance.classes.phi.at(self.x)
            self.levies, self.uses = result.levies, dict[int, Array]()  # of several capacities, each one's POINT
            if result.levies is not None:
                functions = rebuilt_assembly(model, data).limits(instance).uses.functions
                self.uses = {k: function.at(self.x) for k, function in functions.items()}
                self.phi = _weighted(self.uses, result.levies, len(self.x))
            found = result.prices if result.prices is not None else _slopes_of_single_users(result, data, model)
        self.lower, self.upper, _ = np.broadcast_arrays(*class_bounds(data), self.x)
        self.slack = AT_BOUND * np.maximum(np.abs(self.x), np.where(survey["span"] < HUGE, survey["span"], 0.0))
        self.at_lower, self.at_upper = self.x <= self.lower + self.slack, self.x >= self.upper - self.slack
        self.empty, self.full = self.x <= survey["floor"] + self.slack, self.x >= survey["ceiling"] - self.slack
        with np.errstate(all="ignore"):
            left, right, self.bend, _ = marginal_cost(self.mu, self.phi, _finite(self.capacity_price))
        self.left, self.right = unclipped(left), unclipped(right)
        # With all its users at a bound, a class has a range of prices. Take the one nearest to its marginal cost.
        prices = np.where(self.empty, np.maximum(found, self.left), found)
        prices = np.where(self.full, np.minimum(prices, self.right), prices)
        self.prices = unclipped(prices if result.tree is None else found) + 0.0

    @property
    def bounds(self) -> Array:
        return _bound_names(self.at_lower, self.at_upper, self.prices >= self.left)


class UserMargins:
    """In the caller's row order. A blank row has the class of row 0, and no room."""

    def __init__(self, y: Array, data: Dataset, model: Model, classes: ClassMargins) -> None:
        self.y, self.codes, self.blank = y, np.maximum(data.codes, 0), data.blank_users
        self.lower, self.upper = np.zeros((2, data.count))
        with np.errstate(all="ignore"):
            for group in data.layout.groups["eta"]:
                rows, places = user_rows(data, group), slice(None) if group.rows is None else group.rows
                self.lower[places], self.upper[places] = rows.lower.values, rows.upper.values
            self.eta = self.net = _of_users("eta", y, data, model)  # `net` is less the price of the user's own use
            self.phi = _of_users("phi", y, data, model) if data.form.priced else None
            self.uses = {k: _of_users(key, y, data, model) for k, key in data.form.uses_in("users").items()}
            if classes.levies is not None:
                self.phi = _weighted(self.uses, classes.levies, len(y))
            if self.phi is not None:
                price, self.net = _finite(classes.capacity_price), self.eta.copy()
                for field, weight in (("left", -price), ("right", -price), ("bend", abs(price))):
                    self.net[field] += charged(weight, self.phi[field])
                self.net["below"] = np.maximum(self.eta["below"], self.phi["below"])
                self.net["above"] = np.minimum(self.eta["above"], self.phi["above"])
        self.prices = classes.prices[self.codes]
        self.at_lower, self.at_upper = y <= self.lower, y >= self.upper
        self.whole = data.is_whole

    def sums(self, values: Array, classes: int) -> Array:
        return np.bincount(self.codes, values, classes)

    @property
    def left_share(self) -> Array:
        """At a kink, the weight on the left slope at which the two average to the price."""
        left, right = self.net["left"], self.net["right"]
        with np.errstate(all="ignore"):
            return np.where(left != right, np.nan_to_num((self.prices - right) / (left - right)).clip(0, 1), 1.0)

    @property
    def marginal(self) -> Array:
        """The slope; at a kink, the one between its two at which the user pays its price."""
        left, right, share = self.eta["left"], self.eta["right"], self.left_share
        left, right = np.where(np.isnan(left), right, left), np.where(np.isnan(right), left, right)
        return unclipped(np.where(share < 0.5, right + share * (left - right), left - (1 - share) * (left - right)))

    @property
    def bounds(self) -> Array:
        names = _bound_names(self.at_lower, self.at_upper, self.net["left"] >= self.prices)
        return names if self.blank is None else np.where(self.blank, "", names)


class Margins:
    """A result with its problem, and what is worked out from them when it is asked for."""

    def __init__(self, result: Result, data: Dataset, model: Model) -> None:
        self.result, self.data, self.model = result, data, model

    def stated(self, values: Array) -> Array:
        """Values or prices in the user's own terms, where the engine's are fees."""
        return self.data.form.objective_sign * values + 0.0

    @cached_property
    def classes(self) -> ClassMargins:
        return ClassMargins(self.result, self.data, self.model)

    @cached_property
    def users(self) -> UserMargins:
        if type(self.result.y) is not np.ndarray:
            raise InputError(
                "This needs the users in memory, and they are a Dask DataFrame. "
                "Work with `y`, or solve `users.compute()`."
            )
        return UserMargins(self.result.y, self.data, self.model, self.classes)

    @property
    def labels(self) -> list[Hashable]:
        return list(self.data.labels) if self.data.labels.dtype.kind in "mM" else self.data.labels.tolist()

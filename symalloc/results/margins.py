"""Values, slopes and active bounds at a solution. Everything that explains an answer starts from these."""

from __future__ import annotations

import numpy as np

from symalloc.codegen.loading import load
from symalloc.codegen.source import Model
from symalloc.data.dataset import Dataset
from symalloc.data.rows import user_rows
from symalloc.methods.class_ranges import class_bounds
from symalloc.methods.engine import Engine, Result
from symalloc.methods.market import Instance, marginal_cost
from symalloc.methods.plans import plan_of
from symalloc.runtime.blocks import make_blocks
from symalloc.runtime.costs import Cut, Function
from symalloc.runtime.lanes import HUGE, Array

AT_BOUND = 1e-12  # of the amounts summed in a class


def unclipped(values: Array) -> Array:
    """Stand-ins for infinity as infinity again."""
    return np.where(np.abs(values) >= HUGE, np.copysign(np.inf, values), values)


def numpy_engine(model: Model) -> Engine:
    return Engine(model.code.program, plan_of("BS"), load(model.code.source("numpy"), "numpy"))


def rebuilt_instance(model: Model, data: Dataset) -> Instance:
    engine = numpy_engine(model)
    return engine.instance(data, engine.users(data, []), [])


def _bound_names(at_lower: Array, at_upper: Array, wants_more: Array) -> Array:
    return np.where(at_upper & (wants_more | ~at_lower), "upper", np.where(at_lower, "lower", ""))


class ClassMargins:
    def __init__(self, result: Result, data: Dataset, model: Model) -> None:
        answer, survey, costs = result.answer, result.survey, result.answer.certificate.costs
        self.x = answer.certificate.x
        if survey is None or costs is None:
            with np.errstate(all="ignore"):
                instance = rebuilt_instance(model, data)
                survey, costs = instance.users.survey, (instance.mu.at(self.x), instance.phi.at(self.x))
        self.survey, (self.mu, self.phi) = survey, costs
        self.capacity_price = answer.capacity_price
        self.lower, self.upper, _ = np.broadcast_arrays(*class_bounds(data), self.x)
        self.slack = AT_BOUND * np.maximum(np.abs(self.x), np.where(survey["span"] < HUGE, survey["span"], 0.0))
        self.at_lower, self.at_upper = self.x <= self.lower + self.slack, self.x >= self.upper - self.slack
        self.empty, self.full = self.x <= survey["floor"] + self.slack, self.x >= survey["ceiling"] - self.slack
        with np.errstate(all="ignore"):
            left, right, self.bend, _ = marginal_cost(
                self.mu, self.phi, float(np.clip(self.capacity_price, -1e200, 1e200))
            )
        self.left, self.right = unclipped(left), unclipped(right)
        # With all its users at a bound, a class has a range of prices. Take the one nearest to its marginal cost.
        prices = np.where(self.empty, np.maximum(answer.prices, self.left), answer.prices)
        self.prices = unclipped(np.where(self.full, np.minimum(prices, self.right), prices)) + 0.0

    @property
    def bounds(self) -> Array:
        return _bound_names(self.at_lower, self.at_upper, self.prices >= self.left)


class UserMargins:
    """In the caller's row order. A blank row has the class of row 0, and no room."""

    def __init__(self, y: Array, data: Dataset, model: Model, classes: ClassMargins) -> None:
        engine, shapes = numpy_engine(model), []
        self.y, self.codes, self.blank = y, np.maximum(data.codes, 0), data.blank_users
        self.lower, self.upper = np.zeros((2, data.count))
        with np.errstate(all="ignore"):
            for group in data.layout.groups["eta"]:
                rows, places = user_rows(data, group), slice(None) if group.rows is None else group.rows
                self.lower[places], self.upper[places] = rows.lower.values, rows.upper.values
                shapes.append(
                    Cut(group.rows, *make_blocks(engine.program.eta[group.shape], engine.backend.functions, rows))
                )
            self.eta = Function(shapes, data.count, engine.backend).at(y)
        self.prices = classes.prices[self.codes]
        self.at_lower, self.at_upper = y <= self.lower, y >= self.upper

    def sums(self, values: Array, classes: int) -> Array:
        return np.bincount(self.codes, values, classes)

    @property
    def marginal(self) -> Array:
        """The slope; at a kink, the one between its two that is nearest to the price."""
        left, right = self.eta["left"], self.eta["right"]
        return unclipped(np.clip(self.prices, np.minimum(left, right), np.maximum(left, right)))

    @property
    def bounds(self) -> Array:
        names = _bound_names(self.at_lower, self.at_upper, self.eta["left"] >= self.prices)
        return names if self.blank is None else np.where(self.blank, "", names)

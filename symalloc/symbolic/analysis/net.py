"""The net function of a user who has a use of its own: that user's term in the Lagrangian.

    net(y) = fee_weight * (eta(y) - mu(y)) - capacity_price * phi(y)

The cost mu is there only if the user is alone in its class. The parts are derived already, so this module renames their
columns apart, and adds up their formulas for each combination of branches. Only the inverse is derived anew.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np
import sympy as sp

from symalloc.errors import InputError
from symalloc.runtime.program import Part
from symalloc.symbolic.analysis.derive import (
    SHAPE_CALLS,
    Derivation,
    Formulas,
    fresh_symbol,
    invert,
    points_of,
    sensitivity_of,
)
from symalloc.symbolic.analysis.evaluation import Points, evaluate
from symalloc.symbolic.analysis.pieces import MIDDLE
from symalloc.symbolic.analysis.stable import charged
from symalloc.symbolic.model import vocabulary
from symalloc.symbolic.model.budget import Budget
from symalloc.symbolic.model.expressions import Written, real, renamed
from symalloc.symbolic.model.shapes import Shape

_FORMS = ("expression", "first", "second", "value", "slope", "curvature")


def _signed(sign: int, form: sp.Expr) -> sp.Expr:
    """Return the form, negated if the sign is negative."""
    return form if sign > 0 else -form


def _in_net_names(formulas: Formulas, sign: int, names: dict[sp.Basic, sp.Basic]) -> Formulas:
    """Return a branch with the names and the sign that it has in the net function."""
    forms = {field: _signed(sign, renamed(getattr(formulas, field), names)) for field in _FORMS}
    conditions = tuple(renamed(condition, names) for condition in formulas.conditions)
    return formulas._replace(
        conditions=conditions, inverse=formulas.inverse and renamed(formulas.inverse, names), **forms
    )


def _weighted(weight: sp.Symbol, form: sp.Expr) -> sp.Expr:
    """Return weight*form, written so that it is zero at a weight of zero even where the form is infinite."""
    if form == 0:
        return form
    return weight * form if form.is_Atom else charged(weight, form)


class _Net:
    """A builder of a net function's branches. `sources` are the derivations of `eta`, perhaps of `mu`, and of `phi`."""

    def __init__(self, sources: Sequence[Derivation], samples: Sequence[Points]) -> None:
        self.fee = sources[0]
        self.y = self.fee.shape.variable
        self.budget = Budget(SHAPE_CALLS)
        taken = {self.y.name, MIDDLE.name, self.fee.price.name}
        self.names: list[dict[sp.Basic, sp.Basic]] = []  # for each source, the net function's symbols for its own
        for source in sources:
            columns = [*map(real, source.shape.columns), *source.coefficients]
            fresh = {column: fresh_symbol(column.name, taken) for column in columns}
            self.names.append({source.shape.variable: self.y} | fresh)
        self.fee_weight = fresh_symbol("fee_weight", taken)
        self.capacity_price = fresh_symbol("capacity_price", taken)
        self.coefficients = {
            names[symbol]: renamed(formula, dict(names))
            for source, names in zip(sources, self.names, strict=True)
            for symbol, formula in source.coefficients.items()
        }
        # Every source has sample amounts. The order is reversed so that the fee's are the ones kept.
        self.points = {
            names[symbol]: values
            for names, points in reversed(list(zip(self.names, samples, strict=True)))
            for symbol, values in points.items()
            if symbol in names
        }

    def branch(self, *parts: Formulas) -> Formulas:
        """Return the net branch made of one branch of each source. The cost and the use come negated."""
        *gains, negated_use = parts
        gain = {field: sp.Add(*(getattr(part, field) for part in gains)) for field in _FORMS}

        def for_algebra(field: str) -> sp.Expr:  # these forms take the fee's weight to be one
            return gain[field] + self.capacity_price * getattr(negated_use, field)

        def for_running(field: str) -> sp.Expr:
            return _weighted(self.fee_weight, gain[field]) + _weighted(self.capacity_price, getattr(negated_use, field))

        degrees = [part.degree for part in parts if part.degree is not None]
        net = Formulas(
            conditions=tuple(condition for part in parts for condition in part.conditions),
            expression=for_algebra("expression"),
            degree=max(degrees) if len(degrees) == len(parts) else None,
            first=for_algebra("first"),
            second=for_algebra("second"),
            value=for_running("value"),
            slope=for_running("slope"),
            curvature=for_running("curvature"),
            inverse=None,
            sensitivity=None,
            claims=(),
            usage=(-negated_use.value, -negated_use.slope),
        )
        if net.degree in (0, 1):
            return net
        inverse = self._inverse(parts, net)
        sensitivity = inverse and sensitivity_of(inverse, self.fee.price, net.curvature)
        return net._replace(inverse=inverse, sensitivity=sensitivity)

    def _inverse(self, parts: Sequence[Formulas], net: Formulas) -> sp.Expr | None:
        """Return the amount at which the net slope equals the class price, or None if it has no closed form."""
        fee, *negated_costs, negated_use = parts
        y = self.y
        price = self.fee.price
        if not any(part.first.has(y) for part in (*negated_costs, negated_use)):
            # An affine cost and use only shift the price at which the fee's own inverse is read.
            paid = price - sp.Add(*(cost.first for cost in negated_costs)) - self.capacity_price * negated_use.first
            return fee.inverse and renamed(fee.inverse, {price: _signed(self.fee.shape.title.sign, paid)})
        samples = points_of(net.conditions, y, self.coefficients, self.points)
        for points in samples:  # give each point a capacity price at which the fee and the use both count
            ratio = np.abs(evaluate(fee.first, points) / evaluate(negated_use.first, points)) + 0 * points[y]
            scatter = 1.1 + 0.7 * np.sin(np.arange(len(ratio)))
            points[self.capacity_price] = np.where((ratio > 0) & (ratio < np.inf), ratio, 1.0) * scatter
        return invert(net.expression, net.first, net.second, y, price, samples, self.budget)


def net_of(sources: Sequence[tuple[Derivation, int]], samples: Sequence[Points]) -> Derivation:
    """Return the derivation of the net function of a fee, perhaps a cost, and a use, given in that order.

    Each source comes with its index among the shapes of its role. `samples` has each one's columns at the same rows.
    """
    derivations = [derivation for derivation, _ in sources]
    net = _Net(derivations, samples)
    fee_title = net.fee.shape.title
    if math.prod(len(derivation.branches) for derivation in derivations) > vocabulary.MOST_BRANCHES:
        raise InputError(
            f"{fee_title.name} and phi are past the limit of {vocabulary.MOST_BRANCHES} pairs of curved pieces."
        )
    branches_by_source = []
    kinks = []
    switches = []
    parts = []
    expressions = []
    lifted = []
    vectors = []
    for (derivation, index), names in zip(sources, net.names, strict=True):
        shape = derivation.shape
        memo = dict(names)  # `renamed` adds to the mapping that it is given
        sign = shape.title.sign if shape.role == "eta" else -shape.title.sign
        branches_by_source.append([_in_net_names(formulas, sign, memo) for formulas in derivation.branches])
        kinks += [renamed(kink, memo) for kink in derivation.kinks]
        switches += [renamed(switch, memo) for switch in derivation.switches]
        parts.append(Part(shape.role, index, tuple((name, names[real(name)].name) for name in shape.columns)))
        expressions.append(renamed(shape.expression, memo))
        lifted += [names[real(name)].name for name in shape.lifted if real(name) in names]
        vectors += [names[real(name)].name for name in shape.vectors]
    with np.errstate(all="ignore"):
        branches = tuple(itertools.starmap(net.branch, itertools.product(*branches_by_source)))
    whole = sp.Tuple(*expressions)
    columns = sp.Tuple(*(real(name) for part in parts for _, name in part.columns))
    title = fee_title._replace(name=f"{fee_title.name} and phi", sign=1)
    return Derivation(
        shape=Shape(title, columns, net.y, Written(whole, net.y), tuple(lifted), vectors=tuple(vectors)),
        whole=whole,
        price=net.fee.price,
        branches=branches,
        coefficients=net.coefficients,
        kinks=tuple(dict.fromkeys(kinks)),
        switches=tuple(dict.fromkeys(switches)),
        points=net.points,
        weights=(net.fee_weight, net.capacity_price),
        parts=tuple(parts),
    )

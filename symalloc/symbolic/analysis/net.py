"""A user's fee, net of the price of its own use. Where it is alone in its class, it also bears that class's cost."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np
import sympy as sp

from symalloc.errors import InputError
from symalloc.runtime.program import Part
from symalloc.symbolic.analysis.derive import SHAPE_CALLS, Derivation, Formulas, invert, points_of, sensitivity_of
from symalloc.symbolic.analysis.numeric import Points, evaluate
from symalloc.symbolic.analysis.pieces import MIDDLE
from symalloc.symbolic.analysis.stable import charged
from symalloc.symbolic.model import vocabulary
from symalloc.symbolic.model.budget import Budget
from symalloc.symbolic.model.expressions import Written, real, renamed
from symalloc.symbolic.model.shapes import Shape

_FORMS = ("expression", "first", "second", "value", "slope", "curvature")


def _unused(name: str, taken: set[str]) -> sp.Symbol:
    name = next(name + "_" * k for k in range(len(taken) + 1) if name + "_" * k not in taken)
    taken.add(name)
    return real(name)


def _signed(sign: int, form: sp.Expr) -> sp.Expr:
    return form if sign > 0 else -form


def _in_net_names(formulas: Formulas, sign: int, names: dict[sp.Basic, sp.Basic]) -> Formulas:
    """With the sign that it has in the net function."""
    forms = {field: _signed(sign, renamed(getattr(formulas, field), names)) for field in _FORMS}
    conditions = tuple(renamed(condition, names) for condition in formulas.conditions)
    return formulas._replace(
        conditions=conditions, inverse=formulas.inverse and renamed(formulas.inverse, names), **forms
    )


def _weighed(weight: sp.Symbol, form: sp.Expr) -> sp.Expr:
    return form if form == 0 else weight * form if form.is_Atom else charged(weight, form)


class _Net:
    """`sources` are the derivations of `eta`, perhaps of `mu`, and of `phi`."""

    def __init__(self, sources: Sequence[Derivation], samples: Sequence[Points]) -> None:
        self.fee, self.y, self.budget = sources[0], sources[0].shape.variable, Budget(SHAPE_CALLS)
        taken = {self.y.name, MIDDLE.name, self.fee.price.name}
        self.names: list[dict[sp.Basic, sp.Basic]] = []
        for source in sources:
            own = [*map(real, source.shape.columns), *source.coefficients]
            self.names.append({source.shape.variable: self.y} | {s: _unused(s.name, taken) for s in own})
        self.weights = _unused("fee_weight", taken), _unused("capacity_price", taken)
        self.coefficients = {
            names[symbol]: renamed(formula, dict(names))
            for source, names in zip(sources, self.names, strict=True)
            for symbol, formula in source.coefficients.items()
        }
        # The amounts are those of the first, which comes last here.
        self.points = {
            names[symbol]: values
            for names, points in reversed(list(zip(self.names, samples, strict=True)))
            for symbol, values in points.items()
            if symbol in names
        }

    def branch(self, *parts: Formulas) -> Formulas:
        *gains, use = parts
        (worth, charge), degrees = self.weights, [part.degree for part in parts]
        gain = {field: sp.Add(*(getattr(part, field) for part in gains)) for field in _FORMS}
        plain = [gain[field] + charge * getattr(use, field) for field in _FORMS[:3]]
        running = [_weighed(worth, gain[field]) + _weighed(charge, getattr(use, field)) for field in _FORMS[3:]]
        conditions = tuple(condition for part in parts for condition in part.conditions)
        degree = None if None in degrees else max(degree or 0 for degree in degrees)
        inverse = None if degree in (0, 1) else self._inverse(parts, conditions, plain)
        sensitivity = inverse and sensitivity_of(inverse, self.fee.price, running[2])
        usage = -use.value, -use.slope
        return Formulas(
            conditions,
            plain[0],
            degree,
            plain[1],
            plain[2],
            running[0],
            running[1],
            running[2],
            inverse,
            sensitivity,
            (),
            usage,
        )

    def _inverse(
        self, parts: Sequence[Formulas], conditions: tuple[sp.Basic, ...], plain: list[sp.Expr]
    ) -> sp.Expr | None:
        (fee, *others), y, price, charge = parts, self.y, self.fee.price, self.weights[1]
        if not any(part.first.has(y) for part in others):
            paid = price - sp.Add(*(part.first for part in others[:-1])) - charge * others[-1].first
            return fee.inverse and renamed(fee.inverse, {price: _signed(self.fee.shape.title.sign, paid)})
        samples = points_of(conditions, y, self.coefficients, self.points)
        for points in samples:  # a capacity price at which the fee and the use both count
            ratio = np.abs(evaluate(fee.first, points) / evaluate(others[-1].first, points)) + 0 * points[y]
            points[charge] = np.where((ratio > 0) & (ratio < np.inf), ratio, 1.0) * (
                1.1 + 0.7 * np.sin(np.arange(len(ratio)))
            )
        return invert(plain[0], plain[1], plain[2], y, price, samples, self.budget)


def net_of(sources: Sequence[tuple[Derivation, int]], samples: Sequence[Points]) -> Derivation:
    """Each source comes with its place among the shapes of its role, and with its columns at the same sample rows."""
    derivations = [derivation for derivation, _ in sources]
    net, first = _Net(derivations, samples), derivations[0].shape
    if math.prod(len(derivation.branches) for derivation in derivations) > vocabulary.MOST_BRANCHES:
        raise InputError(
            f"{first.title.name} and phi are past the limit of {vocabulary.MOST_BRANCHES} pairs of curved pieces."
        )
    options, kinks, switches, parts, wholes, lifted, vectors = [], {}, {}, [], [], [], []
    for (derivation, place), names in zip(sources, net.names, strict=True):
        shape, memo = derivation.shape, dict(names)
        sign = shape.title.sign * (1 if shape.role == "eta" else -1)
        options.append([_in_net_names(formulas, sign, memo) for formulas in derivation.branches])
        kinks.update(dict.fromkeys(renamed(kink, memo) for kink in derivation.kinks))
        switches.update(dict.fromkeys(renamed(switch, memo) for switch in derivation.switches))
        parts.append(Part(shape.role, place, tuple((name, names[real(name)].name) for name in shape.columns)))
        wholes.append(renamed(shape.expression, memo))
        lifted += [names[real(name)].name for name in shape.lifted if real(name) in names]
        vectors += [names[real(name)].name for name in shape.vectors]
    with np.errstate(all="ignore"):
        branches = tuple(itertools.starmap(net.branch, itertools.product(*options)))
    whole = sp.Tuple(*wholes)
    columns = sp.Tuple(*(real(name) for part in parts for _, name in part.columns))
    title = first.title._replace(name=f"{first.title.name} and phi", sign=1)
    shape = Shape(title, columns, net.y, Written(whole, net.y), tuple(lifted), vectors=tuple(vectors))
    price = derivations[0].price
    return Derivation(
        shape,
        whole,
        price,
        branches,
        net.coefficients,
        tuple(kinks),
        tuple(switches),
        net.points,
        net.weights,
        tuple(parts),
    )

"""Writes one shape's formulas, and binds the library's passes to them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import sympy as sp

from symalloc.analysis.derive import Derivation, Formulas
from symalloc.analysis.inverses import textbook
from symalloc.analysis.pieces import MIDDLE, frozen, select
from symalloc.analysis.stable import stable
from symalloc.analysis.text import as_text
from symalloc.codegen.printer import function_source, renamed, safe_names
from symalloc.codegen.source import Definition, binding
from symalloc.model.expressions import real
from symalloc.runtime.program import Branch, Curve


class all_of(select):
    """A conjunction that SymPy leaves alone."""


def _hoist(formulas: list[sp.Expr], moving: set[sp.Symbol], taken: set[str]) -> dict[sp.Symbol, sp.Expr]:
    """Take out the costly parts that depend on the columns alone, so that no pass repeats them."""
    found: dict[sp.Expr, sp.Symbol] = {}
    pending, seen = list(reversed(formulas)), set()
    while pending:
        node = pending.pop()
        if node in seen or not node.free_symbols:
            continue
        seen.add(node)
        costly = isinstance(node, sp.Function) or (node.is_Pow and not (node.exp.is_Rational and node.exp.q <= 2))
        if costly and not node.free_symbols & moving:
            found[node] = real(next(name for k in range(1, 10**6) if (name := f"h{k}") not in taken))
            taken.add(found[node].name)
        else:
            pending += reversed(node.args)
    memo: dict[Any, Any] = dict(found)
    formulas[:] = [renamed(formula, memo) for formula in formulas]
    return {symbol: node for node, symbol in found.items()}


def _is_fragile(slope: sp.Expr, variable: sp.Symbol) -> bool:
    return any(sum(factor.has(variable) for factor in product.args) > 1 for product in slope.atoms(sp.Mul))


class ShapeWriter:
    def __init__(self, derivation: Derivation, name: str) -> None:
        self.derivation, self.name, self.y = derivation, name, derivation.shape.variable.name
        self.columns = derivation.shape.columns
        self.taken = {
            *self.columns,
            self.y,
            derivation.price.name,
            MIDDLE.name,
            *(s.name for s in derivation.coefficients),
        }
        self.definitions: list[Definition] = []

    def define(self, kind: str, name: str, comment: str, arguments: Sequence[str], results: Any) -> None:
        identifiers = safe_names([*sorted(self.taken - {MIDDLE.name}), MIDDLE.name])
        self.definitions.append(Definition(kind, comment, function_source(name, arguments, results, identifiers)))

    def bind(self, name: str, comment: str, kernel: str, *formulas: str) -> None:
        self.definitions.append(binding(name, comment, kernel, *formulas))

    def curve(self) -> Curve:
        derivation, name, shape = self.derivation, self.name, self.derivation.shape
        text = as_text(shape.written.expression)
        if derivation.piecewise:
            self.define(
                "",
                f"{name}_whole",
                f"{shape.role}({as_text(shape.variable)}) = {text}",
                [self.y, *self.columns],
                stable(shape.expression),
            )
            kinks = tuple(frozen(kink, {}) for kink in derivation.kinks) or (sp.nan,)
            self.define("", f"{name}_kinks", "The points at which it may change formula.", self.columns, kinks)
            for k, switch in enumerate(derivation.switches, 1):
                size = sp.Add(*(sp.Abs(stable(term), evaluate=False) for term in sp.Add.make_args(switch)))
                comment = f"It also changes where {as_text(switch)} = 0.\nReturns that, and the size of its terms."
                self.define("", f"{name}_switch{k}", comment, [self.y, *self.columns], (stable(switch), size))
        several = len(derivation.branches) > 1
        branches = [
            self.branch(formulas, f"{name}_piece{k}" if several else name)
            for k, formulas in enumerate(derivation.branches, 1)
        ]
        return Curve(
            shape.role,
            name,
            text,
            self.columns,
            derivation.degree,
            tuple(branches),
            derivation.piecewise,
            len(derivation.switches),
        )

    def branch(self, formulas: Formulas, name: str) -> Branch:
        derivation, role, price = self.derivation, self.derivation.shape.role, self.derivation.price
        variable = derivation.shape.variable
        running = [formulas.value, formulas.slope, formulas.bend]
        if formulas.inverse is not None and formulas.rate is not None:
            inverse = stable(formulas.inverse)
            running += [inverse, renamed(formulas.rate, {variable: inverse})]
        hoisted = _hoist(running, {variable, price}, self.taken)
        columns = tuple(sorted({s.name for formula in running for s in formula.free_symbols} - {self.y, price.name}))
        claimed = {*columns, *(column for claim in formulas.claims for column in claim.columns)}
        derived = {s: f for s, f in {**derivation.coefficients, **hoisted}.items() if s.name in claimed}
        if formulas.conditions:
            self.define(
                "",
                f"{name}_applies",
                f"Whether the piece around a point is {as_text(formulas.expression)}.",
                [MIDDLE.name, *self.columns],
                all_of(*formulas.conditions),
            )
        if derived:
            legend = "\n".join(f"{as_text(symbol)} = {as_text(formula, 200)}" for symbol, formula in derived.items())
            results = tuple(renamed(formula, dict(derivation.coefficients)) for formula in derived.values())
            self.define(
                "",
                f"{name}_coefficients",
                f"Worked out once in each solve:\n{legend}",
                [MIDDLE.name, *self.columns],
                results,
            )
        y = as_text(variable)
        self.define(
            "formula", f"{name}_value", f"{role}({y}) = {as_text(formulas.expression)}", [self.y, *columns], running[0]
        )
        slopes = f"{role}'({y}) = {as_text(formulas.first)}\n{role}''({y}) = {as_text(formulas.second)}"
        self.define("formula", f"{name}_slopes", slopes, [self.y, *columns], tuple(running[1:3]))
        invertible = formulas.inverse is not None or not formulas.slope.has(variable)
        if role == "eta":
            self.passes(name, formulas, columns, tuple(running[3:]), invertible)
        self.bind(
            f"{name}_points",
            "The function and its derivatives at one point in each row.",
            "evaluate_rows",
            f"{name}_value",
            f"{name}_slopes",
        )
        return Branch(
            name,
            columns,
            tuple(s.name for s in derived),
            bool(formulas.conditions),
            formulas.inverse is not None,
            not invertible,
            _is_fragile(formulas.slope, variable),
            formulas.claims,
        )

    def passes(
        self, name: str, formulas: Formulas, columns: tuple[str, ...], inverse: tuple[sp.Expr, ...], invertible: bool
    ) -> None:
        price, y = self.derivation.price, as_text(self.derivation.shape.variable)
        if formulas.inverse is not None:
            comment = (
                f"eta'({y}) = {price} at {y} = {as_text(textbook(formulas.inverse))}\n"
                f"Returns that {y}, and its derivative in {price}."
            )
            self.define("formula", f"{name}_inverse", comment, [price.name, *columns], inverse)
        slopes, closed = f"{name}_slopes", f"{name}_inverse" if formulas.inverse is not None else "None"
        self.bind(f"{name}_survey", "The slopes at the bounds.", "survey_rows", slopes)
        if formulas.inverse is not None:
            self.bind(f"{name}_demand", "Each class's demand at its price.", "demand_rows", closed)
            self.bind(
                f"{name}_careful_demand",
                "The same, with the closed form checked by a search.",
                "search_rows",
                closed,
                slopes,
            )
        elif invertible:
            self.bind(
                f"{name}_demand",
                "Each class's demand at its price. With a constant slope, each user is at a bound.",
                "demand_rows",
                closed,
            )
        else:
            self.bind(
                f"{name}_demand",
                "Each class's demand at its price, by a Newton search in each row.",
                "search_rows",
                closed,
                slopes,
            )
        self.bind(
            f"{name}_audit",
            "The users' part of the objective and of the duality gap.",
            "audit_rows",
            f"{name}_value",
            slopes,
        )

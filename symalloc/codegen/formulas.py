"""Writes one shape's formulas, and binds the library's passes to them."""

from __future__ import annotations

from collections.abc import Sequence

import sympy as sp

from symalloc.analysis.derive import Derivation, Formulas
from symalloc.analysis.inverses import textbook
from symalloc.analysis.magnitudes import balanced, unrepresentable
from symalloc.analysis.nodes import Mean
from symalloc.analysis.pieces import MIDDLE, all_of, frozen
from symalloc.analysis.rounding import Rounding, curved_part, size
from symalloc.analysis.stable import charged, stable
from symalloc.codegen.loops import Results
from symalloc.codegen.source import Definition, binding, definitions_of, user_passes
from symalloc.errors import InputError
from symalloc.model.expressions import real, renamed
from symalloc.model.text import as_text
from symalloc.runtime.program import Branch, Curve
from symalloc.runtime.tolerances import EPS, TIE

_CHEAP = ("Abs", "charged", "relative", "overflowed")  # cheaper to repeat than to store


def _hoist(formulas: list[sp.Expr], moving: set[sp.Symbol], taken: set[str]) -> dict[sp.Symbol, sp.Expr]:
    """Take out the costly parts that depend on the columns alone, so that no pass repeats them."""
    found: dict[sp.Expr, sp.Symbol] = {}
    pending, seen = list(reversed(formulas)), set()
    while pending:
        node = pending.pop()
        if node in seen or not node.free_symbols:
            continue
        seen.add(node)
        costly = (isinstance(node, sp.Function) and node.func.__name__ not in _CHEAP) or (
            node.is_Pow and not (node.exp.is_Rational and node.exp.q <= 2)
        )
        if costly and not node.free_symbols & moving:
            found[node] = real(next(name for k in range(1, 10**6) if (name := f"h{k}") not in taken))
            taken.add(found[node].name)
        elif not isinstance(node, Mean):
            pending += reversed(node.args)
    memo: dict[sp.Basic, sp.Basic] = dict(found)
    formulas[:] = [renamed(formula, memo) for formula in formulas]
    return {symbol: node for node, symbol in found.items()}


def _is_fragile(slope: sp.Expr, variable: sp.Symbol) -> bool:
    return any(sum(factor.has(variable) for factor in product.args) > 1 for product in slope.atoms(sp.Mul))


def _negated(form: sp.Expr) -> sp.Expr:
    """SymPy would regroup a product."""
    if form.is_Add:
        return sp.Add._from_args(list(map(_negated, form.args)), True)
    factors = list(sp.Mul.make_args(form))
    number = -factors.pop(0) if factors[0].is_Number else sp.S.NegativeOne
    return sp.Mul._from_args([number] * (number != 1 or not factors) + factors, True)


class ShapeWriter:
    """With `replies`, it also binds the passes in which users reply to prices."""

    def __init__(self, derivation: Derivation, name: str, replies: bool) -> None:
        self.derivation, self.name, self.replies, self.y = derivation, name, replies, derivation.shape.variable.name
        self.columns, self.title = derivation.shape.columns, derivation.shape.title
        self.weights = [weight.name for weight in derivation.weights]
        self.taken = {*self.columns, *self.weights, self.y, derivation.price.name, MIDDLE.name}
        self.taken |= {symbol.name for symbol in derivation.coefficients}
        self.definitions: list[Definition] = []

    def define(self, kind: str, name: str, comment: str, arguments: Sequence[str], results: Results) -> None:
        names = [*sorted(self.taken - {MIDDLE.name}), MIDDLE.name]
        self.definitions += definitions_of(kind, name, comment, arguments, results, names)

    def _signed(self, form: sp.Expr) -> sp.Expr:
        return form if self.title.sign > 0 else _negated(form)

    def _comment(self, text: str) -> str:
        return text + "\nThe code negates it, so that every problem has one form." * (self.title.sign < 0)

    def curve(self) -> Curve:
        derivation, name, shape = self.derivation, self.name, self.derivation.shape
        text = as_text(shape.written.expression)
        if derivation.piecewise:
            if not derivation.parts:
                comment = self._comment(f"{self.title.name}({as_text(shape.variable)}) = {text}")
                whole = self._signed(balanced(stable(derivation.whole)))
                self.define("", f"{name}_whole", comment, [self.y, *self.columns], whole)
            kinks = tuple(frozen(kink, {}) for kink in derivation.kinks) or (sp.nan,)
            self.define("", f"{name}_kinks", "The points at which it may change formula.", self.columns, kinks)
            for k, switch in enumerate(derivation.switches, 1):
                size = sp.Add(*(sp.Abs(stable(term), evaluate=False) for term in sp.Add.make_args(switch)))
                comment = f"It also changes where {as_text(switch)} = 0.\nReturns that, and the size of its terms."
                self.define(
                    "",
                    f"{name}_switch{k}",
                    comment,
                    [self.y, *self.columns],
                    (balanced(stable(switch)), balanced(size)),
                )
        several = len(derivation.branches) > 1
        branches = [
            self.branch(formulas, f"{name}_piece{k}" if several else name)
            for k, formulas in enumerate(derivation.branches, 1)
        ]
        return Curve(
            self.title,
            name,
            text,
            self.columns,
            derivation.degree,
            tuple(branches),
            derivation.piecewise,
            len(derivation.switches),
            derivation.parts,
        )

    def branch(self, formulas: Formulas, name: str) -> Branch:
        derivation, variable = self.derivation, self.derivation.shape.variable
        running = self._running_forms(formulas)
        moving = {variable, derivation.price, *derivation.weights}
        hoisted = _hoist(running, moving, self.taken)
        columns = tuple(sorted({s.name for form in running for s in form.free_symbols - moving}))
        claimed = {*columns, *(column for claim in formulas.claims for column in claim.columns)}
        derived = {s: f for s, f in {**derivation.coefficients, **hoisted}.items() if s.name in claimed}
        self._define_set_up(name, formulas, derived)
        self._define_formulas(name, formulas, columns, running)
        searched = formulas.inverse is None and formulas.degree is None and formulas.slope.has(variable)
        if self.replies:
            # Fixed Newton steps let a loop over rows vectorise. Where a loop over entries does, they are wasted.
            search = "by_bracket" if formulas.slope.has(Mean) else "by_newton"
            interior = search if searched else "None" if formulas.inverse is None else "by_guess"
            interior = "on_line" if formulas.degree == 2 else interior
            self.definitions += user_passes(name, interior, formulas.inverse is not None, bool(self.weights))
        comment, parts = "The function and its slopes at one point in each row.", ("value", "slopes", "errors")
        self.definitions.append(
            binding(f"{name}_points", comment, "evaluate_rows", *(f"{name}_{part}" for part in parts))
        )
        names, fragile = tuple(symbol.name for symbol in derived), _is_fragile(formulas.slope, variable)
        return Branch(
            name, columns, names, bool(formulas.conditions), searched, fragile, formulas.claims, bool(self.weights)
        )

    def _running_forms(self, formulas: Formulas) -> list[sp.Expr]:
        """The value, two derivatives, three errors, any usage, and the inverse with its derivative if there is one."""
        shape, inexact = (
            self.derivation.shape,
            {*self.derivation.coefficients, *map(real, self.derivation.shape.lifted)},
        )
        value, slope, bend = map(balanced, (formulas.value, formulas.slope, formulas.bend))
        if (constant := unrepresentable(sp.Tuple(value, slope))) is not None:
            raise InputError(
                f"{shape.stated()} needs the constant {constant.n(3)}, "
                "which is past the limits of float64. Use other units."
            )
        # An amount is exact, but a slope's rounding must cover the floats on either side of it.
        errors = Rounding(inexact).bound(value), Rounding({*inexact, shape.variable}).bound(slope)
        usage, inverse, price = list(map(balanced, formulas.usage)), [], self.derivation.price
        if usage:  # it must also cover the rounding of the capacity price, as TIE does that of a class's
            paid = charged(size(self.derivation.weights[1]), size(usage[1]))
            errors = errors[0], sp.Add._from_args([errors[1], sp.Mul._from_args([sp.Integer(TIE / EPS), paid], True)])
        if formulas.inverse is not None and formulas.rate is not None:
            names = {price: self._signed(price)}
            inverse = [renamed(balanced(stable(formulas.inverse)), dict(names))]
            inverse.append(self._signed(renamed(balanced(formulas.rate), names | {shape.variable: inverse[0]})))
        curved = sp.S.Zero if formulas.second == 0 else curved_part(formulas.bend, shape.variable)
        return [*map(self._signed, (value, slope, bend)), *errors, curved, *usage, *inverse]

    def _define_set_up(self, name: str, formulas: Formulas, derived: dict[sp.Symbol, sp.Expr]) -> None:
        arguments = [MIDDLE.name, *self.columns]
        if formulas.conditions:
            comment = f"Whether the piece around a point is {as_text(formulas.expression)}."
            self.define("", f"{name}_applies", comment, arguments, all_of(*formulas.conditions))
        if derived:
            legend = "\n".join(f"{as_text(symbol)} = {as_text(formula, 200)}" for symbol, formula in derived.items())
            results = tuple(renamed(formula, dict(self.derivation.coefficients)) for formula in derived.values())
            self.define("", f"{name}_coefficients", f"Worked out once in each solve:\n{legend}", arguments, results)

    def _define_formulas(self, name: str, formulas: Formulas, columns: tuple[str, ...], running: list[sp.Expr]) -> None:
        price, y = self.derivation.price, as_text(self.derivation.shape.variable)
        role, arguments = "net" if self.weights else self.title.name, [self.y, *self.weights, *columns]
        value = self._comment(f"{role}({y}) = {as_text(formulas.expression)}")
        self.define("formula", f"{name}_value", value, arguments, running[0])
        slopes = f"{role}'({y}) = {as_text(formulas.first)}\n{role}''({y}) = {as_text(formulas.second)}"
        self.define("formula", f"{name}_slopes", slopes, arguments, tuple(running[1:3]))
        if self.weights:
            comment = "The use, and its slope."
            self.define("formula", f"{name}_usage", comment, arguments, tuple(running[6:8]))
        if formulas.inverse is not None and self.replies:
            comment = f"{role}'({y}) = {price} at {y} = {as_text(textbook(formulas.inverse))}"
            comment += f"\nReturns that {y}, and its derivative in {price}."
            comment += f" The code negates {price}." * (self.title.sign < 0)
            self.define("formula", f"{name}_inverse", comment, [price.name, *arguments[1:]], tuple(running[-2:]))
        comment = "The errors of the value and the slope, in roundings; and what is zero where it is affine."
        self.define("formula", f"{name}_errors", comment, arguments, tuple(running[3:6]))

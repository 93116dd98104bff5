"""Writes one shape's formulas, and binds the library's passes to them."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import sympy as sp

from symalloc.errors import InputError
from symalloc.runtime.program import BRANCH, Curve, PieceSpec
from symalloc.runtime.tolerances import EPS, TIE
from symalloc.symbolic.analysis.derive import Derivation, Formulas
from symalloc.symbolic.analysis.inverses import textbook
from symalloc.symbolic.analysis.magnitudes import balanced, unrepresentable
from symalloc.symbolic.analysis.nodes import Mean, every
from symalloc.symbolic.analysis.pieces import MIDDLE, all_of, frozen, selection
from symalloc.symbolic.analysis.rounding import Rounding, curved_part, size
from symalloc.symbolic.analysis.stable import charged, stable
from symalloc.symbolic.codegen.loops import Results
from symalloc.symbolic.codegen.source import (
    Definition,
    binding,
    definitions_of,
    lookups,
    passes_under_several,
    user_passes,
)
from symalloc.symbolic.model.expressions import real, renamed
from symalloc.symbolic.model.jumps import distance_to_computed_jump, divided_once
from symalloc.symbolic.model.text import as_text

MOST_UNLISTED = 6  # kinks: the work of finding a piece without a table grows with their square
_BRANCH = real(BRANCH)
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
        if costly and not node.free_symbols & moving and not isinstance(node, all_of):
            found[node] = real(next(name for k in range(1, 10**6) if (name := f"h{k}") not in taken))
            taken.add(found[node].name)
        elif not isinstance(node, Mean):
            pending += reversed(node.args)
    memo: dict[sp.Basic, sp.Basic] = dict(found)
    formulas[:] = [renamed(formula, memo) for formula in formulas]
    return {symbol: node for node, symbol in found.items()}


def _is_fragile(slope: sp.Expr, variable: sp.Symbol) -> bool:
    return any(sum(factor.has(variable) for factor in product.args) > 1 for product in slope.atoms(sp.Mul))


def _by_branch(forms: Sequence[sp.Expr]) -> sp.Expr:
    """One formula from that of each branch. It is NaN where no branch applies."""
    return selection([(form, sp.Eq(_BRANCH, k, evaluate=False)) for k, form in enumerate(forms) if form is not sp.nan])


def _negated(form: sp.Expr) -> sp.Expr:
    """SymPy would regroup a product."""
    if form.is_Add:
        return sp.Add._from_args(list(map(_negated, form.args)), True)
    factors = list(sp.Mul.make_args(form))
    number = -factors.pop(0) if factors[0].is_Number else sp.S.NegativeOne
    return sp.Mul._from_args([number] * (number != 1 or not factors) + factors, True)


def _has_root(slope: sp.Expr, y: sp.Symbol) -> bool:
    """Whether it has a fractional power of y itself, which puts amounts at any order of magnitude."""
    return any(not own.exp.is_integer and own.base.as_independent(y)[1] == y for own in slope.atoms(sp.Pow))


class ShapeWriter:
    """`passes` are "points" alone, or also "replies", those in "units", "bids" for several capacities, or "bounds"."""

    def __init__(self, derivation: Derivation, name: str, passes: str) -> None:
        self.derivation, self.name, self.passes, self.y = derivation, name, passes, derivation.shape.variable.name
        self.replies = passes in ("replies", "units", "bids")
        self.columns, self.title = derivation.shape.columns, derivation.shape.title
        self.weights = [weight.name for weight in derivation.weights]
        self.taken = {*self.columns, *self.weights, self.y, derivation.price.name, MIDDLE.name, BRANCH}
        self.taken |= {symbol.name for symbol in derivation.coefficients}
        self.kinks_on_steps = tuple(frozen(kink, {}) for kink in derivation.kinks if kink.has(MIDDLE))
        self.definitions: list[Definition] = []

    def define(self, kind: str, name: str, comment: str, arguments: Sequence[str], results: Results) -> None:
        names = [*sorted(self.taken - {MIDDLE.name}), MIDDLE.name]
        self.definitions += definitions_of(kind, name, comment, arguments, results, names)

    def _signed(self, form: sp.Expr) -> sp.Expr:
        return form if self.title.sign > 0 else _negated(form)

    def _comment(self, text: str) -> str:
        return text + "\nThe code negates it, so that every problem has one form." * (self.title.sign < 0)

    def curve(self) -> Curve:
        derivation, name, y = self.derivation, self.name, self.derivation.shape.variable
        branches, coefficients = derivation.branches, derivation.coefficients
        local = {s: formula for s, formula in coefficients.items() if formula.has(MIDDLE)}
        if derivation.piecewise:
            local[_BRANCH] = selection(
                [(k, all_of(*own.conditions) if own.conditions else sp.true) for k, own in enumerate(branches)]
            )
        kinks = [frozen(kink, {}) for kink in derivation.kinks if not kink.has(MIDDLE)] or [sp.nan]
        tabled = bool(derivation.switches or derivation.shape.vectors) or len(kinks) > MOST_UNLISTED
        tabled = tabled or any(formula.has(sp.Heaviside, every) for formula in (*local.values(), *kinks))
        tabled = tabled or self.passes == "bounds" or derivation.whole.has(sp.oo, -sp.oo)
        everywhere = len(branches) == 1 and not branches[0].conditions
        by_form = zip(*map(self._running_forms, branches), strict=True)
        running = [forms[0] if everywhere else _by_branch(forms) for forms in by_form]
        cutting = [*(renamed(formula, dict(coefficients)) for formula in local.values()), *kinks] * derivation.piecewise
        forms, moving = running + cutting * (not tabled), {y, MIDDLE, derivation.price, *derivation.weights, *local}
        hoisted = _hoist(forms, moving, self.taken)
        running, cutting = forms[: len(running)], forms[len(running) :] or cutting
        arguments = tuple(sorted({s.name for form in forms for s in form.free_symbols - moving}))
        interval_forms = tuple(own.interval_forms for own in branches if own.interval_forms is not None)
        facts = [claim for group in (*interval_forms, *(own.claims for own in branches)) for claim in group if claim]
        claimed = {*arguments, *(column for claim in facts for column in claim.columns)}
        derived = {s: f for s, f in {**coefficients, **hoisted}.items() if s.name in claimed and s not in local}
        needs = self._define_coefficients(derived)
        pieces = None
        if derivation.piecewise:
            deciding = {s.name for form in (*cutting, *derivation.switches) for s in form.free_symbols - moving}
            names, switches = tuple(s.name for s in local), len(derivation.switches)
            inputs = self.columns if tabled else arguments
            deciding |= {symbol.name for kink in self.kinks_on_steps for symbol in kink.free_symbols - moving}
            stepped = bool(self.kinks_on_steps)
            pieces = PieceSpec(inputs, names, tabled, switches, tuple(sorted(deciding)), derivation.outlines, stepped)
            self._define_pieces(pieces, cutting)
        curved = [own for own in branches if own.slope.has(y)]
        searched = any(own.inverse is None and own.degree is None for own in curved)
        fragile = any(_is_fragile(own.slope, y) for own in branches)
        text, claims = as_text(derivation.shape.written.expression), tuple(own.claims for own in branches)
        curve = Curve(
            self.title,
            name,
            text,
            self.columns,
            derivation.degree,
            needs,
            arguments,
            claims,
            searched,
            fragile,
            pieces,
            derivation.parts,
            interval_forms,
            derivation.degree in (0, 1) and not derivation.piecewise and branches[0].expression.xreplace({y: 0}) == 0,
            derivation.whole.has(sp.oo, -sp.oo),
        )
        closed = bool(curved) and all(own.inverse is not None for own in curved)
        self._define_formulas([*self.weights, *arguments, *(pieces.local if pieces else ())], running, closed)
        self._define_passes(curve, curved, closed)
        return curve

    def _define_passes(self, curve: Curve, curved: list[Formulas], closed: bool) -> None:
        name = self.name
        if curve.pieces is not None:
            jumps = self.derivation.whole.has(sp.Piecewise, sp.sign, sp.Heaviside)
            self.definitions += lookups(name, curve.pieces, [*self.weights, *curve.arguments], jumps)
        if self.replies:
            # Fixed Newton steps let a loop over rows vectorise. Where a loop over entries does, they are wasted.
            search = "by_bracket" if any(own.slope.has(Mean) for own in curved) else "by_newton"
            if search == "by_newton" and any(_has_root(own.slope, self.derivation.shape.variable) for own in curved):
                search = "by_powers"
            interior = "on_line" if all(own.degree == 2 for own in curved) else "by_guess" if closed else search
            interior = interior if curved else "None"
            if self.passes == "bids":
                self.definitions += passes_under_several(curve, interior)
            else:
                self.definitions += user_passes(curve, interior, closed, self.passes == "units")
        formulas = [
            f"{name}_around" if curve.pieces else "None",
            *(f"{name}_{part}" for part in ("value", "slopes", "errors")),
        ]
        comment = "The function and its slopes at one point in each row."
        self.definitions.append(binding(f"{name}_points", comment, "evaluate_rows", *formulas))
        if self.passes == "bounds":
            comment = "The same on given pieces, from which BB bounds it."
            self.definitions.append(binding(f"{name}_on_pieces", comment, "evaluate_rows", "None", *formulas[1:]))

    def _running_forms(self, formulas: Formulas) -> list[sp.Expr]:
        """The value, two derivatives, three errors, any usage, and the inverse with its derivative."""
        shape, inexact = (
            self.derivation.shape,
            {*self.derivation.coefficients, *map(real, self.derivation.shape.lifted)},
        )
        value, slope, curvature = map(balanced, (formulas.value, formulas.slope, formulas.curvature))
        if (constant := unrepresentable(sp.Tuple(value, slope))) is not None:
            raise InputError(
                f"{shape.stated()} needs the constant {constant.n(3)}, "
                "which is past the limits of float64. Use other units."
            )
        # An amount is exact, but a slope's rounding must cover the floats on either side of it.
        errors = Rounding(inexact).bound(value), Rounding({*inexact, shape.variable}).bound(slope)
        usage, inverse, price = list(map(balanced, formulas.usage)), [sp.nan, sp.nan], self.derivation.price
        if usage:  # it must also cover the rounding of the capacity price, as TIE does that of a class's
            paid = charged(size(self.derivation.weights[1]), size(usage[1]))
            errors = errors[0], sp.Add._from_args([errors[1], sp.Mul._from_args([sp.Integer(TIE / EPS), paid], True)])
        if formulas.inverse is not None and formulas.sensitivity is not None:
            names = {price: self._signed(price)}
            inverse = [renamed(balanced(stable(formulas.inverse)), dict(names))]
            inverse.append(self._signed(renamed(balanced(formulas.sensitivity), names | {shape.variable: inverse[0]})))
        curved = sp.S.Zero if formulas.second == 0 else curved_part(formulas.curvature, shape.variable)
        return [*map(self._signed, (value, slope, curvature)), *errors, curved, *usage, *inverse]

    def _define_coefficients(self, derived: dict[sp.Symbol, sp.Expr]) -> tuple[tuple[str, tuple[str, ...]], ...]:
        found = []
        for k, (symbol, formula) in enumerate(derived.items(), 1):
            whole = renamed(formula, dict(self.derivation.coefficients))
            needs = tuple(sorted(s.name for s in whole.free_symbols))
            comment = f"Worked out before the passes: {as_text(symbol)} = {as_text(formula, 200)}"
            self.define("", f"{self.name}_coefficient{k}", comment, needs, whole)
            found.append((symbol.name, needs))
        return tuple(found)

    def _define_pieces(self, pieces: PieceSpec, cutting: list[sp.Expr]) -> None:
        derivation, name, kind = self.derivation, self.name, "" if pieces.tabled else "formula"
        arguments, inputs, count = [self.y, *self.columns], [*self.weights, *pieces.inputs], len(pieces.local)
        if not derivation.parts:
            y, text = as_text(derivation.shape.variable), as_text(derivation.shape.written.expression)
            comment = self._comment(f"{self.title.name}({y}) = {text}")
            self.define("", f"{name}_as_written", comment, arguments, self._signed(balanced(stable(derivation.whole))))
        if self.title.nonconvex:
            comment = "How near, relatively, the argument of some jump is to its threshold."
            distance = distance_to_computed_jump(derivation.whole, derivation.shape.variable)
            self.define("", f"{name}_jump_distance", comment, arguments, distance)
        kinks = tuple(map(divided_once, cutting[count:]))
        self.define(kind, f"{name}_kinks", "The points at which it may change formula.", inputs, kinks)
        if pieces.stepped:
            kinks = tuple(map(divided_once, self.kinks_on_steps))
            self.define("", f"{name}_step_kinks", "Those on the step around a point.", [MIDDLE.name, *inputs], kinks)
        for k, switch in enumerate(derivation.switches, 1):
            terms = sp.Add(*(sp.Abs(stable(term), evaluate=False) for term in sp.Add.make_args(switch)))
            comment = f"It also changes where {as_text(switch)} = 0.\nReturns that, and the size of its terms."
            self.define("", f"{name}_switch{k}", comment, arguments, (balanced(stable(switch)), balanced(terms)))
        comment = f"On the piece around a point: {', '.join(pieces.local)}."
        self.define(kind, f"{name}_piece", comment, [MIDDLE.name, *inputs], tuple(cutting[:count]))

    def _define_formulas(self, columns: list[str], running: list[sp.Expr], closed: bool) -> None:
        name, price, y = self.name, self.derivation.price, as_text(self.derivation.shape.variable)
        role, arguments = "net" if self.weights else self.title.name, [self.y, *columns]

        def legend(line: Callable[[Formulas], str]) -> str:
            branches = self.derivation.branches
            lines = [f"{BRANCH} {k}: " * (len(branches) > 1) + line(own) for k, own in enumerate(branches) if line(own)]
            return "\n".join(lines)

        comment = self._comment(legend(lambda own: f"{role}({y}) = {as_text(own.expression)}"))
        self.define("formula", f"{name}_value", comment, arguments, running[0])
        comment = legend(lambda own: f"{role}'({y}) = {as_text(own.first)}\n{role}''({y}) = {as_text(own.second)}")
        self.define("formula", f"{name}_slopes", comment, arguments, tuple(running[1:3]))
        if self.weights:
            self.define("formula", f"{name}_usage", "The use, and its slope.", arguments, tuple(running[6:8]))
        if closed and self.replies:
            comment = legend(
                lambda own: (
                    "" if own.inverse is None else f"{role}'({y}) = {price} at {y} = {as_text(textbook(own.inverse))}"
                )
            )
            comment += f"\nReturns that {y}, and its derivative in {price}."
            comment += f" The code negates {price}." * (self.title.sign < 0)
            self.define("formula", f"{name}_inverse", comment, [price.name, *columns], tuple(running[-2:]))
        comment = "The errors of the value and the slope, in roundings; and what is zero where it is affine."
        self.define("formula", f"{name}_errors", comment, arguments, tuple(running[3:6]))

"""Writes the functions of one shape, and describes them in a `Curve`.

For a shape named ``eta`` these are, in order: the derived columns (``eta_coefficient1`` and on); the functions that
locate its pieces, if it has any; the formulas for one row (``eta_value``, ``eta_slopes``, ``eta_inverse`` and
``eta_errors``); and the library's passes, bound to those formulas by ``source.py``.

A piecewise function has several branches, which are smooth formulas, and each piece follows one of them. What is
constant on a piece, such as the index of its branch, is called local. It is computed from a point inside the piece.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import sympy as sp

from symalloc.errors import InputError
from symalloc.runtime.program import BRANCH, Curve, PieceSpec
from symalloc.runtime.tolerances import EPS, TIE
from symalloc.symbolic.analysis.derive import Derivation, Formulas
from symalloc.symbolic.analysis.inverses import textbook
from symalloc.symbolic.analysis.magnitudes import balanced, unrepresentable
from symalloc.symbolic.analysis.nodes import Mean, every
from symalloc.symbolic.analysis.pieces import MIDDLE, all_of, frozen, selection
from symalloc.symbolic.analysis.rounding import Rounding, curved_part, magnitude
from symalloc.symbolic.analysis.stable import charged, negated, stable
from symalloc.symbolic.codegen.hoisting import hoist
from symalloc.symbolic.codegen.loops import Results
from symalloc.symbolic.codegen.source import (
    Definition,
    binding,
    definitions_of,
    passes_under_several,
    piece_lookups,
    user_passes,
)
from symalloc.symbolic.model.expressions import real, renamed
from symalloc.symbolic.model.jumps import distance_to_computed_jump, divided_once
from symalloc.symbolic.model.text import as_text

MOST_UNLISTED = 6  # kinks: the work of finding a piece without a table grows with their square
_BRANCH = real(BRANCH)

# Which passes a shape needs. Each includes evaluation at given points.
Passes = Literal[
    "points",  # nothing more
    "responses",  # best responses to the class prices
    "units",  # the same in whole units
    "own_prices",  # best responses to a price for each user, under several capacities
    "bounds",  # evaluation on given pieces, for BB
]


class _RowFormulas(NamedTuple):
    """The expressions that a pass evaluates for one row. Those that do not exist are NaN."""

    value: sp.Expr
    slope: sp.Expr
    curvature: sp.Expr
    value_error: sp.Expr  # in roundings
    slope_error: sp.Expr
    curved: sp.Expr  # zero in the rows whose columns make the function affine
    use: sp.Expr  # of a net function
    use_slope: sp.Expr
    inverse: sp.Expr  # the amount at which the slope equals the price
    sensitivity: sp.Expr  # the derivative of that amount in the price


def _is_fragile(slope: sp.Expr, variable: sp.Symbol) -> bool:
    """Return whether a product has several factors in the variable, so that one could hide another's overflow."""
    return any(sum(factor.has(variable) for factor in product.args) > 1 for product in slope.atoms(sp.Mul))


def _by_branch(forms: Sequence[sp.Expr]) -> sp.Expr:
    """Return one formula that selects among those of the branches. It is NaN where no branch applies."""
    return selection([(form, sp.Eq(_BRANCH, k, evaluate=False)) for k, form in enumerate(forms) if form is not sp.nan])


def _has_fractional_power(slope: sp.Expr, y: sp.Symbol) -> bool:
    """Return whether the slope has a fractional power of y itself, which puts amounts at any order of magnitude."""
    bases = (power.base.as_independent(y) for power in slope.atoms(sp.Pow) if not power.exp.is_integer)
    return any(part_in_y == y for _, part_in_y in bases)


def _interior_rule(curved: list[Formulas], y: sp.Symbol, has_inverse: bool) -> str:
    """Return the name of the rule in ``passes/interior.py`` that solves slope = price on these curved branches."""
    if not curved:
        return "None"
    if all(branch.degree == 2 for branch in curved):
        return "on_line"
    if has_inverse:
        return "by_guess"
    # Fixed Newton steps let a loop over rows vectorise. Where a loop over entries does, they are wasted.
    if any(branch.slope.has(Mean) for branch in curved):
        return "by_bracket"
    if any(_has_fractional_power(branch.slope, y) for branch in curved):
        return "by_powers"
    return "by_newton"


class ShapeWriter:
    """The writer of one shape's functions, whose names start with `name`. Calling `curve` fills `definitions`."""

    def __init__(self, derivation: Derivation, name: str, passes: Passes) -> None:
        self.derivation = derivation
        self.name = name
        self.passes = passes
        self.responds = passes in ("responses", "units", "own_prices")
        self.y = derivation.shape.variable
        self.columns = derivation.shape.columns
        self.title = derivation.shape.title
        self.weights = [weight.name for weight in derivation.weights]
        self.taken = {*self.columns, *self.weights, self.y.name, derivation.price.name, MIDDLE.name, BRANCH}
        self.taken |= {symbol.name for symbol in derivation.coefficients}
        # These lie on each step of a floor or a ceiling, so they depend on a point inside that step.
        self.kinks_on_steps = tuple(frozen(kink, {}) for kink in derivation.kinks if kink.has(MIDDLE))
        self.local = self._local_formulas()
        self.varying = {self.y, MIDDLE, derivation.price, *derivation.weights, *self.local}
        self.definitions: list[Definition] = []

    def curve(self) -> Curve:
        """Write all the shape's definitions, and return the description that a solve reads."""
        derivation = self.derivation
        branches = derivation.branches
        kinks = [frozen(kink, {}) for kink in derivation.kinks if not kink.has(MIDDLE)] or [sp.nan]
        tabled = self._needs_table(kinks)
        row_forms = self._row_formulas()
        piece_forms = []  # the local formulas, and then the kinks
        if derivation.piecewise:
            piece_forms = [*(renamed(form, dict(derivation.coefficients)) for form in self.local.values()), *kinks]

        # Without a table, each pass also evaluates the formulas that locate the pieces.
        in_passes = list(row_forms) if tabled else [*row_forms, *piece_forms]
        in_passes, hoisted = hoist(in_passes, self.varying, self.taken)
        row_forms = _RowFormulas(*in_passes[: len(row_forms)])
        if not tabled:
            piece_forms = in_passes[len(row_forms) :]
        arguments = self._columns_in(in_passes)

        interval_forms = tuple(branch.interval_forms for branch in branches if branch.interval_forms is not None)
        claims = tuple(branch.claims for branch in branches)
        in_claims = {
            column for group in (*interval_forms, *claims) for claim in group if claim for column in claim.columns
        }
        derived = self._define_coefficients({**derivation.coefficients, **hoisted}, {*arguments, *in_claims})
        pieces = None
        if derivation.piecewise:
            pieces = PieceSpec(
                inputs=self.columns if tabled else arguments,
                local=tuple(symbol.name for symbol in self.local),
                tabled=tabled,
                switches=len(derivation.switches),
                needs=self._columns_in([*piece_forms, *derivation.switches, *self.kinks_on_steps]),
                outlines=derivation.outlines,
                stepped=bool(self.kinks_on_steps),
            )
            self._define_pieces(pieces, piece_forms)

        curved = [branch for branch in branches if branch.slope.has(self.y)]
        is_affine = derivation.degree in (0, 1) and not derivation.piecewise
        curve = Curve(
            title=self.title,
            name=self.name,
            text=as_text(derivation.shape.written.expression),
            columns=self.columns,
            degree=derivation.degree,
            derived=derived,
            arguments=arguments,
            claims=claims,
            searched=any(branch.inverse is None and branch.degree is None for branch in curved),
            fragile=any(_is_fragile(branch.slope, self.y) for branch in branches),
            pieces=pieces,
            parts=derivation.parts,
            interval_forms=interval_forms,
            through_zero=is_affine and branches[0].expression.xreplace({self.y: 0}) == 0,
            forbids=derivation.whole.has(sp.oo, -sp.oo),
        )
        has_inverse = bool(curved) and all(branch.inverse is not None for branch in curved)
        self._define_formulas([*self.weights, *arguments, *(pieces.local if pieces else ())], row_forms, has_inverse)
        self._define_passes(curve, curved, has_inverse)
        return curve

    def _signed(self, form: sp.Expr) -> sp.Expr:
        """Return the form with the engine's sign in place of the user's."""
        return form if self.title.sign > 0 else negated(form)

    def _with_note_on_sign(self, comment: str) -> str:
        if self.title.sign < 0:
            return comment + "\nThe code negates it, so that every problem has one form."
        return comment

    def _columns_in(self, forms: Sequence[sp.Expr]) -> tuple[str, ...]:
        """Return the names of the columns, read or derived, that the forms use."""
        return tuple(sorted({symbol.name for form in forms for symbol in form.free_symbols - self.varying}))

    def _local_formulas(self) -> dict[sp.Symbol, sp.Expr]:
        """Return the formula, in a point inside a piece, of each symbol that is constant on that piece."""
        local = {symbol: form for symbol, form in self.derivation.coefficients.items() if form.has(MIDDLE)}
        if self.derivation.piecewise:
            conditions = [all_of(*own.conditions) if own.conditions else sp.true for own in self.derivation.branches]
            local[_BRANCH] = selection(list(enumerate(conditions)))
        return local

    def _needs_table(self, kinks: list[sp.Expr]) -> bool:
        """Return whether each solve must list the pieces, because a pass cannot work them out as it goes."""
        derivation = self.derivation
        return (
            bool(derivation.switches or derivation.shape.vectors)
            or len(kinks) > MOST_UNLISTED
            or any(form.has(sp.Heaviside, every) for form in (*self.local.values(), *kinks))
            or self.passes == "bounds"
            or derivation.whole.has(sp.oo, -sp.oo)
        )

    def _row_formulas(self) -> _RowFormulas:
        """Return the formulas of the whole function. Each selects its branch, unless one holds everywhere."""
        first, *others = self.derivation.branches
        if not others and not first.conditions:
            return self._branch_formulas(first)
        of_branches = map(self._branch_formulas, self.derivation.branches)
        return _RowFormulas(*map(_by_branch, zip(*of_branches, strict=True)))

    def _branch_formulas(self, branch: Formulas) -> _RowFormulas:
        """Return one branch's formulas as they run: safe from overflow, signed, and with error bounds."""
        derivation = self.derivation
        value, slope, curvature = map(balanced, (branch.value, branch.slope, branch.curvature))
        if (constant := unrepresentable(sp.Tuple(value, slope))) is not None:
            raise InputError(
                f"{derivation.shape.stated()} needs the constant {constant.n(3)}, "
                "which is past the limits of float64. Use other units."
            )
        inexact = {*derivation.coefficients, *map(real, derivation.shape.lifted)}
        value_error = Rounding(inexact).bound(value)
        # An amount is exact, but a slope's error bound must cover the floats on either side of it.
        slope_error = Rounding({*inexact, self.y}).bound(slope)
        use = use_slope = inverse = sensitivity = sp.nan
        if branch.usage:
            use, use_slope = map(balanced, branch.usage)
            # The bound must also cover the rounding of the capacity price, as TIE does that of a class price.
            _, use_weight = derivation.weights
            charge = charged(magnitude(use_weight), magnitude(use_slope))
            charge_error = sp.Mul._from_args([sp.Integer(TIE / EPS), charge], True)
            slope_error = sp.Add._from_args([slope_error, charge_error], True)
        if branch.inverse is not None and branch.sensitivity is not None:
            signed_price = {derivation.price: self._signed(derivation.price)}
            inverse = renamed(balanced(stable(branch.inverse)), dict(signed_price))
            sensitivity = self._signed(renamed(balanced(branch.sensitivity), signed_price | {self.y: inverse}))
        return _RowFormulas(
            value=self._signed(value),
            slope=self._signed(slope),
            curvature=self._signed(curvature),
            value_error=value_error,
            slope_error=slope_error,
            curved=sp.S.Zero if branch.second == 0 else curved_part(branch.curvature, self.y),
            use=use,
            use_slope=use_slope,
            inverse=inverse,
            sensitivity=sensitivity,
        )

    def _define(self, kind: str, suffix: str, comment: str, arguments: Sequence[str], results: Results) -> None:
        """Add the function ``<name>_<suffix>``, which is a `Definition` of this kind."""
        names = [*sorted(self.taken - {MIDDLE.name}), MIDDLE.name]
        self.definitions += definitions_of(kind, f"{self.name}_{suffix}", comment, arguments, results, names)

    def _define_coefficients(
        self, formulas: dict[sp.Symbol, sp.Expr], used: set[str]
    ) -> tuple[tuple[str, tuple[str, ...]], ...]:
        """Define a function for each derived column that is `used`. Return their names and the columns they read."""
        derived: list[tuple[str, tuple[str, ...]]] = []
        for symbol, formula in formulas.items():
            if symbol.name not in used or symbol in self.local:
                continue
            in_columns = renamed(formula, dict(self.derivation.coefficients))
            needs = tuple(sorted(column.name for column in in_columns.free_symbols))
            derived.append((symbol.name, needs))
            comment = f"Worked out before the passes: {as_text(symbol)} = {as_text(formula, 200)}"
            self._define("", f"coefficient{len(derived)}", comment, needs, in_columns)
        return tuple(derived)

    def _define_pieces(self, pieces: PieceSpec, piece_forms: list[sp.Expr]) -> None:
        """Define the functions that locate the pieces. `piece_forms` are the local formulas, and then the kinks."""
        derivation = self.derivation
        kind = "" if pieces.tabled else "formula"
        arguments = [self.y.name, *self.columns]
        inputs = [*self.weights, *pieces.inputs]
        local_forms = tuple(piece_forms[: len(pieces.local)])
        kinks = tuple(map(divided_once, piece_forms[len(pieces.local) :]))
        if not derivation.parts:
            comment = f"{self.title.name}({as_text(self.y)}) = {as_text(derivation.shape.written.expression)}"
            whole = self._signed(balanced(stable(derivation.whole)))
            self._define("", "as_written", self._with_note_on_sign(comment), arguments, whole)
        if self.title.nonconvex:
            comment = "The least relative distance from the argument of a jump to its threshold."
            self._define("", "jump_distance", comment, arguments, distance_to_computed_jump(derivation.whole, self.y))
        self._define(kind, "kinks", "The breakpoints, at which the function may change formula.", inputs, kinks)
        if pieces.stepped:
            comment = "The breakpoints on the step of a floor or a ceiling around a point."
            on_step = tuple(map(divided_once, self.kinks_on_steps))
            self._define("", "step_kinks", comment, [MIDDLE.name, *inputs], on_step)
        for k, switch in enumerate(derivation.switches, 1):
            magnitude = sp.Add(*(sp.Abs(stable(term), evaluate=False) for term in sp.Add.make_args(switch)))
            comment = f"It also changes where {as_text(switch)} = 0.\nReturns that, and the size of its terms."
            self._define("", f"switch{k}", comment, arguments, (balanced(stable(switch)), balanced(magnitude)))
        comment = f"What is constant on the piece around a point: {', '.join(pieces.local)}."
        self._define(kind, "piece", comment, [MIDDLE.name, *inputs], local_forms)

    def _legend(self, describe: Callable[[Formulas], str]) -> str:
        """Return a comment with the description of each branch that has one, numbered if there are several."""
        branches = self.derivation.branches
        lines = []
        for k, branch in enumerate(branches):
            if text := describe(branch):
                lines.append(f"{BRANCH} {k}: {text}" if len(branches) > 1 else text)
        return "\n".join(lines)

    def _define_formulas(self, columns: list[str], forms: _RowFormulas, has_inverse: bool) -> None:
        """Define the formulas that the passes call for each row."""
        price = self.derivation.price
        y = as_text(self.y)
        role = "net" if self.weights else self.title.name
        arguments = [self.y.name, *columns]

        def describe_inverse(branch: Formulas) -> str:
            if branch.inverse is None:
                return ""
            return f"{role}'({y}) = {price} at {y} = {as_text(textbook(branch.inverse))}"

        comment = self._legend(lambda own: f"{role}({y}) = {as_text(own.expression)}")
        self._define("formula", "value", self._with_note_on_sign(comment), arguments, forms.value)
        comment = self._legend(
            lambda own: f"{role}'({y}) = {as_text(own.first)}\n{role}''({y}) = {as_text(own.second)}"
        )
        self._define("formula", "slopes", comment, arguments, (forms.slope, forms.curvature))
        if self.weights:
            self._define("formula", "usage", "The use, and its slope.", arguments, (forms.use, forms.use_slope))
        if has_inverse and self.responds:
            comment = self._legend(describe_inverse) + f"\nReturns that {y}, and its derivative in {price}."
            if self.title.sign < 0:
                comment += f" The code negates {price}."
            self._define("formula", "inverse", comment, [price.name, *columns], (forms.inverse, forms.sensitivity))
        comment = (
            "Error bounds on the value and the slope, in units of 2**-52;\n"
            "and a number that is zero in the rows where the function is affine."
        )
        self._define("formula", "errors", comment, arguments, (forms.value_error, forms.slope_error, forms.curved))

    def _define_passes(self, curve: Curve, curved: list[Formulas], has_inverse: bool) -> None:
        """Bind the library's passes to the formulas. `curved` are the branches whose slope varies."""
        name = self.name
        if curve.pieces is not None:
            may_jump = self.derivation.whole.has(sp.Piecewise, sp.sign, sp.Heaviside)
            self.definitions += piece_lookups(name, curve.pieces, [*self.weights, *curve.arguments], may_jump)
        if self.responds:
            interior = _interior_rule(curved, self.y, has_inverse)
            if self.passes == "own_prices":
                self.definitions += passes_under_several(curve, interior)
            else:
                self.definitions += user_passes(curve, interior, has_inverse, self.passes == "units")
        around = f"{name}_around" if curve.pieces else "None"
        formulas = [f"{name}_{part}" for part in ("value", "slopes", "errors")]
        comment = "The function and its derivatives at one point in each row."
        self.definitions.append(binding(f"{name}_points", comment, "evaluate_rows", around, *formulas))
        if self.passes == "bounds":
            comment = "The same on given pieces, from which BB builds its overestimators."
            self.definitions.append(binding(f"{name}_on_pieces", comment, "evaluate_rows", "None", *formulas))

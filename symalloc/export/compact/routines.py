"""The functions that compact code holds for one model, in SymPy: formulas, inverse, kinks and conditions."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import sympy as sp

from symalloc.data.schema import Needs
from symalloc.runtime.tolerances import FAR, NEAR
from symalloc.symbolic.analysis.derive import Derivation, Formulas, points_of
from symalloc.symbolic.analysis.envelopes import envelope_weights
from symalloc.symbolic.analysis.evaluation import evaluate
from symalloc.symbolic.analysis.inverses import textbook
from symalloc.symbolic.analysis.magnitudes import balanced
from symalloc.symbolic.analysis.pieces import MIDDLE, all_of, selection
from symalloc.symbolic.analysis.rounding import Rounding
from symalloc.symbolic.analysis.stable import negated, stable
from symalloc.symbolic.model.expressions import real, renamed
from symalloc.symbolic.model.text import as_text

# These stand for a routine's own arguments. As dummies, they never equal a column of the same name.
AMOUNT = sp.Dummy("amount", real=True)
PRICE = sp.Dummy("price", real=True)
CAPACITY_PRICE = sp.Dummy("capacity_price", real=True)
FIELDS = ("value", "slope", "curvature", "value_error", "slope_error")

# The functions that both NumPy and C99 have, or that a dialect spells out in those.
PORTABLE = frozenset(
    "exp expm1 log log1p sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh erf erfc Abs sign floor ceiling "
    "Min Max softplus logaddexp xlogy charged quotient select all_of Heaviside".split()
)


class Routine(NamedTuple):
    """One generated function of a row.

    By its `kind`, its `results` are: "point", the FIELDS; "inverse", an amount and its sensitivity; "kinks", a list of
    them; "conditions", a list of inequalities.
    """

    kind: str
    name: str
    table: str
    comment: str
    results: tuple[sp.Basic, ...]


def foreign_functions(formulas: Iterable[sp.Basic]) -> list[str]:
    """Return the names of the functions in these formulas that compact code does not have."""
    nodes = {node for formula in formulas for node in formula.atoms(sp.Function)}
    return sorted({node.func.__name__ for node in nodes if not node.is_number} - PORTABLE)


def is_envelope(derivation: Derivation) -> bool:
    """Return whether a function is the least of smooth fees that cross where no formula says.

    It is not cut into pieces. Each branch is proved on the whole range instead, and the amount itself picks among them.
    """
    weights = envelope_weights(derivation.whole, derivation.shape)
    return bool(derivation.switches) and not derivation.kinks and all(own in weights for own in derivation.switches)


def has_pieces(derivation: Derivation) -> bool:
    return derivation.piecewise and not is_envelope(derivation)


def _closed(derivation: Derivation, formula: sp.Basic) -> sp.Basic:
    """Return a formula in AMOUNT, the user's own columns and the piece's middle, with its coefficients written out."""
    names: dict[sp.Basic, sp.Basic] = {derivation.shape.variable: AMOUNT}
    if is_envelope(derivation):
        names[MIDDLE] = AMOUNT
    for symbol, coefficient in derivation.coefficients.items():
        names[symbol] = renamed(coefficient, dict(names))
    return renamed(formula, names)


def _choices_of_one_switch(derivation: Derivation) -> list[sp.Basic] | None:
    """Return the conditions as the user wrote them, if the branches are just the choices of one switch, in order."""
    conditions = [branch.conditions for branch in derivation.branches]
    first_branch = conditions[0]
    index = first_branch[0].lhs  # A condition is Eq(index, k), where index numbers the first choice that holds.
    choices = index.args[1::2]
    if conditions != [(sp.Eq(index, k, evaluate=False),) for k in range(len(choices))]:
        return None
    return [choice if choice == sp.true else all_of(choice) for choice in choices]


def _by_branch(derivation: Derivation, forms: Sequence[sp.Expr]) -> sp.Expr:
    """Return one formula that picks among those of the branches."""
    conditions = [all_of(*own.conditions) if own.conditions else sp.true for own in derivation.branches]
    pairs = [(form, condition) for form, condition in zip(forms, conditions, strict=True) if form is not sp.nan]
    if len(forms) > 1 and len(pairs) == 1 or conditions == [sp.true]:
        return _closed(derivation, pairs[0][0])  # an inverse is read only on its own branch
    if (choices := _choices_of_one_switch(derivation)) is not None:
        pairs = list(zip(forms, choices, strict=True))
    return _closed(derivation, selection(pairs))


def _signed(sign: int, form: sp.Expr) -> sp.Expr:
    """Return sign*form, with no regrouping of a stable form."""
    return form if sign > 0 else negated(form)


def _plainer(bound: sp.Basic) -> sp.Basic:
    """Return a bound on rounding with its like terms collected, and without those for underflow, near 1e-308."""
    name = bound.func.__name__
    if name in ("tiny", "overflowed"):
        return sp.S.Zero
    if name == "relative":
        error, value = bound.args
        return _plainer(error) / sp.Add(sp.Abs(value, evaluate=False), sp.Float(1 / FAR), evaluate=False)
    if bound.is_Add or bound.is_Mul or name == "charged":
        return bound.func(*map(_plainer, bound.args))
    return bound  # a magnitude within the formula itself, which must not be regrouped


def _fields_of(derivation: Derivation, branch: Formulas) -> list[sp.Expr]:
    """Return a branch's FIELDS, with the engine's sign. Stable forms that need special functions give way to plain."""
    forms = [branch.value, branch.slope, branch.curvature]
    if foreign_functions(forms):
        forms = [branch.expression, branch.first, branch.second]
    value, slope, curvature = map(balanced, forms)
    inexact = set(derivation.coefficients)
    errors = Rounding(inexact).bound(value), Rounding({*inexact, derivation.shape.variable}).bound(slope)
    return [*(_signed(derivation.shape.title.sign, form) for form in (value, slope, curvature)), *map(_plainer, errors)]


def point_routine(derivation: Derivation) -> Routine:
    """Return the routine of eta, mu or phi."""
    shape = derivation.shape
    title = shape.title
    by_field = zip(*(_fields_of(derivation, branch) for branch in derivation.branches), strict=True)
    written = renamed(shape.written.expression, {shape.variable: sp.Symbol(title.variable)})
    comment = f"{title.name}({title.variable}) = {as_text(written)}"
    if title.sign < 0:
        comment += ". This returns its negative, as the method maximises a fee and limits a use from above."
    return Routine("point", title.role, title.table, comment, tuple(_by_branch(derivation, own) for own in by_field))


def is_affine_on_pieces(derivation: Derivation) -> bool:
    return all(branch.degree in (0, 1) for branch in derivation.branches)


def _slope_at_zero(derivation: Derivation) -> sp.Expr:
    """Return the slope of each piece's polynomial at zero, with the engine's sign."""
    sign = derivation.shape.title.sign
    return _by_branch(derivation, [sign * own.first.subs(derivation.shape.variable, 0) for own in derivation.branches])


def _curvature(derivation: Derivation) -> sp.Expr:
    return _by_branch(derivation, [derivation.shape.title.sign * own.second for own in derivation.branches])


def _inverts_everywhere(fee: Derivation, branch: Formulas) -> bool:
    """Return whether a branch's inverse holds at all the problem's sample points, and not only on one side of zero."""
    y = fee.shape.variable
    points, _ = points_of(branch.conditions, y, fee.coefficients, fee.points)
    prices = evaluate(branch.slope, points)
    amounts = evaluate(stable(branch.inverse), points | {fee.price: prices})
    with np.errstate(all="ignore"):
        holds = np.isclose(evaluate(branch.slope, points | {y: amounts}), prices, NEAR, 0.0)
        is_curved = np.abs(evaluate(branch.curvature, points) * points[y]) > NEAR * np.abs(prices)
    return bool(np.all(holds | ~is_curved))


def inverse_routine(fee: Derivation, own_use: Derivation | None) -> Routine | None:
    """Return the routine that solves a user's first-order condition, or None if that has no portable closed form."""
    comment = "The amount at which a user's net slope equals the price, and how fast that falls as the price rises."
    if fee.switches or (own_use is not None and own_use.switches):
        return None
    if own_use is not None and not is_affine_on_pieces(own_use):
        if any(branch.degree is None for branch in (*fee.branches, *own_use.branches)):
            return None
        falling = sp.Add(CAPACITY_PRICE * _curvature(own_use), -_curvature(fee))
        excess = _slope_at_zero(fee) - CAPACITY_PRICE * _slope_at_zero(own_use) - PRICE
        return Routine("inverse", "inverse_slope", "users", comment, (excess / falling, 1 / falling))

    sign = fee.shape.title.sign
    charge = PRICE if own_use is None else PRICE + CAPACITY_PRICE * _slope_at_zero(own_use)
    amounts, sensitivities, equations = [], [], []
    for branch in fee.branches:
        amount = sensitivity = sp.nan
        if branch.slope.has(fee.shape.variable):
            if branch.inverse is None or branch.sensitivity is None or not _inverts_everywhere(fee, branch):
                return None
            names: dict[sp.Basic, sp.Basic] = {fee.price: _signed(sign, charge)}
            amount = renamed(balanced(stable(branch.inverse)), dict(names))
            sensitivity = _signed(-sign, renamed(balanced(branch.sensitivity), names | {fee.shape.variable: amount}))
            equations.append(f"{fee.shape.title.name}'(y) = {fee.price} at y = {as_text(textbook(branch.inverse))}")
        amounts.append(amount)
        sensitivities.append(sensitivity)
    if not equations or foreign_functions([*amounts, *sensitivities]):
        return None
    comment = equations[0] if not fee.piecewise and own_use is None and sign > 0 else comment
    return Routine(
        "inverse", "inverse_slope", "users", comment, (_by_branch(fee, amounts), _by_branch(fee, sensitivities))
    )


def kinks_routine(name: str, table: str, derivations: Iterable[Derivation]) -> Routine:
    kinks = dict.fromkeys(_closed(own, kink) for own in derivations for kink in own.kinks)
    return Routine("kinks", name, table, "The amounts at which a formula may change.", tuple(kinks))


_ASSUMED = {"positive": ">", "negative": "<", "nonnegative": ">=", "nonpositive": "<=", "nonzero": "!=", "zero": "=="}


def assumed_conditions(needs: Needs) -> list[sp.Basic] | None:
    """Return what SymPy assumed of the symbols, and may have simplified by, or None if that is more than signs."""
    weak = {"positive": "nonnegative", "negative": "nonpositive"}  # the amount may be zero at a bound
    facts = [(real(name), fact) for name, fact in needs.assumed]
    facts += [(AMOUNT, weak.get(fact, fact)) for fact in needs.variable if fact != "nonzero"]
    if any(fact not in _ASSUMED for _, fact in facts):
        return None
    return [sp.Rel(symbol, 0, _ASSUMED[fact], evaluate=False) for symbol, fact in facts]


def on_branch(derivation: Derivation, branch: Formulas, conditions: list[sp.Basic]) -> list[sp.Basic]:
    """Return conditions that need hold only on the pieces that take this branch."""
    if branch.conditions and conditions and not is_envelope(derivation):
        conditions = [selection([(all_of(*conditions), all_of(*branch.conditions)), (sp.true, sp.true)])]
    return [_closed(derivation, condition) for condition in conditions]

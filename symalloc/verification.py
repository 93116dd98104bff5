"""Checks answers against the expressions as the user wrote them, in mpmath.

The certificate trusts the generated code, so it cannot see a fault in our own rewriting. A witness records what that
code gave for a value and a slope at one row's amount, and both are worked out again here in high precision. An
objective that cancels in float64 is also summed again here.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from symalloc.data.dataset import Dataset
from symalloc.data.rows import format_amount, function_values
from symalloc.errors import ConvergenceError
from symalloc.numeric.certificate.witnesses import Witness, plain_cell
from symalloc.numeric.presolve.result import Result
from symalloc.runtime.lanes import Array, take
from symalloc.runtime.program import Curve
from symalloc.runtime.tolerances import EPS, LAST_STEP, MOST_SENSITIVITY, SETTLED, STEEP
from symalloc.symbolic.codegen.source import Model
from symalloc.symbolic.model.expressions import Written
from symalloc.symbolic.model.precise import Number, arithmetic, limit_at, value_at

DIGITS = 40  # a difference quotient takes this many twice over
USUAL_DIGITS = 3 * DIGITS
MOST_DIGITS = 2_000  # enough for any cancellation within the range of float64
ROUNDING_SHARE = 0.1  # of the allowance on the gap, which the objective's rounding may take
MARGIN = 64.0  # on the first-order estimates of rounding
MOST_EXACT_ROWS = 5_000  # about a second's work


class _Term(NamedTuple):
    """One of the functions that a curve's code adds up."""

    weight: float
    written: Written
    columns: dict[str, Any]  # the values of its symbols in the witness's row


def _terms(model: Model, curve: Curve, witness: Witness) -> list[_Term]:
    """Return the terms of a curve: the function itself, or the weighted parts of a net function."""
    columns = dict(zip(curve.columns, witness.columns, strict=True))
    if not curve.parts:
        role = curve.title.role
        place = getattr(model.code.program, role).index(curve)
        shape = model.of(role)[place].shape
        return [_Term(shape.title.sign, shape.written, columns)]
    capacity_price, fee_weight = witness.charges
    weights = {"eta": fee_weight, "mu": -fee_weight, "phi": -capacity_price}
    terms = []
    for role, place, names in curve.parts:
        if weights[role]:
            shape = model.of(role)[place].shape
            own_columns = {old: columns[new] for old, new in names}
            terms.append(_Term(weights[role] * shape.title.sign, shape.written, own_columns))
    return terms


def _disagreement(terms: list[_Term], witness: Witness, digits: int) -> str | None:
    """Return a description of how the witness differs from the sum of the terms, or None if they agree.

    The code may be off by its own rounding, and by what the function does within rounding of the point.
    """
    at = witness.at
    with arithmetic(digits) as mp:

        def exact(point: Number) -> Number:
            values = [
                value_at(mp, term.written.expression, term.columns | {term.written.variable.name: point})
                for term in terms
            ]
            return mp.nan if None in values else mp.fdot(values, [term.weight for term in terms])

        # The slope is taken just clear of the point, where another piece may still apply.
        step = mp.mpf(10) ** -DIGITS * math.copysign(min(abs(at), abs(witness.room)), witness.room)
        points = [mp.mpf(at) * (1 + side * mp.mpf(SETTLED)) for side in (0, -1, 1)]
        checks = [("value", witness.value, witness.value_error, [exact(point) for point in points])]
        if abs(at) > 1 / MOST_SENSITIVITY and step and abs(witness.slope) < STEEP:
            slopes = [(exact(point + 2 * step) - exact(point + step)) / step for point in points]
            checks.append(("slope", witness.slope, witness.slope_error + abs(witness.value / step) * mp.eps, slopes))
        for what, found, error, (true, *nearby) in checks:
            spread = sum(abs(other - true) for other in nearby if not mp.isnan(other))
            if abs(found - true) > MARGIN * error + spread + LAST_STEP * abs(true) + 1 / MOST_SENSITIVITY:
                fact = f"its {what} at {format_amount(at)} is {mp.nstr(true, 10)}"
                return f"{fact}, and the code says {format_amount(found)}"
    return None


def check_witnesses(model: Model, witnesses: Sequence[Witness]) -> None:
    """Raise if the generated code disagrees with the written expressions at any of the witnesses."""
    program = model.code.program
    curves = {curve.name: curve for curve in (*program.eta, *program.mu, *program.phi, *program.net)}
    for witness in witnesses:
        curve = curves[witness.curve]
        terms = _terms(model, curve, witness)
        if not math.isfinite(witness.value) or not _disagreement(terms, witness, USUAL_DIGITS):
            continue
        fault = _disagreement(terms, witness, MOST_DIGITS)  # the written form may cancel in the usual digits
        if fault:
            raise ConvergenceError(
                f"The code generated for {curve.stated} is wrong in row {witness.row!r}: {fault}. "
                "No answer can be trusted. Please report this; another spelling of the function may avoid it."
            )


def needs_exact_objective(result: Result) -> bool:
    """Return whether the objective cancels in float64."""
    found = result.certificate
    return not found.value_error <= ROUNDING_SHARE * found.allowance and type(result.y) is np.ndarray


def exact_objective(model: Model, data: Dataset, y: Array, value_error: float) -> float | None:
    """Return the fees less the costs in mpmath, or None if the problem is large or some term has no finite value.

    `value_error` bounds the error of that sum in float64.
    """
    if data.size > MOST_EXACT_ROWS:
        return None
    with arithmetic(USUAL_DIGITS + int(max(-math.log10(value_error), 0))) as mp:
        x = [mp.zero] * len(data.labels)
        terms = []
        for code, amount in zip(data.codes.tolist(), y.tolist(), strict=True):
            x[code] += amount
        for role, sign, amounts in (("eta", data.form.objective_sign, y.tolist()), ("mu", -1, x)):
            for group in data.layout.groups[role]:
                shape = model.of(role)[group.shape].shape
                columns = function_values(data, role, group)
                for k, row in enumerate(range(group.count) if group.rows is None else group.rows):
                    written = shape.written
                    if shape.originals is not None and group.entries is not None:
                        written = shape.originals.get(int(group.entries[k]), written)
                    values = {name: plain_cell(take((column.values,), k)[0]) for name, column in columns.items()}
                    value = limit_at(mp, written.expression, values, written.variable.name, mp.mpf(amounts[row]))
                    if value is None:
                        return None
                    terms.append(sign * value)
        objective = mp.fsum(terms)
        rounding = value_error / EPS * mp.eps
        return 0.0 if abs(objective) <= rounding else float(objective)  # it may cancel in every digit kept


def with_exact_objective(model: Model, data: Dataset, result: Result) -> Result:
    """Return the result with its objective evaluated in mpmath, where that can be done."""
    found = result.certificate
    objective = exact_objective(model, data, result.y, found.value_error)
    if objective is None:
        return result
    return result._replace(certificate=found._replace(objective=objective, value_error=EPS * abs(objective)))

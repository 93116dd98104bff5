"""Answers against the expressions as the user wrote them, in mpmath."""

from __future__ import annotations

import math

import numpy as np

from symalloc.codegen.source import Model
from symalloc.data.dataset import Dataset
from symalloc.data.rows import amount, function_values
from symalloc.engine.core import Result
from symalloc.engine.witnesses import Witness
from symalloc.errors import ConvergenceError
from symalloc.model.expressions import read_function
from symalloc.model.precise import Number, arithmetic, limit_at, value_at
from symalloc.model.shapes import Shape
from symalloc.runtime.tolerances import EPS, LAST_STEP, SETTLED, SOFTEST, STEEP

DIGITS = 40  # a difference quotient takes this many twice over
USUAL_DIGITS, MOST_DIGITS = 3 * DIGITS, 2_000  # the second covers any cancellation within the range of float64
MARGIN = 64.0  # on the first-order estimates of rounding
MOST_EXACT_ROWS = 5_000  # about a second's work


def _disagreement(shape: Shape, witness: Witness, digits: int) -> str | None:
    """The code may be off by its own rounding, and by what the function does within rounding of the point."""
    name, at = shape.written.variable.name, witness.at
    with arithmetic(digits) as mp:

        def exact(point: Number) -> Number:
            value = value_at(mp, shape.written.expression, witness.columns | {name: point})
            return mp.nan if value is None else value

        # The slope is taken just clear of the point, where another piece may still apply.
        step = mp.mpf(10) ** -DIGITS * math.copysign(min(abs(at), abs(witness.room)), witness.room)
        points = [mp.mpf(at) * (1 + side * mp.mpf(SETTLED)) for side in (0, -1, 1)]
        checks = [("value", witness.value, witness.value_error, [exact(point) for point in points])]
        if abs(at) > 1 / SOFTEST and step and abs(witness.slope) < STEEP:
            slopes = [(exact(point + 2 * step) - exact(point + step)) / step for point in points]
            checks.append(("slope", witness.slope, witness.slope_error + abs(witness.value / step) * mp.eps, slopes))
        for what, found, error, (true, *nearby) in checks:
            spread = sum(abs(other - true) for other in nearby if other == other)
            if abs(found - true) > MARGIN * error + spread + LAST_STEP * abs(true) + 1 / SOFTEST:
                return f"its {what} at {amount(at)} is {mp.nstr(true, 10)}, and the code says {amount(found)}"
    return None


def check_witnesses(model: Model, witnesses: list[Witness]) -> None:
    program = model.code.program
    curves = (*program.eta, *program.mu, *program.phi)
    shapes = {
        curve.name: (curve, derivation.shape) for curve, derivation in zip(curves, model.derivations, strict=True)
    }
    for witness in witnesses:
        curve, shape = shapes[witness.curve]
        suspect = math.isfinite(witness.value) and _disagreement(shape, witness, USUAL_DIGITS)
        if suspect and (fault := _disagreement(shape, witness, MOST_DIGITS)):
            raise ConvergenceError(
                f"The code generated for {curve.role} = {curve.text} is wrong in row {witness.row!r}: {fault}. "
                "No answer can be trusted. Please report this; another spelling of the function may avoid it."
            )


def with_exact_objective(model: Model, data: Dataset, result: Result) -> Result:
    """Where the objective cancels in float64, and the problem is small, evaluate it in mpmath instead."""
    found = result.certificate
    if found.value_error <= 0.1 * found.allowance or type(result.y) is not np.ndarray or data.count > MOST_EXACT_ROWS:
        return result
    with arithmetic(USUAL_DIGITS + int(max(-math.log10(found.value_error), 0))) as mp:
        x, terms = [mp.zero] * len(found.x), []
        for code, y in zip(data.codes.tolist(), result.y.tolist(), strict=True):
            x[code] += y
        for role, sign, amounts in (("eta", 1, result.y.tolist()), ("mu", -1, x)):
            for group in data.layout.groups[role]:
                shape = model.of(role)[group.shape].shape
                columns = {
                    name: column.full(group.count) for name, column in function_values(data, role, group).items()
                }
                for k, row in enumerate(range(group.count) if group.rows is None else group.rows):
                    written = shape.written
                    if shape.originals is not None and group.entries is not None:
                        written = read_function(shape.originals[int(group.entries[k])], role, role)
                    values = {name: float(column[k]) for name, column in columns.items()}
                    value = limit_at(mp, written.expression, values, written.variable.name, mp.mpf(amounts[row]))
                    if value is None:
                        return result
                    terms.append(sign * value)
        objective = float(mp.fsum(terms))
    return result._replace(certificate=found._replace(objective=objective, value_error=EPS * abs(objective)))

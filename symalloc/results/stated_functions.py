"""Evaluates a problem's functions at any amounts, within their bounds or not.

A solve evaluates a function only within its bounds, and only after proving it convex there. Nothing here needs either.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from symalloc.data.bounds import spans
from symalloc.data.columns import measured
from symalloc.data.layout import Group
from symalloc.data.rows import Rows, function_values
from symalloc.errors import DomainError
from symalloc.numeric.canonical.problem import CanonicalProblem
from symalloc.numeric.passes.blocks import Block
from symalloc.runtime.lanes import Array, take
from symalloc.runtime.tolerances import FEASIBLE, NEAR, NEGLIGIBLE_AMOUNT, ROUNDING
from symalloc.symbolic.analysis.evaluation import evaluate
from symalloc.symbolic.analysis.vectors import VectorLowering
from symalloc.symbolic.model.expressions import real
from symalloc.symbolic.model.shapes import Shape

STEP_RATIO = 16.0  # between the distances from which a limit is approached
LEAST_POLE_GROWTH = 0.99  # of a function's change from one such step to the next, which for a logarithm is 1


def _limits(block: Block, at: Array) -> Array:
    """Return the limit of each row's function at its amount, from a side on which it is real, or else NaN."""
    step = np.where(at == 0.0, NEGLIGIBLE_AMOUNT, ROUNDING * np.abs(at))
    limits = np.full(len(at), np.nan)
    for side in (1.0, -1.0):
        nearest, middle, farthest = (block.written_values(at + side * step * STEP_RATIO**k) for k in range(3))
        change = np.abs(nearest - middle)
        diverges = (change > NEAR * np.abs(nearest)) & (change >= LEAST_POLE_GROWTH * np.abs(middle - farthest))
        limit = np.where(diverges, np.copysign(np.inf, nearest - middle), nearest)
        limits = np.where(np.isnan(limits), limit, limits)
    return limits


class StatedFunction:
    """One function over all the rows of its table, at one amount in each. Its values have the user's own sign."""

    def __init__(self, problem: CanonicalProblem, role: str, shapes: tuple[Shape, ...], amounts: Array) -> None:
        self.data = problem.data
        self.role = role
        self.title = self.data.usages[role].title
        self.shapes = shapes
        self.amounts = amounts
        self.curves = problem.curves(role)
        self.blocks: list[tuple[Group, Block]] = []
        for group in self.data.layout.groups[role]:
            # Each row is held at its amount, as a function may have endless pieces within its own bounds.
            held = measured(amounts[_places(group)])
            rows = Rows(group.count, held, held, function_values(self.data, role, group), group.rows)
            curve = self.curves[group.shape]
            if curve.pieces is not None:  # listing the pieces would refuse an amount at which one is not real
                curve = curve._replace(pieces=curve.pieces._replace(tabled=False))
            self.blocks.append((group, Block(curve._replace(fragile=False), problem.backend.functions, rows)))

    def _values_at(self, amounts: Array) -> Array:
        """Return the values at these amounts, with the limit in place of 0/0. A blank row has the value zero."""
        values = np.zeros(len(amounts))
        for group, block in self.blocks:
            at = amounts[_places(group)]
            found = block.written_values(at)
            if np.isnan(found).any():
                found = np.where(np.isnan(found), _limits(block, at), found)
            values[_places(group)] = self.title.sign * found
        return values

    def _undefined_rows(self) -> Iterator[tuple[Group, Array]]:
        """Yield masks of the rows in which the formula is not real, although its stable form may be."""
        for group, block in self.blocks:
            shape = self.shapes[group.shape]
            columns = take(tuple(block.rows.values[name].values for name in shape.columns), slice(None))
            points = dict(zip(map(real, shape.columns), columns, strict=True))
            points[shape.variable] = self.amounts[_places(group)]
            yield group, np.isnan(evaluate(VectorLowering(shape).whole(), points))
        for role, group, side, end in spans(self.data):
            if role == self.role:  # `interp` has no value beyond its points
                at = self.amounts[_places(group)]
                yield group, at < end if side == "lower" else at > end

    def values(self, nearest_in_bounds: Array, tolerances: Array | float) -> Array:
        """Return each row's value, which is NaN where it is not real.

        An amount that is within its tolerance of the bounds has a value if the bound has, since a sum rounds.
        """
        values = self._values_at(self.amounts)
        distances = np.abs(self.amounts - nearest_in_bounds)
        is_outside = distances > tolerances
        if is_outside.any():
            for group, is_undefined in self._undefined_rows():
                rows = _places(group)
                values[rows] = np.where(is_undefined & is_outside[rows], np.nan, values[rows])
        is_rounded_off = ~np.isfinite(values) & ~is_outside & (distances > 0.0)
        return np.where(is_rounded_off, self._values_at(nearest_in_bounds), values) if is_rounded_off.any() else values

    def tolerance(self, values: Array, sizes: Array) -> float:
        """Return the tolerance on the sum of the values. `sizes` holds the magnitude summed in each amount.

        As in the certificate, it is FEASIBLE times the values, and times the slopes by the sizes.
        """
        changes = np.abs([self._values_at(self.amounts + side * FEASIBLE * sizes) - values for side in (-1.0, 1.0)])
        changes[np.isinf(changes)] = np.nan
        may_jump = any(block.curve.title.nonconvex for _, block in self.blocks)
        change = np.fmin(*changes) if may_jump else np.fmax(*changes)  # a jump is no slope
        return float(FEASIBLE * np.abs(values[np.isfinite(values)]).sum() + np.nansum(change))

    def rounding_error(self) -> float:
        """Return a bound on the rounding error in the sum of the values."""
        total = 0.0
        for group, block in self.blocks:
            try:
                with_pieces = Block(self.curves[group.shape], block.functions, block.rows)
            except DomainError:  # of a condition that the formula as written does not reach
                continue
            errors = with_pieces.measure(self.amounts[_places(group)])["value_error"]
            total += float(errors[np.isfinite(errors)].sum())
        return total


def _places(group: Group) -> Array | slice:
    """Return the index that picks a group's rows from its table."""
    return slice(None) if group.rows is None else group.rows

"""The limits as they were stated, without the users' rows. `data/limit_parts.py` works out their totals."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any, NamedTuple

from symalloc.data.row_names import shown_label
from symalloc.data.schema import Source, Usage
from symalloc.runtime.lanes import Array, Formula

MOST_TOTALS = 20_000_000  # in all the limits of a problem
MOST_LIMIT_ENTRIES = 200_000_000  # that are not zero, in the matrices of all its limits


class LimitFormula(NamedTuple):
    """A limit's use, or one of its bounds, as formulas in each user's columns.

    `expressions` holds a pair in SymPy for each shape. For a use that is the slope in y and the constant. For a bound
    it is the value, and the magnitude summed in that. `role` is the key for `Dataset.sources` and `function_values`.
    """

    role: str
    usage: Usage
    sources: dict[str, Source]
    expressions: tuple[tuple[Any, Any], ...]
    functions: tuple[Formula, ...]  # each computes one shape's pair, from its `symbols` and then its `numbers`
    written: tuple[Any, ...]  # each shape in the user's own symbols
    given: Any = None  # the argument itself, if it is text, a number or a SymPy expression


class LabelledValues(NamedTuple):
    """Bounds whose labels all have the same count of parts. `parts` holds an array for each."""

    parts: tuple[Array, ...]
    values: Array

    def shown_label(self, entry: Any) -> str:
        """Return one label as a message quotes it."""
        parts = [shown_label(part[entry]) for part in self.parts]
        return f"({', '.join(parts)})" if len(parts) > 1 else parts[0]


class BoundsByLabel(NamedTuple):
    """A bound that was given as a mapping. Labels of whole groups come before those that also have a step."""

    blocks: tuple[LabelledValues, ...]


class GroupedLimit(NamedTuple):
    """A `symalloc.Limit`. A side with no bound is infinite."""

    name: Hashable
    use: LimitFormula
    by: tuple[Hashable, ...]
    along: Hashable | None
    lower: float | LimitFormula | BoundsByLabel
    upper: float | LimitFormula | BoundsByLabel

    @property
    def headers(self) -> tuple[Hashable, ...]:
        """The columns that tell its totals apart."""
        return self.by if self.along is None else (*self.by, self.along)

    @property
    def formulas(self) -> list[LimitFormula]:
        return [own for own in (self.use, self.lower, self.upper) if isinstance(own, LimitFormula)]


class MatrixLimit(NamedTuple):
    """A checked copy of a SciPy `LinearConstraint`, with a bound on each side of each line."""

    name: Hashable
    matrix: Any  # a SciPy CSR array
    lower: Array
    upper: Array


StatedLimit = GroupedLimit | MatrixLimit

"""The limits as the user states them, and how they are read against the tables' headers."""

from __future__ import annotations

import dataclasses
import math
import numbers
import reprlib
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp

from symalloc.backends.loading import Generated
from symalloc.data.columns import to_number
from symalloc.data.dataset import Dataset
from symalloc.data.given_limits import bounds_by_label, is_matrix, matrix_limit
from symalloc.data.schema import SIDES, bind
from symalloc.data.stated_limits import BoundsByLabel, GroupedLimit, LimitFormula, MatrixLimit, StatedLimit
from symalloc.data.tables import kind_of, loosely, name_of, shown, suggestion
from symalloc.errors import DataWarning, InputError, warn
from symalloc.runtime.program import Title
from symalloc.symbolic.analysis.lines import line_of
from symalloc.symbolic.analysis.vectors import span_formulas
from symalloc.symbolic.codegen.source import definitions_of, module_source
from symalloc.symbolic.model.jumps import divided_once
from symalloc.symbolic.model.relations import is_relation
from symalloc.symbolic.model.shapes import Reader, Shape

_MOST_HEADERS_SHOWN = 8
_PLAIN = str | sp.Basic | numbers.Number  # statements that can be kept, and compared, as they are
_BRIEF = reprlib.Repr()
_BRIEF.maxstring = _BRIEF.maxother = 200


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Limit:
    """Linear constraints on groups of users: ``lower <= the sum of use over each group <= upper``.

    `use` is affine in ``y``, and is stated as `eta` is. `by` names a column of labels, or a list of them. Without it,
    all users are one group. `along` names a column of numbers or dates, and each group's running total is then limited
    after each of its values. A bound is a number; an expression in columns and parameters, on which the rows of a total
    agree; or a mapping or Series by label, in which a group that is left out has no bound.
    """

    use: Any = "y"
    _: dataclasses.KW_ONLY
    by: Hashable | Sequence[Hashable] | None = None
    along: Hashable | None = None
    lower: Any = None
    upper: Any = None

    def __repr__(self) -> str:
        arguments = [_brief(self.use)]
        for name in ("by", "along", *SIDES):
            if getattr(self, name) is not None:
                arguments.append(f"{name}={_brief(getattr(self, name))}")
        return f"Limit({', '.join(arguments)})"


def _brief(value: Any) -> str:
    """Return an argument on one line, cut short if it is long."""
    return f"<Series of {len(value)}>" if hasattr(value, "iloc") and value.ndim == 1 else _BRIEF.repr(value)


def _is_same(given: object, formula: object) -> bool:
    """Return whether a formula was read from this very statement."""
    if not isinstance(formula, LimitFormula) or not isinstance(given, _PLAIN):
        return False
    return type(given) is type(formula.given) and given == formula.given


def _line(shape: Shape) -> tuple[sp.Expr, sp.Expr]:
    """Return the slope and the constant of a use."""
    line = line_of(shape)
    if line is None:
        raise InputError(
            f"{shape.stated()} is not affine in y. A use that is curved or kinked needs a capacity, with phi in y."
        )
    return line.slope, line.intercept


def _bound(shape: Shape) -> tuple[sp.Expr, sp.Expr]:
    """Return the formula of a bound, and the magnitude summed in it."""
    ends = span_formulas(shape)
    assert ends is not None
    bound = ends[SIDES.index(shape.role)]
    return bound, sp.Add(*(sp.Abs(term, evaluate=False) for term in sp.Add.make_args(bound)), evaluate=False)


def _read_formula(reader: Reader, given: Any, name: Hashable, part: str) -> LimitFormula:
    """Read the `part` of a limit that is its "use", or its "lower" or "upper" bound."""
    role = f"limits[{name!r}].{part}"
    if is_relation(given, role):
        raise InputError(f"{role} is a relation. Give the use alone, and its bounds as lower= and upper=.")
    shapes, usage = reader.read(given, Title(part, role, "y"))
    pairs = tuple(map(_line if part == "use" else _bound, shapes))
    functions = []
    for pair, needs in zip(pairs, usage.needs, strict=True):
        columns = (*needs.symbols, *needs.numbers)
        found = definitions_of("", "limit", "A limit.", columns, tuple(map(divided_once, pair)), columns)
        functions.append(Generated(module_source("A limit.", found, "numpy"), "limit"))
    sources = {own: bind(usage.title, own, reader.tables) for needs in usage.needs for own in needs.symbols}
    written = tuple(shape.written.expression for shape in shapes)
    return LimitFormula(
        role, usage, sources, pairs, tuple(functions), written, given if isinstance(given, _PLAIN) else None
    )


def _read_bound(
    reader: Reader, given: Any, limit: GroupedLimit, side: str, earlier: object
) -> float | LimitFormula | BoundsByLabel:
    """Read one bound of a limit. The `earlier` one serves if it was stated in the same way."""
    place = f"Limit {limit.name!r}: {side}"
    if given is None:
        return -math.inf if side == "lower" else math.inf
    if isinstance(earlier, LimitFormula) and _is_same(given, earlier):
        return earlier
    if hasattr(given, "items") and not hasattr(given, "columns"):
        return bounds_by_label(given, limit, place)
    if isinstance(given, str) and given in reader.tables["users"].headers and not given.isidentifier():
        given = f"`{given}`"
    if isinstance(given, str) or (isinstance(given, sp.Basic) and not given.is_Number):
        return _read_formula(reader, given, limit.name, side)
    if not isinstance(given, numbers.Number | sp.Number) and getattr(given, "shape", None) != ():
        raise InputError(
            f"{place} must be a number, an expression, or a mapping by label, not {kind_of(given)}. "
            "Put values for each row in a column of users, and give its name."
        )
    value = to_number(given, place)
    if math.isnan(value):
        raise InputError(f"{place} is NaN. A bound that does not apply is None, inf or -inf.")
    return value


def _header(reader: Reader, given: Any, name: Hashable, argument: str) -> Hashable:
    """Return the header of the users' column, or the name of the level of their index, that `by` or `along` names."""
    users = reader.tables["users"]
    if not isinstance(given, Hashable) or given is None:
        raise InputError(f"Limit {name!r}: {argument} takes the name of a column of users, not {kind_of(given)}.")
    given = name_of(given)
    if users.labels(given) is not None or (argument == "by" and loosely(given) == loosely(reader.by)):
        header = users.find(given)
        return given if header is None else header
    hint = suggestion(given, users.headers)
    if reader.tables["classes"].find(given) is not None:
        hint = " It is a column of classes. Repeat it in users."
    raise InputError(f"Limit {name!r}: {argument}={shown(given)} is not a column of users.{hint}")


def _is_equal_use(use: LimitFormula, other: LimitFormula) -> bool:
    """Return whether two uses are the same function of each user's row, however they are spelled."""
    if (use.usage.by, use.usage.labels, len(use.written)) != (other.usage.by, other.usage.labels, len(other.written)):
        return False
    for field in ("shapes", "numbers"):
        if not np.array_equal(getattr(use.usage, field), getattr(other.usage, field)):
            return False
    pairs = zip(sp.flatten(use.expressions), sp.flatten(other.expressions), strict=True)
    return all(one == another or sp.expand(one - another) == 0 for one, another in pairs)


def _read_limit(reader: Reader, name: Hashable, given: object, earlier: StatedLimit | None = None) -> StatedLimit:
    """Read one limit, which in a re-solve replaces the `earlier` one."""
    if not isinstance(given, Limit) and not is_matrix(given):
        raise InputError(
            f"Limit {name!r} must be a symalloc.Limit or a scipy.optimize.LinearConstraint, not {kind_of(given)}."
        )
    if earlier is not None and isinstance(given, Limit) != isinstance(earlier, GroupedLimit):
        kind = "LinearConstraint" if isinstance(earlier, MatrixLimit) else "Limit"
        raise InputError(f"Limit {name!r} is a {kind} in the problem, and only another {kind} can replace it.")
    if not isinstance(given, Limit):
        return matrix_limit(name, given)
    if isinstance(earlier, GroupedLimit):
        use = earlier.use
        if not _is_same(given.use, use) and not _is_equal_use(_read_formula(reader, given.use, name, "use"), use):
            raise InputError(
                f"Limit {name!r} has the use {use.written[0]} in the problem, and its replacement must have the same. "
                "For another use, state a new Problem."
            )
    else:
        use = _read_formula(reader, given.use, name, "use")
        if all(slope == 0 for slope, _ in use.expressions) and any(written != 0 for written in use.written):
            warn(f"The use of limit {name!r} has no y, so it limits nothing. For a weight w, write w*y.", DataWarning)
    columns: Any = () if given.by is None else given.by
    if not isinstance(columns, list | tuple) or columns in reader.tables["users"].headers:
        columns = [columns]
    by = tuple(_header(reader, own, name, "by") for own in columns)
    along = None if given.along is None else _header(reader, given.along, name, "along")
    limit = GroupedLimit(name, use, by, along, -math.inf, math.inf)
    if len(set(limit.headers)) < len(limit.headers):
        raise InputError(f"Limit {name!r} names a column twice, in {list(limit.headers[:_MOST_HEADERS_SHOWN])}.")
    lower, upper = (_read_bound(reader, getattr(given, s), limit, s, getattr(earlier, s, None)) for s in SIDES)
    return limit._replace(lower=lower, upper=upper)


def limits_by_name(limits: Any) -> Mapping[Hashable, Any]:
    """Return the argument `limits` as a mapping, which is empty if there are none."""
    if limits is None:
        return {}
    if not isinstance(limits, Mapping):
        raise InputError(
            f"limits must be a mapping of names to limits, such as {{'regions': Limit(...)}}, not {kind_of(limits)}."
        )
    return limits


def read_limits(reader: Reader, limits: Mapping[Hashable, Any]) -> tuple[StatedLimit, ...]:
    """Read the limits of a problem."""
    return tuple(_read_limit(reader, name, given) for name, given in limits.items())


def replaced_limits(data: Dataset, limits: object) -> tuple[StatedLimit, ...]:
    """Return a problem's limits, with those of a re-solve in place of their namesakes."""
    stated = {limit.name: limit for limit in data.limits}
    given = limits_by_name(limits)
    for name in given:
        if name not in stated:
            hint = suggestion(name, stated) or " A re-solve only replaces those that Problem(limits=...) has."
            raise InputError(f"There is no limit {shown(name)}.{hint}")
    if given:
        tables = {title: data.first_table(title) for title in data.headers}
        reader = Reader(tables, data.form.by, on_dask=False, whole=data.form.integer is True)
        stated |= {name: _read_limit(reader, name, own, stated[name]) for name, own in given.items()}
    return tuple(stated.values())

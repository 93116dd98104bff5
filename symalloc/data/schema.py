"""Describes what a model asks of its tables, and finds the column that each symbol stands for."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from symalloc.data.labels import NO_CLASS, as_labels, positions
from symalloc.data.tables import Table, shown, suggestion
from symalloc.errors import InputError
from symalloc.runtime.lanes import Array, Formula, Vectors
from symalloc.runtime.program import Title

ROLES = ("eta", "mu", "phi")
SIDES = ("lower", "upper")
SENSES = ("<=", "==", ">=")
_MOST_HEADERS_SHOWN = 8


class Needs(NamedTuple):
    """What one function shape reads."""

    symbols: tuple[str, ...]  # looked up in the tables
    numbers: tuple[str, ...]  # lifted out of expressions that differ only in them; then those in `Usage.arrays`
    assumed: tuple[tuple[str, str], ...]  # a symbol, and something that SymPy assumed of it
    variable: tuple[str, ...]  # what SymPy assumed of the variable
    vectors: tuple[str, ...] = ()  # the symbols that stand for array columns
    alike: tuple[tuple[str, ...], ...] = ()  # those that need one length in each row
    ascending: tuple[str, ...] = ()
    span: Formula | None = None  # from `symbols` and `numbers`, the least and the most amount that it allows
    # Where `interp` lies in a branch: whether that allows an amount, which it takes first; and where that may change.
    allows: Formula | None = None
    edges: Formula | None = None


class Usage(NamedTuple):
    """Which shape, and which lifted numbers, each row has for one role.

    An entry is one expression as the user gave it. `by` says whether there is one for "all" rows, one for each class
    "label", or one for each "row". `needs` has one member for each shape.
    """

    title: Title
    by: str
    needs: tuple[Needs, ...]
    shapes: Any = ()  # for each entry, its shape
    numbers: Any = ()  # for each place in `Needs.numbers`, its value in each entry
    labels: Any = ()
    stated_in_y: bool = False  # whether this use in x was written as each user's own, which results then show
    arrays: Mapping[str, Vectors] = {}  # for some names in `Needs.numbers`, each entry's vector, such as its knots

    def entries(self, labels: Array, wanted: Array, positional: bool) -> Array:
        """Return each class's entry. Only `wanted` classes need one.

        With `positional`, a sequence of expressions follows the order of the classes. Otherwise its positions are
        labels.
        """
        role = self.title.name
        if self.by == "row" and positional:
            if len(self.shapes) != len(labels):
                raise InputError(f"{role} has {len(self.shapes)} expressions, but there are {len(labels)} classes.")
            return np.arange(len(labels))
        keys = np.arange(len(self.shapes)) if self.by == "row" else as_labels(list(self.labels))
        found = positions(labels, keys)
        absent = (found == NO_CLASS) & wanted
        if absent.any():
            hint = " A sequence needs the labels 0 to m-1, or a classes table." if self.by == "row" else ""
            raise InputError(f"{role} has no expression for class {shown(labels[absent.argmax()])}.{hint}")
        return found


class RowCount(NamedTuple):
    """The count of a table's rows that a Sum over them states: `terms`, plus the value of any `parameter`."""

    stated: str  # the Sum, as messages quote it
    table: str
    terms: int
    parameter: str | None


class Form(NamedTuple):
    """A problem without its data."""

    usages: Mapping[str, Usage]  # of each role, and of each of the SIDES that is a formula
    sense: str
    by: Hashable = "class"
    bounds: tuple[Hashable, Hashable] = SIDES  # the users': a header, or the pair (side, number)
    integer: Hashable = False  # True, or the header of the column that says which users take whole amounts
    names: tuple[Hashable, ...] = ()  # of the capacities, if they were given as a mapping
    uses: tuple[str, ...] = ()  # with several or with limits, each one's key among the `usages`, in place of "phi"
    senses: tuple[str, ...] = ()
    row_counts: tuple[RowCount, ...] = ()
    limits: tuple[Hashable, ...] = ()  # their names

    @property
    def is_equality(self) -> bool:
        return self.sense == "=="

    @property
    def has_own_use(self) -> bool:
        """Whether there is one capacity, of which each user has its own use."""
        return not self.uses and self.usages["phi"].title.variable == "y"

    @property
    def objective_sign(self) -> int:
        """The factor from the objective as stated to the fee that is maximised: -1 for a cost."""
        return self.usages["eta"].title.sign

    @property
    def use_sign(self) -> int:
        """The factor from the one use as stated to the use that is limited from above: -1 for ">="."""
        return 1 if self.uses else self.usages["phi"].title.sign

    @property
    def use_signs(self) -> Array:
        return np.array([-1.0 if sense == ">=" else 1.0 for sense in self.senses])

    @property
    def equalities(self) -> Array:
        return np.array([sense == "==" for sense in self.senses])

    def uses_in(self, table: str) -> dict[int, str]:
        """Return, among several capacities, the place and the key of each one that this table's rows use."""
        return {k: key for k, key in enumerate(self.uses) if self.usages[key].title.table == table}


def by_name(form: Form, figures: Array) -> Any:
    """Return a figure for each capacity as the user sees it: a dict if they have names, and else one float."""
    return dict(zip(form.names, figures.tolist(), strict=True)) if form.names else figures.item(0)


class Source(NamedTuple):
    """The address of a column: the title of its table, and its header there."""

    table: str
    header: Hashable


def bind(title: Title, name: str, tables: dict[str, Table]) -> Source:
    """Return the column that the symbol `name` stands for in the function `title`.

    An exact header wins, in the order users, classes, parameters. Failing that, a single loose match serves.
    """
    role = title.name
    of_users = title.table == "users"
    searched = [table for table in tables.values() if of_users or table.title != "users"]
    for table in searched:
        if name in table.headers:
            return Source(table.title, name)
    if name in ("x", "y"):
        whose = "a class's total" if name == "x" else "a user's amount"
        advice = "columns and parameters" if title.role in SIDES else title.variable
        raise InputError(
            f"{role} contains {name}, which is {whose}. Write {role} in {advice}, or add a column named {name!r}."
        )
    matches = [Source(table.title, header) for table in searched for header in table.loose_matches(name)]
    if len(matches) == 1:
        return matches[0]
    if matches:
        listed = " and ".join(f"{match.header!r} of {match.table}" for match in matches)
        raise InputError(f"The symbol {name!r} in {role} matches {listed}. Rename one to exactly {name!r}.")
    for table in searched:
        table.refuse_misread(name)
        table.refuse_title(name)
    headers = [header for table in searched for header in table.headers]
    hint = suggestion(name, [*headers, title.variable])
    if not of_users and tables["users"].loose_matches(name):
        hint = f" It is a column of users, but {role} belongs to a class."
        if title.role == "phi":
            hint += f" For each user's own use, write phi in y, such as {name}*y."
    elif name in ("e", "E"):
        hint += " For Euler's number, write exp(1)."
    elif name == "inf":
        hint = " For infinity, write oo."
    elif not hint and headers:
        more = ", ..." if len(headers) > _MOST_HEADERS_SHOWN else ""
        hint = f" They have {', '.join(map(shown, headers[:_MOST_HEADERS_SHOWN]))}{more}."
    places = ", ".join(table.title for table in searched[:-1]) + " or parameters"
    raise InputError(f"The symbol {name!r} in {role} has no column in {places}.{hint}")


_ASSUMPTIONS = {
    "positive": lambda v: v > 0,
    "negative": lambda v: v < 0,
    "nonnegative": lambda v: v >= 0,
    "nonpositive": lambda v: v <= 0,
    "nonzero": lambda v: v != 0,
    "zero": lambda v: v == 0,
    "integer": lambda v: v == np.round(v),
    "noninteger": lambda v: v != np.round(v),
    "even": lambda v: v % 2 == 0,
    "odd": lambda v: v % 2 == 1,
}
CHECKED_ASSUMPTIONS = tuple(_ASSUMPTIONS)


def breaks_assumption(values: Any, assumption: str) -> Any:
    """Return a mask of the values that break one of SymPy's assumptions, such as "positive"."""
    return np.logical_not(_ASSUMPTIONS[assumption](values))

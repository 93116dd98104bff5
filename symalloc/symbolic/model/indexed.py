"""Reads indexed symbols and sums, as a paper writes them, into the function of one row.

An index means one of three things. The amount's index stands for the row, so w[j]*log(y[j]) is w*log(y), and so is its
Sum over all rows. Another index, on a column of classes, stands for that row's class. Any index of an array column that
is not the row's picks an entry. Whatever else has an index is refused, as it could only be guessed at.
"""

from __future__ import annotations

from collections.abc import Hashable
from typing import NamedTuple

import sympy as sp

from symalloc.data.cells import holds_vectors
from symalloc.data.schema import SIDES, RowCount, Source, bind
from symalloc.data.tables import Table
from symalloc.errors import InputError
from symalloc.runtime.program import Title
from symalloc.symbolic.model import vocabulary
from symalloc.symbolic.model.aggregates import entry_of
from symalloc.symbolic.model.expressions import is_extreme, substitute, with_arguments, with_exact_numbers

Indices = tuple[sp.Basic, ...]
_COUPLES = "A term may read only its own row, and its own class."


class RowFunction(NamedTuple):
    """The function of one row, with no index and no Sum in it, and the counts of rows that its sums state."""

    expression: sp.Expr
    variable: sp.Symbol | None  # the one that a Lambda names
    counts: tuple[RowCount, ...] = ()


class _Range(NamedTuple):
    """The first and the last value of an index."""

    first: sp.Expr
    last: sp.Expr


def _is_index(node: sp.Basic) -> bool:
    return isinstance(node, sp.Symbol | sp.Idx)


def _as_symbol(node: sp.Basic) -> sp.Symbol:
    """Return the plain symbol for an indexed one or for its base, with the base's assumptions."""
    base = node.base if isinstance(node, sp.Indexed) else node
    return sp.Symbol(base.name, **base.assumptions0) if isinstance(base, sp.IndexedBase) else base


def _indexed_in(node: sp.Basic) -> list[sp.Indexed]:
    return sorted(node.atoms(sp.Indexed), key=str)


def _sums_written_out(node: sp.Basic, where: str) -> sp.Basic:
    """Return the node with each Sum as its terms."""
    if not isinstance(node, sp.Sum):
        return with_arguments(node, [_sums_written_out(part, where) for part in node.args])
    *inner, (index, first, last) = node.limits
    if not (isinstance(first, sp.Integer) and isinstance(last, sp.Integer) and first <= last + 1):
        raise InputError(
            f"{node} in {where} needs whole numbers as limits, or an indexed amount such as y[{index}] to run over "
            "the rows. For a column of vectors, use sum(...)."
        )
    term = sp.Sum(node.function, *inner) if inner else node.function
    terms = []
    for k in range(first, last + 1):
        terms.append(_sums_written_out(substitute(term, {index: sp.Integer(k)}), where))
        if k == first and (last - first + 1) * len(list(sp.preorder_traversal(terms[0]))) > vocabulary.MOST_NODES:
            raise InputError(
                f"A Sum in {where} is past the limit of {vocabulary.MOST_NODES} terms. "
                "Put its index in an array column or a parameter, and use sum(...)."
            )
    return sp.Add(*terms)


def row_function(
    expression: sp.Expr, variable: sp.Basic | None, title: Title, where: str, tables: dict[str, Table], by: Hashable
) -> RowFunction:
    """Return the function of one row that an expression states. `by` names the column of class labels."""
    if not expression.has(sp.Sum, sp.IndexedBase):
        return RowFunction(expression, variable)
    variable = None if variable is None else _as_symbol(variable)
    if variable is None and title.role == "phi" and "y" in {symbol.name for symbol in expression.atoms(sp.Symbol)}:
        if not any("y" in tables[table].headers for table in ("classes", "parameters")):
            title = title._replace(variable="y")
    amount = None if title.role in SIDES else title.variable if variable is None else variable.name
    reader = _IndexReader(title, amount, where, tables, by)
    term = reader.read(expression)
    vocabulary.check_size(term, where)
    if any(map(is_extreme, term.atoms(sp.Float))):
        term = with_exact_numbers(term)
    return RowFunction(term, variable, tuple(reader.counts))


class _IndexReader:
    """The reader of one expression, whose variable has the name `amount`. A bound has none."""

    def __init__(self, title: Title, amount: str | None, where: str, tables: dict[str, Table], by: Hashable) -> None:
        self.title = title
        self.amount = amount
        self.where = where
        self.tables = tables
        self.by = by
        self.counts: list[RowCount] = []
        self.ranges: list[tuple[_Range, ...]] = []  # of each Sum over the rows

    def fault(self, node: sp.Basic, what: str) -> InputError:
        return InputError(f"{node} in {self.where} {what}")

    def amounts_in(self, node: sp.Basic) -> list[sp.Indexed]:
        return [own for own in _indexed_in(node) if own.base.name == self.amount]

    def tables_with(self, name: str) -> list[str]:
        return [title for title, table in self.tables.items() if name in table.headers]

    def source_of(self, node: sp.Indexed) -> Source:
        """Return the column that an indexed symbol names."""
        name = node.base.name
        if name in ("x", "y") and self.amount not in (None, name) and not self.tables_with(name):
            raise self.fault(
                node,
                f"is not its variable, {self.amount}. The users' terms in y are eta or cost, the classes' costs in x "
                "are mu, and phi is in one of the two.",
            )
        return bind(self.title, name, self.tables)

    def holds_vectors(self, source: Source) -> bool:
        return holds_vectors(self.tables[source.table][source.header])

    def runs_over_rows(self, node: sp.Basic) -> bool:
        """Return whether the node has a Sum whose index is the amount's."""
        return any(
            index.has(*total.variables)
            for total in node.atoms(sp.Sum)
            for amount in self.amounts_in(total)
            for index in amount.indices
        )

    def read(self, expression: sp.Expr) -> sp.Expr:
        """Return the function of one row, from that row's term or from the total over all rows."""
        if self.runs_over_rows(expression):
            return self.summand(expression, expression)
        return self.term(_sums_written_out(expression, self.where))

    def summand(self, node: sp.Expr, whole: sp.Expr) -> sp.Expr:
        """Return one row's part of a linear combination of Sums over the rows."""
        if isinstance(node, sp.Sum):
            return self.term_of_sum(node)
        if node.is_Add:
            return sp.Add(*(self.summand(part, whole) for part in node.args))
        if not node.has(sp.Sum):
            raise self.fault(
                node, f"stands outside the Sum over the rows in {whole}. Move it inside, or leave out a constant."
            )
        totals = [factor for factor in sp.Mul.make_args(node) if self.runs_over_rows(factor)]
        totals = totals or [factor for factor in sp.Mul.make_args(node) if factor.has(sp.Sum)]
        if not node.is_Mul or len(totals) > 1:
            raise self.fault(
                node,
                "is a function of a whole Sum, which couples the rows. Write a cost of a class's total as mu, in x.",
            )
        (total,) = totals
        weight = sp.Mul(*(factor for factor in node.args if factor is not total))
        return self.constant(weight, node) * self.summand(total, whole)

    def constant(self, weight: sp.Expr, product: sp.Expr) -> sp.Expr:
        """Return a factor that stands outside a Sum over the rows. It must be the same for all of them."""
        factor = self.term(_sums_written_out(weight, self.where))
        for name in sorted(symbol.name for symbol in factor.free_symbols):
            if name == self.amount or bind(self.title, name, self.tables).table != "parameters":
                raise self.fault(product, f"has {name} outside its Sum, where only numbers and parameters may stand.")
        return factor

    def term_of_sum(self, total: sp.Sum) -> sp.Expr:
        """Return the term of a Sum over all rows. Its inner indices may run over the entries of array columns."""
        amounts = self.amounts_in(total)
        row = amounts[0].indices if amounts else (total.variables[-1],)
        inner = [limit for limit in total.limits if not any(index.has(limit[0]) for index in row)]
        term = _sums_written_out(sp.Sum(total.function, *inner) if inner else total.function, self.where)
        if self.runs_over_rows(total.function):
            raise self.fault(total, f"has a Sum over the rows inside it. {_COUPLES}")
        summand = self.term(term, row)
        ranges = {index: _Range(first, last) for index, first, last in total.limits if index in row}
        if len(ranges) != len(row) or len(ranges) + len(inner) != len(total.limits):
            raise self.fault(total, "must run once over each index of the amount.")
        for own in ranges.values():
            if not own.last.has(sp.Indexed) and own.last.free_symbols & set(total.variables):
                raise self.fault(total, f"ends at {own.last}, which holds another index, so it leaves out rows.")
            self.check_range(own, total, is_sole_index=len(row) == 1)
        self.ranges.append(tuple(ranges[index] for index in row))
        if self.ranges[-1] != self.ranges[0]:
            raise self.fault(total, "has other limits than the Sum beside it. Each must run over all rows.")
        return summand

    def check_range(self, own: _Range, node: sp.Basic, is_sole_index: bool) -> None:
        """Refuse a range that cannot cover all rows. If the count of its terms is known, note it in `counts`."""
        first, last = own
        shift, end = last.as_coeff_Add()
        is_named = isinstance(end, sp.Symbol | sp.Indexed) and (first, shift) in ((0, -1), (0, 0), (1, 0))
        if first not in (0, 1) or not (last.is_Integer or is_named):
            raise self.fault(node, "must run over all rows: from 1 to n, or from 0 to n - 1.")
        holders = [table for table in self.tables.values() if is_named and table.loose_matches(_as_symbol(end).name)]
        if is_named and not holders and (end.is_Symbol or not is_sole_index):
            return
        is_parameter = end.is_Symbol and holders == [self.tables["parameters"]]
        if not is_sole_index or not (last.is_Integer or is_parameter):
            raise self.fault(
                node, f"ends at {last}, which may leave out rows. End it at a symbol that is not in the data."
            )
        parameter = self.tables["parameters"].find(end.name) if is_parameter else None
        self.counts.append(RowCount(f"{node} in {self.where}", self.title.table, int(shift - first + 1), parameter))

    def term(self, term: sp.Expr, summed: Indices | None = None) -> sp.Expr:
        """Return a term without its indices. `summed` are those of the Sum over the rows that it stood in."""
        row = summed or self.row_index(term)
        amounts = self.amounts_in(term)
        for amount in amounts:
            if len({own.indices for own in amounts}) > 1:
                raise self.fault(term, f"couples {' and '.join(map(str, amounts))}. {_COUPLES}")
            is_fixed = not summed and any("parameters" in self.tables_with(str(index)) for index in row)
            most = 2 if self.title.table == "users" else 1  # a user may have its class's index too
            if is_fixed or not all(map(_is_index, row)) or not len(set(row)) == len(row) <= most:
                raise self.fault(amount, f"picks out a row. Write the term of every row, in {self.amount}[j].")
        replacements: dict[sp.Basic, sp.Basic] = {}
        of_class: set[sp.Basic] = set()
        for node in _indexed_in(term):
            if node in amounts or self.is_label(node, row, term):
                replacements[node] = _as_symbol(node)
            elif self.holds_vectors(source := self.source_of(node)):
                continue
            else:
                of_class |= self.class_index(node, source, row, term)
                replacements[node] = _as_symbol(node)
        if len(of_class) > 1:
            raise self.fault(term, f"has more than one index for a class. {_COUPLES}")
        for index in () if summed else row:
            if isinstance(index, sp.Idx) and index.lower is not None and index.upper is not None:
                self.check_range(_Range(index.lower, index.upper), term, is_sole_index=len(row) == 1)
        index_names = {str(index) for index in (*row, *of_class) if str(index) != self.by}

        def plain(node: sp.Basic) -> sp.Basic:
            """Return the node with plain symbols, and entries of array columns, in place of indexed ones."""
            if node in replacements:
                return replacements[node]
            if isinstance(node, sp.Indexed):
                place = self.place_in_vector(node, row)
                return _as_symbol(node) if place is None else entry_of(sp.Symbol(node.base.name), plain(place))
            if _is_index(node) and str(node) in index_names:
                raise self.fault(term, f"uses the index {node} as a number. Put those numbers in a column.")
            if isinstance(node, sp.Symbol | sp.IndexedBase) and node.name == self.amount and (amounts or summed):
                raise self.fault(term, f"has {node} without its index, which could mean a total. {_COUPLES}")
            if isinstance(node, sp.IndexedBase):
                return _as_symbol(node)
            if isinstance(node, sp.Idx):
                return node.label
            return with_arguments(node, [plain(part) for part in node.args])

        return plain(term)

    def is_label(self, node: sp.Indexed, row: Indices, term: sp.Expr) -> bool:
        """Return whether the node is the row's class label in the place of an index, as g[j] is in c[g[j]]."""
        is_own_label = node.base.name == self.by and node.indices == row
        return is_own_label and any(own.indices == (node,) for own in _indexed_in(term))

    def row_index(self, term: sp.Expr) -> Indices:
        """Return the indices that stand for the row: the amount's, or else those of a column of its table."""
        for amount in self.amounts_in(term):
            return amount.indices
        for node in _indexed_in(term):
            source = self.source_of(node)
            is_free = all(_is_index(index) and not self.tables_with(str(index)) for index in node.indices)
            if source.table == self.title.table and is_free and not self.holds_vectors(source):
                return node.indices
        return ()

    def class_index(self, node: sp.Indexed, source: Source, row: Indices, term: sp.Expr) -> set[sp.Basic]:
        """Return the index by which a column of numbers is read at the row's class, if any. Refuse any other row."""
        if node.indices == row:
            return set()
        index = node.indices[0]
        if node.rank == 1 and source.table != "users" and (self.title.table == "users" or not row):
            if str(index) == self.by or (isinstance(index, sp.Indexed) and self.is_label(index, row, term)):
                return {index}
            if _is_index(index) and (index in row or (len(row) < 2 and not self.tables_with(str(index)))):
                return {index}
        raise self.fault(
            term,
            f"reads {node}, which is not the row's own. {_COUPLES} To pick entries, {node.base} needs an array column.",
        )

    def place_in_vector(self, node: sp.Indexed, row: Indices) -> sp.Basic | None:
        """Return the entry that an indexed array column picks, or None if it stands for the row's whole vector."""
        *leading, last = node.indices
        if self.source_of(node).table == "parameters":
            if leading or any(last.has(index) for index in row):
                raise self.fault(
                    node,
                    f"reads a parameter by row. Make {node.base} a column of {self.title.table}, in the rows' order.",
                )
        elif node.indices == row:
            return None
        if leading and tuple(leading) != row:
            raise self.fault(node, f"is not the row's own. {_COUPLES}")
        return last

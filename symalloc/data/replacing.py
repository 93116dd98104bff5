"""Builds whole datasets: a problem's first one, and that of a re-solve, where new columns replace their namesakes."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from symalloc.data.bounds import follow_columns, moves_bounds
from symalloc.data.cells import copied, missing_cells
from symalloc.data.columns import Column, bad_cell, measured
from symalloc.data.dataset import Dataset, open_parameters
from symalloc.data.labels import NO_CLASS, as_labels, check_class_labels, positions
from symalloc.data.layout import Layout
from symalloc.data.limit_parts import follow_limits
from symalloc.data.row_names import name_of_row
from symalloc.data.schema import SIDES, Form, Source
from symalloc.data.stated_limits import MatrixLimit, StatedLimit
from symalloc.data.tables import Table, loosely, shown, suggestion
from symalloc.errors import DataWarning, InputError, warn
from symalloc.runtime.lanes import Array, Vectors
from symalloc.runtime.vectors import entry_of

_MOST_MATCHES_KEPT = 64  # sets of headers whose namesakes a dataset remembers
_MOST_REPLACEABLE_SHOWN = 12  # headers, in a message


class Changes(NamedTuple):
    """The arguments of a re-solve, as the caller gave them."""

    users: object = None
    classes: object = None
    parameters: object = None
    capacity: object = None
    limits: Any = None  # by the time that they reach `replaced`, all the limits as they were read


def dataset_of(
    form: Form, tables: dict[str, Table], capacity: object, deferred: bool = False, limits: tuple[StatedLimit, ...] = ()
) -> Dataset:
    """Return a problem's first dataset, after checking that the columns which its options name exist."""
    users = tables["users"]
    classes = tables["classes"]
    for side, header in zip(SIDES, form.bounds, strict=True):
        if type(header) is not tuple and header != side and users.find(header) is None:
            raise InputError(f"{side}={header!r} is not a column of users.{suggestion(header, users.headers)}")
    if form.by != "class" and users.labels(form.by) is None:
        users.refuse_title(form.by)
        raise InputError(f"by={form.by!r} is not a column of users.{suggestion(form.by, users.headers)}")
    if isinstance(form.integer, str) and users.find(form.integer) is None:
        raise InputError(f"integer={form.integer!r} is not a column of users.{suggestion(form.integer, users.headers)}")
    if classes.find(form.by) is None and classes.find("class") and classes.index_labels() is None:
        raise InputError(f"by={form.by!r} names the label column of classes too. Rename its column 'class'.")
    data = Dataset(form, tables, capacity, deferred, limits)
    _refuse_unused_bounds(data, users)
    return follow_limits(follow_columns(data))


def replaced(data: Dataset, changes: Changes) -> Dataset:
    """Return a new dataset with these changes. It shares with the old one all that they leave alone."""
    users, classes, parameters, capacity, limits = changes
    new = object.__new__(Dataset)  # copy.copy takes a twentieth of a small solve
    new.__dict__.update(data.__dict__, columns=dict(data.columns))
    if limits is not None:
        new.replace_limits(limits)
    if capacity is not None:
        new.set_capacity(capacity)
    if parameters is not None:
        table = open_parameters(parameters)
        for source, header in _namesakes(new, table).items():
            new.columns[source] = new.read(source, table[header])
        new.follow_parameters()
    if users is not None:
        pairs = zip(new.limits, data.limits, strict=True)
        keeps_matrix = any([limit is old and isinstance(limit, MatrixLimit) for limit, old in pairs])
        _replace_users(new, Table(users, "users"), keeps_matrix)
    if classes is not None:
        _replace_classes(new, Table(classes, "classes"))
    new.check_row_counts()
    changed = [source for source, column in new.columns.items() if column is not data.columns.get(source)]
    if new.layout is not data.layout or moves_bounds(data, changed):
        follow_columns(new)
    return follow_limits(new, data) if new.limits else new


def headers_in_use(data: Dataset, users: object) -> list[Any]:
    """Return the headers of the columns of a users table that a solve would read."""
    return list(_namesakes(data, Table(users, "users")).values())


def _namesakes(data: Dataset, table: Table) -> dict[Source, Any]:
    """Return, for each column in use that `table` replaces, its header there. The answer is remembered."""
    key = (table.title, table.is_frame, *table.headers)
    if key not in data.matched:
        if len(data.matched) >= _MOST_MATCHES_KEPT:
            return _match(data, table)
        data.matched[key] = _match(data, table)
    return dict(data.matched[key])


def _refuse_unused_bounds(data: Dataset, users: Table) -> None:
    """Raise if a bound is given as an argument, while a column of that name would be ignored."""
    for side, stated in zip(SIDES, data.form.bounds, strict=True):
        for header in users.loose_matches(side) if stated != side else ():
            if not any(s.table == "users" and loosely(s.header) == side for s in data.columns):
                raise InputError(
                    f"{side}= is given, and users also has a column {header!r} that it does not use. Drop one of them."
                )


def _match(data: Dataset, table: Table) -> dict[Source, Any]:
    """Match a new table's headers to the problem's, exactly or else loosely, and return those of the columns in use.

    A data frame may have other columns too. In a mapping, an unknown header is an error.
    """
    title = table.title
    known = data.headers[title] + [source.header for source in data.reserved.get(title, {}).values()]
    known += list(data.limit_labels) if title == "users" else []
    found = {header: header for header in table.headers if header in known}
    for header in table.headers:
        if header in found:
            continue
        matches = list({k: None for k in known if loosely(k) == loosely(header) and k not in table.headers})
        if len(matches) > 1 or (matches and matches[0] in found):
            raise InputError(f"Column {header!r} of {title} is ambiguous: name it exactly, as one of {matches}.")
        if matches:
            found[matches[0]] = header
        elif not table.is_frame:
            names = list(dict.fromkeys(own for own in known if type(own) is not tuple))  # a tuple holds a fixed bound
            hint = suggestion(header, names)
            if names and not hint:
                hint = f" They have {', '.join(map(repr, names[:_MOST_REPLACEABLE_SHOWN]))}."
            raise InputError(f"The problem's {title} have no {header!r} to replace.{hint}")
    for name in [name for name in known if name not in found and isinstance(name, str)]:
        table.refuse_misread(name)
        if not found:
            table.refuse_title(name)
    if title == "users":
        _refuse_unused_bounds(data, table)
    labelling = data.reserved[title]["class"] if title in data.reserved else None
    in_use = {*data.columns, labelling, *(Source("users", header) for header in data.limit_labels)}
    sources = ((Source(title, old), header) for old, header in found.items())
    return {source: header for source, header in sources if source in in_use}


def _is_reordered(new: Any, old: Any) -> bool:
    """Return whether two pandas indexes have the same labels in different orders."""
    return hasattr(old, "isin") and not new.equals(old) and bool(new.isin(old).all() and old.isin(new).all())


def _new_labels(table: Table, namesakes: dict[Source, Any], source: Source) -> Any:
    """Return the cells that a table has for a column of labels, perhaps as a level of its index, or else None."""
    if source in namesakes:
        return table[namesakes[source]]
    return None if table.index is None else table.labels(source.header)


def _replace_limit_labels(data: Dataset, table: Table, namesakes: dict[Source, Any]) -> list[Source]:
    """Take the limits' labels and steps from a table, and return which it has. Equal cells stay the same object."""
    data.limit_labels = dict(data.limit_labels)
    given = []
    for header, old in data.limit_labels.items():
        source = Source("users", header)
        cells = _new_labels(table, namesakes, source)
        if cells is not None:
            given.append(source)
            data.limit_labels[header] = old if _same_labels(cells, old) else copied(cells)
    return given


def _replace_users(data: Dataset, table: Table, keeps_matrix: bool) -> None:
    """Put a table's columns in place of the users', and lay out the rows again if they have changed.

    `keeps_matrix` says that a limit's matrix, which has the old rows' order, stays.
    """
    namesakes = _namesakes(data, table)
    labelling = data.reserved["users"]["class"]
    table.use(namesakes.values())
    new_labels = _new_labels(table, namesakes, labelling)
    relabelled = _replace_limit_labels(data, table, namesakes) if data.limit_labels else []
    resized = table.length not in (None, data.count)
    if resized or table.index is not None:
        kept = _kept_columns(data, {*namesakes, *relabelled, *([] if new_labels is None else [labelling])})
        breaks_matrix = keeps_matrix and table.index is not None and _is_reordered(table.index, data.index)
        if resized:
            _resize(data, table, kept)
        elif not kept and table.index_labels() is not None and not breaks_matrix:
            data.index = table.index  # nothing is left of the old rows
        elif _is_reordered(table.index, data.index):
            advice = "Use .reindex() to match them by label, or .to_numpy() to silence this."
            warn(
                f"The new users have the old index in another order, but replace them by position. {advice}",
                DataWarning,
            )
    gaps = False
    names = data.row_names("users", None if table.index is None else table)
    for source, header in namesakes.items():
        if source in data.columns:
            data.columns[source] = column = data.read(source, table[header], names)
            gaps = gaps or column.gaps
    blanks_may_differ = gaps or data.blank_users is not None
    if blanks_may_differ:
        data.blank_users = _still_blank(data, table, new_labels, resized)
    if new_labels is None:
        new_labels = data.class_cells
    if resized or blanks_may_differ or not _same_labels(new_labels, data.class_cells):
        data.label_users(new_labels)
        data.layout = Layout(data)


def _still_blank(data: Dataset, table: Table, new_labels: Any, resized: bool) -> Array | None:
    """Return a mask of the rows that are empty in the new table and in every column kept, or None if none is."""
    blank = table.blank_rows() if table.length is not None else data.blank_users
    if blank is None or resized:
        return blank
    for source, column in data.columns.items():
        if source.table == "users" and column.varies:
            blank = blank & np.isnan(entry_of(column.values, 0))
    for cells in data.limit_labels.values():
        if type(cells) is np.ndarray:
            blank = blank & missing_cells(cells)
    if new_labels is None and type(data.class_cells) is np.ndarray:
        blank = blank & (data.codes == NO_CLASS)
    return blank if blank.any() else None


def _kept_columns(data: Dataset, given: set[Source]) -> list[Any]:
    """Return the headers of the users' columns that have a value for each row, and are not among those given."""
    needed = [source for source, column in data.columns.items() if source.table == "users" and column.varies]
    if type(data.class_cells) is np.ndarray:
        needed.append(data.reserved["users"]["class"])
    needed += [Source("users", header) for header, cells in data.limit_labels.items() if type(cells) is np.ndarray]
    return [source.header for source in dict.fromkeys(needed) if source not in given]


def _resize(data: Dataset, table: Table, absent: list[Any]) -> None:
    """Take the count of users from a new table. Raise if anything that is kept has a value for each old row."""
    for usage in data.listed_by_row():
        raise InputError(
            f"{usage.title.name} was given row by row, so users needs {data.count} rows, not {table.length}."
        )
    if absent:
        raise InputError(
            f"The new users table has {table.length} rows, not {data.count}, so it also needs the columns {absent}."
        )
    data.count = table.length or 0
    data.index = table.index


def _replace_classes(data: Dataset, table: Table) -> None:
    """Put a table's columns in place of the classes'. If it has labels, it may cover only some classes."""
    namesakes = _namesakes(data, table)
    count = len(data.labels)
    table.use(namesakes.values())
    namesakes.pop(data.reserved["classes"]["class"], None)
    labels = table.class_labels(data.form.by)
    names = data.row_names("classes", None if labels is None else table)
    rows = None
    if labels is not None:
        labels = labels if type(labels) is np.ndarray else as_labels([labels] * (table.length or 1))
        blank = table.blank_rows()
        check_class_labels(labels, blank, data.form.by, names)
        rows = positions(labels, data.labels)
        unknown = (rows == NO_CLASS) & (True if blank is None else ~blank)
        if unknown.any():
            row = int(unknown.argmax())
            fault = f"{shown(labels[row])} is not a class."
            raise bad_cell(f"Column {data.form.by!r} of classes", name_of_row(row, names), fault)
        if np.bincount(rows[rows != NO_CLASS], minlength=1).max() > 1:
            twice = data.labels[np.bincount(rows[rows != NO_CLASS]).argmax()]
            raise InputError(f"Column {data.form.by!r} of classes spells the label {shown(twice)} in two ways.")
    elif table.length not in (None, count):
        raise InputError(f"The new classes table has {table.length} rows, not {count}, and no {data.form.by!r} column.")
    for source, header in namesakes.items():
        column = data.read(source, table[header], names)
        old = data.columns[source]
        alike = (type(old.values) is Vectors) == (type(column.values) is Vectors)  # a solve refuses the other kind
        data.columns[source] = _updated(old, count, column, rows) if rows is not None and alike else column


def _updated(old: Column, count: int, new: Column, rows: Array) -> Column:
    """Return a copy of `old` in which each row of `new` is at its place in `rows`, unless that is NO_CLASS."""
    known = rows != NO_CLASS
    if type(old.values) is not Vectors:
        values = old.full(count).copy()
        values[rows[known]] = new.full(len(rows))[known]
        return measured(values)
    # The new entries go after the old ones, and the replaced rows point there.
    places = np.array((old.values.starts, old.values.stops))
    places[:, rows[known]] = np.array((new.values.starts, new.values.stops))[:, known] + len(old.values.entries)
    return measured(Vectors(np.append(old.values.entries, new.values.entries), *places))


def _same_labels(new: Any, old: Any) -> bool:
    """Return whether the users' labels are certainly unchanged."""
    if type(new) is not np.ndarray or type(old) is not np.ndarray:
        return new is old
    try:
        return new is old or (new.dtype == old.dtype and np.array_equal(new, old))
    except TypeError:  # pandas.NA has no truth value
        return False

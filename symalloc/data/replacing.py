"""Whole datasets: a first one, and that of a re-solve, with some columns or values in place of their namesakes."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from symalloc.data.bounds import follow_columns, moves_bounds
from symalloc.data.columns import Column, measured
from symalloc.data.dataset import Dataset, open_parameters
from symalloc.data.labels import NO_CLASS, as_labels, check_class_labels, positions
from symalloc.data.layout import Layout
from symalloc.data.schema import SIDES, Form, Source
from symalloc.data.tables import Table, loosely, shown, suggestion
from symalloc.errors import DataWarning, InputError, warn
from symalloc.runtime.lanes import Array, Vectors
from symalloc.runtime.vectors import entry_of


class Changes(NamedTuple):
    """The arguments of a re-solve, as the caller gave them."""

    users: object = None
    classes: object = None
    parameters: object = None
    capacity: object = None


def dataset_of(form: Form, tables: dict[str, Table], capacity: object, deferred: bool = False) -> Dataset:
    users, classes = tables["users"], tables["classes"]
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
    data = Dataset(form, tables, capacity, deferred)
    _refuse_unused_bounds(data, users)
    return follow_columns(data)


def replaced(data: Dataset, changes: Changes) -> Dataset:
    users, classes, parameters, capacity = changes
    new = object.__new__(Dataset)  # copy.copy takes a twentieth of a small solve
    new.__dict__.update(data.__dict__, columns=dict(data.columns))
    if capacity is not None:
        new.set_capacity(capacity)
    if parameters is not None:
        table = open_parameters(parameters)
        for source, header in _namesakes(new, table).items():
            new.columns[source] = new.read(source, table[header])
    if users is not None:
        _replace_users(new, Table(users, "users"))
    if classes is not None:
        _replace_classes(new, Table(classes, "classes"))
    changed = [source for source, column in new.columns.items() if column is not data.columns[source]]
    return follow_columns(new) if new.layout is not data.layout or moves_bounds(data, changed) else new


def headers_in_use(data: Dataset, users: object) -> list[Any]:
    """The columns of a users table that a solve would read."""
    return list(_namesakes(data, Table(users, "users")).values())


def _namesakes(data: Dataset, table: Table) -> dict[Source, Any]:
    """For each column in use that `table` replaces, its header there."""
    key = (table.title, table.is_frame, *table.headers)
    if key not in data.matched:
        if len(data.matched) >= 64:
            return _match(data, table)
        data.matched[key] = _match(data, table)
    return dict(data.matched[key])


def _refuse_unused_bounds(data: Dataset, users: Table) -> None:
    for side, stated in zip(SIDES, data.form.bounds, strict=True):
        for header in users.loose_matches(side) if stated != side else ():
            if not any(s.table == "users" and loosely(s.header) == side for s in data.columns):
                raise InputError(
                    f"{side}= is given, and users also has a column {header!r} that it does not use. Drop one of them."
                )


def _match(data: Dataset, table: Table) -> dict[Source, Any]:
    title = table.title
    known = data.headers[title] + [source.header for source in data.reserved.get(title, {}).values()]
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
            hint = suggestion(header, known) or f" They have {', '.join(map(repr, list(known)[:12]))}." * bool(known)
            raise InputError(f"The problem's {title} have no {header!r} to replace.{hint}")
    for name in [name for name in known if name not in found and isinstance(name, str)]:
        table.refuse_misread(name)
        if not found:
            table.refuse_title(name)
    if title == "users":
        _refuse_unused_bounds(data, table)
    labelling = data.reserved[title]["class"] if title in data.reserved else None
    sources = ((Source(title, old), header) for old, header in found.items())
    return {source: header for source, header in sources if source in data.columns or source == labelling}


def _is_reordered(new: Any, old: Any) -> bool:
    return hasattr(old, "isin") and not new.equals(old) and bool(new.isin(old).all() and old.isin(new).all())


def _replace_users(data: Dataset, table: Table) -> None:
    namesakes, labelling = _namesakes(data, table), data.reserved["users"]["class"]
    table.use(namesakes.values())
    named = labelling not in namesakes and table.index is not None
    cells = table.labels(data.form.by) if named else table[namesakes[labelling]] if labelling in namesakes else None
    resized = table.length not in (None, data.count)
    if resized or table.index is not None:
        kept = _kept_columns(data, {*namesakes, *([] if cells is None else [labelling])})
        if resized:
            _resize(data, table, kept)
        elif not kept and table.index_labels() is not None:
            data.index = table.index  # nothing is left of the old rows
        elif _is_reordered(table.index, data.index):
            advice = "Use .reindex() to match them by label, or .to_numpy() to silence this."
            warn(
                f"The new users have the old index in another order, but replace them by position. {advice}",
                DataWarning,
            )
    gaps = False
    for source, header in namesakes.items():
        if source in data.columns:
            data.columns[source] = column = data.read(source, table[header])
            gaps = gaps or column.gaps
    reblanked = gaps or data.blank_users is not None
    if reblanked:
        data.blank_users = _still_blank(data, table, cells, resized)
    if cells is None:
        cells = data.class_cells
    if resized or reblanked or not _same_labels(cells, data.class_cells):
        data.label_users(cells)
        data.layout = Layout(data)


def _still_blank(data: Dataset, table: Table, cells: Any, resized: bool) -> Array | None:
    """Rows that are empty in the new table, and also in any column kept from the old one."""
    blank = table.blank_rows() if table.length is not None else data.blank_users
    if blank is None or resized:
        return blank
    for source, column in data.columns.items():
        if source.table == "users" and column.varies:
            blank = blank & np.isnan(entry_of(column.values, 0))
    if cells is None and type(data.class_cells) is np.ndarray:
        blank = blank & (data.codes == NO_CLASS)
    return blank if blank.any() else None


def _kept_columns(data: Dataset, given: set[Source]) -> list[Any]:
    needed = [s for s, c in data.columns.items() if s.table == "users" and c.varies]
    needed += [data.reserved["users"]["class"]] * (type(data.class_cells) is np.ndarray)
    return [source.header for source in needed if source not in given]


def _resize(data: Dataset, table: Table, absent: list[Any]) -> None:
    for usage in data.listed_by_row():
        raise InputError(
            f"{usage.title.name} was given row by row, so users needs {data.count} rows, not {table.length}."
        )
    if absent:
        raise InputError(
            f"The new users table has {table.length} rows, not {data.count}, so it also needs the columns {absent}."
        )
    data.count, data.index = table.length or 0, table.index


def _replace_classes(data: Dataset, table: Table) -> None:
    namesakes, count = _namesakes(data, table), len(data.labels)
    table.use(namesakes.values())
    namesakes.pop(data.reserved["classes"]["class"], None)
    labels, rows = table.class_labels(data.form.by), None
    if labels is not None:
        labels = labels if type(labels) is np.ndarray else as_labels([labels] * (table.length or 1))
        blank = table.blank_rows()
        check_class_labels(labels, blank, data.form.by)
        rows = positions(labels, data.labels)
        unknown = (rows == NO_CLASS) & (True if blank is None else ~blank)
        if unknown.any():
            row = int(unknown.argmax())
            raise InputError(f"Column {data.form.by!r} of classes, row {row}: {shown(labels[row])} is not a class.")
        if np.bincount(rows[rows != NO_CLASS], minlength=1).max() > 1:
            twice = data.labels[np.bincount(rows[rows != NO_CLASS]).argmax()]
            raise InputError(f"Column {data.form.by!r} of classes spells the label {shown(twice)} in two ways.")
    elif table.length not in (None, count):
        raise InputError(f"The new classes table has {table.length} rows, not {count}, and no {data.form.by!r} column.")
    for source, header in namesakes.items():
        column = data.read(source, table[header])
        old = data.columns[source]
        alike = (type(old.values) is Vectors) == (type(column.values) is Vectors)  # a solve refuses the other kind
        data.columns[source] = _updated(old, count, column, rows) if rows is not None and alike else column


def _updated(old: Column, count: int, new: Column, rows: Array) -> Column:
    """`old`, with the rows of `new` in these places."""
    known = rows != NO_CLASS
    if type(old.values) is not Vectors:
        values = old.full(count).copy()
        values[rows[known]] = new.full(len(rows))[known]
        return measured(values)
    places = np.array(old.values[1:])
    places[:, rows[known]] = np.array(new.values[1:])[:, known] + len(old.values.entries)
    return measured(Vectors(np.append(old.values.entries, new.values.entries), *places))


def _same_labels(new: Any, old: Any) -> bool:
    if type(new) is not np.ndarray or type(old) is not np.ndarray:
        return new is old
    try:
        return new is old or (new.dtype == old.dtype and bool((new == old).all()))
    except TypeError:  # pandas.NA has no truth value
        return False

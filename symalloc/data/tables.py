"""Reads mappings of columns, lists of records, and pandas, Polars and Arrow tables, through one small interface."""

from __future__ import annotations

import contextlib
import difflib
import re
import unicodedata
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from symalloc.data.cells import cells_of, copied, is_plain, missing_cells
from symalloc.errors import InputError
from symalloc.runtime.lanes import Array

_SEPARATORS = {";": "';'", "\t": "tabs", "|": "'|'", ",": "commas"}
_MISREAD_MARKS = {"\xef\xbb\xbf": "utf-8-sig", "\xff\xfe": "utf-16"}  # byte-order marks, as Latin-1 reads them
TITLE_ROWS = 10  # the first rows, in which a header may lie if its file has a title
_LONGEST_SHOWN = 60  # characters of a value in a message


def loosely(header: object) -> str:
    """Return a header without its letter case, surrounding spaces or byte-order mark."""
    text = str(header)
    text = text[1:].strip('"') if text.startswith("\ufeff") else text  # the mark hides the quotes from a CSV reader
    return unicodedata.normalize("NFC", text.replace("\ufeff", "")).strip().casefold()


def suggestion(name: object, known: Iterable[object], likeness: float = 0.5) -> str:
    """Return a sentence that offers the known name nearest to this one, or "" if none is near."""
    texts = {loosely(k): k for k in known}
    close = difflib.get_close_matches(loosely(name), list(texts), n=1, cutoff=likeness)
    return f" Did you mean {texts[close[0]]!r}?" if close else ""


def shown(value: Any) -> str:
    """Return a value as a message quotes it, cut short if it is long."""
    text = repr(value.item() if isinstance(value, np.generic) else value)
    return text if len(text) <= _LONGEST_SHOWN else text[: _LONGEST_SHOWN - len("...")] + "..."


def name_of(key: Any) -> Any:
    """Return the name of a SymPy symbol, which is w for w[j] too. Any other key is its own name."""
    if not getattr(key, "is_symbol", False):
        return key
    is_of_any_row = key.is_Indexed and all(index.is_Atom and not index.is_number for index in key.indices)
    return key.base.name if is_of_any_row else key.name


def by_names(source: Mapping[Any, Any], title: str) -> Mapping[Any, Any]:
    """Return a mapping with names in place of any SymPy symbols among its keys."""
    if all([type(key) is str for key in source]):
        return source
    named = {name_of(key): value for key, value in source.items()}
    if len(named) < len(source):
        raise InputError(f"{title} has two keys with the same name.")
    return named


def kind_of(value: Any) -> str:
    """Return the name of a value's type with its article, such as "an int"."""
    name = type(value).__name__
    return f"{'an' if name[0] in 'aeioAEIO' else 'a'} {name}"


def _by_column(records: Sequence[Any], title: str) -> dict[Any, list[Any]]:
    """Return a list of records as a mapping of columns, with None where a record lacks a name."""
    rows = [record._asdict() if hasattr(record, "_asdict") else record for record in records]
    for k, row in enumerate(rows):
        if not isinstance(row, Mapping):
            raise InputError(
                f"Row {k} of {title} is {kind_of(row)}. In a list, each row is a mapping of names to values."
            )
    return {header: [row.get(header) for row in rows] for header in {header: None for row in rows for header in row}}


def _length_of(column: Any) -> int | None:
    """Return the count of rows in a column, or None for a scalar."""
    try:
        return None if isinstance(column, str | bytes | Mapping | set | frozenset) else len(column)
    except TypeError:
        return None


class Table:
    """The caller's table. A column is read only when it is asked for. `length` is None when every one is a scalar."""

    def __init__(self, source: Any, title: str) -> None:
        self.title = title
        self.index: Any = None
        self.is_frame = not isinstance(source, Mapping)
        self.length: int | None = None
        self._source = source
        self._read: dict[Any, Any] = {}
        self._in_use: Collection[Any] = ()
        if isinstance(source, list | tuple):
            self._source = by_names(_by_column(source, title), title)
            self.headers = list(self._source)
            self.length = len(source)
        elif self.is_frame:
            self._open_frame(source)
        else:
            self._source = by_names(source, title)
            self.headers = list(self._source)
            self.length = next((size for size in map(_length_of, source.values()) if size is not None), None)
            series = (column for column in source.values() if hasattr(column, "iloc"))
            self.index = next((column.index.copy() for column in series), None)

    def use(self, headers: Collection[Any]) -> None:
        """Read the columns in use. In a mapping they set the length, and any Series among them the index."""
        self._in_use = headers
        first = None
        index = None
        for header in [header for header in self.headers if header in headers]:
            cells = self[header]
            if type(cells) is not np.ndarray or self.is_frame:
                continue
            if first is None:
                first = header
                self.length = len(cells)
            elif len(cells) != self.length:
                raise InputError(
                    f"Column {header!r} of {self.title} has {len(cells)} rows, but {first!r} has {self.length}."
                )
            column = self._source[header]
            if hasattr(column, "iloc"):
                self.index = index = column.index.copy() if index is None else index
                if not index.equals(column.index) and column.index.isin(index).all():
                    raise InputError(
                        f"Column {header!r} of {self.title} has the same index as an earlier one, in another order. "
                        "Put them in one DataFrame to match rows by label, or use .to_numpy() to match by position."
                    )
        if self.index is not None and len(self.index) != self.length:
            self.index = None

    def _open_frame(self, frame: Any) -> None:
        """Take the headers, the length and any index from a data frame or a structured array."""
        names = getattr(frame, "column_names", None) if not hasattr(frame, "iloc") else None
        if names is None:
            names = frame.dtype.names if isinstance(frame, np.ndarray) else getattr(frame, "columns", None)
        if names is None or not hasattr(frame, "__len__"):
            raise InputError(
                f"{self.title} must be a mapping of columns, a list of records, or a pandas, Polars or Arrow table, "
                f"not {kind_of(frame)}."
            )
        self.headers = list(names)
        self.length = len(frame)
        if hasattr(frame, "iloc"):
            self.index = frame.index.copy()  # the caller may rename its own

    def __getitem__(self, header: Hashable) -> Any:
        if header not in self._read:
            if self.headers.count(header) > 1:
                raise InputError(f"{self.title} has more than one column {header!r}.")
            self._read[header] = cells_of(self._source[header], f"Column {header!r} of {self.title}")
        return self._read[header]

    def loose_matches(self, name: Hashable) -> list[Any]:
        return [header for header in self.headers if loosely(header) == loosely(name)]

    def find(self, name: Hashable) -> Any:
        """Return the header that is `name`, or else the only one that matches it loosely, or else None."""
        if name in self.headers:
            return name
        matches = self.loose_matches(name)
        if len(matches) > 1:
            raise InputError(f"Columns {matches} of {self.title} all match {name!r}. Rename all but one.")
        if not matches:
            self.refuse_misread(name)
        return matches[0] if matches else None

    def refuse_misread(self, name: Hashable) -> None:
        """Raise if a header hides this name because the file was read with the wrong encoding or separator."""
        for header in [header for header in self.headers if isinstance(header, str)]:
            for mark, encoding in _MISREAD_MARKS.items():
                if header.startswith(mark) and loosely(header[len(mark) :].strip('"')) == loosely(name):
                    raise InputError(
                        f"Column {header!r} of {self.title} starts with a byte-order mark. "
                        f"Read the file with encoding={encoding!r}."
                    )
            for sign, called in _SEPARATORS.items() if len(self.headers) == 1 else ():
                if sign in header and loosely(name) in [loosely(part.strip('"')) for part in header.split(sign)]:
                    raise InputError(
                        f"{self.title} has the one column {shown(header)}, so its file is separated by {called}. "
                        f"Read it with the separator sep={sign!r}."
                    )

    def refuse_title(self, name: Hashable) -> None:
        """Raise if a name that is needed and absent stands in one of the first rows, as under a file's title."""
        if not self.is_frame:
            return
        columns = [] if self.index is None else [self.index[:TITLE_ROWS].to_flat_index()]
        for cells in [*columns, *self._readable(self.headers)]:
            for row, cell in enumerate(cells[:TITLE_ROWS]):
                texts = [part for part in (cell if type(cell) is tuple else [cell]) if isinstance(part, str)]
                if any(loosely(name) in map(loosely, re.split("[;\t,]", text)) for text in texts):
                    raise InputError(
                        f"{self.title} has no column {name!r}, but that name is in its row {row}. If the file has a "
                        "title above its header, skip that when you read it, as with skiprows= in pandas."
                    )

    def _readable(self, headers: Iterable[Any]) -> Iterator[Array]:
        """Yield the cells of those of these columns that can be read, and have a cell in each row."""
        for header in headers:
            try:
                cells = self[header]
            except Exception:  # one that is not used may hold anything
                continue
            if type(cells) is np.ndarray and len(cells) == self.length:
                yield cells

    def copied_cells(self) -> dict[Any, Any]:
        """Return a copy of each column that is in use, and of each other one that is plain."""
        copies = {}
        for header in self.headers:
            is_used = header in self._in_use
            with contextlib.suppress(Exception):  # one that is not used may hold anything
                cells = self[header]
                has_all_rows = type(cells) is not np.ndarray or len(cells) == self.length
                if is_used or (has_all_rows and is_plain(cells)):
                    copies[header] = copied(cells)
        return copies

    def labels(self, name: Hashable) -> Any:
        """Return the cells of the column, or of the level of the index, that has this name; or None."""
        if (header := self.find(name)) is not None:
            return self[header]
        levels = [] if self.index is None else [loosely(level) for level in self.index.names]
        if loosely(name) not in levels:
            return None
        return cells_of(self.index.get_level_values(levels.index(loosely(name))), f"The index of {self.title}")

    def class_labels(self, name: Hashable) -> Any:
        """Return the labels of a table of classes: those under this name, or else its index, or else None."""
        labels = self.labels(name)
        return self.index_labels() if labels is None else labels

    def index_labels(self) -> Array | None:
        """Return the pandas index as cells, or None if there is none or it only counts the rows."""
        index = self.index
        if index is None or (type(index).__name__ == "RangeIndex" and (index.start, index.step) == (0, 1)):
            return None
        return cells_of(index.to_flat_index(), f"The index of {self.title}")

    def blank_rows(self) -> Array | None:
        """Return a mask of the rows with no value at all, or None if there are none.

        The columns that are not used count only where all those in use are empty, to tell a gap from a blank row.
        """
        blank = None
        for cells in self._readable(dict.fromkeys([*self._read, *self.headers])):
            if blank is None:
                blank = missing_cells(cells)
            else:
                blank[blank] = missing_cells(cells[blank])
            if not blank.any():
                return None
        return blank

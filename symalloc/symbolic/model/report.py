"""A short report that prints in a terminal and in a notebook."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

import numpy as np
import sympy as sp

from symalloc.symbolic.model.text import as_latex, as_text

MOST_ROWS = 10
MOST_WIDTH = 32  # of a label


def cell(value: Any) -> str:
    """Return a value as short, printable text for a table."""
    if isinstance(value, float | np.floating):
        return f"{value + 0.0:.6g}"
    text = "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(value))
    return text if len(text) <= MOST_WIDTH else text[: MOST_WIDTH - 3] + "..."


def counted(number: int, noun: str) -> str:
    """Return a count with its noun, such as "1 user" or "2,000 classes"."""
    if number != 1:
        noun += "es" if noun.endswith("s") else "s"
    return f"{number:,} {noun}"


class Report:
    """A report under a title, which is built up as plain text and as HTML at once."""

    def __init__(self, title: str) -> None:
        self._text = [title]
        self._html = [f"<strong>{escape(title)}</strong>"]

    def sentence(self, text: str) -> None:
        self._text += textwrap.wrap(text, 100, initial_indent="  ", subsequent_indent="  ")
        self._html.append(f"<div>{escape(text)}</div>")

    def formula(self, name: str, expression: sp.Expr, note: str = "") -> None:
        """Add an equation. `name` is "cost" or starts with the name of a Greek letter."""
        line = f"  {name} = {as_text(expression, 200)}"
        self._text.append(f"{line}  ({note})" if note else line)
        left_side = rf"\mathrm{{{name}}}" if name == "cost" else "\\" + name
        latex = f"{left_side} = {as_latex(expression)}"
        self._html.append(rf"<div>\({escape(latex)}\) {escape(note)}</div>")

    def table(self, columns: Mapping[str, Sequence[Any] | Any]) -> None:
        """Add a table with these columns, by header. A long one shows only its first and last rows."""
        count = len(next(iter(columns.values())))
        shown = list(range(count)) if count <= MOST_ROWS else [*range(MOST_ROWS - 3), None, count - 2, count - 1]
        rows = [list(columns)] + [
            ["..." if k is None else cell(column[k]) for column in columns.values()] for k in shown
        ]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        self._text += [
            "  " + "  ".join(text.rjust(width) for text, width in zip(row, widths, strict=True)).rstrip()
            for row in rows
        ]
        tags = ["th"] + ["td"] * len(shown)
        body = "".join(
            "<tr>" + "".join(f"<{tag}>{escape(text)}</{tag}>" for text in row) + "</tr>"
            for tag, row in zip(tags, rows, strict=True)
        )
        self._html.append(f"<table>{body}</table>")

    def text(self) -> str:
        return "\n".join(self._text)

    def html(self) -> str:
        return "<div>" + "\n".join(self._html) + "</div>"

"""Strings that also display well in a notebook: an explanation with typeset mathematics, and generated code."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

import sympy as sp

from symalloc.symbolic.model.text import as_latex, as_text

WIDTH = 100  # of a line of plain text
_MARKUP = re.compile(r"[\\`*_\[\]<>&#|~]")

Line = tuple[str | sp.Basic, ...]  # words and formulas, in the order in which they are read


class Section(NamedTuple):
    """A heading, and the statements under it."""

    heading: Line
    lines: Sequence[Line]


class Displayed(str):
    """A string that a notebook shows as Markdown. In every other way it is the plain string."""

    markdown: str

    def _repr_markdown_(self) -> str:
        return self.markdown

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))


def _displayed(text: str, markdown: str) -> Displayed:
    displayed = Displayed(text)
    displayed.markdown = markdown
    return displayed


def _plain(line: Line) -> str:
    return "".join(part if isinstance(part, str) else as_text(part) for part in line)


def _escaped(words: str) -> str:
    """Return Markdown that shows the words as they are."""
    words = _MARKUP.sub(lambda match: f"&#{ord(match.group())};", words)
    return words.replace("$", "<span>&#36;</span>")  # MathJax does not pair dollar signs across elements


def _typeset(part: str | sp.Basic) -> str:
    """Return words or a formula as Markdown. A formula that plain text cuts short stays as that text."""
    if isinstance(part, str):
        return _escaped(part)
    text = as_text(part)
    return _escaped(text) if text.endswith("...") else f"${as_latex(part)}$"


def _section_as_text(section: Section) -> str:
    wrapper = textwrap.TextWrapper(
        WIDTH, initial_indent="  ", subsequent_indent="      ", break_long_words=False, break_on_hyphens=False
    )
    return "\n".join([_plain(section.heading), *(wrapper.fill(_plain(line)) for line in section.lines)])


def _section_as_markdown(section: Section) -> str:
    heading = "".join(map(_typeset, section.heading))
    items = ["- " + "".join(map(_typeset, line)) for line in section.lines]
    return "\n".join([f"#### {heading}", *items])


def rendered(sections: Sequence[Section]) -> Displayed:
    """Return the sections as plain text, which a notebook shows with its formulas typeset."""
    return _displayed("\n\n".join(map(_section_as_text, sections)), "\n\n".join(map(_section_as_markdown, sections)))


def as_code(source: str) -> Displayed:
    """Return Python source, which a notebook shows as a block of code."""
    longest_run = max(map(len, re.findall("`+", source)), default=0)
    fence = "`" * max(3, longest_run + 1)
    return _displayed(source, f"{fence}python\n{source.rstrip()}\n{fence}")

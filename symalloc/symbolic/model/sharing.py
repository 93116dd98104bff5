"""Groups the uses of several capacities by shape. Those that differ only in columns and numbers share one formula."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import sympy as sp

from symalloc.runtime.lanes import Array
from symalloc.symbolic.model.expressions import normal_form, real, renamed
from symalloc.symbolic.model.lifting import lift, with_numbers_lifted
from symalloc.symbolic.model.shapes import Shape


class Member(NamedTuple):
    """How one use reads a shared shape."""

    shape: int  # the index of that shape
    names: dict[str, str]  # its own name for each column
    constants: dict[str, float]  # its value for each number in which the uses differ


class _Use(NamedTuple):
    """What sets one use apart from others of its shape."""

    place: int  # among all the uses
    columns: list[str]  # in the order of their placeholders
    numbers: list[sp.Expr]


def _placeholder(place: int) -> sp.Symbol:
    """Return the symbol that stands for a use's column in this place, whatever its name."""
    return real(f"#{place:04}")


def _in_names(template: Any, names: dict[sp.Basic, sp.Basic]) -> Any:
    """Return the template with its symbols replaced."""
    if type(template) is tuple:
        return tuple(_in_names(part, names) for part in template)
    return names.get(template, template)


def shared(uses: Sequence[Shape]) -> tuple[list[Shape], list[Member]]:
    """Return the shared shapes, each in the column names of its first use, and how each use reads its shape."""
    groups: dict[tuple[Hashable, ...], list[_Use]] = defaultdict(list)
    for k, use in enumerate(uses):
        # Digits count last, so that the columns a1, b1 line up with a2, b2.
        columns = sorted(use.columns, key=lambda name: (re.sub(r"\d", "", name), name))
        placeholders = {real(name): _placeholder(place) for place, name in enumerate(columns)}
        template, numbers = lift(renamed(use.expression, placeholders))
        kinds = tuple((name in use.vectors, name in use.lifted) for name in columns)
        groups[template, use.title, use.variable, kinds].append(_Use(k, columns, numbers))
    shapes: list[Shape] = []
    members: dict[int, Member] = {}
    for (template, *_), group in groups.items():
        first = group[0]
        shape = uses[first.place]
        lifted: dict[str, Array] = {}
        if any(own.numbers != first.numbers for own in group):
            named = _in_names(template, {_placeholder(place): real(name) for place, name in enumerate(first.columns)})
            written, lifted = with_numbers_lifted(named, [own.numbers for own in group], shape.variable, "phi")
            expression = normal_form(written.expression, shape.variable.name, "phi")
            shape = shape._replace(
                expression=expression, written=written, lifted=(*shape.lifted, *lifted), originals=None
            )
        for k, own in enumerate(group):
            constants = {name: float(values[k]) for name, values in lifted.items()}
            members[own.place] = Member(len(shapes), dict(zip(first.columns, own.columns, strict=True)), constants)
        shapes.append(shape)
    return shapes, [members[k] for k in range(len(uses))]

"""The uses of several capacities, grouped by shape. Those that differ only in columns and numbers share one formula."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import sympy as sp

from symalloc.runtime.lanes import Array
from symalloc.symbolic.model.expressions import normal_form, real, renamed
from symalloc.symbolic.model.shapes import Shape, outline_of, with_numbers_lifted


class Member(NamedTuple):
    """How one use reads a shared shape."""

    shape: int  # its place among those
    names: dict[str, str]  # its own name for each column
    constants: dict[str, float]  # its value for each number in which the uses differ


def _in_names(key: Any, names: dict[sp.Basic, sp.Basic]) -> Any:
    return tuple(_in_names(part, names) for part in key) if type(key) is tuple else names.get(key, key)


def shared(uses: Sequence[Shape]) -> tuple[list[Shape], list[Member]]:
    """Each shared shape is in the names of its first use."""
    groups: dict[Hashable, list[tuple[int, list[str], list[sp.Expr]]]] = defaultdict(list)
    for k, use in enumerate(uses):
        columns = sorted(use.columns, key=lambda name: (re.sub(r"\d", "", name), name))
        slots = {real(name): real(f"#{place:04}") for place, name in enumerate(columns)}
        key, numbers = outline_of(renamed(use.expression, slots))
        kinds = tuple((name in use.vectors, name in use.lifted) for name in columns)
        groups[key, use.title, use.variable, kinds].append((k, columns, numbers))
    shapes: list[Shape] = []
    members: dict[int, Member] = {}
    for (key, *_), group in groups.items():  # type: ignore[misc]
        (first, names, numbers), lifted = group[0], dict[str, Array]()
        shape = uses[first]
        if any(own != numbers for _, _, own in group):
            key = _in_names(key, {real(f"#{place:04}"): real(name) for place, name in enumerate(names)})
            written, lifted = with_numbers_lifted(key, [own for _, _, own in group], shape.variable, "phi")
            expression = normal_form(written.expression, shape.variable.name, "phi")
            shape = shape._replace(
                expression=expression, written=written, lifted=(*shape.lifted, *lifted), originals=None
            )
        for place, (k, own, _) in enumerate(group):
            constants = {name: float(values[place]) for name, values in lifted.items()}
            members[k] = Member(len(shapes), dict(zip(names, own, strict=True)), constants)
        shapes.append(shape)
    return shapes, [members[k] for k in range(len(uses))]

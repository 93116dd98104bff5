"""What the generated formulas say at a few rows of an answer, to be checked against the expressions as written."""

from __future__ import annotations

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from symalloc.passes.blocks import Cut
from symalloc.passes.cohorts import Holdings
from symalloc.passes.costs import Classes
from symalloc.runtime.lanes import Array, take

MOST_ROWS = 1_000  # of one block, from which the witnesses are chosen


class Witness(NamedTuple):
    curve: str
    row: Hashable
    columns: dict[str, float]
    at: float
    room: float  # how far, and which way, the formula holds from there
    value: float
    value_error: float
    slope: float
    slope_error: float


def cut_witnesses(shape: Cut, amounts: Array) -> list[Witness]:
    """In each block: the rows with the least amount, with the most, and furthest inside their bounds."""
    found = []
    for block in shape.blocks:
        rows = np.arange(0, block.count, 1 + block.count // MOST_ROWS)
        lower, upper = (bound[rows] for bound in block.bounds())
        at = np.clip(amounts[rows if block.part is None else block.part.parents[rows]], lower, upper)
        chosen = np.unique([at.argmin(), at.argmax(), np.minimum(at - lower, upper - at).argmax()])
        columns = [block.rows.values[name].values for name in block.curve.columns]
        for k, point in zip(chosen, block.subset(rows[chosen]).measure(at[chosen]), strict=True):
            values = dict(zip(block.curve.columns, map(float, take(tuple(columns), rows[k])), strict=True))
            room = max(upper[k] - at[k], lower[k] - at[k], key=abs)
            figures = point["value"], point["value_error"] + point["shortfall"], point["left"], point["slope_error"]
            found.append(
                Witness(block.curve.name, block.rows.named(rows[k]), values, at[k], room, *map(float, figures))
            )
    return found


def user_witnesses(holdings: Holdings) -> list[Witness]:
    pairs = zip(holdings.families, holdings.amounts, strict=True)
    return [witness for family, amounts in pairs for witness in cut_witnesses(family.cut, amounts)]


def class_witnesses(classes: Classes, x: Array) -> list[Witness]:
    shapes = (*classes.mu.shapes, *classes.phi.shapes)
    return [w for shape in shapes for w in cut_witnesses(shape, x if shape.positions is None else x[shape.positions])]

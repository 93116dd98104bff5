"""What the generated formulas say at a few rows of an answer, to be checked against the expressions as written."""

from __future__ import annotations

import contextlib
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from symalloc.errors import DomainError
from symalloc.passes.blocks import Block, Cut, cut
from symalloc.passes.cohorts import Holdings
from symalloc.passes.costs import Classes
from symalloc.runtime.lanes import Array, Lane, Vectors, take
from symalloc.runtime.vectors import length_of

MOST_ROWS = 1_000  # of one block, from which the witnesses are chosen
MOST_ENTRIES = 8


class Witness(NamedTuple):
    curve: str
    row: Hashable
    columns: dict[str, float | list[float]]
    charges: tuple[float, float]  # of a net function: the capacity price, and the weight on the fee
    at: float
    room: float  # how far, and which way, the formula holds from there
    value: float
    value_error: float
    slope: float
    slope_error: float


def _shortened(block: Block, chosen: Array) -> Cut:
    """The chosen rows with the first entries of their vectors, so that the check does not grow with those."""
    values = {name: block.rows.values[name].at(chosen) for name in block.curve.columns}
    for name, column in values.items():
        if type(column.values) is Vectors:
            _, starts, stops = column.values
            values[name] = column._replace(
                values=column.values._replace(stops=np.minimum(stops, starts + MOST_ENTRIES))
            )
    return cut(block.curve, block.functions, block.subset(chosen).rows._replace(values=values))


def plain_cell(cell: Lane) -> float | list[float]:
    return cell.entries[cell.starts : cell.stops].tolist() if type(cell) is Vectors else float(cell)


def cut_witnesses(shape: Cut, amounts: Array) -> list[Witness]:
    """In each block: the rows with the least amount, with the most, and furthest inside their bounds."""
    found = []
    for block in shape.blocks:
        rows = np.arange(0, block.count, 1 + block.count // MOST_ROWS)
        lower, upper = (bound[rows] for bound in block.bounds())
        at = np.clip(amounts[rows if block.part is None else block.part.parents[rows]], lower, upper)
        chosen = np.unique([at.argmin(), at.argmax(), np.minimum(at - lower, upper - at).argmax()])
        columns = tuple(block.rows.values[name].values for name in block.curve.columns)
        if any(type(column) is Vectors and np.max(length_of(column)) > MOST_ENTRIES for column in columns):
            with contextlib.suppress(DomainError):  # fewer entries make another function, which may have none there
                found += cut_witnesses(_shortened(block, rows[chosen]), at[chosen])
            continue
        for charges in [(0.0, 1.0), (1.0, 0.0)][: 1 + block.branch.priced]:
            for k, point in zip(chosen, block.subset(rows[chosen]).measure(at[chosen], *charges), strict=True):
                values = dict(zip(block.curve.columns, map(plain_cell, take(columns, rows[k])), strict=True))
                room, name = max(upper[k] - at[k], lower[k] - at[k], key=abs), block.rows.named(rows[k])
                figures = point["value"], point["value_error"] + point["shortfall"], point["left"], point["slope_error"]
                found.append(Witness(block.curve.name, name, values, charges, at[k], room, *map(float, figures)))
    return found


def user_witnesses(holdings: Holdings) -> list[Witness]:
    pairs = zip(holdings.families, holdings.amounts, strict=True)
    return [witness for family, amounts in pairs for witness in cut_witnesses(family.cut, amounts)]


def class_witnesses(classes: Classes, x: Array) -> list[Witness]:
    shapes = (*classes.mu.shapes, *classes.phi.shapes)
    return [w for shape in shapes for w in cut_witnesses(shape, x if shape.positions is None else x[shape.positions])]

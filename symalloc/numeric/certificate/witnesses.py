"""What the generated formulas say at a few rows of an answer, to be checked against the expressions as written."""

from __future__ import annotations

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from symalloc.errors import DomainError
from symalloc.numeric.canonical.problem import CanonicalProblem
from symalloc.numeric.passes.blocks import Block
from symalloc.numeric.passes.kinks import interior
from symalloc.numeric.passes.usage import piece_at
from symalloc.numeric.passes.user_groups import Allocation, UserGroup
from symalloc.runtime.lanes import Array, Lane, Vectors, take

MOST_ROWS = 1_000  # of one block, from which the witnesses are chosen
MOST_ENTRIES = 8


class Witness(NamedTuple):
    curve: str
    row: Hashable
    columns: list[float | list[float]]  # in the order of its curve's
    charges: tuple[float, float]  # of a net function: the capacity price, and the weight on the fee
    at: float
    room: float  # how far, and which way, the formula holds from there
    value: float
    value_error: float
    slope: float
    slope_error: float


def _shortened(block: Block, chosen: Array) -> Block:
    """The chosen rows with the first entries of their vectors, so that the check does not grow with those."""
    rows = block.rows.subset(chosen)
    for name, column in rows.values.items():
        if type(column.values) is Vectors:
            _, starts, stops = column.values
            shorter = column.values._replace(stops=np.minimum(stops, starts + MOST_ENTRIES))
            rows.values[name] = column._replace(values=shorter, memory=None)
    return Block(block.curve, block.functions, rows)


def plain_cell(cell: Lane) -> float | list[float]:
    return cell.entries[cell.starts : cell.stops].tolist() if type(cell) is Vectors else float(cell)


def witnesses_of(block: Block, amounts: Array) -> list[Witness]:
    """The rows with the least amount, with the most, and furthest inside their bounds."""
    rows, found = np.arange(0, block.count, 1 + block.count // MOST_ROWS), []
    lower, upper = (bound[rows] for bound in block.bounds())
    at = np.clip(amounts[rows], lower, upper)
    chosen = np.unique([at.argmin(), at.argmax(), np.minimum(at - lower, upper - at).argmax()])
    try:
        some, at = _shortened(block, rows[chosen]), at[chosen]
    except DomainError:  # fewer entries make another function, which may have no piece there
        return []
    if block.curve.title.nonconvex and block.curve.pieces is not None:  # it may jump at the ends of a piece
        at = interior(*piece_at(some.around, at, take(some.ends, slice(None)), take(some.columns, slice(None)))[:2])
    columns, (lower, upper) = tuple(some.rows.values[name].values for name in block.curve.columns), some.bounds()
    for charges in [(0.0, 1.0), (1.0, 0.0)][: 1 + block.curve.has_own_use]:
        for k, point in enumerate(some.measure(at, *charges)):
            values = list(map(plain_cell, take(columns, k)))
            room = max(min(upper[k], point["above"]) - at[k], max(lower[k], point["below"]) - at[k], key=abs)
            slope = point["right" if room > 0 else "left"]
            figures = point["value"], point["value_error"] + point["shortfall"], slope, point["slope_error"]
            found.append(
                Witness(block.curve.name, some.rows.named(k), values, charges, at[k], room, *map(float, figures))
            )
    return found


def _blocks_of(user_group: UserGroup) -> list[Block]:
    """Its own, and of several capacities one for each formula."""
    uses = (
        [function.blocks[0] for function in user_group.uses.functions.values()] if hasattr(user_group, "uses") else []
    )
    return [user_group.block, *{block.curve.name: block for block in uses}.values()]


def user_witnesses(allocation: Allocation) -> list[Witness]:
    pairs = zip(allocation.user_groups, allocation.amounts, strict=True)
    return [
        witness
        for user_group, amounts in pairs
        for block in _blocks_of(user_group)
        for witness in witnesses_of(block, amounts)
    ]


def witnesses_at(problem: CanonicalProblem, x: Array) -> list[Witness]:
    """Return witnesses of every function, at the users' allocation and at the classes' totals `x`."""
    functions = [problem.classes.mu, problem.classes.phi]
    if len(problem.capacities) > 1:
        functions += problem.class_uses.functions.values()
    found = problem.users.inspect(user_witnesses)
    for block in (block for function in functions for block in function.blocks):
        found += witnesses_of(block, x if block.rows.positions is None else x[block.rows.positions])
    return found

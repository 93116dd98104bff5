"""Sampling what the generated formulas say at a few rows of an answer.

The certificate trusts those formulas, so `verification.py` compares these samples with the expressions as written.
"""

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

MOST_ROWS = 1_000  # The witnesses of a block are chosen among so many evenly spaced rows.
MOST_ENTRIES = 8  # A witness keeps so many entries of an array column.
_FEE_ALONE = (0.0, 1.0)  # These are values of `Witness.charges`.
_USE_ALONE = (1.0, 0.0)


class Witness(NamedTuple):
    """A witness is the value and the slope of one function in one row, with their error bounds."""

    curve: str
    row: Hashable
    columns: list[float | list[float]]  # the row's data, in the order of the curve's columns
    charges: tuple[float, float]  # the capacity price and the weight on the fee, which a net function takes
    at: float
    room: float  # the signed distance from `at` over which the same smooth formula holds
    value: float
    value_error: float
    slope: float
    slope_error: float


def _shortened(block: Block, chosen: Array) -> Block:
    """Return the chosen rows with only the first entries of their vectors, so that the check stays short."""
    rows = block.rows.subset(chosen)
    for name, column in rows.values.items():
        if type(column.values) is Vectors:
            _, starts, stops = column.values
            shorter = column.values._replace(stops=np.minimum(stops, starts + MOST_ENTRIES))
            rows.values[name] = column._replace(values=shorter, memory=None)
    return Block(block.curve, block.functions, rows)


def plain_cell(cell: Lane) -> float | list[float]:
    """Return one row's value of a column as a Python float, or as a list of them."""
    return cell.entries[cell.starts : cell.stops].tolist() if type(cell) is Vectors else float(cell)


def witnesses_of(block: Block, amounts: Array) -> list[Witness]:
    """Return witnesses at the rows with the least amount, with the most, and furthest inside their bounds."""
    candidates = np.arange(0, block.count, 1 + block.count // MOST_ROWS)
    lower, upper = (bound[candidates] for bound in block.bounds())
    at = np.clip(amounts[candidates], lower, upper)
    chosen = np.unique([at.argmin(), at.argmax(), np.minimum(at - lower, upper - at).argmax()])
    at = at[chosen]
    try:
        sample = _shortened(block, candidates[chosen])
    except DomainError:  # Fewer entries make another function, which may have no piece there.
        return []
    if block.curve.title.nonconvex and block.curve.pieces is not None:  # It may jump at the ends of a piece.
        every_row = slice(None)
        start, end, *_ = piece_at(sample.around, at, take(sample.ends, every_row), take(sample.columns, every_row))
        at = interior(start, end)

    columns = tuple(sample.rows.values[name].values for name in block.curve.columns)
    lower, upper = sample.bounds()
    witnesses = []
    for charges in [_FEE_ALONE, _USE_ALONE] if block.curve.has_own_use else [_FEE_ALONE]:
        for k, point in enumerate(sample.measure(at, *charges)):
            room_up = min(upper[k], point["above"]) - at[k]
            room_down = max(lower[k], point["below"]) - at[k]
            room = max(room_up, room_down, key=abs)
            witness = Witness(
                curve=block.curve.name,
                row=sample.rows.named(k),
                columns=list(map(plain_cell, take(columns, k))),
                charges=charges,
                at=at[k],
                room=room,
                value=float(point["value"]),
                value_error=float(point["value_error"] + point["shortfall"]),
                slope=float(point["right" if room > 0 else "left"]),
                slope_error=float(point["slope_error"]),
            )
            witnesses.append(witness)
    return witnesses


def _blocks_of(user_group: UserGroup) -> list[Block]:
    """Return the group's own block and, under several capacities, one block for each distinct formula of a use."""
    if not hasattr(user_group, "uses"):
        return [user_group.block]
    uses = [function.blocks[0] for function in user_group.uses.functions.values()]
    by_formula = {block.curve.name: block for block in uses}
    return [user_group.block, *by_formula.values()]


def user_witnesses(allocation: Allocation) -> list[Witness]:
    """Return witnesses of every function of the users."""
    witnesses = []
    for user_group, amounts in zip(allocation.user_groups, allocation.amounts, strict=True):
        for block in _blocks_of(user_group):
            witnesses += witnesses_of(block, amounts)
    return witnesses


def witnesses_at(problem: CanonicalProblem, x: Array) -> list[Witness]:
    """Return witnesses of every function, at the users' allocation and at the class totals `x`."""
    functions = [problem.classes.mu, problem.classes.phi]
    if problem.program.uses:
        functions += problem.class_uses.functions.values()
    witnesses = problem.users.inspect(user_witnesses)
    for function in functions:
        for block in function.blocks:
            witnesses += witnesses_of(block, x if block.rows.positions is None else x[block.rows.positions])
    return witnesses

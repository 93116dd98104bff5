"""Checks a model's claims on the data of each solve.

Most claims hold on a whole box around the data, such as w >= 0 and y >= 0. Such boxes are remembered, so later data
costs only a comparison of its columns' ranges. A claim that relates columns is proved row by row. That proof is
remembered with the columns that it relates, and needs only a box for the others.
"""

from __future__ import annotations

import functools
import math
import weakref
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from symalloc.data.columns import Column, measured
from symalloc.data.rows import Rows
from symalloc.numeric.passes.blocks import Block
from symalloc.numeric.proofs.refusals import refusal
from symalloc.numeric.proofs.signs import Signs
from symalloc.numeric.proofs.subdivision import Verdict, entries_in_a_row, examine, holds
from symalloc.runtime.intervals import Interval
from symalloc.runtime.lanes import Array, take
from symalloc.runtime.program import BRANCH, Claim, Curve
from symalloc.runtime.tolerances import FAR, SMALLEST
from symalloc.runtime.vectors import by_entry

BATCH = 8192
TRIED_FIRST = 64  # rows, to see which columns a proof can do without
REMEMBERED = 8
AMOUNT = ""  # the variable's key in a box
LOWER, UPPER = "<", ">"  # the keys of the bounds among a proof's columns
Box = dict[str, tuple[float, float]]


class Proof(NamedTuple):
    """It holds for data within a `box`, that still has these very `columns`."""

    box: Box
    columns: dict[str, float | weakref.ref[Array] | None]

    def covers(self, rows: Rows) -> bool:
        for name, (low, high) in self.box.items():
            first, last = (rows.lower, rows.upper) if name == AMOUNT else (rows.values[name],) * 2
            if not (low <= first.low and last.high <= high) or first.gaps:
                return False
        return all([_is_marked(_column(rows, name), mark) for name, mark in self.columns.items()])

    def joined(self, other: Proof) -> Proof:
        box = self.box | {
            name: (max(low, self.box.get(name, (low, high))[0]), min(high, self.box.get(name, (low, high))[1]))
            for name, (low, high) in other.box.items()
        }
        return Proof(box, self.columns | other.columns)


def _column(rows: Rows, name: str) -> Column:
    return rows.lower if name == LOWER else rows.upper if name == UPPER else rows.values[name]


def _mark(column: Column) -> float | weakref.ref[Array] | None:
    """Columns are never changed, so one is known by its identity. A proof does not keep it alive."""
    values = column.values
    return weakref.ref(values) if type(values) is np.ndarray else values if isinstance(values, float) else None


def _is_marked(column: Column, mark: float | weakref.ref[Array] | None) -> bool:
    if isinstance(mark, weakref.ref):
        return mark() is column.values
    return isinstance(column.values, float) and mark == column.values


def hull_of(rows: Rows, names: tuple[str, ...]) -> Box:
    return {AMOUNT: (rows.lower.low, rows.upper.high)} | {name: rows.values[name][1:3] for name in names}


def _orthant(low: float, high: float) -> tuple[float, float]:
    return (SMALLEST if low > 0 else 0.0 if low == 0 else -math.inf), (
        -SMALLEST if high < 0 else 0.0 if high == 0 else math.inf
    )


def _loosened(low: float, high: float) -> tuple[float, float]:
    return low - 0.25 * abs(low), high + 0.25 * abs(high)


def holds_on(claim: Claim, box: Box, subdivide: bool = False) -> bool:
    columns = {name: (np.float64(low), np.float64(high)) for name, (low, high) in box.items()}
    low, high = columns.pop(AMOUNT)
    if not low < high:  # pinned rows have no inside, so only the check of each row says anything
        return False
    if subdivide:
        return examine(claim, columns, np.array([max(low, -FAR)]), np.array([min(high, FAR)]), 0.4) == Verdict()
    return bool(np.all(holds(claim, Signs((low, high), columns, (np.True_, np.True_)).of(claim.node))))


def _boxes_around(hull: Box) -> tuple[Box, Box, Box]:
    """The widest first."""
    orthant = {name: _orthant(*ends) for name, ends in hull.items()}
    return orthant, {name: _loosened(*ends) for name, ends in hull.items()}, hull


def proving_box(claim: Claim, hull: Box) -> Box | None:
    """A box around the hull, as wide as is easily found, on which the claim holds."""
    orthant, _, _ = boxes = _boxes_around(hull)
    for box in boxes:
        if holds_on(claim, box):
            return box
    if not holds_on(claim, hull, subdivide=True):
        return None
    return next(
        (box for box in (orthant, orthant | {AMOUNT: hull[AMOUNT]}) if holds_on(claim, box, subdivide=True)), hull
    )


def rows_of_branch(block: Block, branch: int) -> Rows:
    """Of a function with pieces, those that have this formula."""
    if block.curve.pieces is None:
        return block.rows
    rows = block.listing().rows
    rows = rows.subset(np.flatnonzero(rows.values[BRANCH].values == branch))
    values = {name: measured(column.values) for name, column in rows.values.items()}
    return rows._replace(lower=measured(rows.lower.values), upper=measured(rows.upper.values), values=values)


class Prover:
    """Threads may share one: its memory is only ever replaced, never changed in place."""

    def __init__(self) -> None:
        self._proofs: dict[object, tuple[Proof, ...]] = {}

    def known(self, key: object, rows: Rows) -> Proof | None:
        """A curve's proof has the curve's own `key`."""
        for proof in self._proofs.get(key, ()):
            if proof.covers(rows):
                return proof
        return None

    def _remember(self, key: object, proof: Proof) -> Proof:
        self._proofs[key] = (proof, *self._proofs.get(key, ())[: REMEMBERED - 1])
        return proof

    def check(self, block: Block) -> str | None:
        """Raise if a claim is refuted. Returns what is undecided, or None when all is proved."""
        curve, whole, doubt = block.curve, Proof({}, {}), None
        if self.known(curve.key, block.rows) is not None:
            return None
        for branch, claims in enumerate(curve.claims):
            own = functools.cache(functools.partial(rows_of_branch, block, branch))
            for k, claim in enumerate(claims):
                key = curve.key, branch, k
                known = self.known(key, block.rows)
                found = known or self._by_box(key, claim, block) or _by_rows(claim, block, own())
                if isinstance(found, str):
                    doubt = doubt or found
                else:
                    whole = whole.joined(known or self._remember(key, found))
        if doubt is None:
            self._remember(curve.key, whole)
        return doubt

    def _by_box(self, key: object, claim: Claim, block: Block) -> Proof | None:
        """The coefficients of pieces may have any value in it, so that the pieces need not be listed."""
        rows, local = block.rows, set(claim.columns) & set(block.curve.pieces.local if block.curve.pieces else ())
        names = tuple(name for name in claim.columns if name not in local)
        if any(name not in rows.values or rows.values[name].gaps for name in names):
            return None
        hull = hull_of(rows, names)
        if local:
            anything = dict.fromkeys(local, (-math.inf, math.inf))
            return next((Proof(box, {}) for box in _boxes_around(hull) if holds_on(claim, box | anything)), None)
        if any(proof.columns for proof in self._proofs.get(key, ())):  # no box served last time, so try the cheapest
            return Proof(hull, {}) if holds_on(claim, hull) else None
        box = proving_box(claim, hull)
        return None if box is None else Proof(box, {})


def _by_rows(claim: Claim, block: Block, rows: Rows) -> Proof | str:
    """`rows` are the block's own, or its pieces. Returns what is undecided, if anything is."""
    curve, pieces = block.curve, block.curve.pieces
    fixed = {LOWER, UPPER, *(() if pieces is None else pieces.needs)}
    box: Box = {}
    if rows.count and pieces is not None and proving_box(claim, hull_of(rows, claim.columns)) is not None:
        fixed |= set(claim.columns)
    elif rows.count:
        some = rows.subset(np.arange(0, rows.count, 1 + rows.count // TRIED_FIRST))
        for name in claim.columns if not claim.summed else ():
            if name in block.rows.values and name not in fixed and not block.rows.values[name].gaps:
                wider = box | {name: _orthant(*block.rows.values[name][1:3])}
                box = wider if _holds_at_once(claim, some, wider) else box
        if not (box and _holds_at_once(claim, rows, box)):
            box = {}
            if (doubt := check_rows(claim, curve, rows)) is not None:
                return doubt
        fixed |= set(claim.columns) - set(box)
    return Proof(
        box, {name: _mark(_column(block.rows, name)) for name in fixed if name in (LOWER, UPPER, *block.rows.values)}
    )


def _holds_at_once(claim: Claim, rows: Rows, box: Box) -> bool:
    """With no subdivision, and with some columns anywhere in a box."""
    wide = {name: (np.float64(low), np.float64(high)) for name, (low, high) in box.items()}
    for batch, columns in _batches(claim, rows):
        lower, upper = rows.lower.full(rows.count)[batch], rows.upper.full(rows.count)[batch]
        sign = Signs((lower, upper), columns | wide, (np.True_, np.True_)).of(claim.node)
        if not np.all(holds(claim, sign) & (lower < upper)):
            return False
    return True


def _batches(claim: Claim, rows: Rows) -> Iterator[tuple[Array, dict[str, Interval]]]:
    """Rows in the caller's order, with their columns. A row comes once for each entry that the claim must hold for."""
    order = np.arange(rows.count) if rows.positions is None else np.argsort(rows.positions, kind="stable")
    values = tuple(rows.values[name].values for name in claim.columns)
    size = max(BATCH // entries_in_a_row({str(k): (own, own) for k, own in enumerate(values)}), 1)
    for start in range(0, rows.count, size):
        batch = order[start : start + size]
        row = take(values, batch)
        if not claim.summed:
            (batch, *row), _ = by_entry([batch, *row])
        yield batch, {name: (own, own) for name, own in zip(claim.columns, row, strict=True)}


def check_rows(claim: Claim, curve: Curve, rows: Rows) -> str | None:
    doubt = None
    for batch, columns in _batches(claim, rows):
        lower, upper = rows.lower.full(rows.count)[batch], rows.upper.full(rows.count)[batch]
        verdict = examine(claim, columns, lower, upper, 1.0 if doubt is None else 0.0)
        if verdict.refuted is not None:
            k = verdict.refuted
            raise refusal(claim, curve, rows.named(batch[k]), verdict.point, columns, k, lower[k], upper[k])
        if verdict.undecided is not None and doubt is None:
            facts = {"curvature": f"is {claim.text}", "switch": f"has no kink but those found ({claim.text} = 0)"}
            fact = facts.get(claim.kind, f"is real and finite (see {claim.text})")
            doubt = (
                f"symalloc could neither prove nor refute that {curve.stated} "
                f"{fact} on the bounds of row {rows.named(batch[verdict.undecided])!r}."
            )
    return doubt

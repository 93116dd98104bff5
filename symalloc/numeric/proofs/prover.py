"""Proving a model's claims, such as "this second derivative is never positive", on the data of each solve.

A box gives a range for the variable and for each column. Most claims hold on a whole box around the data, such as
w >= 0 and y >= 0. Such boxes are remembered, so later data costs only a comparison of its columns' ranges. A claim that
relates columns is proved row by row. That proof is remembered with the columns that it relates, and needs only a box
for the others.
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

PROOF_BATCH = 8192  # So many rows, or entries of array columns, are examined at once.
TRIAL_ROWS = 64  # So many rows are tried first, to see which columns a proof can do without.
REMEMBERED_PROOFS = 8  # for each claim
BOX_EFFORT = 0.4  # Subdividing a whole box gets this share of the usual budget.
AMOUNT = ""  # the variable's key in a box
LOWER, UPPER = "<", ">"  # the keys of the bounds among a proof's columns
_BOTH_ENDS_OPEN = (np.True_, np.True_)

Box = dict[str, tuple[float, float]]
ColumnIdentity = float | weakref.ref[Array] | None  # None matches no column.


class Proof(NamedTuple):
    """A proof holds for any data that lies within its `box`, and that still has these very `columns`."""

    box: Box
    columns: dict[str, ColumnIdentity]

    def covers(self, rows: Rows) -> bool:
        """Say whether the proof holds for these rows."""
        for name, (low, high) in self.box.items():
            least = rows.lower if name == AMOUNT else rows.values[name]
            greatest = rows.upper if name == AMOUNT else rows.values[name]
            if not (low <= least.low and greatest.high <= high) or least.gaps:
                return False
        return all([_has_identity(_column(rows, name), identity) for name, identity in self.columns.items()])

    def joined(self, other: Proof) -> Proof:
        """Return a proof of both claims, which holds where both proofs do."""
        box = dict(self.box)
        for name, (low, high) in other.box.items():
            own_low, own_high = self.box.get(name, (low, high))
            box[name] = max(low, own_low), min(high, own_high)
        return Proof(box, self.columns | other.columns)


def _column(rows: Rows, name: str) -> Column:
    """Return a column of data, or of bounds, by its key in a proof."""
    if name == LOWER:
        return rows.lower
    if name == UPPER:
        return rows.upper
    return rows.values[name]


def _identity_of(column: Column) -> ColumnIdentity:
    """Return a column's one number, or a weak reference to its array. Columns never change, so that is enough."""
    values = column.values
    if type(values) is np.ndarray:
        return weakref.ref(values)
    return values if isinstance(values, float) else None


def _has_identity(column: Column, identity: ColumnIdentity) -> bool:
    """Say whether this is the column from which the identity was taken."""
    if isinstance(identity, weakref.ref):
        return identity() is column.values
    return isinstance(column.values, float) and identity == column.values


def hull_of(rows: Rows, names: tuple[str, ...]) -> Box:
    """Return the box of the ranges of the bounds and of the named columns."""
    hull = {AMOUNT: (rows.lower.low, rows.upper.high)}
    for name in names:
        hull[name] = rows.values[name].low, rows.values[name].high
    return hull


def _orthant(low: float, high: float) -> tuple[float, float]:
    """Return the widest range that has only the signs of this one."""
    widest_low, widest_high = -math.inf, math.inf
    if low >= 0:
        widest_low = SMALLEST if low > 0 else 0.0
    if high <= 0:
        widest_high = -SMALLEST if high < 0 else 0.0
    return widest_low, widest_high


def _boxes_around(hull: Box) -> tuple[Box, Box, Box]:
    """Return the boxes to try, widest first: the hull's orthant, the hull widened by a quarter, and the hull."""
    orthant = {name: _orthant(low, high) for name, (low, high) in hull.items()}
    widened = {name: (low - 0.25 * abs(low), high + 0.25 * abs(high)) for name, (low, high) in hull.items()}
    return orthant, widened, hull


def _as_intervals(box: Box) -> dict[str, Interval]:
    return {name: (np.float64(low), np.float64(high)) for name, (low, high) in box.items()}


def holds_on(claim: Claim, box: Box, subdivide: bool = False) -> bool:
    """Say whether the claim is proved on the whole box, in one evaluation or by subdividing the variable's range."""
    columns = _as_intervals(box)
    low, high = columns.pop(AMOUNT)
    if not low < high:  # Fixed rows have no interior, so only the check of each row says anything.
        return False
    if subdivide:
        return examine(claim, columns, np.array([max(low, -FAR)]), np.array([min(high, FAR)]), BOX_EFFORT) == Verdict()
    sign = Signs((low, high), columns, _BOTH_ENDS_OPEN).of(claim.node)
    return bool(np.all(holds(claim, sign)))


def proving_box(claim: Claim, hull: Box) -> Box | None:
    """Return a box around the hull, as wide as is easily found, on which the claim holds. There may be none."""
    orthant, widened, _ = _boxes_around(hull)
    for box in (orthant, widened, hull):
        if holds_on(claim, box):
            return box
    if not holds_on(claim, hull, subdivide=True):
        return None
    for box in (orthant, orthant | {AMOUNT: hull[AMOUNT]}):
        if holds_on(claim, box, subdivide=True):
            return box
    return hull


def rows_of_branch(block: Block, branch: int) -> Rows:
    """Return, as rows, the pieces that have this smooth formula. Without pieces, these are the block's own rows."""
    if block.curve.pieces is None:
        return block.rows
    rows = block.listing().rows
    rows = rows.subset(np.flatnonzero(rows.values[BRANCH].values == branch))
    values = {name: measured(column.values) for name, column in rows.values.items()}
    return rows._replace(lower=measured(rows.lower.values), upper=measured(rows.upper.values), values=values)


class Prover:
    """A prover remembers its proofs. Threads may share one, since an entry is only ever replaced, never changed."""

    def __init__(self) -> None:
        self._proofs: dict[object, tuple[Proof, ...]] = {}

    def known(self, key: object, rows: Rows) -> Proof | None:
        """Return a remembered proof that covers the rows. The proof of all a curve's claims has the curve's `key`."""
        for proof in self._proofs.get(key, ()):
            if proof.covers(rows):
                return proof
        return None

    def _remember(self, key: object, proof: Proof) -> None:
        self._proofs[key] = (proof, *self._proofs.get(key, ())[: REMEMBERED_PROOFS - 1])

    def check(self, block: Block) -> str | None:
        """Raise an error if a claim is refuted. Return a message on the first undecided one, or None if all hold."""
        curve = block.curve
        if self.known(curve.key, block.rows) is not None:
            return None
        proof_of_all = Proof({}, {})
        undecided = None
        for branch, claims in enumerate(curve.claims):
            # Listing the pieces is costly, so it is done at most once, and only if no box serves.
            branch_rows = functools.cache(functools.partial(rows_of_branch, block, branch))
            for k, claim in enumerate(claims):
                key = curve.key, branch, k
                proof = self.known(key, block.rows)
                if proof is None:
                    outcome = self._prove_on_box(key, claim, block) or _prove_on_rows(claim, block, branch_rows())
                    if isinstance(outcome, str):
                        undecided = undecided or outcome
                        continue
                    proof = outcome
                    self._remember(key, proof)
                proof_of_all = proof_of_all.joined(proof)
        if undecided is None:
            self._remember(curve.key, proof_of_all)
        return undecided

    def _prove_on_box(self, key: object, claim: Claim, block: Block) -> Proof | None:
        """Return a proof on one box around all the data, if one is found.

        The coefficients of pieces may have any value in it, so that the pieces need not be listed.
        """
        rows = block.rows
        pieces = block.curve.pieces
        coefficients = set(claim.columns) & set(pieces.local if pieces else ())
        names = tuple(name for name in claim.columns if name not in coefficients)
        if any(name not in rows.values or rows.values[name].gaps for name in names):
            return None
        hull = hull_of(rows, names)
        if coefficients:
            anything = dict.fromkeys(coefficients, (-math.inf, math.inf))
            return next((Proof(box, {}) for box in _boxes_around(hull) if holds_on(claim, box | anything)), None)
        if any(proof.columns for proof in self._proofs.get(key, ())):  # No box served before, so try only the hull.
            return Proof(hull, {}) if holds_on(claim, hull) else None
        box = proving_box(claim, hull)
        return None if box is None else Proof(box, {})


def _prove_on_rows(claim: Claim, block: Block, rows: Rows) -> Proof | str:
    """Return a proof on these `rows`, which are the block's own or its pieces, or a message on what is undecided."""
    pieces = block.curve.pieces
    relied_on = {LOWER, UPPER, *(() if pieces is None else pieces.needs)}
    box: Box = {}
    if rows.count:
        holds_on_all_pieces = pieces is not None and proving_box(claim, hull_of(rows, claim.columns)) is not None
        if not holds_on_all_pieces:
            box = _columns_needing_only_signs(claim, block, rows, relied_on)
            if not (box and _holds_at_once(claim, rows, box)):
                box = {}
                undecided = check_rows(claim, block.curve, rows)
                if undecided is not None:
                    return undecided
        relied_on |= set(claim.columns) - set(box)
    names = relied_on & {LOWER, UPPER, *block.rows.values}
    return Proof(box, {name: _identity_of(_column(block.rows, name)) for name in names})


def _columns_needing_only_signs(claim: Claim, block: Block, rows: Rows, relied_on: set[str]) -> Box:
    """Return the orthants of those columns of which, on a sample of the rows, the claim needs only the signs."""
    box: Box = {}
    if claim.summed:
        return box
    sample = rows.subset(np.arange(0, rows.count, 1 + rows.count // TRIAL_ROWS))
    for name in claim.columns:
        if name in block.rows.values and name not in relied_on and not block.rows.values[name].gaps:
            column = block.rows.values[name]
            wider = box | {name: _orthant(column.low, column.high)}
            if _holds_at_once(claim, sample, wider):
                box = wider
    return box


def _holds_at_once(claim: Claim, rows: Rows, box: Box) -> bool:
    """Say whether the claim is proved on every row without subdivision, with some columns anywhere in a box."""
    wide_columns = _as_intervals(box)
    for batch, columns in _batches(claim, rows):
        lower = rows.lower.full(rows.count)[batch]
        upper = rows.upper.full(rows.count)[batch]
        sign = Signs((lower, upper), columns | wide_columns, _BOTH_ENDS_OPEN).of(claim.node)
        if not np.all(holds(claim, sign) & (lower < upper)):
            return False
    return True


def _batches(claim: Claim, rows: Rows) -> Iterator[tuple[Array, dict[str, Interval]]]:
    """Yield batches of rows in the caller's order, with their columns as intervals of one point.

    If the claim must hold for each entry of an array column, a row comes once for each entry.
    """
    order = np.arange(rows.count) if rows.positions is None else np.argsort(rows.positions, kind="stable")
    columns = tuple(rows.values[name].values for name in claim.columns)
    size = max(PROOF_BATCH // entries_in_a_row(columns), 1)
    for start in range(0, rows.count, size):
        batch = order[start : start + size]
        cells = take(columns, batch)
        if not claim.summed:
            (batch, *cells), _ = by_entry([batch, *cells])
        yield batch, {name: (values, values) for name, values in zip(claim.columns, cells, strict=True)}


def check_rows(claim: Claim, curve: Curve, rows: Rows) -> str | None:
    """Raise an error for the first row that refutes the claim. Return a message on the first undecided row, if any."""
    undecided = None
    for batch, columns in _batches(claim, rows):
        lower = rows.lower.full(rows.count)[batch]
        upper = rows.upper.full(rows.count)[batch]
        effort = 1.0 if undecided is None else 0.0  # After one undecided row, only a refutation would matter.
        verdict = examine(claim, columns, lower, upper, effort)
        if verdict.refuted is not None:
            k = verdict.refuted
            raise refusal(claim, curve, rows.named(batch[k]), verdict.point, columns, k, lower[k], upper[k])
        if verdict.undecided is not None and undecided is None:
            facts = {"curvature": f"is {claim.text}", "switch": f"has no kink but those found ({claim.text} = 0)"}
            fact = facts.get(claim.kind, f"is real and finite (see {claim.text})")
            undecided = (
                f"symalloc could neither prove nor refute that {curve.stated} "
                f"{fact} on the bounds of row {rows.named(batch[verdict.undecided])!r}."
            )
    return undecided

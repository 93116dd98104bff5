"""Checks a model's claims on the data of each solve.

Most claims hold on a whole box around the data, such as w >= 0 and y >= 0. Such boxes are
remembered, so later data costs only a comparison of its columns' ranges.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from symalloc.checks.intervals import Interval
from symalloc.checks.refusals import refusal
from symalloc.checks.signs import Signs
from symalloc.checks.subdivision import Verdict, entries_in_a_row, examine, holds
from symalloc.passes.blocks import Block
from symalloc.runtime.lanes import Array, take
from symalloc.runtime.program import Claim
from symalloc.runtime.tolerances import FAR, SMALLEST
from symalloc.runtime.vectors import by_entry

BATCH = 8192
REMEMBERED = 8
AMOUNT = ""  # the variable's key in a box
Box = dict[str, tuple[float, float]]


def hull_of(block: Block, names: tuple[str, ...]) -> Box:
    rows = block.rows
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


def proving_box(claim: Claim, hull: Box) -> Box | None:
    """A box around the hull, as wide as is easily found, on which the claim holds."""
    orthant = {name: _orthant(*ends) for name, ends in hull.items()}
    loose = {name: _loosened(*ends) for name, ends in hull.items()}
    for box in (orthant, loose, hull):
        if holds_on(claim, box):
            return box
    if not holds_on(claim, hull, subdivide=True):
        return None
    return next(
        (box for box in (orthant, orthant | {AMOUNT: hull[AMOUNT]}) if holds_on(claim, box, subdivide=True)), hull
    )


def _within(block: Block, box: Box) -> bool:
    rows = block.rows
    for name, (low, high) in box.items():
        if name == AMOUNT:
            if not (low <= rows.lower.low and rows.upper.high <= high):
                return False
        else:
            column = rows.values[name]
            if not (low <= column.low and column.high <= high) or column.gaps:
                return False
    return True


class Prover:
    """Threads may share one: its memory is only ever replaced, never changed in place."""

    def __init__(self) -> None:
        self._boxes: dict[str, tuple[Box, ...]] = {}

    def check(self, block: Block) -> str | None:
        """Raise if a claim is refuted. Returns what is undecided, or None when all is proved."""
        branch = block.branch
        for known_box in self._boxes.get(branch.name, ()):
            if _within(block, known_box):
                return None
        common: Box | None = {}
        doubt = None
        for k, claim in enumerate(branch.claims):
            box = self._box_for(f"{branch.name}/{k}", claim, block)
            if box is None:
                common, doubt = None, check_rows(claim, block) or doubt
            elif common is not None:
                for name, (low, high) in box.items():
                    known = common.get(name, (low, high))
                    common[name] = max(low, known[0]), min(high, known[1])
        if common is not None:
            self._remember(branch.name, common)
        return doubt

    def _remember(self, key: str, box: Box) -> None:
        self._boxes[key] = (box, *self._boxes.get(key, ())[: REMEMBERED - 1])

    def _box_for(self, key: str, claim: Claim, block: Block) -> Box | None:
        for known in self._boxes.get(key, ()):
            if _within(block, known):
                return known
        if any(block.rows.values[name].gaps for name in claim.columns):
            return None
        hull = hull_of(block, claim.columns)
        if self._boxes.get(key) == ():  # no box served last time, so try only the cheapest
            box = hull if holds_on(claim, hull) else None
        else:
            box = proving_box(claim, hull)
        if box is None:
            self._boxes.setdefault(key, ())
        else:
            self._remember(key, box)
        return box


def _batches(claim: Claim, block: Block) -> Iterator[tuple[Array, dict[str, Interval]]]:
    """Rows in the caller's order, with their columns. A row comes once for each entry that the claim must hold for."""
    rows = block.rows
    order = np.arange(rows.count) if rows.positions is None else np.argsort(rows.positions, kind="stable")
    values = tuple(rows.values[name].values for name in claim.columns)
    size = max(BATCH // entries_in_a_row({str(k): (own, own) for k, own in enumerate(values)}), 1)
    for start in range(0, rows.count, size):
        batch = order[start : start + size]
        row = take(values, batch)
        if not claim.summed:
            (batch, *row), _ = by_entry([batch, *row])
        yield batch, {name: (own, own) for name, own in zip(claim.columns, row, strict=True)}


def check_rows(claim: Claim, block: Block) -> str | None:
    rows, doubt = block.rows, None
    for batch, columns in _batches(claim, block):
        lower, upper = rows.lower.full(rows.count)[batch], rows.upper.full(rows.count)[batch]
        verdict = examine(claim, columns, lower, upper, 1.0 if doubt is None else 0.0)
        if verdict.refuted is not None:
            k = verdict.refuted
            raise refusal(claim, block.curve, rows.named(batch[k]), verdict.point, columns, k, lower[k], upper[k])
        if verdict.undecided is not None and doubt is None:
            facts = {"curvature": f"is {claim.text}", "switch": f"has no kink but those found ({claim.text} = 0)"}
            fact = facts.get(claim.kind, f"is real and finite (see {claim.text})")
            doubt = (
                f"symalloc could neither prove nor refute that {block.curve.stated} "
                f"{fact} on the bounds of row {rows.named(batch[verdict.undecided])!r}."
            )
    return doubt

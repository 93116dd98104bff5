"""A problem as BB sees it: its rows' first arcs, the corners of any arc, and the judgement of an allocation."""

from __future__ import annotations

import copy
import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from symalloc.numeric.certificate.gap import Certificate
from symalloc.numeric.certificate.piecewise_function import NO_PIECE, PiecewiseFunction
from symalloc.numeric.certificate.subintervals import (
    AMOUNTS,
    ARC_WIDTH,
    ARCHES,
    BULGES,
    FEES,
    HIGH,
    LOW,
    OWNER,
    PIECES,
    ROW,
    SAGS,
    TALLIES,
    TALLY,
    THRIFTS,
    Frame,
)
from symalloc.numeric.passes.kinks import interior
from symalloc.runtime.lanes import Array, Cells
from symalloc.runtime.tolerances import CONTINUITY, EPS, FAR, FIT, HUGE, ROUNDING, SETTLED, STEEP, TIE, TINY, ZERO_GAP

# Where a function jumps, the side that does not hold the point starts this far in: relatively, and from zero.
OPEN_END = 1e-12, 1e-100
FINEST_ARCS = 10 * SETTLED  # of an amount: a few of the narrowest arcs that the tree cuts
JUMP_MARGIN = 16.0  # on the estimates of rounding, as in the check of joints


class Appraisal(NamedTuple):
    """Allocations, one in each line, with a column for each user and each class."""

    amounts: Array
    fees: Array
    uses: Array
    spare: Array  # of the capacity
    size: Array  # the magnitude summed in that
    breaches: Array  # of each class's bounds, relatively


def _steps_inward(ends: Array, is_open: Array, distances: Array) -> Array:
    """Return how far inside each piece its arc starts. `distances` are those of a jump's argument from its threshold.

    Where that argument rounds, the jump lies within a few floats of the end, on either side. The arc then starts
    past those floats, so that its amounts are on their step in exact arithmetic too.
    """
    is_round = np.float32(ends) == ends
    rounds = (distances <= TIE) & ((distances > 0.0) | ~(is_open | is_round))
    steps = np.where(rounds, ROUNDING * np.abs(ends), is_open * (OPEN_END[0] * np.abs(ends) + OPEN_END[1]))
    return np.minimum(steps, np.maximum(0.25 * (ends[1] - ends[0]), np.abs(np.spacing(ends))))


class GlobalProblem:
    """`reliefs` are the fee and the negated use. `bounds` and `whole` are for the users and then the classes."""

    def __init__(
        self,
        reliefs: tuple[PiecewiseFunction, PiecewiseFunction],
        codes: Array,
        bounds: Array,
        whole: Array,
        capacity: float,
        is_equality: bool,
    ) -> None:
        self.reliefs, self.codes, self.users, self.classes = reliefs, codes, len(codes), len(whole) - len(codes)
        self.rows, self.bounds, self.whole = np.arange(len(whole)), bounds, np.append(whole, [True] * TALLIES)
        self.owners, (self.x_min, self.x_max) = np.append(codes, np.arange(self.classes)), bounds[:, self.users :]
        self.capacity, self.is_equality = capacity, is_equality
        least, most = (np.bincount(codes, own[: self.users], self.classes) for own in bounds)
        free = (self.x_min <= np.maximum(least, -HUGE)) & (self.x_max >= np.minimum(most, HUGE))
        self.coupled = not free.all() or any((relief.shape_of[self.users :] >= 0).any() for relief in reliefs)
        self.neglected = 0.0  # what the slivers beside open ends could add
        self.segments = self._segments()

    @cached_property
    def frame(self) -> Frame:
        """Classes with affine functions and no bounds of their own drop out: their users bear their slopes."""
        slopes, intercepts = np.zeros((2, 2, len(self.whole)))
        slopes[:, :-TALLIES] = [relief.slope for relief in self.reliefs]
        intercepts[:, :-TALLIES] = [relief.intercept for relief in self.reliefs]
        signs = np.repeat([1.0, -1.0, 0.0], [self.users, self.classes, TALLIES]) * self.coupled
        if not self.coupled:
            slopes[:, : self.users] += slopes[:, self.users + self.codes]
            slopes[:, self.users :] = 0.0
        return Frame(slopes, intercepts, signs, self.classes, min(self.capacity, FAR * FAR), self.is_equality)

    def changed(self, **fields: object) -> GlobalProblem:
        twin = copy.copy(self)
        twin.__dict__.pop("frame", None)
        twin.__dict__.update(fields)
        return twin

    def seeking_use(self, side: float) -> GlobalProblem:
        """The problem of using the least capacity, or with `side` -1 the most of an affine one."""
        aim, segments = copy.copy(self.reliefs[1]), self.segments.copy()
        aim.slope, aim.intercept = side * aim.slope, side * aim.intercept
        segments[:, PIECES], segments[:, FEES], segments[:, THRIFTS] = (
            segments[:, PIECES][:, ::-1],
            segments[:, THRIFTS],
            0,
        )
        segments[:, PIECES.start + 1] = NO_PIECE
        reliefs = aim, PiecewiseFunction([], len(self.rows), aim.backend)
        return self.changed(reliefs=reliefs, segments=segments, capacity=math.inf, is_equality=False, neglected=0.0)

    def _joints(self) -> tuple[Array, Array]:
        """Each row's bounds and the ends of its pieces, in order."""
        bounds = self.bounds * (self.coupled | (self.rows < self.users))
        rows = np.concatenate([self.rows, self.rows, *(relief.piece_row for relief in self.reliefs)])
        at = np.concatenate([*bounds, *(relief.piece_low for relief in self.reliefs)])
        at = np.where(self.whole[rows] & (np.abs(at - np.rint(at)) <= OPEN_END[0] * np.abs(at)), np.rint(at), at)
        order = np.lexsort((at, rows))
        rows, at = rows[order], at[order]
        new = np.append(True, (rows[1:] != rows[:-1]) | (at[1:] != at[:-1]))
        return rows[new], at[new]

    def _segments(self) -> Array:
        """The widest arcs: one for each stretch on which both functions are smooth, and one for each point apart."""
        rows, at = self._joints()
        before = np.flatnonzero(rows[1:] == rows[:-1])
        places, own = np.array([before, before + 1]), rows[before]
        ends, middle, exact = at[places], interior(at[before], at[before + 1]), np.empty((2, len(at)))
        pieces, allowed, opened = [], np.ones(len(own), bool), np.zeros(ends.shape, bool)
        steps = np.zeros(ends.shape)
        for k, relief in enumerate(self.reliefs):
            pieces.append(relief.piece_at(own, middle))
            found = relief.on_pieces(np.tile(pieces[-1], 3), np.append(ends, middle)).reshape(5, 3, -1)
            (value, error, slope, _, _), exact[k] = found[:, :2], relief.curved_values(rows, at)
            slack = CONTINUITY * np.abs(value) + JUMP_MARGIN * (error + TIE * np.nan_to_num(np.abs(slope * ends)))
            jumps = (np.abs(value - exact[k][places]) > slack) | (np.isinf(value) != np.isinf(exact[k][places]))
            allowed &= ~((found[0, 2] == -np.inf) & relief.has_infinite_coefficient(pieces[-1]))
            is_open = (jumps | (value == -np.inf)) & (np.abs(ends) < HUGE)
            opened |= is_open
            at_jump = np.isin(places, places[jumps]) & ~self.whole[own]
            distances = np.where(at_jump, relief.jump_distances(rows, at)[places], np.inf)
            steps = np.maximum(steps, _steps_inward(ends, is_open, distances))
            lost = np.where(jumps & ~self.whole[own] & (np.abs(slope) < STEEP), np.abs(slope) * steps, 0.0)
            self.neglected += 0.0 if k else float(lost.sum())
        low, high = ends + steps * [[1.0], [-1.0]]
        low, high = np.where(self.whole[own], [np.ceil(low) + 0.0, np.floor(high)], [low, high])
        apart = (exact > -np.inf).all(axis=0) & (~self.whole[rows] | (at == np.rint(at)))
        apart[places[~opened & allowed]] = False
        arcs, count = np.zeros((len(own) + len(at), ARC_WIDTH)), len(own)
        arcs[:, ROW], arcs[:, LOW], arcs[:, HIGH] = np.append(own, rows), np.append(low, at), np.append(high, at)
        arcs[:, OWNER], arcs[:count, PIECES], arcs[count:, PIECES] = (
            self.owners[np.append(own, rows)],
            np.transpose(pieces),
            NO_PIECE,
        )
        arcs[count:, FEES], arcs[count:, THRIFTS] = (exact + TIE * np.nan_to_num(np.abs(exact)))[:, :, None]
        arcs = arcs[np.append(allowed & (low <= high), apart)]
        return arcs[np.lexsort((arcs[:, HIGH], arcs[:, LOW], arcs[:, ROW]))]

    def first_arcs(self) -> Array:
        tallies = np.zeros((TALLIES, ARC_WIDTH))
        tallies[:, ROW], tallies[:, TALLY], tallies[:, PIECES] = (
            len(self.rows) + np.arange(TALLIES),
            range(TALLIES),
            NO_PIECE,
        )
        arcs = np.concatenate([self.segments, tallies])
        for k, (relief, heights) in enumerate(zip(self.reliefs, (FEES, THRIFTS), strict=True)):
            pieces = arcs[:, PIECES.start + k].astype(np.int64)
            arcs[:, SAGS.start + k], arcs[:, ARCHES.start + k] = relief.first_bends(pieces)
            arcs[pieces != NO_PIECE, heights] = np.inf
        return self.enclosed(arcs)

    def enclosed(self, arcs: Array) -> Array:
        """Work out the corners, in place. Each arc comes as a copy of one that holds it."""
        low, high = arcs[:, LOW], arcs[:, HIGH]
        near, far = np.where(np.abs(low) <= np.abs(high), [low, high], [high, low])  # the nearer end has more digits
        units, shares, roofs = (
            self.whole[arcs[:, ROW].astype(np.int64)] & (high - low == 1.0),
            np.zeros((2, len(arcs))),
            {},
        )
        for k, (relief, heights) in enumerate(zip(self.reliefs, (FEES, THRIFTS), strict=True)):
            pieces, columns = arcs[:, PIECES.start + k].astype(np.int64), [SAGS.start + k, ARCHES.start + k]
            if relief.shapes:
                bends = np.where(units, 0.0, arcs[:, columns].T)  # one unit has nothing between its ends
                roof = relief.roof(pieces, near, far, bends, arcs[:, heights].max(axis=1))
                arcs[:, columns], arcs[:, BULGES.start + k], shares[k], roofs[k] = bends.T, roof.bulge, roof.share, roof
        arcs[:, AMOUNTS] = np.transpose([near, *np.clip(near + shares * (far - near), low, high), far])
        for k, roof in roofs.items():
            found = np.transpose(
                [roof.start, *(roof.at(shares[j]) if j != k and j in roofs else roof.apex for j in (0, 1)), roof.end]
            )
            np.copyto(arcs[:, (FEES, THRIFTS)[k]], found, where=arcs[:, PIECES.start + k, None] != NO_PIECE)
        return arcs

    def appraise(self, y: Array) -> Appraisal:
        """Each line of `y` is an allocation."""
        places = (self.codes + self.classes * np.arange(len(y))[:, None]).ravel()
        x, sizes = (
            np.bincount(places, own.ravel(), len(y) * self.classes).reshape(len(y), -1) for own in (y, np.abs(y))
        )
        held = np.clip(x, self.x_min, self.x_max)
        amounts = np.concatenate([y, held], axis=1)
        fees, uses = self.reliefs[0].values(self.rows, amounts), -self.reliefs[1].values(self.rows, amounts)
        swing = np.abs(self.reliefs[1].slope) * np.concatenate([np.abs(y), sizes], axis=1)
        size = np.maximum(np.maximum(np.abs(uses), swing).sum(axis=1), np.nan_to_num(abs(self.capacity), posinf=0.0))
        return Appraisal(amounts, fees, uses, self.capacity - uses.sum(axis=1), size, np.abs(x - held) / (sizes + TINY))

    def overrun(self, spare: Array, size: Cells) -> Array:
        """By how much the capacity is missed, relatively."""
        return np.where(
            size < np.inf, (np.abs(spare) if self.is_equality else np.maximum(-spare, 0.0)) / (size + TINY), np.inf
        )

    def _resolution(self, pieces: Array, amounts: Array, values: Array) -> float:
        """Return the change in the objective across the finest arcs. An objective below that is zero to the tree."""
        steps = np.where(self.whole[self.rows], 0.0, FINEST_ARCS * np.abs(amounts))
        beside = self.reliefs[0].on_pieces(np.tile(pieces, 2), np.append(amounts - steps, amounts + steps))[0]
        changes = np.fmin(*np.abs(beside.reshape(2, -1) - values))
        return float(changes[changes < np.inf].sum())

    def judge(self, y: Array, dual_bound: float, price: float, tol: float) -> Certificate:
        """`dual_bound` is the highest bound of all that the tree left aside. `price` is of about the right size."""
        amounts, fees, uses, spare, size, breaches = (field[0] for field in self.appraise(y[None]))
        fee, users = self.reliefs[0], slice(self.users)
        pieces = fee.piece_at(self.rows, amounts)
        values, errors, slopes, _, _ = fee.on_pieces(pieces, amounts)
        errors[np.abs(values - fees) > JUMP_MARGIN * errors + CONTINUITY * np.abs(fees)] = (
            0.0  # another piece holds the point
        )
        swings = np.abs((slopes + fee.slope) * amounts)
        turnover = float(swings[swings < HUGE].sum() + abs(price) * size)
        objective, scale = float(fees.sum()), float(np.abs(fees).sum())
        error = float(errors[errors < np.inf].sum() + EPS * (scale + np.abs(fee.intercept).sum()))
        sound = (y >= self.bounds[0, users]) & (y <= self.bounds[1, users]) & (~self.whole[users] | (y == np.rint(y)))
        violation = max(float(self.overrun(spare, size)), breaches.max(initial=0.0))
        gap = max(dual_bound - objective, 0.0) if not math.isnan(dual_bound) and abs(objective) < math.inf else math.inf
        blur = min(gap, 4.0 * error)  # the corners carry their values' rounding too
        resolution = self._resolution(pieces, amounts, values) + ZERO_GAP
        return Certificate(
            np.bincount(self.codes, y, self.classes).astype(float),
            objective,
            float(uses.sum()),
            float(size),
            violation if sound.all() and violation == violation else math.inf,
            gap - blur,
            blur,
            self.neglected,
            error,
            scale,
            tol * scale + 2.0 * FIT * turnover + (resolution if scale <= resolution else TINY**0.5),
            float(np.abs(y).max(initial=0.0)),
            (),
            (),
            (),
        )


class TreeBound(NamedTuple):
    """The highest bound of all the nodes that a tree left aside. `price` only sets the size of rounding."""

    global_problem: GlobalProblem
    bound: float
    price: float

    def judge(self, y: Array, tol: float) -> Certificate:
        """Return the certificate. Beside an objective of zero, the bound's own rounding is allowed too."""
        certificate = self.global_problem.judge(y, self.bound, self.price, tol)
        if certificate.scale > 0.0:
            return certificate
        swings = np.abs(self.global_problem.reliefs[0].slope * self.global_problem.bounds)
        return certificate._replace(allowance=certificate.allowance + 2.0 * FIT * float(swings[swings < HUGE].sum()))

"""Solve the relaxations of a batch of nodes: find multipliers that minimise each dual function, and a primal solution.

The dual function D (`certificate/subintervals.py`) is convex and piecewise linear in each multiplier m. The rows' best
vertices at one m give a tangent to it,

    D(m) >= gain + m*slack,

where slack is what those vertices leave of m's constraint. A search keeps a bracket, with negative slack at its low
end and positive slack at its high end, and probes where the two tangents cross (Kelley's cutting-plane method). The
primal solution is the convex combination of the two ends' vertices that has no slack.

The searches are nested. Each probe of the capacity price runs a search on the class prices, and each probe of those
runs one on the counters' multipliers. All constraints of one kind, in all nodes, are searched at once.

Nothing here needs to be exact, since `proved_bounds` proves a bound at whatever multipliers are found.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symalloc.numeric.certificate.subintervals import AMOUNT_AT, COUNT, COUNTERS, FEE, USE, VERTEX_LINES, NodeBatch
from symalloc.runtime.lanes import Array, Cells
from symalloc.runtime.tolerances import BALANCE, HUGE, SETTLED

# A combination of vertices has a column for each slot. Its lines are those of a vertex, then the least and the most
# amount among its vertices, and then the best multiplier of each of the three kinds.
_LEAST_LINE = VERTEX_LINES
_MOST_LINE = VERTEX_LINES + 1
_MULTIPLIER_LINES = VERTEX_LINES + 2  # the first of them
_CONSTRAINT_KINDS = 3

MOST_PROBES = 80
WARM_STEP = 0.02  # of the parent node's multiplier: the first step away from it
COLD_STEP = 0.3  # of the typical multiplier: the first step away from zero
FIRST_STEP_GROWTH = 6.0  # until there is a bracket, each step is longer by a factor that itself grows
MOST_STEP_GROWTH = 1e10
FAR_FROM_TYPICAL = 1e3  # a multiplier beyond this many times its typical size may have overshot, and would cost digits
DIVERGED = 1e40  # times the typical multiplier: the search gives up
PAST_A_RAY = 1e-12  # an unbounded subinterval has a finite bound only past its slope, by more than rounding


class TypicalSizes(NamedTuple):
    """The medians over the rows, which set the scale of the multipliers."""

    fee_slope: float
    use_slope: float
    width: float

    @property
    def capacity_price(self) -> float:
        return self.fee_slope / self.use_slope


class RelaxedSolution(NamedTuple):
    """A convex combination of each row's vertices. Every field has a line for each node, and a column for each row."""

    amount: Array
    fee: Array
    use: Array
    level: Array  # what the row adds to its counter
    least: Array  # amount among the vertices that are combined
    most: Array


class _DualProbe(NamedTuple):
    """The outcome of the inner searches, at fixed outer multipliers."""

    combination: Array
    bounds: Array  # each slot's term of the dual function


class _TangentEnd:
    """One end of each constraint's bracket: its tangent, and the combination that gave it. It starts as NaN."""

    def __init__(self, constraint_of: Array, count: int) -> None:
        self.constraint_of = constraint_of
        self.tangent = np.full((3, count), np.nan)
        self.multiplier, self.gain, self.slack = self.tangent
        self.combination = np.zeros((_MULTIPLIER_LINES, len(constraint_of)))

    def move(self, moved: Array, tangent: Array, combination: Array) -> None:
        """Replace this end for the constraints in the mask `moved`."""
        np.copyto(self.tangent, tangent, where=moved)
        np.copyto(self.combination, combination[:_MULTIPLIER_LINES], where=moved[self.constraint_of])


class DualSearch:
    """The nested searches on one batch.

    `multipliers` has an array for each kind of constraint. It brings the starting values, and is left with the best.
    A node's search ends once its bound is within its `accuracy` of the least, or is no more than `cutoff`.
    """

    def __init__(
        self, batch: NodeBatch, multipliers: list[Array], typical: TypicalSizes, accuracy: Array, cutoff: float
    ) -> None:
        self.batch = batch
        self.multipliers = multipliers
        self.typical = typical
        self.passes = 0
        # The errors of the inner searches add up, so each gets a part of its node's accuracy.
        classes = batch.linear.classes
        self.accuracy = accuracy, accuracy.repeat(classes) / (4 * classes), accuracy.repeat(COUNTERS) / (16 * COUNTERS)
        # Only an inner search that diverges gives a bound this low, and then the node is infeasible.
        infeasible = -(DIVERGED**0.75) * typical.fee_slope * typical.width
        self.cutoff = max(cutoff, infeasible)

        self.vertex_numbers = np.arange(len(batch.vertices[FEE]))
        self.as_combinations = np.zeros((_MULTIPLIER_LINES + _CONSTRAINT_KINDS, len(self.vertex_numbers)))
        self.as_combinations[:VERTEX_LINES] = batch.vertices
        self.as_combinations[_LEAST_LINE : _MOST_LINE + 1] = batch.vertices[AMOUNT_AT]
        self.capacity_price = multipliers[USE]  # of each node, in the probe under way
        self.paid: dict[int, Array] = {}  # by kind, the multiplier of each slot in the probes under way

    def solve(self) -> RelaxedSolution:
        """Run the searches, and return the primal solution."""
        batch = self.batch
        lines = self._search(0, batch.vertices[FEE]).combination.reshape(-1, batch.nodes, batch.rows)
        return RelaxedSolution(*(lines[line] for line in (AMOUNT_AT, FEE, USE, COUNT, _LEAST_LINE, _MOST_LINE)))

    def _probe(self, depth: int, lagrangian: Array) -> _DualProbe:
        """Run the searches from `depth` inward. When none is left, choose each slot's first best vertex."""
        batch = self.batch
        if depth < len(batch.kinds):
            return self._search(depth, lagrangian)
        self.passes += 1
        best = np.maximum.reduceat(lagrangian, batch.slot_starts)
        candidates = np.where(lagrangian < best.repeat(batch.slot_lengths), len(lagrangian), self.vertex_numbers)
        chosen = np.minimum.reduceat(candidates, batch.slot_starts)
        return _DualProbe(self.as_combinations.take(chosen, axis=1), best)

    def _start(self, kind: int) -> tuple[Array, Array, Array]:
        """Return the first multiplier, the first step and the multiplier's scale, for each constraint of a kind."""
        typical = self.typical
        inherited = self.multipliers[kind]
        if kind == USE:
            scale = np.full(self.batch.nodes, typical.capacity_price)
        else:
            by_node = typical.fee_slope + np.abs(self.capacity_price) * typical.use_slope
            scale = by_node.repeat(len(inherited) // self.batch.nodes)
        if kind == COUNT:
            scale = scale * typical.width
        multiplier = np.where(np.abs(inherited) < DIVERGED**0.5 * scale, inherited, 0.0)
        size = np.abs(multiplier)
        step = np.where(size > SETTLED * scale, WARM_STEP * size, COLD_STEP * scale)
        return multiplier, step, scale

    def _tangent(self, depth: int, multiplier: Array, combination: Array, limit: Cells) -> tuple[Array, Array]:
        """Return three lines, of each constraint's multiplier, gain and slack; and its bound's margin for rounding.

        A slack within rounding becomes zero.
        """
        kind = self.batch.kinds[depth]
        constraint_of = self.batch.constraint_of[kind]
        count = len(multiplier)
        # The gain is added up from the fees, and not taken from the bound, since the multiplier may dwarf them.
        gains = combination[FEE] - sum(self.paid[outer] * combination[outer] for outer in self.batch.kinds[:depth])
        slack = limit - np.bincount(constraint_of, combination[kind], count)
        size = np.bincount(constraint_of, np.abs(combination[kind]), count) + np.abs(limit)
        slack[np.abs(slack) <= 0.5 * BALANCE * size] = 0.0
        return np.array([multiplier, np.bincount(constraint_of, gains, count), slack]), BALANCE * size * np.abs(
            multiplier
        )

    def _search(self, depth: int, lagrangian: Array) -> _DualProbe:
        """Minimise over the multipliers at `depth`. `lagrangian` is each vertex's fee, less its outer payments."""
        batch = self.batch
        kind = batch.kinds[depth]
        constraint_of = batch.constraint_of[kind]
        limit = batch.linear.capacity if kind == USE else 0.0
        lowest = 0.0 if kind == USE and not batch.linear.is_equality else -np.inf
        multiplier, step, scale = self._start(kind)
        diverged = DIVERGED * np.maximum(scale, np.abs(multiplier))
        growth = FIRST_STEP_GROWTH
        count = len(multiplier)
        low = _TangentEnd(constraint_of, count)
        high = _TangentEnd(constraint_of, count)
        searching = np.ones(count, bool)
        best_bound = np.full(count, np.inf)
        best_multipliers = np.zeros((_CONSTRAINT_KINDS, len(constraint_of)))  # of each slot
        best_terms = np.zeros(len(constraint_of))

        for _ in range(MOST_PROBES):
            if kind == USE:
                self.capacity_price = multiplier
            paid = self.paid[kind] = multiplier[constraint_of]
            payments = paid.repeat(batch.slot_lengths) * batch.vertices[kind]
            combination, terms = self._probe(depth + 1, lagrangian - payments)
            combination[_MULTIPLIER_LINES + kind] = paid

            tangent, margin = self._tangent(depth, multiplier, combination, limit)
            _, _, slack = tangent
            balanced = slack == 0.0
            is_high = np.where(balanced, multiplier >= 0.0, slack > 0.0)
            low.move(searching & ~is_high, tangent, combination)
            high.move(searching & is_high, tangent, combination)

            # With its margin, a bound is worse at a multiplier that is larger than it need be.
            is_far = np.abs(multiplier) > FAR_FROM_TYPICAL * scale
            bound = np.bincount(constraint_of, terms, count) + multiplier * limit + np.where(is_far, margin, 0.0)
            better = searching & ~(bound >= best_bound)
            if better.any():
                best_bound = np.where(better, bound, best_bound)
                self.multipliers[kind] = np.where(better, multiplier, self.multipliers[kind])
                np.copyto(best_multipliers, combination[_MULTIPLIER_LINES:], where=better[constraint_of])
                np.copyto(best_terms, terms, where=better[constraint_of])

            crossing, least_possible = _tangents_crossing(low, high)
            done = balanced & (~is_far | (margin <= self.accuracy[kind]))
            done |= is_high & (multiplier <= lowest)
            done |= best_bound - least_possible <= self.accuracy[kind]
            done |= (crossing <= low.multiplier) | (crossing >= high.multiplier)
            searching &= ~done & (np.abs(multiplier) < diverged)
            if kind == USE:
                searching &= best_bound > self.cutoff
            if not searching.any():
                break

            stepped = np.maximum(multiplier + np.where(is_high, -step, step), lowest)
            stepped[balanced] = 0.0
            multiplier = np.where(searching, np.where(np.isnan(crossing), stepped, crossing), multiplier)
            step = step * growth
            growth = min(growth**1.6, MOST_STEP_GROWTH)

        if kind == USE:  # keep the inner multipliers that went with the best capacity price, and not the last
            for each in batch.kinds:
                self.multipliers[each][batch.constraint_of[each]] = best_multipliers[each]
        return _DualProbe(np.concatenate([_combination_without_slack(low, high), best_multipliers]), best_terms)


def _tangents_crossing(low: _TangentEnd, high: _TangentEnd) -> tuple[Array, Array]:
    """Return where the two tangents cross, and their height there. Both are NaN until there are two ends."""
    crossing = (low.gain - high.gain) / (high.slack - low.slack)
    # The flatter tangent gives the height with less rounding.
    height = np.where(high.slack < -low.slack, high.gain + crossing * high.slack, low.gain + crossing * low.slack)
    # An end with an enormous slack lies far along an unbounded subinterval, so the next probe moves away from it.
    away = np.zeros(len(crossing))
    away[low.slack < -DIVERGED * (high.slack + 1.0)] = 1.0
    away[high.slack > DIVERGED * (1.0 - low.slack)] = -1.0
    return crossing + away * PAST_A_RAY * np.abs(crossing), height


def _combination_without_slack(low: _TangentEnd, high: _TangentEnd) -> Array:
    """Return the convex combination of the two ends that has no slack. Where there is one end, return that."""
    low_weight = np.where(np.isnan(low.slack), 0.0, np.where(np.isnan(high.slack), 1.0, high.slack))
    high_weight = np.where(np.isnan(low.slack), 1.0, np.where(np.isnan(high.slack), 0.0, -low.slack))
    high_weight[~(low_weight + high_weight > 0.0)] = 1.0
    total = low_weight + high_weight
    low_share = (low_weight / total)[low.constraint_of]
    high_share = (high_weight / total)[low.constraint_of]
    combination = low_share * low.combination + high_share * high.combination
    for line, extreme, neutral in ((_LEAST_LINE, np.minimum, np.inf), (_MOST_LINE, np.maximum, -np.inf)):
        from_low = np.where(low_share > 0.0, low.combination[line], neutral)
        from_high = np.where(high_share > 0.0, high.combination[line], neutral)
        combination[line] = extreme(from_low, from_high)
    combination[AMOUNT_AT] = np.clip(combination[AMOUNT_AT], combination[_LEAST_LINE], combination[_MOST_LINE])
    return combination


def typical_sizes(batch: NodeBatch) -> TypicalSizes:
    """Return the typical sizes of the rows. Of an unbounded range, only the part nearest zero counts."""
    starts = batch.slot_starts
    vertices = batch.vertices[[FEE, USE, AMOUNT_AT]]
    distance = np.abs(batch.vertices[AMOUNT_AT])
    nearest = np.minimum.reduceat(distance, starts).repeat(batch.slot_lengths)
    furthest = np.maximum.reduceat(distance, starts).repeat(batch.slot_lengths)
    far_along_ray = (furthest >= HUGE) & (distance > FAR_FROM_TYPICAL * (nearest + 1.0))
    vertices[:, far_along_ray | (np.abs(vertices) >= HUGE).any(axis=0)] = np.nan
    fees, uses, widths = np.fmax.reduceat(vertices, starts, axis=1) - np.fmin.reduceat(vertices, starts, axis=1)
    return TypicalSizes(_median_size(fees / widths), _median_size(uses / widths), _median_size(widths))


def _median_size(sizes: Array) -> float:
    """Return the upper median of the sizes that are neither negligible nor huge, or 1 if there are none."""
    sizes = sizes[(sizes > 1 / HUGE) & (sizes < HUGE)]
    return float(np.sort(sizes)[len(sizes) // 2]) if len(sizes) else 1.0

"""The safeguarded root search: keep a bracket around the answer, and let anything propose the next point.

A proposal (a Newton step, a chord, a closed form) is taken only if it lies inside the bracket. After the first
PROPOSALS steps, every second ROUND of steps bisects, whatever is proposed. It bisects the count of floats in the
bracket, and not its width, so no search takes more than MOST_STEPS steps at any scale.

A search also remembers its "pace", which is three numbers: the stride, a factor by which proposals that converge too
slowly are stretched; the relative size of its last move; and that of the move before. Numba compiles this code too.
"""

from __future__ import annotations

import operator
from collections.abc import Callable

import numpy as np

from symalloc.runtime.elementary import inf, sqrt
from symalloc.runtime.lanes import (
    Array,
    Formula,
    Lane,
    anyone,
    clip,
    lane_sum,
    lanes,
    larger,
    put,
    records,
    smaller,
    where,
)
from symalloc.runtime.tolerances import EPS, HUGE, LARGEST, SMALLEST

PROPOSALS = 24
ROUND = 6  # steps: enough for Newton's method to finish, once halving has brought it near
HALVINGS = 66  # one to reach zero, 11 for the exponent, 2 to narrow a factor of four, and 52 for the digits
MOST_STEPS = PROPOSALS + 2 * HALVINGS

FIRST_STRIDE = 2.0
LONGEST_STRIDE = 1e60  # its square is still a float
NO_MOVE_YET = 8.0  # over twice any relative move, so that a search's first two proposals never count as slow
PACE = ("stride", "move", "before")  # what a search remembers beside its bracket
BRACKET = records("low", "high", "point", *PACE)


def ulp(value: Lane) -> Lane:
    """Return about one unit in the last place: added or subtracted, it gives the neighbouring float."""
    return 0.6 * EPS * smaller(abs(value), LARGEST) + SMALLEST


def is_closed(low: Lane, high: Lane) -> Lane:
    """Return whether at most one float lies between the ends of a bracket."""
    return high - low <= EPS * larger(abs(low), abs(high)) + SMALLEST


def relative_move(old: Lane, new: Lane) -> Lane:
    """Return the distance between two points relative to their sizes, which is at most 1."""
    return abs(new - old) / (abs(new) + abs(old) + SMALLEST)


def split(low: Lane, high: Lane, stride: Lane) -> Lane:
    """Return a point at which to divide a bracket of any width.

    A narrow bracket is divided at its midpoint. One whose ends differ by over a factor of four is divided at their
    geometric mean if `stride` is infinite, which halves the count of floats in it. With a finite `stride` the point is
    at most that factor from the end of moderate size, where answers tend to lie. A bracket around zero is divided at
    zero, unless both the stride and the ends are moderate.
    """
    near = smaller(abs(low), abs(high))
    far = larger(abs(low), abs(high))
    geometric_mean = sqrt(larger(near, SMALLEST)) * sqrt(far)
    from_near_end = smaller(where(near > 1 / HUGE, near * stride, 1.0), larger(geometric_mean, 1.0))
    magnitude = where((far >= HUGE) & (stride < inf), from_near_end, larger(far / stride, geometric_mean))
    midpoint = low + 0.5 * (high - low)
    is_wide = (far > 4.0 * near) & (magnitude > near) & (magnitude < far)
    if_one_sign = where(is_wide, where(high > 0.0, magnitude, -magnitude), midpoint)
    if_around_zero = where((stride > 4.0) | (far >= HUGE), 0.0, midpoint)
    return where((low < 0.0) & (high > 0.0), if_around_zero, if_one_sign)


def next_point(low: Lane, high: Lane, point: Lane, proposal: Lane, pace: Lane, step: int) -> tuple[Lane, Lane]:
    """Return the point to try after `point`, which is one end of the bracket, and the new pace.

    As in Brent's method, a proposal is accepted if it is inside the bracket and moves at most half as far as the move
    before last. A slower one is stretched by the stride, which is squared each time, so that it soon overshoots and
    brings in the other end. Where that would go further than `split`, or the proposal is outside, `split` decides.
    """
    stride, last_move, move_before = pace
    least_step = where(point <= low, 2.0, -2.0) * ulp(point)
    proposal = where(abs(proposal - point) < abs(least_step), point + least_step, proposal)
    inside = (proposal > low) & (proposal < high)
    trial = proposal
    move = relative_move(point, proposal)
    accepted = inside & (move <= 0.5 * move_before)
    if anyone(~accepted):
        division = split(low, high, stride)
        stretched = point + stride * (proposal - point)
        may_stretch = inside & (abs(stretched - point) < abs(division - point))
        trial = where(accepted, proposal, where(may_stretch, stretched, division))
        move = relative_move(point, where(trial == stretched, proposal, trial))
    if step >= PROPOSALS and (step - PROPOSALS) // ROUND % 2 == 0:
        trial = split(low, high, inf)
        move = NO_MOVE_YET + 0.0 * move  # the product keeps one value for each lane
    stride = where(accepted, larger(sqrt(stride), FIRST_STRIDE), smaller(stride * stride, LONGEST_STRIDE))
    return trial, (stride, move, last_move)


def proposal_among_jumps(rising: Lane, tangent: Lane, chord: Lane, first: Lane, last: Lane, high: Lane) -> Lane:
    """Return a proposal for the root of a monotone function that has jumps.

    `first` and `last` are the lowest and the highest jump in the bracket, each as the points just below and above it.
    `rising` says that the search stands at the low end. The `tangent`'s proposal holds up to the nearest jump. Past it
    the `chord`'s is the better guide, and where only one jump is left, its two sides are the points to try.
    """
    below_first, above_first = first
    below_last, above_last = last
    no_jumps = below_first > above_last
    tangent_holds = where(rising, tangent <= below_first, tangent >= above_last) | no_jumps
    untried_side = where(high > above_last, above_last, below_first)
    chord_between_jumps = where(np.isnan(chord), chord, clip(chord, above_first, below_last))
    one_jump = above_first > below_last
    among_jumps = where(one_jump, untried_side, chord_between_jumps)
    return where(tangent_holds & (abs(tangent) < inf), tangent, where(no_jumps, chord, among_jumps))


def open_brackets(brackets: Array, bounds: tuple[Array, Array], start: Array, at: Array) -> None:
    """Fill in the `brackets` of a new `search`, and write the first points into `at`.

    Each bracket starts a little wider than its bounds, so that a bound itself can be proposed.
    """
    lower_bounds, upper_bounds = bounds
    for i in lanes(0, len(at)):
        bracket = brackets[i]
        lower = lower_bounds[i]
        upper = upper_bounds[i]
        point = clip(start[i], lower, upper)
        bracket["low"] = lower - 4.0 * ulp(lower)
        bracket["high"] = upper + 4.0 * ulp(upper)
        bracket["point"] = point
        bracket["stride"] = FIRST_STRIDE
        bracket["move"] = NO_MOVE_YET
        bracket["before"] = NO_MOVE_YET
        put(at, i, point)


def narrow(brackets: Array, bounds: tuple[Array, Array], proposals: Array, step: int, following: Array) -> float:
    """Take one step of `search`, write the next points into `following`, and return how many brackets are open."""
    lower_bounds, upper_bounds = bounds
    unsolved = 0.0
    for i in lanes(0, len(proposals)):
        bracket = brackets[i]
        lower = lower_bounds[i]
        upper = upper_bounds[i]
        proposal = proposals[i]
        at = clip(bracket["point"], lower, upper)
        # The answer is a fixed point, or a bound from which the proposal points outward. Its bracket closes at once.
        is_answer = (proposal == at) | ((at <= lower) & ~(proposal > at)) | ((at >= upper) & (proposal > at))
        point = where(is_answer, at, bracket["point"])
        proposal = where(is_answer, at, where(abs(proposal) < inf, clip(proposal, lower, upper), proposal))
        low = where(proposal >= point, point, bracket["low"])
        high = where(proposal > point, bracket["high"], point)
        done = is_closed(low, high)
        pace = bracket["stride"], bracket["move"], bracket["before"]
        trial, (stride, move, move_before) = next_point(low, high, point, proposal, pace, step)
        bracket["before"] = move_before  # first, as under NumPy it is a view of the field "move"
        bracket["move"] = move
        bracket["stride"] = stride
        bracket["low"] = low
        bracket["high"] = high
        bracket["point"] = where(done, point, trial)
        put(following, i, clip(bracket["point"], lower, upper))
        unsolved = lane_sum(unsolved, where(done, 0.0, 1.0))
    return unsolved


def search_with(
    opening: Formula, narrowing: Formula, propose: Formula, subject: object, bounds: tuple[Array, Array], start: Array
) -> Array:
    """Run `search` on the proposals `propose(subject, at)`.

    `opening` and `narrowing` are `open_brackets` and `narrow`, in the form in which a back end runs them.
    """
    brackets = np.empty(len(start), BRACKET)
    at = np.empty(len(start))
    opening(brackets, bounds, start, at)
    for step in range(MOST_STEPS):
        following = np.empty(len(start))
        if not narrowing(brackets, bounds, propose(subject, at), step, following):
            break
        at = following
    return at


def search(propose: Callable[[Array], Array], low: Array, high: Array, start: Array) -> Array:
    """Return, for each closed range, the point that `propose` leaves unmoved, or at which it changes direction.

    `propose` maps points to points on the side where the answer lies. An infinity gives only the side.
    """
    return search_with(open_brackets, narrow, operator.call, propose, (low, high), start)

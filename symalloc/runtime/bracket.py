"""The rule that every search follows: keep a bracket around the answer, and let anything propose the next point.

A proposal is taken only if it lies inside the bracket. After the first PROPOSALS steps, every second ROUND of steps
halves the count of floats in the bracket, whatever is proposed. So no search takes more than MOST_STEPS steps.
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
UNHURRIED = 8.0  # above any relative move, so that a search's first two proposals never count as slow
PACE = ("stride", "move", "before")  # what a search remembers beside its bracket
BRACKET = records("low", "high", "point", *PACE)


def ulp(value: Lane) -> Lane:
    """Added or subtracted, this gives the neighbouring float."""
    return 0.6 * EPS * smaller(abs(value), LARGEST) + SMALLEST


def is_closed(low: Lane, high: Lane) -> Lane:
    """Whether at most one float lies between the ends."""
    return high - low <= EPS * larger(abs(low), abs(high)) + SMALLEST


def relative_move(old: Lane, new: Lane) -> Lane:
    return abs(new - old) / (abs(new) + abs(old) + SMALLEST)


def split(low: Lane, high: Lane, stride: Lane) -> Lane:
    """A point inside a bracket of any width. With an infinite `stride` it halves the count of floats there.

    Otherwise a wide bracket is crossed by that factor, from the end of moderate size, where answers tend to lie.
    """
    near, far = smaller(abs(low), abs(high)), larger(abs(low), abs(high))
    geometric = sqrt(larger(near, SMALLEST)) * sqrt(far)
    outward = smaller(where(near > 1 / HUGE, near * stride, 1.0), larger(geometric, 1.0))
    wide = where((far >= HUGE) & (stride < inf), outward, larger(far / stride, geometric))
    middle = low + 0.5 * (high - low)
    beside = where((far > 4.0 * near) & (wide > near) & (wide < far), where(high > 0.0, wide, -wide), middle)
    return where((low < 0.0) & (high > 0.0), where((stride > 4.0) | (far >= HUGE), 0.0, middle), beside)


def next_point(low: Lane, high: Lane, point: Lane, proposal: Lane, pace: Lane, step: int) -> tuple[Lane, Lane]:
    """Where to look after `point`, which is one end of the bracket; and the new PACE.

    Proposals that creep are stretched, by a stride that is squared each time, so that they overshoot soon.
    """
    stride, last, before = pace
    nudge = where(point <= low, 2.0, -2.0) * ulp(point)
    proposal = where(abs(proposal - point) < abs(nudge), point + nudge, proposal)
    inside = (proposal > low) & (proposal < high)
    trial, move = proposal, relative_move(point, proposal)
    brisk = inside & (move <= 0.5 * before)
    if anyone(~brisk):
        other, stretched = split(low, high, stride), point + stride * (proposal - point)
        trial = where(brisk, proposal, where(inside & (abs(stretched - point) < abs(other - point)), stretched, other))
        move = relative_move(point, where(trial == stretched, proposal, trial))
    if step >= PROPOSALS and (step - PROPOSALS) // ROUND % 2 == 0:
        trial, move = split(low, high, inf), UNHURRIED + 0.0 * move
    stride = where(brisk, larger(sqrt(stride), FIRST_STRIDE), smaller(stride * stride, LONGEST_STRIDE))
    return trial, (stride, move, last)


def past_steps(rising: Lane, tangent: Lane, chord: Lane, first: Lane, last: Lane, high: Lane) -> Lane:
    """A proposal on a curve with steps. `first` and `last` are the two edges of the bracket's outermost steps.

    The tangent's proposal holds up to the nearest step. Past it the chord is the better guide, and where
    only one step is left, its edges are the points to try.
    """
    clear = where(rising, tangent <= first[0], tangent >= last[1]) | (first[0] > last[1])
    edge = where(high > last[1], last[1], first[0])
    stairs = where(first[1] > last[0], edge, where(chord == chord, clip(chord, first[1], last[0]), chord))
    return where(clear & (abs(tangent) < inf), tangent, where(first[0] > last[1], chord, stairs))


def open_brackets(brackets: Array, bounds: tuple[Array, Array], start: Array, at: Array) -> None:
    for i in lanes(0, len(at)):
        own, low, high = brackets[i], bounds[0][i], bounds[1][i]
        point = clip(start[i], low, high)
        own["low"], own["high"], own["point"] = low - 4.0 * ulp(low), high + 4.0 * ulp(high), point
        own["stride"], own["move"], own["before"] = FIRST_STRIDE, UNHURRIED, UNHURRIED
        put(at, i, point)


def narrow(brackets: Array, bounds: tuple[Array, Array], aims: Array, step: int, following: Array) -> float:
    """One step of `search`. Returns how many brackets are still open."""
    unsolved = 0.0
    for i in lanes(0, len(aims)):
        own, least, most, aim = brackets[i], bounds[0][i], bounds[1][i], aims[i]
        at = clip(own["point"], least, most)
        held = (aim == at) | ((at <= least) & ~(aim > at)) | ((at >= most) & (aim > at))
        point, aim = where(held, at, own["point"]), where(held, at, where(abs(aim) < inf, clip(aim, least, most), aim))
        low, high = where(aim >= point, point, own["low"]), where(aim > point, own["high"], point)
        done = is_closed(low, high)
        trial, pace = next_point(low, high, point, aim, (own["stride"], own["move"], own["before"]), step)
        own["before"], own["move"], own["stride"] = pace[2], pace[1], pace[0]
        own["low"], own["high"], own["point"] = low, high, where(done, point, trial)
        put(following, i, clip(own["point"], least, most))
        unsolved = lane_sum(unsolved, where(done, 0.0, 1.0))
    return unsolved


def search_with(
    opening: Formula, narrowing: Formula, aim: Formula, subject: object, bounds: tuple[Array, Array], start: Array
) -> Array:
    """`search` by `aim(subject, at)`, with `open_brackets` and `narrow` as a back end runs them."""
    brackets, at = np.empty(len(start), BRACKET), np.empty(len(start))
    opening(brackets, bounds, start, at)
    for step in range(MOST_STEPS):
        following = np.empty(len(start))
        if not narrowing(brackets, bounds, aim(subject, at), step, following):
            break
        at = following
    return at


def search(aim: Callable[[Array], Array], low: Array, high: Array, start: Array) -> Array:
    """For each range, ends included, the point that `aim` leaves where it is, or next to which it turns round.

    `aim` proposes a point on the side where the answer lies; an infinity gives only the side.
    """
    return search_with(open_brackets, narrow, operator.call, aim, (low, high), start)

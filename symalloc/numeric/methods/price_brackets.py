"""The steps of BS, for all classes at once: place a probe, judge it, and propose the next."""

from __future__ import annotations

from symalloc.numeric.methods.subproblem import Bounds, Costs, MarginalCost, cost_line, meet, record, supply
from symalloc.runtime.bracket import FIRST_STRIDE, PACE, UNHURRIED, is_closed, next_point, past_steps, split, ulp
from symalloc.runtime.elementary import inf, nan
from symalloc.runtime.lanes import Array, Lane, anyone, clip, lane_sum, lanes, larger, put, records, smaller, where
from symalloc.runtime.tolerances import HUGE, ROUNDING, SETTLED, TIE, TINY

# An end: its price and total, the nearest step inward, and the slopes of mu and phi, to judge it at any capacity price.
END = records("price", "x", "step", "mu", "phi")
PROBE = records("price", "x", "wish", *PACE)  # the last point on the demand curve, and the total that was aimed at
Brackets = tuple[Array, Array, Array]  # a PROBE for each class, its cheap END and its dear END


def first_totals(x_min: Array, x_max: Array, totals: Array) -> None:
    """With nothing known, each class starts at its marginal cost a quarter of the way across its range."""
    for i in lanes(0, len(totals)):
        quarter = where(x_max[i] - x_min[i] < HUGE, 0.75 * x_min[i] + 0.25 * x_max[i], 0.0)
        put(totals, i, clip(quarter, x_min[i], x_max[i]))


def _price_range(users: Lane) -> tuple[Lane, Lane]:
    """The prices at which every user is at its upper bound, and at its lower one."""
    idle = users["highest"] < users["lowest"]
    lowest = where(idle, 0.0, users["lowest"])
    return lowest - ulp(lowest), where(idle, 0.0, users["highest"] + ulp(users["highest"]))


def first_prices(summary: Array, guess: Array, state: Brackets, prices: Array) -> None:
    for i in lanes(0, len(prices)):
        lowest, highest = _price_range(summary[i])
        own, middle = state[0][i], split(lowest, highest, FIRST_STRIDE)
        put(prices, i, where(abs(guess[i]) < inf, clip(guess[i], lowest, highest), middle))
        own["wish"] = 0.0
        for end in (state[1][i], state[2][i]):
            end["price"], end["x"], end["step"], end["mu"], end["phi"] = nan, nan, nan, nan, nan


def _slack(price: Lane, demand: Lane, accuracy: float) -> Lane:
    """How far a total may be from the demand, and count as met."""
    size = where(demand["size"] < HUGE, demand["size"], 0.0)
    return ROUNDING * size + smaller(larger(accuracy, SETTLED) * abs(price) * demand["sensitivity"], accuracy * size)


def place_probes(
    first: int, last: int, probes: Array, prices: Array, demand: Array, bounds: Bounds, accuracy: float, points: Array
) -> None:
    """Note each class's new point on its demand curve. One that all but reaches a kink or a bound is put there."""
    for i in lanes(first, last):
        own, x, slack = probes[i], demand[i]["x"], _slack(prices[i], demand[i], accuracy)
        for mark in (own["wish"], bounds[0][i], bounds[1][i]):
            x = where(abs(demand[i]["x"] - mark) <= slack, mark, x)
        own["price"], own["x"] = prices[i], x
        put(points, i, clip(x, bounds[0][i], bounds[1][i]))


def _summed(total: Lane, demand: Lane) -> Lane:
    """The magnitude summed in a total, by how much of it cancels at the last probe, unless that lay far out."""
    cancelled = demand["size"] - abs(demand["x"])
    return abs(total) + where((abs(demand["x"] - total) <= abs(total)) & (cancelled < HUGE), abs(cancelled), 0.0)


def _too_much(price: Lane, x: Lane, cost: Lane, x_min: Lane, x_max: Lane) -> Lane:
    return (x > x_max) | ((x > x_min) & (price < cost))


def _too_little(price: Lane, x: Lane, cost: Lane, x_min: Lane, x_max: Lane) -> Lane:
    return (x < x_min) | ((x < x_max) & (price > cost))


def _move(end: Lane, moved: Lane, price: Lane, x: Lane, step: Lane, mu: Lane, phi: Lane) -> None:
    end["price"], end["x"] = where(moved, price, end["price"]), where(moved, x, end["x"])
    end["step"] = where(moved, step, end["step"])
    end["mu"], end["phi"] = where(moved, mu, end["mu"]), where(moved, phi, end["phi"])


def reopen_brackets(first: int, last: int, state: Brackets, summary: Array, bounds: Bounds, price: float) -> None:
    """Keep the ends that still hold at a new capacity price. The others go back to just outside the price range."""
    for i in lanes(first, last):
        own, low_end, high_end, users, x_min, x_max = (
            state[0][i],
            state[1][i],
            state[2][i],
            summary[i],
            bounds[0][i],
            bounds[1][i],
        )
        lowest, highest = _price_range(users)
        holds = _too_much(low_end["price"], low_end["x"], low_end["mu"] + price * low_end["phi"], x_min, x_max)
        _move(low_end, ~holds, lowest - 2.0 * ulp(lowest), users["upper_sum"], lowest, nan, nan)
        holds = _too_little(high_end["price"], high_end["x"], high_end["mu"] + price * high_end["phi"], x_min, x_max)
        _move(high_end, ~holds, highest + 2.0 * ulp(highest), users["lower_sum"], highest, nan, nan)
        own["stride"], own["move"], own["before"] = FIRST_STRIDE, UNHURRIED, UNHURRIED


def _propose(
    price: Lane, x: Lane, sensitivity: Lane, low_end: Lane, high_end: Lane, line: MarginalCost
) -> tuple[Lane, Lane, Lane, Lane]:
    """The next price; and by the tangents, the price and total of the answer and whether it is held there."""
    tangent, wish, held = meet(price, x, sensitivity, line)
    first, last, trial = low_end["step"], high_end["step"], tangent
    inside = (tangent >= low_end["price"]) & (tangent <= high_end["price"])
    if anyone(~inside | ~(first - ulp(first) > last)):  # else the bracket holds no step, and the tangent serves
        span = where(low_end["x"] - high_end["x"] < HUGE, low_end["x"] - high_end["x"], nan)
        chord = meet(price, x, span / (high_end["price"] - low_end["price"]), line)[0] + 0.0 * span
        edges, rising = ((first - ulp(first), first), (last - ulp(last), last)), price <= low_end["price"]
        trial = past_steps(rising, where(inside, tangent, nan), chord, edges[0], edges[1], high_end["price"])
    # A constant marginal cost is the price itself, whatever steps lie on the way. And an end not yet tried may be.
    trial = where(inside & (line.curvature == 0.0) & ~held & (tangent != price), tangent, trial)
    trial = where((tangent >= high_end["price"]) & (high_end["mu"] != high_end["mu"]) & ~held, last, trial)
    return (
        where((tangent <= low_end["price"]) & (low_end["mu"] != low_end["mu"]) & ~held, first, trial),
        tangent,
        wish,
        held,
    )


def narrow_brackets(
    first: int,
    last: int,
    state: Brackets,
    demand: Array,
    costs: Costs,
    bounds: Bounds,
    goal: tuple[float, float, int],
    outcome: Array,
    prices: Array,
) -> tuple[float, float, float]:
    """Move an end of each bracket to the last probe, estimate the outcome, and choose the next `prices`.

    Returns how many classes have an open price, how many an open total, and how many have closed on a step.
    """
    capacity_price, accuracy, step = goal
    unsolved, undecided, stepped = 0.0, 0.0, 0.0
    for i in lanes(first, last):
        own, low_end, high_end, wanted, mu, phi = (
            state[0][i],
            state[1][i],
            state[2][i],
            demand[i],
            costs[0][i],
            costs[1][i],
        )
        price, x, x_min, x_max = own["price"], own["x"], bounds[0][i], bounds[1][i]
        line = cost_line(clip(x, x_min, x_max), mu, phi, capacity_price, x_min, x_max)
        much, little = _too_much(price, x, line.left, x_min, x_max), _too_little(price, x, line.right, x_min, x_max)
        live = ~is_closed(low_end["price"], high_end["price"])
        _move(low_end, live & much & (price > low_end["price"]), price, x, wanted["above"], mu["left"], phi["left"])
        _move(
            high_end, live & little & (price < high_end["price"]), price, x, wanted["below"], mu["right"], phi["right"]
        )
        trial, tangent, wish, held = _propose(price, x, wanted["sensitivity"], low_end, high_end, line)

        miss, shift = larger(line.left - price, price - line.right), abs(wish - x)
        near = (miss <= larger(accuracy, SETTLED) * (abs(price) + line.cancelled)) & (line.curvature > 0.0) & ~held
        near = (
            near
            & (shift <= _slack(price, wanted, accuracy))
            & (tangent < wanted["above"])
            & (tangent >= wanted["below"])
        )
        met = live & ((~much & ~little) | near)
        _move(low_end, met, price, x, wanted["above"], mu["left"], phi["left"])
        _move(high_end, met, price, x, wanted["below"], mu["right"], phi["right"])
        solved = is_closed(low_end["price"], high_end["price"])
        on_step = solved & (low_end["x"] != high_end["x"])
        # A class that wants to pass its bound, at a price that would pay for it, stays at that bound.
        pinned = ((x >= x_max) & (price >= line.left)) | ((x <= x_min) & (price <= line.right))

        trial, pace = next_point(
            low_end["price"], high_end["price"], price, trial, (own["stride"], own["move"], own["before"]), step
        )
        own["before"], own["move"], own["stride"], own["wish"] = pace[2], pace[1], pace[0], where(held, wish, nan)
        put(prices, i, where(solved, price, trial))

        strain = shift / (wanted["size"] + TINY) + abs(tangent - price) / (
            abs(tangent) + abs(price) + line.cancelled + TINY
        )
        error_bound = where(
            (strain < 0.3) & (trial == tangent), shift * (4.0 * strain + 0.02), low_end["x"] - high_end["x"]
        )
        total = where(on_step, supply(high_end["price"], line), wish)
        total = where(met | pinned, line.at, clip(clip(total, high_end["x"], low_end["x"]), x_min, x_max))
        out, final = outcome[i], where(solved, high_end["price"], where(abs(tangent) < inf, tangent, trial))
        record(out, total, final, wanted["sensitivity"], (wanted["above"], wanted["below"]), line, phi)
        out["size"] = _summed(total, wanted)
        out["error_bound"] = where(
            on_step, abs(total - line.at) * smaller(strain, 1.0), smaller(abs(error_bound), inf) + TINY
        )
        out["error_bound"] = where((solved & ~on_step) | pinned, 0.0, out["error_bound"])
        unsolved = lane_sum(unsolved, where(solved, 0.0, 1.0))
        undecided = lane_sum(undecided, where(solved | pinned, 0.0, 1.0))
        stepped = lane_sum(stepped, where(on_step & ~pinned, 1.0, 0.0))
    return unsolved, undecided, stepped


def extrapolate(prices: Array, demand: Array, costs: Costs, bounds: Bounds, price: float, outcome: Array) -> None:
    for i in lanes(0, len(prices)):
        wanted, x_min, x_max, out = demand[i], bounds[0][i], bounds[1][i], outcome[i]
        line = cost_line(clip(wanted["x"], x_min, x_max), costs[0][i], costs[1][i], price, x_min, x_max)
        tangent, x, _ = meet(prices[i], wanted["x"], wanted["sensitivity"], line)
        record(
            out, x, where(abs(tangent) < inf, tangent, prices[i]), wanted["sensitivity"], (inf, -inf), line, costs[1][i]
        )
        out["size"], out["error_bound"] = wanted["size"], 0.0


def count_ties(state: Brackets, demand: Array) -> float:
    """How many classes have not met their totals at the last probe, or have a step within rounding of its price."""
    count = 0.0
    for i in lanes(0, len(demand)):
        price, wanted = state[1][i]["price"], demand[i]
        blur = TIE * (abs(price) + TINY)
        clear = (price == state[2][i]["price"]) & (wanted["above"] > price + blur) & (wanted["below"] < price - blur)
        count = lane_sum(count, where(clear, 0.0, 1.0))
    return count


def span_steps(state: Brackets, outcome: Array, bounds: Bounds, steps: Bounds) -> None:
    """The totals at the two ends of the step that each bracket has closed on."""
    for i in lanes(0, len(outcome)):
        low_end, high_end, x, x_min, x_max = state[1][i], state[2][i], outcome[i]["x"], bounds[0][i], bounds[1][i]
        closed = is_closed(low_end["price"], high_end["price"])
        high = where(closed, clip(low_end["x"], x_min, x_max), x)
        put(steps[0], i, smaller(where(closed, clip(high_end["x"], x_min, x_max), x), high))
        put(steps[1], i, high)


def record_steps(
    state: Brackets,
    demand: Array,
    totals: Array,
    costs: Costs,
    bounds: Bounds,
    price: float,
    outcome: Array,
) -> None:
    for i in lanes(0, len(totals)):
        out, low_end, high_end, wanted, x = outcome[i], state[1][i], state[2][i], demand[i], totals[i]
        line = cost_line(x, costs[0][i], costs[1][i], price, bounds[0][i], bounds[1][i])
        on_step = is_closed(low_end["price"], high_end["price"]) & (low_end["x"] != high_end["x"])
        before = where(on_step, where(x > high_end["x"], high_end["price"], nan), wanted["above"])
        after = where(on_step, where(x < low_end["x"], high_end["price"], nan), wanted["below"])
        sensitivity = where(on_step & (x > high_end["x"]) & (x < low_end["x"]), inf, wanted["sensitivity"])
        sensitivity = where(
            on_step & (low_end["step"] > high_end["price"]) & (low_end["x"] < HUGE), wanted["sensitivity"], sensitivity
        )
        record(out, x, out["price"] + 0.0, sensitivity, (before, after), line, costs[1][i])
        out["size"], out["error_bound"] = _summed(x, wanted), 0.0

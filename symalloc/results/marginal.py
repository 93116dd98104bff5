"""Where one more unit of capacity would go, from the optimality conditions."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np

from symalloc.methods.several.marketplace import with_classes
from symalloc.results.margins import ClassMargins, Margins, UserMargins
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import HUGE, ROUGH, SETTLED

INDIFFERENT = 1e-7  # a slope this near to its price, relatively, is at the margin
MOST_ROUNDS = 20


def _at_margin(slope: Array, price: Array, scale: Array) -> Array:
    return np.abs(slope - price) <= INDIFFERENT * (np.abs(price) + scale)


def _by_room(rooms: Array, endless_somewhere: Array | bool) -> Array:
    return np.where(endless_somewhere, rooms >= HUGE, rooms)


def marginal_allocation(margins: Margins) -> Array | dict[Hashable, Array]:
    """The derivative as the capacity grows: by name if there are names."""
    form = margins.data.form
    with np.errstate(all="ignore"):
        lines = _of_several(margins) if form.uses else [_of_one(margins)]
    return dict(zip(form.names, lines, strict=True)) if form.names else lines[0]


def _of_several(margins: Margins) -> list[Array]:
    """Only users inside their bounds move. NaN where they cannot, and keep the other capacities as they are."""
    users, classes, form, levies = margins.users, margins.classes, margins.data.form, margins.result.levies
    net, count, binding = users.net, len(classes.x), np.flatnonzero((levies != 0.0) | (np.array(form.senses) == "=="))
    inside, rates = ~users.at_lower & ~users.at_upper & (net["left"] == net["right"]), 1.0 / net["bend"]
    softest = max(rates[inside & (rates < HUGE)].sum(), (1 / classes.bend)[classes.bend > 0].max(initial=0.0)) or 1.0
    rates = np.where(inside, np.minimum(rates, softest / INDIFFERENT), 0.0)
    theirs, shared = (
        np.array([own.uses[k]["right"] if k in own.uses else np.zeros(size) for k in binding.tolist()]).reshape(
            len(binding), size
        )
        for own, size in ((users, len(rates)), (classes, count))
    )
    theirs = np.where(inside, theirs, 0.0)
    across = np.array([users.sums(line, count) for line in (*(theirs * rates), rates)])
    held = classes.at_lower | classes.at_upper | (classes.left != classes.right)
    hessian, drift = with_classes((theirs * rates) @ theirs.T, across, shared, np.where(held, np.inf, classes.bend))
    unit = np.where(hessian.diagonal() > 0.0, hessian.diagonal() ** -0.5, 0.0)
    falls = np.linalg.pinv(hessian * unit * unit[:, None], SETTLED, hermitian=True) * unit * unit[:, None]
    found = np.zeros((len(form.uses), len(rates)))
    found[binding] = falls @ (rates * (theirs + drift[:, users.codes]))
    reached = found[binding] @ (theirs + shared[:, users.codes]).T
    found[
        binding[(np.abs(reached - np.eye(len(binding))) * unit > ROUGH * unit[:, None]).any(axis=1) | (unit == 0.0)]
    ] = np.nan
    return list(form.use_signs[:, None] * found + 0.0)


def _of_one(margins: Margins) -> Array:
    users, classes, form = margins.users, margins.classes, margins.data.form
    if margins.result.tree is not None:
        return form.use_sign * margins.result.tree.moves + 0.0
    if form.integer:
        return np.full(len(users.y), np.nan)
    if (classes.capacity_price == 0 and not form.equal) or not np.isfinite(classes.capacity_price):
        return np.zeros(len(users.y)) if classes.capacity_price == 0 else np.full(len(users.y), np.nan)
    with np.errstate(all="ignore"):
        moves = (
            _by_classes(users, classes, form.use_sign)
            if users.phi is None
            else _by_users(users, users.phi, classes, form.use_sign)
        )
    return moves + 0.0


def _by_users(users: UserMargins, phi: Array, classes: ClassMargins, way: int) -> Array:
    """Each user has its own use, and all of it moves one `way`. Users at a margin may move only off it."""
    count, codes, net, y = len(classes.x), users.codes, users.net, users.y
    scale, kinked = np.abs(classes.capacity_price * phi["left"]), net["left"] != net["right"]
    up = _at_margin(net["right"], users.prices, scale) & ~users.at_upper
    down = _at_margin(net["left"], users.prices, scale) & ~users.at_lower
    inside, steepness = ~users.at_lower & ~users.at_upper & ~kinked, np.where(up, phi["right"], phi["left"])
    # An indifferent user counts as a very soft one, in proportion to its room.
    rooms = np.minimum(net["above"], users.upper) - np.maximum(net["below"], users.lower)
    rooms, rates = _by_room(rooms, bool((rooms[(up | down) & (net["bend"] == 0)] >= HUGE).any())), 1 / net["bend"]
    softest = max(rates[rates < HUGE].sum(), (1 / classes.bend)[classes.bend > 0].max(initial=0.0)) or 1.0
    rates = np.where(
        rates < HUGE,
        rates,
        softest / SETTLED * rooms / rooms[up | down].min(initial=np.inf, where=rooms[up | down] > 0),
    )
    slack = np.abs(classes.prices) + users.sums(scale, count) / np.maximum(users.sums(1.0 + 0 * y, count), 1)
    rises = _at_margin(classes.right, classes.prices, slack) & ~classes.at_upper
    falls = _at_margin(classes.left, classes.prices, slack) & ~classes.at_lower
    moving, free = inside | up | down, rises | falls
    for _ in range(MOST_ROUNDS):
        soft, lead = np.where(moving, rates, 0.0), np.zeros(count)
        lead[codes[np.argsort(soft)]] = steepness[np.argsort(soft)]  # differences from the softest keep their digits
        apart, total = np.where(moving, steepness - lead[codes], 0.0), users.sums(soft, count)
        mean = np.nan_to_num(users.sums(soft * apart, count) / total)
        passed = np.where(free, (lead + mean) / (1 + classes.bend * total), 0.0)
        moves = np.where(moving, soft * (apart - mean[codes] + passed[codes]), 0.0)
        moves = np.nan_to_num(way * moves / (moves @ np.where(moving, steepness, 0.0)), posinf=0.0, neginf=0.0)
        stuck = ~inside & (((moves > 0) & ~up) | ((moves < 0) & ~down))
        held = ((users.sums(moves, count) > 0) & ~rises) | ((users.sums(moves, count) < 0) & ~falls)
        if not (stuck.any() or (held & free).any()):
            break
        moving, free = moving & ~stuck, free & ~held
    return moves


def _by_classes(users: UserMargins, classes: ClassMargins, way: int) -> Array:
    """The use moves one `way`, and each class moves with it along `phi`'s slope."""
    count, codes, eta, y = len(classes.x), users.codes, users.eta, users.y
    grows = way * classes.phi["right"] > 0
    use_slope = np.where(grows, way * classes.phi["right"], np.minimum(way * classes.phi["left"], 0.0))
    cancelled = np.minimum(np.abs(classes.mu["left"]), np.abs(classes.capacity_price * classes.phi["left"]))
    free = np.where(grows, ~classes.at_upper, ~classes.at_lower)
    free &= _at_margin(np.where(grows, classes.right, classes.left), classes.prices, cancelled)

    up, inside = grows[codes], ~users.at_lower & ~users.at_upper & (eta["left"] == eta["right"])
    moving = _at_margin(np.where(up, eta["right"], eta["left"]), users.prices, cancelled[codes]) & np.where(
        up, ~users.at_upper, ~users.at_lower
    )
    moving |= inside
    tied = moving & (eta["bend"] == 0)
    rates = np.where(moving & ~tied, 1 / eta["bend"], 0.0)
    kinked = eta["left"] != eta["right"]
    low = np.where(kinked & up, y, np.maximum(eta["below"], users.lower))
    high = np.where(kinked & ~up, y, np.minimum(eta["above"], users.upper))
    rooms = np.where(tied, high - low, 0.0)
    has_ties = users.sums(rooms, count) > 0
    weights = np.where(has_ties[codes], _by_room(rooms, (users.sums(rooms, count) >= HUGE)[codes]), rates)

    stiffness = np.where(has_ties, 0.0, 1 / users.sums(rates, count)) + classes.bend
    jumps = free & (stiffness == 0) & (use_slope != 0)
    if jumps.any():  # indifferent classes take it all, by room
        least, most = (classes.x + users.sums(np.where(tied, end - y, 0.0), count) for end in (low, high))
        least = np.max([least, classes.lower, classes.mu["below"], classes.phi["below"]], axis=0)
        most = np.min([most, classes.upper, classes.mu["above"], classes.phi["above"]], axis=0)
        room = np.where(jumps, most - least, 0.0)
        moves = np.sign(use_slope) * _by_room(room, bool((room >= HUGE).any()))
    else:
        moves = np.where(free & (use_slope != 0), use_slope / stiffness, 0.0)
    per_weight = moves / (use_slope @ moves) / users.sums(weights, count)
    return np.where(np.isfinite(per_weight), per_weight, 0.0)[codes] * weights

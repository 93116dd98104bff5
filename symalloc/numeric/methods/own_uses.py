"""Users who pay the capacity price for their own use. At each such price a method solves what is left."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from symalloc.numeric.canonical.problem import CanonicalProblem, Instance
from symalloc.numeric.methods.capacity_search import Bracket, search_capacity
from symalloc.numeric.methods.interface import Proposal, Request
from symalloc.numeric.methods.kkt import ClassElimination
from symalloc.numeric.methods.last_units import grant_last_units
from symalloc.numeric.methods.recovery import WIDENINGS, Recovery, first_share, fit_capacity, proposal_of
from symalloc.numeric.methods.sampling import sampled
from symalloc.numeric.methods.subproblem import OUTCOME, DualPoint, InexactTest, Start, dual_point_of, start_from
from symalloc.runtime.bracket import ulp
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import FIT, NEAR, ROUGH, ROUNDING, SETTLED, SOFTEST, TIE

Exact = Callable[[Instance, Start], Recovery]


def solve_exactly(problem: CanonicalProblem, request: Request, method: Exact) -> Proposal:
    """Solve by SDM, SQ or BS, which need no certificate to know when to stop."""
    instance = problem.instance()
    start = start_from(request.start, len(instance.classes.x_min))
    found = _solve_priced(instance, start, method) if instance.classes.has_own_use else method(instance, start)
    tied = grant_last_units(instance, found) if instance.users.whole else []
    return proposal_of(found)._replace(tied=tied)


def without_capacity(instance: Instance) -> Instance:
    return instance._replace(capacity=math.inf, is_equality=False)


def _solve_priced(instance: Instance, start: Start, method: Exact) -> Recovery:
    (mu, _, x_min, x_max), summary = instance.classes, instance.users.summary
    free = mu.affine and bool(((x_min <= summary["lower_sum"]) & (x_max >= summary["upper_sum"])).all())
    kind = FreeClasses if free else CoupledClasses
    if start.price == 0.0 and (sample := sampled(instance)) is not None:
        ends = search_capacity(sample, kind(sample, method, start), 0.0, ROUGH)
        start = Start(ends.price, ends.under.outcome["price"].copy())
    subproblem = kind(instance, method, start)
    ends = search_capacity(instance, subproblem, start.price, 0.0)
    last, price = ends.under, ends.price
    if not ends.is_point:
        # Users who are indifferent at a price of zero move only once their own prices can feel it.
        at_zero = abs(price) <= 2.0 * max(ends.over.grain, ends.under.grain)
        last = subproblem.solve_at(0.0, None) if at_zero else min(ends[:2], key=lambda end: end.magnitude)
        price = price if free and last.worth != last.worth and not at_zero else last.price
        _combine_ends(instance, subproblem, ends)
    return Recovery(last.outcome["x"], last.outcome["price"].copy(), price, ends.iterations)


def _dual_point_of(instance: Instance, price: float, usage: Array, prices: Array) -> DualPoint:
    outcome = np.zeros(len(usage), OUTCOME)
    for field in ("used", "use_sensitivity", "rise", "fall"):
        outcome[field] = usage[field]
    outcome["price"], outcome["size"], outcome["use_slope"], outcome["scale"] = (
        prices,
        usage["magnitude"],
        1.0,
        usage["blur"],
    )
    sizes = usage["magnitude"] + NEAR * usage["magnitude"].sum()  # a class that uses next to nothing does not count
    grain = TIE * float(np.fmax.reduce(usage["turnover"] / sizes, where=usage["magnitude"] > 0, initial=0.0))
    return dual_point_of(outcome, price, instance.backend)._replace(grain=max(grain, 1 / SOFTEST))


class FreeClasses:
    """With constant marginal costs and no bounds of their own, the classes' prices are known. Only users reply."""

    def __init__(self, instance: Instance, method: Exact, start: Start) -> None:
        mu, _, x_min, x_max = instance.classes
        self.instance, self.prices = instance, mu.at(np.clip(0.0, x_min, x_max))["right"].copy()

    def solve_at(self, price: float, inexact_test: InexactTest | None) -> DualPoint:
        usage = self.instance.users.charged_use(self.prices, price)
        worth = float(usage["fee"].sum() - usage["x"] @ self.prices) if self.instance.users.has_pieces else math.nan
        return _dual_point_of(self.instance, price, usage, self.prices)._replace(worth=worth)


class CoupledClasses:
    """Each search on the classes' prices starts from the tangent of the last."""

    def __init__(self, instance: Instance, method: Exact, start: Start) -> None:
        self.instance, self.method, self.last, self.drift = (
            instance,
            method,
            start,
            np.zeros(len(instance.classes.x_min)),
        )
        self.stepped = instance.users.has_steps

    def solve_at(self, price: float, inexact_test: InexactTest | None) -> DualPoint:
        users, (mu, _, x_min, x_max) = self.instance.users, self.instance.classes
        users.charge(price)
        guess = None if self.last.prices is None else self.last.prices + self.drift * (price - self.last.price)
        x, prices, _, _ = self.method(without_capacity(self.instance), Start(0.0, guess))
        usage, cost = users.usage(prices, self.stepped), mu.at(x)
        held = (x - x_min <= FIT * np.abs(x)) | (x_max - x <= FIT * np.abs(x)) | (cost["left"] != cost["right"])
        curvature = np.where(held, np.inf, cost["curvature"])
        tied_uses = usage["tied_slope"] / usage["tied"] if usage["tied"].any() else None
        classes = ClassElimination(usage["sensitivity"], usage["cross"], np.zeros(len(x)), curvature, tied_uses)
        self.last = Start(price, prices)
        self.drift = classes.price_drift
        sensitivity = classes.diagonal_by_class(usage["use_sensitivity"])
        usage["use_sensitivity"] = np.where(sensitivity > SETTLED * usage["use_sensitivity"], sensitivity, 0.0)
        worth = float(usage["fee"].sum() - cost["value"].sum()) if self.stepped else math.nan
        return _dual_point_of(self.instance, price, usage, prices)._replace(worth=worth)


def _combine_ends(instance: Instance, subproblem: FreeClasses | CoupledClasses, ends: Bracket) -> None:
    """Both ends keep the classes' bounds, and so does a blend."""
    users, count = instance.users, len(instance.classes.x_min)
    # A jump that could not be foreseen may be several, a rounding apart, among users who are tied.
    margin = ROUNDING * abs(ends.price) + 0.25 * ends.under.grain if ends.under.worth == ends.under.worth else 0.0
    for widening in WIDENINGS:  # where prices cancel, a reply does not repeat exactly, and may cross the capacity
        reach = margin + widening * ulp(ends.price)
        under = subproblem.solve_at(ends.under.price + reach, None)
        users.set_aside()
        over = subproblem.solve_at(max(ends.over.price - reach, -math.inf if instance.is_equality else 0.0), None)
        users.recall()
        if under.used - FIT * under.magnitude <= instance.capacity <= over.used + FIT * over.magnitude:
            break
    share = first_share(ends._replace(under=under, over=over), instance.capacity)
    extra = fit_capacity(instance, users.measure_use, share)
    users.combine(np.full(count, share), np.full(count, extra))

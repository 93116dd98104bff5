"""Where one more unit of a capacity would go: the derivative of the amounts as that capacity grows.

It is the step that meets the linearised constraints at the least loss to second order, among the steps that lose
nothing to first order. Those form the critical cone: a free row may move either way, a row at a bound or on a
breakpoint may move off it if its reduced gain there is zero, and any other row stays. The step is found by pivoting on
which of the degenerate rows move, with one solve of the KKT system (`methods/kkt.py`) for each choice.
Limits can bind in thousands of totals, so with them the cone is a sparse programme instead (`limit_cone.py`).

If the cone has no such step, the multipliers are not unique, and others hold as the capacity grows.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from symalloc.numeric.methods.kkt import KktStep, KktSystem
from symalloc.results.active_set import Placement
from symalloc.results.cone import DOWN, STILL, UP, Moves, Side, optional_capacities, tie_curvatures
from symalloc.results.limit_cone import LimitedCone
from symalloc.results.margins import Margins
from symalloc.results.repricing import repriced_for_growth
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import BALANCE, HUGE

NEGLIGIBLE = 1e-8  # of the terms that are summed in a step
BLOCK_PIVOTS = 12  # after so many, one row changes at a time, which is slower but does not go round in short cycles
MOST_PIVOTS = 200
REFINEMENTS = 2


def marginal_allocation(margins: Margins) -> Array | dict[Hashable, Array]:
    """Return the derivative of `y` in each capacity, by name if there are names."""
    form = margins.data.form
    users = margins.users
    lines = np.full((len(margins.capacity_prices), len(users.y)), np.nan)
    in_whole_units = form.integer and margins.result.tree is None
    if not in_whole_units and not (np.abs(margins.capacity_prices) >= HUGE).any():
        lines[~margins.binding] = 0.0
        with np.errstate(all="ignore"):
            for k, step in _steps_of_binding(margins.with_prices_only()):
                lines[k] = step + 0.0
    return dict(zip(form.names, lines, strict=True)) if form.names else lines[0]


def _steps_of_binding(margins: Margins) -> Iterator[tuple[int, Array]]:
    """Yield the place of each binding capacity for which there is a step, and that step."""
    if not margins.binding.any() or margins.users.placed.lacks_a_price:
        return
    cone_at = CriticalCone if margins.data.totals is None else LimitedCone
    cone = cone_at(margins, margins.users.placed, margins.classes.placed)
    for k in np.flatnonzero(margins.binding).tolist():
        growth = np.where(np.arange(len(margins.binding)) == k, margins.use_signs, 0.0)
        step = cone.best_step(growth)
        if step is None and (repriced := repriced_for_growth(margins, growth)) is not None:
            step = cone_at(margins, *repriced).best_step(growth)
        if step is not None:
            yield k, step


class Basis(NamedTuple):
    """The way that each user and each class moves, and whether each binding capacity stays so."""

    users: Array
    classes: Array
    capacities: Array


class ReducedSystem:
    """The KKT system of one basis, with the Hessian of its dual function factorised."""

    def __init__(self, codes: Array, users: Side, classes: Side, kept: Array) -> None:
        self.kept = kept
        # Ties have no curvature, so they borrow a slight one, which shares a step among them by room.
        self.user_ties, self.class_ties = tie_curvatures(codes, users, classes, kept)
        sensitivities = 1.0 / (users.curvature + self.user_ties)
        self.kkt = KktSystem(codes, sensitivities, users.uses, classes.curvature + self.class_ties, classes.uses)

        hessian = self.kkt.hessian[np.ix_(kept, kept)]
        diagonal = np.abs(hessian.diagonal())
        self.scales = np.where(diagonal > 0.0, diagonal**-0.5, 1.0)
        scaled = np.nan_to_num(hessian * self.scales * self.scales[:, None])
        self.eigenvalues, self.eigenvectors = np.linalg.eigh(scaled)
        self.singular = np.abs(self.eigenvalues) <= BALANCE * len(hessian)

    def _combination(self, weights: Array, uses: Array) -> Array:
        scaled = self.eigenvectors @ (weights * (self.eigenvectors.T @ (self.scales * uses[self.kept])))
        prices = np.zeros(len(uses))
        prices[self.kept] = scaled
        return prices

    def prices_that_save(self, uses: Array) -> Array:
        """Return the step in the capacities' prices that lowers their uses by so much, as far as any does."""
        prices = self._combination(np.where(self.singular, 0.0, 1.0 / self.eigenvalues), uses)
        prices[self.kept] *= self.scales
        return prices

    def ray(self, growth: Array) -> Array | None:
        """If the moving rows cannot take up the growth, return a direction of prices that none of them feels."""
        ray = self._combination(self.singular, -growth)
        size = np.abs(self.scales * growth[self.kept]).max(initial=0.0)
        ray[np.abs(ray) <= NEGLIGIBLE**0.5 * size] = 0.0
        ray[self.kept] *= self.scales
        return ray if ray.any() else None

    def refined(self, step: KktStep, growth: Array) -> KktStep:
        """Remove the rounding of a step, and what the borrowed curvatures have pushed on to other rows."""
        kkt = self.kkt
        last = step
        for _ in range(REFINEMENTS):
            imbalances = kkt.by_class(step.users) - step.classes
            last = kkt.step_at_fixed_prices(self.user_ties * last.users, self.class_ties * last.classes, imbalances)
            last = kkt.step_for_prices(self.prices_that_save(kkt.use_of(step) + kkt.use_of(last) - growth), last)
            step = KktStep(*map(np.add, step, last))
        return step


class CriticalCone:
    """The steps that lose nothing to first order at the multipliers of these placements."""

    def __init__(self, margins: Margins, users: Placement, classes: Placement) -> None:
        self.count = len(users.amounts)
        self.binding = margins.binding
        self.rows = np.flatnonzero(users.may_rise | users.may_fall)
        self.codes = margins.users.codes[self.rows]
        self.users = Moves(users, self.rows, self.binding)
        self.classes = Moves(classes, np.arange(len(classes.amounts)), self.binding)
        self.optional = optional_capacities(users, classes, self.binding, margins.equalities)
        self.first_basis = Basis(self.users.first_ways, self.classes.first_ways, ~self.optional)

    def _system(self, basis: Basis) -> ReducedSystem:
        users = self.users.side(basis.users)
        classes = self.classes.side(basis.classes)
        return ReducedSystem(self.codes, users, classes, basis.capacities)

    @cached_property
    def _first_system(self) -> ReducedSystem:
        """Unless a row is degenerate, this one serves every capacity."""
        return self._system(self.first_basis)

    def best_step(self, growth: Array) -> Array | None:
        """Return the users' step for this growth of the capacities, or None if the cone has none."""
        growth = growth[self.binding]
        basis = self.first_basis
        system = self._first_system
        for pivots in range(MOST_PIVOTS):
            ray = system.ray(growth)
            prices = system.prices_that_save(-growth) if ray is None else ray
            step = system.kkt.step_for_prices(prices)
            wanted = self._next_basis(basis, system.kkt, prices, step, growth if ray is None else None)
            if all(map(np.array_equal, basis, wanted)):
                return self._of_all_users(system.refined(step, growth), system.kkt, basis, growth)
            basis = wanted if pivots < BLOCK_PIVOTS else _first_change(basis, wanted)
            system = self._system(basis)
        return None

    def _next_basis(self, basis: Basis, kkt: KktSystem, prices: Array, step: KktStep, growth: Array | None) -> Basis:
        """Stop the rows that move the wrong way, and start those that the prices pull. A ray has no `growth`."""
        noise = np.inf if growth is None else NEGLIGIBLE * np.abs(step.users).max(initial=0.0)
        users = _next_ways(self.users, basis.users, step.users, noise, prices, step.class_prices[self.codes])
        classes = _next_ways(self.classes, basis.classes, step.classes, noise, prices, -step.class_prices)
        capacities = basis.capacities & ~(self.optional & (prices < 0.0))
        if growth is not None:
            capacities |= ~basis.capacities & (kkt.use_of(step) - growth > _use_noise(kkt, step))
        return Basis(users, classes, capacities)

    def _of_all_users(self, step: KktStep, kkt: KktSystem, basis: Basis, growth: Array) -> Array | None:
        missed = np.abs(kkt.use_of(step) - growth)[basis.capacities]
        if not (missed <= _use_noise(kkt, step)[basis.capacities]).all():
            return None
        moves = np.zeros(self.count)
        backward = ~self.users.smooth & (basis.users * step.users < 0.0)  # by rounding
        moves[self.rows] = np.where(backward, 0.0, step.users)
        return moves


def _use_noise(kkt: KktSystem, step: KktStep) -> Array:
    steepest = np.abs(kkt.user_uses).max(axis=1, initial=0.0) + np.abs(kkt.class_uses).max(axis=1, initial=0.0)
    return NEGLIGIBLE * steepest * np.abs(step.users).sum()


def _next_ways(moves: Moves, ways: Array, steps: Array, noise: float, prices: Array, class_prices: Array) -> Array:
    """`prices` and `class_prices` are the steps in what these rows pay."""
    wanted = np.where(~moves.smooth & (ways * steps < -noise), STILL, ways)
    for way, side in ((UP, moves.up), (DOWN, moves.down)):
        pull = -way * (prices @ side.uses + class_prices)
        rounding = NEGLIGIBLE * (np.abs(prices) @ np.abs(side.uses) + np.abs(class_prices))
        wanted[(ways == STILL) & np.isfinite(side.curvature) & (pull > rounding)] = way
    return wanted


def _first_change(basis: Basis, wanted: Basis) -> Basis:
    changed = Basis(*map(np.copy, basis))
    for own, other in zip(changed, wanted, strict=True):
        if len(places := np.flatnonzero(own != other)):
            own[places[0]] = other[places[0]]
            break
    return changed

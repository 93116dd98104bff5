"""The KKT system on an active set, linearised, and solved by eliminating the classes' prices.

User j, of class i, has a curvature h_j and the gradient a_j of its uses, with one entry for each capacity. Class i has
a curvature q_i and the gradient b_i. A curvature is that of the Lagrangian, signed to be positive in a convex problem.
Steps dy and dx in the amounts, dp in the classes' prices and dl in the capacities' prices then satisfy

    h_j dy_j + a_j.dl + dp_i = g_j          stationarity of each user
    q_i dx_i + b_i.dl - dp_i = e_i          stationarity of each class
    dx_i - sum(dy_j, j in i) = r_i          each class's balance
    sum(a_j dy_j) + sum(b_i dx_i) = s       the capacities that bind

A row that the active set holds has an infinite curvature. Users are given by their sensitivities w_j = 1/h_j, which
are then zero. The first three equations give each class's dp_i and dx_i as affine functions of dl. That leaves
H dl = (the use at dl = 0) - s, where H is the Hessian of the dual function in the capacities' prices.

Arrays of gradients have one line for each capacity, and one column for each user or class. The elimination
also takes a single line as a plain vector. In the code, a_j is `user_uses`, b_i is `class_uses`, and a *fall* is
minus a derivative in the capacities' prices.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import TIE


class ClassElimination:
    """How each class's price and total follow the capacities' prices, from sums over its users.

    `sensitivity` is sum(w_j), and `cross` is sum(w_j a_j). Users with no curvature are left out of both. Where a class
    has such a user, `tied_uses` holds that user's a_j, and elsewhere NaN.
    """

    def __init__(
        self, sensitivity: Array, cross: Array, class_uses: Array, curvature: Array, tied_uses: Array | None = None
    ) -> None:
        self.cross = cross
        self.class_uses = class_uses
        # With no residuals, the users' equations sum to dx = -(cross.dl + sensitivity*dp). Put that in the class's
        # equation and solve for dp. A held class has dx = 0 instead.
        held = np.isinf(curvature)
        drift = np.where(held, -cross / sensitivity, (class_uses - curvature * cross) / (1.0 + curvature * sensitivity))
        self.price_drift = _finite_or_zero(drift)  # dp/dl
        self.total_fall = np.where(held, 0.0, cross + sensitivity * self.price_drift)  # -dx/dl
        self.tied_fall: Array | None = None  # -dy/dl of the tied users
        if tied_uses is not None:
            # A tied user sets its class's price, and takes whatever balances the class.
            tied = np.isfinite(tied_uses) & (curvature != 0.0)
            self.price_drift = np.where(tied, -tied_uses, self.price_drift)
            self.total_fall = np.where(tied, (class_uses + tied_uses) / curvature, self.total_fall)
            self.tied_fall = np.where(tied, self.total_fall - cross - sensitivity * self.price_drift, 0.0)

    def _terms(self) -> list[tuple[Array, Array]]:
        """Return the pairs of vectors whose outer products each class adds to H."""
        terms = [(self.cross, self.price_drift), (self.class_uses, self.total_fall)]
        return terms if self.tied_fall is None else [*terms, (-self.price_drift, self.tied_fall)]

    def hessian(self, among_users: Array) -> Array:
        """Return H, given the sum of w_j a_j a_j' over all the users."""
        hessian = among_users
        for first, second in self._terms():
            hessian = hessian + first @ second.T
        return 0.5 * (hessian + hessian.T)

    def diagonal_by_class(self, among_users: Array) -> Array:
        """Return each class's part of the diagonal of H, given the sum of w_j a_j**2 over its users."""
        return among_users + sum(first * second for first, second in self._terms())


class KktStep(NamedTuple):
    """The steps dy, dx and dp."""

    users: Array
    classes: Array
    class_prices: Array


class KktSystem:
    """The whole system, for users that are in memory. `codes` gives each user's class."""

    def __init__(
        self, codes: Array, sensitivities: Array, user_uses: Array, class_curvature: Array, class_uses: Array
    ) -> None:
        self.codes = codes
        self.sensitivities = sensitivities
        self.user_uses = user_uses
        self.class_curvature = class_curvature
        self.class_uses = class_uses
        self.held = np.isinf(class_curvature)
        self.class_sensitivity = self.by_class(sensitivities)

        # A balanced class may bear any gradient that its users share. Handing it that of its most sensitive user
        # keeps that user's large terms out of the sums, where they would cancel.
        shared = self._uses_of_most_sensitive()
        own = _difference(user_uses, shared[:, codes])
        weighted = own * sensitivities
        cross = np.array([self.by_class(line) for line in weighted]).reshape(class_uses.shape)
        classes = ClassElimination(self.class_sensitivity, cross, _difference(class_uses, -shared), class_curvature)
        self.hessian = classes.hessian(weighted @ own.T)
        self._user_fall = weighted + sensitivities * classes.price_drift[:, codes]
        self._total_fall = classes.total_fall
        self.price_drift = classes.price_drift - shared

    def by_class(self, values: Array) -> Array:
        """Return the sum of the users' values in each class."""
        return np.bincount(self.codes, values, len(self.class_curvature))

    def _uses_of_most_sensitive(self) -> Array:
        """Return, for each class, the gradient a_j of its user with the largest w_j."""
        sizes = np.abs(self.sensitivities)
        largest = np.zeros(len(self.class_curvature))
        np.maximum.at(largest, self.codes, sizes)
        chosen = np.flatnonzero((sizes == largest[self.codes]) & (sizes > 0.0))
        uses = np.zeros(self.class_uses.shape)
        uses[:, self.codes[chosen]] = self.user_uses[:, chosen]
        return uses

    def step_at_fixed_prices(self, user_residuals: Array, class_residuals: Array, imbalances: Array) -> KktStep:
        """Solve the first three equations for the right-hand sides g, e and r, with dl = 0."""
        curvature = self.class_curvature
        sensitivity = self.class_sensitivity
        surplus = self.by_class(self.sensitivities * user_residuals) + imbalances
        if_free = (curvature * surplus - class_residuals) / (1.0 + curvature * sensitivity)
        prices = _finite_or_zero(np.where(self.held, surplus / sensitivity, if_free))
        users = self.sensitivities * (user_residuals - prices[self.codes])
        return KktStep(users, np.where(self.held, 0.0, self.by_class(users) + imbalances), prices)

    def step_for_prices(self, capacity_prices: Array, start: KktStep | None = None) -> KktStep:
        """Return what the step dl adds to `start`, or to no step."""
        step = KktStep(
            -capacity_prices @ self._user_fall, -capacity_prices @ self._total_fall, capacity_prices @ self.price_drift
        )
        return step if start is None else KktStep(*map(np.add, start, step))

    def use_of(self, step: KktStep) -> Array:
        """Return the left-hand side of the last equation."""
        return self.user_uses @ step.users + self.class_uses @ step.classes


def _finite_or_zero(values: Array) -> Array:
    """Put zero for the price of a class that is held with all its users. It is undetermined, so it stays as it is."""
    return np.where(np.isfinite(values), values, 0.0)


def _difference(first: Array, second: Array) -> Array:
    """Return their difference, in which gradients that differ only by rounding count as equal."""
    difference = first - second
    return np.where(np.abs(difference) <= TIE * np.abs(first), 0.0, difference)

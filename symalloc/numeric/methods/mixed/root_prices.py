"""Find prices at which the Lagrangian bound of a mixed-integer programme is nearly least.

Any prices give a valid bound, so nothing here needs to be exact. With many prices they are those of the linear
relaxation. With few, a cutting-plane method in a trust region needs only some tens of passes over the amounts. It keeps
a cut for each of several groups of amounts, which models the dual function far better than one cut for their sum.
"""

from __future__ import annotations

import math
import time
from typing import NamedTuple

import numpy as np

from symalloc.numeric.methods.interface import Request
from symalloc.numeric.methods.mixed.affine import core_within
from symalloc.numeric.methods.mixed.highs import MixedProgramme, solve_mixed
from symalloc.numeric.methods.mixed.menus import Menus
from symalloc.runtime.lanes import Array

MOST_CUTTING_PRICES = 12
FEWEST_CUTTING_AMOUNTS = 3000  # below this the simplex method is quicker
CUT_GROUPS = 16
MOST_CUTTING_ROUNDS = 150
SHARE_OF_TOL_FOR_PRICES = 0.01
FINEST_DUAL_PROGRESS = 1e-11  # relative to the magnitude summed in the objective


class _Cuts(NamedTuple):
    """A best response by groups. Each group's term of the dual function is at least `gain - use @ prices`."""

    gains: Array
    uses: Array  # a line for each group

    def at(self, prices: Array) -> Array:
        return self.gains - self.uses @ prices


class _DualFunction:
    """The Lagrangian's maximum over the bounds and the menus, as a function of the other constraints' prices."""

    def __init__(self, programme: MixedProgramme, menus: Menus, lines: Array) -> None:
        self.programme = programme
        self.menus = menus
        self.uses = programme.matrix[lines].toarray()
        self.least = programme.least[lines]
        self.most = programme.most[lines]
        self.widths = programme.upper - programme.lower
        self.widths[menus.options] = 1.0
        self.is_single = self.widths > 0.0
        self.is_single[menus.options] = False
        self.groups = (np.arange(len(self.widths)) % CUT_GROUPS).astype(np.int8)
        self.groups[menus.options] = menus.owners % CUT_GROUPS
        self.least_use = self.uses @ programme.lower

    def cuts_at(self, prices: Array) -> _Cuts:
        """Return the cuts of the groups of amounts, and then one for each constraint's own bound."""
        net_gains = self.programme.gains - prices @ self.uses
        raised = np.append(np.flatnonzero(self.is_single & (net_gains > 0.0)), self.menus.picks(net_gains))
        groups = self.groups[raised].astype(np.intp)
        widths = self.widths[raised]
        terms = (self.programme.gains, *self.uses)
        gains, *uses = (np.bincount(groups, slopes[raised] * widths, CUT_GROUPS) for slopes in terms)
        ends = np.where((prices < 0.0) | (self.most == np.inf), self.least, self.most)
        all_uses = np.vstack([np.transpose(uses), np.diag(self.least_use - ends)])
        return _Cuts(np.append(gains, np.zeros(len(prices))), all_uses)


def _best_step(
    history: list[_Cuts], own: _Cuts, prices: Array, reach: Array, deadline: float
) -> tuple[Array, float] | None:
    """Return the step within `reach` that minimises the cuts' model, and the fall that the model predicts.

    The model is written as its excess over `own`, the cuts at `prices`, so that its digits follow the steps' size.
    """
    from scipy import sparse

    groups = len(own.gains)
    radius = np.abs(reach).max(axis=0)
    errors = np.concatenate([own.at(prices) - cuts.at(prices) for cuts in history]).clip(min=0.0)
    slopes = np.concatenate([own.uses - cuts.uses for cuts in history]) * radius
    descent = own.uses.sum(axis=0) * radius
    active = np.flatnonzero(errors < np.abs(slopes).sum(axis=1))
    unit = np.abs(slopes[active]).max(initial=0.0) or 1.0
    model = MixedProgramme(
        gains=np.append(descent, np.full(groups, -unit)),
        matrix=sparse.csc_array(np.hstack([slopes[active] / unit, -np.eye(groups)[active % groups]])),
        least=np.full(len(active), -np.inf),
        most=errors[active] / unit,
        lower=np.append(reach[0] / radius, np.zeros(groups)),
        upper=np.append(reach[1] / radius, np.full(groups, float(len(prices)))),
        is_whole=np.zeros(len(prices) + groups, bool),
    )
    amounts = solve_mixed(model, 0.0, deadline, relative_gap=1e-4).amounts
    return None if amounts is None else (amounts[: len(prices)] * radius, float(model.gains @ amounts))


def _cutting_plane_prices(dual: _DualFunction, request: Request) -> Array:
    """Return the best prices that the cutting-plane method reaches."""
    gain_size = float(np.abs(dual.programme.gains) @ dual.widths)
    use_sizes = np.array([np.abs(uses) @ dual.widths for uses in dual.uses])
    radius = (gain_size or 1.0) / np.where(use_sizes > 0.0, use_sizes, 1.0)
    allowed = np.where(np.isfinite([dual.least, dual.most]), [[-np.inf], [np.inf]], 0.0)
    precision = max(SHARE_OF_TOL_FOR_PRICES * request.tol, FINEST_DUAL_PROGRESS)
    prices = np.zeros(len(radius))
    own = dual.cuts_at(prices)
    history = [own]
    for _ in range(MOST_CUTTING_ROUNDS):
        value = own.at(prices).sum()
        if request.watch is not None:
            request.watch(0, math.inf)
        is_infeasible = value < -2.0 * gain_size  # no allocation is worth so little
        if is_infeasible or time.monotonic() >= request.deadline:
            break
        found = _best_step(history, own, prices, np.clip(allowed - prices, -radius, radius), request.deadline)
        if found is None:
            break
        step, predicted_fall = found
        length = np.abs(step / radius).max()
        if predicted_fall <= precision * np.abs(own.gains).sum():
            break
        trial = np.clip(prices + step, *allowed)
        history.append(dual.cuts_at(trial))
        fall = value - history[-1].at(trial).sum()
        if fall > 0.0:
            prices = trial
            own = history[-1]
        radius *= np.clip(length * (3.0 if fall > 0.5 * predicted_fall else 1.0 if fall > 0.0 else 0.5), 0.25, 3.0)
    return prices


def root_prices(programme: MixedProgramme, menus: Menus, request: Request) -> Array:
    """Return a price for each constraint. Those of the menus are left to the caller, and all may be zero."""
    is_priced = np.isfinite(programme.least) | np.isfinite(programme.most)
    is_priced[menus.lines] = False
    lines = np.flatnonzero(is_priced)
    prices = np.zeros(len(is_priced))
    if not len(lines):
        return prices
    is_bounded = np.isfinite(programme.lower).all() and np.isfinite(programme.upper).all()
    if is_bounded and len(lines) <= MOST_CUTTING_PRICES and len(programme.gains) >= FEWEST_CUTTING_AMOUNTS:
        prices[lines] = _cutting_plane_prices(_DualFunction(programme, menus, lines), request)
        return prices
    relaxed = programme._replace(is_whole=np.zeros_like(programme.is_whole))
    core = core_within(relaxed, programme.lower, programme.upper)
    answer = solve_mixed(core.programme, 0.0, request.deadline, relative_gap=request.tol)
    if answer.prices is not None:
        prices[core.lines] = answer.prices
    return prices

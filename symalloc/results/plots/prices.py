"""The panel in which each class's demand meets its marginal cost, at the class's price."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from symalloc.numeric.canonical.problem import Instance
from symalloc.numeric.passes.functions import marginal_cost
from symalloc.results.margins import Margins
from symalloc.results.plots.panels import GREY, add_legend, legend_text
from symalloc.results.rebuilding import rebuilt_problem
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import HUGE

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MANY_ROWS = 50_000  # from which a curve gets fewer points, as each takes a pass
PRICE_MARGIN = 0.8  # of a typical price, on each side of those shown
TOTAL_MARGIN = 0.7  # of the largest total, likewise


def _price_near_infinite(instance: Instance, x: Array, sign: float, reach: float) -> float:
    """Return a finite price of this sign at which demand comes near the totals `x`, which have an infinite price."""
    for price in sign * 3.0 ** np.arange(-20, 21):
        demand = instance.users.demand(np.full(len(x), price), locate=False)["x"]
        if np.abs(demand - x).max() < 0.2 * reach:
            break
    return float(price)


def _price_range(margins: Margins, instance: Instance, shown: Array, reach: float) -> tuple[float, float]:
    """Return the least and the greatest price to draw, around those of the classes shown."""
    prices = margins.classes.prices[shown]
    if np.isinf(prices).all():
        prices = np.array([_price_near_infinite(instance, margins.classes.x, np.sign(prices.max()), reach)])
    prices = prices[np.isfinite(prices)] if np.isfinite(prices).any() else np.zeros(1)
    typical = np.abs(prices).max()
    if not typical:
        slopes = np.abs(margins.users.eta["left"])
        slopes = slopes[(slopes > 0.0) & (slopes < HUGE)]
        typical = float(np.median(slopes)) if len(slopes) else 1.0
    low = prices.min() - PRICE_MARGIN * typical
    high = prices.max() + PRICE_MARGIN * typical
    return (max(low, 0.0) if prices.min() > 0 else low), high


def _marginal_costs(instance: Instance, capacity_price: float, left: float, right: float) -> tuple[Array, Array]:
    """Return some totals from `left` to `right` within each class's range, and the marginal costs there."""
    classes = instance.classes
    first = np.clip(left, classes.x_min, classes.x_max)
    last = np.clip(right, classes.x_min, classes.x_max)
    totals = np.linspace(first, last, 60 if len(first) < MANY_ROWS else 12)
    costs = []
    for x in totals:
        _, right_slope, _, _ = marginal_cost(classes.mu.at(x), classes.phi.at(x), capacity_price)
        costs.append(right_slope)
    return totals, np.array(costs)


def draw_prices(panel: Axes, margins: Margins, shown: Array) -> None:
    """Draw the demand and the marginal cost of the classes at the positions `shown`."""
    data = margins.data
    x = margins.classes.x
    stated = margins.stated
    instance = rebuilt_problem(margins.model, data).instance()
    capacity_price = margins.result.capacity_prices.item(0)
    if instance.classes.has_own_use:
        instance.users.charge(float(np.clip(capacity_price, -HUGE, HUGE)))

    reach = TOTAL_MARGIN * (np.abs(x[shown]).max() or 1.0)
    low, high = _price_range(margins, instance, shown, reach)
    prices = np.linspace(low, high, 200 if data.count < MANY_ROWS else 40)
    demands = np.array([instance.users.demand(np.full(len(x), price), locate=False)["x"][shown] for price in prices])
    # A little room on the left keeps a class at its least total clear of the axis.
    left = max(x[shown].min() - reach, instance.classes.x_min[shown].min() - 0.05 * reach)
    right = x[shown].max() + reach
    totals, costs = _marginal_costs(instance, capacity_price, left, right)

    demand_name, cost_name = (
        ("demand", "marginal cost") if data.form.objective_sign > 0 else ("supply", "marginal worth")
    )
    has_classes = tuple(data.labels[:2]) != (0,)
    for k, row in enumerate(shown):
        colour = f"C{k}"
        # Infinite figures are drawn as far outside the panel.
        demand = demands[:, k].clip(left - reach, right + reach)
        cost = costs[:, row].clip(2 * low - high, 2 * high - low)
        panel.plot(demand, stated(prices), color=colour, label=legend_text(data.labels[row]) if has_classes else None)
        panel.plot(totals[:, row], stated(cost), "--", color=colour)
        panel.plot(x[row], stated(margins.classes.prices[row]), "o", color=colour)
    for style, name in (("-", demand_name), ("--", cost_name), ("o", "price")):
        panel.plot([], [], style, color=GREY if has_classes else "C0", label=legend_text(name))
    add_legend(panel)

    title = f"{demand_name.capitalize()} and {cost_name}"
    if len(shown) < len(x):
        title += f"\n(the {len(shown)} largest of {len(x):,} classes)"
    if np.isinf(margins.classes.prices[shown]).any():
        title += "\n(an infinite price is not drawn)"
    panel.set(xlim=(left, right), ylim=sorted(stated(np.array([low, high]))))
    panel.set(xlabel="class total x" if has_classes else "total x", ylabel="price", title=title)

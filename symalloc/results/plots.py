"""Figures. Each draws a bounded number of marks, however many users and classes there are."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from symalloc.numeric.certificate.subintervals import HIGH, LOW, ROW
from symalloc.numeric.methods.bb import global_problem_of
from symalloc.numeric.passes.functions import marginal_cost
from symalloc.results.convexity import envelope
from symalloc.results.extras import require
from symalloc.results.margins import Margins
from symalloc.results.rebuilding import rebuilt_problem
from symalloc.runtime.lanes import Array
from symalloc.runtime.tolerances import FEASIBLE, HUGE
from symalloc.symbolic.model.report import cell

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_CURVES = 6
MOST_BARS = 40
_GREY = "0.6"


def _figure(columns: int, width: float) -> tuple[Figure, Sequence[Axes]]:
    """Made by pyplot, so that ``pyplot.show()`` and notebooks display it."""
    pyplot = require("matplotlib.pyplot", "plot", "plot()")
    figure, axes = pyplot.subplots(1, columns, figsize=(width, 4.2), layout="constrained")
    if "inline" in pyplot.get_backend():
        pyplot.close(figure)  # a notebook shows the returned figure, and would show an open one twice
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def _label(value: object) -> str:
    return cell(value).replace("$", r"\$")


def _price_range(margins: Margins, shown: Array) -> tuple[float, float]:
    prices = margins.classes.prices[shown]
    prices = prices[np.isfinite(prices)] if np.isfinite(prices).any() else np.zeros(1)
    slopes = np.abs(margins.users.eta["left"])
    typical = np.abs(prices).max() or (float(np.median(slopes[slopes < HUGE])) if (slopes < HUGE).any() else 0.0) or 1.0
    low = prices.min() - 0.8 * typical
    high = prices.max() + 0.8 * typical
    return (max(low, 0.0) if prices.min() > 0 else low), high


def _draw_market(panel: Axes, margins: Margins, shown: Array) -> None:
    data = margins.data
    count = len(margins.classes.x)
    stated = margins.stated
    instance = rebuilt_problem(margins.model, data).instance()
    low, high = _price_range(margins, shown)
    capacity_price = margins.result.capacity_prices[0]
    prices = np.linspace(low, high, 200 if data.count < 50_000 else 40)
    if instance.classes.has_own_use:
        instance.users.charge(float(np.clip(capacity_price, -HUGE, HUGE)))
    demand = np.array([instance.users.demand(np.full(count, price), locate=False)["x"][shown] for price in prices])
    reach = 0.7 * (np.abs(margins.classes.x[shown]).max() or 1.0)
    left = max(margins.classes.x[shown].min() - reach, instance.classes.x_min[shown].min())
    right = margins.classes.x[shown].max() + reach
    first = np.clip(left, instance.classes.x_min, instance.classes.x_max)
    last = np.clip(right, instance.classes.x_min, instance.classes.x_max)
    totals = first + np.linspace(0, 1, 60 if count < 50_000 else 12)[:, None] * (last - first)
    costs = np.array(
        [marginal_cost(instance.classes.mu.at(x), instance.classes.phi.at(x), capacity_price)[1][shown] for x in totals]
    )
    handles = []
    for k, i in enumerate(shown):
        handles += panel.plot(demand[:, k].clip(left - reach, right + reach), stated(prices), color=f"C{k}")
        panel.plot(
            totals[:, i], stated(costs[:, k].clip(2 * low - high, 2 * high - low)), color=f"C{k}", linestyle="--"
        )
        panel.plot(margins.classes.x[i], stated(margins.classes.prices)[i], "o", color=f"C{k}")
    handles += panel.plot([], [], "-", [], [], "--", [], [], "o", color=_GREY)
    curves = ("demand", "marginal cost") if data.form.objective_sign > 0 else ("supply", "marginal worth")
    names = [*(_label(data.labels[i]) for i in shown), *curves, "price"]
    panel.legend(
        handles,
        [" " + name for name in names],
        fontsize="small",
        loc="upper left",
        bbox_to_anchor=(1, 1),
        frameon=False,
    )
    which = "" if count == len(shown) else f"\n(the {len(shown)} largest of {count:,} classes)"
    panel.set(
        xlim=(left, right),
        ylim=sorted(stated(np.array([low, high]))),
        xlabel="class total x",
        ylabel="price",
        title=f"{curves[0].capitalize()} and {curves[1]}{which}",
    )


def _draw_capacities(panel: Axes, margins: Margins) -> None:
    """How full each is, with its price. Of many, those that are worth the most."""
    form = margins.data.form
    limits = margins.data.capacities
    used = margins.result.stated_uses(form)
    prices = margins.result.stated_prices(form)
    shown = np.sort(np.argsort(-np.abs(prices * used), kind="stable")[: MOST_BARS // 3])
    shares = np.where(np.abs(used - limits) <= FEASIBLE * np.abs(used), 1.0, used / limits)[shown]
    colours = ["C0" if price else _GREY for price in prices[shown]]
    bars = panel.barh(np.arange(len(shown)), 100 * np.nan_to_num(shares, posinf=0.0, neginf=0.0), color=colours)
    panel.bar_label(bars, [f" price {price:.3g}" * bool(price) for price in prices[shown]], fontsize="small")
    panel.set_yticks(np.arange(len(shown)), [_label(form.names[k]) for k in shown], fontsize="small")
    panel.axvline(100, color=_GREY, linewidth=0.8)
    panel.margins(x=0.3)
    which = "" if len(shown) == len(used) else f"\n(the {len(shown)} most valuable of {len(used)})"
    panel.set(xlabel="use, in % of the capacity", title=f"Capacities{which}", ylim=(len(shown) - 0.5, -0.5))


def _draw_curves(panel: Axes, margins: Margins) -> None:
    """The largest users' functions, each with its envelope and its amount. The use is shown where only it is curved."""
    data = margins.data
    y = margins.result.y
    global_problem = global_problem_of(rebuilt_problem(margins.model, data))
    of_use = (
        data.form.has_own_use
        and not global_problem.functions.fee.shapes
        and bool(global_problem.functions.negated_use.shapes)
    )
    title = data.usages["phi" if of_use else "eta"].title
    relief = global_problem.functions[of_use]
    sign = -title.sign if of_use else title.sign
    shown = np.sort(np.argsort(-np.abs(y), kind="stable")[:MOST_CURVES])
    reach = 3.0 * (np.abs(y).max(initial=0.0) or 1.0)
    for k, row in enumerate(shown):
        low, high = global_problem.bounds[:, row].clip(y[row] - reach, y[row] + reach)
        breakpoints = global_problem.smooth_intervals[
            global_problem.smooth_intervals[:, ROW] == row, LOW : HIGH + 1
        ].clip(low, high)
        at = np.unique(np.concatenate([np.linspace(low, high, 400), breakpoints.ravel(), y[[row]]]))
        at = np.unique(np.rint(at)) if global_problem.whole[row] else at
        values = relief.values(np.full(len(at), row), at)
        name = row if data.index is None else data.index[row]
        style = "." if global_problem.whole[row] and len(at) < 60 else "-"
        panel.plot(
            at, sign * np.where(np.isfinite(values), values, np.nan), style, color=f"C{k}", label=" " + _label(name)
        )
        corners, heights = envelope(at, values)
        panel.plot(corners, sign * heights, "--", color=f"C{k}", linewidth=0.8)
        panel.plot(y[row], sign * values[at.searchsorted(y[row])], "o", color=f"C{k}")
    panel.plot([], [], "--", color=_GREY, label=f" {title.convexity} envelope")
    panel.plot([], [], "o", color=_GREY, label=" chosen")
    panel.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    which = "" if len(y) == len(shown) else f"\n(the {len(shown)} largest of {len(y):,} users)"
    panel.set(xlabel="y", ylabel=title.name, title=f"Each user's {title.name}{which}")


def _draw_amounts(
    panel: Axes, amounts: Array, labels: Iterable[object], colours: list[str], noun: str, symbol: str
) -> None:
    if len(amounts) <= MOST_BARS:
        panel.bar(np.arange(len(amounts)), amounts, color=colours)
        names = [_label(label) for label in labels]
        crowded = sum(map(len, names)) > 24
        every = 1 + len(names) // 21
        panel.set_xticks(
            np.arange(len(amounts))[::every], names[::every], rotation=90 if crowded else 0, fontsize="small"
        )
        panel.set(xlabel=noun)
    else:
        ranks = np.unique(np.linspace(0, len(amounts) - 1, 500).astype(int))
        panel.fill_between(ranks + 1, np.sort(amounts)[::-1][ranks], step="mid", color=_GREY)
        panel.set(xlabel=f"{noun}, by rank of {symbol}", xlim=(0, len(amounts)))
        panel.locator_params(axis="x", nbins=4)
    panel.set(ylabel=symbol, title=f"Allocation by {noun}")


def plot_solution(margins: Margins) -> Figure:
    users = margins.users
    count = len(margins.classes.x)
    figure, (market, *by_class, by_user) = _figure(2, 9) if count == 1 else _figure(3, 13)
    shown = np.sort(np.argsort(-np.abs(margins.classes.x), kind="stable")[:MOST_CURVES])
    colours = np.full(count, _GREY, object)
    colours[shown] = [f"C{k}" for k in range(len(shown))]
    with np.errstate(all="ignore"):
        if margins.result.tree is not None:
            _draw_curves(market, margins)
        elif margins.data.form.uses:
            _draw_capacities(market, margins)
        elif count:
            _draw_market(market, margins, shown)
    index = range(len(users.y)) if margins.data.index is None else margins.data.index
    for panel in by_class:
        noun = _label(margins.data.form.by)
        _draw_amounts(panel, margins.classes.x, margins.data.labels, list(colours[:MOST_BARS]), noun, "x")
    bar_colours = list(colours[users.codes[:MOST_BARS]]) if count else [_GREY]
    _draw_amounts(by_user, users.y, index, bar_colours, "user", "y")
    return figure


def plot_sweep(capacities: Array, objective: Array, price: Array, goal: str, varied: str) -> Figure:
    figure, axes = _figure(2, 9)
    order = np.argsort(capacities)
    capacity = capacities[order]
    infeasible = np.isnan(objective[order])
    for panel, values, name in zip(axes, (objective, price), (goal, "capacity price"), strict=True):
        panel.plot(capacity, values[order], marker="." if len(order) <= 60 else "")
        if infeasible.any():
            panel.plot(
                capacity[infeasible],
                np.full(infeasible.sum(), 0.02),
                "x",
                color="C3",
                label="infeasible",
                transform=panel.get_xaxis_transform(),
            )
            panel.legend(frameon=False)
        panel.set(xlabel=_label(varied), ylabel=name, title=name.capitalize())
    return figure

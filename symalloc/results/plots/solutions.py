"""The figure of a solution: panels that explain it, and the allocation by class and by user."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from symalloc.results.margins import Margins
from symalloc.results.plots.capacities import draw_capacities
from symalloc.results.plots.curves import draw_curves
from symalloc.results.plots.limits import draw_running_totals, draw_totals, split_limits
from symalloc.results.plots.panels import GREY, label_text, largest, name_text, new_figure
from symalloc.results.plots.prices import draw_prices
from symalloc.runtime.lanes import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_BARS = 40
MOST_BAR_LABELS = 20
MOST_LEVEL_CHARACTERS = 40  # that fit under the bars, if every label were the longest
MOST_RANKS = 500


def _draw_amounts(
    panel: Axes, amounts: Array, labels: Iterable[object], colours: list[str], noun: str, symbol: str
) -> None:
    """Draw a bar for each amount, or if there are many, their profile from the largest to the least."""
    if len(amounts) <= MOST_BARS:
        places = np.arange(len(amounts))
        panel.bar(places, amounts, color=colours)
        stride = 1 + max(len(amounts) - 1, 0) // MOST_BAR_LABELS
        names = [name_text(label) for label in labels][::stride]
        is_crowded = len(names) * max(map(len, names), default=0) > MOST_LEVEL_CHARACTERS
        panel.set_xticks(places[::stride], names, rotation=90 if is_crowded else 0, fontsize="small")
        panel.set(xlabel=noun)
    else:
        ranks = np.unique(np.linspace(0, len(amounts) - 1, MOST_RANKS).astype(int))
        panel.fill_between(ranks + 1, np.sort(amounts)[::-1][ranks], step="mid", color=GREY, linewidth=1.5)
        panel.set(xlabel=f"{noun}, by rank of {symbol}", xlim=(-0.02 * len(amounts), len(amounts)))
    if (amounts < 0.0).any():
        panel.axhline(0.0, color="black", linewidth=0.8)
    else:
        panel.set_ylim(bottom=0.0)
    panel.set(ylabel=symbol, title=f"Allocation by {noun}")


def plot_solution(margins: Margins) -> Figure:
    """Return the figure. A class or a user that has a curve in the first panel has that colour in the others."""
    data = margins.data
    users = margins.users
    x = margins.classes.x
    running, other_limits = ([], []) if data.totals is None else split_limits(margins.limits)
    figure, all_panels = new_figure(data.has_capacity + bool(other_limits) + len(running) + (len(x) > 1) + 1)
    panels = iter(all_panels)
    shown_classes = largest(x)
    class_colours = _colours(len(x), shown_classes)
    user_colours = class_colours[users.codes[:MOST_BARS]] if len(x) else np.array([GREY])
    with np.errstate(all="ignore"):
        if data.form.uses:
            if data.has_capacity:
                draw_capacities(next(panels), margins)
        elif margins.result.tree is not None:
            draw_curves(next(panels), margins)
            class_colours[:] = GREY
            user_colours = _colours(data.count, largest(users.y))
        elif len(x):
            draw_prices(next(panels), margins, shown_classes)
        else:
            next(panels)  # with no class there is nothing to explain
        if other_limits:
            draw_totals(next(panels), margins, other_limits)
        for limit in running:
            draw_running_totals(next(panels), margins.limits, limit)
    *by_class, by_user = panels
    for panel in by_class:
        _draw_amounts(panel, x, data.labels, list(class_colours[:MOST_BARS]), label_text(data.form.by), "x")
    user_labels = range(data.count) if data.index is None else data.index
    _draw_amounts(by_user, users.y, user_labels, list(user_colours[:MOST_BARS]), "user", "y")
    return figure


def _colours(count: int, shown: Array) -> Array:
    """Return a colour for each row: its own for those at the positions `shown`, and grey for the others."""
    colours = np.full(count, GREY, object)
    colours[shown] = [f"C{k}" for k in range(len(shown))]
    return colours

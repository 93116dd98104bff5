"""The panel that shows how full each of several capacities is."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from symalloc.results.margins import Margins
from symalloc.results.plots.panels import GREY, largest, name_text
from symalloc.runtime.lanes import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_CAPACITIES = 12
LONGEST_BAR = 200.0  # per cent; a longer one would squeeze the others
SIGNS = {"<=": "≤", "==": "=", ">=": "≥"}


def _percentages(used: Array, limits: Array, binds: Array) -> Array:
    """Return each use in per cent of its capacity.

    It is 100 where the capacity binds. Where it does not, and no share has a meaning, it is zero: the capacity is zero
    or infinite, or the use has the other sign.
    """
    shares = np.nan_to_num(used / limits, posinf=0.0, neginf=0.0)
    return np.where(binds, 100.0, np.clip(100.0 * shares, 0.0, LONGEST_BAR))


def _figure_text(value: float) -> str:
    """Return a number to four digits, or in full if it has five or six."""
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e6 else f"{value + 0.0:.4g}"


def draw_capacities(panel: Axes, margins: Margins) -> None:
    """Draw a bar for each capacity, under its use, its limit and its price. Of many, draw those worth the most."""
    form = margins.data.form
    limits = margins.data.capacities
    used = margins.result.stated_uses(form)
    prices = margins.result.stated_prices(form)
    worths = np.nan_to_num(np.abs(prices * used))
    binds = margins.binding
    shown = largest(worths + binds, MOST_CAPACITIES)
    lengths = _percentages(used, limits, binds)[shown]
    places = np.arange(len(shown))
    panel.barh(places, lengths, height=0.35, color=["C0" if own else GREY for own in binds[shown]])
    panel.vlines(np.full(len(shown), 100.0), places - 0.25, places + 0.25, color="black", linewidth=0.8)
    for place, k in enumerate(shown):
        # The rounding of a use is no news, least of all beside a capacity of zero.
        use = limits[k] if binds[k] else used[k]
        text = f"{_figure_text(use)} {SIGNS[form.senses[k]]} {_figure_text(limits[k])}"
        if prices[k]:
            text += f", price {prices[k]:.3g}"
        panel.text(1.0, place - 0.2, text, fontsize="small", verticalalignment="bottom")
    panel.set_yticks(places, [name_text(form.names[k]) for k in shown], fontsize="small")
    panel.set_xticks(np.arange(0, LONGEST_BAR + 1, 50))
    title = "Capacities"
    if len(shown) < len(used):
        title += f"\n(the {len(shown)} most valuable of {len(used)})"
    panel.set(xlim=(0, 1.05 * max(lengths.max(), 100.0)), ylim=(len(shown) - 0.5, -0.8))
    panel.set(xlabel="use, in % of the capacity", title=title)

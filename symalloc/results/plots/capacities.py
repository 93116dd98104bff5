"""The panel that shows how full each of several capacities is, in gauges that limits use too."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from symalloc.results.margins import Margins
from symalloc.results.plots.panels import GREY, largest, name_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_BARS = 12
LONGEST_BAR = 200.0  # per cent; a longer one would squeeze the others
SIGNS = {"<=": "≤", "==": "=", ">=": "≥"}


class Gauge(NamedTuple):
    """A use against its bound."""

    name: str
    used: float
    sense: str
    bound: float
    price: float
    binds: bool

    @property
    def percentage(self) -> float:
        """The use in per cent of the bound.

        It is 100 where the bound binds. Where it does not, and no share has a meaning, it is zero: the bound is zero
        or infinite, or the use has the other sign.
        """
        share = np.nan_to_num(np.divide(self.used, self.bound), posinf=0.0, neginf=0.0)
        return 100.0 if self.binds else float(np.clip(100.0 * share, 0.0, LONGEST_BAR))


def _figure_text(value: float) -> str:
    """Return a number to four digits, or in full if it has five or six."""
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e6 else f"{value + 0.0:.4g}"


def draw_gauges(panel: Axes, gauges: Sequence[Gauge]) -> None:
    """Draw a bar for each gauge, under its use, its bound and its price."""
    lengths = [gauge.percentage for gauge in gauges]
    places = np.arange(len(gauges))
    panel.barh(places, lengths, height=0.35, color=["C0" if gauge.binds else GREY for gauge in gauges])
    panel.vlines(np.full(len(gauges), 100.0), places - 0.25, places + 0.25, color="black", linewidth=0.8)
    for place, gauge in enumerate(gauges):
        # The rounding of a use is no news, least of all beside a bound of zero.
        use = gauge.bound if gauge.binds else gauge.used
        text = f"{_figure_text(use)} {SIGNS[gauge.sense]} {_figure_text(gauge.bound)}"
        if gauge.price and not np.isnan(gauge.price):
            text += f", price {gauge.price:.3g}"
        panel.text(1.0, place - 0.2, text, fontsize="small", verticalalignment="bottom")
    panel.set_yticks(places, [gauge.name for gauge in gauges], fontsize="small")
    panel.set_xticks(np.arange(0, LONGEST_BAR + 1, 50))
    panel.set(xlim=(0, 1.05 * max(*lengths, 100.0)), ylim=(len(gauges) - 0.5, -0.8))


def draw_capacities(panel: Axes, margins: Margins) -> None:
    """Draw a gauge for each capacity. Of many, draw those worth the most."""
    form = margins.data.form
    names = form.names or ("capacity",)
    limits = margins.data.capacities
    used = margins.result.stated_uses(form)
    prices = margins.result.stated_prices(form)
    worths = np.nan_to_num(np.abs(prices * used))
    binds = margins.binding
    shown = largest(worths + binds, MOST_BARS)
    draw_gauges(
        panel, [Gauge(name_text(names[k]), used[k], form.senses[k], limits[k], prices[k], binds[k]) for k in shown]
    )
    title = "Capacities"
    if len(shown) < len(used):
        title += f"\n(the {len(shown)} most valuable of {len(used)})"
    panel.set(xlabel="use, in % of the capacity", title=title)

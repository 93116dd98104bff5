"""The panels of the limits: how full their totals are, and each running total over its steps."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from symalloc.data.steps import step_values
from symalloc.data.totals import NamedLimit
from symalloc.results.limits import LimitMargins, label_in_words
from symalloc.results.margins import Margins
from symalloc.results.plots.capacities import MOST_BARS, Gauge, draw_gauges
from symalloc.results.plots.panels import GREY, add_legend, label_text, largest, legend_text, name_text
from symalloc.runtime.lanes import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_RUNNING_LIMITS = 2  # that get a panel each
MOST_GROUPS = 4  # in one such panel
MOST_SPANS = 500  # into which a long running total is cut. Each is drawn by its extremes.


def split_limits(limits: LimitMargins) -> tuple[list[NamedLimit], list[NamedLimit]]:
    """Return the running limits that get a panel each, which are those that bind the most, and all the others."""
    named = [limit for limit in limits.totals.limits if len(limit.labels)]
    running = [limit for limit in named if limit.along is not None]
    binding = limits.binding
    counts = np.array([binding[limit.place].sum() for limit in running])
    drawn = [running[k] for k in largest(counts, MOST_RUNNING_LIMITS)]
    names = {limit.name for limit in drawn}
    return drawn, [limit for limit in named if limit.name not in names]


def draw_totals(panel: Axes, margins: Margins, named: Sequence[NamedLimit]) -> None:
    """Draw a bar for each total of these limits, against its nearer bound. Of many, draw the dearest."""
    limits = margins.limits
    totals = limits.totals
    places = np.concatenate([np.arange(limit.place.start, limit.place.stop) for limit in named])
    prices = margins.stated(limits.prices)
    binding = limits.binding
    is_upper = np.where(binding, limits.presses_upward, totals.upper - limits.used <= limits.used - totals.lower)
    bounds = np.where(is_upper, totals.upper, totals.lower)
    nearness = np.nan_to_num(np.abs(bounds) / (np.abs(bounds) + np.abs(bounds - limits.used)))  # at most 1
    gauges = []
    ranks = np.where(binding, 2.0 + np.nan_to_num(np.abs(prices)), nearness)
    for total in places[largest(ranks[places], MOST_BARS)].tolist():
        limit = totals.owner(total)
        label = label_in_words(limit, total)
        name = f"{name_text(limit.name)}: {name_text(label)}" if label else name_text(limit.name)
        sense = "==" if totals.lower[total] == totals.upper[total] else "<=" if is_upper[total] else ">="
        gauges.append(Gauge(name, limits.used[total], sense, bounds[total], prices[total], binding[total]))
    draw_gauges(panel, gauges)
    title = f"Limits: {binding[places].sum():,} of {len(places):,} totals bind"
    if len(gauges) < len(places):
        title += f"\n(the {len(gauges)} {'dearest' if binding[places].sum() > len(gauges) else 'tightest'})"
    panel.set(xlabel="total, in % of its bound", title=title)


def _outline(lines: Sequence[Array]) -> Array:
    """Return the positions at which to draw these lines: all, or the ends and each line's extremes in each span."""
    count = len(lines[0])
    width = -(-count // MOST_SPANS)
    starts = np.arange(0, count, width)
    spans = np.minimum(starts[:, None] + np.arange(width), count - 1)
    extremes = [starts + find(line[spans], axis=1) for line in lines for find in (np.argmin, np.argmax)]
    return np.unique(np.concatenate([[0, count - 1], *extremes]))


def _positions(panel: Axes, header: Hashable, steps: list[Any]) -> Array:
    """Return where these steps lie on the horizontal axis, and give that axis its name and its kind of ticks."""
    values = step_values(np.fromiter(steps, object, len(steps)), "A step")
    panel.set_xlabel(label_text(header) + ", in hours" * (values.dtype.kind == "m"))
    if values.dtype.kind == "m":
        return values / np.timedelta64(1, "h")
    if values.dtype.kind != "M":
        return values.astype(float)
    from matplotlib import dates

    zone = getattr(steps[0], "tzinfo", None)
    locator = dates.AutoDateLocator(zone, minticks=3, maxticks=7)
    panel.xaxis.set_major_locator(locator)
    panel.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, zone))
    return dates.date2num(values)


def draw_running_totals(panel: Axes, limits: LimitMargins, limit: NamedLimit) -> None:
    """Draw a limit's running totals between their bounds. Of many groups, draw those that bind the most often."""
    totals = limits.totals
    binding = limits.binding[limit.place]
    used = limits.used[limit.place]
    bounds = totals.lower[limit.place], totals.upper[limit.place]
    starts = np.flatnonzero(~totals.continues[limit.place])
    stops = np.append(starts[1:], len(used))
    shown = largest(np.add.reduceat(binding.astype(int), starts), MOST_GROUPS)
    for k, group in enumerate(shown):
        colour = f"C{k}"
        chain = slice(starts[group], stops[group])
        drawn = chain.start + _outline([line[chain] for line in (used, *bounds)])
        labels = [limit.labels[place] for place in drawn.tolist()]
        steps = _positions(panel, limit.along, [label[-1] for label in labels] if limit.by else labels)
        name = ", ".join(map(str, labels[0][:-1])) if limit.by else "total"
        panel.plot(steps, used[drawn], color=colour, linewidth=1.2, label=legend_text(name))
        for bound in bounds:
            finite = np.where(np.isfinite(bound[drawn]), bound[drawn], np.nan)
            is_alone = np.isnan(np.append(finite[1:], np.nan)) & np.isnan(np.append(np.nan, finite[:-1]))
            panel.plot(steps, finite, "--", color=colour, linewidth=0.8, marker="_", markevery=is_alone)
        panel.plot(steps[binding[drawn]], used[drawn][binding[drawn]], ".", color=colour)
    panel.plot([], [], "--", color=GREY, linewidth=0.8, label=legend_text("bounds"))
    panel.plot([], [], ".", color=GREY, label=legend_text("binds"))
    add_legend(panel)
    title = f"{name_text(limit.name)}: {binding.sum():,} of {len(used):,} totals bind"
    if len(shown) < len(starts):
        title += f"\n(the {len(shown)} tightest of {len(starts):,} groups)"
    panel.set(ylabel="running total", title=title)

"""The figure of a sweep: the objective, the capacity price and the allocation, against the capacity."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from symalloc.results.plots.panels import GREY, add_legend, label_text, legend_text, new_figure
from symalloc.runtime.lanes import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_LINES = 10  # as many as Matplotlib has colours
MOST_MARKERS = 60
BANDS = {"all": (0, 100), "middle 90%": (5, 95), "middle 50%": (25, 75)}  # between these percentiles
EDGE = 0.03  # of a panel's height: how far from its edge a mark stands for a figure that cannot be drawn


class Allocations(NamedTuple):
    """The amounts of the users or of the classes, with a line for each capacity and a column for each of them."""

    amounts: Array
    labels: Any
    noun: str
    symbol: str
    is_sample: bool = False

    def without(self, mask: Array) -> Allocations:
        """Return the allocations without the columns in the mask."""
        kept = np.flatnonzero(~mask)
        return self._replace(amounts=self.amounts[:, kept], labels=[self.labels[k] for k in kept[:MOST_LINES]])


class _Capacities(NamedTuple):
    """The finite capacities in ascending order, and the positions in the sweep of those and of the others."""

    order: Array
    values: Array
    infinite: Array

    @property
    def marker(self) -> str:
        return "." if len(self.values) <= MOST_MARKERS else ""


def _mark_at_edge(panel: Axes, capacities: Array, height: float, marker: str, colour: str, label: str) -> None:
    """Mark these capacities at a share of the panel's height."""
    if len(capacities):
        heights = np.full(len(capacities), height)
        panel.plot(capacities, heights, marker, color=colour, label=label, transform=panel.get_xaxis_transform())


def _draw_curve(panel: Axes, capacities: _Capacities, values: Array, infeasible: Array, name: str) -> None:
    """Draw a figure against the capacity. Its value at an infinite capacity is a level line."""
    ordered = values[capacities.order]
    panel.plot(capacities.values, np.where(np.isfinite(ordered), ordered, np.nan), marker=capacities.marker)
    for level in np.unique(values[capacities.infinite]):
        if np.isfinite(level):
            panel.axhline(level, color=GREY, linestyle=":", label="with no limit")
    _mark_at_edge(panel, capacities.values[ordered == np.inf], 1 - EDGE, "^", "C0", "infinite")
    _mark_at_edge(panel, capacities.values[ordered == -np.inf], EDGE, "v", "C0", "minus infinity")
    _mark_at_edge(panel, capacities.values[infeasible], EDGE, "x", "C3", "infeasible")
    _mark_at_edge(panel, capacities.values[np.isnan(ordered) & ~infeasible], EDGE, "|", GREY, "undefined")
    _, labels = panel.get_legend_handles_labels()
    if labels:
        panel.legend(fontsize="small")
    panel.set(ylabel=name, title=name.capitalize())


def _leave_out_extremes(panel: Axes, lines: list[Array]) -> None:
    """Narrow the vertical axis, if the extreme hundredth of the amounts would squeeze all the others."""
    ends = np.array([np.percentile(line, [1, 99]) for line in lines])
    ends = ends[~np.isnan(ends)]
    if len(ends) and (spread := np.ptp(ends)):
        bottom, top = panel.get_ylim()
        panel.set_ylim(max(bottom, ends.min() - 0.05 * spread), min(top, ends.max() + 0.25 * spread))


def _draw_allocations(panel: Axes, capacities: _Capacities, allocations: Allocations) -> None:
    """Draw a line for each amount, or if there are many, the bands in which they lie."""
    _, count = allocations.amounts.shape
    title = f"Allocation by {label_text(allocations.noun)}"
    if count <= MOST_LINES:
        for column, label in zip(allocations.amounts.T, allocations.labels, strict=True):
            panel.plot(capacities.values, column[capacities.order], marker=capacities.marker, label=legend_text(label))
    elif len(capacities.order):
        lines = [allocations.amounts[place] for place in capacities.order]
        for darkness, (name, percentiles) in enumerate(BANDS.items(), 1):
            low, high = np.transpose([np.percentile(line, percentiles) for line in lines])
            panel.fill_between(capacities.values, low, high, color="C0", alpha=0.13 * darkness, linewidth=0, label=name)
        medians = [np.median(line) for line in lines]
        panel.plot(capacities.values, medians, color="C0", marker=capacities.marker, label="median")
        panel.plot(capacities.values, [line.mean() for line in lines], "--", color="black", label="mean")
        _leave_out_extremes(panel, lines)
        title += f"\n(the spread of {'a sample of ' if allocations.is_sample else 'all '}{count:,})"
    _, labels = panel.get_legend_handles_labels()
    if labels:
        add_legend(panel)
    panel.set(ylabel=allocations.symbol, title=title)


def plot_sweep(capacity: Array, varied: str, curves: Mapping[str, Array], allocations: Sequence[Allocations]) -> Figure:
    """Return a figure with a panel for each curve, the first of which is the objective, and for each allocation."""
    order = np.argsort(capacity)
    order = order[np.isfinite(capacity[order])]
    capacities = _Capacities(order, capacity[order], np.flatnonzero(np.isinf(capacity)))
    objective, *_ = curves.values()
    infeasible = np.isnan(objective[order])
    figure, panels = new_figure(len(curves) + len(allocations))
    objective_panel, *_ = panels
    for panel in panels:
        panel.sharex(objective_panel)  # so that each shows the infeasible capacities too
        panel.set(xlabel=label_text(varied))
    for panel, (name, values) in zip(panels, curves.items(), strict=False):
        _draw_curve(panel, capacities, values, infeasible, name)
    for panel, own in zip(panels[len(curves) :], allocations, strict=True):
        _draw_allocations(panel, capacities, own)
    return figure

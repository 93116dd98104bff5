"""The panel that shows, under BB, each user's function with its envelope and its amount."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from symalloc.numeric.certificate.global_problem import GlobalProblem
from symalloc.numeric.certificate.subintervals import HIGH, LOW, ROW
from symalloc.numeric.methods.bb import global_problem_of
from symalloc.results.convexity import envelope
from symalloc.results.margins import Margins
from symalloc.results.plots.panels import GREY, add_legend, largest, legend_text
from symalloc.results.rebuilding import rebuilt_problem
from symalloc.runtime.lanes import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

POINTS = 400  # on each curve, beside its breakpoints
MOST_DOTS = 60  # more whole amounts than this are drawn as a line
REACH = 3.0  # times the largest amount, on each side of a user's own


def _amounts_to_draw(problem: GlobalProblem, row: int, amount: float, reach: float) -> Array:
    """Return ascending amounts around a user's own, which include it and the breakpoints."""
    low, high = problem.bounds[:, row].clip(amount - reach, amount + reach)
    intervals = problem.smooth_intervals[problem.smooth_intervals[:, ROW] == row]
    breakpoints = intervals[:, [LOW, HIGH]].clip(low, high).ravel()
    amounts = np.concatenate([np.linspace(low, high, POINTS), breakpoints, [amount]])
    return np.unique(np.rint(amounts) if problem.whole[row] else amounts)


def draw_curves(panel: Axes, margins: Margins) -> None:
    """Draw the fees of the users with the largest amounts, or their uses if only those are curved."""
    data = margins.data
    y = margins.result.y
    problem = global_problem_of(rebuilt_problem(margins.model, data))
    fee, negated_use = problem.functions
    if data.form.has_own_use and not fee.shapes and negated_use.shapes:
        function = negated_use
        title = data.usages["phi"].title
        sign = -title.sign
    else:
        function = fee
        title = data.usages["eta"].title
        sign = title.sign

    shown = largest(y)
    reach = REACH * (np.abs(y).max(initial=0.0) or 1.0)
    for k, row in enumerate(shown):
        colour = f"C{k}"
        amounts = _amounts_to_draw(problem, row, y[row], reach)
        values = function.values(np.full(len(amounts), row), amounts)
        style = "." if problem.whole[row] and len(amounts) < MOST_DOTS else "-"
        label = legend_text(row if data.index is None else data.index[row])
        panel.plot(amounts, sign * np.where(np.isfinite(values), values, np.nan), style, color=colour, label=label)
        vertices, heights = envelope(amounts, values)
        panel.plot(vertices, sign * heights, "--", color=colour, linewidth=0.8)
        panel.plot(y[row], sign * values[amounts.searchsorted(y[row])], "o", color=colour)
    panel.plot([], [], "--", color=GREY, label=legend_text(f"{title.convexity} envelope"))
    panel.plot([], [], "o", color=GREY, label=legend_text("chosen"))
    add_legend(panel)
    heading = f"Each user's {title.name}"
    if len(shown) < len(y):
        heading += f"\n(the {len(shown)} largest of {len(y):,} users)"
    panel.set(xlabel="y", ylabel=title.name, title=heading)

"""What all figures share: their panels, ticks, labels and legends."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from symalloc.results.extras import require
from symalloc.runtime.lanes import Array
from symalloc.symbolic.model.report import cell

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_CURVES = 6
LONGEST_NAME = 17  # characters; more would squeeze the panel that the name stands beside
GREY = "0.6"
PANEL_WIDTH = 4.5  # inches
PANEL_HEIGHT = 4.0
TICK_INTERVALS = 4  # at most, along the horizontal axis, which leaves room for labels of eight characters
PLAIN_POWERS = (-3, 6)  # outside these powers of ten, an axis shows a common factor


def new_figure(count: int) -> tuple[Figure, list[Axes]]:
    """Return a figure with this many panels. It is made by pyplot, so that `show()` and notebooks display it."""
    pyplot = require("matplotlib.pyplot", "plot", "plot()")
    lines, columns = (2, (count + 1) // 2) if count >= 4 else (1, count)
    size = (PANEL_WIDTH * columns + 0.5, PANEL_HEIGHT * lines)
    figure, _ = pyplot.subplots(lines, columns, figsize=size, layout="constrained")
    for spare in figure.axes[count:]:
        spare.remove()
    if "inline" in pyplot.get_backend():
        pyplot.close(figure)  # a notebook shows the returned figure, and would show an open one twice
    for panel in figure.axes:
        panel.spines[["top", "right"]].set_visible(False)
        panel.locator_params(axis="x", nbins=TICK_INTERVALS, min_n_ticks=3)
        panel.ticklabel_format(scilimits=PLAIN_POWERS)
        panel.ticklabel_format(axis="y", useOffset=False)
    return figure, figure.axes


def label_text(value: object) -> str:
    """Return a label as short text that Matplotlib does not read as mathematics."""
    return cell(value).replace("$", r"\$")


def name_text(value: object) -> str:
    """Return the name of a row or a capacity. A long one loses its middle, as names often differ only at the end."""
    name = str(value)
    kept = LONGEST_NAME // 2
    return label_text(value if len(name) <= LONGEST_NAME else f"{name[:kept]}…{name[-kept:]}")


def legend_text(value: object) -> str:
    """Return a name for a legend, which would leave out one that starts with an underscore."""
    return " " + name_text(value)


def add_legend(panel: Axes) -> None:
    """Put a legend beside the panel, where it hides nothing."""
    panel.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1), frameon=False)


def largest(sizes: Array, count: int = MOST_CURVES) -> Array:
    """Return the positions of the largest magnitudes, in ascending order of position."""
    return np.sort(np.argsort(-np.abs(sizes), kind="stable")[:count])

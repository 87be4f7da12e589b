"""Curves on a pair of axes. Those who have the numbers describe a `Chart`, and only this module draws it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from parswsh.arrays import Reals
from parswsh.pictures.canvas import Panel, new_figure

_MOST_LABELS, _MOST_TICKS = 12, 8

#: The height of a row of charts, in inches.
ROW_HEIGHT = 3.0


@dataclass(frozen=True)
class Curve:
    """A y that is None or NaN is left out. `style` is matplotlib's, and `colour` counts along its cycle."""

    x: Sequence[float] | Sequence[str] | Reals
    y: Sequence[float | None] | Reals
    label: str = ""
    style: str = ".-"
    colour: int | None = None


@dataclass(frozen=True)
class Chart:
    """By default its y axis is logarithmic, and zeros, which have no place there, are left out."""

    x_label: str
    y_label: str
    curves: Sequence[Curve]
    log_x: bool = False
    log_y: bool = True
    #: Whether the ticks are the curves' own x, such as numbers of steps.
    own_ticks: bool = False

    def shown(self, curve: Curve) -> Reals:
        y = np.array(curve.y, dtype=float)
        return np.where(np.isfinite(y) & ((y > 0) | (not self.log_y)), y, np.nan)

    @property
    def is_empty(self) -> bool:
        return all(np.isnan(self.shown(curve)).all() for curve in self.curves)


def draw_chart(axes: Axes, chart: Chart) -> None:
    axes.set(xlabel=chart.x_label, ylabel=chart.y_label)
    if chart.is_empty:
        axes.set(xticks=[], yticks=[])
        axes.text(0.5, 0.5, "zero or unknown throughout", ha="center", color="grey", transform=axes.transAxes)
        return
    for curve in chart.curves:
        label = None if np.isnan(y := chart.shown(curve)).all() else curve.label
        colour = {} if curve.colour is None else {"color": f"C{curve.colour}"}
        axes.plot(curve.x, y, curve.style, label=label, markersize=5, linewidth=1.2, **colour)  # type: ignore[arg-type]
    if chart.log_y:
        axes.set_yscale("log")
    if chart.log_x:
        axes.set_xscale("log")
    if chart.own_ticks:
        ticks = sorted({float(x) for curve in chart.curves for x in curve.x})
        ticks = ticks[:: math.ceil(len(ticks) / _MOST_TICKS)]
        axes.set_xticks([], minor=True)
        axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    axes.grid(alpha=0.3)
    if 0 < len(axes.get_legend_handles_labels()[1]) <= _MOST_LABELS:
        axes.legend(fontsize="x-small")


def rows_for(count: int) -> int:
    """Up to three charts share a row, and more come in pairs."""
    return 1 if count <= 3 else math.ceil(count / 2)


def draw_charts(panel: Panel, charts: Sequence[Chart]) -> None:
    rows = rows_for(len(charts))
    grid = panel.add_gridspec(rows, math.ceil(len(charts) / rows))
    for place, chart in enumerate(charts):
        draw_chart(panel.add_subplot(grid[place]), chart)


def charts_figure(charts: Sequence[Chart]) -> Figure:
    figure = new_figure(*((7, 4.4) if len(charts) == 1 else (10, 3.4 * rows_for(len(charts)))))
    draw_charts(figure, charts)
    return figure

"""The whole sphere in the Hammer projection, with north at the top and φ = 0 in the middle."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from parswsh.pictures.canvas import Panel
from parswsh.pictures.samples import ColourRange, Sheet

ARROWS: dict[str, Any] = {
    "color": "#7fe9ff",
    "edgecolor": "black",
    "linewidth": 0.25,
    "pivot": "middle",
    "angles": "xy",
}

_LONGEST_ARROW = 0.04


def draw_map(panel: Panel, sheet: Sheet, fixed: ColourRange = None) -> None:
    """Fills a panel with a map and its colour bar."""
    axes = panel.add_axes((0.02, 0.04, 0.8, 0.82), projection="hammer", in_layout=False)
    (theta, phi), colours = sheet.angles, sheet.colours(fixed)
    mesh = axes.pcolormesh(phi, np.pi / 2 - theta, sheet.values, shading="gouraud", cmap=colours.cmap, rasterized=True)
    mesh.set_norm(colours.norm)
    axes.set(xticklabels=[], yticklabels=[])
    axes.grid(alpha=0.2)
    _draw_arrows(axes, sheet)
    label_panel(panel, sheet, fixed)


def _draw_arrows(axes: Axes, sheet: Sheet) -> None:
    chosen, current = sheet.arrows()
    if len(current):
        theta, phi = (angle[chosen] for angle in sheet.angles)
        # The direction is that of (dφ, -dθ), which the projection bends. The length is |j|.
        east, north = -current.imag / np.sin(theta), -current.real
        size = np.abs(current) / np.hypot(east, north)
        axes.quiver(
            phi,
            np.pi / 2 - theta,
            east * size,
            north * size,
            scale_units="width",
            scale=1 / _LONGEST_ARROW,
            width=0.004,
            **ARROWS,
        )


def label_panel(panel: Panel, sheet: Sheet, fixed: ColourRange) -> None:
    """The title above, and the colour bar on the right, with a point at any end that the values pass."""
    below, above = (sheet.values.min() < fixed[0], sheet.values.max() > fixed[1]) if fixed else (False, False)
    extend = ("neither", "min", "max", "both")[int(below) + 2 * int(above)]
    bar = panel.colorbar(sheet.colours(fixed), cax=panel.add_axes((0.85, 0.14, 0.022, 0.6)), extend=extend)
    bar.ax.tick_params(labelsize="small")
    bar.ax.yaxis.get_offset_text().set(fontsize="small", ha="left")
    panel.text(0.861, 0.83, sheet.label, ha="center")
    panel.text(0.42, 0.9, sheet.title, ha="center", fontsize="large")

"""The pictures of one result, by their kinds."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from matplotlib.figure import Figure

from parswsh.errors import InputError
from parswsh.pictures import curves
from parswsh.pictures.canvas import ANIMATIONS, Panel, animate, new_figure, save
from parswsh.pictures.charts import ROW_HEIGHT, Chart, draw_charts, rows_for
from parswsh.pictures.maps import draw_map
from parswsh.pictures.samples import ColourRange, Sheet, sheets
from parswsh.pictures.solid import draw_solid, place_of
from parswsh.storage.result import Result

#: The kinds that have colours, and can be animated.
_ON_THE_SPHERE = ("density", "current", "surface")
_WIDTH, _PANEL_SHAPE = 10.0, 0.48


def _why_not(result: Result, kind: str) -> str | None:
    """Why a result cannot give a kind of picture, and the remedy."""
    if kind == "levels" and result.kind != "eigen":
        return "it holds a run, and no eigenmodes. Find them with `python -m parswsh.eigen`, and plot that file."
    if kind in ("conservation", "series") and result.kind == "eigen":
        return "it holds eigenmodes, which have no history. Use --kind levels, or start a run from one of them."
    if kind in ("current", "series") and result.kind == "evolve":
        return f"it comes from `evolve`, which knows no {kind}. Use --kind density, conservation or spectrum."
    if kind == "series" and not result.series:
        return "it has no time series. Run the case again with `series = 200`, say, under [output]."
    if kind == "series" and len(result.series["time"]) < 2:
        return "its time series has only just begun. Try again later."
    return None


def parts_of(result: Result, kind: str) -> list[str]:
    """The kinds that make up a picture: itself, or for "all" those that the result can give."""
    if kind == "all":
        wanted = ("levels", "density", "conservation", "spectrum", "series")
        return [part for part in wanted if not _why_not(result, part)]
    if reason := _why_not(result, kind):
        raise InputError(f"this file cannot give --kind {kind}: {reason}")
    return [kind]


def _sheets(result: Result, kind: str, snapshots: Sequence[int]) -> list[Sheet]:
    arrows = kind == "current" or (result.kind == "dirac" and "current" in dir(result))
    return [sheet for snapshot in snapshots for sheet in sheets(result, snapshot, arrows)]


def _grid_for(result: Result, count: int) -> tuple[int, int]:
    """Rows and columns for so many sheets. Two or three fields of one snapshot share a row."""
    columns = min(count, 3 if result.kind == "evolve" and len(result.names) % 3 == 0 else 2)
    return math.ceil(count / columns), columns


def _draw_sheets(panel: Panel, result: Result, kind: str, shown: Sequence[Sheet], fixed: ColourRange) -> None:
    place = place_of(result, shown[0]) if kind == "surface" else None
    cells = panel.subfigures(*_grid_for(result, len(shown)), squeeze=False)
    for cell, sheet in zip(cells.flat, shown, strict=False):
        if place is None:
            draw_map(cell, sheet, fixed)
        else:
            where = "" if hasattr(result, "surface") else ",  on the unit sphere"
            draw_solid(cell, replace(sheet, title=sheet.title + where), place, fixed)


def _charts(result: Result, kind: str, snapshots: Sequence[int]) -> list[Chart]:
    if kind == "spectrum":
        return curves.spectrum_charts(result, snapshots)
    makers = {"conservation": curves.accuracy_charts, "series": curves.series_charts, "levels": curves.level_charts}
    return makers[kind](result)


def result_figure(result: Result, parts: Sequence[str], snapshots: Sequence[int], fixed: ColourRange = None) -> Figure:
    """Some kinds of picture, one above the other."""
    shown = {part: _sheets(result, part, snapshots) for part in parts if part in _ON_THE_SPHERE}
    charts = {part: _charts(result, part, snapshots) for part in parts if part not in shown}

    def height(part: str) -> float:
        if part in charts:
            return ROW_HEIGHT * rows_for(len(charts[part]))
        rows, columns = _grid_for(result, len(shown[part]))
        return rows * _PANEL_SHAPE * _WIDTH / columns

    heights = [height(part) for part in parts]
    figure = new_figure(_WIDTH, sum(heights))
    if not charts:
        figure.set_layout_engine("none")
    for part, panel in zip(
        parts, figure.subfigures(len(parts), squeeze=False, height_ratios=heights).flat, strict=True
    ):
        if part in charts:
            draw_charts(panel, charts[part])
        else:
            _draw_sheets(panel, result, part, shown[part], fixed)
    return figure


def is_animation(kind: str, path: Path) -> bool:
    return kind == "animation" or (kind in ("all", *_ON_THE_SPHERE) and path.suffix.lower() in ANIMATIONS)


def draw(result: Result, kind: str, snapshots: Sequence[int], fixed: ColourRange, path: Path) -> None:
    """Writes a picture, or an animation with a frame for each snapshot."""
    moving = is_animation(kind, path)
    parts = parts_of(result, "density" if moving and kind not in _ON_THE_SPHERE else kind)
    if fixed and not set(parts) & set(_ON_THE_SPHERE):
        raise InputError(f"--kind {kind} has no colour scale for --range to fix. Leave --range out.")
    if not moving:
        save(result_figure(result, parts, snapshots, fixed), path)
        return
    rows, columns = _grid_for(result, len(result.names) if result.kind == "evolve" else 1)
    width = 7.2 if columns == 1 else 5.0
    figure = new_figure(columns * width, rows * round(_PANEL_SHAPE * width, 1))
    animate(
        figure, lambda i: _draw_sheets(figure, result, parts[0], _sheets(result, parts[0], [i]), fixed), snapshots, path
    )

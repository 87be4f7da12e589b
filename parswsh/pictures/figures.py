"""The pictures of one result, by their kinds."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure

from parswsh.errors import InputError
from parswsh.pictures import curves
from parswsh.pictures.body import body_of, has_surface
from parswsh.pictures.canvas import ANIMATIONS, Panel, animate, new_figure, save
from parswsh.pictures.charts import ROW_HEIGHT, Chart, draw_charts, rows_for
from parswsh.pictures.maps import MAP_ASPECT, draw_map
from parswsh.pictures.samples import ColourRange, quantities
from parswsh.pictures.scenes import Staging, draw_scene, staged
from parswsh.storage.result import StoredResult, stored_contents

#: The azimuth and the elevation, in degrees, from which the user wants to see a surface.
View = tuple[float, float] | None

#: The kinds that have colours, and can be animated.
_ON_THE_SPHERE = ("density", "current", "surface")

#: In inches: the width of a figure, of an animated map alone and beside others, and the longer side of a lone view.
_WIDTH = 10.0
_LONE_MAP = 7.2
_MAP_AMONG_OTHERS = 5.0
_LONE_VIEW = 5.0
#: A view's title and foot need this width.
_NARROWEST_VIEW = 2.5
#: A row has four views, or two if their height over their width is below this.
_FLAT_VIEW = 0.7
#: Levels and densities of states get this many times the height of other charts.
_MAIN_CHART_HEIGHT = 1.4
#: A picture of surfaces alone has more pixels than the others, for its fine lines.
_SURFACE_DPI = 170


class _Part(NamedTuple):
    """One kind of picture within a figure: its height in inches, and what fills its panel."""

    height: float
    fill: Callable[[Panel], None]


def _why_not(result: StoredResult, kind: str) -> str | None:
    """Why a result cannot give a kind of picture, and the remedy."""
    if result.kind == "dos":
        return None if kind == "dos" else "it holds a density of states. Use --kind dos."
    if kind == "dos":
        return "it holds no density of states. Find one with `python -m parswsh.dos`, and plot that file."
    if kind == "levels":
        if result.kind == "eigen":
            return None
        return "it holds a run, and no eigenmodes. Find them with `python -m parswsh.eigen`, and plot that file."
    if kind in ("conservation", "series") and result.kind == "eigen":
        return "it holds eigenmodes, which have no history. Use --kind levels, or start a run from one of them."
    if not result.names:
        return "it holds only the energies. Use --kind levels, or find them again without --no-fields."
    if kind in ("current", "series") and result.kind == "evolve":
        return f"it comes from `evolve`, which knows no {kind}. Use --kind density, conservation or spectrum."
    if kind == "series" and not result.series:
        return "it has no time series. Run the case again with `series = 200`, say, under [output]."
    if kind == "series" and len(result.series["time"]) < 2:
        return "its time series has only just begun. Try again later."
    return None


def parts_of(result: StoredResult, kind: str) -> list[str]:
    """The kinds that make up a picture: itself, or for "all" those that the result can give."""
    if kind == "all":
        wanted = ["dos", "levels", "surface", "density", "conservation", "spectrum", "series"]
        if not has_surface(result):
            wanted.remove("surface")
        return [part for part in wanted if not _why_not(result, part)]
    reason = _why_not(result, kind)
    if reason:
        raise InputError(f"this file cannot give --kind {kind}: {reason}")
    return [kind]


def _has_arrows(result: StoredResult, kind: str) -> bool:
    return kind == "current" or (result.kind == "dirac" and "current" in stored_contents(result).maps)


def _panels_of_snapshot(result: StoredResult) -> int:
    return len(result.names) if result.kind == "evolve" else 1


def _columns(result: StoredResult, panels: int, most: int = 2) -> int:
    """How many panels share a row. Three fields of one snapshot stay together."""
    return min(panels, 3 if _panels_of_snapshot(result) % 3 == 0 else most)


def _cells(panel: Panel, count: int, columns: int) -> list[Panel]:
    return list(panel.subfigures(math.ceil(count / columns), columns, squeeze=False).flat)


def _draw_maps(panel: Panel, result: StoredResult, kind: str, snapshots: Sequence[int], fixed: ColourRange) -> None:
    count = len(snapshots) * _panels_of_snapshot(result)
    cells = iter(_cells(panel, count, _columns(result, count)))
    arrows = _has_arrows(result, kind)
    for snapshot in snapshots:
        for quantity in quantities(result, snapshot, arrows):
            body = body_of(result, snapshot, quantity.intervals) if arrows and has_surface(result) else None
            draw_map(next(cells), quantity, fixed, body)


def _draw_scenes(
    panel: Panel, result: StoredResult, snapshots: Sequence[int], staging: Staging, fixed: ColourRange, first: int = 0
) -> None:
    """The snapshots are the pictures of the staging from `first` on."""
    count = len(snapshots) * _panels_of_snapshot(result)
    cells = iter(_cells(panel, count, _scene_layout(result, count, staging)[0]))
    for index, snapshot in enumerate(snapshots, start=first):
        shown = quantities(result, snapshot, _has_arrows(result, "surface"))
        body = body_of(result, snapshot, shown[0].intervals)
        for quantity in shown:
            draw_scene(next(cells), body, quantity, staging, index, fixed)


def _scene_layout(result: StoredResult, count: int, staging: Staging) -> tuple[int, float, float]:
    """The columns for so many views of a surface, and the width and the height of them all."""
    columns = _columns(result, count, most=2 if staging.aspect < _FLAT_VIEW else 4)
    view_width = max(_NARROWEST_VIEW, _LONE_VIEW / max(1, staging.aspect))
    view_width = min(view_width, _WIDTH / columns)
    return columns, columns * view_width, math.ceil(count / columns) * staging.panel_height(view_width)


def _chart_part(result: StoredResult, kind: str, snapshots: Sequence[int]) -> _Part:
    makers: dict[str, Callable[[StoredResult], list[Chart]]] = {
        "conservation": curves.accuracy_charts,
        "series": curves.series_charts,
        "levels": curves.level_charts,
        "dos": curves.density_of_states_charts,
        "spectrum": partial(curves.spectrum_charts, snapshots=snapshots),
    }
    charts = makers[kind](result)
    height = ROW_HEIGHT * rows_for(len(charts))
    if kind in ("levels", "dos"):
        height *= _MAIN_CHART_HEIGHT
    return _Part(height, partial(draw_charts, charts=charts))


def result_figure(
    result: StoredResult, kinds: Sequence[str], snapshots: Sequence[int], fixed: ColourRange = None, view: View = None
) -> Figure:
    """Some kinds of picture, one above the other."""
    width = _WIDTH
    count = len(snapshots) * _panels_of_snapshot(result)
    parts = []
    for kind in kinds:
        if kind == "surface":
            staging = staged(result, snapshots, animated=False, view=view)
            _, own_width, height = _scene_layout(result, count, staging)
            width = own_width if len(kinds) == 1 else _WIDTH
            fill = partial(_draw_scenes, result=result, snapshots=snapshots, staging=staging, fixed=fixed)
            parts.append(_Part(height, fill))
        elif kind in _ON_THE_SPHERE:
            columns = _columns(result, count)
            height = math.ceil(count / columns) * MAP_ASPECT * _WIDTH / columns
            parts.append(_Part(height, partial(_draw_maps, result=result, kind=kind, snapshots=snapshots, fixed=fixed)))
        else:
            parts.append(_chart_part(result, kind, snapshots))

    heights = [part.height for part in parts]
    figure = new_figure(width, sum(heights))
    if set(kinds) <= set(_ON_THE_SPHERE):
        figure.set_layout_engine("none")
    panels = figure.subfigures(len(parts), squeeze=False, height_ratios=heights)
    for part, panel in zip(parts, panels.flat, strict=True):
        part.fill(panel)
    return figure


def is_animation(kind: str, path: Path) -> bool:
    """Whether a picture is to move, by its kind or by the ending of its name."""
    return kind == "animation" or (kind in ("all", *_ON_THE_SPHERE) and path.suffix.lower() in ANIMATIONS)


def _animate(
    result: StoredResult, kind: str, snapshots: Sequence[int], fixed: ColourRange, view: View, path: Path
) -> None:
    count = _panels_of_snapshot(result)
    if kind == "surface":
        staging = staged(result, snapshots, animated=True, view=view)
        _, width, height = _scene_layout(result, count, staging)
    else:
        columns = _columns(result, count)
        map_width = _LONE_MAP if columns == 1 else _MAP_AMONG_OTHERS
        width = columns * map_width
        height = math.ceil(count / columns) * MAP_ASPECT * map_width
    figure = new_figure(round(width, 1), round(height, 1))

    def draw_frame(frame: int) -> None:
        if kind == "surface":
            _draw_scenes(figure, result, [snapshots[frame]], staging, fixed, first=frame)
        else:
            _draw_maps(figure, result, kind, [snapshots[frame]], fixed)

    animate(figure, draw_frame, len(snapshots), path)


def draw(
    result: StoredResult, kind: str, snapshots: Sequence[int], fixed: ColourRange, path: Path, view: View = None
) -> None:
    """Writes a picture, or an animation with a frame for each snapshot."""
    moving = is_animation(kind, path)
    if moving and kind not in _ON_THE_SPHERE:
        kind = "surface" if has_surface(result) else "density"
    kinds = parts_of(result, kind)
    if fixed and not set(kinds) & set(_ON_THE_SPHERE):
        raise InputError(f"--kind {kind} has no colour scale for --range to fix. Leave --range out.")
    if view and "surface" not in kinds:
        raise InputError("--view is for a picture in three dimensions. Add --kind surface, or leave --view out.")
    if moving:
        _animate(result, kind, snapshots, fixed, view, path)
    elif kinds == ["surface"]:
        save(result_figure(result, kinds, snapshots, fixed, view), path, _SURFACE_DPI)
    else:
        save(result_figure(result, kinds, snapshots, fixed, view), path)

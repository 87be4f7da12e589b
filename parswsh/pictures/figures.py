"""Pictures of a result and of a sweep. They are drawn off screen, so no display is needed."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import animation
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure, SubFigure

from parswsh.campaign.convergence import Row, series
from parswsh.errors import InputError
from parswsh.harmonics.grid import Grid
from parswsh.storage.result import Result

ANIMATIONS = {".gif": "pillow", ".mp4": "ffmpeg"}

_MAP_BAND2 = 2 * 158
_MOST_LABELS = 12


def new_figure(width: float, height: float) -> Figure:
    figure = Figure(figsize=(width, height), layout="constrained")
    FigureCanvasAgg(figure)
    return figure


def save(figure: Figure, path: Path, dpi: int = 110) -> None:
    kinds = [f".{kind}" for kind in figure.canvas.get_supported_filetypes()]
    if path.suffix.lower() not in kinds:
        raise InputError(f"cannot draw a picture as {path}. End its name with one of {', '.join(kinds)}.")
    figure.savefig(path, dpi=dpi)


def _literal(label: str) -> str:
    """Users' text, which matplotlib must not take for TeX."""
    return label[:60].replace("$", r"\$")


def _log_plot(axes: Axes, x: Any, y: Any, style: str = ".-", **options: Any) -> None:
    """Zeros have no place on a logarithmic axis, so they are left out."""
    y = np.array(y, dtype=float)
    axes.plot(x, np.where(y > 0, y, np.nan), style, **options)
    if (y > 0).any():
        axes.set_yscale("log")
    axes.grid(alpha=0.3)


def _steps_axis(axes: Axes, rows: Sequence[Row]) -> None:
    counts = sorted({row.steps for row in rows if row.result})
    axes.set_xlabel("steps")
    if counts:
        axes.set_xscale("log")
        axes.set_xticks([], minor=True)
        axes.set_xticks(ticks := counts[:: len(counts) // 8 + 1], map(str, ticks))


def _legend(axes: Axes) -> None:
    if 0 < len(axes.get_legend_handles_labels()[1]) <= _MOST_LABELS:
        axes.legend(fontsize="x-small")


def draw_map(axes: Axes, result: Result, snapshot: int) -> None:
    """j⁰ in the Hammer projection, with φ = 0 in the middle. It comes from ψ, on a grid fine enough to look smooth."""
    grid = Grid.for_band(max(_MAP_BAND2, round(2 * result.lmax)))
    density = sum(np.abs(field.values(grid.n_theta, grid.n_phi)) ** 2 for field in result.fields(snapshot))
    rows, columns = (np.unique(np.linspace(0, n, 500).round().astype(int)) for n in (grid.n_theta - 1, grid.n_phi))
    shown = np.asarray(density)[np.ix_(rows, (columns + grid.n_phi // 2) % grid.n_phi)]
    longitude, latitude = 2 * np.pi * columns / grid.n_phi - np.pi, np.pi / 2 - grid.theta[rows]
    mesh = axes.pcolormesh(longitude, latitude, shown, shading="gouraud", cmap="magma", vmin=0, rasterized=True)
    axes.set(xticklabels=[], yticklabels=[], title=f"t = {result.time[snapshot]:.4g}")
    axes.grid(alpha=0.2)
    axes.figure.colorbar(mesh, ax=axes, shrink=0.7, label="$j^0$")


def draw_maps(figure: Figure | SubFigure, snapshots: Sequence[tuple[Result, int]]) -> None:
    columns = min(2, len(snapshots))
    for place, (result, snapshot) in enumerate(snapshots, start=1):
        draw_map(
            figure.add_subplot(-(-len(snapshots) // columns), columns, place, projection="hammer"),
            result,
            snapshot,
        )


def draw_conservation(figure: Figure | SubFigure, results: Mapping[str, Result]) -> None:
    divergence, charge = figure.subplots(1, 2)
    for label, result in results.items():
        _log_plot(divergence, result.time, result.divergence, label=_literal(label))
        _log_plot(charge, result.time[1:], np.abs(result.charge[1:] / result.charge[0] - 1))
    divergence.set(xlabel="t", ylabel=r"max $|\nabla \cdot j|$")
    charge.set(xlabel="t", ylabel="$|Q / Q_0 - 1|$")
    _legend(divergence)


def draw_spectra(figure: Figure | SubFigure, result: Result, snapshots: Sequence[int]) -> None:
    pair = figure.subplots(1, 2, sharey=True)
    for snapshot in snapshots:
        for axes, field, sign in zip(pair, result.fields(snapshot), "-+", strict=True):
            _log_plot(axes, np.unique(field.l), field.mean_magnitudes(), label=f"t = {result.time[snapshot]:.4g}")
            axes.set(xlabel="l", ylabel=rf"$A_l$ of $\psi_{sign}$")
    _legend(pair[0])


def result_figure(result: Result, parts: Sequence[str], snapshots: Sequence[int]) -> Figure:
    """Any of "density", "conservation" and "spectrum", one above the other."""
    heights = [2.5 * -(-len(snapshots) // 2) + (len(snapshots) == 1) * 2 if part == "density" else 3 for part in parts]
    figure = new_figure(9, sum(heights))
    for part, panel in zip(
        parts, figure.subfigures(len(parts), squeeze=False, height_ratios=heights).flat, strict=True
    ):
        if part == "density":
            draw_maps(panel, [(result, snapshot) for snapshot in snapshots])
        elif part == "conservation":
            draw_conservation(panel, {"": result})
        else:
            draw_spectra(panel, result, snapshots)
    return figure


def animate(result: Result, snapshots: Sequence[int], path: Path) -> None:
    """One map for each snapshot."""
    kind = ANIMATIONS.get(path.suffix.lower(), "")
    if not animation.writers.is_available(kind):
        raise InputError(
            f"cannot write an animation as {path}. End its name with .gif, or with .mp4 if you have ffmpeg."
        )
    figure, writer = new_figure(6.4, 3.2), animation.writers[kind](fps=min(20, max(2, len(snapshots) // 5)))
    with writer.saving(figure, path, dpi=100):
        for snapshot in snapshots:
            figure.clear()
            figure.set_layout_engine("none")  # or the map would jump about as the colour bar's labels change
            draw_map(figure.add_axes((0.02, 0.02, 0.94, 0.88), projection="hammer"), result, snapshot)
            writer.grab_frame()


def draw_time_convergence(axes: Axes, rows: Sequence[Row], measures: Mapping[str, str]) -> None:
    """Some of the rows' errors against the number of steps, each in its own line style, and a slope of order 4."""
    points = []
    for colour, (label, group) in enumerate(series(rows, along="steps").items()):
        for position, (measure, style) in enumerate(measures.items()):
            errors = [getattr(row, measure) for row in group]
            options = {"color": f"C{colour}", "label": None if position else _literal(label)}
            _log_plot(axes, [row.steps for row in group], errors, style, **options)
            points += [(row.steps, error) for row, error in zip(group, errors, strict=True) if error]
    if points:
        steps, errors = np.array(points).T
        ends = np.array([steps.min(), steps.max()])
        axes.plot(ends, 3 * np.median(errors * steps**4) / ends**4, "k", linewidth=2, label="order 4")
    _steps_axis(axes, rows)
    _legend(axes)


def sweep_figure(rows: Sequence[Row]) -> Figure:
    figure = new_figure(10, 10)
    top, middle, bottom = figure.subfigures(3, squeeze=False).flat
    l2, pointwise = top.subplots(1, 2)
    draw_time_convergence(l2, rows, {"error": "o-"})
    draw_time_convergence(pointwise, rows, {"epsilon_minus": "<--", "epsilon_plus": ">-"})
    l2.set_ylabel("relative L2 error")
    pointwise.set_ylabel(r"$\epsilon_r$ of $\psi_-$ (dashed) and $\psi_+$")

    in_lmax, drift = middle.subplots(1, 2)
    for label, group in series(rows, along="lmax").items():
        _log_plot(
            in_lmax,
            [row.finished.lmax for row in group],
            [row.lmax_error for row in group],
            label=_literal(label),
        )
    in_lmax.set(xlabel="lmax", ylabel="L2 distance from the highest lmax")
    _legend(in_lmax)
    by_steps = series(rows, along="steps")
    for group in by_steps.values():
        _log_plot(drift, [row.steps for row in group], [row.finished.charge_drift for row in group])
    _steps_axis(drift, rows)
    drift.set_ylabel("charge drift")

    bottom.suptitle("with the most steps", fontsize="medium")
    draw_conservation(bottom, {label: group[-1].finished for label, group in by_steps.items()})
    return figure

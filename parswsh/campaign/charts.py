"""The pictures of a sweep. It needs matplotlib, so it is imported only to draw."""

from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from pathlib import Path

import numpy as np

from parswsh.arrays import Reals
from parswsh.campaign.branches import links
from parswsh.campaign.convergence import STEPS, TOLERANCE, Row, series
from parswsh.campaign.members import shown
from parswsh.pictures.canvas import literal, save
from parswsh.pictures.charts import Chart, Curve, charts_figure
from parswsh.pictures.curves import conservation_charts

Measure = Callable[[Row], float | None]

_ERROR = "relative L2 error (dotted: estimate)"


def _value(row: Row, key: str) -> object:
    return row.member.values[row.member.columns[key]]


def _places(rows: Sequence[Row], key: str, everywhere: Sequence[Row]) -> list[float] | list[str]:
    """Where some rows lie along a varied key. If any of its values is no number, they are all labels."""
    if all(type(_value(row, key)) in (int, float) for row in everywhere if row.result):
        return [float(shown(_value(row, key))) for row in rows]
    return [literal(shown(_value(row, key)))[:20] for row in rows]


def _curves(rows: Sequence[Row], along: str, measures: Mapping[str, Measure], x: Measure | None = None) -> list[Curve]:
    """For each series along a key, a curve of one colour in each of some styles."""
    return [
        Curve(
            [x(row) or np.nan for row in family] if x else _places(family, along, rows),
            [measure(row) for row in family],
            "" if position else literal(label),
            style,
            colour,
        )
        for colour, (label, family) in enumerate(series(rows, along).items())
        for position, (style, measure) in enumerate(measures.items())
    ]


def _final(name: str) -> Measure:
    return lambda row: row.final(name)


def _with_order_four(curves: list[Curve]) -> list[Curve]:
    points = [(x, y) for curve in curves for x, y in zip(curve.x, curve.y, strict=True) if y and curve.style != ":"]
    if not points:
        return curves
    steps, errors = np.array(points, dtype=float).T
    ends = np.array([steps.min(), steps.max()])
    return [*curves, Curve(ends, 3 * np.median(errors * steps**4) / ends**4, "order 4", "k-")]


def epsilon_chart(rows: Sequence[Row]) -> Chart:
    """The paper's measure against the number of steps."""
    curves = _curves(rows, STEPS, {"<--": lambda row: row.epsilon_minus, ">-": lambda row: row.epsilon_plus})
    label = r"$\epsilon_r$ of $\psi_-$ (dashed) and $\psi_+$"
    return Chart("steps", label, _with_order_four(curves), log_x=True, own_ticks=True)


def _step_charts(rows: Sequence[Row]) -> list[Chart]:
    errors = _curves(rows, STEPS, {"o-": lambda row: row.error, ":": _final("time_error")})
    drifts = _curves(rows, STEPS, {".-": lambda row: row.finished.charge_drift})
    return [
        Chart("steps", _ERROR, _with_order_four(errors), log_x=True, own_ticks=True),
        epsilon_chart(rows),
        Chart("steps", "charge drift", drifts, log_x=True, own_ticks=True),
    ]


def _tolerance_charts(rows: Sequence[Row]) -> list[Chart]:
    measures: dict[str, Measure] = {"o-": lambda row: row.error, ":": _final("time_error")}
    errors = _curves(rows, TOLERANCE, measures)
    asked = np.unique([x for curve in errors for x in curve.x])
    return [
        Chart("tolerance", _ERROR, [*errors, Curve(asked, asked, "the tolerance", "k-")], log_x=True),
        Chart("right-hand sides", _ERROR, _curves(rows, TOLERANCE, measures, x=_final("evaluations"))),
    ]


def _lmax_chart(rows: Sequence[Row]) -> Chart:
    curves = _curves(rows, "lmax", {"o-": lambda row: row.lmax_error, ":": _final("truncation_error")})
    return Chart("lmax", "lmax_error (dotted: estimate)", curves, own_ticks=True)


def _count(rows: Sequence[Row], key: str) -> int:
    return len({shown(row.member.varied[key]) for row in rows})


def _main_key(rows: Sequence[Row], keys: Sequence[str]) -> str:
    """The key with the most values. Of equals, it is the last, and never lmax."""
    return max(reversed(keys), key=lambda key: (_count(rows, key), key != "lmax"))


def _parameter_charts(rows: Sequence[Row], key: str) -> list[Chart]:
    name = literal(rows[0].member.columns[key])
    estimates = _curves(rows, key, {"o-": _final("truncation_error"), "s:": _final("time_error")})
    return [
        Chart(name, "truncation and (dotted) time error", estimates),
        Chart(name, "energy at the end", _curves(rows, key, {"o-": _final("energy")}), log_y=False),
    ]


def finest_conservation(rows: Sequence[Row]) -> list[Chart]:
    """The divergence and the charge over time, for the runs with the most steps or the lowest tolerance."""
    along = TOLERANCE if TOLERANCE in rows[0].member.varied else STEPS
    return conservation_charts(
        {family[-1].member.label(): family[-1].finished for family in series(rows, along).values()}
    )


def draw_convergence(rows: Sequence[Row], path: Path) -> None:
    """The charts that suit what is varied."""
    varied = [key for key in rows[0].member.varied if _count(rows, key) > 1]
    charts = _step_charts(rows) if STEPS in varied else _tolerance_charts(rows) if TOLERANCE in varied else []
    if "lmax" in varied:
        charts.append(_lmax_chart(rows))
    if others := [key for key in varied if key not in (STEPS, TOLERANCE, "lmax")]:
        charts += _parameter_charts(rows, _main_key(rows, others))
    charts += finest_conservation(rows)
    save(charts_figure([chart for chart in charts if not chart.is_empty] or charts[:1]), path)


def _branches(family: Sequence[Row], places: Sequence[float]) -> tuple[Reals, Reals]:
    """The x and y of lines that join the levels of neighbouring members, with a NaN after each."""
    points = [
        [(left, one), (right, other), (np.nan, np.nan)]
        for (first, second), (left, right) in zip(pairwise(family), pairwise(places), strict=True)
        for one, other in links(first.finished, second.finished)
    ]
    x, y = np.reshape(points, (-1, 2)).T
    return x, y


def draw_levels(rows: Sequence[Row], path: Path) -> None:
    """Every level against the key with the most values."""
    key, curves = _main_key(rows, list(rows[0].member.varied)), []
    for colour, (label, family) in enumerate(series(rows, key).items()):
        places = np.array(_places(family, key, rows))
        if places.dtype == float:
            curves.append(Curve(*_branches(family, places.tolist()), style="-", colour=colour))
        x = np.repeat(places, [len(row.finished) for row in family])
        y = np.concatenate([row.finished.energies for row in family])
        curves.append(Curve(x, y, literal(label), ".x+12"[colour % 5], colour))
    save(charts_figure([Chart(literal(rows[0].member.columns[key]), "energy", curves, log_y=False)]), path)

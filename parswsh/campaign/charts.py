"""The pictures of a sweep. It needs matplotlib, so it is imported only to draw."""

from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from pathlib import Path

import numpy as np

from parswsh.campaign.averages import density_groups
from parswsh.campaign.branches import links
from parswsh.campaign.members import shown
from parswsh.campaign.rows import STEPS, TOLERANCE, Row, finished_families
from parswsh.campaign.tasks import Density, Search
from parswsh.pictures.canvas import literal, save
from parswsh.pictures.charts import Chart, Curve, charts_figure
from parswsh.pictures.curves import conservation_charts, density_of_states_chart

#: One number of a finished member, or None if it has none.
Measure = Callable[[Row], float | None]

_ERROR_LABEL = "relative L2 error (dotted: estimate)"
_LONGEST_TICK_LABEL = 20
#: Families of levels take these in turn.
_MARKERS = ".x+12"
#: The line of order 4 is drawn so far above the errors, to keep clear of them.
_GUIDE_OFFSET = 3


def draw(rows: Sequence[Row], path: Path) -> None:
    """The charts that suit what the members do, and what is varied."""
    task = rows[0].member.task
    if isinstance(task, Search):
        charts = [_level_chart(rows)]
    elif isinstance(task, Density):
        charts = [_density_chart(rows)]
    else:
        charts = _convergence_charts(rows)
    worth_showing = [chart for chart in charts if not chart.is_empty]
    save(charts_figure(worth_showing or charts[:1]), path)


def _places(family: Sequence[Row], key: str, rows: Sequence[Row]) -> list[float] | list[str]:
    """Where a family lies along a varied key. If any value of that key is no number, they are all labels."""
    texts = [shown(row.member.value(key)) for row in family]
    if all(type(row.member.value(key)) in (int, float) for row in rows if row.is_finished):
        return [float(text) for text in texts]
    return [literal(text)[:_LONGEST_TICK_LABEL] for text in texts]


def _curves(rows: Sequence[Row], along: str, measures: Mapping[str, Measure], x: Measure | None = None) -> list[Curve]:
    """A colour for each family along a key, with a curve for each measure. Those are given by their line styles."""
    curves = []
    for colour, (label, family) in enumerate(finished_families(rows, along).items()):
        places = [x(row) or np.nan for row in family] if x else _places(family, along, rows)
        for position, (style, measure) in enumerate(measures.items()):
            legend = literal(label) if position == 0 else ""
            curves.append(Curve(places, [measure(row) for row in family], legend, style, colour))
    return curves


def _final(name: str) -> Measure:
    return lambda row: row.final(name)


def _value_count(rows: Sequence[Row], key: str) -> int:
    return len({shown(row.member.varied[key]) for row in rows})


def _main_key(rows: Sequence[Row], keys: Sequence[str]) -> str:
    """The key with the most values. Of equals, it is the last, and never lmax."""
    return max(reversed(keys), key=lambda key: (_value_count(rows, key), key != "lmax"))


def _convergence_charts(rows: Sequence[Row]) -> list[Chart]:
    varied = [key for key in rows[0].member.varied if _value_count(rows, key) > 1]
    charts = []
    if STEPS in varied:
        charts += _step_charts(rows)
    elif TOLERANCE in varied:
        charts += _tolerance_charts(rows)
    if "lmax" in varied:
        charts.append(_lmax_chart(rows))
    others = [key for key in varied if key not in (STEPS, TOLERANCE, "lmax")]
    if others:
        charts += _parameter_charts(rows, _main_key(rows, others))
    return charts + finest_conservation(rows)


def _with_order_four(curves: list[Curve]) -> list[Curve]:
    """Adds a line of the slope that RK4 should have."""
    measured = [curve for curve in curves if curve.style != ":"]
    points = [(x, y) for curve in measured for x, y in zip(curve.x, curve.y, strict=True) if y]
    if not points:
        return curves
    steps, errors = np.array(points, dtype=float).T
    ends = np.array([steps.min(), steps.max()])
    constant = _GUIDE_OFFSET * np.median(errors * steps**4)
    return [*curves, Curve(ends, constant / ends**4, "order 4", "k-")]


def epsilon_chart(rows: Sequence[Row]) -> Chart:
    """The paper's measure against the number of steps."""
    curves = _curves(rows, STEPS, {"<--": lambda row: row.epsilon_minus, ">-": lambda row: row.epsilon_plus})
    label = r"$\epsilon_r$ of $\psi_-$ (dashed) and $\psi_+$"
    return Chart("steps", label, _with_order_four(curves), log_x=True, own_ticks=True)


def _step_charts(rows: Sequence[Row]) -> list[Chart]:
    errors = _curves(rows, STEPS, {"o-": lambda row: row.error, ":": _final("time_error")})
    drifts = _curves(rows, STEPS, {".-": lambda row: row.finished.charge_drift})
    return [
        Chart("steps", _ERROR_LABEL, _with_order_four(errors), log_x=True, own_ticks=True),
        epsilon_chart(rows),
        Chart("steps", "charge drift", drifts, log_x=True, own_ticks=True),
    ]


def _tolerance_charts(rows: Sequence[Row]) -> list[Chart]:
    measures: dict[str, Measure] = {"o-": lambda row: row.error, ":": _final("time_error")}
    errors = _curves(rows, TOLERANCE, measures)
    asked = np.unique([x for curve in errors for x in curve.x])
    return [
        Chart("tolerance", _ERROR_LABEL, [*errors, Curve(asked, asked, "the tolerance", "k-")], log_x=True),
        Chart("right-hand sides", _ERROR_LABEL, _curves(rows, TOLERANCE, measures, x=_final("evaluations"))),
    ]


def _lmax_chart(rows: Sequence[Row]) -> Chart:
    measures: dict[str, Measure] = {"o-": lambda row: row.lmax_error, ":": _final("truncation_error")}
    curves = _curves(rows, "lmax", measures, x=lambda row: row.finished.lmax)
    return Chart("lmax", "lmax_error (dotted: estimate)", curves, own_ticks=True)


def _parameter_charts(rows: Sequence[Row], key: str) -> list[Chart]:
    name = literal(rows[0].member.columns[key])
    log_x = key == "accuracy"
    estimates = _curves(rows, key, {"o-": _final("truncation_error"), "s:": _final("time_error")})
    energies = _curves(rows, key, {"o-": _final("energy")})
    chosen = _curves(rows, key, {"o-": lambda row: row.chosen_lmax})
    return [
        Chart(name, "truncation and (dotted) time error", estimates, log_x=log_x),
        Chart(name, "energy at the end", energies, log_x=log_x, log_y=False),
        Chart(name, "chosen lmax", chosen, log_x=log_x, log_y=False),
    ]


def finest_conservation(rows: Sequence[Row]) -> list[Chart]:
    """The divergence and the charge over time, for the runs with the most steps or the lowest tolerance."""
    along = TOLERANCE if TOLERANCE in rows[0].member.varied else STEPS
    finest = [family[-1] for family in finished_families(rows, along).values()]
    return conservation_charts({row.member.label(): row.finished for row in finest})


def _branch_curve(family: Sequence[Row], places: Sequence[float], colour: int) -> Curve:
    """Lines that join the levels of neighbouring members. A NaN after each lifts the pen."""
    x: list[float] = []
    y: list[float] = []
    for (first, second), (left, right) in zip(pairwise(family), pairwise(places), strict=True):
        for left_energy, right_energy in links(first.finished, second.finished):
            x += [left, right, np.nan]
            y += [left_energy, right_energy, np.nan]
    return Curve(x, y, style="-", colour=colour)


def _level_chart(rows: Sequence[Row]) -> Chart:
    """Every level against the key with the most values."""
    key = _main_key(rows, list(rows[0].member.varied))
    curves = []
    for colour, (label, family) in enumerate(finished_families(rows, key).items()):
        places = np.array(_places(family, key, rows))
        if places.dtype == float:
            curves.append(_branch_curve(family, places.tolist(), colour))
        x = np.repeat(places, [len(row.finished) for row in family])
        y = np.concatenate([row.finished.energies for row in family])
        curves.append(Curve(x, y, literal(label), _MARKERS[colour % len(_MARKERS)], colour))
    return Chart(literal(rows[0].member.columns[key]), "energy", curves, log_y=False)


def _density_chart(rows: Sequence[Row]) -> Chart:
    """The density of each member, or each mean, with its band of errors."""
    densities = {}
    for group in density_groups(rows):
        columns = group.columns()
        if columns:
            densities[group.label] = (columns["energy"], columns["total"], columns["error"])
    return density_of_states_chart(densities)

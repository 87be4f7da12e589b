"""A sweep's rows as a table on the screen, and as CSV."""

import csv
import math
from collections.abc import Collection, Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from parswsh.campaign.averages import DensityGroup, density_groups
from parswsh.campaign.columns import CONVERGENCE, DENSITY, LEVELS
from parswsh.campaign.convergence import measure_errors
from parswsh.campaign.members import shown
from parswsh.campaign.records import result_path
from parswsh.campaign.rows import Row
from parswsh.campaign.tasks import Density, Search
from parswsh.cases.text import Settings

#: The cells of one line, by their columns. None is an empty cell.
Line = Settings

_MEASURES = ("error", "order", "reference", "epsilon_minus", "epsilon_plus", "lmax_error", "lmax_note")
_NOT_ON_SCREEN = ("result", "note", "lmax_note", "energy")
_LEVELS_ON_SCREEN = 6
_WIDEST_VALUE_ON_SCREEN = 30


class Report(NamedTuple):
    """What there is to say of a sweep."""

    #: The name of its files, without .csv or .png.
    name: str
    screen: str
    #: They may be millions, so they are made as they are written.
    lines: Iterable[Line]


def report_on(rows: Sequence[Row]) -> Report:
    """The one that suits what the members do. For runs, it fills in the errors of the rows."""
    task = rows[0].member.task
    if isinstance(task, Search):
        return Report("levels", _level_table(rows), _level_lines(rows))
    if isinstance(task, Density):
        groups = density_groups(rows)
        return Report("dos", _density_table(groups), _density_lines(groups))
    measure_errors(rows)
    lines = [_line(row, CONVERGENCE, _convergence_cells(row)) for row in rows]
    return Report("convergence", _convergence_table(rows, lines), lines)


def _line(row: Row, columns: Sequence[str], cells: Line) -> Line:
    """A member's varied values, and then the other columns."""
    common = {
        "status": row.status,
        "result": result_path(Path(), row.member).name,
        "note": row.note,
        "chosen_lmax": row.chosen_lmax,
    }
    return _after(row.member.values, columns, common | cells)


def _after(values: Settings, columns: Sequence[str], cells: Line) -> Line:
    return values | {name: cells.get(name) for name in columns if name not in values}


def _convergence_cells(row: Row) -> Line:
    if not row.is_finished:
        return {}
    cells = {name: getattr(row, name) for name in _MEASURES}
    cells |= {name: row.final(name) for name in ("time_error", "truncation_error", "energy")}
    cells["charge_drift"] = row.finished.charge_drift
    cells["divergence"] = float(row.finished.divergence.max())
    cells["steps"] = row.steps
    evaluations = row.final("evaluations")
    if evaluations is not None:
        cells["evaluations"] = int(evaluations)
    return cells


def _convergence_table(rows: Sequence[Row], lines: Sequence[Line]) -> str:
    shown_lines = [{name: cell for name, cell in line.items() if name not in _NOT_ON_SCREEN} for line in lines]
    remarks = [f"{row.member.name}: lmax_error: {row.lmax_note}" for row in rows if row.lmax_note]
    return "\n".join([_table(shown_lines, rows[0].member.values), *remarks])


def _level_lines(rows: Sequence[Row]) -> Iterator[Line]:
    """A line for each level, and one for each member that has none."""
    datasets = {
        "energy": "energies",
        "residual": "residuals",
        "truncation_error": "truncation_error",
        "angular_momentum": "angular_momentum",
        "energy_error": "energy_error",
    }
    for row in rows:
        if not row.is_finished or not len(row.finished):
            yield _line(row, LEVELS, {})
            continue
        # A file of format 2 lacks the last two.
        columns = {name: getattr(row.finished, dataset, None) for name, dataset in datasets.items()}
        for index in range(len(row.finished)):
            cells = {name: float(values[index]) for name, values in columns.items() if values is not None}
            yield _line(row, LEVELS, {"index": index, **cells})


def _level_table(rows: Sequence[Row]) -> str:
    """A line for each member, with its largest error and the levels nearest the energy that it asked for."""

    def cells(row: Row) -> Line:
        if not row.is_finished:
            return {}
        energies = row.finished.energies
        if not len(energies):
            return {"levels": 0}
        assert isinstance(row.member.task, Search)
        wanted = row.member.task.wanted
        centre = np.mean(wanted.between) if wanted.between else wanted.near or 0.0
        nearest = energies[np.argsort(np.abs(energies - centre), kind="stable")[:_LEVELS_ON_SCREEN]]
        return {
            "levels": len(energies),
            "truncation_error": float(row.finished.truncation_error.max()),
            "nearest levels": " ".join(f"{energy:.6g}" for energy in sorted(nearest)),
        }

    columns = ("status", "chosen_lmax", "levels", "truncation_error", "nearest levels")
    return _table([_line(row, columns, cells(row)) for row in rows], rows[0].member.values)


def _group_cells(group: DensityGroup) -> Line:
    """Those that are the same at all energies."""
    chosen = [row.chosen_lmax for row in group.finished if row.chosen_lmax]
    cells: Line = {
        "status": group.worst.status,
        "note": group.worst.note,
        "members": len(group.finished),
        "chosen_lmax": max(chosen, default=None),
    }
    if group.averaged_key is None:
        cells["result"] = result_path(Path(), group.worst.member).name
    elif group.worst.note:
        cells["note"] = f"{group.worst.member.name}: {group.worst.note}"
    return cells


def _density_lines(groups: Sequence[DensityGroup]) -> Iterator[Line]:
    """A line for each energy of each group, and one for each group in which nothing is finished."""
    numbers = [group.columns() for group in groups]
    names = list(DENSITY)
    names += [name for name in max(numbers, key=len) if name not in DENSITY]  # those of the probes
    for group, columns in zip(groups, numbers, strict=True):
        common = _after(group.values, names, _group_cells(group))
        if not columns:
            yield common
        for cells in zip(*(values.tolist() for values in columns.values()), strict=True):
            yield common | dict(zip(columns, cells, strict=True))


def _density_table(groups: Sequence[DensityGroup]) -> str:
    """A line for each group, with its peak and its largest errors."""
    names = ("status", "chosen_lmax", "members", "peak", "peak at", "error", "truncation_error")
    lines = []
    for group in groups:
        cells = _group_cells(group)
        columns = group.columns()
        if columns:
            cells["peak"] = f"{columns['total'].max():.6g}"
            cells["peak at"] = f"{columns['energy'][columns['total'].argmax()]:.6g}"
            cells["error"] = float(columns["error"].max())
            cells["truncation_error"] = float(columns["truncation_error"].max())
        lines.append(_after(group.values, names, cells))
    return _table(lines, groups[0].values)


def _is_empty(value: object) -> bool:
    return value is None or (isinstance(value, float) and math.isnan(value))


def _csv_cell(value: object) -> str:
    if _is_empty(value):
        return ""
    # A spreadsheet would run text that starts like a formula, unless it has a quote before it.
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{value}"
    return shown(value)


def write_csv(lines: Iterable[Line], path: Path) -> None:
    """All lines have the same columns, in the same order."""
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        for index, line in enumerate(lines):
            if index == 0:
                writer.writerow(line)
            writer.writerow(map(_csv_cell, line.values()))


def _screen_cell(name: str, value: object, is_varied: bool) -> str:
    if _is_empty(value):
        return ""
    on_one_line = " ".join(shown(value).split())
    if is_varied:
        return on_one_line[:_WIDEST_VALUE_ON_SCREEN]
    if not isinstance(value, float) or name == "chosen_lmax":
        return on_one_line
    return f"{value:.2f}" if name == "order" else f"{value:.2e}"


def _table(lines: Sequence[Line], varied: Collection[str]) -> str:
    """Aligned text. Columns that are empty throughout are left out."""
    names = [name for name in lines[0] if not all(_is_empty(line[name]) for line in lines)]
    cells = [names]
    for line in lines:
        cells.append([_screen_cell(name, line[name], name in varied) for name in names])
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.rjust, line, widths)).rstrip() for line in cells)

"""A sweep's rows as a table on the screen, and as CSV."""

import csv
from collections.abc import Collection, Sequence
from pathlib import Path

from parswsh.campaign.columns import CONVERGENCE, LEVELS
from parswsh.campaign.convergence import Row
from parswsh.campaign.members import shown
from parswsh.campaign.records import result_path
from parswsh.cases.text import Table

_MEASURES = ("error", "order", "reference", "epsilon_minus", "epsilon_plus", "lmax_error", "lmax_note")
_NOT_ON_SCREEN = ("result", "note", "lmax_note", "energy")
_LEVELS_ON_SCREEN = 6


def _line(row: Row, columns: Sequence[str], cells: Table) -> Table:
    cells = {"status": row.status, "result": result_path(Path(), row.member).name, "note": row.note, **cells}
    return row.member.values | {name: cells.get(name) for name in columns if name not in row.member.values}


def convergence_lines(rows: Sequence[Row]) -> list[Table]:
    """A line for each member."""

    def cells(row: Row) -> Table:
        if not row.result:
            return {}
        evaluations = row.final("evaluations")
        return {
            **{name: getattr(row, name) for name in _MEASURES},
            **{name: row.final(name) for name in ("time_error", "truncation_error", "energy")},
            "charge_drift": row.result.charge_drift,
            "divergence": float(row.result.divergence.max()),
            "evaluations": evaluations and int(evaluations),
            "steps": row.steps,
        }

    return [_line(row, CONVERGENCE, cells(row)) for row in rows]


def level_lines(rows: Sequence[Row]) -> list[Table]:
    """A line for each level, and one for each member that has none."""

    def levels(row: Row) -> list[Table]:
        if not (modes := row.result):
            return [{}]
        found = zip(modes.energies.tolist(), modes.residuals.tolist(), modes.truncation_error.tolist(), strict=True)
        return [{"index": i, "energy": e, "residual": r, "truncation_error": t} for i, (e, r, t) in enumerate(found)]

    return [_line(row, LEVELS, level) for row in rows for level in levels(row)]


def _inert(value: object) -> str:
    """A spreadsheet would run text that starts like a formula, unless it has a quote before it."""
    cell = "" if value is None else shown(value)
    return f"'{cell}" if isinstance(value, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def write_csv(lines: Sequence[Table], path: Path) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(lines[0])
        writer.writerows(map(_inert, line.values()) for line in lines)


def _table(lines: Sequence[Table], varied: Collection[str]) -> str:
    """Columns that are empty throughout are left out."""

    def cell(name: str, value: object) -> str:
        if isinstance(value, float) and name not in varied:
            return f"{value:.2f}" if name == "order" else f"{value:.2e}"
        return "" if value is None else " ".join(shown(value).split())[: 30 if name in varied else None]

    names = [name for name in lines[0] if any(line[name] is not None for line in lines)]
    cells = [names, *([cell(name, line[name]) for name in names] for line in lines)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.rjust, line, widths)).rstrip() for line in cells)


def convergence_table(rows: Sequence[Row]) -> str:
    lines = [{name: line[name] for name in line if name not in _NOT_ON_SCREEN} for line in convergence_lines(rows)]
    remarks = [f"{row.member.name}: lmax_error: {row.lmax_note}" for row in rows if row.lmax_note]
    return "\n".join([_table(lines, rows[0].member.values), *remarks])


def level_table(rows: Sequence[Row]) -> str:
    """A line for each member, with its largest error and the levels nearest the energy that it asked for."""

    def cells(row: Row) -> Table:
        if not (modes := row.result):
            return {}
        near = float(modes.attributes["near"])
        nearest = sorted(sorted(modes.energies, key=lambda energy: abs(energy - near))[:_LEVELS_ON_SCREEN])
        return {
            "truncation_error": float(modes.truncation_error.max()),
            "nearest levels": " ".join(f"{energy:.6g}" for energy in nearest),
        }

    columns = ("status", "truncation_error", "nearest levels")
    return _table([_line(row, columns, cells(row)) for row in rows], rows[0].member.values)

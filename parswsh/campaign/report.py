"""A sweep's rows as a table on the screen, and as CSV."""

import csv
from pathlib import Path

from parswsh.campaign.convergence import Row
from parswsh.campaign.members import shown
from parswsh.campaign.records import result_path
from parswsh.cases.text import Table

_MEASURES = ("error", "order", "reference", "epsilon_minus", "epsilon_plus", "lmax_error")


def _cells(row: Row) -> Table:
    return {
        **row.member.values,
        "status": row.status,
        **{name: getattr(row, name) for name in _MEASURES},
        "charge_drift": row.result.charge_drift if row.result else None,
        "divergence": float(row.result.divergence.max()) if row.result else None,
    }


def _inert(value: object) -> str:
    """A spreadsheet would run text that starts like a formula, unless it has a quote before it."""
    cell = "" if value is None else shown(value)
    return f"'{cell}" if isinstance(value, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def write_csv(rows: list[Row], path: Path) -> None:
    lines = [_cells(row) | {"result": result_path(Path(), row.member).name, "note": row.note} for row in rows]
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(lines[0])
        writer.writerows(map(_inert, line.values()) for line in lines)


def table(rows: list[Row]) -> str:
    def cell(name: str, value: object) -> str:
        if isinstance(value, float) and name not in rows[0].member.values:
            return f"{value:.2f}" if name == "order" else f"{value:.2e}"
        return "" if value is None else " ".join(shown(value).split())[:30]

    lines = [list(_cells(rows[0])), *([cell(*item) for item in _cells(row).items()] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.rjust, line, widths)).rstrip() for line in lines)

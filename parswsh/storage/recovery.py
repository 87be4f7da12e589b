"""Finds what is sound in a result file, and from where its run can go on."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from parswsh.parallel.layout import Layout
from parswsh.parallel.team import Team
from parswsh.storage.contents import Contents
from parswsh.storage.header import Header, leading
from parswsh.storage.reader import Reader
from parswsh.storage.tables import IS_STATE, SAVED_TALLIES, SAVED_TIME, SNAPSHOT_TALLIES, Table


@dataclass(frozen=True)
class Sound:
    """The rows that pass their checksums. Snapshots and series entries count only up to the first that fails."""

    snapshots: int = 0
    series: int = 0
    slots: tuple[int, ...] = ()
    #: The names of the fixed maps.
    fixed: tuple[str, ...] = ()


class Origin(NamedTuple):
    """A row that holds a state, in the snapshots or the checkpoints."""

    time: float
    in_checkpoint: bool
    row: int


def find_sound(path: Path, header: Header, team: Team, layouts: Sequence[Layout], warn: Callable[[str], None]) -> Sound:
    """Checks the whole file, each rank its own part, and warns of what is damaged."""
    tables = header.tables

    def failures() -> list[bool]:
        with Reader(path, header) as reader:
            return [
                not (sealed and reader.is_sound(table, row, shares))
                for table, shares in ((table, table.shares(layouts, team.rank, team.size)) for table in tables)
                for row, sealed in enumerate(header.sealed(table))
            ]

    passed = team.max(np.array(team.on_each(failures), np.int8)) == 0
    rows = np.split(passed, np.cumsum([table.rows for table in tables])[:-1])
    good = {table.checksums: flags for table, flags in zip(tables, rows, strict=True)}

    def flags(table: Table) -> NDArray[np.bool_]:
        return good[table.checksums] if table.rows else np.zeros(0, bool)

    sound = Sound(
        leading(flags(tables.snapshots)),
        leading(flags(tables.series)),
        tuple(np.flatnonzero(flags(tables.checkpoints)).tolist()),
        tuple(name for name, table in tables.fixed.items() if flags(table).all()),
    )
    damaged = [name for name in tables.fixed if name not in sound.fixed]
    for what, table, count in (
        ("snapshot", tables.snapshots, sound.snapshots),
        ("series entry", tables.series, sound.series),
    ):
        damaged += [f"{what} {count}"] * bool(header.marked(table)[count:].any())
    for slot in np.flatnonzero(header.marked(tables.checkpoints) & ~flags(tables.checkpoints)):
        damaged.append(f"the checkpoint at t = {header.columns[SAVED_TIME][slot]:g}")
    if damaged:
        warn(
            f"{path} is damaged, or was copied while it was written: the checksum fails for {' and '.join(damaged)}. "
            "The run falls back to the latest good state, and repeats the rest."
        )
    return sound


def slack(contents: Contents) -> float:
    """Two times that differ by no more than this are the same time, reached by other arithmetic."""
    return 8 * float(np.spacing(np.abs(contents.times).max()))


def origins(header: Header, sound: Sound) -> list[Origin]:
    """The states from which a run would skip no snapshot and no series entry, latest last."""
    contents, columns = header.contents, header.columns
    missing = [*contents.times[sound.snapshots :][:1], *contents.series_times[sound.series :][:1]]
    found = [Origin(float(columns[SAVED_TIME][slot]), True, slot) for slot in sound.slots]
    for row in np.flatnonzero(columns[IS_STATE][: sound.snapshots] == 1).tolist():
        found.append(Origin(float(columns["time"][row]), False, row))
    limit = min(missing, default=np.inf) + slack(contents)
    return sorted(origin for origin in found if origin.time <= limit)


def tallies_of(header: Header, in_checkpoint: bool, row: int) -> dict[str, float]:
    names = header.contents.tallies
    values = header.columns[SAVED_TALLIES if in_checkpoint else SNAPSHOT_TALLIES][row].tolist() if names else []
    return dict(zip(names, values, strict=True))

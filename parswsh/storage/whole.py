"""Stores a result that is known all at once, such as a spectrum: in one file that appears whole, or in memory."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from parswsh.arrays import Reals
from parswsh.parallel.layout import Layout
from parswsh.parallel.team import Team
from parswsh.storage.contents import Contents, Snapshot
from parswsh.storage.disk import check_room_for
from parswsh.storage.files import drafting
from parswsh.storage.filling import Destination, fill_array, fill_fixed_map, fill_table
from parswsh.storage.memory import Memory
from parswsh.storage.result import StoredResult
from parswsh.storage.stores import read_back, shared_file
from parswsh.storage.tables import Tables


def store_whole(
    path: Path | None,
    contents: Contents,
    team: Team,
    layouts: Sequence[Layout] = (),
    *,
    numbers: Mapping[str, ArrayLike] | None = None,
    snapshots: Iterable[Snapshot] = (),
    arrays: Mapping[str, ArrayLike] | None = None,
    fixed_maps: Mapping[str, Reals] | None = None,
) -> StoredResult:
    """Collective. Stores a finished result, with one sync for all of it. Whatever is at `path` stays until then.

    Parameters
    ----------
    path
        The file, or None for memory.
    contents
        Its `times` give the number of rows. The names and shapes of `numbers` and `arrays` are added to it.
    layouts
        Which degrees of each field each rank holds.
    numbers
        Whole columns, the same on all ranks, with one row for each row of the result.
    snapshots
        One for each row, if the contents have fields or maps. They are taken one by one, and may bring further
        numbers. A number of the contents that nobody gives stays NaN.
    arrays
        Any arrays that are the same on all ranks, by their paths in the file, such as "matrices/height".
    fixed_maps
        This rank's rings of the maps that the contents store once.
    """
    columns = {name: np.asarray(values) for name, values in (numbers or {}).items()}
    once = {name: np.asarray(values) for name, values in (arrays or {}).items()}
    fixed_maps = fixed_maps or {}
    contents = replace(
        contents,
        numbers=tuple(dict.fromkeys([*contents.numbers, *columns])),
        number_shapes={name: values.shape[1:] for name, values in columns.items() if values.ndim > 1},
        arrays={name: (values.shape, values.dtype.type) for name, values in once.items()},
        slots=0,
    )
    tables = Tables(contents)

    def fill_rows(destination: Destination) -> None:
        table = tables.snapshots
        stored = {name: column.blank(table.rows) for name, column in table.columns.items()}
        for name, values in {"time": contents.times, **columns}.items():
            stored[name][...] = table.columns[name].of(values)
        remaining = iter(snapshots)

        def parts_of(row: int) -> list[Any]:
            snapshot = next(remaining)
            for name in snapshot.numbers.keys() & stored.keys():
                stored[name][row] = table.columns[name].of([snapshot.numbers[name]])[0]
            return tables.snapshot_parts(snapshot.fields, snapshot.maps)

        shares = table.shares(layouts, team.rank, team.size)
        fill_table(destination, table, range(table.rows), stored, parts_of, shares, team)

    if path is None:
        memory = Memory(contents, team, layouts, {**fixed_maps, **once})
        fill_rows(memory)
        return memory.result(len(contents.times))

    file = shared_file(path, team)
    team.on_root(lambda: check_room_for(file, contents))
    with drafting(file, contents, team) as writer:
        fill_rows(writer)
        for name in contents.fixed_maps:
            fill_fixed_map(writer, tables.fixed[name], fixed_maps[name], team)
        for name, values in once.items():
            fill_array(writer, tables.fixed[name], values if team.is_root else None, team)
    return read_back(file, team, len(contents.times))

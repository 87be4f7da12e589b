"""Fills many rows of a table at once, in memory or in a draft, where the order of writes does not matter."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from parswsh.arrays import Reals
from parswsh.parallel.team import Team
from parswsh.storage.tables import Columns, Table


class Destination(Protocol):
    """A file, or memory."""

    def put_slabs(self, table: Table, row: int, parts: Sequence[NDArray[Any]], shares: Sequence[range]) -> None:
        """Takes this rank's parts of one row."""

    def put_columns(self, first_row: int, columns: Columns) -> None:
        """Takes the small values of some rows, which are the same on all ranks."""


def fill_table(
    destination: Destination,
    table: Table,
    rows: range,
    columns: Columns,
    parts_of: Callable[[int], Sequence[Any]],
    shares: Sequence[range],
    team: Team,
) -> None:
    """Collective. Stores some rows with their checksums, at the cost of one reduction for them all.

    `parts_of(row)` gives this rank's `shares` of a row's slabs. It may also fill in that row of `columns`, which are
    stored last.
    """
    checksums = np.zeros((len(rows), table.width), np.uint32)
    if table.slabs:
        for index, row in enumerate(rows):
            parts = table.checked_parts(parts_of(row), shares)
            checksums[index] = table.own_checksums(parts, shares)
            destination.put_slabs(table, row, parts, shares)
    destination.put_columns(rows.start, table.sealed(columns, checksums, team))


def fill_fixed_map(destination: Destination, table: Table, values: Reals, team: Team) -> None:
    """Collective. Stores a map, from its values on this rank's rings."""
    components = values if table.row_axes else values[np.newaxis]
    shares = table.shares((), team.rank, team.size)
    fill_table(destination, table, range(table.rows), {}, lambda row: [components[row]], shares, team)


def fill_array(destination: Destination, table: Table, values: NDArray[Any] | None, team: Team) -> None:
    """Collective. Stores an array, which one rank gives, and the others give as None."""
    slab = table.slabs[0]
    share = range(0) if values is None else slab.pieces
    part = np.zeros(slab.shape(share), slab.dtype) if values is None else np.atleast_1d(values)
    fill_table(destination, table, range(1), {}, lambda _: [part], [share], team)

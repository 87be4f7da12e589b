"""A result as tables, and their checksums.

The snapshots, the series and the two checkpoints are each a table with one row for each time. A row has small
*columns*, which one rank writes, and large *blocks*, of which each rank writes some whole *pieces*:

    row of the snapshots:  time  step  charge | psi_minus         | psi_plus          | density
    pieces:                                   | l=1/2  l=3/2  ... | l=1/2  l=3/2  ... | ring 0  ring 1  ...
    row of the checksums:                     | crc    crc    ... | crc    crc    ... | crc     crc     ... | seal

A piece is a degree or a ring, whoever owns it. So the checksums do not depend on the rank count, and a rank can
check what it reads without the others. The seal is the CRC-32 of the row's columns and its other checksums.
"""

import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from parswsh.arrays import Integers
from parswsh.parallel.layout import Layout, even
from parswsh.parallel.team import Team
from parswsh.storage.contents import Contents

#: Small datasets by name, with one row for each row of their table.
Columns = Mapping[str, NDArray[Any]]

STATE, SAVED_TIME, SAVED_STEP, SAVED_TALLIES = (f"checkpoint/{name}" for name in ("state", "time", "step", "tallies"))
IS_STATE, SNAPSHOT_TALLIES = "checkpoint/snapshot_is_state", "checkpoint/snapshot_tallies"

#: What stands for NaN among integers.
UNKNOWN = -1

_COUNTS = ("step", "evaluations")


class Column(NamedTuple):
    """The shape and type of one row of a small dataset."""

    shape: tuple[int, ...] = ()
    dtype: Any = float

    def of(self, rows: Sequence[Any]) -> NDArray[Any]:
        """Some rows as they are stored."""
        values = np.where(np.isfinite(rows), rows, UNKNOWN) if self.dtype is np.int64 else rows
        return np.array(values, self.dtype).reshape(len(rows), *self.shape)

    def blank(self, rows: int) -> NDArray[Any]:
        return np.full((rows, *self.shape), UNKNOWN if self.dtype is np.int64 else np.nan, self.dtype)


@dataclass(frozen=True)
class Block:
    """dataset[row, *inner]: the coefficients of a field, or values on the grid."""

    dataset: str
    inner: tuple[int, ...]
    dtype: Any
    #: Piece i runs from bounds[i] to bounds[i + 1] along the next axis.
    bounds: Integers
    #: The axes after that one.
    trailing: tuple[int, ...] = ()

    @property
    def pieces(self) -> range:
        return range(len(self.bounds) - 1)

    def span(self, pieces: range) -> slice:
        return slice(int(self.bounds[pieces.start]), int(self.bounds[pieces.stop]))

    def shape(self, pieces: range) -> tuple[int, ...]:
        span = self.span(pieces)
        return (span.stop - span.start, *self.trailing)

    def checksums(self, part: NDArray[Any], pieces: range) -> list[int]:
        """The CRC-32 of each of the pieces that make up `part`."""
        cuts = self.bounds[pieces.start : pieces.stop + 1] - self.bounds[pieces.start]
        return [zlib.crc32(part[start:stop].data) for start, stop in pairwise(cuts.tolist())]


@dataclass(frozen=True)
class Table:
    """Rows that are each whole or not. A row counts once its `marks`, the last of its columns, are written."""

    name: str
    rows: int
    columns: Mapping[str, Column]
    marks: tuple[str, ...]
    blocks: tuple[Block, ...]

    @property
    def checksums(self) -> str:
        """The name of the dataset of its checksums."""
        return f"checksums/{self.name}"

    @property
    def width(self) -> int:
        """How many checksums a row has, with its seal."""
        return 1 + sum(len(block.pieces) for block in self.blocks)

    def place(self, block: int, pieces: range) -> slice:
        """Where some pieces of a block are in a row of checksums."""
        first = sum(len(earlier.pieces) for earlier in self.blocks[:block])
        return slice(first + pieces.start, first + pieces.stop)

    def seals(self, columns: Columns, checksums: NDArray[Any]) -> NDArray[Any]:
        covered = [*(columns[name] for name in self.columns), checksums[:, :-1]]
        rows = np.hstack([np.ascontiguousarray(part).reshape(len(checksums), -1).view("u1") for part in covered])
        return np.array([zlib.crc32(row.data) for row in rows], np.uint32)

    def sealed(self, columns: Columns, parts: Sequence[NDArray[Any]], shares: Sequence[range], team: Team) -> Columns:
        """The columns of some rows, joined by their checksums. With blocks it is one row, and collective."""
        rows = len(columns[self.marks[-1]]) if self.marks else 1
        checksums = np.zeros((rows, self.width), np.uint32)
        for index, (block, part, pieces) in enumerate(zip(self.blocks, parts, shares, strict=True)):
            checksums[0, self.place(index, pieces)] = block.checksums(part, pieces)
        checksums = team.sum(checksums) if self.blocks else checksums
        checksums[:, -1] = self.seals(columns, checksums)
        return {**columns, self.checksums: checksums}

    def shares(self, layouts: Sequence[Layout], rank: int, ranks: int) -> list[range]:
        """A rank's pieces of each block: degrees as the layouts of the fields say, and an even share of the rings."""
        return [
            block.pieces[even(len(block.pieces), ranks, rank)] if block.trailing else layouts[index].own_degrees(rank)
            for index, block in enumerate(self.blocks)
        ]


class Tables:
    """The tables of a result. A fixed map is a table too, with a row for each component and no marks."""

    def __init__(self, contents: Contents) -> None:
        def degrees(lmax2: int) -> Integers:
            below = np.arange(lmax2 // 2 + 2)
            return below * (below + lmax2 % 2)

        def on_grid(name: str, dtype: type) -> Block:
            assert contents.grid
            return Block(name, (), dtype, np.arange(contents.grid.n_theta + 1), (contents.grid.n_phi,))

        tallies = Column((len(contents.tallies),))
        numbers = {name: Column((), np.int64 if name in _COUNTS else float) for name in contents.numbers}
        fields = [Block(name, (), complex, degrees(lmax2)) for name, _, lmax2 in contents.fields]
        self.snapshots = Table(
            "snapshots",
            len(contents.times),
            {"time": Column(), **numbers, IS_STATE: Column((), np.int64)}
            | ({SNAPSHOT_TALLIES: tallies} if contents.tallies else {}),
            ("time",),
            (*fields, *(on_grid(name, dtype) for name, dtype in contents.maps.items())),
        )
        self.series = Table(
            "series",
            len(contents.series_times),
            {"series/time": Column()} | {f"series/{name}": Column(*entry) for name, entry in contents.series.items()},
            ("series/time",),
            (),
        )
        self.checkpoints = Table(
            "checkpoints",
            2,  # filled by turns, so that one is always whole
            {SAVED_TIME: Column(), SAVED_STEP: Column((), np.int64)}
            | ({SAVED_TALLIES: tallies} if contents.tallies else {}),
            (SAVED_STEP, SAVED_TIME),
            tuple(Block(STATE, (index,), complex, block.bounds) for index, block in enumerate(fields)),
        )
        self.fixed = {
            name: Table(name, count, {}, (), (on_grid(name, float),)) for name, count in contents.fixed_maps.items()
        }

    def __iter__(self) -> Iterator[Table]:
        """The tables that have rows."""
        return (table for table in (self.snapshots, self.series, self.checkpoints, *self.fixed.values()) if table.rows)

    def blank(self) -> dict[str, NDArray[Any]]:
        """Every small dataset as it is before the run."""
        columns = {name: column.blank(table.rows) for table in self for name, column in table.columns.items()}
        return columns | {table.checksums: np.zeros((table.rows, table.width), np.uint32) for table in self}

    def large(self) -> dict[str, tuple[tuple[int, ...], Any]]:
        """The shape and type of every large dataset. In a checkpoint, each field has the room of the largest."""
        found = {
            block.dataset: ((table.rows, *block.shape(block.pieces)), block.dtype)
            for table in self
            for block in table.blocks
        }
        state = self.checkpoints.blocks
        return found | {STATE: ((2, len(state), max(int(block.bounds[-1]) for block in state)), complex)}

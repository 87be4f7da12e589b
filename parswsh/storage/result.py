"""The completed snapshots of a run, from a file or from memory."""

from __future__ import annotations

import contextlib
import hashlib
import operator
import os
import warnings
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
from numpy.typing import NDArray

from parswsh.arrays import Complexes, Reals
from parswsh.errors import InputError
from parswsh.harmonics.modes import mode_labels, written
from parswsh.parallel.layout import even
from parswsh.parallel.team import Team, team_of
from parswsh.storage.header import Header, leading, read_header
from parswsh.storage.reader import DamageError, Reader, row_bytes
from parswsh.storage.tables import UNKNOWN, Table
from parswsh.transform.engine.plan import layout_for
from parswsh.transform.field import Field

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

#: Opening a file checks its last snapshots up to this size, and at least one. The rest are checked when read.
BYTES_CHECKED_ON_OPENING = 2**25

_NEW_IN_FORMAT_2 = ("time_error", "truncation_error", "evaluations", "energy")
_OPTIONAL = {
    **dict.fromkeys(("density", "theta", "phi"), "output.density is false"),
    "current": "output.current is false",
    "surface": "the case has no geometry.surface",
}


class Blocks(Protocol):
    """Where a result's large arrays are."""

    def read(self, table: Table, rows: range, index: int, pieces: range) -> NDArray[Any]:
        """Some pieces of one block, in each of some rows."""


class Result:
    """The datasets of docs/result-file.md as attributes, cut to the completed snapshots.

    Large arrays are read, and checked, when first used. With a communicator each rank has its own modes and rings,
    and reads them without the others.
    """

    def __init__(self, header: Header, complete: int, series_complete: int, blocks: Blocks, team: Team) -> None:
        self._header, self._complete, self._series_complete = header, complete, series_complete
        self._blocks, self._team = blocks, team
        contents = header.contents
        self._layouts = [layout_for(spec.lmax2, team.size) for spec in contents.fields]
        #: "dirac", "evolve" or "eigen".
        self.kind = contents.kind
        #: The resolved case, as TOML.
        self.case = contents.case
        #: The names of the fields. `lmax`, `l` and `m` are those of the first.
        self.names = tuple(spec.name for spec in contents.fields)
        self.lmax = contents.fields[0].lmax2 / 2
        self.format_version = header.version
        self.attributes = dict(contents.attributes)
        self.planned_times: Reals = np.array(contents.times, float)
        self.planned_series_times: Reals = np.array(contents.series_times, float)
        self.finished = (complete, series_complete) == (len(contents.times), len(contents.series_times))
        self.time: Reals = header.columns["time"][:complete].copy()

    def __len__(self) -> int:
        return self._complete

    def __repr__(self) -> str:
        rows = "modes" if self.kind == "eigen" else "snapshots"
        span = f", t from {self.time[0]:g} to {self.time[-1]:g}" if len(self) and self.kind != "eigen" else ""
        state = "finished" if self.finished else f"unfinished ({len(self.planned_times)} planned)"
        lmax = written(self._header.contents.fields[0].lmax2)
        return f"<Result: {len(self)} {rows} at lmax {lmax} of {', '.join(self.names)}{span}, {state}>"

    def __enter__(self) -> Result:
        return self

    def __exit__(self, *exception: object) -> None:
        """There is nothing to close: the file is open only while it is read."""

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._datasets()]

    def __getattr__(self, name: str) -> NDArray[Any]:
        if name.startswith("_"):
            raise AttributeError(name)
        self.__dict__[name] = array = self._dataset(name)
        return array

    def _datasets(self) -> list[str]:
        contents = self._header.contents
        angles = ["theta", "phi"] if contents.grid else []
        return [*self.names, *contents.numbers, *contents.maps, *contents.fixed_maps, *angles]

    def _dataset(self, name: str) -> NDArray[Any]:
        contents, tables = self._header.contents, self._header.tables
        if name in contents.numbers:
            values = self._header.columns[name][: len(self)].copy()
            return np.where(values == UNKNOWN, np.nan, values) if values.dtype == int and UNKNOWN in values else values
        if name in (blocks := [*self.names, *contents.maps]):
            return self._own(tables.snapshots, range(len(self)), blocks.index(name))
        if table := tables.fixed.get(name):
            return self._own(table, range(table.rows), 0)
        if name in ("theta", "phi") and (grid := contents.grid):
            return grid.phi if name == "phi" else grid.theta[even(grid.n_theta, self._team.size, self._team.rank)]
        if name in _NEW_IN_FORMAT_2 and self.format_version == 1:
            return np.full(len(self), np.nan)
        if name in _OPTIONAL and self.kind == "dirac":
            raise AttributeError(f"{name} was not stored, since {_OPTIONAL[name]}. Use fields() instead.")
        raise AttributeError(f"this result has no {name}. Its datasets are time, {', '.join(self._datasets())}.")

    def _own(self, table: Table, rows: range, index: int) -> NDArray[Any]:
        pieces = table.shares(self._layouts, self._team.rank, self._team.size)[index]
        return self._blocks.read(table, rows, index, pieces)

    def _row(self, snapshot: int) -> int:
        if not -len(self) <= operator.index(snapshot) < len(self):
            raise IndexError(f"there is no snapshot {snapshot}: the result has {len(self)} that are complete")
        return int(snapshot) % len(self)

    @cached_property
    def _labels(self) -> tuple[Reals, Reals]:
        return mode_labels(self._layouts[0].own_degrees(self._team.rank), self._layouts[0].half)

    @property
    def l(self) -> Reals:  # noqa: E743
        return self._labels[0]

    @property
    def m(self) -> Reals:
        return self._labels[1]

    @cached_property
    def series(self) -> Mapping[str, NDArray[Any]]:
        """`time` and each series by name, cut to the whole entries. It is empty if the run planned none."""
        table, columns = self._header.tables.series, self._header.columns
        names = table.columns if table.rows else ()
        return {name.removeprefix("series/"): columns[name][: self._series_complete].copy() for name in names}

    @property
    def monopole(self) -> float:
        """The mean of the fields' spins."""
        return sum(spec.spin2 for spec in self._header.contents.fields) / (2 * len(self.names))

    @property
    def charge_drift(self) -> float:
        """The largest |Q/Q₀ - 1|."""
        return float(np.abs(self.charge / self.charge[:1] - 1).max(initial=0))

    def fields(self, snapshot: int = -1) -> tuple[Field, ...]:
        """All the fields of one snapshot, by default the last: ψ₋ and ψ₊ for the Dirac equation. Only it is read."""
        row, table = self._row(snapshot), self._header.tables.snapshots
        return tuple(
            Field(self._own(table, range(row, row + 1), index)[0].copy(), spin2, lmax2, self._team)
            for index, (_, spin2, lmax2) in enumerate(self._header.contents.fields)
        )

    def checksum(self, snapshot: int = -1) -> str:
        """A fingerprint of one snapshot's time and fields, whatever the format or the rank count."""
        row, table = self._row(snapshot), self._header.tables.snapshots
        digest, stored = hashlib.sha256(self.time[row].tobytes()), self._header.columns.get(table.checksums)
        for index, block in enumerate(table.blocks[: len(self.names)]):
            if stored is None:
                part = self._blocks.read(table, range(row, row + 1), index, block.pieces)[0]
                digest.update(np.array(block.checksums(part, block.pieces), np.uint32).tobytes())
            else:
                digest.update(stored[row, table.place(index, block.pieces)].tobytes())
        return digest.hexdigest()[:16]

    def verify(self) -> None:
        """Reads every snapshot, and raises InputError if one fails its checksums. It is collective."""
        tables = self._header.tables

        def read_all() -> None:
            for table, rows in [(tables.snapshots, len(self)), *((t, t.rows) for t in tables.fixed.values())]:
                at_once = max(1, BYTES_CHECKED_ON_OPENING // row_bytes(table))
                for first in range(0, rows, at_once):
                    for index in range(len(table.blocks)):
                        self._own(table, range(rows)[first : first + at_once], index)

        self._team.on_each(read_all)


class _FileBlocks:
    """The large arrays of a file. It follows the file when a resumed or longer run rewrites it."""

    def __init__(self, path: Path, header: Header, complete: int) -> None:
        self._path, self._header, self._complete = path.absolute(), header, complete

    def read(self, table: Table, rows: range, index: int, pieces: range) -> NDArray[Any]:
        block = table.blocks[index]
        parts = np.empty((len(rows), *block.shape(pieces)), block.dtype)

        def fill(reader: Reader) -> NDArray[Any]:
            for part, row in zip(parts, rows, strict=True):
                part[...] = reader.read(table, row, index, pieces)
            return parts

        with contextlib.suppress(DamageError), Reader(self._path, self._header) as reader:
            if not reader.replaced:
                return fill(reader)
        if not self._holds_the_same(header := read_header(self._path)):
            raise InputError(f"{self._path} has been replaced by another run since it was opened. Open it again.")
        self._header = header
        with Reader(self._path, header) as reader:
            return fill(reader)

    def _holds_the_same(self, new: Header) -> bool:
        old, rows = self._header, slice(self._complete)
        # A case of the Dirac equation fixes its fields, but a repeated run gives them only to round-off.
        repeated = old.contents.kind == "dirac" and old.contents.case == new.contents.case
        names = ["time"] if repeated else ["time", *old.contents.numbers, old.tables.snapshots.checksums]
        return (old.contents.fields, old.contents.grid) == (new.contents.fields, new.contents.grid) and all(
            name in new.columns and new.columns[name][rows].tobytes() == old.columns[name][rows].tobytes()
            for name in names
            if name in old.columns
        )


def _inspect(path: Path) -> tuple[Header, int, int]:
    """The header, and how many snapshots and series entries are whole, as far as a quick look can tell."""
    header = read_header(path)
    snapshots, series = header.tables.snapshots, header.tables.series
    complete, series_complete = leading(header.sealed(snapshots)), leading(header.sealed(series))
    with Reader(path, header) as reader:
        if reader.replaced and read_header(path).stamp != header.stamp:
            return _inspect(path)
        row, allowance = complete, BYTES_CHECKED_ON_OPENING
        while row and (row == complete or allowance >= row_bytes(snapshots)):
            row, allowance = row - 1, allowance - row_bytes(snapshots)
            complete = complete if reader.is_sound(snapshots, row) else row
    for what, table, count in (("snapshot", snapshots, complete), ("series entry", series, series_complete)):
        if count < leading(header.marked(table)):
            warnings.warn(
                f"{path} is damaged, or was copied while it was written: {what} {count} fails its checksum, so only "
                "those before it are read. Copy it again, or mend it by running its case with --resume.",
                stacklevel=2,
            )
    return header, complete, series_complete


def open_result(path: str | os.PathLike[str], comm: Intracomm | Team | None = None) -> Result:
    """Reads a result file, even one that is still being written. Without `comm` it needs no MPI."""
    team = team_of(comm)
    header, complete, series_complete = team.on_root(lambda: _inspect(Path(path)))
    return Result(header, complete, series_complete, _FileBlocks(Path(path), header, complete), team)


def read_fields(path: Path, snapshot: int, modes: range, team: Team | None = None) -> list[Complexes]:
    """Some modes of each field of one snapshot, checked. Those beyond the file's lmax are zero.

    With a team it is collective, and only one rank reads the file's metadata.
    """
    team = team_of(team)
    header = team.on_root(lambda: read_header(path))
    table = header.tables.snapshots

    def read() -> list[Complexes]:
        if not header.sealed(table)[snapshot]:
            raise DamageError(f"snapshot {snapshot} of {path} is not whole. Run its case with --resume to mend it.")
        fields = [np.zeros(len(modes), complex) for _ in header.contents.fields]
        with Reader(path, header) as reader:
            for index, (field, block) in enumerate(zip(fields, table.blocks, strict=False)):
                first, last = np.searchsorted(block.bounds, [modes.start, modes.stop - 1], side="right") - 1
                pieces = block.pieces[first : last + 1]
                if modes and pieces:
                    part = reader.read(table, snapshot % table.rows, index, pieces)
                    wanted = part[modes.start - block.span(pieces).start :][: len(modes)]
                    field[: len(wanted)] = wanted
        return fields

    return team.on_each(read)

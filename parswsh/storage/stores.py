"""Where a run puts its snapshots, series and checkpoints: a result file, or memory.

Everything here is collective. `layouts[i]` says which degrees of field i each rank holds, and the rings of a map
are dealt out evenly.
"""

import errno
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from parswsh._version import __version__
from parswsh.arrays import Complexes, Reals
from parswsh.errors import InputError
from parswsh.parallel.file import check_shared
from parswsh.parallel.layout import Layout
from parswsh.parallel.team import Team
from parswsh.storage.contents import Checkpoint, Contents, Snapshot
from parswsh.storage.files import is_laid_out_for, rewrite_file, start_file
from parswsh.storage.header import FORMAT_VERSION, Header, read_header
from parswsh.storage.reader import Reader
from parswsh.storage.recovery import Sound, find_sound, origins, slack, tallies_of
from parswsh.storage.result import Result, open_result
from parswsh.storage.tables import (
    IS_STATE,
    SAVED_STEP,
    SAVED_TALLIES,
    SAVED_TIME,
    SNAPSHOT_TALLIES,
    Columns,
    Table,
    Tables,
)
from parswsh.storage.writers import Writer
from parswsh.transform.engine.plan import layout_for
from parswsh.transform.engine.reuse import relaid


class Store(ABC):
    """Turns what a run hands over into the rows of a result's tables."""

    def __init__(self, contents: Contents, team: Team, layouts: Sequence[Layout]) -> None:
        self._contents, self._team, self._layouts, self._tables = contents, team, layouts, Tables(contents)
        #: How many snapshots, and how many series entries, the run has behind it.
        self.complete = self.series_complete = 0
        self._entries: list[dict[str, ArrayLike]] = []
        #: A resumed run may pass rows that are sound already. They are left as they are.
        self._sound = Sound()

    def latest(self) -> Checkpoint | None:
        """The latest good state from which no snapshot or series entry is skipped, or None to start again."""
        return None

    @abstractmethod
    def first_fields(self) -> list[Complexes]:
        """The fields of snapshot 0."""

    def append(self, snapshot: Snapshot) -> None:
        """Stores the next snapshot."""
        self._flush()
        if self.complete >= self._sound.snapshots:
            steps, tallies = self._contents.steps, snapshot.tallies
            values = {
                **({} if steps is None else {"step": steps[self.complete]}),
                **snapshot.numbers,
                "time": snapshot.time,
                IS_STATE: tallies is not None,
                SNAPSHOT_TALLIES: [np.nan if tallies is None else tallies[name] for name in self._contents.tallies],
            }
            maps = [snapshot.maps[name] for name in self._contents.maps]
            self._put(self._tables.snapshots, self.complete, [values], [*snapshot.fields, *maps])
        self.complete += 1

    def record(self, values: Mapping[str, ArrayLike]) -> None:
        """Notes the next series entry. It is stored with the next snapshot or checkpoint, or on closing."""
        if self.series_complete >= self._sound.series:
            entry = {"time": self._contents.series_times[self.series_complete], **values}
            self._entries.append({f"series/{name}": np.array(value) for name, value in entry.items()})
        self.series_complete += 1

    @abstractmethod
    def save(self, checkpoint: Checkpoint) -> None:
        """Keeps a state to resume from."""

    @abstractmethod
    def close(self) -> Result: ...

    def _flush(self) -> None:
        if entries := self._entries:
            self._entries = []
            self._put(self._tables.series, self.series_complete - len(entries), entries, [])

    def _shares(self, table: Table) -> list[range]:
        return table.shares(self._layouts, self._team.rank, self._team.size)

    def _put(self, table: Table, row: int, rows: Sequence[Mapping[str, Any]], parts: Sequence[NDArray[Any]]) -> None:
        columns = {name: column.of([values[name] for values in rows]) for name, column in table.columns.items()}
        parts = [np.ascontiguousarray(part, block.dtype) for block, part in zip(table.blocks, parts, strict=True)]
        for block, part, pieces in zip(table.blocks, parts, self._shares(table), strict=True):
            if part.shape != block.shape(pieces):
                raise ValueError(f"this rank's part of {block.dataset} is {part.shape}, not {block.shape(pieces)}")
        self._write(table, row, columns, parts)

    @abstractmethod
    def _write(self, table: Table, row: int, columns: Columns, parts: Sequence[NDArray[Any]]) -> None: ...


class _FileStore(Store):
    """An existing file. On opening it unmarks every row that is not `sound`, so that the run makes it again."""

    def __init__(self, path: Path, header: Header, team: Team, layouts: Sequence[Layout], sound: Sound) -> None:
        super().__init__(header.contents, team, layouts)
        self._path, self._header, self._sound = path, header, sound
        self._writer = Writer(team, path, header)
        usable = origins(header, sound)
        self._origin = usable[-1] if usable else None
        #: The slot of the best checkpoint, which the next one must spare.
        self._slot = next((origin.row for origin in reversed(usable) if origin.in_checkpoint), 1)
        if self._origin:
            reached = self._origin.time + slack(header.contents)
            self.complete = min(sound.snapshots, int(np.sum(header.contents.times <= reached)))
            self.series_complete = min(sound.series, int(np.sum(header.contents.series_times <= reached)))

        stale = [(self._tables.snapshots, sound.snapshots, None), (self._tables.series, sound.series, None)]
        for table, first, end in [
            *stale,
            *((self._tables.checkpoints, s, s + 1) for s in (0, 1) if s not in sound.slots),
        ]:
            if header.marked(table)[first:end].any():
                self._writer.erase(table, range(table.rows)[first:end])

    def _fields(self, header: Header, table: Table, row: int) -> list[Complexes]:
        def read() -> list[Complexes]:
            with Reader(self._path, header) as reader:
                return reader.row(table, row, self._shares(table)[: len(self._layouts)])

        return self._team.on_each(read)

    def latest(self) -> Checkpoint | None:
        if not self._origin:
            return None
        time, in_checkpoint, row = self._origin
        state = self._fields(self._header, self._tables.checkpoints if in_checkpoint else self._tables.snapshots, row)
        return Checkpoint(time, state, tallies_of(self._header, in_checkpoint, row))

    def first_fields(self) -> list[Complexes]:
        header = self._header if self._sound.snapshots else self._team.on_root(lambda: read_header(self._path))
        return self._fields(header, self._tables.snapshots, 0)

    def save(self, checkpoint: Checkpoint) -> None:
        self._flush()
        self._slot = slot = 1 - self._slot
        values = {
            SAVED_TIME: checkpoint.time,
            SAVED_STEP: checkpoint.tallies.get("step", 0),
            SAVED_TALLIES: [checkpoint.tallies[name] for name in self._contents.tallies],
        }
        self._writer.erase(self._tables.checkpoints, range(slot, slot + 1))
        self._put(self._tables.checkpoints, slot, [values], list(checkpoint.state))

    def _write(self, table: Table, row: int, columns: Columns, parts: Sequence[NDArray[Any]]) -> None:
        self._writer.write(table, row, columns, parts, self._shares(table))

    def close(self) -> Result:
        self._flush()
        self._writer.close()
        result = open_result(self._path, self._team)
        if len(result) < self.complete or len(result.series.get("time", ())) < self.series_complete:
            raise self._team.write_error(errno.EIO, "what was written cannot be read back", self._path)
        return result


class _MemoryBlocks:
    """This rank's part of each large array, by the name of its dataset."""

    def __init__(self) -> None:
        self.arrays: dict[str, NDArray[Any]] = {}

    def read(self, table: Table, rows: range, index: int, pieces: range) -> NDArray[Any]:
        return self.arrays[table.blocks[index].dataset][rows.start : rows.stop]


class _MemoryStore(Store):
    """Each rank keeps its own part, laid out as a `Field` is."""

    def __init__(self, contents: Contents, team: Team, layouts: Sequence[Layout], fixed: Mapping[str, Reals]) -> None:
        super().__init__(replace(contents, attributes={"version": __version__, **contents.attributes}), team, layouts)
        self._kept = [layout_for(spec.lmax2, team.size) for spec in contents.fields]
        self._columns, self._blocks, table = self._tables.blank(), _MemoryBlocks(), self._tables.snapshots
        for block, pieces in zip(table.blocks, table.shares(self._kept, team.rank, team.size), strict=True):
            self._blocks.arrays[block.dataset] = np.zeros((table.rows, *block.shape(pieces)), block.dtype)
        self._blocks.arrays |= {name: np.array(fixed[name], float) for name in contents.fixed_maps}

    def first_fields(self) -> list[Complexes]:
        return [
            relaid(self._blocks.arrays[spec.name][0], self._team, kept, layout)
            for spec, kept, layout in zip(self._contents.fields, self._kept, self._layouts, strict=True)
        ]

    def save(self, checkpoint: Checkpoint) -> None:
        """Memory does not outlive the process, so there is nothing to resume from."""

    def _write(self, table: Table, row: int, columns: Columns, parts: Sequence[NDArray[Any]]) -> None:
        for name, values in table.sealed(columns, parts, self._shares(table), self._team).items():
            self._columns[name][row : row + len(values)] = values
        for index, (block, part) in enumerate(zip(table.blocks, parts, strict=True)):
            self._blocks.arrays[block.dataset][row] = (
                part if block.trailing else relaid(part, self._team, self._layouts[index], self._kept[index])
            )

    def close(self) -> Result:
        self._flush()
        header = Header(self._contents, FORMAT_VERSION, self._columns, {})
        return Result(header, self.complete, self.series_complete, self._blocks, self._team)


def create_store(
    path: Path | None,
    contents: Contents,
    team: Team,
    layouts: Sequence[Layout],
    fixed_maps: Mapping[str, Reals] | None = None,
) -> Store:
    """A store with nothing in it but the fixed maps: a file that appears whole, or memory if there is no path."""
    if path is None:
        return _MemoryStore(contents, team, layouts, fixed_maps or {})
    path = Path(os.path.realpath(path))
    check_shared(team, path)
    return _FileStore(path, start_file(path, contents, team, fixed_maps or {}), team, layouts, Sound())


def reopen_store(
    path: Path,
    contents: Contents,
    team: Team,
    layouts: Sequence[Layout],
    warn: Callable[[str], None],
    fixed_maps: Mapping[str, Reals] | None = None,
) -> Store:
    """The store of a run that goes on. It checks the whole file, and warns of what is damaged.

    A file that is not laid out as `contents` asks is first rewritten, with all that is sound in it: one of format 1,
    one that has been repacked, or one whose run is being made longer. `fixed_maps` replace any that are damaged.
    """
    path = Path(os.path.realpath(path))
    check_shared(team, path)

    def look() -> Header:
        header = read_header(path)
        if not os.access(path, os.W_OK):
            raise InputError(f"cannot resume {path}, which is read-only. Make it writeable, or resume a copy.")
        return header

    header = team.on_root(look)
    if header.contents.fields != contents.fields:
        raise InputError(
            f"cannot resume {path}, which holds fields of other names, spins or lmax. "
            "Give what made it, or choose another --output."
        )
    sound = find_sound(path, header, team, layouts, warn)
    if not is_laid_out_for(header, contents) or len(sound.fixed) < len(contents.fixed_maps):
        rewrite_file(path, header, sound, contents, team, layouts, fixed_maps or {})
        header = team.on_root(lambda: read_header(path))
    return _FileStore(path, header, team, layouts, sound)

"""Puts a result file in place in one move, new or with all that is sound in the old one."""

import contextlib
import shutil
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from parswsh.arrays import Reals
from parswsh.errors import InputError
from parswsh.parallel.file import sync_folder
from parswsh.parallel.layout import Layout
from parswsh.parallel.team import Team, WriteError
from parswsh.storage import skeleton
from parswsh.storage.contents import Contents
from parswsh.storage.header import FORMAT_VERSION, Header, read_header
from parswsh.storage.reader import Reader
from parswsh.storage.recovery import Sound, slack, tallies_of
from parswsh.storage.tables import SAVED_TALLIES, SNAPSHOT_TALLIES, Columns, Table
from parswsh.storage.writers import Writer


@contextlib.contextmanager
def _draft(path: Path, contents: Contents, team: Team) -> Iterator[tuple[Header, Writer]]:
    """FILE.new, which takes the place of FILE once it is filled and synced. Until then FILE is untouched."""
    draft = path.with_name(f"{path.name}.new")

    def start() -> Header:
        with _told_to_all(team, path):
            skeleton.create(draft, contents)
        return read_header(draft)

    def finish() -> None:
        with _told_to_all(team, path):
            draft.replace(path)
            sync_folder(path.parent)

    try:
        header = team.on_root(start)
        writer = Writer(team, draft, header)
        try:
            yield header, writer
        except InputError:
            writer.close()
            raise
        writer.sync()
        writer.close()
        team.on_root(finish)
    finally:
        if team.is_root:
            with contextlib.suppress(OSError):
                draft.unlink()


@contextlib.contextmanager
def _told_to_all(team: Team, path: Path) -> Iterator[None]:
    """Turns a failure on rank 0 into the kind of error that `Team.on_root` passes on."""
    try:
        yield
    except OSError as error:
        raise team.write_error(error.errno, error.strerror or str(error), path) from None


def _write_fixed(writer: Writer, table: Table, values: Reals, team: Team) -> None:
    for row, part in enumerate(np.ascontiguousarray(values, float)):
        writer.write(table, row, {}, [part], table.shares((), team.rank, team.size), draft=True)


def start_file(path: Path, contents: Contents, team: Team, fixed_maps: Mapping[str, Reals]) -> Header:
    """A file with its fixed maps and no snapshot."""
    try:
        with _draft(path, contents, team) as (header, writer):
            for name, table in header.tables.fixed.items():
                _write_fixed(writer, table, fixed_maps[name], team)
    except WriteError as error:
        raise InputError(f"cannot create {path}: {error.strerror}. Make room, or choose another --output.") from None
    return header


def is_laid_out_for(header: Header, contents: Contents) -> bool:
    """Whether a run can write into the file as it is."""
    stored = header.contents
    return (
        header.version == FORMAT_VERSION
        and bool(header.offsets)
        and header.tables.snapshots.checksums in header.columns
        and (stored.kind, stored.case, stored.outline) == (contents.kind, contents.case, contents.outline)
        and stored.grid == contents.grid
        and np.array_equal(stored.times, contents.times)
        and np.array_equal(stored.series_times, contents.series_times)
    )


def _check_fit(path: Path, old: Header, sound: Sound, contents: Contents) -> None:
    """Refuses a plan that has no place for something that the file holds."""
    stored = old.contents

    def begins_with(planned: Reals, times: Reals) -> bool:
        return len(planned) >= len(times) and np.abs(planned[: len(times)] - times).max(initial=0) <= slack(contents)

    def typed(kinds: Mapping[str, type]) -> dict[str, str]:
        return {name: np.dtype(kind).name for name, kind in kinds.items()}

    fits = {
        "fields": stored.fields == contents.fields,
        "values on the grid": typed(stored.maps) == typed(contents.maps)
        and (stored.grid == contents.grid or not (stored.maps or stored.fixed_maps)),
        "snapshot times": begins_with(contents.times, old.columns["time"][: sound.snapshots]),
        "series": not sound.series
        or (
            begins_with(contents.series_times, stored.series_times[: sound.series])
            and {name: tuple(shape) for name, (shape, _) in contents.series.items()}
            == {name: shape for name, (shape, _) in stored.series.items()}
        ),
    }
    if misfits := [what for what, fit in fits.items() if not fit]:
        raise InputError(
            f"cannot resume {path}, whose {' and '.join(misfits)} are not those of this run. "
            "Give what made it, or choose another --output."
        )


def rewrite_file(
    path: Path,
    old: Header,
    sound: Sound,
    contents: Contents,
    team: Team,
    layouts: Sequence[Layout],
    fixed_maps: Mapping[str, Reals],
) -> None:
    """Lays the file out anew. Each rank copies its own part of every sound row."""
    _check_fit(path, old, sound, contents)
    if lost := [name for name in contents.fixed_maps if name not in sound.fixed and name not in fixed_maps]:
        raise InputError(f"cannot resume {path}, whose {lost[0]} is damaged. Copy it again, or use --overwrite.")

    def columns(table: Table, rows: range) -> Columns:
        """What the old file lacks stays blank."""
        found = {}
        for name, column in table.columns.items():
            if name in (SAVED_TALLIES, SNAPSHOT_TALLIES):
                tallies = [tallies_of(old, name == SAVED_TALLIES, row) for row in rows]
                found[name] = column.of([[row.get(key, np.nan) for key in contents.tallies] for row in tallies])
            else:
                found[name] = old.columns[name][rows] if name in old.columns else column.blank(len(rows))
        return found

    with _draft(path, contents, team) as (new, writer), team.on_each(lambda: Reader(path, old)) as reader:

        def copy(source: Table, target: Table, row: int) -> None:
            shares = source.shares(layouts, team.rank, team.size)
            parts = team.on_each(lambda: reader.row(source, row, shares))
            by_name = dict(zip(((b.dataset, b.inner) for b in source.blocks), parts, strict=True))
            parts = [by_name[block.dataset, block.inner] for block in target.blocks]
            writer.write(target, row, columns(target, range(row, row + 1)), parts, shares, draft=True)

        for row in range(sound.snapshots):
            copy(old.tables.snapshots, new.tables.snapshots, row)
        for slot in sound.slots:
            copy(old.tables.checkpoints, new.tables.checkpoints, slot)
        if sound.series:
            writer.write(new.tables.series, 0, columns(new.tables.series, range(sound.series)), draft=True)
        for name, table in new.tables.fixed.items():
            if name in sound.fixed:
                for row in range(table.rows):
                    copy(old.tables.fixed[name], table, row)
            else:
                _write_fixed(writer, table, fixed_maps[name], team)
        if team.is_root:
            with contextlib.suppress(OSError):
                shutil.copymode(path, path.with_name(f"{path.name}.new"))

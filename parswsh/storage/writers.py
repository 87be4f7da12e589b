"""The ways in which ranks write their own parts of one file, and the order of writes that makes a row safe."""

import contextlib
import ctypes
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from parswsh.errors import InputError
from parswsh.parallel.file import MpiFile, Place, TeamFile
from parswsh.parallel.team import Team, mpi
from parswsh.storage.header import Header
from parswsh.storage.tables import Columns, Table

#: MPI counts in 32 bits, so no rank writes more than this at once.
BYTES_AT_ONCE = 2**30


def writer_name(ranks: int) -> str:
    """For several ranks it is "mpio" where h5py can, and otherwise "mpi-io", unless PARSWSH_WRITER says."""
    usable = ["mpi-io", "mpio"] if h5py.get_config().mpi else ["mpi-io"]
    name = os.environ.get("PARSWSH_WRITER") or usable[-1]
    if name not in usable:
        raise InputError(
            f"PARSWSH_WRITER={name} cannot run with this h5py. Unset it, or choose from {', '.join(usable)}."
        )
    return name if ranks > 1 else "serial"


def _read_by_one_rank(access: Any) -> Any:
    """Has one rank read the metadata that an access list leads to. h5py has no switch for it, so this asks HDF5."""
    with contextlib.suppress(OSError, AttributeError):
        ctypes.CDLL(h5py.h5p.__file__).H5Pset_all_coll_metadata_ops(ctypes.c_int64(access.id), ctypes.c_bool(True))
    return access


class _Hdf5File(TeamFile):
    """Through h5py's mpio driver. Its writes are independent, for the reasons that `MpiFile` gives."""

    def __init__(self, team: Team, path: Path, datasets: Iterable[str]) -> None:
        super().__init__(team, path)
        access = _read_by_one_rank(h5py.h5p.create(h5py.h5p.FILE_ACCESS))
        access.set_fapl_mpio(team.comm, mpi().INFO_NULL)
        access.set_libver_bounds(h5py.h5f.LIBVER_EARLIEST, h5py.h5f.LIBVER_LATEST)
        lookup = _read_by_one_rank(h5py.h5p.create(h5py.h5p.DATASET_ACCESS))
        with self._guarded():
            self._file = h5py.File(h5py.h5f.open(os.fsencode(self._mpi_name), h5py.h5f.ACC_RDWR, access))
            self._datasets = {
                name: h5py.Dataset(h5py.h5d.open(self._file.id, name.encode(), lookup)) for name in datasets
            }
        self._agree()
        self._opened.callback(self._file.close)

    def _write(self, place: Place, data: NDArray[Any]) -> None:
        self._datasets[place.dataset][place.selection] = data

    def _flush(self) -> None:
        self._file.flush()


class Writer:
    """Writes rows into an existing file. Every method is collective, and raises WriteError on all ranks or none."""

    def __init__(self, team: Team, path: Path, header: Header) -> None:
        self._team, self._offsets = team, header.offsets
        self._shapes = {name: shape for name, (shape, _) in header.tables.large().items()}
        self._shapes |= {name: column.shape for name, column in header.columns.items()}
        self._file: TeamFile
        match writer_name(team.size):
            case "mpio":
                self._file = _Hdf5File(team, path, self._shapes)
            case "mpi-io":
                self._file = MpiFile(team, path)
            case _:
                self._file = TeamFile(team, path)

    def _put(self, name: str, leading: tuple[int, ...], start: int, data: NDArray[Any]) -> None:
        """dataset[*leading, start : start + len(data)] = data, by this rank alone."""
        at_once = max(1, BYTES_AT_ONCE // max(1, data[:1].nbytes))
        for done in range(0, len(data), at_once):
            first, some = start + done, data[done : done + at_once]
            item = int(np.ravel_multi_index((*leading, first, *[0] * (data.ndim - 1)), self._shapes[name]))
            selection: tuple[int | slice, ...] = (*leading, slice(first, first + len(some)))
            self._file.write(Place(name, selection, self._offsets[name] + data.itemsize * item), some)

    def _put_columns(self, row: int, columns: Columns) -> None:
        if self._team.is_root:
            for name, values in columns.items():
                self._put(name, (), row, np.ascontiguousarray(values))

    def write(
        self,
        table: Table,
        row: int,
        columns: Columns,
        parts: Sequence[NDArray[Any]] = (),
        shares: Sequence[range] = (),
        draft: bool = False,
    ) -> None:
        """Writes a row, or several that have no blocks. The marks follow only when all ranks have synced the rest.

        Nobody relies on a draft before its last sync, so there the order does not matter.
        """
        sealed = table.sealed(columns, parts, shares, self._team)
        for block, part, pieces in zip(table.blocks, parts, shares, strict=True):
            self._put(block.dataset, (row, *block.inner), block.span(pieces).start, part)
        for names in ([name for name in sealed if name not in table.marks], table.marks):
            self._put_columns(row, {name: sealed[name] for name in names})
            if not draft:
                self.sync()

    def erase(self, table: Table, rows: range) -> None:
        """Takes back the marks of some rows, so that they can be written again."""
        self._put_columns(rows.start, {name: table.columns[name].blank(len(rows)) for name in table.marks[::-1]})
        self.sync()

    def sync(self) -> None:
        self._file.sync()

    def close(self) -> None:
        self._file.close()

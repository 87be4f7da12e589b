"""The two ways in which ranks write their own parts of one file. They give the same bytes."""

import os
from pathlib import Path
from typing import Any, Protocol

import h5py
import numpy as np
from numpy.typing import NDArray

from parswsh.errors import InputError
from parswsh.parallel.file import SharedFile
from parswsh.parallel.team import Team


class Writer(Protocol):
    """Every method is collective."""

    def put(self, name: str, leading: tuple[int, ...], start: int, data: NDArray[Any]) -> None:
        """dataset[*leading, start : start + len(data)] = data, where data may be empty."""

    def sync(self) -> None:
        """Returns when all that any rank has put is on disk."""

    def close(self) -> None: ...


class _Hdf5Writer:
    """Through h5py: its mpio driver for several ranks, and its ordinary one for a single process."""

    def __init__(self, team: Team, path: Path) -> None:
        self._team, self._transfer = team, h5py.h5p.create(h5py.h5p.DATASET_XFER)
        options = {"driver": "mpio", "comm": team.comm} if team.size > 1 else {"locking": False}
        self._file = h5py.File(path, "r+", libver="earliest", **options)
        if team.size > 1:
            self._transfer.set_dxpl_mpio(h5py.h5fd.MPIO_COLLECTIVE)

    def put(self, name: str, leading: tuple[int, ...], start: int, data: NDArray[Any]) -> None:
        dataset = self._file[name].id
        target, source = dataset.get_space(), h5py.h5s.create_simple(data.shape)
        if data.size:
            corner = (*leading, start, *[0] * (data.ndim - 1))
            target.select_hyperslab(corner, (*[1] * len(leading), *data.shape))
        else:  # h5py's slicing would skip the call, and leave the other ranks waiting
            target.select_none()
            source.select_none()
        dataset.write(source, target, data, dxpl=self._transfer)
        if self._team.size == 1:
            dataset.flush()  # HDF5 holds small writes back, and would report a failure only when closing

    def sync(self) -> None:
        self._file.flush()
        if self._team.size == 1:
            os.fsync(self._file.id.get_vfd_handle())
        self._team.barrier()

    def close(self) -> None:
        self._file.close()


class _OffsetWriter:
    """Through MPI-IO, at the places in the file where HDF5 keeps the datasets."""

    def __init__(self, team: Team, path: Path) -> None:
        def locate() -> dict[str, tuple[int, tuple[int, ...]]]:
            with h5py.File(path, "r", locking=False) as file:
                names: list[str] = []
                file.visit(names.append)
                datasets = {name: file[name] for name in names if isinstance(file[name], h5py.Dataset)}
                return {name: (dataset.id.get_offset(), dataset.shape) for name, dataset in datasets.items()}

        self._team, self._places = team, team.on_root(locate)
        self._file = SharedFile(team, path)

    def put(self, name: str, leading: tuple[int, ...], start: int, data: NDArray[Any]) -> None:
        offset, shape = self._places[name]
        corner = (*leading, start if data.size else 0, *[0] * (data.ndim - 1))
        self._file.write(offset + data.itemsize * int(np.ravel_multi_index(corner, shape)), data)

    def sync(self) -> None:
        self._file.sync()
        self._team.barrier()

    def close(self) -> None:
        self._file.close()


def writer_name(ranks: int) -> str:
    """ "serial", "mpio" or "mpi-io". PARSWSH_WRITER chooses between the last two."""
    usable = ["mpi-io", "mpio"] if h5py.get_config().mpi else ["mpi-io"]
    name = os.environ.get("PARSWSH_WRITER") or usable[-1]
    if name not in usable:
        raise InputError(
            f"PARSWSH_WRITER={name} cannot run with this h5py. Unset it, or choose from {', '.join(usable)}."
        )
    return name if ranks > 1 else "serial"


def open_writer(team: Team, path: Path) -> Writer:
    return _OffsetWriter(team, path) if writer_name(team.size) == "mpi-io" else _Hdf5Writer(team, path)

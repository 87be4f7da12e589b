"""The two ways in which ranks write their own parts of one file. They give the same bytes."""

import os
from pathlib import Path
from typing import Any, Protocol

import h5py
import numpy as np
from numpy.typing import NDArray

from parswsh.errors import InputError
from parswsh.parallel.file import LocalFile, SharedFile
from parswsh.parallel.team import Team
from parswsh.storage.format import opened


class Writer(Protocol):
    """Every method is collective."""

    def put(self, name: str, leading: tuple[int, ...], start: int, data: NDArray[Any]) -> None:
        """dataset[*leading, start : start + len(data)] = data, where data may be empty."""

    def sync(self) -> None:
        """Returns when all that any rank has put is on disk."""

    def close(self) -> None: ...


class _Hdf5Writer:
    """Through h5py's mpio driver."""

    def __init__(self, team: Team, path: Path) -> None:
        self._team, self._transfer = team, h5py.h5p.create(h5py.h5p.DATASET_XFER)
        self._transfer.set_dxpl_mpio(h5py.h5fd.MPIO_COLLECTIVE)
        self._file = h5py.File(path, "r+", libver="earliest", driver="mpio", comm=team.comm)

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

    def sync(self) -> None:
        self._file.flush()
        self._team.barrier()

    def close(self) -> None:
        self._file.close()


class _OffsetWriter:
    """Straight to the places in the file where HDF5 keeps the datasets."""

    def __init__(self, team: Team, path: Path) -> None:
        def locate() -> dict[str, tuple[int, tuple[int, ...]]]:
            with opened(path) as file:
                names: list[str] = []
                file.visit(names.append)
                datasets = {name: file[name] for name in names if isinstance(file[name], h5py.Dataset)}
                return {name: (dataset.id.get_offset(), dataset.shape) for name, dataset in datasets.items()}

        self._team, self._places = team, team.on_root(locate)
        self._file = SharedFile(team, path) if team.size > 1 else LocalFile(path)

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
    """For several ranks it is "mpio" where h5py can, and otherwise "mpi-io", unless PARSWSH_WRITER says."""
    usable = ["mpi-io", "mpio"] if h5py.get_config().mpi else ["mpi-io"]
    name = os.environ.get("PARSWSH_WRITER") or usable[-1]
    if name not in usable:
        raise InputError(
            f"PARSWSH_WRITER={name} cannot run with this h5py. Unset it, or choose from {', '.join(usable)}."
        )
    return name if ranks > 1 else "serial"


def open_writer(team: Team, path: Path) -> Writer:
    return _Hdf5Writer(team, path) if writer_name(team.size) == "mpio" else _OffsetWriter(team, path)

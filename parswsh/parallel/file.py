"""A file that all the ranks of a team write together."""

import errno
import os
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from parswsh.parallel.team import Team, mpi


class LocalFile:
    """For a team of one, which needs no MPI."""

    def __init__(self, path: Path) -> None:
        self._file = path.open("r+b", buffering=0)

    def write(self, offset: int, data: NDArray[Any]) -> None:
        self._file.seek(offset)
        rest = data.reshape(-1).view("u1").data
        while rest:
            rest = rest[self._file.write(rest) :]

    def sync(self) -> None:
        os.fsync(self._file.fileno())

    def close(self) -> None:
        self._file.close()


class SharedFile:
    """Through MPI-IO. Every method is collective, and a failure is an OSError, as for any other file."""

    def __init__(self, team: Team, path: Path) -> None:
        self._team, self._path = team, path
        # ROMIO would take all that stands before a colon for the name of a file system.
        name = f"ufs:{path}" if ":" in str(path) and mpi().get_vendor()[0] != "Open MPI" else str(path)
        self._file = self._checked(mpi().File.Open, team.comm, name, mpi().MODE_RDWR)

    def _checked(self, call: Any, *arguments: Any) -> Any:
        try:
            return call(*arguments)
        except mpi().Exception as error:
            raise OSError(errno.EIO, " ".join(str(error).splitlines()[-1].split()), str(self._path)) from None

    def write(self, offset: int, data: NDArray[Any]) -> None:
        status = mpi().Status()
        self._checked(self._file.Write_at_all, offset, [data, mpi().BYTE], status)
        if data.nbytes and status.Get_count(mpi().BYTE) != data.nbytes:
            raise OSError(errno.EIO, "a write was cut short", str(self._path))

    def sync(self) -> None:
        self._checked(self._file.Sync)

    def close(self) -> None:
        self._checked(self._file.Close)

"""One file that all ranks write together through MPI-IO."""

import errno
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from parswsh.parallel.team import Team, mpi


class SharedFile:
    """Every method is collective. A failure is an OSError, as it is for any other file."""

    def __init__(self, team: Team, path: Path) -> None:
        self._team, self._path = team, path
        # ROMIO would take all that stands before a colon for the name of a file system.
        name = f"ufs:{path}" if ":" in str(path) and mpi().get_vendor()[0] != "Open MPI" else str(path)
        self._file = self._checked(mpi().File.Open, team.comm, name, mpi().MODE_RDWR)

    def _checked(self, call: Any, *arguments: Any) -> Any:
        try:
            return call(*arguments)
        except mpi().Exception as error:
            raise OSError(errno.EIO, " ".join(str(error).split()), str(self._path)) from None

    def write(self, offset: int, data: NDArray[Any]) -> None:
        status = mpi().Status()
        self._checked(self._file.Write_at_all, offset, [data, mpi().BYTE], status)
        if data.nbytes and status.Get_count(mpi().BYTE) != data.nbytes:
            raise OSError(errno.EIO, "a write was cut short", str(self._path))

    def sync(self) -> None:
        self._checked(self._file.Sync)

    def close(self) -> None:
        self._checked(self._file.Close)

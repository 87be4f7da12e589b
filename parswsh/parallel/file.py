"""A file that all the ranks of a team write together, each its own part."""

import contextlib
import errno
import os
import secrets
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from numpy.typing import NDArray

from parswsh.errors import InputError
from parswsh.parallel.team import Team, mpi

#: Linux's inner code for "not supported", which some file systems let out, such as Cray's DVS.
ENOTSUPP = 524


class Place(NamedTuple):
    """Where some data go, both as HDF5 and as the system see it."""

    dataset: str
    selection: tuple[int | slice, ...]
    offset: int


def write_at(descriptor: int, offset: int, data: memoryview) -> None:
    """Writes all of `data`. After a short write, the attempt at the rest gives the reason."""
    while data:
        count = os.pwrite(descriptor, data, offset)
        if not count:
            raise OSError(errno.EIO, "a write was cut short")
        offset += count
        data = data[count:]


def sync_folder(folder: Path) -> None:
    """Makes a rename in the folder outlast a crash, where the file system can."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.EACCES, errno.EBADF, errno.ENOSYS, errno.EOPNOTSUPP, ENOTSUPP):
            raise


def check_shared(team: Team, path: Path) -> None:
    """Refuses an output that is not the same file to all ranks, as on a node's own disk."""
    if team.size == 1:
        return
    # A name that nobody has asked for yet cannot be in a node's cache of missing files.
    probe = path.with_name(team.on_root(lambda: f".parswsh-{secrets.token_hex(8)}"))

    def make() -> None:
        try:
            probe.touch()
        except OSError as error:
            raise InputError(
                f"cannot write in the folder {path.parent}: {error.strerror}. Choose another --output."
            ) from None

    team.on_root(make)
    seen = team.gather(os.access(probe, os.F_OK))
    team.on_root(lambda: probe.unlink(missing_ok=True))
    if not all(seen):
        raise InputError(
            f"the nodes do not share the folder of {path.name}: rank {seen.index(False)} does not see what rank 0 "
            "writes there. Choose an --output on a shared file system."
        )


class TeamFile:
    """An existing file, written with the system's own calls. That serves a team of one, which needs no MPI.

    A rank whose write fails keeps quiet and writes no more, until the next `sync` or `close`. There all ranks
    learn of it, close the file and raise WriteError, so none is left waiting. Only `write` is not collective.
    """

    def __init__(self, team: Team, path: Path) -> None:
        self._team = team
        self._path = path
        self._opened = contextlib.ExitStack()
        self._failure: tuple[int, str] | None = None
        with self._guarded():
            self._descriptor = os.open(path, os.O_RDWR)
            # The descriptor is also released if an exception leaves the run, and nobody closes the file.
            self._opened.callback(weakref.finalize(self, os.close, self._descriptor))
        self._agree()

    @property
    def _mpi_name(self) -> str:
        """MPI-IO would take all that stands before a colon for the name of a file system."""
        return f"/dev/fd/{self._descriptor}" if ":" in str(self._path) else str(self._path)

    @contextlib.contextmanager
    def _guarded(self) -> Iterator[None]:
        """Notes a failure for `_agree`. MPI and HDF5 report theirs as RuntimeError, too."""
        try:
            yield
        except (OSError, RuntimeError) as error:
            reason = getattr(error, "strerror", None) or " ".join(str(error).splitlines()[-1].split())
            self._failure = self._failure or (getattr(error, "errno", None) or errno.EIO, reason)

    def _agree(self) -> None:
        """Returns only if nothing has failed on any rank."""
        if not self._team.max(int(self._failure is not None)):
            return
        failures = {rank: failure for rank, failure in enumerate(self._team.gather(self._failure)) if failure}
        rank = min(failures)
        number, reason = failures[rank]
        if self._team.size > 1:
            reason += f" on rank {rank}"
        with self._guarded():
            self._opened.close()
        raise self._team.write_error(number, reason, self._path)

    def write(self, place: Place, data: NDArray[Any]) -> None:
        if not self._failure:
            with self._guarded():
                self._write(place, data)

    def sync(self) -> None:
        """Returns when all that any rank has written is on disk."""
        with self._guarded():
            self._flush()
            os.fsync(self._descriptor)  # by each rank, since MPICH's MPI_File_sync does nothing on NFS and Lustre
        self._agree()

    def close(self) -> None:
        with self._guarded():
            self._opened.close()
        self._agree()

    def _write(self, place: Place, data: NDArray[Any]) -> None:
        write_at(self._descriptor, place.offset, data.reshape(-1).view("u1").data)

    def _flush(self) -> None:
        """Hands to the system whatever a library has kept back."""


class MpiFile(TeamFile):
    """Through MPI-IO.

    Each write is independent, in MPI's sense. A rank's part is contiguous, so a collective write would gain
    nothing, and Open MPI's collective writers report success after they have failed.
    """

    def __init__(self, team: Team, path: Path) -> None:
        super().__init__(team, path)
        with self._guarded():
            self._file = mpi().File.Open(team.comm, self._mpi_name, mpi().MODE_RDWR)
        self._agree()
        self._opened.callback(self._file.Close)

    def _write(self, place: Place, data: NDArray[Any]) -> None:
        status = mpi().Status()
        self._file.Write_at(place.offset, [data, mpi().BYTE], status)
        if status.Get_count(mpi().BYTE) != data.nbytes:
            raise OSError(errno.EIO, "a write was cut short")

    def _flush(self) -> None:
        self._file.Sync()

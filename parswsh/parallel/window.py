"""Memory that the ranks of one node share, as an MPI-3 window.

A window is freed by a collective call, which Python's garbage collector cannot make. So a team has at most one, of a
fixed size, which lasts as long as its communicator. It is scratch space: nothing stays in it from one transform to the
next, and what does not fit travels in messages.
"""

from __future__ import annotations

import os
from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from parswsh.arrays import Reals
from parswsh.errors import InputError

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm, Win

#: Each rank's share, in doubles. It holds the columns of a right-hand side for as long as those fit a cache.
SEGMENT_DOUBLES = 2**19
#: MPI keeps its windows here, and its own buffers too. Touching a page for which there is no room kills the process.
SHARED_FOLDER = "/dev/shm"
#: What must be left there for MPI, and for the windows of other teams. A container often has only 64 MB in all.
_SPARE_BYTES = 256 * 2**20
_LINE_DOUBLES = 8


def windows_allowed() -> bool:
    """PARSWSH_SHARED_MEMORY=0 makes ranks use messages alone."""
    setting = os.environ.get("PARSWSH_SHARED_MEMORY") or "1"
    if setting not in ("0", "1"):
        raise InputError(
            f"PARSWSH_SHARED_MEMORY={setting} is not understood. Unset it, or set it to 0 to use messages alone."
        )
    return setting == "1"


def has_room_for_window(ranks: int) -> bool:
    """Whether this node can surely hold the window of so many ranks."""
    try:
        folder = os.statvfs(SHARED_FOLDER)
    except OSError:
        return False
    return folder.f_bavail * folder.f_frsize >= _SPARE_BYTES + 2 * 8 * SEGMENT_DOUBLES * ranks


class Window:
    """`segments` is (ranks, doubles), and every rank can read and write all of it. Every method is collective."""

    def __init__(self, comm: Intracomm, window: Win) -> None:
        self._comm = comm
        self._window = window
        self._halves_taken = 0
        memory = np.asarray(window.Shared_query(0)[0]).view(float)
        # All ranks have the window at the same place within a page, so they all skip the same.
        skipped = -memory.ctypes.data // 8 % _LINE_DOUBLES
        self.segments: Reals = memory[skipped : skipped + comm.size * SEGMENT_DOUBLES].reshape(comm.size, -1)

    @classmethod
    def allocate(cls, comm: Intracomm) -> Window | None:
        """A window for ranks that are all on one node, or None if their MPI library has none to give."""
        from mpi4py import MPI

        doubles = comm.size * SEGMENT_DOUBLES + _LINE_DOUBLES if comm.rank == 0 else 0
        try:
            window = MPI.Win.Allocate_shared(8 * doubles, 8, comm=comm)
        except (MPI.Exception, NotImplementedError):  # as where Open MPI is told to use another component than `sm`
            return None
        window.Lock_all(MPI.MODE_NOCHECK)
        made = cls(comm, window)
        _open_windows().append(made)
        return made

    def fence(self) -> None:
        """Waits for all ranks. What any has written before is then seen by all, and none is still reading."""
        self._check_open()
        self._window.Sync()
        self._comm.Barrier()
        self._window.Sync()

    def next_half(self) -> int:
        """0 and 1 in turn. Ranks that write one half of their segments, fence and read it need no second fence."""
        self._check_open()
        self._halves_taken += 1
        return self._halves_taken % 2

    def free(self) -> None:
        """Gives the memory back, unless that has been done."""
        if self._window:
            self._window.Unlock_all()
            self._window.Free()
            _open_windows().remove(self)

    def _check_open(self) -> None:
        if not self._window:
            raise RuntimeError("the communicator has been freed: keep it while its transforms and fields are in use")


@cache
def _open_windows() -> list[Window]:
    """Those that `MPI.Finalize` must free first of all: Open MPI crashes if they wait for their communicators."""
    from mpi4py import MPI

    windows: list[Window] = []

    def free_all(*_: object) -> None:
        while windows:
            windows[-1].free()

    MPI.COMM_SELF.Set_attr(MPI.Comm.Create_keyval(delete_fn=free_all), None)
    return windows

"""The reduction that adds up the slices' sums, and its transpose."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest

import numpy as np

from parswsh.arrays import Reals
from parswsh.parallel.exchange import bytes_sent, messages_sent
from parswsh.parallel.team import Team, mpi

#: One collective takes chunks up to this many doubles, far below the 2³¹ that MPI can count.
ROUND_DOUBLES = 2**21


@dataclass(frozen=True)
class Chunk:
    """The first `width` doubles of some rows of an array (rows, fields, doubles)."""

    rows: slice
    width: int

    def of(self, array: Reals) -> Reals:
        return array[self.rows, :, : self.width]


class _Round:
    """One collective, with at most one chunk of each owner, packed in the order of the owners."""

    def __init__(self, chunks: dict[int, Chunk], array: Reals, team: Team, memory: Reals) -> None:
        everyone = [chunks.get(owner, Chunk(slice(0, 0), 0)) for owner in range(team.size)]
        self.counts = [chunk.of(array).size for chunk in everyone]
        self.first_rows = [chunk.rows.start for chunk in everyone]
        self.row_counts = [chunk.rows.stop - chunk.rows.start for chunk in everyone]
        *places, rest = np.split(memory, np.cumsum(self.counts))
        self.packed, self.total = memory[: sum(self.counts)], rest[: self.counts[team.rank]]
        views = {owner: chunk.of(array) for owner, chunk in chunks.items()}
        #: For each owner, its chunk where it lies and where it is packed.
        self.copies = {owner: (view, places[owner].reshape(view.shape)) for owner, view in views.items()}


class Reduction:
    """Adds up some chunks of an array over a team, each on its owner; and the transpose, which gives them to all.

    `chunks[r]` are those of rank r. A chunk must cover all that the other ranks add to its rows, or read of them.
    The chunks travel in rounds, through a buffer that stays in cache:

        array    0 0 0 0 0 0 .        first round     0 0 0 0 0 0 1 1 1 1
                 0 0 0 0 0 . .        second round    0 0 0 0 0 1 1
                 1 1 1 1 . . .
                 1 1 . . . . .
    """

    def __init__(self, team: Team, array: Reals, chunks: Sequence[Sequence[Chunk]]) -> None:
        self._team, self._array = team, array
        rounds: list[dict[int, Chunk]] = []
        for turn in zip_longest(*([chunk for chunk in own if chunk.width] for own in chunks)):
            room = 0
            for owner, chunk in enumerate(turn):
                if chunk is not None:
                    if chunk.of(array).size > room:
                        rounds.append({})
                        room = ROUND_DOUBLES
                    rounds[-1][owner] = chunk
                    room -= chunk.of(array).size
        largest = max((sum(chunk.of(array).size for chunk in found.values()) for found in rounds), default=0)
        memory = np.empty(2 * largest)
        self._rounds = [_Round(found, array, team, memory) for found in rounds]

    def add_up(self) -> None:
        """Each rank's own chunks become the sum of those chunks over all ranks."""
        comm, rank = self._team.comm, self._team.rank
        for turn in self._rounds:
            for chunk, packed in turn.copies.values():
                packed[:] = chunk
            comm.Reduce_scatter(turn.packed, turn.total, turn.counts)
            if rank in turn.copies:
                chunk = turn.copies[rank][0]
                chunk[:] = turn.total.reshape(chunk.shape)
            bytes_sent["reduction"] += turn.packed.nbytes - turn.total.nbytes
            messages_sent["reduction"] += len(turn.copies) - (rank in turn.copies)

    def share(self) -> None:
        """Every chunk becomes its owner's."""
        comm, rank = self._team.comm, self._team.rank
        for turn in self._rounds:
            if rank in turn.copies:
                chunk, packed = turn.copies[rank]
                packed[:] = chunk
                self._count_shared(packed.nbytes)
            comm.Allgatherv(mpi().IN_PLACE, [turn.packed, turn.counts])
            for owner, (chunk, packed) in turn.copies.items():
                if owner != rank:
                    chunk[:] = packed

    def share_whole_rows(self) -> None:
        """Like `share`, but it sends the chunks' whole rows, from where they lie: more bytes, and no copies."""
        comm, rank, row_doubles = self._team.comm, self._team.rank, self._array[:1].size
        row = mpi().DOUBLE.Create_contiguous(row_doubles).Commit()  # so that MPI counts rows
        for turn in self._rounds:
            comm.Allgatherv(mpi().IN_PLACE, [self._array, (turn.row_counts, turn.first_rows), row])
            if rank in turn.copies:
                self._count_shared(8 * row_doubles * turn.row_counts[rank])
        row.Free()

    def _count_shared(self, size: int) -> None:
        bytes_sent["reduction"] += size * (self._team.size - 1)
        messages_sent["reduction"] += self._team.size - 1

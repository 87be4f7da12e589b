"""Collectives on large arrays. Each is set up once, and then moves all its fields in one call."""

import weakref
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from parswsh.arrays import Complexes, Reals
from parswsh.parallel.team import Team, mpi

#: The bytes that this process has handed to other ranks, by kind of collective.
bytes_sent: Counter[str] = Counter()


@dataclass(frozen=True)
class Part:
    """Some runs of columns, in the first `rows` rows of a contiguous complex array that is `width` wide."""

    columns: Sequence[range]
    rows: int
    width: int

    @classmethod
    def block(cls, start: int, rows: int, width: int) -> "Part":
        """A stretch with no gaps."""
        return cls([range(start, start + width)], rows, width)

    @property
    def size(self) -> int:
        return self.rows * sum(map(len, self.columns))

    def datatype(self) -> Any:
        # Offsets are 64-bit byte addresses, and a message is one of these, so no count can overflow.
        item = mpi().C_DOUBLE_COMPLEX
        columns = [run for run in self.columns if run]
        offsets = [16 * run.start for run in columns]
        row = item.Create_hindexed([len(run) for run in columns], offsets)
        whole = row.Create_hvector(self.rows, 1, 16 * self.width).Commit()
        row.Free()
        return whole


def _free(datatypes: list[Any]) -> None:
    if not mpi().Is_finalized():
        for datatype in datatypes:
            datatype.Free()


class _Side:
    """One end of an exchange, as MPI's counts and datatypes."""

    def __init__(self, parts: Sequence[Part], rank: int) -> None:
        datatypes = [part.datatype() if part.size else mpi().BYTE for part in parts]
        weakref.finalize(self, _free, [made for made, part in zip(datatypes, parts, strict=True) if part.size])
        counts = [int(part.size > 0 and other != rank) for other, part in enumerate(parts)]
        self.own, self.others = (min(parts[rank].size, 1), datatypes[rank]), (counts, [0] * len(parts), datatypes)
        self.foreign_bytes = 16 * (sum(part.size for part in parts) - parts[rank].size)


class Exchange:
    """An all-to-all: `near[r]` of this rank's first array goes to rank r, and `far[r]` of its second comes from r."""

    def __init__(self, team: Team, name: str, near: Sequence[Part], far: Sequence[Part]) -> None:
        self._team, self._name = team, name
        self._near, self._far = _Side(near, team.rank), _Side(far, team.rank)

    def there(self, near: Complexes, far: Complexes) -> None:
        self._move(near, self._near, far, self._far)

    def back(self, far: Complexes, near: Complexes) -> None:
        self._move(far, self._far, near, self._near)

    def _move(self, source: Complexes, sent: _Side, target: Complexes, received: _Side) -> None:
        comm, rank = self._team.comm, self._team.rank
        if sent.own[0]:  # inside the collective, MPICH copies a rank's own part several times slower
            comm.Sendrecv([source, *sent.own], rank, recvbuf=[target, *received.own], source=rank)
        comm.Alltoallw([source, *sent.others], [target, *received.others])
        bytes_sent[self._name] += sent.foreign_bytes


class Redistribution:
    """Copies modes from the ranks that hold them to the ranks that want them, which may overlap.

    `held[r]` and `wanted[r]` are the global indices of the columns of rank r's source and target. Columns
    that nobody holds are left as they are.
    """

    def __init__(self, team: Team, fields: int, held: Sequence[range], wanted: Sequence[range]) -> None:
        def part(of: range, shared_with: range) -> Part:
            first, end = max(of.start, shared_with.start), min(of.stop, shared_with.stop)
            return Part([range(first - of.start, max(first, end) - of.start)], fields, len(of))

        near = [part(held[team.rank], other) for other in wanted]
        far = [part(wanted[team.rank], other) for other in held]
        self._exchange = Exchange(team, "degrees", near, far) if team.size > 1 else None
        self._source, self._target = (slice(p.columns[0].start, p.columns[0].stop) for p in (near[0], far[0]))

    def __call__(self, source: Complexes, target: Complexes) -> None:
        if self._exchange:
            self._exchange.there(np.ascontiguousarray(source), target)
        else:
            target[:, self._target] = source[:, self._source]


class Reduction:
    """Sums an array over a team and deals out its rows; and the transpose, which gathers them on every rank.

    `rounds` says which rows each rank gets, one collective at a time.
    """

    def __init__(self, team: Team, rounds: list[list[slice]], row_doubles: int) -> None:
        self._team = team
        self._rounds: list[tuple[slice, slice, list[int]]] = []
        kept = 0
        for parts in rounds:
            counts = [(part.stop - part.start) * row_doubles for part in parts]
            whole = slice(parts[0].start * row_doubles, parts[-1].stop * row_doubles)
            self._rounds.append((whole, slice(kept, kept + counts[team.rank]), counts))
            kept += counts[team.rank]

    def scatter_sum(self, partial: Reals, own: Reals) -> None:
        for whole, mine, counts in self._rounds:
            self._team.comm.Reduce_scatter(partial.reshape(-1)[whole], own.reshape(-1)[mine], counts)
        bytes_sent["reduction"] += partial.nbytes - own.nbytes

    def gather(self, own: Reals, everything: Reals) -> None:
        for whole, mine, counts in self._rounds:
            self._team.comm.Allgatherv(own.reshape(-1)[mine], [everything.reshape(-1)[whole], counts])
        bytes_sent["reduction"] += own.nbytes * (self._team.size - 1)

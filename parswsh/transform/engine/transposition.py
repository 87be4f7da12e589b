"""The all-to-all between whole columns, for the FFTs in θ, and whole rings, for those in φ.

        columns, by order                  rings, in runs                   rings, interleaved
    θ ↓ 0 0 . . . . . .                    0 0 . . . . . .                  0 0 . . . . . .
      | 0 0 1 1 1 1 . .                    0 0 0 0 0 0 . .                  1 1 1 1 1 1 . .
      | 0 0 1 1 1 1 0 0         ⇄          0 0 0 0 0 0 0 0        or        0 0 0 0 0 0 0 0
      | 0 0 1 1 1 1 . .                    1 1 1 1 1 1 . .                  1 1 1 1 1 1 . .
      | 0 0 . . . . . .                    1 1 . . . . . .                  0 0 . . . . . .
      +---------------→ |m|

A ring holds only |m| up to about lmax sin θ. On many ranks, the dots do not travel.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from parswsh.arrays import Complexes, Integers
from parswsh.parallel import layout as layouts
from parswsh.parallel.exchange import AllToAll, Part, all_to_all
from parswsh.parallel.layout import Layout, ring_share, runs
from parswsh.parallel.team import Team
from parswsh.transform.kernels.stages import Rings

#: A pair of orders has four columns: +m and -m of each.
_COLUMNS = 4


@dataclass(frozen=True)
class RingRoute:
    """From this rank's columns to its rings, for one number of fields. All of it lies in one stretch of memory:

        | own sheets, on all rings | each rank's sheets, on this rank's rings |
          departures                 arrivals

    A sheet is an array (rings, fields, columns). `rings` says where each order is, so nothing is unpacked.
    Where this rank's rings are one run, it points into the own sheets too, and these are not moved at all.
    """

    sheets: list[Complexes]
    departures: Complexes
    exchange: AllToAll | None
    arrivals: Complexes
    rings: Rings


class Transposition:
    """Lays out the routes to the rings. A rank keeps its columns in sheets, each of which travels whole or not at all
    to a ring: one sheet for each run of its orders where messages are trimmed, and otherwise a single one.
    """

    def __init__(self, layout: Layout, team: Team, n_theta: int, interleaved: bool) -> None:
        self._team, self._n_theta, self._pairs = team, n_theta, layout.pairs
        self.trims = layout.ranks >= layouts.FEWEST_RANKS_TO_TRIM
        ranks = range(layout.ranks)
        self._shares = [range(n_theta)[ring_share(n_theta, layout.ranks, rank, interleaved)] for rank in ranks]
        owned = [runs(layout.own_pairs(rank)) for rank in ranks]
        #: For each rank, the runs of pairs in each of its sheets.
        self._sheets = [[[run] for run in own] if self.trims else [own] * bool(own) for own in owned]

    def place_of(self, pairs: range) -> tuple[int, slice]:
        """The sheet and the columns of a run of this rank's own pairs."""
        for sheet, held in enumerate(self._sheets[self._team.rank]):
            first = 0
            for run in held:
                if pairs.start in run:
                    first += pairs.start - run.start
                    return sheet, slice(_COLUMNS * first, _COLUMNS * (first + len(pairs)))
                first += len(run)
        raise ValueError(f"the pairs {pairs} belong to another rank")

    def route(self, fields: int, reach: Integers | None, allocate: Callable[[int], Complexes]) -> RingRoute:
        """The route that carries at least the first `reach[j]` orders of each ring j, or else all of them."""
        rank, own_rings = self._team.rank, self._shares[self._team.rank]
        in_place = own_rings.step == 1
        bands = self._bands(reach)

        def carried(sheet: list[range], sender: int, receiver: int) -> range:
            share = self._shares[receiver]
            return range(0) if sender == receiver and in_place else _within(share, *bands[sheet[0].start])

        own_starts = np.cumsum([0, *(self._n_theta * fields * _width(sheet) for sheet in self._sheets[rank])]).tolist()
        end = arrivals_start = own_starts[-1]
        near: list[list[Part]] = [[] for _ in self._shares]
        far: list[list[Part]] = [[] for _ in self._shares]
        pieces = []
        for other, sheets in enumerate(self._sheets):
            for sheet, start in zip(self._sheets[rank], own_starts, strict=False):
                rings, row = carried(sheet, rank, other), fields * _width(sheet)
                first = start + rings.start * row
                near[other].append(Part([range(first, first + row)], len(rings), rings.step * row))
            for i, sheet in enumerate(sheets):
                rings, row = carried(sheet, other, rank), fields * _width(sheet)
                if other == rank and in_place:
                    pieces += _pieces(sheet, own_starts[i] + own_rings.start * row)
                    continue
                skipped = (rings.start - own_rings.start) // own_rings.step
                far[other].append(Part.block(end - arrivals_start + skipped * row, len(rings), row))
                pieces += _pieces(sheet, end)
                end += len(own_rings) * row

        def size(sender: int, receiver: int) -> int:
            return fields * sum(_width(sheet) * len(carried(sheet, sender, receiver)) for sheet in self._sheets[sender])

        def sizes(senders: Integers, receivers: Integers) -> Integers:
            return np.array([[size(sender, receiver) for receiver in receivers] for sender in senders])

        memory = allocate(end)
        total = fields * _COLUMNS * sum(last - first for first, last in bands)
        ranks = self._team.size
        return RingRoute(
            sheets=[sheet.reshape(self._n_theta, fields, -1) for sheet in np.split(memory, own_starts[1:])[:-1]],
            departures=memory[:arrivals_start],
            exchange=all_to_all(self._team, "rings", near, far, sizes, total, ranks) if ranks > 1 else None,
            arrivals=memory[arrivals_start:],
            rings=Rings(memory, np.array(sorted(pieces), dtype=np.int64).ravel(), fields),
        )

    def _bands(self, reach: Integers | None) -> list[tuple[int, int]]:
        """For each pair, the first ring that holds it, and the end of those that do."""
        if reach is None:
            return [(0, self._n_theta)] * self._pairs
        orders = 2 * np.arange(self._pairs)
        north, south = (np.searchsorted(np.maximum.accumulate(r), orders, side="right") for r in (reach, reach[::-1]))
        return list(zip(north.tolist(), np.maximum(north, self._n_theta - south).tolist(), strict=True))


def _width(sheet: list[range]) -> int:
    return _COLUMNS * sum(map(len, sheet))


def _within(rings: range, first: int, end: int) -> range:
    """Those of some rings that lie from `first` up to `end`."""
    return rings[len(range(rings.start, first, rings.step)) : len(range(rings.start, end, rings.step))]


def _pieces(sheet: list[range], base: int) -> list[tuple[int, int, int, int]]:
    """The entries of `Rings.pieces` for a sheet that starts at `base`."""
    firsts = base + _COLUMNS * np.cumsum([0, *map(len, sheet[:-1])])
    return [(2 * run.start, 2 * run.stop, first, _width(sheet)) for run, first in zip(sheet, firsts, strict=True)]

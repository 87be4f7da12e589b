"""How the arrays of a transform travel between its stages, and the buffers that they travel in.

    own modes → all-to-all in the row → patch modes → sums → partial series → reduction in the group
    → own series → FFT in θ → columns → all-to-all → rings → FFT in φ

Where a step has one rank, the arrays on its two sides are the same array.
"""

import math
from dataclasses import dataclass

import numpy as np

from parswsh.arrays import Complexes, Integers, Reals, aligned_zeros
from parswsh.harmonics.modes import mode_labels
from parswsh.parallel.exchange import Exchange, Part, Reduction
from parswsh.parallel.layout import Layout, runs
from parswsh.parallel.team import Team
from parswsh.transform.stages import Patch, Rings


@dataclass(frozen=True)
class SumsRoute:
    """From this rank's modes to its series, for one number of fields."""

    modes_to_patch: Exchange | None
    patch_modes: Complexes
    partial_series: Reals
    reduction: Reduction | None
    own_series: Reals


@dataclass(frozen=True)
class RingsRoute:
    """From this rank's columns to its rings, for one number of fields."""

    columns: Complexes
    exchange: Exchange | None
    arrivals: Complexes
    rings: Rings


def _orders_of(pairs: Integers) -> Integers:
    return (2 * pairs[:, None] + np.arange(2)).ravel()


class Routes:
    """This rank's routes. They share their memory, which grows to fit the largest batch so far."""

    def __init__(self, layout: Layout, team: Team, n_theta: int, series_width: int) -> None:
        self._layout, self._team, self._n_theta, self._width = layout, team, n_theta, series_width
        row, self._group = divmod(team.rank, layout.groups)
        self._row_team = team.split(("row", layout.groups), row)
        self._group_team = team.split(("group", layout.groups), self._group)
        self.group_pairs = layout.group_pairs(self._group)
        self.own_orders = _orders_of(layout.own_pairs(team.rank))
        self._sums: dict[int, SumsRoute] = {}
        self._rings: dict[tuple[int, bool], RingsRoute] = {}
        self._memory: dict[str, Reals] = {}

        # The patch holds the group's modes of the row's degrees, in the usual order.
        self._degrees = layout.summed_degrees(team.rank)
        self._orders = _orders_of(self.group_pairs)
        self._orders_of_degree = np.searchsorted(self._orders, self._degrees, side="right")
        self._has_zero = int(not layout.half and 0 in self._orders[:1])
        self._degree_starts = np.concatenate([[0], np.cumsum(2 * self._orders_of_degree - self._has_zero)])

    def patches(self, pairs: Integers) -> list[tuple[slice, Patch]]:
        """Some of the group's pairs as patches, each with its rows of the partial series."""
        found = []
        centres = self._degree_starts[:-1] + self._orders_of_degree
        for run in runs(pairs):
            orders = range(2 * int(run.start), 2 * int(run.stop))
            row = int(np.searchsorted(self._orders, orders.start))
            skipped = orders.start - row
            plus, minus = centres - self._has_zero - skipped, centres - 1 + skipped
            patch = Patch(self._degrees, orders, plus, minus, int(self._degree_starts[-1]))
            found.append((slice(row, row + len(orders)), patch))
        return found

    def sums(self, fields: int) -> SumsRoute:
        if fields not in self._sums:
            self._sums[fields] = self._sums_route(fields)
        return self._sums[fields]

    def rings(self, fields: int, spare: bool = False) -> RingsRoute:
        """A spare route has memory of its own, so it can be filled while another is read."""
        if (fields, spare) not in self._rings:
            self._rings[fields, spare] = self._rings_route(fields, spare)
        return self._rings[fields, spare]

    def _buffer(self, name: str, *shape: int) -> Reals:
        size = math.prod(shape)
        if name not in self._memory or len(self._memory[name]) < size:
            if self._memory.pop(name, None) is not None:
                self._sums.clear()  # they hold on to the old memory
                self._rings.clear()
            self._memory[name] = aligned_zeros(size)
        return self._memory[name][:size].reshape(shape)

    def _sums_route(self, fields: int) -> SumsRoute:
        grouped, rounds = self._layout.groups > 1, self._layout.rounds(self._group)
        patch = self._buffer("patch", fields, 2 * self._degree_starts[-1] * grouped).view(complex)
        partial = own = self._buffer("partial", len(self._orders), fields, self._width)
        reduction = None
        if self._layout.slices > 1:
            own = self._buffer("own", len(self.own_orders), fields, self._width)
            reduction = Reduction(self._group_team, rounds, 2 * fields * self._width)
        return SumsRoute(self._modes_to_patch(fields) if grouped else None, patch, partial, reduction, own)

    def _rings_route(self, fields: int, spare: bool) -> RingsRoute:
        """Columns are contiguous for each destination, and stay so on arrival: MPI is several times faster that way.

        This rank's own columns are not moved at all.
        """
        layout, rank = self._layout, self._team.rank
        shares = [layout.own_rings(self._n_theta, other) for other in range(layout.ranks)]
        rows = [range(fields * share.start, fields * share.stop) for share in shares]
        width = 2 * len(self.own_orders)
        end = arrivals_start = fields * self._n_theta * width
        sent, received, pieces = [], [], []
        for other in range(layout.ranks):
            pairs, is_other = layout.own_pairs(other), other != rank
            base, size = (end, 4 * len(pairs) * len(rows[rank])) if is_other else (rows[rank].start * width, 0)
            for run in runs(pairs):
                pieces += [2 * run.start, 2 * run.stop, base + 4 * np.searchsorted(pairs, run.start), 4 * len(pairs)]
            sent.append(Part.block(rows[other].start * width, len(rows[other]) * is_other, width))
            received.append(Part.block(end - arrivals_start, len(rows[rank]) * is_other, 4 * len(pairs)))
            end += size
        memory = self._buffer("spare rings" if spare else "rings", 2 * end).view(complex)
        return RingsRoute(
            columns=memory[:arrivals_start].reshape(self._n_theta, fields, width),
            exchange=Exchange(self._team, "rings", sent, received) if layout.ranks > 1 else None,
            arrivals=memory[arrivals_start:],
            rings=Rings(memory, np.array(pieces, dtype=np.int64), fields),
        )

    def _modes_to_patch(self, fields: int) -> Exchange:
        layout, rank = self._layout, self._team.rank
        pair_of_mode = np.abs(mode_labels(layout.own_degrees(rank), layout.half)[1]).astype(int) // 2
        near, far = [], []
        for group in range(layout.groups):
            theirs = np.flatnonzero(np.isin(pair_of_mode, layout.group_pairs(group), kind="table"))
            near.append(Part(runs(theirs), fields, len(pair_of_mode)))
            degrees = layout.own_degrees(rank - self._group + group)
            first, end = self._degree_starts[[degrees.start - self._degrees.start, degrees.stop - self._degrees.start]]
            far.append(Part([range(first, end)], fields, int(self._degree_starts[-1])))
        return Exchange(self._row_team, "modes", near, far)

"""The modes that a rank sums, and how they reach it from the ranks that hold them."""

from functools import cached_property
from itertools import pairwise

import numpy as np

from parswsh.arrays import Complexes, Integers, Reals
from parswsh.harmonics.modes import mode_labels
from parswsh.parallel.exchange import AllToAll, Part, all_to_all
from parswsh.parallel.layout import Layout, orders_of, runs
from parswsh.parallel.team import Team
from parswsh.transform.kernels.stages import Patch


class PatchModes:
    """This rank's patch of the pyramid: its group's orders of its slice's degrees, packed by rising l and then m.

    For a slice with the degrees 2 and 3, and two groups with the orders {0, 1} and {2, 3}:

        own modes, rank 0    (2,-2) (2,-1) (2,0) (2,1) (2,2)
                   rank 1    (3,-3) (3,-2) (3,-1) (3,0) (3,1) (3,2) (3,3)
        patch,     rank 0    (2,-1) (2,0) (2,1) (3,-1) (3,0) (3,1)
                   rank 1    (2,-2) (2,2) (3,-3) (3,-2) (3,2) (3,3)

    Every mode is in exactly one patch. With one group, a rank's patch is its own modes.
    """

    def __init__(self, layout: Layout, team: Team) -> None:
        self._layout, self._team = layout, team
        self._degrees = layout.summed_degrees(team.rank)
        self.pairs = layout.group_pairs(team.rank % layout.groups)
        self.orders = orders_of(self.pairs)
        self._starts = self._degree_starts(team.rank)
        self.count = int(self._starts[-1])
        self._exchanges: dict[int, AllToAll] = {}

    def _degree_starts(self, rank: int) -> Integers:
        """Where each degree starts in a rank's patch, and where the last one ends."""
        layout = self._layout
        orders = orders_of(layout.group_pairs(rank % layout.groups))
        counts = 2 * np.searchsorted(orders, layout.summed_degrees(rank), side="right") - self._has_zero(orders)
        return np.concatenate([[0], np.cumsum(counts)])

    def _has_zero(self, orders: Integers) -> int:
        """Whether one of the orders is m = 0, which has no partner -m."""
        return int(not self._layout.half and 0 in orders[:1])

    @cached_property
    def labels(self) -> tuple[Reals, Reals]:
        """l and m of each mode of the patch."""
        half, counts = self._layout.half / 2, np.diff(self._starts)
        sizes = self.orders + half
        all_m = np.concatenate([-sizes[self._has_zero(self.orders) :][::-1], sizes])
        l = np.repeat(np.array(self._degrees) + half, counts)
        m = all_m[np.arange(self.count) + np.repeat((len(all_m) - counts) // 2 - self._starts[:-1], counts)]
        l.flags.writeable = m.flags.writeable = False
        return l, m

    def pieces(self, pairs: Integers) -> list[tuple[slice, Patch]]:
        """Some of the group's pairs, run by run as the sums take them, each with its rows of the series."""
        found = []
        centres = self._starts[:-1] + np.searchsorted(self.orders, self._degrees, side="right")
        for run in runs(pairs):
            orders = range(2 * int(run.start), 2 * int(run.stop))
            row = int(np.searchsorted(self.orders, orders.start))
            skipped = orders.start - row
            plus, minus = centres - self._has_zero(self.orders) - skipped, centres - 1 + skipped
            found.append((slice(row, row + len(orders)), Patch(self._degrees, orders, plus, minus, self.count)))
        return found

    def fetch(self, own: Complexes, patch: Complexes) -> None:
        """Fills the patch, (fields, count), from the modes that the ranks hold."""
        self._exchange(len(own)).there(own, patch)

    def hand_back(self, patch: Complexes, own: Complexes) -> None:
        self._exchange(len(own)).back(patch, own)

    def _exchange(self, fields: int) -> AllToAll:
        if fields not in self._exchanges:
            self._exchanges[fields] = self._new_exchange(fields)
        return self._exchanges[fields]

    def _new_exchange(self, fields: int) -> AllToAll:
        layout, ranks = self._layout, range(self._team.size)
        group_of_pair = np.empty(layout.pairs, dtype=np.int32)
        for group in range(layout.groups):
            group_of_pair[layout.group_pairs(group)] = group
        own = layout.own_modes(self._team.rank)
        own_m = mode_labels(layout.own_degrees(self._team.rank), layout.half)[1]
        group_of_mode = group_of_pair[np.abs(own_m).astype(int) // 2]

        def own_modes_in(summer: int) -> list[range]:
            summed = layout.modes_of(layout.summed_degrees(summer))
            first, end = (max(mode - own.start, 0) for mode in (summed.start, summed.stop))
            return runs(first + np.flatnonzero(group_of_mode[first:end] == summer % layout.groups))

        held_from = np.array([*(layout.own_degrees(rank).start for rank in ranks), layout.degrees])

        def shares_of(summer: int) -> Integers:
            """Where the modes of each rank start in a patch, and where those of the last end."""
            degrees = layout.summed_degrees(summer)
            return self._degree_starts(summer).take(held_from - degrees.start, mode="clip")

        def sizes(holders: Integers, summers: Integers) -> Integers:
            return fields * np.transpose([np.diff(shares_of(summer))[holders] for summer in summers])

        near = [Part(own_modes_in(rank), fields, len(own)) for rank in ranks]
        far = [Part([range(first, end)], fields, self.count) for first, end in pairwise(shares_of(self._team.rank))]
        total = fields * layout.modes_below(layout.degrees)
        return all_to_all(self._team, "modes", near, far, sizes, total, partners=layout.groups)

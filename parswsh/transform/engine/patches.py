"""The modes that a rank sums, and how they reach it from the ranks that hold them."""

from functools import cached_property
from itertools import pairwise

import numpy as np

from parswsh.arrays import Complexes, Integers, Reals
from parswsh.harmonics.modes import mode_labels
from parswsh.parallel.exchange import AllToAll, Part, all_to_all
from parswsh.parallel.layout import Layout, runs
from parswsh.parallel.team import Team
from parswsh.transform.kernels.stages import Patch


class PatchModes:
    """This rank's patch of the modes: its group's orders of its slice's degrees, packed by rising l and then m.

    For a slice with the degrees 2 and 3, and two groups with the orders {0, 1} and {2, 3}:

        own modes, rank 0    (2,-2) (2,-1) (2,0) (2,1) (2,2)
                   rank 1    (3,-3) (3,-2) (3,-1) (3,0) (3,1) (3,2) (3,3)
        patch,     rank 0    (2,-1) (2,0) (2,1) (3,-1) (3,0) (3,1)
                   rank 1    (2,-2) (2,2) (3,-3) (3,-2) (3,2) (3,3)

    Every mode is in exactly one patch. With one group, a rank's patch is its own modes.
    """

    def __init__(self, layout: Layout, team: Team) -> None:
        self._layout = layout
        self._team = team
        self._degrees = layout.summed_degrees(team.rank)
        self.orders = layout.group_orders(team.rank % layout.groups)
        self._starts = self._degree_starts(team.rank)
        self.count = int(self._starts[-1])
        self._exchanges: dict[int, AllToAll] = {}

    def _degree_starts(self, rank: int) -> Integers:
        """Where each degree starts in a rank's patch, and where the last one ends."""
        layout = self._layout
        orders = layout.group_orders(rank % layout.groups)
        counts = 2 * np.searchsorted(orders, layout.summed_degrees(rank), side="right") - self._has_zero(orders)
        return np.concatenate([[0], np.cumsum(counts)])

    def _has_zero(self, orders: Integers) -> int:
        """Whether one of the orders is m = 0, which has no partner -m."""
        return int(not self._layout.half and 0 in orders[:1])

    @cached_property
    def labels(self) -> tuple[Reals, Reals]:
        """l and m of each mode of the patch."""
        offset = self._layout.half / 2
        counts = np.diff(self._starts)
        l = np.repeat(np.array(self._degrees) + offset, counts)
        # Each degree has a middle part of all the group's m.
        positive = self.orders + offset
        all_m = np.concatenate([-positive[self._has_zero(self.orders) :][::-1], positive])
        first_m = (len(all_m) - counts) // 2
        m = all_m[np.arange(self.count) + np.repeat(first_m - self._starts[:-1], counts)]
        l.flags.writeable = False
        m.flags.writeable = False
        return l, m

    def pieces(self, orders: Integers) -> list[tuple[slice, Patch]]:
        """Some of the group's orders, run by run as the sums take them, each with its rows of the series."""
        found = []
        centres = self._starts[:-1] + np.searchsorted(self.orders, self._degrees, side="right")
        for run in runs(orders):
            row = int(np.searchsorted(self.orders, run.start))
            of_other_groups = run.start - row
            plus = centres - self._has_zero(self.orders) - of_other_groups
            minus = centres - 1 + of_other_groups
            found.append((slice(row, row + len(run)), Patch(self._degrees, run, plus, minus, self.count)))
        return found

    def fetch(self, own: Complexes, patch: Complexes) -> None:
        """Fills the patch, (fields, count), from the modes that the ranks hold."""
        self._exchange(len(own)).there(own, patch)

    def hand_back(self, patch: Complexes, own: Complexes) -> None:
        """The inverse of `fetch`."""
        self._exchange(len(own)).back(patch, own)

    def _exchange(self, fields: int) -> AllToAll:
        if fields not in self._exchanges:
            self._exchanges[fields] = self._new_exchange(fields)
        return self._exchanges[fields]

    def _new_exchange(self, fields: int) -> AllToAll:
        layout = self._layout
        ranks = range(self._team.size)
        own = layout.own_modes(self._team.rank)

        group_of_order = np.empty(layout.orders, dtype=np.int32)
        for group in range(layout.groups):
            group_of_order[layout.group_orders(group)] = group
        _, own_m = mode_labels(layout.own_degrees(self._team.rank), layout.half)
        group_of_mode = group_of_order[np.abs(own_m).astype(int)]
        first_degrees = np.array([*(layout.own_degrees(rank).start for rank in ranks), layout.degrees])

        def own_modes_in_patch_of(rank: int) -> list[range]:
            summed = layout.modes_of(layout.summed_degrees(rank))
            first = max(summed.start - own.start, 0)
            end = max(summed.stop - own.start, 0)
            return runs(first + np.flatnonzero(group_of_mode[first:end] == rank % layout.groups))

        def starts_in_patch_of(rank: int) -> Integers:
            """Where the modes that each rank holds start in a patch, and where those of the last end."""
            return self._degree_starts(rank).take(first_degrees - layout.summed_degrees(rank).start, mode="clip")

        def sizes(senders: Integers, receivers: Integers) -> Integers:
            return fields * np.transpose([np.diff(starts_in_patch_of(rank))[senders] for rank in receivers])

        departures = [Part(own_modes_in_patch_of(rank), fields, len(own)) for rank in ranks]
        bounds = pairwise(starts_in_patch_of(self._team.rank))
        arrivals = [Part([range(first, end)], fields, self.count) for first, end in bounds]
        total = fields * layout.modes_below(layout.degrees)
        return all_to_all(self._team, "modes", departures, arrivals, sizes, total, partners=layout.groups)

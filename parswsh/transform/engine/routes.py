"""How the arrays of a transform travel between its stages, and the memory that they travel in.

    patch         the modes that a rank sums                    `patches.py`
    series        their Fourier series in θ, slice by slice     `SeriesRoute`, below
    columns       each order's values on the rings              `transposition.py`

Where a step has one rank, the arrays on its two sides are the same array.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from parswsh.arrays import Complexes, Integers, Reals, aligned_zeros
from parswsh.harmonics.grid import Grid
from parswsh.parallel.layout import Layout, runs
from parswsh.parallel.reduction import Chunk, reduction_of
from parswsh.parallel.team import Team
from parswsh.parallel.window import SEGMENT_DOUBLES
from parswsh.transform.engine.patches import PatchModes
from parswsh.transform.engine.steps import Step, fixed
from parswsh.transform.engine.transposition import RingRoute, Transposition
from parswsh.transform.kernels.reach import backward_reach, forward_reach, series_reach

#: A reduction takes about this much of each owner's series at a time, so that its copies stay in cache.
_CHUNK_BYTES = 256 * 1024
#: The real and the imaginary part, of +m and of -m.
_DOUBLES_IN_FREQUENCY = 4
#: The complex numbers of a rank's segment of a window that the two routes of a product take. Up to three times as many
#: fields go to the grid as come back.
_MAIN_PART = range(3 * SEGMENT_DOUBLES // 8)
_SPARE_PART = range(_MAIN_PART.stop, SEGMENT_DOUBLES // 2)


@dataclass(frozen=True)
class SeriesRoute:
    """From the sums of a patch to the series of this rank's own orders, for one number of fields.

    `series` is (the group's orders, fields, width). The sums fill all its rows with what this slice adds. The steps
    `add_up` complete the rows of the own orders where they lie, and `share` is their transpose. Only the disc of each
    slice travels:

        q ↑ 1 1 1 . . .       0: both slices add to it
          | 0 0 1 1 1 .       1: only the upper slice does, so it travels only if the lower one owns the order
          | 0 0 0 0 1 1       .: zero
          | 0 0 0 0 1 1
          +-----------→ |m|
    """

    series: Reals
    add_up: list[Step]
    share: list[Step]


class Routes:
    """This rank's routes. They share their memory, which grows to fit the largest batch so far."""

    def __init__(self, layout: Layout, team: Team, grid: Grid, series_width: int, interleaved: bool) -> None:
        self.layout = layout
        self.patch = PatchModes(layout, team)
        #: The orders whose FFTs in θ this rank does, and those that its table has.
        self.own_orders = layout.own_orders(team.rank)
        self.tabulated_orders = layout.summed_orders(team.rank)
        #: How often the memory has grown. Routes from before still work, but hold on to the old memory.
        self.growths = 0
        self._team = team
        self._group = team.rank % layout.groups
        self._group_team = team.split(("group", layout.groups), self._group)
        self._grid = grid
        self._lmax2 = 2 * (layout.degrees - 1) + layout.half
        self._width = series_width
        self._interleaved = interleaved
        self._memory: dict[str, Reals] = {}

    @cached_property
    def after_ffts(self) -> Transposition:
        """The way to the rings for the columns that the FFTs in θ give: each order is whole, on one rank."""
        orders = [self.layout.own_orders(rank) for rank in range(self.layout.ranks)]
        return Transposition(self._team, self._grid.n_theta, self._interleaved, orders)

    @cached_property
    def after_tables(self) -> Transposition:
        """The way to the rings for the columns that tables give: each slice has a part of an order."""
        orders = [self.layout.summed_orders(rank) for rank in range(self.layout.ranks)]
        return Transposition(self._team, self._grid.n_theta, self._interleaved, orders)

    def patch_buffer(self, fields: int) -> Complexes:
        return self._buffer("patch", fields, 2 * self.patch.count).view(complex)

    def series(self, fields: int) -> SeriesRoute:
        series = self._buffer("series", len(self.patch.orders), fields, self._width)
        if self.layout.slices == 1:
            return SeriesRoute(series, add_up=[], share=[])
        reduction = reduction_of(self._group_team, series, self._chunks(fields), whole_rows=not self.after_ffts.trims)
        return SeriesRoute(series, [fixed(reduction.add_up)], [fixed(reduction.share)])

    def to_rings(self, transposition: Transposition, spins2: Sequence[int], adjoint: bool = False) -> RingRoute:
        """The route to the grid, which may leave out what fields of these spins cannot hold."""
        reach = None
        if self._may_trim(transposition, adjoint):
            reach = backward_reach(self._lmax2, self._grid.theta, max(map(abs, spins2)))
        return self._ring_route(transposition, len(spins2), reach, forward=False, spare=False)

    def from_rings(
        self, transposition: Transposition, spins2: Sequence[int], adjoint: bool = False, spare: bool = False
    ) -> RingRoute:
        """The route back, which may leave out what the quadrature does not read at these spins.

        A spare route has memory of its own, so it can be filled while the route to the rings is read.
        """
        reach = None
        if self._may_trim(transposition, adjoint):
            reach = forward_reach(self._lmax2, self._grid.n_theta, max(map(abs, spins2)))
        return self._ring_route(transposition, len(spins2), reach, forward=True, spare=spare)

    def _may_trim(self, transposition: Transposition, adjoint: bool) -> bool:
        return transposition.trims and self._grid.kind == "CC" and not adjoint

    def _ring_route(
        self, transposition: Transposition, fields: int, reach: Integers | None, forward: bool, spare: bool
    ) -> RingRoute:
        """In the memory of the node where that is possible, and otherwise by messages."""
        shared = transposition.shared_route(fields, _SPARE_PART if spare else _MAIN_PART, forward)
        if shared:
            return shared
        name = "spare rings" if spare else "rings"
        return transposition.route(fields, reach, lambda size: self._buffer(name, 2 * size).view(complex))

    def _buffer(self, name: str, *shape: int) -> Reals:
        size = math.prod(shape)
        if name in self._memory and len(self._memory[name]) < size:
            del self._memory[name]
            self.growths += 1
        if name not in self._memory:
            self._memory[name] = aligned_zeros(size)
        return self._memory[name][:size].reshape(shape)

    def _chunks(self, fields: int) -> list[list[Chunk]]:
        """For each rank of the group, its rows of the series, as far as the highest other slice reaches in them."""
        layout = self.layout
        orders = self.patch.orders
        slices = {rank: layout.summed_degrees(rank) for rank in range(self._group, layout.ranks, layout.groups)}
        second_end, top_end = sorted({0, *(degrees.stop for degrees in slices.values() if degrees)})[-2:]
        top_reach = series_reach(top_end, orders)
        second_reach = series_reach(second_end, orders) if second_end else np.zeros_like(orders)
        most_rows = max(2, _CHUNK_BYTES // (8 * fields * self._width))

        found = []
        for rank, degrees in slices.items():
            is_top = len(degrees) > 0 and degrees.stop == top_end
            widths = np.minimum(_DOUBLES_IN_FREQUENCY * (second_reach if is_top else top_reach), self._width)
            rows = runs(np.searchsorted(orders, layout.own_orders(rank)))
            cuts = [slice(first, min(first + most_rows, run.stop)) for run in rows for first in run[::most_rows]]
            found.append([Chunk(cut, int(widths[cut].max())) for cut in cuts])
        return found

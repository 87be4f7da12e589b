"""How the arrays of a transform travel between its stages, and the memory that they travel in.

    own modes → all-to-all → patch → sums → partial series → reduction in the group
    → series of the own orders → FFT in θ → columns → all-to-all → own rings → FFT in φ

Where a step has one rank, the arrays on its two sides are the same array. `patches.py` draws the first all-to-all,
and `transposition.py` the second.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from parswsh.arrays import Complexes, Reals, aligned_zeros
from parswsh.harmonics.grid import Grid
from parswsh.parallel.layout import Layout, orders_of, runs
from parswsh.parallel.reduction import Block, Reduction
from parswsh.parallel.team import Team
from parswsh.transform.engine.patches import PatchModes
from parswsh.transform.engine.transposition import RingRoute, Transposition
from parswsh.transform.kernels.reach import backward_reach, forward_reach, series_reach

#: A reduction takes about this much of each owner's series at a time, so that its copies stay in cache.
_BLOCK_BYTES = 256 * 1024
_DOUBLES_IN_FREQUENCY = 4
_RING_ROUTES_KEPT = 32


@dataclass(frozen=True)
class SeriesRoute:
    """From a patch to the series of this rank's own orders, for one number of fields.

    `series` is (the group's orders, fields, width). The sums fill all its rows with what this slice adds, and the
    reduction completes the rows of the own orders where they lie. Only the disc of each slice travels:

        q ↑ 1 1 1 . . .       0: both slices add to it
          | 0 0 1 1 1 .       1: only the upper slice does, so it travels only if the lower one owns the order
          | 0 0 0 0 1 1       .: zero
          | 0 0 0 0 1 1
          +-----------→ |m|
    """

    patch: Complexes
    series: Reals
    reduction: Reduction | None


class Routes:
    """This rank's routes. They share their memory, which grows to fit the largest batch so far."""

    def __init__(self, layout: Layout, team: Team, grid: Grid, series_width: int, interleaved: bool) -> None:
        self.layout, self._grid, self._width = layout, grid, series_width
        self.own_pairs = layout.own_pairs(team.rank)
        self._lmax2 = 2 * (layout.degrees - 1) + layout.half
        self._group = team.rank % layout.groups
        self._group_team = team.split(("group", layout.groups), self._group)
        self.patch = PatchModes(layout, team)
        self.transposition = Transposition(layout, team, grid.n_theta, interleaved)
        self._series_routes: dict[int, SeriesRoute] = {}
        self._ring_routes: dict[tuple[int, int | None, bool, bool], RingRoute] = {}
        self._memory: dict[str, Reals] = {}
        #: How often the memory has grown. Routes from before still work, but hold on to the old memory.
        self.growths = 0

    def series(self, fields: int) -> SeriesRoute:
        if fields not in self._series_routes:
            moved_modes = self.patch.count if self.layout.groups > 1 else 0
            patch = self._buffer("patch", fields, 2 * moved_modes).view(complex)
            series = self._buffer("series", len(self.patch.orders), fields, self._width)
            reduction = Reduction(self._group_team, series, self._blocks(fields)) if self.layout.slices > 1 else None
            self._series_routes[fields] = SeriesRoute(patch, series, reduction)
        return self._series_routes[fields]

    def to_rings(self, fields: int, spins2: Sequence[int] | None) -> RingRoute:
        """The route to the grid. On a CC grid it may leave out what these spins cannot hold; with None, nothing."""
        return self._ring_route(fields, spins2, forward=False, spare=False)

    def from_rings(self, fields: int, spins2: Sequence[int] | None, spare: bool = False) -> RingRoute:
        """The route back, which may leave out what the stage in θ does not read at these spins.

        A spare route has memory of its own, so it can be filled while the route to the rings is read.
        """
        return self._ring_route(fields, spins2, forward=True, spare=spare)

    def _ring_route(self, fields: int, spins2: Sequence[int] | None, forward: bool, spare: bool) -> RingRoute:
        trimmed = spins2 is not None and self.transposition.trims and self._grid.kind == "CC"
        bound2 = max(map(abs, spins2 or [0])) if trimmed else None
        key = (fields, bound2, trimmed and forward, spare)
        if key not in self._ring_routes:
            reach = None
            if bound2 is not None and forward:
                reach = forward_reach(self._lmax2, self._grid.n_theta, bound2)
            elif bound2 is not None:
                reach = backward_reach(self._lmax2, self._grid.theta, bound2)
            name = "spare rings" if spare else "rings"
            route = self.transposition.route(fields, reach, lambda size: self._buffer(name, 2 * size).view(complex))
            if len(self._ring_routes) == _RING_ROUTES_KEPT:
                self._ring_routes.clear()
            self._ring_routes[key] = route
        return self._ring_routes[key]

    def _buffer(self, name: str, *shape: int) -> Reals:
        size = math.prod(shape)
        if name not in self._memory or len(self._memory[name]) < size:
            if self._memory.pop(name, None) is not None:
                self.growths += 1
                self._series_routes.clear()
                self._ring_routes.clear()
            self._memory[name] = aligned_zeros(size)
        return self._memory[name][:size].reshape(shape)

    def _blocks(self, fields: int) -> list[list[Block]]:
        """For each rank of the group, its rows of the series, as far as the highest other slice reaches in them."""
        layout, orders = self.layout, self.patch.orders
        ranks = range(self._group, layout.ranks, layout.groups)
        ends = sorted({0, *(degrees.stop for degrees in map(layout.summed_degrees, ranks) if degrees)})
        reaches = {end: series_reach(end, orders) if end else 0 * orders for end in ends[-2:]}
        step = max(2, _BLOCK_BYTES // (8 * fields * self._width))
        found = []
        for rank in ranks:
            is_top = layout.summed_degrees(rank).stop == ends[-1] and len(layout.summed_degrees(rank)) > 0
            widths = np.minimum(_DOUBLES_IN_FREQUENCY * reaches[ends[-1 - is_top]], self._width)
            rows = runs(np.searchsorted(orders, orders_of(layout.own_pairs(rank))))
            cuts = [slice(first, min(first + step, run.stop)) for run in rows for first in run[::step]]
            found.append([Block(cut, int(widths[cut].max())) for cut in cuts])
        return found

"""The transform proper: the stages of a kernel, joined by the routes between ranks, and spread over threads."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cached_property, lru_cache
from itertools import groupby
from typing import Concatenate, ParamSpec

import numpy as np

from parswsh.arrays import Complexes, Integers, Reals
from parswsh.harmonics.grid import Grid
from parswsh.harmonics.modes import mode_labels
from parswsh.parallel.layout import MOST_FIELDS, Layout, ProcessGrid, choose_process_grid, even, folded
from parswsh.parallel.team import ALONE, Team
from parswsh.transform.kernels import chosen_kernel
from parswsh.transform.polar import polar_stage
from parswsh.transform.routes import RingsRoute, Routes, SumsRoute
from parswsh.transform.stages import Patch, Products, Rings, Sums

P = ParamSpec("P")

_SPINS_KEPT = 6
_LARGEST_LMAX2_IN_CACHE = 160

#: Fields to put on the grid, each as (input field, eth), where eth is 0 for the field, 1 for ð and -1 for ð'.
Wanted = Sequence[tuple[int, int]]


def layout_for(lmax2: int, ranks: int, process_grid: ProcessGrid | None = None) -> Layout:
    degrees = lmax2 // 2 + 1
    return Layout(degrees, lmax2 % 2, *(process_grid or choose_process_grid(degrees, ranks)))


class _Worker:
    """One thread's share of each stage, with FFT buffers of its own."""

    def __init__(self, plan: "Plan", routes: Routes, threads: int, thread: int, tuned: bool) -> None:
        kernel, lmax2 = plan.kernel, plan.lmax2
        patches: list[tuple[slice, Patch]] = routes.patches(folded(routes.group_pairs, threads, thread))

        @lru_cache(maxsize=_SPINS_KEPT)
        def sums(size2: int) -> list[tuple[slice, Sums]]:
            return [(rows, kernel.sums(lmax2, size2, patch)) for rows, patch in patches]

        self.sums = sums
        pairs = even(len(routes.own_orders) // 2, threads, thread)
        self._orders = slice(2 * pairs.start, 2 * pairs.stop)
        self._columns = slice(4 * pairs.start, 4 * pairs.stop)
        orders, rings = routes.own_orders[self._orders], even(len(plan.theta), threads, thread)
        self._polar = polar_stage(kernel, lmax2, plan.grid, orders, tuned) if len(orders) else None
        has_rings = rings.stop > rings.start
        self._azimuthal = kernel.azimuthal(lmax2, plan.grid, plan.theta, rings, tuned) if has_rings else None

    def prepare(self, spin2: int) -> None:
        self.sums(abs(spin2))

    def sum_backward(self, route: SumsRoute, modes: Complexes, spins2: tuple[int, ...]) -> None:
        for size2, fields, signed in _alike(spins2):
            for rows, sums in self.sums(size2):
                sums.backward(modes[fields], route.partial_series[rows, fields], signed)

    def sum_forward(self, route: SumsRoute, modes: Complexes, spins2: tuple[int, ...]) -> None:
        for size2, fields, signed in _alike(spins2):
            for rows, sums in self.sums(size2):
                sums.forward(route.partial_series[rows, fields], modes[fields], signed)

    def polar_backward(self, series: Reals, columns: Complexes, spins2: tuple[int, ...], wanted: Wanted) -> None:
        if self._polar:
            for i, (field, eth) in enumerate(wanted):
                self._polar.backward(series[self._orders, field], columns[:, i, self._columns], spins2[field], eth)

    def polar_forward(self, columns: Complexes, series: Reals, spins2: tuple[int, ...]) -> None:
        if self._polar:
            for i, spin2 in enumerate(spins2):
                self._polar.forward(columns[:, i, self._columns], series[self._orders, i], spin2)

    def azimuthal_backward(self, rings: Rings, values: Complexes, spins2: Sequence[int]) -> None:
        if self._azimuthal:
            self._azimuthal.backward(rings, values, spins2)

    def azimuthal_forward(self, values: Complexes, rings: Rings) -> None:
        if self._azimuthal:
            self._azimuthal.forward(values, rings)

    def multiply(self, rings: Rings, spins2: Sequence[int], products: Products, out: Rings) -> None:
        if self._azimuthal:
            self._azimuthal.multiply(rings, spins2, products, out)


@lru_cache(maxsize=256)
def _alike(spins2: tuple[int, ...]) -> list[tuple[int, slice, Integers]]:
    """The runs of fields with the same |spin|, which share a pass over Δ."""
    found, first = [], 0
    for size2, run in groupby(spins2, key=abs):
        signed = np.array(list(run), dtype=np.int64)
        found.append((size2, slice(first, first + len(signed)), signed))
        first += len(signed)
    return found


def _turns(count: int, most: int) -> list[slice]:
    return [slice(first, first + most) for first in range(0, count, most)]


class Plan:
    """Transforms at one lmax on one grid, for fields of any mixture of spins.

    Arrays must be C-contiguous complex128, with one leading axis of fields: `Transform` sees to that for users.
    A plan that will be used only a few times should not have its FFTs `tuned`.
    """

    def __init__(
        self,
        lmax2: int,
        grid: Grid | None = None,
        team: Team = ALONE,
        process_grid: ProcessGrid | None = None,
        threads: int = 1,
        tuned: bool = True,
    ) -> None:
        self.lmax2, self.grid, self.team = lmax2, grid or Grid.for_band(lmax2), team
        self.kernel = chosen_kernel()
        self.layout = layout_for(lmax2, team.size, process_grid)
        self.modes = self.layout.own_modes(team.rank)
        self.rings = self.layout.own_rings(self.grid.n_theta, team.rank)
        self.theta, self.phi = self.grid.theta[self.rings], self.grid.phi
        self.theta.flags.writeable = self.phi.flags.writeable = False
        self.shape = (len(self.theta), len(self.phi))

        self._routes = Routes(self.layout, team, self.grid.n_theta, self.kernel.series_width(lmax2))
        self._workers = [_Worker(self, self._routes, threads, thread, tuned) for thread in range(threads)]
        self._pool = ThreadPoolExecutor(threads - 1) if threads > 1 else None
        self._in_use = threading.Lock()
        # Ranks send their fields together. With nothing to send, large fields go singly, to stay in cache.
        self._fields_between_ffts = MOST_FIELDS if team.size > 1 or lmax2 <= _LARGEST_LMAX2_IN_CACHE else 1

    @cached_property
    def labels(self) -> tuple[Reals, Reals]:
        """l and m of this rank's modes."""
        return mode_labels(self.layout.own_degrees(self.team.rank), self.layout.half)

    def prepare(self, spin2: int) -> float:
        """Tabulates Δ for a spin now, not on first use. Returns this rank's recursion steps in one pass."""
        self._spread(_Worker.prepare, spin2)
        return sum(sums.updates for worker in self._workers for _, sums in worker.sums(abs(spin2)))

    def backward(self, modes: Complexes, spins2: Sequence[int], out: Complexes | None = None) -> Complexes:
        values = np.empty((len(spins2), *self.shape), dtype=complex) if out is None else out
        with self._in_use:
            for turn in _turns(len(spins2), MOST_FIELDS):
                batch = tuple(spins2[turn])
                series = self._to_series(modes[turn], batch)
                for part in _turns(len(batch), self._fields_between_ffts):
                    rings = self._to_rings(series, batch, [(field, 0) for field in range(len(batch))[part]])
                    self._spread(_Worker.azimuthal_backward, rings, values[turn][part], batch[part])
        return values

    def forward(self, values: Complexes, spins2: Sequence[int], out: Complexes | None = None) -> Complexes:
        modes = np.empty((len(spins2), len(self.modes)), dtype=complex) if out is None else out
        with self._in_use:
            for turn in _turns(len(spins2), MOST_FIELDS):
                batch = tuple(spins2[turn])
                route = self._routes.sums(len(batch))
                for part in _turns(len(batch), self._fields_between_ffts):
                    filled = self._routes.rings(len(batch[part]))
                    self._spread(_Worker.azimuthal_forward, values[turn][part], filled.rings)
                    self._from_rings(filled, route.own_series[:, part], batch[part])
                self._from_series(route, modes[turn], batch)
        return modes

    def multiply(
        self, modes: Complexes, spins2: tuple[int, ...], wanted: Wanted, products: Products, out: Complexes
    ) -> None:
        """Puts fields and their derivatives on the grid, forms `products` of them, and takes those forward.

        The results have the spins of the inputs.
        """
        with self._in_use:
            rings = self._to_rings(self._to_series(modes, spins2), spins2, wanted)
            filled, route = self._routes.rings(len(products), spare=True), self._routes.sums(len(products))
            self._spread(_Worker.multiply, rings, [spins2[i] + 2 * eth for i, eth in wanted], products, filled.rings)
            self._from_rings(filled, route.own_series, spins2)
            self._from_series(route, out, spins2)

    def _to_series(self, modes: Complexes, spins2: tuple[int, ...]) -> Reals:
        route = self._routes.sums(len(spins2))
        if route.modes_to_patch:
            route.modes_to_patch.there(modes, route.patch_modes)
            modes = route.patch_modes
        self._spread(_Worker.sum_backward, route, modes, spins2)
        if route.reduction:
            route.reduction.scatter_sum(route.partial_series, route.own_series)
        return route.own_series

    def _to_rings(self, series: Reals, spins2: tuple[int, ...], wanted: Wanted) -> Rings:
        route = self._routes.rings(len(wanted))
        self._spread(_Worker.polar_backward, series, route.columns, spins2, wanted)
        if route.exchange:
            route.exchange.there(route.columns, route.arrivals)
        return route.rings

    def _from_rings(self, filled: RingsRoute, series: Reals, spins2: tuple[int, ...]) -> None:
        if filled.exchange:
            filled.exchange.back(filled.arrivals, filled.columns)
        self._spread(_Worker.polar_forward, filled.columns, series, spins2)

    def _from_series(self, route: SumsRoute, modes: Complexes, spins2: tuple[int, ...]) -> None:
        if route.reduction:
            route.reduction.gather(route.own_series, route.partial_series)
        summed = route.patch_modes if route.modes_to_patch else modes
        summed.view(np.uint8).fill(0)  # bytes, for which NumPy calls memset
        self._spread(_Worker.sum_forward, route, summed, spins2)
        if route.modes_to_patch:
            route.modes_to_patch.back(summed, modes)

    def _spread(self, task: Callable[Concatenate[_Worker, P], None], *arguments: P.args, **options: P.kwargs) -> None:
        """Has every thread do its share of a stage."""
        if self._pool is None:
            task(self._workers[0], *arguments, **options)
            return
        others = [self._pool.submit(task, worker, *arguments, **options) for worker in self._workers[1:]]
        try:
            task(self._workers[0], *arguments, **options)
        finally:
            wait(others)
        for other in others:
            other.result()

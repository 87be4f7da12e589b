"""One thread's share of the three stages of a transform."""

from collections.abc import Callable, Iterator
from functools import cached_property, lru_cache, partial
from itertools import groupby
from typing import NamedTuple

import numpy as np

from parswsh.arrays import Complexes, Integers, Reals
from parswsh.harmonics.grid import Grid
from parswsh.parallel.layout import even, folded, runs
from parswsh.transform.engine.routes import Routes
from parswsh.transform.engine.steps import Step, fixed, on_fields
from parswsh.transform.kernels import polar
from parswsh.transform.kernels.stages import Azimuthal, Kernel, Polar, Rings, Sums

_SPINS_KEPT = 6

#: Fields to put on the grid, each as (input field, eth), where eth is 0 for the field, 1 for ð and -1 for ð'.
Wanted = tuple[tuple[int, int], ...]
#: Twice the spin of each field.
Spins = tuple[int, ...]


class Task(NamedTuple):
    """What the stages of a rank are built from. `theta` has its own rings."""

    kernel: Kernel
    lmax2: int
    grid: Grid
    theta: Reals
    tuned: bool


class _Run(NamedTuple):
    """The stage in θ for a run of orders, which takes some rows of the series to some columns of a sheet."""

    stage: Polar
    rows: slice
    sheet: int
    columns: slice


class Worker:
    """One thread's orders and rings, with tables and FFT buffers of its own. It gives the steps of each stage."""

    def __init__(self, task: Task, routes: Routes, threads: int, thread: int) -> None:
        kernel, lmax2, layout = task.kernel, task.lmax2, routes.layout
        patches = routes.patch.pieces(folded(routes.patch.pairs, threads, thread))

        @lru_cache(maxsize=_SPINS_KEPT)
        def sums(size2: int, for_eth: bool) -> list[tuple[slice, Sums]]:
            return [(rows, kernel.sums(lmax2, size2, patch, for_eth)) for rows, patch in patches]

        self.sums = sums
        self._task, self._routes = task, routes
        self._pairs = runs(layout.fft_share(routes.own_pairs, threads, thread))
        self._rings = even(len(task.theta), threads, thread)
        self._plain = self._runs(polar.polar_stage), self._azimuthal(trimmed=task.grid.kind == "CC")

    @cached_property
    def _adjoint(self) -> tuple[list[_Run], Azimuthal | None]:
        return self._runs(polar.adjoint_stage), self._azimuthal(trimmed=False)

    def _runs(self, make: Callable[[Kernel, int, Grid, Integers, bool], Polar]) -> list[_Run]:
        task, found = self._task, []
        for pairs in self._pairs:
            orders = np.arange(2 * pairs.start, 2 * pairs.stop)
            row = int(np.searchsorted(self._routes.patch.orders, orders[0]))
            stage = make(task.kernel, task.lmax2, task.grid, orders, task.tuned)
            found.append(_Run(stage, slice(row, row + len(orders)), *self._routes.transposition.place_of(pairs)))
        return found

    def _azimuthal(self, trimmed: bool) -> Azimuthal | None:
        task, rings = self._task, self._rings
        if rings.start == rings.stop:
            return None
        return task.kernel.azimuthal(task.lmax2, task.grid, task.theta, rings, task.tuned, trimmed)

    def _stages(self, adjoint: bool) -> tuple[list[_Run], Azimuthal | None]:
        return self._adjoint if adjoint else self._plain

    def sum_backward(self, series: Reals, spins2: Spins, for_eth: bool) -> Iterator[Step]:
        for size2, fields, signed in _alike(spins2):
            patches = [(sums, series[rows, fields]) for rows, sums in self.sums(size2, for_eth)]
            steps: list[Step] = [partial(sums.backward, series=own, spins2=signed) for sums, own in patches]
            yield from on_fields(fields, len(spins2), steps)

    def sum_forward(self, series: Reals, spins2: Spins, for_eth: bool) -> Iterator[Step]:
        for size2, fields, signed in _alike(spins2):
            patches = [(sums, series[rows, fields]) for rows, sums in self.sums(size2, for_eth)]
            steps: list[Step] = [partial(sums.forward, own, spins2=signed) for sums, own in patches]
            yield from on_fields(fields, len(spins2), steps)

    def polar_backward(
        self, series: Reals, sheets: list[Complexes], spins2: Spins, wanted: Wanted, adjoint: bool
    ) -> Iterator[Step]:
        for stage, rows, sheet, columns in self._stages(adjoint)[0]:
            for i, (field, eth) in enumerate(wanted):
                yield fixed(stage.backward, series[rows, field], sheets[sheet][:, i, columns], spins2[field], eth)

    def polar_forward(self, sheets: list[Complexes], series: Reals, spins2: Spins, adjoint: bool) -> Iterator[Step]:
        for stage, rows, sheet, columns in self._stages(adjoint)[0]:
            for i, spin2 in enumerate(spins2):
                yield fixed(stage.forward, sheets[sheet][:, i, columns], series[rows, i], spin2)

    def azimuthal_backward(self, rings: Rings, spins2: Spins, adjoint: bool) -> Iterator[Step]:
        if stage := self._stages(adjoint)[1]:
            # At a spin of lmax, no order is beyond the reach of any ring.
            yield partial(stage.backward, rings, spins2=(2 * self._task.lmax2,) * len(spins2) if adjoint else spins2)

    def azimuthal_forward(self, rings: Rings, spins2: Spins, adjoint: bool) -> Iterator[Step]:
        if stage := self._stages(adjoint)[1]:
            yield partial(stage.forward, rings=rings, spins2=spins2)

    def multiply(self, rings: Rings, spins2: Spins, out: Rings, out_spins2: Spins) -> Iterator[Step]:
        if stage := self._plain[1]:
            yield partial(stage.multiply, rings, spins2, out=out, out_spins2=out_spins2)


def _alike(spins2: Spins) -> Iterator[tuple[int, slice, Integers]]:
    """The runs of fields with the same |spin|, which share a pass over Δ."""
    first = 0
    for size2, run in groupby(spins2, key=abs):
        signed = np.array(list(run), dtype=np.int64)
        yield size2, slice(first, first + len(signed)), signed
        first += len(signed)

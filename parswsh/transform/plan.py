"""The transform proper: the stages of a kernel, joined by the routes between ranks, and spread over threads."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from parswsh.arrays import Complexes, Reals
from parswsh.harmonics.grid import Grid
from parswsh.harmonics.modes import mode_labels
from parswsh.parallel.layout import MOST_FIELDS, Layout, ProcessGrid, choose_process_grid, ring_share
from parswsh.parallel.team import ALONE, Team
from parswsh.transform.kernels import chosen_kernel
from parswsh.transform.routes import Routes, SeriesRoute
from parswsh.transform.stages import Products, Rings
from parswsh.transform.threads import Crew
from parswsh.transform.transposition import RingRoute
from parswsh.transform.worker import Task, Wanted, Worker

_LARGEST_LMAX2_IN_CACHE = 160


def layout_for(lmax2: int, ranks: int, process_grid: ProcessGrid | None = None) -> Layout:
    """Who owns what at an lmax, on a given process grid or the default one."""
    degrees = lmax2 // 2 + 1
    return Layout(degrees, lmax2 % 2, *(process_grid or choose_process_grid(degrees, ranks)))


def _turns(count: int, most: int) -> list[slice]:
    return [slice(first, first + most) for first in range(0, count, most)]


class Plan:
    """Transforms at one lmax on one grid, for fields of any mixture of spins. On several ranks, all are collective.

    Modes are (fields, len(modes)) and values are (fields, *shape), both C-contiguous complex128: `Transform` sees to
    that for users. A plan that will be used only a few times should not have its FFTs `tuned`. Its `rings` are one
    run, unless they may be `interleaved`.
    """

    def __init__(
        self,
        lmax2: int,
        grid: Grid | None = None,
        team: Team = ALONE,
        process_grid: ProcessGrid | None = None,
        threads: int = 1,
        tuned: bool = True,
        interleaved: bool = False,
    ) -> None:
        self.lmax2, self.grid, self.team = lmax2, grid or Grid.for_band(lmax2), team
        self.kernel = chosen_kernel()
        self.layout = layout_for(lmax2, team.size, process_grid)
        self.modes = self.layout.own_modes(team.rank)
        self.rings = ring_share(self.grid.n_theta, team.size, team.rank, interleaved)
        self.theta, self.phi = np.ascontiguousarray(self.grid.theta[self.rings]), self.grid.phi
        self.theta.flags.writeable = self.phi.flags.writeable = False
        self.shape = (len(self.theta), len(self.phi))

        self._routes = Routes(self.layout, team, self.grid, self.kernel.series_width(lmax2), interleaved)
        task = Task(self.kernel, lmax2, self.grid, self.theta, tuned)
        self._crew = Crew([Worker(task, self._routes, threads, thread) for thread in range(threads)])
        # Ranks send their fields together. With nothing to send, large fields go singly, to stay in cache.
        self._fields_between_ffts = MOST_FIELDS if team.size > 1 or lmax2 <= _LARGEST_LMAX2_IN_CACHE else 1

    @cached_property
    def labels(self) -> tuple[Reals, Reals]:
        """l and m of this rank's modes."""
        return mode_labels(self.layout.own_degrees(self.team.rank), self.layout.half)

    @property
    def patch_labels(self) -> tuple[Reals, Reals]:
        """l and m of the modes that `to_patch` gives this rank."""
        return self._routes.patch.labels

    def to_patch(self, modes: Complexes) -> Complexes:
        """A copy of some fields, with each mode on the rank that sums it. See `PatchModes` for their order.

        Modes that are only added, scaled and passed to `multiply` can stay there, which saves two all-to-alls a call.
        """
        if self.layout.groups == 1:
            return modes.copy()
        patch = np.empty((len(modes), self._routes.patch.count), dtype=complex)
        self._routes.patch.fetch(np.ascontiguousarray(modes, dtype=complex), patch)
        return patch

    def from_patch(self, patch: Complexes) -> Complexes:
        """The inverse of `to_patch`."""
        if self.layout.groups == 1:
            return patch.copy()
        modes = np.empty((len(patch), len(self.modes)), dtype=complex)
        self._routes.patch.hand_back(np.ascontiguousarray(patch, dtype=complex), modes)
        return modes

    def prepare(self, spin2: int) -> float:
        """Tabulates Δ for a spin now, not on first use. Returns this rank's recursion steps in one pass."""
        self._crew.spread(Worker.prepare, spin2)
        return sum(sums.updates for worker in self._crew.workers for _, sums in worker.sums(abs(spin2)))

    def backward(
        self, modes: Complexes, spins2: Sequence[int], out: Complexes | None = None, adjoint: bool = False
    ) -> Complexes:
        """From modes to values; or with `adjoint`, the adjoint of `forward`."""
        values = np.empty((len(spins2), *self.shape), dtype=complex) if out is None else out
        with self._crew.in_use:
            for turn in _turns(len(spins2), MOST_FIELDS):
                batch = tuple(spins2[turn])
                series = self._to_series(modes[turn], batch)
                for part in _turns(len(batch), self._fields_between_ffts):
                    rings = self._to_rings(series, batch, [(field, 0) for field in range(len(batch))[part]], adjoint)
                    self._crew.spread(Worker.azimuthal_backward, rings, values[turn][part], batch[part], adjoint)
        return values

    def forward(
        self, values: Complexes, spins2: Sequence[int], out: Complexes | None = None, adjoint: bool = False
    ) -> Complexes:
        """From values to modes; or with `adjoint`, the adjoint of `backward`."""
        modes = np.empty((len(spins2), len(self.modes)), dtype=complex) if out is None else out
        with self._crew.in_use:
            for turn in _turns(len(spins2), MOST_FIELDS):
                batch = tuple(spins2[turn])
                route = self._routes.series(len(batch))
                for part in _turns(len(batch), self._fields_between_ffts):
                    filled = self._routes.from_rings(len(batch[part]), self._trimmed_for(batch[part], adjoint))
                    self._crew.spread(Worker.azimuthal_forward, values[turn][part], filled.rings, batch[part], adjoint)
                    self._from_rings(filled, route.series[:, part], batch[part], adjoint)
                self._from_series(route, modes[turn], batch)
        return modes

    def multiply(
        self,
        modes: Complexes,
        spins2: tuple[int, ...],
        wanted: Wanted,
        products: Products,
        out: Complexes,
        in_patch: bool = False,
    ) -> None:
        """Puts fields and their derivatives on the grid, forms `products` of them, and takes those forward.

        The results have the spins of the inputs. With `in_patch`, `modes` and `out` are as `to_patch` gives them.
        """
        with self._crew.in_use:
            rings = self._to_rings(self._to_series(modes, spins2, in_patch), spins2, wanted)
            filled = self._routes.from_rings(len(products), self._trimmed_for(spins2), spare=True)
            self._crew.spread(Worker.multiply, rings, _spins_of(wanted, spins2), products, filled.rings, spins2)
            route = self._routes.series(len(products))
            self._from_rings(filled, route.series, spins2)
            self._from_series(route, out, spins2, in_patch)

    def _trimmed_for(self, spins2: Sequence[int], adjoint: bool = False) -> Sequence[int] | None:
        """The spins whose reach limits the orders of a ring, or None where the stages need them all."""
        return spins2 if self.grid.kind == "CC" and not adjoint else None

    def _to_series(self, modes: Complexes, spins2: tuple[int, ...], in_patch: bool = False) -> Reals:
        route = self._routes.series(len(spins2))
        if self.layout.groups > 1 and not in_patch:
            self._routes.patch.fetch(modes, route.patch)
            modes = route.patch
        self._crew.spread(Worker.sum_backward, modes, route.series, spins2)
        if route.reduction:
            route.reduction.add_up()
        return route.series

    def _to_rings(self, series: Reals, spins2: tuple[int, ...], wanted: Wanted, adjoint: bool = False) -> Rings:
        route = self._routes.to_rings(len(wanted), self._trimmed_for(_spins_of(wanted, spins2), adjoint))
        self._crew.spread(Worker.polar_backward, series, route.sheets, spins2, wanted, adjoint)
        if route.exchange:
            route.exchange.there(route.departures, route.arrivals)
        return route.rings

    def _from_rings(self, filled: RingRoute, series: Reals, spins2: tuple[int, ...], adjoint: bool = False) -> None:
        if filled.exchange:
            filled.exchange.back(filled.arrivals, filled.departures)
        self._crew.spread(Worker.polar_forward, filled.sheets, series, spins2, adjoint)

    def _from_series(
        self, route: SeriesRoute, modes: Complexes, spins2: tuple[int, ...], in_patch: bool = False
    ) -> None:
        if route.reduction and self._routes.transposition.trims:
            route.reduction.share()
        elif route.reduction:
            route.reduction.share_whole_rows()
        moves = self.layout.groups > 1 and not in_patch
        patch = route.patch if moves else modes
        self._crew.spread(Worker.sum_forward, route.series, patch, spins2)
        if moves:
            self._routes.patch.hand_back(patch, modes)


def _spins_of(wanted: Wanted, spins2: Sequence[int]) -> list[int]:
    return [spins2[field] + 2 * eth for field, eth in wanted]

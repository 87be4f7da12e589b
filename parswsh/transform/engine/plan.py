"""The transform proper: a kernel, the routes between ranks and some threads, for one lmax and one grid."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from parswsh.arrays import Complexes, Reals, turns
from parswsh.harmonics.grid import Grid
from parswsh.harmonics.modes import mode_labels
from parswsh.parallel.layout import MOST_FIELDS, Layout, ProcessGrid, choose_process_grid, ring_share
from parswsh.parallel.team import ALONE, Team
from parswsh.transform.engine.itinerary import Itinerary
from parswsh.transform.engine.routes import Routes
from parswsh.transform.engine.threads import Crew
from parswsh.transform.engine.worker import Spins, Task, Wanted, Worker
from parswsh.transform.kernels.choice import chosen_kernel
from parswsh.transform.kernels.stages import Products

_LARGEST_LMAX2_IN_CACHE = 160


def layout_for(lmax2: int, ranks: int, process_grid: ProcessGrid | None = None) -> Layout:
    """Who owns what at an lmax, on a given process grid or the default one."""
    degrees = lmax2 // 2 + 1
    return Layout(degrees, lmax2 % 2, *(process_grid or choose_process_grid(degrees, ranks)))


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
        together = MOST_FIELDS if team.size > 1 or lmax2 <= _LARGEST_LMAX2_IN_CACHE else 1
        self._itinerary = Itinerary(self._routes, self._crew, together)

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
        shares = self._crew.at_once(lambda worker: worker.sums(abs(spin2), False), self._crew.workers)
        return sum(sums.updates for share in shares for _, sums in share)

    def backward(
        self, modes: Complexes, spins2: Sequence[int], out: Complexes | None = None, adjoint: bool = False
    ) -> Complexes:
        """From modes to values; or with `adjoint`, the adjoint of `forward`."""
        values = np.empty((len(spins2), *self.shape), dtype=complex) if out is None else out
        for turn in turns(len(spins2), MOST_FIELDS):
            self._itinerary.follow((modes[turn], values[turn]), Itinerary.backward, tuple(spins2[turn]), adjoint)
        return values

    def forward(
        self, values: Complexes, spins2: Sequence[int], out: Complexes | None = None, adjoint: bool = False
    ) -> Complexes:
        """From values to modes; or with `adjoint`, the adjoint of `backward`."""
        modes = np.empty((len(spins2), len(self.modes)), dtype=complex) if out is None else out
        for turn in turns(len(spins2), MOST_FIELDS):
            self._itinerary.follow((values[turn], modes[turn]), Itinerary.forward, tuple(spins2[turn]), adjoint)
        return modes

    def multiply(
        self,
        modes: Complexes,
        spins2: Spins,
        wanted: Wanted,
        products: Products,
        out: Complexes,
        in_patch: bool = False,
    ) -> None:
        """Puts fields and their derivatives on the grid, forms `products` of them, and takes those forward.

        The results have the spins of the inputs. With `in_patch`, `modes` and `out` are as `to_patch` gives them.
        Both are (fields, count), or (vectors, fields, count) for a block of vectors that all get the same products.
        """
        for vector, result in zip(modes, out, strict=True) if modes.ndim == 3 else [(modes, out)]:
            self._itinerary.follow((vector, products, result), Itinerary.multiply, spins2, wanted, in_patch)

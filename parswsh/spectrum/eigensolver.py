"""The levels of H nearest an energy, with H known only by its action.

1. The core, the few degrees that a classical particle of that energy reaches, is diagonalised as a matrix. It gives
   the first vectors and most of the preconditioner. Where it would be too large, the search starts from noise.
2. The vectors are refined on ever wider bands. Once a band holds them, a wider one only confirms their residuals.
3. Fresh random vectors join the block and descend. If one finds a level that was missed, more follow.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from parswsh.arrays import Complexes, Reals
from parswsh.errors import ConvergenceError
from parswsh.parallel.layout import Layout
from parswsh.spectrum.lobpcg import Block
from parswsh.spectrum.preconditioner import Background, Core, Preconditioner, RoundModel
from parswsh.spectrum.space import Space, dimension_of

#: The norm of Hχ - ωχ that is sought, relative to |ω| or to the mean of F, whichever is larger.
TOLERANCE = 1e-11

#: No residual can be smaller than about this share of the largest energy.
ROUND_OFF = 1e-14

#: The most modes in the core, unless very many levels are wanted. Its matrix then takes 100 MB.
LARGEST_CORE = 2600

#: The search fails when its last half, and so many steps more, have neither halved the residual nor lowered the block.
PATIENCE = 400

_CORE_MARGIN, _GUARDS, _SCOUTS = 3, 4, 3


@dataclass(frozen=True)
class Levels:
    """Ascending energies, with this rank's part of each χ in an array of shape (count, 2, modes)."""

    energies: Reals
    chi: Complexes
    residuals: Reals
    #: How often H was applied to a vector, on any band.
    applications: int


def nearest_levels(
    space_at: Callable[[int], Space], lmax2: int, background: Background, count: int, near: float
) -> Levels:
    """The `count` levels nearest `near`. Of two that are equally near, the higher comes first.

    `space_at(lmax2)` gives H on any band up to the case's. The count must not exceed the dimension.
    """
    return _Search(space_at, lmax2, background, count, near).levels()


def memory_for_levels(layout: Layout, rank: int, count: int) -> int:
    """The bytes that a rank needs at least: a few copies of the vectors, and on the first rank the core."""
    core = min(2 * layout.modes_below(layout.degrees), max(LARGEST_CORE, 2 * count))
    return 6 * 32 * count * len(layout.own_modes(rank)) + (64 * core**2 if rank == 0 else 0)


class _Search:
    """One search, with the bands that it has used so far."""

    def __init__(
        self, space_at: Callable[[int], Space], lmax2: int, background: Background, count: int, near: float
    ) -> None:
        self._space_at, self._background, self._count = space_at, background, count
        self._top = top = space_at(lmax2)
        self._spaces = {lmax2: top}
        lowest, highest = background.energy_range((lmax2 + 1) / 2)
        self._norm = max(-lowest, highest)
        # Far outside the spectrum, the same levels are nearest, and squares would lose their digits.
        self._near = min(max(near, lowest - self._norm / 8), highest + self._norm / 8)
        self._model = RoundModel(background, top.spins2, self._near)
        #: Levels whose squares are closer than this are one cluster, whatever their spread.
        self._least_gap = 0.02 * self._natural_gap()
        self._core: Core | None = None
        self._drawn = self._steps = 0

    def levels(self) -> Levels:
        if self._background.uniform:
            space, vectors, complete = self._top, self._round_vectors(), True
        else:
            space, vectors = self._start()
            complete = self._core is not None and self._core.lmax2 == self._top.lmax2
        while True:
            block = Block(space, vectors, self._near, self._count, all_held=complete)
            if complete and block.residuals.max() <= 2 * self._tolerance(block):
                vectors = block.vectors
            else:
                complete = self._converge(block)
                vectors = block.held_vectors(self._tolerance(block)) if complete else block.vectors
            if space is self._top:
                return self._canonical(block, vectors)
            wider = self._space(2 * space.lmax2)
            vectors = wider.taken_from(space, vectors)
            space = wider

    def _natural_gap(self) -> float:
        """By how much (ω - near)² rises from one degree to the next in the round model, about its nearest level."""
        offsets, branches, places = self._round_levels(1)
        l = math.isqrt(int(places[0])) + self._top.layout.half / 2 + np.array([1, 2])
        spacing = abs(np.diff(self._model.offsets(l)[branches[0]])[0])
        return float(spacing * (spacing + abs(offsets[0])))

    def _band(self, least2: float) -> int:
        """A doubled lmax of at least this much, or the case's own if that is not much more."""
        top2 = self._top.lmax2
        return top2 if 1.15 * least2 >= top2 else top2 - 2 * math.floor((top2 - least2) / 2)

    def _space(self, least2: float) -> Space:
        lmax2 = self._band(least2)
        if lmax2 not in self._spaces:
            self._spaces[lmax2] = self._space_at(lmax2)
        return self._spaces[lmax2]

    def _reach2(self, square: float) -> float:
        """Twice the degree beyond which modes decay, for the levels with (ω - near)² up to `square`."""
        k = self._background.largest_wavenumber(self._near, math.sqrt(max(square, 0)))
        return 2 * math.hypot(k, sum(self._top.spins2) / 4) + 1

    def _tolerance(self, block: Block) -> float:
        scale = max(self._model.factor, np.abs(self._near + block.offsets).max())
        return float(TOLERANCE * scale + ROUND_OFF * self._norm)

    def _round_levels(self, count: int) -> tuple[Reals, Reals, Reals]:
        """The round model's nearest levels: their offsets, their branches and their places in storage order."""
        layout = self._top.layout
        offsets = self._model.offsets(np.arange(layout.degrees) + layout.half / 2)
        found: list[tuple[float, int, int]] = []
        for index in _by_distance(offsets.ravel(), ROUND_OFF * self._norm):
            branch, degree = divmod(int(index), layout.degrees)
            found += [(offsets[branch, degree], branch, i) for i in layout.modes_of(range(degree, degree + 1))]
            if len(found) >= count:
                break
        offset, branches, places = map(np.array, zip(*found[:count], strict=True))
        return offset, branches, places

    def _round_vectors(self) -> Complexes:
        top, (_, branches, places) = self._top, self._round_levels(self._count)
        vectors, own = top.zeros(self._count), (places >= top.modes.start) & (places < top.modes.stop)
        top.split(vectors)[own, branches[own], places[own] - top.modes.start] = 1
        return self._model.turned(top, vectors, 1)

    def _start(self) -> tuple[Space, Complexes]:
        """The first band to refine on, and the first vectors."""
        top, count = self._top, self._count
        size = min(count + max(_GUARDS, count // 4), top.dimension)
        offsets, _, places = self._round_levels(size)
        least2 = max(self._reach2(offsets[-1] ** 2), 2 * math.sqrt(places.max()))
        while True:
            core2 = self._band(least2 + 2 * _CORE_MARGIN)
            if dimension_of(core2, top.spins2) > max(LARGEST_CORE, 8 * count):
                self._core, space = None, self._space(1.25 * core2)
                return space, space.orthonormal(self._noise(space, size), space.zeros(0))
            space = self._space(core2 + 24)
            self._core = core = Core(space, core2, self._near)
            size = max(size, int(np.searchsorted(core.squares, self._clearance(core.squares))))
            least2 = self._reach2(core.squares[size - 1])
            if core2 == top.lmax2 or least2 <= core2:
                return space, core.nearest(space, size)

    def _widen_core(self, core: Core, space: Space) -> bool:
        """Takes a larger core once the search has spent twice what that costs."""
        lmax2 = min(space.lmax2, self._band(2 * core.lmax2))
        while dimension_of(lmax2, space.spins2) > LARGEST_CORE:
            lmax2 -= 2
        if lmax2 <= core.lmax2 or self._applications() < 2 * dimension_of(lmax2, space.spins2) + 100 * self._count:
            return False
        self._core = Core(space, lmax2, self._near)
        return True

    def _clearance(self, squares: Reals, share: float = 1) -> float:
        """The square that a block should reach, for the wanted levels to converge fast."""
        last = squares[self._count - 1]
        return float(last + share * max(0.3 * (last - squares[0]), self._least_gap))

    def _noise(self, space: Space, count: int) -> Complexes:
        """New random vectors, which favour the modes with about the right energy."""
        self._drawn += count
        squares = self._model.squares(space.l)
        floor = -float(space.team.max(-squares.min(initial=np.inf)))
        smooth = Preconditioner(space, self._model, None)
        return smooth(space.noise(self._drawn - count, count), floor, floor + 200 * self._least_gap)

    def _converge(self, block: Block) -> bool:
        """Refines a block as far as its band is worth. Returns whether it has converged, and lacks no level."""
        space = block.space
        if block.size < self._count + _GUARDS:
            block.add(self._noise(space, self._count + _GUARDS - block.size))
        while self._descend(block):
            if space is not self._top and self._reach2(block.squares[self._count - 1]) > space.lmax2:
                return False
            before = np.sort(np.abs(block.offsets))[: self._count]
            block.add(self._noise(space, _SCOUTS))
            if not self._descend(block):
                return False
            if (before - np.sort(np.abs(block.offsets))[: self._count]).max() <= 10 * self._tolerance(block):
                return True
        return False

    def _descend(self, block: Block) -> bool:
        """Steps until the block has converged (True), or is as good as its narrow band allows (False)."""
        space = block.space
        precondition = Preconditioner(space, self._model, self._core)
        edge = np.tile(2 * space.l > space.lmax2 - 4, 2)
        edge_energy = self._model.factor * space.lmax2 / 2
        best, lowest, idle = np.inf, np.inf, 0
        while block.step(precondition, self._tolerance(block), self._least_gap):
            worst, self._steps = block.residuals.max(), self._steps + 1
            if space is not self._top:
                cut_off = edge_energy * space.norms(block.vectors[: len(block.residuals), edge]).max()
                if self._tolerance(block) < worst < 0.3 * cut_off:
                    return False
            if self._steps % 10 == 0 and block.squares[-1] < self._clearance(block.squares, 0.5):
                block.add(self._noise(space, block.size // 2))
            if self._core and self._widen_core(self._core, space):
                precondition = Preconditioner(space, self._model, self._core)
            idle += 1
            if worst < best / 2 or block.squares.sum() < 0.99 * lowest:
                best, lowest, idle = worst, block.squares.sum(), 0
            if idle > PATIENCE + self._steps / 2 or not np.isfinite(worst):
                raise ConvergenceError(
                    f"the search for eigenmodes did not converge: after {self._applications()} applications of H, "
                    f"the largest residual is {worst:.1e}, and it no longer falls. The levels are too dense there, "
                    "or the fields vary too much. Ask for more levels, or for an energy nearer the lowest."
                )
        return True

    def _applications(self) -> int:
        return sum(space.applications for space in self._spaces.values())

    def _canonical(self, block: Block, vectors: Complexes) -> Levels:
        """The wanted levels, in a basis and with phases that round-off does not choose. Residuals are taken anew."""
        space, tolerance = block.space, self._tolerance(block)
        order = np.argsort(block.offsets, kind="stable")
        offsets, vectors = block.offsets[order], vectors[order]
        # Within a degenerate level, go by m: about an axis of symmetry, each mode then has one m.
        label = np.concatenate([space.m + np.sqrt(space.l + shift) / 16 for shift in (1, 2)])
        for level in np.split(np.arange(len(order)), np.flatnonzero(np.diff(offsets) > tolerance) + 1):
            if len(level) > 1:
                copies = vectors[level]
                vectors[level] = space.diagonalised(space.overlaps(label * copies, copies))[1] @ copies
        vectors = vectors[np.sort(_by_distance(offsets, tolerance)[: self._count])]
        phases = np.angle(space.overlaps(vectors, space.noise(0, 1)))
        vectors *= np.exp(-1j * phases) / space.norms(vectors)[:, None]

        energies, residuals = np.empty((2, self._count))
        for i, vector in enumerate(vectors[:, None]):
            image = space.apply(vector)
            energies[i] = space.overlaps(image, vector)[0, 0].real
            residuals[i] = space.norms(image - energies[i] * vector)[0]
        if not residuals.max() < 100 * tolerance:
            raise ConvergenceError(
                f"the search for eigenmodes did not converge: round-off leaves a residual of {residuals.max():.1e}. "
                "Ask for fewer levels, or for an energy nearer to them."
            )
        # The copies of a level differ by round-off, which must not reorder them.
        return Levels(np.sort(energies), space.split(vectors), residuals, self._applications())


def _by_distance(offsets: Reals, tolerance: float) -> Reals:
    """The order of |offsets|. Among those that are equal to a tolerance, the positive come first."""
    order = np.argsort(np.abs(offsets), kind="stable")
    order = order[np.isfinite(offsets[order])]
    ties = np.cumsum(np.diff(np.abs(offsets[order]), prepend=0) > tolerance)
    return np.asarray(order[np.lexsort((order, offsets[order] < -tolerance, ties))])

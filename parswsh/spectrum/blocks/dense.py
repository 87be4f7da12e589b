"""The wanted levels by LAPACK, sector by sector. In each round every rank takes one sector, the largest first."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from parswsh.arrays import Complexes, Integers, turns
from parswsh.spectrum.blocks.sector import Sector
from parswsh.spectrum.blocks.sectors import Sectors
from parswsh.spectrum.hamiltonian import Hamiltonian
from parswsh.spectrum.levels import Levels, Nearest, Selection, State, StateReader, degenerate_levels, tie_breaker
from parswsh.spectrum.space import noise_at, row_of

#: So many modes at a time go through H, or to the ranks that keep them. It bounds the memory for that.
VECTORS_AT_ONCE = 128


class DenseSearch:
    """A `LevelSolver` that diagonalises every sector, and so cannot miss a level of its band.

    Which levels are nearest is known only at the end. Until then it keeps those that no others have beaten yet.
    """

    def __init__(self, hamiltonian: Hamiltonian, sectors: Sectors, selection: Selection, with_modes: bool) -> None:
        self._hamiltonian = hamiltonian
        self._sectors = sectors
        self._selection = selection
        self._with_modes = with_modes
        self._team = hamiltonian.team
        self._space = hamiltonian.space(sectors.lmax2)
        self._tolerance = hamiltonian.tolerance(sectors.lmax2)
        self._found = [Levels.none(len(self._space.modes) if with_modes else None)]
        #: How many sectors are behind it.
        self._done = 0

    def steps(self) -> Iterator[None]:
        while self._done < len(self._sectors):
            index = self._done + self._team.rank
            if index < len(self._sectors):
                own, rows = self._levels_of(index)
            else:
                own = Levels.none(None)
                rows = np.zeros(0, int)
            self._found.append(self._shared(own, rows))
            if isinstance(self._selection, Nearest):
                self._drop_beaten()
            self._done = min(self._done + self._team.size, len(self._sectors))
            yield

    def levels(self) -> Levels:
        self._found = [Levels.joined(self._found)]
        return self._found[0].chosen(self._selection, self._tolerance)

    def progress(self) -> tuple[float, str]:
        seconds = self._sectors.seconds(with_vectors=False)
        return float(seconds[: self._done].sum() / seconds.sum()), f"block {self._done}/{len(self._sectors)}"

    def state(self) -> State:
        return State({"sectors_done": self._done}).joined(Levels.joined(self._found).state(self._space.layout))

    def restore(self, saved: StateReader) -> None:
        self._done = int(saved.array("sectors_done"))
        self._found = [Levels.restored(saved, self._space.layout, self._with_modes)]

    def _levels_of(self, index: int) -> tuple[Levels, Integers]:
        """The levels of a sector that may be wanted, with the sector's own vectors in place of χ, and the rows
        that those have in a whole vector. It does not communicate.
        """
        # About an axis, most sectors may have no wanted level.
        solution = self._sectors.solve(index, with_vectors=self._sectors.symmetry.fold > 0)
        sector = solution.sector
        known = np.concatenate([solution.energies, *(levels.energies for levels in self._found)])
        first, end = self._selection.window(known).span(solution.energies, self._tolerance)
        rows = row_of(sector.component, sector.place, self._space.lmax2, self._space.spins2)
        if first == end:
            return Levels.none(None), rows

        energies = solution.energies[first:end]
        vectors = solution.eigenproblem.vectors(first, end)
        del solution  # which holds the matrix

        breaker = tie_breaker(sector.component, sector.l, sector.m)
        for level in degenerate_levels(energies, self._tolerance):
            copies = vectors[level]
            _, mixing = np.linalg.eigh(copies.conj() @ (breaker * copies).T)
            vectors[level] = mixing.T @ copies

        # H is applied afresh, on the rings: that checks the matrix too.
        residuals = np.empty(len(energies))
        leaks = np.empty((len(energies), 2))
        offsets = energies - self._sectors.symmetry.potential.constant
        for turn in turns(len(energies), VECTORS_AT_ONCE):
            images, leaks[turn] = sector.images(vectors[turn])
            images += (sector.masses - offsets[turn, None]) * vectors[turn]
            residuals[turn] = np.linalg.norm(images, axis=1)

        weights = np.abs(vectors) ** 2
        angular_momentum = weights @ sector.m if self._sectors.symmetry.fold else np.full(len(energies), sector.m[0])
        chi = _with_usual_phases(sector, vectors) if self._with_modes else None
        return Levels(energies, residuals, leaks, angular_momentum, weights @ breaker, chi), rows

    def _shared(self, own: Levels, rows: Integers) -> Levels:
        """The levels that all the ranks have found in a round, with their modes split by l."""
        team = self._team
        space = self._space
        parts = team.gather(replace(own, chi=None))
        levels = Levels.joined(parts)
        if not self._with_modes:
            return levels

        own_first = sum(len(part) for part in parts[: team.rank])
        block = space.zeros(len(levels))
        for turn in turns(len(levels), VECTORS_AT_ONCE):
            indices = np.arange(len(levels))[turn] - own_first
            whole = np.zeros((len(indices), space.dimension), dtype=complex)
            is_own = (indices >= 0) & (indices < len(own))
            if own.chi is not None:
                whole[np.ix_(is_own, rows)] = own.chi[indices[is_own]]
            space.scatter(team.sum(whole), space.lmax2, block[turn])
        return replace(levels, chi=space.split(block))

    def _drop_beaten(self) -> None:
        """Frees the levels that nearer ones have displaced, once they are the majority."""
        energies = np.concatenate([levels.energies for levels in self._found])
        order = np.argsort(energies, kind="stable")
        first, end = self._selection.window(energies).span(energies[order], self._tolerance)
        if 2 * (end - first) < len(energies):
            self._found = [Levels.joined(self._found).taken(np.sort(order[first:end]))]


def _with_usual_phases(sector: Sector, vectors: Complexes) -> Complexes:
    """χ for some vectors of a sector, each with a positive overlap with the first random vector."""
    chi = vectors * sector.phases
    (noise,) = noise_at(sector.component, sector.place, 0, 1)
    return np.asarray(chi * np.exp(-1j * np.angle(chi @ noise.conj()))[:, None])

"""The exact density of states, from all the levels of each sector of H."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from parswsh.arrays import Complexes, Reals
from parswsh.harmonics.wigner import harmonics_at
from parswsh.spectrum.blocks.sectors import Sectors, Solution
from parswsh.spectrum.density.stage import GAUSSIAN_REACH, Stage, broadened
from parswsh.spectrum.space import Space

#: No rank spends more memory than this on sectors.
_MOST_BYTES = 4e9
#: Through a round that takes longer than this, idle ranks sleep and leave their cores to the others.
_SECONDS_TO_SLEEP_THROUGH = 0.2
#: A model of the time that one harmonic takes at one probe, with its share of the products.
_SECONDS_PER_PROBED_MODE = 3e-7


class SectorStage(Stage):
    """In each round, every rank diagonalises one sector.

    It adds up the density of the levels, and further densities in which each level has a weight from its mode.
    """

    def __init__(self, sectors: Sectors, space: Space, energies: Reals, width: float, weights: int) -> None:
        """`weights` is the number of those further densities."""
        self.sectors = sectors
        self._space = space
        self._energies = energies
        self._width = width
        self._needs_modes = weights > 0
        self._costs = sectors.seconds(self._needs_modes)
        self.vectors = {}
        self.sums = {"sectors_done": np.array(0), "densities": np.zeros((1 + weights, len(energies)))}

    @abstractmethod
    def _weights(self, index: int, solution: Solution, first: int, end: int) -> Reals:
        """Those of a range of the levels of one sector: (weights, levels)."""

    @property
    def seconds(self) -> float:
        return float(self._costs.sum())

    @property
    def memory(self) -> int:
        """The bytes of a rank that has a sector."""
        return self.sectors.memory

    @property
    def fits(self) -> bool:
        return self.memory <= _MOST_BYTES

    @property
    def share_done(self) -> float:
        return float(self._costs[: self.sums["sectors_done"]].sum() / self._costs.sum())

    def work(self) -> Iterator[None]:
        team = self._space.team
        count = len(self.sectors)
        for first in range(int(self.sums["sectors_done"]), count, team.size):
            own = first + team.rank
            densities = self._of_sector(own) if own < count else np.zeros_like(self.sums["densities"])
            if self._costs[first] > _SECONDS_TO_SLEEP_THROUGH:
                team.patient_barrier()
            self.sums["densities"] += team.sum(densities)
            self.sums["sectors_done"] = np.array(min(first + team.size, count))
            yield

    def _of_sector(self, index: int) -> Reals:
        solution = self.sectors.solve(index, self._needs_modes)
        reach = GAUSSIAN_REACH * self._width
        first, end = np.searchsorted(solution.energies, [self._energies.min() - reach, self._energies.max() + reach])
        weights = np.ones((len(self.sums["densities"]), end - first))
        if self._needs_modes and end > first:
            weights[1:] = self._weights(index, solution, first, end)
        return broadened(self._energies, solution.energies[first:end], weights, self._width)

    @property
    def total(self) -> Reals:
        return np.asarray(self.sums["densities"][0])


class SectorSum(SectorStage):
    """The total density, and the local one at some probes, if there are any."""

    def __init__(
        self, sectors: Sectors, space: Space, energies: Reals, width: float, probes: Sequence[tuple[float, float]]
    ) -> None:
        super().__init__(sectors, space, energies, width, weights=len(probes))
        self.name = "modes" if probes else "levels"
        self._probes = probes

    @property
    def seconds(self) -> float:
        return super().seconds + _SECONDS_PER_PROBED_MODE * len(self._probes) * self._space.dimension

    @property
    def memory(self) -> int:
        return super().memory + np.dtype(complex).itemsize * len(self._probes) * self._space.dimension

    @property
    def description(self) -> str:
        return f"exact, from {self.sectors.description}"

    def _weights(self, index: int, solution: Solution, first: int, end: int) -> Reals:
        """|χ|² at each probe."""
        vectors = solution.vectors(first, end)
        components, places = self.sectors.places(index)
        squares = np.zeros((len(self._probes), end - first))
        for component, harmonics in enumerate(self._harmonics):
            rows = components == component
            squares += np.abs(harmonics[:, places[rows]] @ vectors[:, rows].T) ** 2
        return squares

    @cached_property
    def _harmonics(self) -> list[Complexes]:
        """For χ₋ and for χ₊, a row of all the harmonics at each probe."""
        degrees = range(self._space.layout.degrees)
        return [np.array([harmonics_at(s, degrees, *probe) for probe in self._probes]) for s in self._space.spins2]

    @property
    def error(self) -> Reals:
        return np.zeros(len(self._energies))

    @property
    def local(self) -> Reals:
        """Per unit solid angle, with shape (probes, energies)."""
        return self.sums["densities"][1:]

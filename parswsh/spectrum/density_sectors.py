"""The exact density of states, from all the levels of each sector of H."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from parswsh.arrays import Complexes, Reals
from parswsh.harmonics.wigner import harmonics_at
from parswsh.spectrum.density_stage import GAUSSIAN_REACH, Stage, broadened
from parswsh.spectrum.sectors import Sectors
from parswsh.spectrum.space import Space

#: A model of the time that one harmonic takes at one probe, with its share of the products.
_SECONDS_PER_PROBED_MODE = 3e-7


class SectorSum(Stage):
    """In each round, every rank diagonalises one sector. With probes, it also evaluates the modes there."""

    def __init__(
        self, sectors: Sectors, space: Space, energies: Reals, width: float, probes: Sequence[tuple[float, float]]
    ) -> None:
        self.name = "modes" if probes else "levels"
        self.sectors = sectors
        self._space = space
        self._energies = energies
        self._width = width
        self._probes = probes
        self._costs = sectors.seconds(with_vectors=bool(probes))
        self.vectors = {}
        # The first row of the densities is the total, and the others are local.
        self.sums = {"sectors_done": np.array(0), "densities": np.zeros((1 + len(probes), len(energies)))}

    @property
    def seconds(self) -> float:
        return float(self._costs.sum()) + _SECONDS_PER_PROBED_MODE * len(self._probes) * self._space.dimension

    @property
    def memory(self) -> int:
        """One rank's bytes."""
        return self.sectors.memory + 16 * len(self._probes) * self._space.dimension

    @property
    def share_done(self) -> float:
        return float(self._costs[: self.sums["sectors_done"]].sum() / self._costs.sum())

    @property
    def description(self) -> str:
        return f"exact, from {self.sectors.description}"

    def work(self) -> Iterator[None]:
        team = self._space.team
        count = len(self.sectors)
        for first in range(int(self.sums["sectors_done"]), count, team.size):
            own = first + team.rank
            densities = self._of_sector(own) if own < count else np.zeros_like(self.sums["densities"])
            team.patient_barrier()
            self.sums["densities"] += team.sum(densities)
            self.sums["sectors_done"] = np.array(min(first + team.size, count))
            yield

    def _of_sector(self, index: int) -> Reals:
        solution = self.sectors.solve(index, with_vectors=bool(self._probes))
        reach = GAUSSIAN_REACH * self._width
        first, end = np.searchsorted(solution.energies, [self._energies.min() - reach, self._energies.max() + reach])
        weights = np.zeros((1 + len(self._probes), end - first))
        weights[0] = 1
        if self._probes and end > first:
            vectors = solution.vectors(first, end)
            components, places = self.sectors.places(index)
            for component, harmonics in enumerate(self._harmonics):
                rows = components == component
                weights[1:] += np.abs(harmonics[:, places[rows]] @ vectors[:, rows].T) ** 2
        return broadened(self._energies, solution.energies[first:end], weights, self._width)

    @cached_property
    def _harmonics(self) -> list[Complexes]:
        """For χ₋ and for χ₊, a row of all the harmonics at each probe."""
        degrees = range(self._space.layout.degrees)
        return [np.array([harmonics_at(s, degrees, *probe) for probe in self._probes]) for s in self._space.spins2]

    @property
    def total(self) -> Reals:
        return np.asarray(self.sums["densities"][0])

    @property
    def error(self) -> Reals:
        return np.zeros(len(self._energies))

    @property
    def local(self) -> Reals:
        """Per unit solid angle, with shape (probes, energies)."""
        return self.sums["densities"][1:]

"""The total density of states from random vectors, and the local one from delta functions. Both need only H v."""

import math

import numpy as np

from parswsh.arrays import Complexes, Reals
from parswsh.harmonics.wigner import harmonics_at
from parswsh.spectrum.density.moments import BLOCK_SIZE, MomentStage, random_vectors
from parswsh.spectrum.density.stage import broadened, level_height
from parswsh.spectrum.hamiltonian import Hamiltonian
from parswsh.spectrum.space import Space

#: By default, vectors are added until the standard error is nowhere above this share of the peak. The promise is 2%,
#: which is then two standard errors.
STANDARD_ERROR = 0.01

#: Energies that lie in a gap have no peak to speak of. This share of the height of one level stands in for it.
_LEAST_PEAK = 1e-3
#: The scatter of fewer vectors says too little about their error.
_FEWEST_FOR_SCATTER = 8

#: Where the series are cut off. The total has a far larger statistical error, and the local density has none.
_TOTAL_TOLERANCE = 1e-6
_LOCAL_TOLERANCE = 1e-11


class RandomTrace(MomentStage):
    """Σ g(E − ω) is the trace of g(E − H), which is the mean of ⟨r|g(E − H)|r⟩ over random vectors r."""

    name = "total"

    def __init__(
        self, hamiltonian: Hamiltonian, space: Space, energies: Reals, width: float, samples: int | None, seed: int
    ) -> None:
        """Collective. Without `samples`, it takes as many vectors as STANDARD_ERROR needs."""
        super().__init__(hamiltonian, space, energies, width, _TOTAL_TOLERANCE)
        self._is_open_ended = samples is None
        self.sums |= {
            "seed": np.array(seed),
            "planned_vectors": np.array(samples or self._likely_samples()),
            "mean": np.zeros(len(energies)),
            "squared_deviations": np.zeros(len(energies)),
            "variance_bounds": np.zeros(len(energies)),
            "series_error": np.array(0.0),
        }

    def _likely_samples(self) -> int:
        """The relative variance of one vector is one over the number of levels in a range of 2 √π widths."""
        half = math.sqrt(math.pi) * self._width
        ends = np.clip([self._energies.min(), self._energies.max()], *self._hamiltonian.setup.energy_range)
        levels = max(self._hamiltonian.background.level_count(end - half, end + half) for end in ends)
        return _whole_blocks(1 / (STANDARD_ERROR**2 * max(1, levels)))

    @property
    def planned_vectors(self) -> int:
        return int(self.sums["planned_vectors"])

    @property
    def description(self) -> str:
        count = f"about {self.planned_vectors}" if self._is_open_ended else self.planned_vectors
        return f"{2 * self.steps} Chebyshev moments of {count} random vectors"

    def _start_vectors(self, numbers: range) -> Complexes:
        return random_vectors(self._space, int(self.sums["seed"]), numbers)

    def _add(self, numbers: range, nodes: Reals, weights: Reals) -> None:
        sums = self.sums
        # Welford's running mean and variance.
        for number, density in zip(numbers, self._densities(nodes, weights), strict=True):
            deviation = density - sums["mean"]
            sums["mean"] += deviation / (number + 1)
            sums["squared_deviations"] += deviation * (density - sums["mean"])

        # The variance of one vector is at most the trace of g², which is a narrower Gaussian.
        narrower = broadened(self._energies, nodes, weights.sum(axis=0), self._width / math.sqrt(2))
        sums["variance_bounds"] += narrower / (2 * math.sqrt(math.pi) * self._width)
        sums["series_error"] = np.maximum(sums["series_error"], self._series_error(weights))

        if self._is_open_ended:
            # One rank decides for all, since their arithmetic may differ in the last bit.
            sums["planned_vectors"] = np.array(self._space.team.on_root(lambda: self._needed_samples(numbers.stop)))

    def _needed_samples(self, count: int) -> int:
        peak = max(self.total.max(), _LEAST_PEAK * level_height(self._width))
        allowed = max(STANDARD_ERROR * peak, 2 * float(self.sums["series_error"]))
        excess = float(self._error_of(count).max() / allowed)
        return count if excess <= 1 else _whole_blocks(count * excess**2)

    def _error_of(self, count: int) -> Reals:
        if count < _FEWEST_FOR_SCATTER:
            variance = np.abs(self.sums["variance_bounds"]) / count
        else:
            # With count - 3 for the usual count - 1, the true error over this one has a variance of 1 (Student's t).
            variance = self.sums["squared_deviations"] / (count - 3)
        return np.asarray(np.sqrt(variance / count + self.sums["series_error"] ** 2))

    @property
    def total(self) -> Reals:
        """In a gap, what the series leaves out could make it slightly negative."""
        return np.asarray(np.maximum(self.sums["mean"], 0))

    @property
    def error(self) -> Reals:
        """The standard error of `total`."""
        return self._error_of(self.vectors_done)


def _whole_blocks(vectors: float) -> int:
    return BLOCK_SIZE * math.ceil(vectors / BLOCK_SIZE)


class LocalTrace(MomentStage):
    """Σ g(E − ω) |χ(p)|² is ⟨δ|g(E − H)|δ⟩, summed over the two spinors δ of a delta function at the point p."""

    name = "local"

    def __init__(self, hamiltonian: Hamiltonian, space: Space, energies: Reals, width: float) -> None:
        super().__init__(hamiltonian, space, energies, width, _LOCAL_TOLERANCE)
        self._probes = hamiltonian.setup.problem.probes
        self.sums["local"] = np.zeros((len(self._probes), len(energies)))

    @property
    def planned_vectors(self) -> int:
        return 2 * len(self._probes)

    @property
    def description(self) -> str:
        return f"{2 * self.steps} Chebyshev moments at each of {len(self._probes)} probe(s)"

    def _start_vectors(self, numbers: range) -> Complexes:
        space = self._space
        degrees = space.layout.own_degrees(space.team.rank)
        block = space.zeros(len(numbers))
        for spinor, number in zip(space.split(block), numbers, strict=True):
            probe, component = divmod(number, 2)
            spinor[component] = harmonics_at(space.spins2[component], degrees, *self._probes[probe]).conj()
        return block

    def _add(self, numbers: range, nodes: Reals, weights: Reals) -> None:
        for number, density in zip(numbers, self._densities(nodes, weights), strict=True):
            self.sums["local"][number // 2] += density

    @property
    def local(self) -> Reals:
        """Per unit solid angle, with shape (probes, energies)."""
        return np.asarray(np.maximum(self.sums["local"], 0))

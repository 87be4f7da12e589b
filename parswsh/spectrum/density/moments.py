"""The spectral density ⟨r|g(E − H)|r⟩ of some vectors r, from their Chebyshev moments.

With H shifted and scaled so that its levels lie in [−1, 1],

    v_0 = r,    v_1 = H r,    v_n+1 = 2 H v_n − v_n−1,

and each application of H gives two of the moments μ_n = ⟨r|T_n(H)|r⟩:

    μ_2n = 2 ⟨v_n|v_n⟩ − μ_0,    μ_2n+1 = 2 ⟨v_n+1|v_n⟩ − μ_1.

A cosine transform turns N moments into weights at N Chebyshev nodes. These stand in for the levels: they give the
same sum for any polynomial of degree below N. The Gaussian g is smooth, so its series needs no damping kernel.
"""

import math
from abc import abstractmethod
from collections.abc import Iterator

import numpy as np

from parswsh.arrays import Complexes, Reals
from parswsh.errors import ConvergenceError
from parswsh.spectrum.density.stage import Stage, broadened
from parswsh.spectrum.hamiltonian import Hamiltonian
from parswsh.spectrum.space import Space

#: So many vectors go through the recursion together. It holds three such blocks.
BLOCK_SIZE = 8

#: The norm of v_n stays below that of r, unless a spike in a field has put a level outside the bounds.
_MOST_GROWTH = 2.0
#: Then the bounds grow by this factor, up to a limit.
_WIDENING = 1.5
_MOST_WIDENING = 1e3
#: A Gaussian that is wider than the whole spectrum still needs this many terms.
_EXTRA_STEPS = 8


def random_vectors(space: Space, seed: int, samples: range) -> Complexes:
    """Vectors whose entries are 1, i, −1 or −i at random, so that the mean of |r⟩⟨r| is the identity.

    Each entry depends on the seed, the sample and the mode alone, and so not on the ranks.
    """
    phases = np.array([1, 1j, -1, -1j])
    block = space.zeros(len(samples))
    for spinor, sample in zip(space.split(block), samples, strict=True):
        for component in (0, 1):
            stream = np.random.PCG64([seed, sample, component])
            stream.advance(space.modes.start)
            spinor[component] = phases[stream.random_raw(len(space.modes)) % 4]
    block *= space.is_mode
    return block


class MomentStage(Stage):
    """Takes one block of vectors after another through the recursion. A subclass says which, and adds them up."""

    def __init__(self, hamiltonian: Hamiltonian, space: Space, energies: Reals, width: float, tolerance: float) -> None:
        """`tolerance` is where the series is cut off, relative to the highest density at any energy."""
        self._hamiltonian = hamiltonian
        self._space = space
        self._energies = energies
        self._width = width
        self._tolerance = tolerance
        lowest, highest = hamiltonian.setup.energy_range
        self._centre = (highest + lowest) / 2
        self._distance_from_centre = float(np.abs(energies - self._centre).min())
        # The margin keeps the levels off the ends of the interval, where the recursion amplifies round-off.
        self._first_radius = (highest - lowest) / 2 + width
        self.vectors = {}
        self.sums = {
            "radius": np.array(self._first_radius),
            "vectors_done": np.array(0),
            "step": np.array(0),
            "applications": np.array(0),
        }

    @property
    @abstractmethod
    def planned_vectors(self) -> int:
        """How many vectors it takes in all, as far as is known by now."""

    @abstractmethod
    def _start_vectors(self, numbers: range) -> Complexes:
        """The block of the vectors with these numbers."""

    @abstractmethod
    def _add(self, numbers: range, nodes: Reals, weights: Reals) -> None:
        """Takes in those vectors, each as a row of weights at some energies."""

    @property
    def vectors_done(self) -> int:
        return int(self.sums["vectors_done"])

    @property
    def steps(self) -> int:
        """The applications of H to each vector.

        The terms of the series fall as exp(−(n width / speed)² / 2), where the speed is |dE/dθ| for E = radius cos θ.
        So few are needed near the ends of the spectrum, which is where a heavy mass has its levels.
        """
        radius = float(self.sums["radius"])
        widths = math.sqrt(-2 * math.log(self._tolerance))
        innermost = max(0, min(self._distance_from_centre, radius) - widths * self._width)
        speed = math.sqrt((radius - innermost) * (radius + innermost))
        return math.ceil(widths * speed / self._width / 2) + _EXTRA_STEPS

    @property
    def seconds(self) -> float:
        return self.planned_vectors * self.steps * self._hamiltonian.setup.rate_seconds

    @property
    def share_done(self) -> float:
        under_way = len(self._next_numbers()) * int(self.sums["step"]) / self.steps
        return (self.vectors_done + under_way) / max(1, self.planned_vectors)

    def _next_numbers(self) -> range:
        return range(self.planned_vectors)[self.vectors_done :][:BLOCK_SIZE]

    def work(self) -> Iterator[None]:
        while len(self._next_numbers()):
            numbers = self._next_numbers()
            if not self.vectors:
                self._begin(self._start_vectors(numbers))
            if not self._step():
                self._widen_bounds()
            elif 2 * self.sums["step"] == self.sums["moments"].shape[1]:
                self._add(numbers, *self._quadrature())
                self.sums["vectors_done"] += len(numbers)
                self._drop_block()
            yield

    def _begin(self, block: Complexes) -> None:
        start = self._space.split(block)
        self.vectors = {"previous": np.zeros_like(start), "current": start}
        self.sums["moments"] = np.zeros((len(block), 2 * self.steps))

    def _drop_block(self) -> None:
        self.vectors = {}
        self.sums["step"] = np.array(0)
        del self.sums["moments"]

    def _step(self) -> bool:
        """One application of H to the block. Returns whether the vectors have kept their size."""
        space = self._space
        n = int(self.sums["step"])
        moments = self.sums["moments"]
        current = self.vectors["current"]
        rows = space.joined(current)

        following = space.apply(rows, self._centre)
        following *= (2 if n else 1) / float(self.sums["radius"])
        following -= space.joined(self.vectors["previous"])
        self.vectors = {"previous": current, "current": space.split(following)}

        # Both products are real, since H is Hermitian.
        own_products = [[np.vdot(v, v).real, np.vdot(v, w).real] for v, w in zip(rows, following, strict=True)]
        products = space.team.sum(own_products)
        moments[:, 2 * n : 2 * n + 2] = 2 * products - moments[:, :2] if n else products
        self.sums["step"] += 1
        self.sums["applications"] += len(rows)
        return bool(np.all(products[:, 0] <= _MOST_GROWTH**2 * moments[:, 0]))

    def _widen_bounds(self) -> None:
        self._drop_block()
        self.sums["radius"] *= _WIDENING
        if self.sums["radius"] > _MOST_WIDENING * self._first_radius:
            raise ConvergenceError(
                "the Chebyshev series of the density of states diverges. Look for a pole in a field."
            )

    def _quadrature(self) -> tuple[Reals, Reals]:
        """The energies of the nodes, descending, and a row of weights for each vector."""
        from scipy.fft import dct

        moments = self.sums["moments"]
        count = moments.shape[1]
        angles = np.pi * (np.arange(count) + 0.5) / count
        return self._centre + float(self.sums["radius"]) * np.cos(angles), dct(moments, type=3) / count

    def _densities(self, nodes: Reals, weights: Reals) -> Reals:
        """A row for each vector, with a column for each energy."""
        return broadened(self._energies, nodes, weights, self._width)

    def _series_error(self, weights: Reals) -> float:
        """How far cutting off the series may move the mean density of some vectors."""
        highest_density = np.abs(weights.mean(axis=0)).max() / self._width
        return self._tolerance * float(highest_density)

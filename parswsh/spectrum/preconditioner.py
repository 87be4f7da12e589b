"""Cheap likenesses of H, which give the search for eigenmodes its start and its steps.

Where the fields are uniform, H acts on each mode (χ₋, χ₊) as

    V + | μ    -iFk |          k² = (l + ½)² - q²
        | iFk  -μ   |
"""

from dataclasses import dataclass

import numpy as np

from parswsh.arrays import Complexes, Reals
from parswsh.harmonics.modes import eth_prime_factor
from parswsh.parallel.team import Team
from parswsh.spectrum.space import Space, dimension_of


@dataclass(frozen=True)
class Background:
    """F, μ, V and |a| at this rank's share of some points, and their shares of the sphere, which add up to 1."""

    factor: Reals
    mass: Reals
    potential: Reals
    gauge: Reals
    weights: Reals
    team: Team

    def mean(self, values: Reals) -> float:
        return float(self.team.sum(np.sum(self.weights * values)))

    def most(self, values: Reals) -> float:
        return float(self.team.max(np.max(values, initial=-np.inf)))

    @property
    def uniform(self) -> bool:
        spreads = [self.most(field) + self.most(-field) for field in (self.factor, self.mass, self.potential)]
        return max(*spreads, self.most(self.gauge)) == 0

    def energy_range(self, k: float) -> tuple[float, float]:
        """Bounds on the energies of waves up to the wavenumber k."""
        free = np.hypot(self.factor * (k + self.gauge), self.mass)
        return -self.most(free - self.potential), self.most(free + self.potential)

    def gap_above(self, k: float, energy: float) -> float:
        """How far an energy is from those of all waves with at least the wavenumber k. It is negative among them."""
        free = np.hypot(self.factor * np.maximum(k - self.gauge, 0), self.mass)
        return -self.most(np.abs(energy - self.potential) - free)

    def largest_wavenumber(self, near: float, distance: float) -> float:
        """The most that a classical particle can have anywhere, with an energy within `distance` of `near`."""
        kinetic = np.sqrt(np.maximum((np.abs(near - self.potential) + distance) ** 2 - self.mass**2, 0))
        return self.most(kinetic / self.factor + self.gauge)


class RoundModel:
    """H with each field replaced by its mean. Its eigenvectors are two branches, upper and lower, for each mode."""

    def __init__(self, background: Background, spins2: tuple[int, int], near: float) -> None:
        factor, mass, offset = background.factor, background.mass, background.potential - near
        self._spins2, self._spin = spins2, spins2[1] / 2
        self.factor, self._mass, self._offset = map(background.mean, (factor, mass, offset))
        self._constant = background.mean(offset**2 + mass**2 + (factor * background.gauge) ** 2)
        self._moments = [background.mean(values) for values in (factor**2, 2 * offset * mass, 2 * offset * factor)]

    def _angle(self, l: Reals) -> Reals:
        k = eth_prime_factor(l, self._spin)
        return np.where(k > 0, np.arctan2(self.factor * k, self._mass), 0)

    def offsets(self, l: Reals) -> Reals:
        """Energy less `near`, with shape (2, len(l)). A branch that does not exist is infinitely far."""
        angle = self._angle(l)
        free = self._mass * np.cos(angle) + self.factor * eth_prime_factor(l, self._spin) * np.sin(angle)
        return self._where_modes(l, self._offset + np.outer([1, -1], free))

    def squares(self, l: Reals) -> Reals:
        """The mean of (H - near)² in each branch, the variation of the fields included."""
        k, angle, (kinetic, with_mass, with_factor) = eth_prime_factor(l, self._spin), self._angle(l), self._moments
        cross = with_mass * np.cos(angle) + with_factor * k * np.sin(angle)
        return self._where_modes(l, self._constant + kinetic * k**2 + np.outer([1, -1], cross))

    def _where_modes(self, l: Reals, values: Reals) -> Reals:
        return np.where(2 * l >= np.abs(self._spins2)[:, None], values, np.inf)

    def turned(self, space: Space, block: Complexes, sense: int) -> Complexes:
        """From the amplitudes of the branches to χ∓ for sense = 1, and back for -1."""
        half, pairs = sense * self._angle(space.l) / 2, space.split(block)
        return np.asarray(np.cos(half) * pairs + 1j * np.sin(half) * pairs[:, ::-1]).reshape(block.shape)


class Core:
    """H on the degrees up to a low lmax, as a matrix that the first rank diagonalises.

    `squares` are (energy - near)² of its levels, ascending. `leaks` estimate the squared norm that H takes from
    each level into the higher degrees of `space`, which adds to its value of (H - near)².
    """

    _COLUMNS_AT_ONCE = 32

    def __init__(self, space: Space, lmax2: int, near: float) -> None:
        self.lmax2, self._team, size = lmax2, space.team, dimension_of(lmax2, space.spins2)
        matrix, leaks = np.empty((size, size) if space.team.is_root else 0, dtype=complex), np.empty(size)
        for first in range(0, size, self._COLUMNS_AT_ONCE):
            units = np.eye(min(self._COLUMNS_AT_ONCE, size - first), size, first)
            rows = slice(first, first + len(units))
            images = space.apply(space.scatter(units, lmax2, space.zeros(len(units))))
            leaks[rows] = space.norms(images[:, np.tile(2 * space.l > lmax2, 2)]) ** 2
            inside = space.gathered(images, lmax2)
            if space.team.is_root:
                matrix[rows] = inside

        def diagonalise() -> tuple[Reals, Reals]:
            energies, columns = np.linalg.eigh(matrix)
            order = np.argsort(np.abs(energies - near), kind="stable")
            self._vectors = columns.T[order].conj()
            return (energies[order] - near) ** 2, np.abs(self._vectors) ** 2 @ leaks

        self.squares, self.leaks = self._team.on_root(diagonalise)

    def nearest(self, space: Space, count: int) -> Complexes:
        return space.scatter(self._team.on_root(lambda: self._vectors[:count]), self.lmax2, space.zeros(count))

    def scaled(self, whole: Complexes, factors: Reals) -> Complexes:
        """Gathered vectors, with the part in each level multiplied by its factor."""
        return self._team.on_root(lambda: (factors * (whole.conj() @ self._vectors.T).conj()) @ self._vectors)


class Preconditioner:
    """Roughly the inverse of (H - near)² - floor + width: the core's on its degrees, and the round model's above."""

    def __init__(self, space: Space, model: RoundModel, core: Core | None) -> None:
        self._space, self._model, self._core = space, model, core
        self._squares = model.squares(space.l).ravel()

    def __call__(self, block: Complexes, floor: float, width: float) -> Complexes:
        space, model, core = self._space, self._model, self._core
        steps = model.turned(space, model.turned(space, block, -1) / (np.maximum(self._squares - floor, 0) + width), 1)
        if core:
            factors = 1 / (np.maximum(core.squares - floor, 0) + core.leaks + width)
            space.scatter(core.scaled(space.gathered(block, core.lmax2), factors), core.lmax2, steps)
        return steps

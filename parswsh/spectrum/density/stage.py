"""What the ways to a density of states share: the Gaussian, and work that can be saved at any point."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from parswsh.arrays import Complexes, Reals

#: So many widths from its centre, a Gaussian has fallen below round-off.
GAUSSIAN_REACH = 9

#: The Gaussians are evaluated in tables of at most this size, however many levels there are.
_TABLE_ENTRIES = 2**18


def level_height(width: float) -> float:
    """The density of states at the centre of a single level."""
    return 1 / (math.sqrt(2 * math.pi) * width)


def broadened(energies: Reals, levels: Reals, weights: Reals, width: float) -> Reals:
    """Σ_j weights[..., j] g(E − levels[j]) at each energy E, which makes the last axis. The levels are sorted."""
    density = np.zeros((*weights.shape[:-1], len(energies)))
    reach = GAUSSIAN_REACH * width
    at_once = max(1, _TABLE_ENTRIES // len(energies))
    for first in range(0, len(levels), at_once):
        part = slice(first, first + at_once)
        near = (energies > levels[part].min() - reach) & (energies < levels[part].max() + reach)
        distances = (energies[near] - levels[part, None]) / width
        density[..., near] += weights[..., part] @ np.exp(-(distances**2) / 2)
    return level_height(width) * density


class Stage(ABC):
    """One part of the work for a density of states. All its progress is in `sums` and `vectors`.

    Neither depends on the number of ranks, so a job of another size can take them over and go on.
    """

    #: What a file calls it.
    name: str
    #: The same on all ranks.
    sums: dict[str, NDArray[Any]]
    #: Blocks of shape (vectors, 2, this rank's modes).
    vectors: dict[str, Complexes]

    @abstractmethod
    def work(self) -> Iterator[None]:
        """Collective. Does what is left, and yields after each small piece."""

    @property
    @abstractmethod
    def seconds(self) -> float:
        """A model of the time that all of it takes on one core."""

    @property
    @abstractmethod
    def share_done(self) -> float:
        """From 0 to 1."""

    @property
    def applications(self) -> int:
        """To how many vectors it has applied H, in all jobs together."""
        return int(self.sums.get("applications", 0))

"""What is to be solved, free of any file format."""

from dataclasses import dataclass

import numpy as np

from parswsh.arrays import Reals
from parswsh.harmonics.modes import eth_prime_factor
from parswsh.prescribed.sources import Source

METHODS = ("pseudospectral", "banded")


@dataclass(frozen=True)
class Problem:
    lmax2: int
    monopole2: int
    method: str
    end: float
    factor: Source
    mass: Source
    potential: Source
    #: ψ₋ and ψ₊ at t = 0, where None is zero.
    initial: tuple[Source | None, Source | None]
    normalize: bool

    @property
    def spins2(self) -> tuple[int, int]:
        return self.monopole2 - 1, self.monopole2 + 1

    @property
    def coefficients(self) -> dict[str, Source]:
        """The prescribed fields of the equation, by their keys in a case file."""
        return {"geometry.factor": self.factor, "mass": self.mass, "potential": self.potential}

    @property
    def uniform(self) -> bool:
        """Whether nothing varies in space, so that the modes do not couple."""
        return all(source.uniform for source in self.coefficients.values())

    @property
    def static(self) -> bool:
        return all(source.static for source in self.coefficients.values())

    @property
    def conservative(self) -> bool:
        """Whether the state is χ = ψ/F, not ψ."""
        return self.method == "banded"

    def wavenumber(self, l: Reals | float) -> Reals:
        """k = sqrt((l + ½)² - q²), for which ð'ψ₊ has the coefficients k ψ₊,lm and ðψ₋ has -k ψ₋,lm."""
        return eth_prime_factor(np.asarray(l), self.spins2[1] / 2)

"""The equiangular grid, and its exact quadrature."""

from dataclasses import dataclass
from numbers import Integral

import numpy as np

from parswsh.arrays import Reals
from parswsh.errors import InputError, brief
from parswsh.harmonics.modes import LARGEST_LMAX, written

# These times a power of two: FFTW is as fast on them as on the smaller lengths between.
_FAST_LENGTHS = (2, 12, 20, 28, 36, 44, 52, 140, 1040)

_MOST_POINTS = 16 * LARGEST_LMAX


def fast_length(least: int) -> int:
    return min(base << (-(-least // base) - 1).bit_length() for base in _FAST_LENGTHS)


@dataclass(frozen=True)
class Grid:
    n_theta: int
    n_phi: int

    @classmethod
    def for_band(cls, lmax2: int, n_theta: int | None = None, n_phi: int | None = None) -> "Grid":
        """The given sizes if they are exact up to lmax, and the smallest fast ones where none are given."""
        least_theta, least_phi = (lmax2 + 5) // 2, lmax2 + 1
        for name, size, least in (("n_theta", n_theta, least_theta), ("n_phi", n_phi, least_phi)):
            if size is None:
                continue
            if not isinstance(size, Integral) or isinstance(size, bool) or size > _MOST_POINTS:
                raise InputError(f"{name} must be an integer of at most {_MOST_POINTS}, not {brief(size)}")
            if size < least:
                raise InputError(f"{name} = {size} is too small for lmax = {written(lmax2)}: use at least {least}")
        return cls(int(n_theta or fast_length(2 * least_theta - 2) // 2 + 1), int(n_phi or fast_length(least_phi)))

    @property
    def theta(self) -> Reals:
        return np.linspace(0, np.pi, self.n_theta)

    @property
    def phi(self) -> Reals:
        return 2 * np.pi * np.arange(self.n_phi, dtype=float) / self.n_phi

    @property
    def circle(self) -> int:
        """The number of points round a whole meridian circle."""
        return 2 * (self.n_theta - 1)

    def fine_weights(self) -> Reals:
        """Weights for ∫ g |sin θ| dθ round the circle, on the rings and midway between them.

        They sample the Fourier series of |sin θ|, cut where the product of two fields ends.
        """
        series = np.zeros(self.circle + 1)
        series[:-1:2] = 2 / (1 - np.arange(0.0, self.circle, 2) ** 2)
        return 2 * np.fft.irfft(series)

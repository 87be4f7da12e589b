"""The grids: where their rings lie, which sizes are exact, and their quadratures.

    kind    θ_j                            exact for n_theta ≥
    CC      πj / (n_theta - 1)             lmax + 2       Clenshaw–Curtis, with both poles
    F1      π (j + ½) / n_theta            lmax + ½       Fejér's first rule, with neither
    MW      π (j + ½) / (n_theta - ½)      lmax + 1       McEwen–Wiaux, with the south pole
    GL      the zeros of P_n(cos θ)        lmax + ½       Gauss–Legendre

The first three are equiangular: their rings and the mirror images -θ_j fill a whole circle evenly.
Every ring has the longitudes φ_k = 2πk / n_phi, which are exact for n_phi ≥ 2 lmax + 1.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from numbers import Integral

import numpy as np

from parswsh.arrays import Reals
from parswsh.errors import InputError, brief, suggestion
from parswsh.harmonics.modes import LARGEST_LMAX, written

#: For each kind, twice the number of rings that it needs beyond lmax.
_SPARE_RINGS2 = {"CC": 4, "GL": 1, "F1": 1, "MW": 2}

#: For the equiangular kinds, how many rings lie on a pole.
_POLES = {"CC": 2, "F1": 0, "MW": 1}

# These times a power of two: FFTW is as fast on them as on the smaller lengths between.
_FAST_LENGTHS = (2, 12, 20, 28, 36, 44, 52, 140, 1040)

_FAST_ODD_LENGTHS = sorted(
    3**a * 5**b * 7**c * d for a in range(11) for b in range(7) for c in range(6) for d in (1, 11, 13)
)

#: Along either axis. No lmax needs more, so more is a slip.
_MOST_POINTS = 16 * LARGEST_LMAX
#: The first guess at a Gauss ring has three digits, and each step doubles them.
_NEWTON_STEPS = 4


def fast_length(least: int) -> int:
    """The next even length, from `least` up, on which FFTs are fast."""
    return min(base << (math.ceil(least / base) - 1).bit_length() for base in _FAST_LENGTHS)


def _fast_rings(least: int, kind: str) -> int:
    """The next number of rings, from `least` up, whose FFTs round the circle are fast."""
    if kind == "GL":
        return least
    circle = 2 * least - _POLES[kind]
    circle = next(odd for odd in _FAST_ODD_LENGTHS if odd >= circle) if circle % 2 else fast_length(circle)
    return (circle + _POLES[kind]) // 2


@lru_cache(maxsize=16)
def gauss_legendre(count: int) -> tuple[Reals, Reals]:
    """The θ_j and w_j for which Σ w_j g(θ_j) = ∫ g sin θ dθ, if g is a polynomial in cos θ of degree below 2 count.

    Newton's method runs in θ, and Legendre's recurrence on the differences P_k - P_k-1 and on 1 - cos θ.
    Neither loses digits near a pole, as cos θ would.
    """
    theta = np.pi * (np.arange((count + 1) // 2) + 0.75) / (count + 0.5)
    theta += 1 / (8 * (count + 0.5) ** 2 * np.tan(theta))
    for _ in range(_NEWTON_STEPS):
        versine = 2 * np.sin(theta / 2) ** 2
        legendre = np.ones(len(theta))
        difference = np.zeros(len(theta))
        for k in range(count):
            difference = (k * difference - (2 * k + 1) * versine * legendre) / (k + 1)
            legendre += difference
        slope = count * (difference - versine * legendre) / np.sin(theta)
        theta -= legendre / slope
    weights = 2 / slope**2

    # The south mirrors the north.
    north = slice(count // 2)
    theta = np.append(theta, np.pi - theta[north][::-1])
    weights = np.append(weights, weights[north][::-1])
    theta.flags.writeable = weights.flags.writeable = False
    return theta, weights


@dataclass(frozen=True)
class Grid:
    """n_theta rings from north to south, each of n_phi points."""

    n_theta: int
    n_phi: int
    kind: str = "CC"

    @classmethod
    def for_band(cls, lmax2: int, n_theta: int | None = None, n_phi: int | None = None, kind: str = "CC") -> "Grid":
        """The given sizes if they are exact up to lmax, and the smallest fast ones where none are given."""
        if not isinstance(kind, str) or kind not in _SPARE_RINGS2:
            raise InputError(f"there is no grid {brief(kind)}. {suggestion(str(kind).upper(), _SPARE_RINGS2)}")
        least_theta = (lmax2 + _SPARE_RINGS2[kind] + 1) // 2
        least_phi = lmax2 + 1
        for name, size, least in (("n_theta", n_theta, least_theta), ("n_phi", n_phi, least_phi)):
            if size is None:
                continue
            if not isinstance(size, Integral) or isinstance(size, bool) or size > _MOST_POINTS:
                raise InputError(f"{name} must be an integer of at most {_MOST_POINTS}, not {brief(size)}")
            if size < least:
                raise InputError(f"{name} = {size} is too small for lmax = {written(lmax2)}: use at least {least}")
        return cls(int(n_theta or _fast_rings(least_theta, kind)), int(n_phi or fast_length(least_phi)), kind)

    @property
    def theta(self) -> Reals:
        if self.kind == "GL":
            return gauss_legendre(self.n_theta)[0].copy()
        if self.kind == "CC":
            return np.linspace(0, np.pi, self.n_theta)
        return np.pi * (2 * self.steps / self.circle)

    @property
    def phi(self) -> Reals:
        return 2 * np.pi * np.arange(self.n_phi, dtype=float) / self.n_phi

    @property
    def circle(self) -> int:
        """The number of points round a whole meridian circle of an equiangular grid."""
        return 2 * self.n_theta - _POLES[self.kind]

    @property
    def steps(self) -> Reals:
        """The colatitudes of an equiangular grid, in units of 2π / circle."""
        return np.arange(self.n_theta) + (0.0 if self.kind == "CC" else 0.5)

    def shares(self) -> Reals:
        """The part of the circle that each ring stands for, with its mirror image. A pole is its own."""
        return np.where(2 * self.steps % self.circle == 0, 1, 2) / self.circle

    def weights(self) -> Reals:
        """The solid angle that a point of each ring stands for: Σ w_j f(θ_j, φ_k) = ∫ f dΩ, to degree n_theta - 1."""
        if self.kind == "GL":
            return gauss_legendre(self.n_theta)[1] * (2 * np.pi / self.n_phi)
        # The Fourier series of |sin θ|, as far as the circle resolves it, sampled on the rings.
        frequencies = np.arange(self.circle // 2 + 1.0)
        shift = np.exp(2j * np.pi * frequencies * self.steps[0] / self.circle)
        sine = self.circle * np.fft.irfft(sine_series(frequencies) * shift, self.circle)[: self.n_theta]
        return np.pi * self.shares() * sine * (2 * np.pi / self.n_phi)

    def fine_weights(self) -> Reals:
        """Weights for ∫ g |sin θ| dθ round the circle of a CC grid, on the rings and midway between them.

        They sample the Fourier series of |sin θ|, cut where the product of two fields ends.
        """
        return 2 * np.pi * np.fft.irfft(np.append(sine_series(np.arange(self.circle)), 0))


def sine_series(frequencies: Reals) -> Reals:
    """The c_k in |sin θ| = Σ c_k e^{ikθ}: 2 / π(1 - k²) for even k, and zero for odd."""
    return np.divide(2 / np.pi, 1.0 - frequencies**2, out=np.zeros(len(frequencies)), where=frequencies % 2 == 0)

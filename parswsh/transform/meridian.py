"""Fourier series in θ, and their values on a set of rings.

The order m of a field of spin s is even in θ for even s - m, and odd otherwise. An even and an odd order share
one series, z = even + odd = Σ Z_q e^{iqθ} with q = -band, ..., band, since z(-θ) = even - odd parts them again.

    spectra (pairs, 2 band + 1)   ⇄   even, odd: each (pairs, rings)
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from parswsh.arrays import Complexes, Integers, Reals
from parswsh.harmonics.grid import Grid
from parswsh.harmonics.modes import projections

#: How many pairs of orders to take at once, so that they stay in cache between NumPy's passes.
_NUMBERS_AT_ONCE = 2**15
_FEWEST_PAIRS = 4


def paired(spin2: int, m2: Integers, length: int) -> list[tuple[slice, Integers, Integers]]:
    """Some orders as runs of pairs, for series of some length: (the pairs, their even orders, their odd orders)."""
    odd = (spin2 - m2) % 4 != 0
    evens, odds = np.flatnonzero(~odd), np.flatnonzero(odd)
    size = max(_FEWEST_PAIRS, _NUMBERS_AT_ONCE // length)
    runs = [slice(first, first + size) for first in range(0, len(odds), size)]
    return [(run, evens[run], odds[run]) for run in runs]


def nonuniform_plan(shape: tuple[int, ...], **options: Any) -> Any:
    """finufft's plan for Σ Z_n e^{inx} at any points x, as accurate as it can be, on one thread."""
    import finufft  # on first use: most ranks of most jobs never need it

    return finufft.Plan(
        2, shape, eps=1e-15, isign=1, upsampfac=2.0, nthreads=1, allow_tol_too_small=1, showwarn=0, **options
    )


class Meridian(ABC):
    """Some rings, each with a real weight.

    Half-integer frequencies are rounded down to whole ones n, by taking e^{iθ/2} out of z.
    """

    def __init__(self, band2: int, theta: Reals, weights: Reals | float) -> None:
        self._phase = np.exp(0.5j * (band2 % 2) * theta) * weights / 2

    def synthesis(self, spectra: Complexes) -> tuple[Complexes, Complexes]:
        """The even and the odd part of each series on the rings, times the weights."""
        here, mirrored = self._sampled(spectra)
        here *= self._phase
        mirrored *= self._phase.conj()
        return here + mirrored, here - mirrored

    def adjoint(self, even: Complexes, odd: Complexes) -> Complexes:
        """Z_q = Σ_j weight_j (even_j cos qθ_j - i odd_j sin qθ_j): the conjugate transpose of `synthesis`.

        With an equiangular grid's `shares` as the weights, these are the series that interpolate the values.
        """
        return self._summed((even + odd) * self._phase.conj(), (even - odd) * self._phase)

    @abstractmethod
    def _sampled(self, spectra: Complexes) -> tuple[Complexes, Complexes]:
        """Σ Z_n e^{inθ} at each θ_j, and at each -θ_j."""

    @abstractmethod
    def _summed(self, here: Complexes, mirrored: Complexes) -> Complexes:
        """The conjugate transpose of `_sampled`."""


class Equiangular(Meridian):
    """Rings at θ = 2π steps / circle, by FFTs. The steps are all whole, or all half-integers."""

    def __init__(self, band2: int, circle: int, steps: Reals, weights: Reals | float = 1.0) -> None:
        super().__init__(band2, 2 * np.pi * steps / circle, weights)
        frequencies = np.floor(projections(band2))
        self._circle, self._negative, self._rest = circle, (band2 + 1) // 2, band2 // 2 + 1
        self._here, self._mirrored = (np.floor(sign * steps).astype(int) % circle for sign in (1, -1))
        self._shift = np.exp(2j * np.pi * (steps[0] % 1) * frequencies / circle)
        if band2 == circle:  # the rings cannot tell the highest frequency from its negative, so each takes half
            self._shift[[0, -1]] /= 2

    def _sampled(self, spectra: Complexes) -> tuple[Complexes, Complexes]:
        shifted, wrapped = spectra * self._shift, np.zeros((len(spectra), self._circle), dtype=complex)
        wrapped[:, : self._rest] = shifted[:, self._negative :]
        wrapped[:, self._circle - self._negative :] += shifted[:, : self._negative]
        values = np.fft.ifft(wrapped, norm="forward")
        return values.take(self._here, axis=1), values.take(self._mirrored, axis=1)

    def _summed(self, here: Complexes, mirrored: Complexes) -> Complexes:
        values = np.zeros((len(here), self._circle), dtype=complex)
        values[:, self._mirrored] = mirrored
        values[:, : here.shape[1]] += here  # only a grid's own rings come this way, and they start the circle
        wrapped = np.fft.fft(values)
        spectra = np.concatenate([wrapped[:, self._circle - self._negative :], wrapped[:, : self._rest]], axis=1)
        spectra *= self._shift.conj()
        return spectra


class Uneven(Meridian):
    """Rings at any θ, by non-uniform FFTs."""

    def __init__(self, band2: int, theta: Reals, weights: Reals | float = 1.0) -> None:
        super().__init__(band2, theta, weights)
        self._rings, self._plan = len(theta), nonuniform_plan((band2 + 1,))
        self._plan.setpts(np.concatenate([theta, -theta]))

    def _sampled(self, spectra: Complexes) -> tuple[Complexes, Complexes]:
        values = np.array([self._plan.execute(spectrum) for spectrum in np.ascontiguousarray(spectra)])
        return values[:, : self._rings], values[:, self._rings :]

    def _summed(self, here: Complexes, mirrored: Complexes) -> Complexes:
        values = np.ascontiguousarray(np.concatenate([here, mirrored], axis=1))
        return np.array([self._plan.execute_adjoint(row) for row in values])


def meridian_of(grid: Grid, band2: int, weights: Reals | float = 1.0) -> Meridian:
    """The rings of a grid, for series up to a band."""
    if grid.kind == "GL":
        return Uneven(band2, grid.theta, weights)
    return Equiangular(band2, grid.circle, grid.steps, weights)

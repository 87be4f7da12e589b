"""Fourier series in θ, and their values on equiangular rings.

The order m of a field of spin s is even in θ for even s - m, and odd otherwise. An even and an odd order share
one series, z = even + odd = Σ Z_q e^{iqθ} with q = -band, ..., band, since z(-θ) = even - odd parts them again.

    spectra (n, 2 band + 1)   ⇄   columns (rings, 2 n), half of them even and half odd
"""

import math

import numpy as np
from numpy.typing import NDArray

from parswsh.arrays import Complexes, Integers, Reals, aligned_zeros
from parswsh.harmonics.grid import Grid
from parswsh.harmonics.modes import projections
from parswsh.transform.kernels.ffts import Fft

Flags = NDArray[np.bool_]
Arcs = list[tuple[slice, slice]]

#: Series are taken a few at a time, so that they stay in cache between NumPy's passes.
_NUMBERS_AT_ONCE = 2**15


def chunks(columns: int, length: int) -> list[slice]:
    """Some columns in runs of a multiple of four, for series of some length."""
    size = 4 * max(2, _NUMBERS_AT_ONCE // (2 * length))
    return [slice(first, min(first + size, columns)) for first in range(0, columns, size)]


def is_odd(spin2: int, m2: Integers) -> Flags:
    """Which orders are odd in θ."""
    return np.asarray((spin2 - m2) % 4 != 0)


def wrapped(first: int, count: int, circle: int) -> Arcs:
    """Where the places first, first + 1, ... lie on a circle of points, as arcs (some of the places, their points)."""
    arcs = []
    done = 0
    while done < count:
        start = (first + done) % circle
        length = min(count - done, circle - start)
        arcs.append((slice(done, done + length), slice(start, start + length)))
        done += length
    return arcs


def unwound(circles: Complexes, arcs: Arcs) -> Complexes:
    """What the rows of an array hold at some places."""
    return np.concatenate([circles[:, points] for _, points in arcs], axis=1)


def _wind(circles: Complexes, *parts: tuple[Complexes, Arcs]) -> None:
    """The transpose of `unwound`: what lands on one point adds up."""
    circles[:] = 0
    for numbers, arcs in parts:
        for places, points in arcs:
            circles[:, points] += numbers[:, places]


class RowFfts:
    """Unnormalised FFTs along the rows of an array, planned once for each number of rows.

    Fill `source(rows)`, which is zero at first and keeps its content, and then call this for the result.
    The next call overwrites that.
    """

    def __init__(self, points: int, sign: int) -> None:
        self._points = points
        self._forward = sign < 0
        self._plans: dict[int, tuple[Complexes, Fft, Complexes]] = {}

    def source(self, rows: int) -> Complexes:
        if rows not in self._plans:
            size = 2 * rows * self._points
            shape = (rows, self._points)
            source = aligned_zeros(size).view(complex).reshape(shape)
            target = aligned_zeros(size).view(complex).reshape(shape)
            self._plans[rows] = source, Fft(source, target, self._forward, tuned=False), target
        return self._plans[rows][0]

    def __call__(self, rows: int) -> Complexes:
        _, fft, target = self._plans[rows]
        fft.execute()
        return target


class Meridian:
    """Rings at θ = 2π steps / circle, each with a real weight. The steps rise by one, from a whole or a half-integer.

    For the FFTs, half-integer frequencies are rounded down to whole ones, by taking e^{iθ/2} out of z.
    """

    def __init__(self, band2: int, circle: int, steps: Reals, weights: Reals | float = 1.0) -> None:
        self._to_rings = RowFfts(circle, 1)
        self._from_rings = RowFfts(circle, -1)
        self._frequencies = wrapped(-((band2 + 1) // 2), band2 + 1, circle)
        self._here = wrapped(math.floor(steps[0]), len(steps), circle)
        self._mirrored = wrapped(math.floor(-steps[-1]), len(steps), circle)  # from south to north
        self._phase = np.exp(1j * np.pi * (band2 % 2) * steps / circle) * weights / 2
        self._shift = np.exp(2j * np.pi * (steps[0] % 1) * np.floor(projections(band2)) / circle)
        if band2 == circle:  # the rings cannot tell the highest frequency from its negative, so each takes half
            self._shift[[0, -1]] /= 2

    @classmethod
    def of(cls, grid: Grid, band2: int, weights: Reals | float = 1.0) -> "Meridian":
        """The rings of an equiangular grid, for series up to a band."""
        return cls(band2, grid.circle, grid.steps, weights)

    def synthesis(self, spectra: Complexes, odd: Flags) -> Complexes:
        """The even and the odd part of each series on the rings, times the weights, as the columns that `odd` says."""
        _wind(self._to_rings.source(len(spectra)), (spectra * self._shift, self._frequencies))
        circles = self._to_rings(len(spectra))
        here = unwound(circles, self._here) * self._phase
        mirrored = unwound(circles, self._mirrored)[:, ::-1] * self._phase.conj()
        rows = np.empty((len(odd), len(self._phase)), dtype=complex)
        rows[~odd] = here + mirrored
        rows[odd] = here - mirrored
        return rows.T

    def adjoint(self, columns: Complexes, odd: Flags) -> Complexes:
        """Z_q = Σ_j weight_j (even_j cos qθ_j - i odd_j sin qθ_j): the conjugate transpose of `synthesis`.

        With a grid's `shares` as the weights, these are the series that interpolate the columns.
        """
        rows = np.ascontiguousarray(columns.T)
        evens = rows[~odd]
        odds = rows[odd]
        here = (evens + odds) * self._phase.conj()
        mirrored = (evens - odds) * self._phase
        _wind(self._from_rings.source(len(here)), (here, self._here), (mirrored[:, ::-1], self._mirrored))
        spectra = unwound(self._from_rings(len(here)), self._frequencies)
        spectra *= self._shift.conj()
        return spectra

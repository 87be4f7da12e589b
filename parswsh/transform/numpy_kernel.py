"""The stages of a transform in plain NumPy: their definition, and the fallback without a compiler.

A field is f = Σ_m e^{imφ} f_m(θ), and each f_m is a cosine series for even s - m and a sine series for
odd. The sums give the coefficients of those series. The forward transform is the transpose, applied to
2π ∫ f_m(θ) {cos, sin}(qθ) sin θ dθ.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from pyfftw.interfaces.numpy_fft import fft, ifft

from parswsh.arrays import Complexes, Integers, Reals
from parswsh.harmonics.grid import Grid
from parswsh.harmonics.wigner import series_weights
from parswsh.transform.stages import GROUP, Band, Patch, Products, Rings, rows_of

_SIGNS = (1, -1)


def _terms(series: Reals) -> Complexes:
    """A view with the last axis as (sign of m, q)."""
    terms = series.view(complex)
    return terms.reshape(*terms.shape[:-1], 2, terms.shape[-1] // 2)


class _Sums:
    updates = 0.0

    def __init__(self, lmax2: int, patch: Patch) -> None:
        self._half, self._patch = lmax2 % 2, patch

    def _planes(self, spins2: Integers) -> Iterator[tuple[tuple[Integers, int, int, slice], Integers, Reals]]:
        """For each field, degree and sign of m: where its series are, where its modes are, and the weights."""
        patch = self._patch
        for i, degree in enumerate(patch.degrees):
            l2 = 2 * degree + self._half
            for side, centre in enumerate((patch.plus[i], patch.minus[i])):
                lowest = max(patch.orders.start, side * (1 - self._half))  # m = 0 counts as positive
                orders = np.arange(lowest, min(patch.orders.stop, degree + 1))
                for field, spin2 in enumerate(spins2):
                    if abs(spin2) <= l2:
                        weights = series_weights(l2, spin2 / 2, _SIGNS[side] * (orders + self._half / 2)).T
                        place = (orders - patch.orders.start, field, side, slice(degree + 1))
                        yield place, centre + _SIGNS[side] * orders, weights

    def backward(self, modes: Complexes, series: Reals, spins2: Integers) -> None:
        series[:] = 0
        for place, where, weights in self._planes(spins2):
            _terms(series)[place] += weights * modes[place[1], where, None]

    def forward(self, series: Reals, modes: Complexes, spins2: Integers) -> None:
        for place, where, weights in self._planes(spins2):
            modes[place[1], where] += (weights * _terms(series)[place]).sum(axis=1)


class _Polar:
    """FFTs round the whole circle in θ, with e^{iθ/2} taken out for half-integers."""

    def __init__(self, lmax2: int, grid: Grid, orders: Integers) -> None:
        self._half, self._grid = lmax2 % 2, grid
        self._m2 = np.outer(2 * orders + self._half, _SIGNS)[..., None]
        self._up = np.arange(lmax2 // 2 + 1)  # where e^{iqθ} and e^{-iqθ} are in a spectrum
        self._down = -self._up - self._half
        self._phase = np.exp(1j * np.pi * self._half * np.arange(grid.circle) / grid.circle)

    def _parity(self, spin2: int) -> tuple[Integers, Complexes]:
        """(-1)^(s - m), and the c for which the cosine or sine is c (e^{iqθ} + (-1)^(s - m) e^{-iqθ})."""
        odd = (spin2 - self._m2) // 2 % 2
        return 1 - 2 * odd, np.where(odd, -0.5j, 0.5)

    def _derivative(self, spectrum: Complexes, spin2: int, eth: int) -> Complexes:
        """f' ± (m - s cos θ) f / sin θ. Since sin θ links every second frequency, dividing by it is a running sum."""
        cosine_part = (np.roll(spectrum, 1, axis=-1) + np.roll(spectrum, -1, axis=-1)) / 2
        numerator, result = (self._m2 * spectrum - spin2 * cosine_part) / 2, np.zeros_like(spectrum)
        quotient = above = np.zeros(spectrum.shape[:-1])
        for n in range(self._up[-1], self._down[-1] - 1, -1):
            quotient, above = above + 2j * numerator[..., n + 1], quotient
            result[..., n] = 1j * (n + self._half / 2) * spectrum[..., n] + eth * quotient
        return result

    def backward(self, series: Reals, rings: Complexes, spin2: int, eth: int) -> None:
        parity, factor = self._parity(spin2)
        spectrum = np.zeros((len(series), 2, self._grid.circle), dtype=complex)
        spectrum[..., self._up] += factor * _terms(series)
        spectrum[..., self._down] += parity * factor * _terms(series)
        if eth:
            spectrum = self._derivative(spectrum, spin2, eth)
        circle = self._phase * ifft(spectrum, norm="forward")
        rings[:] = circle.reshape(2 * len(series), -1)[:, : len(rings)].T

    def forward(self, rings: Complexes, series: Reals, spin2: int) -> None:
        parity, factor = self._parity(spin2)
        points, turn = self._grid.circle, (-1) ** self._half
        meridian = rings.T.reshape(len(series), 2, -1)
        circle = np.concatenate([meridian, turn * parity * meridian[..., -2:0:-1]], axis=-1)
        spectrum = fft(circle / self._phase, norm="forward")

        # The product with a harmonic has twice the bandwidth, so the quadrature needs twice the points.
        padded = np.zeros((len(series), 2, 2 * points), dtype=complex)
        frequencies = np.arange(1 - self._half - points // 2, points // 2)
        padded[..., frequencies] = spectrum[..., frequencies]
        if not self._half:  # the highest frequency stands for itself and its negative
            padded[..., [points // 2, -points // 2]] = spectrum[..., points // 2, None] / 2
        integrals = fft(self._grid.fine_weights() * ifft(padded, norm="forward"))
        _terms(series)[:] = np.pi * factor * (integrals[..., self._down] + parity * integrals[..., self._up])


class _Azimuthal:
    """FFTs along the rings, with e^{iφ/2} taken out for half-integers."""

    def __init__(self, lmax2: int, grid: Grid, share: slice) -> None:
        half, orders = lmax2 % 2, np.arange(lmax2 // 2 + 1)
        self._columns = np.concatenate([2 * orders, 2 * orders[1 - half :] + 1])
        self._frequencies = np.concatenate([orders, -orders[1 - half :] - half])
        self._phase, self._share = np.exp(0.5j * half * grid.phi), share

    def _places(self, rings: Rings) -> Integers:
        """Where each (field, ring, column) is in memory."""
        rows = np.arange(self._share.start, self._share.stop) * rings.fields + np.arange(rings.fields)[:, None]
        pieces = sorted(rings.pieces.reshape(-1, 4).tolist())
        return np.dstack([base + rows[..., None] * width + np.arange(2 * (b - a)) for a, b, base, width in pieces])

    def _values(self, rings: Rings) -> Complexes:
        columns = rings.memory[self._places(rings)]
        spectrum = np.zeros((*columns.shape[:2], len(self._phase)), dtype=complex)
        spectrum[..., self._frequencies] = columns[..., self._columns]
        values: Complexes = self._phase * ifft(spectrum, norm="forward")
        return values

    def _store(self, values: Complexes, rings: Rings) -> None:
        places = self._places(rings)
        rings.memory[places] = 0
        rings.memory[places[..., self._columns]] = fft(values / self._phase, norm="forward")[..., self._frequencies]

    def backward(self, rings: Rings, values: Complexes, spins2: Sequence[int]) -> None:
        values[:, self._share] = self._values(rings)

    def forward(self, values: Complexes, rings: Rings) -> None:
        self._store(values[:, self._share], rings)

    def multiply(self, rings: Rings, spins2: Sequence[int], products: Products, out: Rings) -> None:
        values = self._values(rings)
        sums = [sum(rows_of(factor, self._share) * values[field] for factor, field in terms) for terms in products]
        self._store(np.array(sums), out)


class NumpyKernel:
    name = "numpy"

    def series_width(self, lmax2: int) -> int:
        return 4 * (lmax2 // 2 + 1)

    def sums(self, lmax2: int, spin2: int, patch: Patch) -> _Sums:
        return _Sums(lmax2, patch)

    def polar(self, lmax2: int, grid: Grid, orders: Integers, tuned: bool) -> _Polar:
        return _Polar(lmax2, grid, orders)

    def azimuthal(self, lmax2: int, grid: Grid, theta: Reals, share: slice, tuned: bool) -> _Azimuthal:
        return _Azimuthal(lmax2, grid, share)

    def couple(self, band: Band, amplitude: Complexes, x: Complexes, out: Complexes) -> None:
        first = first_group = 0
        for count, origin, reduced in zip(band.modes, band.origin, band.reduced, strict=True):
            groups = -(-count // GROUP)
            weight = np.hstack(list(band.weight[first_group : first_group + groups]))[:, :count]
            for c in (0, 1):
                sources = x[(c ^ band.crosses)[:, None], origin[:, None] + np.arange(count)]
                out[c, first : first + count] = np.einsum(
                    "t,tm,tm->m", amplitude[:, c] * reduced[:, c], weight, sources
                )
            first, first_group = first + count, first_group + groups

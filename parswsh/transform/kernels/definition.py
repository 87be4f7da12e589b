"""The stages of a transform in plain NumPy: their definition, and the fallback without a compiler.

`stages.py` states their formulas. Here a row of the series is just the c_mq, as complex [q][+m, -m].
"""

from collections.abc import Iterator, Sequence

import numpy as np

from parswsh.arrays import Complexes, Integers, Reals
from parswsh.harmonics.grid import Grid
from parswsh.harmonics.wigner import series_weights, wigner_delta
from parswsh.transform.kernels.ffts import fft, ifft
from parswsh.transform.kernels.reach import first_plain_order, plain_weights, series_reach
from parswsh.transform.kernels.stages import GROUP, Band, Patch, Products, Rings

_SIGNS = (1, -1)
#: Orders, field, sign of m and frequencies.
_Place = tuple[Integers, int, int, slice]


def _terms(series: Reals) -> Complexes:
    """A view with the last axis as (sign of m, q)."""
    terms = series.view(complex)
    return terms.reshape(*terms.shape[:-1], terms.shape[-1] // 2, 2).swapaxes(-1, -2)


class _Sums:
    """A degree at a time, with all of its Δ at hand."""

    updates = 0.0

    def __init__(self, lmax2: int, patch: Patch) -> None:
        self._half, self._patch = lmax2 % 2, patch
        frequencies = series_reach(patch.degrees.stop, np.array(patch.orders))
        self._in_reach = np.arange(lmax2 // 2 + 1) < frequencies[:, None, None, None]

    def _planes(self, spins2: Integers) -> Iterator[tuple[_Place, Integers, Reals | None]]:
        """For each field, degree and sign of m: where its series are, where its modes are, and any weights."""
        patch = self._patch
        for i, degree in enumerate(patch.degrees):
            l2 = 2 * degree + self._half
            for side, centre in enumerate((patch.plus[i], patch.minus[i])):
                lowest = max(patch.orders.start, side * (1 - self._half))  # m = 0 counts as positive
                orders = np.arange(lowest, min(patch.orders.stop, degree + 1))
                for field, spin2 in enumerate(spins2):
                    place = (orders - patch.orders.start, field, side, slice(degree + 1))
                    m = _SIGNS[side] * (orders + self._half / 2)
                    weights = series_weights(l2, spin2 / 2, m).T if abs(spin2) <= l2 else None
                    yield place, centre + _SIGNS[side] * orders, weights

    def backward(self, modes: Complexes, series: Reals, spins2: Integers) -> None:
        series[:] = 0
        for place, where, weights in self._planes(spins2):
            if weights is not None:
                _terms(series)[place] += weights * modes[place[1], where, None]
        np.copyto(_terms(series), 0, where=~self._in_reach)

    def forward(self, series: Reals, modes: Complexes, spins2: Integers) -> None:
        terms = np.where(self._in_reach, _terms(series), 0)
        for place, where, weights in self._planes(spins2):
            modes[place[1], where] = 0 if weights is None else (weights * terms[place]).sum(axis=1)


class _Polar:
    """FFTs round the whole circle in θ, with e^{iθ/2} taken out for half-integers."""

    def __init__(self, lmax2: int, grid: Grid, orders: Integers) -> None:
        self._lmax2, self._half, self._grid, self._orders = lmax2, lmax2 % 2, grid, orders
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
        n_theta, n_phi = self._grid.n_theta, self._grid.n_phi
        self.adjoint(2 * np.pi / n_phi * plain_weights(n_theta)[:, None] * rings, series, spin2)
        exact = int(np.searchsorted(self._orders, first_plain_order(self._lmax2, n_theta, spin2)))
        if exact:
            _terms(series)[:exact] = self._exact_integrals(rings[:, : 2 * exact] / n_phi, spin2)

    def adjoint(self, rings: Complexes, series: Reals, spin2: int) -> None:
        parity, factor = self._parity(spin2)
        meridian = rings.T.reshape(len(series), 2, -1)
        sums = fft(meridian / self._phase[: len(rings)], n=self._grid.circle)
        _terms(series)[:] = factor * (sums[..., self._down] + parity * sums[..., self._up])

    def _exact_integrals(self, rings: Complexes, spin2: int) -> Complexes:
        """π ∫ f_m {cos, sin}(qθ) |sin θ| dθ round the circle, for the first few orders.

        Beyond the south pole f_m goes on as its mirror image, with the symmetry of its cosines or sines.
        """
        meridian = rings.T.reshape(-1, 2, len(rings))
        parity, factor = (array[: len(meridian)] for array in self._parity(spin2))
        points, turn = self._grid.circle, (-1) ** self._half
        circle = np.concatenate([meridian, turn * parity * meridian[..., -2:0:-1]], axis=-1)
        spectrum = fft(circle / self._phase, norm="forward")

        # The product with a harmonic has twice the bandwidth, so the quadrature needs twice the points.
        padded = np.zeros((len(meridian), 2, 2 * points), dtype=complex)
        frequencies = np.arange(1 - self._half - points // 2, points // 2)
        padded[..., frequencies] = spectrum[..., frequencies]
        if not self._half:  # the highest frequency stands for itself and its negative
            padded[..., [points // 2, -points // 2]] = spectrum[..., points // 2, None] / 2
        integrals = fft(self._grid.fine_weights() * ifft(padded, norm="forward"))
        terms: Complexes = np.pi * factor * (integrals[..., self._down] + parity * integrals[..., self._up])
        return terms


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
        rings.memory[places[..., self._columns]] = fft(values / self._phase)[..., self._frequencies]

    def backward(self, rings: Rings, values: Complexes, spins2: Sequence[int]) -> None:
        values[:, self._share] = self._values(rings)

    def forward(self, values: Complexes, rings: Rings, spins2: Sequence[int]) -> None:
        self._store(values[:, self._share], rings)

    def multiply(
        self, rings: Rings, spins2: Sequence[int], products: Products, out: Rings, out_spins2: Sequence[int]
    ) -> None:
        values = self._values(rings)

        def term(factor: Complexes, field: int, amplitude: complex, conjugated: bool) -> Complexes:
            factor = factor if len(factor) == 1 else factor[self._share]
            product: Complexes = amplitude * (factor.conj() if conjugated else factor) * values[field]
            return product

        self._store(np.array([sum(term(*parts) for parts in terms) for terms in products]), out)


class NumpyKernel:
    """It neither tunes nor trims."""

    name = "numpy"

    def series_width(self, lmax2: int) -> int:
        return 4 * (lmax2 // 2 + 1)

    def sums(self, lmax2: int, spin2: int, patch: Patch, for_eth: bool = False) -> _Sums:
        return _Sums(lmax2, patch)

    def polar(self, lmax2: int, grid: Grid, orders: Integers, tuned: bool, trimmed: bool = False) -> _Polar:
        return _Polar(lmax2, grid, orders)

    def azimuthal(
        self, lmax2: int, grid: Grid, theta: Reals, share: slice, tuned: bool, trimmed: bool = False
    ) -> _Azimuthal:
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

    def quarter_turn(self, degrees: range, half: int, modes: Complexes) -> None:
        end = 0
        for degree in degrees:
            own = modes[end : (end := end + 2 * degree + half + 1)]
            own[:] = wigner_delta(degree + half / 2) @ own

"""The stages of a transform on the C extension. `numpy_kernel.py` defines what they compute.

The FFTs work on a few rows at a time, so that the copies around them stay in cache.
"""

from collections.abc import Callable

import numpy as np
import pyfftw

from parswsh.arrays import Complexes, Integers, Reals
from parswsh.harmonics import _native
from parswsh.harmonics.grid import Grid
from parswsh.harmonics.stages import Band, Patch

_CHUNK_BYTES = 96 * 1024


def _chunks(count: int, points: int, unit: int = 1) -> list[slice]:
    """Equal runs of rows, in multiples of `unit`. Only the last may be shorter."""
    turns = -(-count // max(4, _CHUNK_BYTES // (16 * points)))
    size = unit * -(-count // (unit * turns))
    return [slice(first, min(first + size, count)) for first in range(0, count, size)]


class _Fft:
    """Unnormalised FFTs along the rows of one buffer, into another."""

    def __init__(self, source: Complexes, target: Complexes, direction: str) -> None:
        flags = ("FFTW_ESTIMATE", "FFTW_DESTROY_INPUT")
        self._plan = pyfftw.FFTW(source, target, direction=f"FFTW_{direction}", flags=flags, threads=1)

    def __call__(self) -> None:
        self._plan.execute()


def _multiplier(instruction_set: str, factor: Reals | Complexes) -> Callable[[Complexes, Complexes], None]:
    """A function that sets out = rows * factor, for as many rows as both have."""
    table = pyfftw.zeros_aligned((2, 2 * len(factor)), dtype=float, n=64)
    table[:] = np.repeat(factor.real, 2), np.outer(factor.imag, (-1, 1)).ravel()
    table = table if table[1].any() else table[:1]
    return lambda rows, out: _native.multiply(instruction_set, rows, table, out)


def _buffers(count: int, chunks: list[slice], points: int) -> list[Complexes]:
    return [pyfftw.zeros_aligned((chunks[0].stop, points), dtype=complex, n=64) for _ in range(count)]


class _Sums:
    def __init__(self, instruction_set: str, lmax2: int, spin2: int, patch: Patch) -> None:
        self._instruction_set = instruction_set
        degrees, orders = (patch.degrees.start, patch.degrees.stop), (patch.orders.start, patch.orders.stop)
        self._plan, self.updates = _native.plan_sums(
            abs(spin2), lmax2 // 2 + 1, degrees, orders, patch.count, patch.plus, patch.minus
        )

    def backward(self, modes: Complexes, series: Reals, spins2: Integers) -> None:
        _native.run_sums(self._plan, self._instruction_set, False, modes, series, spins2)

    def forward(self, series: Reals, modes: Complexes, spins2: Integers) -> None:
        _native.run_sums(self._plan, self._instruction_set, True, modes, series, spins2)


class _Polar:
    def __init__(self, instruction_set: str, lmax2: int, grid: Grid, orders: int) -> None:
        points, half = grid.circle, lmax2 % 2
        self._degrees = lmax2 // 2 + 1
        self._chunks = [(rows, slice(2 * rows.start, 2 * rows.stop)) for rows in _chunks(orders, points, unit=2)]
        self._a, self._b, self._c = _buffers(3, [self._chunks[0][0]], points)
        self._fft_ab, self._fft_ac = _Fft(self._a, self._b, "FORWARD"), _Fft(self._a, self._c, "FORWARD")
        self._fft_cb, self._ifft_ca = _Fft(self._c, self._b, "FORWARD"), _Fft(self._c, self._a, "BACKWARD")
        self._phase = np.exp(0.5j * half * grid.theta)

        # A quadrature on twice the points is one on the rings plus one on the midpoints, which are a shift away.
        self._shift = np.exp(1j * np.pi * np.fft.fftfreq(points))
        self._shift[points // 2] *= half
        weights = grid.fine_weights() * np.pi / (2 * grid.n_phi)
        self._weigh_rings, self._to_midpoints, self._weigh_midpoints = (
            _multiplier(instruction_set, factor) for factor in (weights[::2], self._shift, weights[1::2] / points)
        )

    def backward(self, series: Reals, rings: Complexes, spin2: int) -> None:
        for rows, columns in self._chunks:
            _native.spread(series[rows], self._c, self._degrees, spin2)
            self._ifft_ca()
            _native.unpair(self._a, rings[:, columns], self._phase, spin2)

    def forward(self, rings: Complexes, series: Reals, spin2: int) -> None:
        a, b, c = self._a, self._b, self._c
        for rows, columns in self._chunks:
            _native.pair(a, rings[:, columns], self._phase, spin2)
            self._weigh_rings(a, c)
            self._fft_cb()
            self._fft_ac()
            self._to_midpoints(c, c)
            self._ifft_ca()
            self._weigh_midpoints(a, a)
            self._fft_ac()
            _native.collect(b, c, self._shift, series[rows], self._degrees, spin2)


class _Azimuthal:
    def __init__(self, instruction_set: str, lmax2: int, grid: Grid, theta: Reals) -> None:
        self._half, self._orders = bool(lmax2 % 2), lmax2 // 2 + 1
        self._chunks = _chunks(len(theta), grid.n_phi)
        self._spectra, self._values = _buffers(2, self._chunks, grid.n_phi)
        self._ifft, self._fft = (
            _Fft(self._spectra, self._values, "BACKWARD"),
            _Fft(self._values, self._spectra, "FORWARD"),
        )
        phase = np.exp(0.5j * self._half * grid.phi)
        self._put_phase_in, self._take_phase_out = (_multiplier(instruction_set, z) for z in (phase, phase.conj()))

        # Beyond |m| = l sin θ + |s| a harmonic dies like an Airy function, to below 1e-18 within this margin.
        # All that is left there is round-off, which the division by sin(θ/2) has amplified.
        turning = self._orders * np.sin(theta)
        self._reach = (turning + 13 * np.cbrt(turning) + 16 * (turning > 1e-6) + 1).astype(np.int64)

    def backward(self, rings: Complexes, values: Complexes, spin2: int) -> None:
        orders = np.minimum(self._reach + abs(spin2) // 2, self._orders)
        for rows in self._chunks:
            _native.gather(rings[rows], self._spectra, orders[rows], self._half)
            self._ifft()
            self._put_phase_in(self._values, values[rows])

    def forward(self, values: Complexes, rings: Complexes) -> None:
        for rows in self._chunks:
            self._take_phase_out(values[rows], self._values)
            self._fft()
            _native.scatter(rings[rows], self._spectra, self._orders, self._half)


class CompiledKernel:
    def __init__(self, instruction_set: str) -> None:
        self.name = instruction_set

    def series_width(self, lmax2: int) -> int:
        return _native.series_width(lmax2 // 2 + 1)

    def sums(self, lmax2: int, spin2: int, patch: Patch) -> _Sums:
        return _Sums(self.name, lmax2, spin2, patch)

    def polar(self, lmax2: int, grid: Grid, orders: int) -> _Polar:
        return _Polar(self.name, lmax2, grid, orders)

    def azimuthal(self, lmax2: int, grid: Grid, theta: Reals) -> _Azimuthal:
        return _Azimuthal(self.name, lmax2, grid, theta)

    def couple(self, band: Band, amplitude: Complexes, x: Complexes, out: Complexes) -> None:
        tables = (band.modes, band.origin, band.crosses, band.weight, band.reduced, amplitude)
        _native.couple(self.name, *(table.reshape(-1) for table in tables), x, out)


def compiled_kernels() -> list[CompiledKernel]:
    """Those that this CPU can run, slowest first."""
    return [CompiledKernel(name) for name in _native.instruction_sets()]

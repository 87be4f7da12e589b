"""The stages of a transform on the C extension. `numpy_kernel.py` defines what they compute.

The FFTs work on a few rows at a time, so that the copies around them stay in cache.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial

import numpy as np
import pyfftw

from parswsh.arrays import Complexes, Integers, Reals
from parswsh.harmonics.grid import Grid, fast_length
from parswsh.transform import _native
from parswsh.transform.stages import Band, Patch, Products, Rings, rows_of

_TUNING_SECONDS = 0.5
_CHUNK_BYTES = 192 * 1024
#: Fewer columns than this would make the transposition fetch too little from each ring.
_FEWEST_ROWS = 8


def _chunks(count: int, points: int, fewest: int = 1, unit: int = 1) -> list[slice]:
    """Equal runs of rows, in multiples of `unit`. Only the last may be shorter."""
    turns = -(-count // max(fewest, _CHUNK_BYTES // (16 * points)))
    size = unit * -(-count // (unit * turns))
    return [slice(first, min(first + size, count)) for first in range(0, count, size)]


def _buffer(rows: int, points: int) -> Complexes:
    buffer: Complexes = pyfftw.zeros_aligned((rows, points), dtype=complex, n=64)
    return buffer


def _one_row(factor: Reals | Complexes) -> Complexes:
    row = _buffer(1, len(factor))
    row[0] = factor
    return row


class _Fft:
    """Unnormalised FFTs along the rows of one buffer, into another."""

    def __init__(self, source: Complexes, target: Complexes, direction: str, tuned: bool) -> None:
        # Tuning takes about 0.1 s, once for each length, and gains a fifth. For an awkward length it takes seconds.
        points = source.shape[1]
        effort = "FFTW_MEASURE" if tuned and points == fast_length(points) else "FFTW_ESTIMATE"
        options = {"flags": (effort, "FFTW_DESTROY_INPUT"), "threads": 1, "planning_timelimit": _TUNING_SECONDS}
        self._plan = pyfftw.FFTW(source, target, direction=f"FFTW_{direction}", **options)

    def __call__(self) -> None:
        self._plan.execute()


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
    def __init__(self, instruction_set: str, lmax2: int, grid: Grid, orders: Integers, tuned: bool) -> None:
        points, half = grid.circle, lmax2 % 2
        self._degrees, self._combine = lmax2 // 2 + 1, partial(_native.combine, instruction_set)
        chunks = _chunks(len(orders), points, _FEWEST_ROWS, unit=2)
        self._chunks = [(rows, slice(2 * rows.start, 2 * rows.stop), orders[rows]) for rows in chunks]
        self._a, self._b, self._c = a, b, c = [_buffer(chunks[0].stop, points) for _ in range(3)]
        self._fft_ac, self._fft_cb = _Fft(a, c, "FORWARD", tuned), _Fft(c, b, "FORWARD", tuned)
        self._ifft_ca = _Fft(c, a, "BACKWARD", tuned)
        self._phase = np.exp(0.5j * half * grid.theta)

        # A quadrature on twice the points is one on the rings plus one on the midpoints, which are a shift away.
        self._shift = _one_row(np.exp(1j * np.pi * np.fft.fftfreq(points)))
        self._shift[0, points // 2] *= half
        weights = grid.fine_weights() * np.pi / (2 * grid.n_phi)
        self._ring_weights, self._midpoint_weights = weights[: points + 1 : 2].copy(), _one_row(weights[1::2] / points)

    def backward(self, series: Reals, rings: Complexes, spin2: int, eth: int) -> None:
        for rows, columns, orders in self._chunks:
            _native.spread(series[rows], self._c, orders, self._degrees, spin2, eth)
            self._ifft_ca()
            _native.unpair(self._a, rings[:, columns], self._phase, spin2, eth)

    def forward(self, rings: Complexes, series: Reals, spin2: int) -> None:
        a, b, c = self._a, self._b, self._c
        for rows, columns, _ in self._chunks:
            _native.pair(rings[:, columns], a, c, self._phase, self._ring_weights, spin2)
            self._fft_cb()
            self._fft_ac()
            self._combine(c, self._shift, c)
            self._ifft_ca()
            self._combine(a, self._midpoint_weights, a)
            self._fft_ac()
            _native.collect(b, c, self._shift[0], series[rows], self._degrees, spin2)


class _RingFfts:
    """FFTs along a chunk of rings, for some number of fields at once."""

    def __init__(self, chunk: slice, fields: int, points: int, half: bool, tuned: bool) -> None:
        self._fields, self._half = fields, half
        self._spectra, values = (_buffer((chunk.stop - chunk.start) * fields, points) for _ in range(2))
        self._ifft = _Fft(self._spectra, values, "BACKWARD", tuned)
        self._fft = _Fft(values, self._spectra, "FORWARD", tuned)
        self.values = [values[field::fields] for field in range(fields)]

    def _copy(self, copy: Callable[..., None], rings: Rings, chunk: slice, field: int, orders: Integers) -> None:
        first_row, step = chunk.start * rings.fields + field, rings.fields // self._fields
        kept = orders[chunk.start * self._fields : chunk.stop * self._fields]
        copy(rings.memory, rings.pieces, first_row, step, self._spectra, kept, self._half)

    def load(self, rings: Rings, chunk: slice, field: int, orders: Integers) -> None:
        self._copy(_native.gather, rings, chunk, field, orders)
        self._ifft()

    def store(self, rings: Rings, chunk: slice, field: int, orders: Integers) -> None:
        self._fft()
        self._copy(_native.scatter, rings, chunk, field, orders)


def _kept_orders(reach: Integers, orders: int, spin2: int | None, fields: int) -> Integers:
    """How many orders matter in each row of (ring, field): all of them, if no spin is given."""
    return np.repeat(np.minimum(reach + (orders if spin2 is None else abs(spin2) // 2), orders), fields)


class _Azimuthal:
    def __init__(self, instruction_set: str, lmax2: int, grid: Grid, theta: Reals, share: slice, tuned: bool) -> None:
        self._half, self._points, self._share, self._tuned = bool(lmax2 % 2), grid.n_phi, share, tuned
        self._combine = partial(_native.combine, instruction_set)
        self._phase = _one_row(np.exp(0.5j * self._half * grid.phi))
        self._inverse_phase = _one_row(self._phase[0].conj())
        self._chunks, (self._single,) = self._chunked(1)
        self._for_products: dict[tuple[int, int], tuple[list[slice], list[_RingFfts]]] = {}

        # Beyond |m| = l sin θ + |s| a harmonic dies like an Airy function, to below 1e-18 within this margin.
        # All that is left there is round-off, which the division by sin(θ/2) has amplified.
        turning = (lmax2 // 2 + 1) * np.sin(theta)
        reach = (turning + 13 * np.cbrt(turning) + 16 * (turning > 1e-6) + 1).astype(np.int64)
        self._orders = lru_cache(maxsize=8)(partial(_kept_orders, reach, lmax2 // 2 + 1))

    def _chunked(self, *field_counts: int) -> tuple[list[slice], list[_RingFfts]]:
        first = self._share.start
        chunks = _chunks(self._share.stop - first, max(field_counts) * self._points)
        ffts = [_RingFfts(chunks[0], fields, self._points, self._half, self._tuned) for fields in field_counts]
        return [slice(first + chunk.start, first + chunk.stop) for chunk in chunks], ffts

    def backward(self, rings: Rings, values: Complexes, spins2: Sequence[int]) -> None:
        orders = self._orders(max(spins2, key=abs), 1)
        for chunk in self._chunks:
            for field in range(rings.fields):
                self._single.load(rings, chunk, field, orders)
                self._combine(values[field, chunk], self._phase, self._single.values[0])

    def forward(self, values: Complexes, rings: Rings) -> None:
        for chunk in self._chunks:
            for field in range(rings.fields):
                self._combine(self._single.values[0], self._inverse_phase, values[field, chunk])
                self._single.store(rings, chunk, field, self._orders(None, 1))

    def multiply(self, rings: Rings, spins2: Sequence[int], products: Products, out: Rings) -> None:
        """The values never leave the cache. e^{iφ/2} would only be put in and taken out again."""
        if (counts := (rings.fields, out.fields)) not in self._for_products:
            self._for_products[counts] = self._chunked(*counts)
        chunks, (source, target) = self._for_products[counts]
        orders, out_orders = self._orders(max(spins2, key=abs), rings.fields), self._orders(None, out.fields)
        for chunk in chunks:
            source.load(rings, chunk, 0, orders)
            for values, terms in zip(target.values, products, strict=True):
                self._combine(values, *[x for factor, i in terms for x in (rows_of(factor, chunk), source.values[i])])
            target.store(out, chunk, 0, out_orders)


class CompiledKernel:
    def __init__(self, instruction_set: str) -> None:
        self.name = instruction_set

    def series_width(self, lmax2: int) -> int:
        return _native.series_width(lmax2 // 2 + 1)

    def sums(self, lmax2: int, spin2: int, patch: Patch) -> _Sums:
        return _Sums(self.name, lmax2, spin2, patch)

    def polar(self, lmax2: int, grid: Grid, orders: Integers, tuned: bool) -> _Polar:
        return _Polar(self.name, lmax2, grid, orders, tuned)

    def azimuthal(self, lmax2: int, grid: Grid, theta: Reals, share: slice, tuned: bool) -> _Azimuthal:
        return _Azimuthal(self.name, lmax2, grid, theta, share, tuned)

    def couple(self, band: Band, amplitude: Complexes, x: Complexes, out: Complexes) -> None:
        tables = (band.modes, band.origin, band.crosses, band.weight, band.reduced, amplitude)
        _native.couple(self.name, *(table.reshape(-1) for table in tables), x, out)


def compiled_kernels() -> list[CompiledKernel]:
    """Those that this CPU can run, slowest first."""
    return [CompiledKernel(name) for name in _native.instruction_sets()]

"""pyfftw's plans and their buffers. Other modules take `pyfftw` from here, which spares them SciPy."""

import sys
from importlib import import_module
from types import ModuleType
from typing import NamedTuple

import numpy as np

from parswsh.arrays import Complexes, Integers, Reals
from parswsh.harmonics.grid import fast_length

_TUNING_SECONDS = 0.5
_POINTS_IN_A_LINE = 4


def _import_pyfftw() -> ModuleType:
    """pyfftw imports its `interfaces`, and they import SciPy and Dask. This puts that off until somebody uses them."""
    if "pyfftw" in sys.modules:
        return import_module("pyfftw")

    def on_demand(name: str) -> ModuleType:
        if name != "interfaces":
            raise AttributeError(f"module 'pyfftw' has no attribute {name!r}")
        return import_module("pyfftw.interfaces")

    stand_in = sys.modules["pyfftw.interfaces"] = ModuleType("pyfftw.interfaces")
    try:
        module = import_module("pyfftw")
    except ImportError:  # a version that needs them at once
        module = None
    finally:
        del sys.modules["pyfftw.interfaces"]
    if module and vars(module).get("interfaces") is stand_in:
        del vars(module)["interfaces"]
        vars(module).setdefault("__getattr__", on_demand)
    return module or import_module("pyfftw")


pyfftw = _import_pyfftw()


def fft(rows: Complexes, n: int | None = None, norm: str | None = None) -> Complexes:
    """As numpy.fft.fft, with a plan for this one use."""
    spectra: Complexes = pyfftw.builders.fft(rows, n, planner_effort="FFTW_ESTIMATE", threads=1, norm=norm)()
    return spectra


def ifft(spectra: Complexes, norm: str | None = None) -> Complexes:
    """As numpy.fft.ifft, with a plan for this one use."""
    rows: Complexes = pyfftw.builders.ifft(spectra, planner_effort="FFTW_ESTIMATE", threads=1, norm=norm)()
    return rows


def row_buffer(rows: int, points: int) -> Complexes:
    """Zeros, whose rows are an odd number of cache lines apart, so that a column spreads over the cache."""
    lines = -(-points // _POINTS_IN_A_LINE) | 1
    buffer: Complexes = pyfftw.zeros_aligned((rows, _POINTS_IN_A_LINE * lines), dtype=complex, n=64)
    return buffer[:, :points]


def aligned_rows(*rows: Reals | Complexes) -> Complexes:
    buffer = row_buffer(len(rows), len(rows[0]))
    buffer[:] = rows
    return buffer


def equal_turns(count: int, most: int, unit: int = 1) -> int:
    """The size of the fewest turns of at most `most` that cover `count` evenly, in multiples of `unit`."""
    turns = -(-count // (most // unit * unit))
    return unit * -(-count // (unit * turns))


class Shuffle(NamedTuple):
    """Where a row holds each frequency and each point, so that its FFT is that of a table with this `shape`.

    For coprime sides a and b, the frequency b i + a j goes to (i, j), and the point k to (k mod a, k mod b). The FFT of
    the table then needs no twiddle factors. This is the prime-factor algorithm.
    """

    shape: tuple[int, ...]
    frequency_at: Integers
    point_at: Integers


def fastest_shuffle(points: int) -> Shuffle | None:
    """FFTW is a quarter faster with a factor 11 or 13 as a side of a table. Other lengths gain too little."""
    prime = next((prime for prime in (13, 11) if points % prime == 0 and points % prime**2), None)
    if prime is None:
        return None
    rest, k = points // prime, np.arange(points)
    frequencies = (rest * (k // rest) + prime * (k % rest)) % points
    return Shuffle((prime, rest), np.argsort(frequencies), k % prime * rest + k % rest)


class Fft:
    """Unnormalised FFTs along the rows of one buffer, into another. The source is kept. Planning overwrites both."""

    def __init__(
        self, source: Complexes, target: Complexes, forward: bool, tuned: bool, shuffle: Shuffle | None = None
    ) -> None:
        # Tuning takes about 0.1 s, once for each length, and gains a fifth. For an awkward length it takes seconds.
        points = source.shape[1]
        shape = shuffle.shape if shuffle else (points,)
        self._plan = pyfftw.FFTW(
            source.reshape(len(source), *shape),
            target.reshape(len(target), *shape),
            axes=range(1, len(shape) + 1),
            direction="FFTW_FORWARD" if forward else "FFTW_BACKWARD",
            flags=("FFTW_MEASURE" if tuned and points == fast_length(points) else "FFTW_ESTIMATE",),
            threads=1,
            planning_timelimit=_TUNING_SECONDS,
        )

    def execute(self) -> None:
        """What the C loops call back, and where a profiler finds the time of the FFTs."""
        self._plan.execute()

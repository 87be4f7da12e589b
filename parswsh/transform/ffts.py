"""pyfftw's plans and their buffers, as the compiled kernel uses them."""

import pyfftw

from parswsh.arrays import Complexes, Reals
from parswsh.harmonics.grid import fast_length

_TUNING_SECONDS = 0.5
_POINTS_IN_A_LINE = 4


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


class Fft:
    """Unnormalised FFTs along the rows of one buffer, into another. The source is kept. Planning overwrites both."""

    def __init__(self, source: Complexes, target: Complexes, forward: bool, tuned: bool) -> None:
        # Tuning takes about 0.1 s, once for each length, and gains a fifth. For an awkward length it takes seconds.
        points = source.shape[1]
        self._plan = pyfftw.FFTW(
            source,
            target,
            direction="FFTW_FORWARD" if forward else "FFTW_BACKWARD",
            flags=("FFTW_MEASURE" if tuned and points == fast_length(points) else "FFTW_ESTIMATE",),
            threads=1,
            planning_timelimit=_TUNING_SECONDS,
        )

    def execute(self) -> None:
        """What the C loops call back, and where a profiler finds the time of the FFTs."""
        self._plan.execute()

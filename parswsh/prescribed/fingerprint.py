"""A short text that tells one field from another by its values alone.

A hash of rounded values would differ between machines whenever one of a million values lay at a rounding boundary.
So the values are summed with fixed irregular weights, and the few sums are kept as digits. Round-off averages out
of them, while a change at even one sample does not.
"""

import numpy as np

from parswsh.prescribed.sampling import spiral
from parswsh.prescribed.sources import Source

#: A feature a 500th of the run long spans four of these times, and they have different points, 4,096 between them.
_TIMES, _POINTS, _TURNS = 2048, 1024, 4
_STATIC_POINTS = 2**16
_DIGITS = 10


def _weights(count: int, seed: int) -> np.ndarray:
    """Irregular numbers between 1 and 2, from integers alone, so that every machine and every NumPy has the same."""
    state = (np.arange(count, dtype=np.uint64) + np.uint64(seed)) * np.uint64(0x9E3779B97F4A7C15)
    state = (state ^ (state >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)
    return 1 + (state >> np.uint64(40)) / 2.0**24


def fingerprint(source: Source, start: float, end: float) -> str:
    times, turns = (1, 1) if source.static else (_TIMES, _TURNS)
    theta, phi = spiral(_STATIC_POINTS if source.static else _POINTS * turns)
    # Rows and columns, as on a mesh. Each turn takes every fourth point of the spiral, which covers the sphere too.
    points = [(theta[turn::turns].reshape(32, -1), phi[turn::turns].reshape(32, -1)) for turn in range(turns)]
    across = np.stack([_weights(len(theta) // turns, seed) for seed in (1 << 20, 2 << 20)]) - [[0], [1.5]]
    along = np.stack([_weights(times, seed) for seed in (3 << 20, 4 << 20)]) - [[0], [1.5]]
    sums, squares = np.zeros((times, 2), dtype=complex), np.zeros(times)
    for k, t in enumerate(start + (end - start) * (np.arange(times) + (_weights(times, 5 << 20) - 0.5) / 2) / times):
        values = np.broadcast_to(source.at(t, *points[k % turns]), points[0][0].shape).ravel()
        values = values if np.isfinite(values).all() else np.nan_to_num(values, nan=0, posinf=0, neginf=0)
        sums[k], squares[k] = across @ values, np.vdot(values, values).real
    size = float(np.sqrt(squares.mean() / across.shape[1]))
    moments = (along @ sums).ravel() / ((size or 1) * np.sqrt(times * across.shape[1]))
    moments = (moments.real + 0.7 * moments.imag)[[1, 3] if source.static else [1, 2, 3]]
    return " ".join(
        [f"{size:.{_DIGITS - 1}e}", *(f"{round(moment, _DIGITS - 2) + 0.0:.{_DIGITS - 2}f}" for moment in moments)]
    )

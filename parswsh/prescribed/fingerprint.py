"""A short text that tells one field from another by its values alone.

A hash of rounded values would differ between machines whenever one of a million values lay at a rounding boundary.
So the values are summed with fixed irregular weights, and the few sums are kept as digits. Round-off does not reach
those digits, while a change at a few samples does.
"""

import numpy as np

from parswsh.arrays import Reals
from parswsh.prescribed.sources import Source


def offset_grid(n_theta: int, n_phi: int, down: float, across: float) -> tuple[Reals, Reals]:
    """A column of θ and a row of φ, even but for starting some share of a gap from zero."""
    return np.pi * (np.arange(n_theta)[:, None] + down) / n_theta, 2 * np.pi * (np.arange(n_phi) + across) / n_phi


#: A feature a 500th of the run long spans four of these times...
_TIMES = 2048
#: ...which take turns among four grids, each in the gaps of the others.
_GRIDS = [offset_grid(23, 45, down, across) for down in (0.23, 0.73) for across in (0.11, 0.61)]
_STATIC_GRID = offset_grid(181, 361, 0.41, 0.11)


def _irregular(count: int, series: int) -> Reals:
    """Numbers between -½ and ½, made from integers alone, so that every machine and every NumPy has the same."""
    state = (np.arange(count, dtype=np.uint64) + np.uint64(series << 20)) * np.uint64(0x9E3779B97F4A7C15)
    state = (state ^ (state >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)
    return np.asarray((state >> np.uint64(40)) / 2.0**24 - 0.5)


@np.errstate(all="ignore")
def fingerprint(source: Source, start: float, end: float) -> str:
    """The root mean square of a field over the sphere and the run, and three weighted sums relative to that."""
    count, grids = (1, [_STATIC_GRID]) if source.static else (_TIMES, _GRIDS)
    times = start + (end - start) * (np.arange(count) + 0.5 + _irregular(count, 1) / 8) / count
    shape = np.broadcast(*grids[0]).shape
    points = shape[0] * shape[1]

    # Weights of one sign cannot miss a bump, and those of either sign cannot miss a wave.
    across = np.stack([1 + _irregular(points, 2), _irregular(points, 3), _irregular(points, 4)])
    along = np.stack([_irregular(count, 5), 1 + _irregular(count, 6), _irregular(count, 7)])
    sums, squares = np.zeros((3, count), dtype=complex), np.zeros(count)
    for k, t in enumerate(times):
        values = source.at(t, *grids[k % len(grids)])
        values = values.ravel() if values.shape == shape else np.full(shape, values).ravel()
        if np.isfinite(square := np.vdot(values, values).real):  # if not, it is refused later, with the reason
            sums[:, k], squares[k] = across @ values, square
    size = float(np.sqrt(squares.mean() / points))
    moments = (along * sums).sum(axis=1) / ((size or 1) * np.sqrt(count * points))
    return " ".join([f"{size:.9e}", *(f"{moment:z.9f}" for moment in moments.real + 0.7 * moments.imag)])

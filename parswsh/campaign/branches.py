"""Which levels of two neighbouring members lie on one branch. Their order cannot tell, since levels cross."""

import numpy as np

from parswsh.arrays import Complexes, Reals
from parswsh.storage.result import Result

#: Energies that are closer than this, relative to the largest, are one degenerate level.
_DEGENERATE = 1e-9


def _modes(result: Result, lmax: float) -> Complexes:
    """A row of unit length for each mode."""
    rows = np.array(
        [np.concatenate([f.resized(lmax).coefficients for f in result.fields(i)]) for i in range(len(result))]
    )
    return np.asarray(rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300))


def _level_starts(energies: Reals) -> list[int]:
    return [0, *(np.flatnonzero(np.diff(energies) > _DEGENERATE * np.abs(energies).max()) + 1).tolist()]


def links(first: Result, second: Result) -> list[tuple[float, float]]:
    """The pairs of energies for which the modes of one level lie more than half within those of the other."""
    if first.monopole != second.monopole:
        return []
    lmax = min(first.lmax, second.lmax)
    shared = np.abs(_modes(first, lmax).conj() @ _modes(second, lmax).T) ** 2
    rows, columns = _level_starts(first.energies), _level_starts(second.energies)
    shared = np.add.reduceat(np.add.reduceat(shared, rows, axis=0), columns, axis=1)
    fewer = np.minimum.outer(np.diff([*rows, len(first)]), np.diff([*columns, len(second)]))
    return [(first.energies[rows[i]], second.energies[columns[j]]) for i, j in np.argwhere(shared > fewer / 2)]

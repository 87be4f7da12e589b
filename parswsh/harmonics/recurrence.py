"""Solutions of three-term recurrences that die away at both ends, as Wigner's d and the Clebsch–Gordan coefficients do.

The method is the twisted factorisation of a tridiagonal matrix. It works with ratios of neighbours, so nothing
overflows, and it comes from each end in the stable direction, so even the tiny values there keep their digits.
"""

import numpy as np

from parswsh.arrays import Reals

#: A bound on the size of temporary arrays.
_NUMBERS_AT_ONCE = 2**20

#: Added to every pivot. It changes only one that is zero, where the solution has a node.
_NOT_QUITE_ZERO = 1e-100


def batches(count: int, length: int) -> list[slice]:
    """Runs of `count` recurrences of one length, each few enough to be solved together in little memory."""
    size = max(1, _NUMBERS_AT_ONCE // length)
    return [slice(first, min(first + size, count)) for first in range(0, count, size)]


def null_vectors(diagonal: Reals, coupling: Reals) -> Reals:
    """The x of unit length, with a positive first entry, that solves for each column

        coupling[k - 1] x[k - 1] + diagonal[k] x[k] + coupling[k] x[k + 1] = 0.

    There must be one. A shorter problem is padded at its end with a diagonal of 1 and a coupling of 0.
    """
    pivots = np.stack([diagonal, diagonal[::-1]], axis=1) + _NOT_QUITE_ZERO
    squares = np.stack([coupling, coupling[::-1]], axis=1) ** 2
    for k, square in enumerate(squares):
        pivots[k + 1] -= square / pivots[k]
        pivots[k + 1] += _NOT_QUITE_ZERO
    from_first = pivots[:, 0]
    from_last = pivots[::-1, 1]

    # The two sweeps agree best where x is large. Set it to 1 there, and multiply the ratios outwards.
    twist = np.argmin(np.abs(from_first + from_last - diagonal), axis=0)
    before_twist = np.arange(len(coupling))[:, None] < twist
    x = np.ones(diagonal.shape)
    with np.errstate(under="ignore"):
        x[:-1] = np.cumprod(np.where(before_twist, -coupling / from_first[:-1], 1)[::-1], axis=0)[::-1]
        x[1:] *= np.cumprod(np.where(before_twist, 1, -coupling / from_last[1:]), axis=0)
        x /= np.copysign(np.linalg.norm(x, axis=0), x[0])  # a first entry that underflows still has its sign
    return x

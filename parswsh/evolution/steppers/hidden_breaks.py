"""Finds a jump or a kink in time that the timeline lacks, as the rate of `evolve` may have.

Shrinking the step until it passes takes a thousand right-hand sides. Bisecting the rate of a fixed state takes a
hundred. Of three overlapping halves, the one with the largest second difference holds the break:

    times    0     1     2     3     4
             └─────┴─────┘
                   └─────┴─────┘
                         └─────┴─────┘
"""

import math
from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from parswsh.arrays import Complexes
from parswsh.evolution.equation import Equation, norms

#: One of the halves is clear of a break, and bends less than this share of the most. A smooth or noisy rate has none.
_CLEAR = 0.2
#: A step across a break errs by no more than this many times its length times the second difference.
_ERROR_FACTOR = 8
#: An interval of so few ulps has no five different times.
_NARROWEST_IN_ULPS = 8
#: If even the narrowest interval leaves a relative error above this, it holds a pole.
_POLE = 1e-4


class HiddenBreak(NamedTuple):
    """A short interval that holds it."""

    begin: float
    end: float
    #: A bound on the relative error of one step across it.
    error: float


def find_break(
    equation: Equation, state: Complexes, size: float, begin: float, end: float, allowed: float
) -> Generator[tuple[()], None, HiddenBreak | None]:
    """Collective. Narrows the interval until a step across it errs by less than `allowed`, relative to `size`.

    Returns None if it does not hold one break.
    """

    def sample(t: float) -> tuple[float, Complexes]:
        rate = np.empty_like(state)
        equation.rate(t, state, rate)
        return t, rate

    first, middle, last = (sample(t) for t in (begin, (begin + end) / 2, end))
    while True:
        samples = [first, sample((first[0] + middle[0]) / 2), middle, sample((middle[0] + last[0]) / 2), last]
        rates = [rate for _, rate in samples]
        bends = norms(equation.team, *(rates[i] - 2 * rates[i + 1] + rates[i + 2] for i in range(3)))
        if not min(bends) < _CLEAR * max(bends):
            return None
        half = bends.index(max(bends))
        first, middle, last = samples[half : half + 3]

        width = last[0] - first[0]
        error = _ERROR_FACTOR * width * max(bends) / size
        is_narrowest = width <= _NARROWEST_IN_ULPS * math.ulp(last[0])
        if error <= allowed or (is_narrowest and error <= _POLE):
            return HiddenBreak(first[0], last[0], error)
        if is_narrowest:
            return None
        yield ()

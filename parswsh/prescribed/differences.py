"""The time derivative of a function of which only the values are known, checked at each point each time."""

import warnings
from collections.abc import Callable

import numpy as np

from parswsh.prescribed.sources import Values

InTime = Callable[[complex], Values]

#: The first step of the differences, as a share of the run: a quarter of the briefest feature that is promised.
_FIRST_STEP = 1 / 2000
#: Not a power of two, so that no oscillation looks slow on several steps in a row.
_SHRINK = 2.3
_MOST_LEVELS = 14
_TOLERANCE = 1e-11


@np.errstate(all="ignore")
def time_derivative(function: InTime, t: float, start: float, end: float, epsilon: float) -> Values:
    """The derivative at t, from values inside the run alone, which have the relative round-off `epsilon`.

    Differences over ever shorter steps are extrapolated to a step of zero (Richardson), until their error is small
    or round-off takes over. An imaginary step is exact to round-off if the function is analytic in t, and wrong if
    it uses abs or the like: it is used at those points where the differences confirm it. Each point is judged by
    itself, so the result does not depend on how the points are shared among ranks.
    """
    step, room = (end - start) * _FIRST_STEP, min(t - start, end - t)
    is_central = room >= step / 8
    step = min(step, room) if is_central else step if t - start < end - t else -step
    here = function(t)
    guess = np.where(np.imag(here) == 0, _imaginary_step(function, t), np.nan)

    rate, best, error, settled = np.asarray(np.nan), np.asarray(np.nan), np.asarray(np.inf), np.asarray(False)
    previous: list[Values] = []
    for level in range(_MOST_LEVELS):
        ahead, behind = t + step, t - step if is_central else t
        first, second = function(ahead), function(behind) if is_central else here
        row = [(first - second) / (ahead - behind)]
        noise = epsilon * (np.abs(first) + np.abs(second) + abs(t) * np.abs(row[0])) / abs(ahead - behind)
        for order, coarser in enumerate(previous, start=1):
            row.append(row[-1] + (row[-1] - coarser) / (_SHRINK ** (order * (1 + is_central)) - 1))
        if level:
            # After a kink or a jump nearby, only the low orders are free of the steps that crossed it.
            for order in sorted({1, min(3, level), level}):
                estimate = np.abs(row[order] - previous[order - 1]) + 4 * noise
                best, error = np.where(estimate < error, row[order], best), np.fmin(estimate, error)
            scale, gap = np.abs(best) + np.abs(here) / (end - start), np.abs(guess - best)
            agrees = gap <= _TOLERANCE * scale + 4 * noise
            is_credible = agrees | (gap <= np.minimum(2 * error, 1e-6 * scale))
            rate = np.where(settled, rate, np.where(is_credible, guess, best))
            settled = settled | agrees | (error <= _TOLERANCE * scale + 12 * noise)
            if settled.all():
                break
        previous, step = row, step / _SHRINK
    return rate


def _imaginary_step(function: InTime, t: float) -> Values:
    try:
        with warnings.catch_warnings(action="error"):
            return np.asarray(np.imag(function(t + 1e-100j)) * 1e100)
    except Exception:  # whatever the user's code raises for a complex t
        return np.asarray(np.nan)

"""The time derivative of a function of which only the values are known, checked at each point each time."""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np

from parswsh.prescribed.sources import Values

InTime = Callable[[complex], Values]

#: The first step of the differences, as a share of the run: a quarter of the briefest feature that is promised.
_FIRST_STEP = 1 / 2000
#: Not a power of two, so that no oscillation looks slow on several steps in a row.
_SHRINK = 2.3
_MOST_LEVELS = 14
#: A derivative is settled once its error is below this share of it, or of the function's size over the run's length.
_TOLERANCE = 1e-11
#: An imaginary step that differs from the differences by more than this share is wrong, however uncertain those are.
_GROSS_MISMATCH = 1e-6
#: Differences whose error is still this share at the end have failed.
_FAILED = 1e-6
#: Differences are central if there is room on both sides for this share of the first step.
_LEAST_ROOM = 1 / 8
#: Extrapolation magnifies the round-off of a difference by about this much. An error is all round-off at thrice that.
_MAGNIFICATION = 4
#: So short that its square is lost, and no more.
_IMAGINARY_STEP = 1e-100


def _first_step(t: float, run: float, low: float, high: float) -> tuple[float, bool]:
    """A step that stays between two times, and whether it can be taken to both sides."""
    step = min(run * _FIRST_STEP, (high - low) / 2)
    room = min(t - low, high - t)
    if room >= _LEAST_ROOM * step:
        return min(step, room), True
    return (step if t - low < high - t else -step), False


@np.errstate(all="ignore")
def time_derivative(function: InTime, t: float, run: float, interval: tuple[float, float], epsilon: float) -> Values:
    """The derivative at t, in a run that is `run` long, from values inside an interval alone.

    Those have the relative round-off `epsilon`.

    Differences over ever shorter steps are extrapolated to a step of zero (Richardson), until their error is small
    or round-off takes over. An imaginary step is exact to round-off if the function is analytic in t, and wrong if
    it uses abs or the like: it is used at those points where the differences confirm it. Each point is judged by
    itself, so the result does not depend on how the points are shared among ranks.
    """
    here = function(t)
    guess = np.where(np.imag(here) == 0, _imaginary_step(function, t), np.nan)
    extrapolated = partial(_extrapolated, function, t, here, guess, run, epsilon)
    step, is_central = _first_step(t, run, *interval)
    rate, error = extrapolated(step, is_central)

    # Steps end right beside a jump, which every central difference there crosses. One of the two sides is free of it.
    has_failed = error > _FAILED * (np.abs(rate) + np.abs(here) / run)
    if is_central and has_failed.any():
        for side in (step, -step):
            other, its_error = extrapolated(side, False)
            rate = np.where(has_failed & (its_error < error), other, rate)
            error = np.fmin(error, its_error)
    return rate


def _extrapolated(
    function: InTime, t: float, here: Values, guess: Values, run: float, epsilon: float, step: float, is_central: bool
) -> tuple[Values, Values]:
    """The derivative from differences that start at one step, or the `guess` where they confirm it, and its error."""
    order_of_error = 2 if is_central else 1
    rate = np.asarray(np.nan)
    best = np.asarray(np.nan)
    error = np.asarray(np.inf)
    settled = np.asarray(False)
    previous: list[Values] = []
    for level in range(_MOST_LEVELS):
        # The next row of Richardson's table: a difference, and its extrapolations with the row before.
        ahead = t + step
        behind = t - step if is_central else t
        first = function(ahead)
        second = function(behind) if is_central else here
        row = [(first - second) / (ahead - behind)]
        for order, coarser in enumerate(previous, start=1):
            row.append(row[-1] + (row[-1] - coarser) / (_SHRINK ** (order * order_of_error) - 1))
        round_off = epsilon * (np.abs(first) + np.abs(second) + abs(t) * np.abs(row[0])) / abs(ahead - behind)
        noise = _MAGNIFICATION * round_off

        if level:
            # The best entry so far. After a kink or a jump nearby, only low orders are free of steps that crossed it.
            for order in sorted({1, min(3, level), level}):
                estimate = np.abs(row[order] - previous[order - 1]) + noise
                best = np.where(estimate < error, row[order], best)
                error = np.fmin(estimate, error)

            # Whether it confirms the imaginary step.
            scale = np.abs(best) + np.abs(here) / run
            gap = np.abs(guess - best)
            agrees = gap <= _TOLERANCE * scale + noise
            is_credible = agrees | (gap <= np.minimum(2 * error, _GROSS_MISMATCH * scale))
            rate = np.where(settled, rate, np.where(is_credible, guess, best))
            settled = settled | agrees | (error <= _TOLERANCE * scale + 3 * noise)
            if settled.all():
                break
        previous = row
        step /= _SHRINK
    return rate, np.where(settled, 0, error)


def _imaginary_step(function: InTime, t: float) -> Values:
    """The derivative if the function is analytic in t, or NaN if it takes no complex t."""
    try:
        with warnings.catch_warnings(action="error"):
            return np.asarray(np.imag(function(t + 1j * _IMAGINARY_STEP)) / _IMAGINARY_STEP)
    except Exception:  # whatever the user's code raises for a complex t
        return np.asarray(np.nan)

"""Measures the noise in a rate: from single precision, from cancellation, or from a phase such as cos(t + 1e7).

The embedded estimates take a rate to be smooth, and so see only a small part of the error that noise makes.
"""

import numpy as np

from parswsh.arrays import Complexes, Reals
from parswsh.evolution.equation import Equation, norms
from parswsh.evolution.schedule import EPSILON
from parswsh.evolution.steppers.base import central_shift

#: The samples, as shares of a step. They are uneven, so that no rounding repeats on them, and so close that a cubic
#: follows any smooth drive to round-off.
_SAMPLES = np.array([0, 1, 2.3, 3.1, 4.7]) / 4096
#: Noise below this, relative to the rate, is the ordinary round-off of a right-hand side, which is counted anyway.
_ORDINARY = 30 * EPSILON


def rate_noise(equation: Equation, state: Complexes, size: float, t: float, h: float, negligible: float) -> float:
    """Collective. The root mean square noise in the rate of a state within a step, relative to `size`.

    Noise that is not `negligible` is measured twice.
    """
    noise = _scatter(equation, state, t + h * _SAMPLES)
    if noise > negligible * size:  # a jump may have lain among the samples, but not among two sets
        noise = min(noise, _scatter(equation, state, t + h * (0.5 + _SAMPLES)))
    return noise / size


def _scatter(equation: Equation, state: Complexes, times: Reals) -> float:
    """How far the rates at five times are from a cubic, or 0 if that is ordinary."""
    offsets = times - times[0]
    if not (np.diff(offsets) > 0).all():
        return 0.0
    # The weights of the fourth divided difference, scaled so that they leave the size of random noise as it is.
    differences = np.subtract.outer(offsets, offsets) / offsets[-1]
    weights = 1 / np.prod(differences + np.eye(len(times)), axis=1)
    weights /= np.linalg.norm(weights)

    total = np.zeros_like(state)
    rate = np.empty_like(state)
    for weight, time in zip(weights.tolist(), times.tolist(), strict=True):
        equation.rate(time, state, rate)
        total += weight * rate
    shift = central_shift(equation)
    scatter, speed, size = norms(equation.team, total, rate + 1j * shift * state, state)
    ordinary = _ORDINARY * max(speed, (equation.frequency - abs(shift)) * size)
    return scatter if scatter > ordinary else 0.0

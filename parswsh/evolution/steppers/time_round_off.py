"""The error that an adaptive step makes because its times are floating-point numbers. It matters far from t = 0."""

import math

from parswsh.evolution.equation import relative
from parswsh.evolution.pace import Pace
from parswsh.evolution.position import Position
from parswsh.evolution.steppers.dop853 import Attempt, DormandPrince

#: Each stage's time is rounded, and then again in a formula: by about half an ulp in all. The method's weights have
#: a norm of 7.5. So a step errs as if its drive were shifted by about this many ulps.
_ULPS_PER_STEP = 4
#: A callable's drive may be faster than its ticks. It is taken to last at most so many of the steps that follow it.
_STEPS_PER_DRIVE = 64
#: The drive is measured over this share of the step, and not the whole, which might lie evenly about an extremum.
_MEASURED_SHARE = 0.6
#: A random walk is counted at so many standard deviations.
_DEVIATIONS = 4


def _shift(t: float, end: float) -> float:
    return _ULPS_PER_STEP * math.ulp(max(abs(t), abs(end)))


def of_step(
    method: DormandPrince, pace: Pace, position: Position, end: float, attempt: Attempt, negligible: float
) -> float:
    """Collective. The relative error of an attempt: the shift, times the explicit change of the rate over the step.

    That change is measured, at the cost of a right-hand side, unless a bound makes the error `negligible`.
    """
    t = position.t
    h = end - t
    # Within half of this time, a drive changes the rate by less than the rate's own size.
    drive_time = pace.later(t) - t
    if pace.opaque:
        drive_time = min(drive_time, _STEPS_PER_DRIVE * h)
    bound = _shift(t, end) * attempt.speed * min(1, relative(2 * h, drive_time))
    if bound <= negligible:
        return bound
    change = method.explicit_change(attempt, position.state, t + _MEASURED_SHARE * h)
    return _shift(t, end) * change / _MEASURED_SHARE


def accumulated(total: float, error: float, t: float, end: float, attempt: Attempt) -> float:
    """The total after one more step with this error.

    Equal steps round alike, and their errors add. But that only shifts the whole drive, which moves the solution by
    no more than the shift times its speed at either end. Beyond that, the errors make a random walk.
    """
    if total < 2 * _shift(t, end) * attempt.speed:
        return total + error
    return math.hypot(total, _DEVIATIONS * error)

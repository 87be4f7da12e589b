"""How long a step should be, if the whole run is to keep to a tolerance.

In the conserved norm local errors add, and do not grow. So each step may make its share of the whole error, in
proportion to its length.
"""

import math
from dataclasses import dataclass

from parswsh.evolution.equation import relative
from parswsh.evolution.position import Record
from parswsh.evolution.schedule import Schedule

#: However much has been saved, a unit of time may add no more than this many times its even share of the error.
_MOST_SHARES = 4
#: However much has been spent, this part of the tolerance counts as left, so that the run can end.
_LEAST_LEFT = 0.01

#: The estimate of a step's error, per unit of time, goes as h to this power.
_ORDER = 7
#: The next step is this much shorter than would just pass, since a rejected step is wasted.
_CAUTION = 0.9
#: The estimate is only asymptotic, so one step is not trusted to change the next by more than these factors.
_MOST_SHRINKAGE = 0.2
_MOST_GROWTH = 5.0


@dataclass
class Spending(Record):
    """What a stepper that follows a tolerance remembers."""

    #: The sum of the cautious estimates that have set the steps.
    tolerance_spent: float = 0.0


def error_per_time(schedule: Schedule, t: float, spent: float, share: float) -> float:
    """The error that a unit of time may add at t, if the steps may use this `share` of the tolerance in all."""
    whole = share * (schedule.tolerance or 0)
    left = max(whole - spent, _LEAST_LEFT * whole)
    return min(_MOST_SHARES * whole / schedule.span, relative(left, schedule.end - t))


def step_change(error: float, allowed: float, after_rejection: bool) -> float:
    """The factor from a step with this error to the next. Just after a rejection, the step does not grow."""
    if not math.isfinite(error):
        return _MOST_SHRINKAGE
    ideal: float = _CAUTION * relative(allowed, error) ** (1 / _ORDER)
    return min(max(ideal, _MOST_SHRINKAGE), 1.0 if after_rejection else _MOST_GROWTH)


def equal_step(t: float, until: float, longest: float) -> float:
    """The end of the first of the fewest equal steps to `until`. That leaves no sliver at the end."""
    count = math.ceil((until - t) / longest * (1 - 1e-9))  # round-off must not add a step
    return until if count <= 1 else t + (until - t) / count

"""The steppers, and which of them a run gets."""

from parswsh.evolution.adaptive import Adaptive
from parswsh.evolution.chebyshev import Chebyshev
from parswsh.evolution.fixed_steps import FixedSteps
from parswsh.evolution.schedule import Schedule
from parswsh.evolution.stepper import Stepper

#: In order of preference.
STEPPERS: tuple[type[Stepper], ...] = (FixedSteps, Chebyshev, Adaptive)


def stepper_for(schedule: Schedule, stationary: bool) -> type[Stepper]:
    """The first that suits the run."""
    return next(stepper for stepper in STEPPERS if stepper.suits(schedule, stationary))

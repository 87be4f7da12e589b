"""Ends a run whose adaptive steps have become too short for it ever to finish, and says why."""

import math
from collections.abc import Generator

from parswsh.errors import StepCollapseError
from parswsh.evolution.pace import Pace
from parswsh.evolution.position import Position
from parswsh.evolution.schedule import EPSILON, Schedule
from parswsh.evolution.steppers.dop853 import Attempt, DormandPrince

#: A step is suspect if the rest of the run would take more than so many like it.
_MANY_STEPS = 1e5
#: A verdict needs so many suspect steps in a row. A jump or a quench is passed in fewer.
_WINDOW = 250
#: The rest of a run is out of reach if it would take so many steps, each of them accurate to round-off.
_HOPELESS_STEPS = 1e7
#: The steps are recovering, as they do on leaving a singularity, if a window covers this much more than the last.
_RECOVERY = 1.1
#: Over a step this many times shorter, a smooth rate has no error to speak of. What is left is noise.
_SHORTER = 16
#: Noise below this, relative to the rate, is the ordinary round-off of a right-hand side.
_ORDINARY_NOISE = 1e3 * EPSILON


def collapse(t: float, h: float, error: float) -> StepCollapseError:
    """The error to raise when a step cannot usefully get any shorter."""
    if math.isfinite(error):
        reason = (
            "the solution is singular there, or its rate is too noisy for the tolerance, as in single precision. "
            "End the run sooner, make the rate smooth, or raise the tolerance."
        )
    else:
        reason = "the rate is not finite just after that. Look for a pole, a 0/0 or an overflow, or end the run sooner."
    return StepCollapseError(f"the time step has collapsed to {h:.1e} at t = {t:.9g}: {reason}")


class StallDetector:
    """Watches the accepted steps, a window at a time."""

    def __init__(self, method: DormandPrince, schedule: Schedule, pace: Pace) -> None:
        self._method = method
        self._schedule = schedule
        self._pace = pace
        self._suspect_steps = 0
        self._window_start = schedule.start
        #: The time that the previous window covered, if its steps were suspect too.
        self._covered_before = 0.0

    def check(
        self, position: Position, h: float, error_per_time: float, allowed: float, attempt: Attempt
    ) -> Generator[tuple[()], None, None]:
        """Collective. Notes a step of length h from the position. Raises StepCollapseError if the run has stalled."""
        t = position.t
        if self._schedule.end - t < _MANY_STEPS * h:
            self._suspect_steps = 0
            self._covered_before = 0.0
            return
        if self._suspect_steps == 0:
            self._window_start = t
        self._suspect_steps += 1
        if self._suspect_steps < _WINDOW:
            return

        noise = yield from self._noise(position, h)
        # Noise that is too weak to have set this step is no reason to give up.
        if noise > max(error_per_time, _ORDINARY_NOISE * attempt.speed, allowed / h / _SHORTER):
            raise self._too_noisy(t, h, noise)
        covered = t - self._window_start
        recovering = covered > _RECOVERY * self._covered_before
        if not recovering and error_per_time * h < EPSILON and self._steps_left(t) > _HOPELESS_STEPS:
            raise collapse(t, h, attempt.error)
        self._suspect_steps = 0
        self._covered_before = covered

    def check_breaks(self, t: float, h: float, count: int) -> None:
        """Raises StepCollapseError if the hidden breaks before t have been so dense that they are really noise."""
        share_done = (t - self._schedule.start) / self._schedule.span
        if count > max(_WINDOW, _MANY_STEPS * share_done):
            raise StepCollapseError(
                f"the time step has collapsed to {h:.1e} at t = {t:.9g}: the rate has had {count} small jumps already, "
                "and is too noisy for the tolerance. Look in it for single precision, or raise the tolerance."
            )

    def _noise(self, position: Position, h: float) -> Generator[tuple[()], None, float]:
        """The error per unit of time that a much shorter step still makes. Of two, one is clear of any jump."""
        found = []
        for begin in (position.t, position.t + h / 2):
            end = max(begin + h / _SHORTER, math.nextafter(begin, math.inf))
            attempt = yield from self._method.attempt(begin, end, position.state)
            found.append(attempt.error / (end - begin))
        return min(found)

    def _steps_left(self, t: float) -> float:
        """At the pace of this window."""
        return _WINDOW * self._pace.stretches_left(self._window_start, t)

    def _too_noisy(self, t: float, h: float, noise: float) -> StepCollapseError:
        enough = 10.0 ** math.ceil(math.log10(_SHORTER * noise * self._schedule.span))
        remedy = f", or raise the tolerance to {enough:.0e}" if enough < 1 else ""
        return StepCollapseError(
            f"the time step has collapsed to {h:.1e} at t = {t:.9g}: the rate is too noisy for the tolerance. "
            f"Look in it for single precision, cancellation or random numbers{remedy}."
        )

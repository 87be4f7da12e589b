"""An embedded Runge–Kutta pair whose steps follow a tolerance.

The evolution is taken to be unitary, or nearly: local errors then add and do not grow. So each step may make its
share of the whole error, in proportion to its length.
"""

import math
from collections.abc import Generator

import numpy as np

from parswsh.arrays import Complexes
from parswsh.errors import StepCollapseError
from parswsh.evolution import dop853
from parswsh.evolution.equation import Equation, norms, relative
from parswsh.evolution.pace import Pace
from parswsh.evolution.schedule import EPSILON, Schedule
from parswsh.evolution.stepper import Position, Work

#: What is left is for round-off, and for the odd step across a jump.
_SHARE_OF_TOLERANCE = 0.95
#: Errors add up in the norm that the evolution conserves, which need not be the L2 norm of the state.
SAFETY = 2


def allowance(schedule: Schedule, position: Position, share: float) -> float:
    """The error that a unit of time may add. That is an even share of what is left, within reason."""
    whole = share * (schedule.tolerance or 0)
    left = max(whole - position.time_error, whole / 100)
    return min(4 * whole / schedule.span, relative(left, schedule.end - position.t))


class Pair:
    """One step, and an estimate of its relative error."""

    def __init__(self, equation: Equation, opaque: bool) -> None:
        self._equation = equation
        self._stages, self._weights = [np.array(row) for row in dop853.STAGES], np.array(dop853.WEIGHTS)
        # The usual blend of the two estimates assumes a smooth rate: a weak, sharp feature hides in it behind the
        # smooth part. This share of the sharper estimate always counts.
        self._least_share = 0.03 if opaque else 0.003

    def step(self, t: float, end: float, state: Complexes) -> Generator[tuple[()], None, tuple[Complexes, float]]:
        h, slopes = end - t, np.empty((len(self._stages), len(state)), dtype=complex)
        for i, (node, row) in enumerate(zip(dop853.NODES, self._stages, strict=True)):
            stage = state + (h * row @ slopes[:i].view(float)).view(complex) if i else state
            self._equation.rate(min(t + node * h, end) if node < 1 else end, stage, slopes[i])
            if i % 4 == 3:
                yield ()
        result, fifth, third = (h * self._weights @ slopes.view(float)).view(complex)
        result = result + state
        # The two estimates are blended mode by mode, or the slow bulk of the solution would mask its fast modes.
        sharp, rough = np.abs(fifth), np.abs(third) / 10
        errors = sharp * np.fmax(sharp / np.hypot(sharp, rough), self._least_share)
        before, after, error = norms(self._equation.team, state, result, errors)
        if not math.isfinite(after + error):
            return result, math.inf
        return result, relative(SAFETY * error, max(before, after, self._equation.least_norm))


class Controller:
    """Accepts or rejects a step, and proposes the next."""

    _MOST_CRAWLING = 500

    def __init__(self, schedule: Schedule) -> None:
        self._span = schedule.span
        #: Times that are closer cannot be told apart well enough to step between them.
        self.shortest = 16 * math.ulp(max(abs(schedule.start), abs(schedule.end)))
        self._rejected, self._crawling = False, 0

    def judge(self, t: float, h: float, error: float, error_per_time: float) -> tuple[bool, float]:
        allowed = max(error_per_time * h, EPSILON / 2)
        accepted = error <= allowed and math.isfinite(error)
        if not accepted and h <= 2 * self.shortest:
            # Across a callable's jump the error is proportional to h, so it never fits. By now it should be harmless.
            if not error <= error_per_time * self._span / 30 or not math.isfinite(error):
                raise self._collapse(t, h)
            accepted = True
        if accepted:
            self._crawling = (self._crawling + 1) * (h < 1e-7 * self._span and error > error_per_time * h / 20)
            if self._crawling > self._MOST_CRAWLING and error_per_time * h < EPSILON:
                raise self._collapse(t, h)
        change = 0.9 * relative(allowed, error) ** (1 / 7) if math.isfinite(error) else 0
        change = min(max(change, 0.2), 1 if self._rejected else 5)
        self._rejected = not accepted
        return accepted, max(change * h, self.shortest)

    def _collapse(self, t: float, h: float) -> StepCollapseError:
        return StepCollapseError(
            f"the time step has collapsed to {h:.1e} at t = {t:.9g}: the solution is singular there, or its rate is "
            "not finite, or too noisy for the tolerance. End the run sooner, make the rate smooth, or raise the "
            "tolerance."
        )


class Adaptive:
    """Steps that keep to the tolerance, or to `error_per_time`. Each spans at most a tick, and lands on any break."""

    def __init__(self, equation: Equation, schedule: Schedule, pace: Pace, error_per_time: float = 0.0) -> None:
        self._equation, self._schedule, self._pace, self._error_per_time = equation, schedule, pace, error_per_time
        self._pair, self._controller = Pair(equation, pace.opaque), Controller(schedule)
        self._first_step = min(schedule.span / 10, relative(1, equation.frequency))

    def advance(self, position: Position, until: float, settle: bool) -> Work:
        while position.t < until:
            t, (leg_end, smooth) = position.t, self._pace.leg(position.t, until)
            if not smooth:
                position.cut_error += self._equation.jump(t, leg_end, position.state)
                position.t = leg_end
                continue
            wanted = position.step_size or self._first_step
            longest = max(min(wanted, self._pace.later(t) - t), self._controller.shortest)
            count = math.ceil((leg_end - t) / longest * (1 - 1e-9))  # equal steps, and no sliver at the end
            end = leg_end if count <= 1 else t + (leg_end - t) / count
            state, error = yield from self._pair.step(t, end, position.state)
            error_per_time = self._error_per_time or allowance(self._schedule, position, _SHARE_OF_TOLERANCE)
            accepted, proposal = self._controller.judge(t, end - t, error, error_per_time)
            # A step that was cut short to land somewhere says little about the next.
            position.step_size = max(proposal, wanted) if accepted and end - t < wanted / 4 else proposal
            if accepted:
                position.t, position.state, position.step = end, state, position.step + 1
                position.time_error += error + EPSILON / 2 * position.step**-0.5  # round-off is a random walk
                yield (state,)

    def state_at(self, position: Position, t: float) -> tuple[Complexes, float]:
        return position.state, position.time_error

"""The classical Runge–Kutta method with a fixed step: nodes (0, ½, ½, 1) and weights (1, 2, 2, 1)/6.

It has no error estimate of its own. So now and then the pair of order 8 takes the same step beside it, and the gap
between them stands for the steps since the last such check. The checks never change the solution.
"""

import contextlib
import math
from collections.abc import Generator

import numpy as np

from parswsh.arrays import Complexes, turns
from parswsh.errors import StepCollapseError
from parswsh.evolution.adaptive import SAFETY, Adaptive
from parswsh.evolution.equation import Equation, norms, relative
from parswsh.evolution.pace import Pace
from parswsh.evolution.schedule import EPSILON, Schedule
from parswsh.evolution.stepper import Position, Work

#: RK4 is stable for an oscillation of frequency ω while δt ω does not exceed this.
STABILITY_LIMIT = 2 * math.sqrt(2)

_LONGEST_BLOCK = 64
#: The stages are combined for this many modes at a time, which stay in cache between NumPy's passes.
_MODES_IN_CACHE = 9000


class RungeKutta:
    """For states of `size` numbers on this rank."""

    def __init__(self, equation: Equation, schedule: Schedule, pace: Pace, size: int) -> None:
        self._equation, self._schedule, self._pace, self._steps = equation, schedule, pace, schedule.steps or 1
        self._stage, self._slope, self._total = np.empty((3, size), dtype=complex)
        self._runs = turns(size, _MODES_IN_CACHE)
        # A check costs three steps.
        self._stride = max(1, min(self._steps // 8, max(200, min(self._steps // 32, 10_000))))

    def _time(self, step: float) -> float:
        schedule = self._schedule
        return schedule.end if step == self._steps else schedule.start + schedule.span * (step / self._steps)

    def _smooth_step(self, state: Complexes, t: float, middle: float, end: float, dt: float) -> None:
        arrays = state, self._stage, self._slope, self._total
        runs = [[array[run].view(float) for array in arrays] for run in self._runs]
        self._equation.rate(t, state, self._total)  # the first slope has weight 1, so it starts the total
        for weight, node, when in ((0, 0.5, middle), (2, 0.5, middle), (2, 1.0, end)):
            for y, stage, slope, total in runs:
                np.multiply(slope if weight else total, node * dt, out=stage)
                stage += y
                for _ in range(weight):
                    total += slope
            self._equation.rate(when, self._stage, self._slope)
        for y, _, slope, total in runs:
            total += slope
            total *= dt / 6
            y += total

    def _cover(self, state: Complexes, t: float, until: float) -> float:
        """One step of any length, in place. It is split where a field jumps. Returns what the jumps cut off."""
        cut = 0.0
        while t < until:
            end, smooth = self._pace.leg(t, until, kinks=False)
            if smooth:
                self._smooth_step(state, t, (t + end) / 2, end, end - t)
            else:
                cut += self._equation.jump(t, end, state)
            t = end
        return cut

    def take_step(self, state: Complexes, step: int) -> float:
        """Takes `state`, in place, from `step` to the next. Returns what any jumps cut off."""
        t, end = self._time(step), self._time(step + 1)
        if self._pace.leg(t, end, kinks=False) != (end, True):
            return self._cover(state, t, end)
        self._smooth_step(state, t, self._time(step + 0.5), end, self._schedule.span / self._steps)
        return 0.0

    def _next_check(self, checked: int) -> int:
        """The step whose end is checked next, after the end of step `checked` was.

        That is the first, one in each stride and in each tick of the pace, and every one at or beside a sharp feature.
        """
        steps = np.arange(checked - 1, checked + self._stride + 2)
        times = self._schedule.time_at(steps / self._steps)
        ticks, sharp = self._pace.ticks(times), self._pace.is_sharp(times)
        due = sharp[:-2] | sharp[1:-1] | sharp[2:] | (ticks[2:-1] - ticks[1] >= 1)
        due[-1] = True
        return checked + 1 + int(due.argmax()) if checked else 1

    def _block_end(self, step: int) -> int:
        """Where a pulse may hide anywhere, all steps are checked, in blocks that span a tick."""
        last = int(self._schedule.steps_to(self._pace.later(self._time(step))))
        return min(max(last, step + 1), step + _LONGEST_BLOCK)

    def advance(self, position: Position, until: float, settle: bool) -> Work:
        count = float(self._schedule.steps_to(until))
        last = math.floor(count)

        def arrive(step: int) -> tuple[Complexes]:
            position.step, position.t = step, until if step == count else self._time(step)
            return (position.state,)

        while position.step < last:
            check = self._block_end(position.step) if self._pace.blind else self._next_check(position.checked_step)
            check = max(check, position.step + 1)
            check = min(check, last) if settle or self._pace.blind else check
            while not self._pace.blind and position.step < min(check - 1, last):
                position.cut_error += self.take_step(position.state, position.step)
                yield arrive(position.step + 1)
            if check <= last:
                state, cut = position.state.copy(), 0.0
                for step in range(position.step, check):
                    cut += self.take_step(state, step)
                    yield ()
                gap = yield from self._gap(position.state, state, self._time(position.step), self._time(check))
                position.state, position.cut_error = state, position.cut_error + cut
                unchecked = (position.step - position.checked_step) * max(gap, position.checked_error)
                position.time_error += SAFETY * (gap + unchecked)
                position.checked_step, position.checked_error = check, gap
                yield arrive(check)
        if last == count:
            arrive(last)

    def _gap(self, start: Complexes, state: Complexes, t: float, end: float) -> Generator[tuple[()], None, float]:
        """The relative distance of `state` from a far more accurate solution that also begins with `start` at t."""
        error_per_time = gap = math.inf
        with contextlib.suppress(StepCollapseError):  # the check must not end a run that RK4 can go on with
            for _ in range(4):
                exact = Position(t, start.copy(), step_size=end - t)
                for _ in Adaptive(self._equation, self._schedule, self._pace, error_per_time).advance(exact, end, True):
                    yield ()
                distance, size = norms(self._equation.team, state - exact.state, exact.state)
                gap = relative(distance, max(size, self._equation.least_norm)) + exact.time_error
                if not exact.time_error > min(gap / 3, 0.1) + 20 * EPSILON * exact.step:
                    break
                error_per_time = min(exact.time_error, gap, 1) / 30 / (end - t)
        return gap

    def state_at(self, position: Position, t: float) -> tuple[Complexes, float]:
        """Between two steps, a shorter step leads there. The run goes on from the whole one."""
        state, unchecked = position.state, position.step - position.checked_step
        if t != position.t:
            state, unchecked = state.copy(), unchecked + 1
            self._cover(state, position.t, t)
        return state, position.time_error + SAFETY * unchecked * position.checked_error

"""The classical Runge–Kutta method with a fixed step: nodes (0, ½, ½, 1) and weights (1, 2, 2, 1)/6."""

import math

import numpy as np

from parswsh.arrays import Complexes, turns
from parswsh.evolution.equation import Equation
from parswsh.evolution.pace import Pace
from parswsh.evolution.schedule import Schedule

#: RK4 is stable for an oscillation of frequency ω while δt ω does not exceed this.
STABILITY_LIMIT = 2 * math.sqrt(2)

#: The stages are combined for this many modes at a time, which stay in cache between NumPy's passes.
_MODES_IN_CACHE = 9000


class RungeKutta:
    """The steps of a schedule, for states of `size` numbers on this rank. Taking one is collective."""

    def __init__(self, equation: Equation, schedule: Schedule, pace: Pace, size: int) -> None:
        self._equation = equation
        self._schedule = schedule
        self._pace = pace
        self._steps = schedule.steps or 1
        self.dt = schedule.span / self._steps
        self._stage, self._slope, self._total = np.empty((3, size), dtype=complex)
        #: For each run of modes: its slice, and real views of it in the three buffers.
        self._runs = [
            (run, self._stage[run].view(float), self._slope[run].view(float), self._total[run].view(float))
            for run in turns(size, _MODES_IN_CACHE)
        ]

    def time(self, step: float) -> float:
        """The time after so many steps. Nothing accumulates, and the end is exact."""
        schedule = self._schedule
        if step == self._steps:
            return schedule.end
        return schedule.start + schedule.span * (step / self._steps)

    def take_step(self, state: Complexes, step: int) -> float:
        """Takes `state`, in place, from `step` to the next. Returns what any jumps cut off."""
        t = self.time(step)
        end = self.time(step + 1)
        if self._pace.leg(t, end, kinks=False) != (end, True):
            return self.cover(state, t, end)
        self._smooth_step(state, t, self.time(step + 0.5), end, self.dt)
        return 0.0

    def cover(self, state: Complexes, t: float, until: float) -> float:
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

    def _smooth_step(self, state: Complexes, t: float, middle: float, end: float, dt: float) -> None:
        """`total` gathers k1 + 2 k2 + 2 k3 + k4, so one buffer serves all the later slopes."""
        rate = self._equation.rate
        runs = [(state[run].view(float), stage, slope, total) for run, stage, slope, total in self._runs]

        # k1 starts the total, and leads to the middle.
        rate(t, state, self._total)
        for y, stage, _, total in runs:
            np.multiply(total, dt / 2, out=stage)
            stage += y

        # k2 leads to the middle again, and k3 to the end.
        for reach in (dt / 2, dt):
            rate(middle, self._stage, self._slope)
            for y, stage, slope, total in runs:
                np.multiply(slope, reach, out=stage)
                stage += y
                total += slope
                total += slope

        # k4 completes the step.
        rate(end, self._stage, self._slope)
        for y, _, slope, total in runs:
            total += slope
            total *= dt / 6
            y += total

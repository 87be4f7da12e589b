"""The error that the band-limit adds as a run goes.

Let e be the true solution less the truncated one, and r the part of the rate that is cut off. For a unitary evolution

    d|e|²/dt = 2 Re⟨e, r⟩ ≤ 2 |r| min(|e|, edge),

since r lies just above lmax, where e is the true solution itself, of an amplitude of at most `edge`.
"""

import math
from collections.abc import Sequence

import numpy as np

from parswsh.arrays import Complexes
from parswsh.evolution.equation import Equation, Leak, relative
from parswsh.evolution.pace import Pace
from parswsh.evolution.schedule import Schedule
from parswsh.evolution.stepper import Position

_FEWEST_SAMPLES, _PHASE_PER_SAMPLE = 16, 12


class LeakGauge:
    """Samples the leak often enough to follow both the solution and the drives, and integrates it."""

    def __init__(self, equation: Equation, schedule: Schedule, pace: Pace, position: Position) -> None:
        self._equation, self._pace = equation, pace
        self._interval = min(schedule.span / _FEWEST_SAMPLES, relative(_PHASE_PER_SAMPLE, equation.frequency))
        self._ticks = 0.4 if pace.opaque else 1.0  # for a callable, a 500th of the run
        self._due = self._after(position.leak_time)

    def _after(self, t: float) -> float:
        return min(t + self._interval, self._pace.later(t, self._ticks))

    def follow(self, position: Position, states: Sequence[Complexes], now: bool = False) -> None:
        """Brings `position.leaked` up to date, if that is due or wanted `now`. The states are those since last time."""
        if position.t <= position.leak_time or not (now or position.t >= self._due):
            return
        # A long step may have passed a pulse, which the latest state then stands in for.
        first, last = self._pace.ticks(np.array([position.leak_time, position.t]))
        passed = self._pace.time(np.arange(first + self._ticks, last - self._ticks / 2, self._ticks))
        for t in [*passed.tolist(), position.t]:
            self._add(position, t, Leak(*np.max([self._equation.leak(t, state) for state in states], axis=0).tolist()))
        self._due = self._after(position.t)

    def _add(self, position: Position, t: float, leak: Leak) -> None:
        if math.isfinite(elapsed := t - position.leak_time):
            above, edge = elapsed * max(leak.above, position.leak_above), max(leak.edge, position.leak_edge)
            error = position.leaked
            if above:
                error = min(error + above, math.hypot(error, math.sqrt(2 * above * edge)))
            position.leaked = error + elapsed * max(leak.within, position.leak_within)
        position.leak_time = t
        position.leak_above, position.leak_within, position.leak_edge = leak

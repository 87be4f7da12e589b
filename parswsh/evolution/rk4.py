"""The classical Runge–Kutta method: nodes (0, ½, ½, 1) and weights (1, 2, 2, 1)/6."""

import math
from collections.abc import Callable

import numpy as np

from parswsh.arrays import Complexes

RightHandSide = Callable[[float, Complexes, Complexes], None]

#: RK4 is stable for an oscillation of frequency ω while δt ω does not exceed this.
STABILITY_LIMIT = 2 * math.sqrt(2)


class RungeKutta:
    def __init__(self, rate: RightHandSide, shape: tuple[int, ...], end: float, steps: int) -> None:
        self._rate, self._end, self._steps = rate, end, steps
        self._stage, self._slope, self._total = np.empty((3, *shape), dtype=complex)

    def time(self, step: float) -> float:
        """Computed afresh, not accumulated: so it is the same after a resume, and ends on `end` exactly."""
        return self._end * (step / self._steps)

    def advance(self, state: Complexes, step: int) -> None:
        """Takes `state`, in place, from `step` to the next."""
        dt = self._end / self._steps
        y, stage, slope, total = (array.view(float) for array in (state, self._stage, self._slope, self._total))

        self._rate(self.time(step), state, self._total)
        for previous, node, weight in ((total, 0.5, 2), (slope, 0.5, 2), (slope, 1.0, 1)):
            np.multiply(previous, node * dt, out=stage)
            stage += y
            self._rate(self.time(step + node), self._stage, self._slope)
            for _ in range(weight):
                total += slope
        total *= dt / 6
        y += total

"""One step of Dormand and Prince's method of order 8, with estimates of its error."""

import cmath
import math
from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from parswsh.arrays import Complexes, Reals
from parswsh.errors import InputError
from parswsh.evolution.equation import Equation, norms
from parswsh.evolution.steppers import tableau
from parswsh.evolution.steppers.base import central_shift

#: The usual blend of the two embedded estimates assumes a smooth rate: a weak, brief pulse hides in it behind the
#: smooth part. So this share of the estimate of order 5 always counts.
LEAST_SHARE = 0.003
#: It is larger for a callable, whose pulses and kinks may be missing from the timeline.
LEAST_SHARE_IF_OPAQUE = 0.03
#: Where the timeline resolves every drive, none has a larger true error than this share of that estimate.
_LEAST_LIKELY_SHARE = 0.001
#: With 0.82 here, the likely error would be the true one for an oscillation. For a drive it would be 0.21.
_LIKELY_FACTOR = 1.5
#: However long its step, a smooth oscillation errs by at most 0.41 of the blend. A kink may err by all of it.
_MOST_LIKELY = 0.5
#: The weight of the estimate of order 3 in the blend, as in Hairer's code.
_WEIGHT_OF_THIRD = 0.1
#: Below this norm a state's entries are denormal, and have no relative accuracy left.
LEAST_NORM = 1e-290
#: The loop looks for a signal after so many stages.
_STAGES_PER_PIECE = 4


class Attempt(NamedTuple):
    """A step that has been tried. Its numbers are relative to the L2 norm of the state."""

    state: Complexes
    #: The estimate that sets the next step. It is of lower order than the step, and infinite if the step has failed.
    error: float
    #: A closer estimate, of the order of the step itself, for the error budget.
    likely_error: float = math.inf
    #: The larger norm of the rate at the two ends.
    speed: float = 0.0
    #: The norm to which these are relative.
    size: float = 1.0
    #: The rate at its start.
    first_slope: Complexes | float = 0.0
    #: What the rate raised, if it did.
    failure: Exception | None = None


def _failures_of_a_stage(equation: Equation) -> tuple[type[Exception], ...]:
    """The errors of the rate that a shorter step may avoid. A stage may lie where the solution itself never goes."""
    if equation.linear:
        return ()
    if equation.team.size > 1:
        return (InputError,)  # no other is sure to be raised by all ranks together
    return (ValueError, ArithmeticError)


class DormandPrince:
    """Tries steps. Both methods are collective."""

    def __init__(self, equation: Equation, opaque: bool) -> None:
        self._equation = equation
        self._least_share = LEAST_SHARE_IF_OPAQUE if opaque else LEAST_SHARE
        self._least_likely_share = LEAST_SHARE_IF_OPAQUE if opaque else _LEAST_LIKELY_SHARE
        self._most_likely = 1.0 if opaque else _MOST_LIKELY
        self._shift = central_shift(equation)
        self._stage_weights = [np.array(row) for row in tableau.STAGES]
        self._final_weights = np.array(tableau.WEIGHTS)
        self._failures = _failures_of_a_stage(equation)

    def _rate(self, t: float, state: Complexes, out: Complexes) -> None:
        self._equation.rate(t, state, out)
        if self._shift:
            out += 1j * self._shift * state

    def attempt(self, t: float, end: float, state: Complexes) -> Generator[tuple[()], None, Attempt]:
        """Steps from t to `end`. It yields now and then, so that the loop can look for a signal."""
        h = end - t
        slopes = np.empty((len(tableau.NODES), len(state)), dtype=complex)
        real_slopes = slopes.view(float)  # the weights are real
        self._rate(t, state, slopes[0])
        for i in range(1, len(slopes)):
            stage = ((h * self._stage_weights[i]) @ real_slopes[:i]).view(complex)
            stage += state
            node = tableau.NODES[i]
            when = end if node == 1 else min(t + node * h, end)
            try:
                self._rate(when, stage, slopes[i])
            except self._failures as failure:
                return Attempt(state, math.inf, failure=failure)
            if (i + 1) % _STAGES_PER_PIECE == 0:
                yield ()

        increment, fifth, third = ((h * self._final_weights) @ real_slopes).view(complex)
        result = state + increment
        if self._shift:
            result *= cmath.exp(-1j * self._shift * h)
        errors, likely_errors = self._errors_by_mode(np.abs(fifth), np.abs(third))

        team = self._equation.team
        before, after, error, likely, *speeds = norms(team, state, result, errors, likely_errors, slopes[0], slopes[-1])
        if not math.isfinite(after + error):
            return Attempt(state, math.inf)
        size = max(before, after, self._equation.least_norm, LEAST_NORM)
        return Attempt(result, error / size, likely / size, max(speeds) / size, size, slopes[0])

    def _errors_by_mode(self, fifth: Reals, third: Reals) -> tuple[Reals, Reals]:
        """The two estimates of an `Attempt`, from the sizes of the embedded ones.

        They are blended mode by mode, or the slow bulk of the solution would mask its fast modes.
        """
        ratio = _WEIGHT_OF_THIRD * third / fifth
        share = 1 / np.sqrt(1 + ratio * ratio)
        # The share goes as h², and the true error over the estimate of order 5 as h³.
        likely_share = share * np.minimum(_LIKELY_FACTOR * np.sqrt(share), self._most_likely)
        return fifth * np.fmax(share, self._least_share), fifth * np.fmax(likely_share, self._least_likely_share)

    def explicit_change(self, attempt: Attempt, state: Complexes, later: float) -> float:
        """How much the rate of the state with which an attempt began differs at a later time."""
        change = np.empty_like(state)
        self._rate(later, state, change)
        change -= attempt.first_slope
        return norms(self._equation.team, change)[0] / attempt.size

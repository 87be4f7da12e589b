"""The Chebyshev series of e^{-iHτ}, for an equation in which nothing depends on time.

With L = -iH the rate, ω a bound on |H| and J the Bessel functions,

    state(t + τ) = Σ_n (2 - δ_n0) J_n(ωτ) U_n,      U_0 = state(t),  U_1 = L U_0 / ω,  U_n+1 = 2 L U_n / ω + U_n-1.

Beyond n = ωτ the J_n fall faster than exponentially, so accuracy is nearly free.
Tal-Ezer and Kosloff, J. Chem. Phys. 81, 3967 (1984).
"""

import math
from collections.abc import Generator

import numpy as np

from parswsh.arrays import Complexes, Reals
from parswsh.errors import BlowUpError
from parswsh.evolution.adaptive import allowance
from parswsh.evolution.equation import Equation, norms, relative
from parswsh.evolution.schedule import EPSILON, Schedule
from parswsh.evolution.stepper import Position, Work

#: ωτ of the longest piece. A stop drops the piece in hand, and a longer one would save only a few per cent.
_LONGEST_PHASE = 256
_SHARE_OF_TOLERANCE = 0.1
#: The states of a piece are sampled at intervals of this ωτ, for the error of truncation.
_PHASE_PER_SAMPLE = 8
#: The U_n keep their size, unless ω is too low.
_MOST_GROWTH = 1e5


def coefficients(phases: Reals) -> Reals:
    """(2 - δ_n0) J_n(z), with a row for each n until they are negligible, and a column for each z > 0.

    The ratios J_n / J_n-1 are a continued fraction, which is stable downwards, and J_0 + 2 Σ J_2k = 1.
    """
    largest = phases.max()
    ratios = np.zeros((math.ceil(largest + 18 * np.cbrt(largest) + 20), len(phases)))
    for n in range(len(ratios) - 2, 0, -1):
        inverse = 2 * n / phases - ratios[n + 1]
        ratios[n] = 1 / np.where(inverse == 0, 1e-30, inverse)  # z may be a zero of J_n-1
    ratios[0] = 1
    terms = np.cumprod(ratios, axis=0)
    terms[1:] *= 2
    return np.asarray(terms / terms[::2].sum(axis=0))


class Chebyshev:
    """A step is one piece of the series."""

    def __init__(self, equation: Equation, schedule: Schedule) -> None:
        self._equation, self._schedule = equation, schedule
        self._frequency = max(equation.frequency, 1e-6 / schedule.span)
        self._highest_frequency, self._max_step = 1e3 * self._frequency, schedule.max_step or math.inf

    def advance(self, position: Position, until: float, settle: bool) -> Work:
        while position.t < until:
            longest = min(_LONGEST_PHASE / self._frequency, self._max_step)
            count = math.ceil((until - position.t) / longest * (1 - 1e-9))
            end = until if count <= 1 else position.t + (until - position.t) / count
            if piece := (yield from self._piece(position, end - position.t)):
                states, error = piece
                position.t, position.state, position.step = end, states[0], position.step + 1
                position.time_error += error
                yield states
            elif (higher := 1.5 * self._frequency) < self._highest_frequency:
                self._frequency = higher  # a spike in a field has escaped the bound
            else:
                raise BlowUpError(f"the solution is not finite after t = {position.t:.6g}. Look for a pole in a field.")

    def _piece(
        self, position: Position, length: float
    ) -> Generator[tuple[()], None, tuple[list[Complexes], float] | None]:
        """The state after `length`, a state typical of the way there, and the error. None if the series diverges.

        The typical state adds samples of the piece with the phases of a chirp. They then add as if at random, and so
        any linear image of it, such as the leak, has about the mean square of the samples' images.
        """
        t, state, phase = position.t, position.state, self._frequency * length
        samples = np.arange(1, math.ceil(phase / _PHASE_PER_SAMPLE) + 1)
        table = coefficients(phase * samples / len(samples))
        chirp = np.exp(1j * np.pi * samples**2 / len(samples)) / math.sqrt(len(samples))
        weights = [table[:, -1], table @ chirp][: len(samples)]
        tails = np.cumsum(np.abs(table[::-1, -1]))[::-1]
        allowed = max(allowance(self._schedule, position, _SHARE_OF_TOLERANCE) * length, EPSILON / 10)

        sums = [weight[0] * state for weight in weights]
        previous, term, slope = np.zeros_like(state), state.copy(), np.empty_like(state)
        for n in range(1, len(table) - 1):
            self._equation.rate(t, term, slope)
            slope *= min(n, 2) / self._frequency
            previous += slope
            previous, term = term, previous
            for total, weight in zip(sums, weights, strict=True):
                total += np.multiply(term, weight[n], out=slope)
            if tails[n + 1] <= allowed:
                size, *latest = norms(self._equation.team, state, term, previous)
                growth = relative(max(latest), size)
                if not growth < _MOST_GROWTH:
                    return None
                if (error := tails[n + 1] * max(1, growth)) <= allowed:
                    return sums, error + EPSILON / 2 * (phase + 1)
            yield ()
        return None

    def state_at(self, position: Position, t: float) -> tuple[Complexes, float]:
        return position.state, position.time_error

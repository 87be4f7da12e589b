"""Checksums by which a resumed run knows a user's rate again, since a file cannot hold a function."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from parswsh.evolution.equation import norms
from parswsh.transform.field import Field

#: The rate is sampled so many times in a run.
SAMPLES = 500
#: Two checksums differ if they are further apart than this, relative to what they sum. The rest is round-off.
TOLERANCE = 1e-9
#: A sample lies this far into its interval: not quite in the middle, so that a run never stops exactly on it.
_PLACE = 0.499
#: About the golden angle, whose multiples never repeat a pattern.
_IRREGULAR = 2.4


class Signature(NamedTuple):
    """Two numbers that stand for some fields."""

    #: Their overlap with an irregular pattern, which any change of them changes.
    value: float
    norm: float


def signature(fields: Sequence[Field]) -> Signature:
    """Collective. Files hold these values, so the pattern must never change."""
    team = fields[0].team
    coefficients = np.concatenate([field.coefficients for field in fields])
    phases = [1 + i + _IRREGULAR * field.l**2 + 1.7 * field.m**2 + 0.9 * field.m for i, field in enumerate(fields)]
    overlap = np.vdot(np.exp(1j * np.concatenate(phases)), coefficients).real
    return Signature(float(team.sum(overlap)), norms(team, coefficients)[0])


class RunningChecksum:
    """A weighted sum of the signatures of `rates(t)`, with one sample in each `interval` from the start."""

    def __init__(self, rates: Callable[[float], Sequence[Field]], start: float, interval: float) -> None:
        self._rates = rates
        self._start = start
        self._interval = interval
        self._samples = 0
        self._sum = 0.0
        #: The largest norm among the samples so far.
        self.largest_norm = 0.0

    def until(self, t: float) -> float:
        """Collective. The sum up to t. It goes on from the last call, so a run pays for each sample once."""
        count = int((t - self._start) / self._interval + 0.5)
        if count < self._samples:
            self._samples = 0
            self._sum = 0.0
        for i in range(self._samples, count):
            sample = signature(self._rates(self._start + (i + _PLACE) * self._interval))
            # The weights all differ, so that a pulse which is only moved in time changes the sum too.
            self._sum += sample.value * (1.5 + np.cos(_IRREGULAR * i) / 2 + i / SAMPLES)
            self.largest_norm = max(self.largest_norm, sample.norm)
        self._samples = count
        return self._sum

"""The part of the true rate that the run's operator leaves out."""

import math

import numpy as np

from parswsh.arrays import Complexes, Reals
from parswsh.dirac.operators.base import Operator
from parswsh.dirac.operators.building import operator_for
from parswsh.dirac.planning.margins import coupling_degree, leaking_degree
from parswsh.dirac.planning.setup import Setup
from parswsh.evolution.edge import drive_frequency, edge_amplitude, norms_by_degree
from parswsh.evolution.equation import Leak, norms
from parswsh.harmonics.coupling import WIDEST_BAND
from parswsh.harmonics.modes import mode_labels
from parswsh.parallel.team import Team
from parswsh.transform.engine.reuse import relaid

#: A field of unknown band is looked at this much further than the run's own grid sees, which shows its aliasing.
_FURTHER = 8


class LeakMeter:
    """Applies the operator on a wider band, and sees what falls above lmax. It is not for the diagonal operator."""

    def __init__(self, setup: Setup, team: Team, operator: Operator, threads: int = 1) -> None:
        self._setup = setup
        self._team = team
        self._narrow = operator
        lmax2 = setup.problem.lmax2

        # How much wider to look, and whether the run's operator may be wrong below lmax too.
        self._beyond_spectra = 0.0
        if setup.method == "banded":
            further = WIDEST_BAND if setup.reach is None else setup.reach
            self._differs = False
        elif setup.spectra:
            further = min(setup.spectra.degree, leaking_degree(lmax2))
            self._differs = setup.margin < min(further, coupling_degree(lmax2))
            self._beyond_spectra = float(setup.spectra.remainders(lmax2 / 2 + 1)[further])
        else:
            self._differs = not setup.is_exact
            further = setup.margin + _FURTHER if self._differs else setup.margin
        self._wide = operator_for(setup, team, lmax2 + 2 * further, input_lmax2=lmax2, threads=threads, tuned=False)

        layout = self._wide.layout
        self._l, _ = mode_labels(layout.own_degrees(team.rank), layout.half)
        self._within_band = 2 * self._l <= lmax2
        self._wide_lmax = lmax2 / 2 + further

    @property
    def evaluations(self) -> int:
        """How many right-hand sides a measurement takes."""
        return 2 if self._differs else 1

    def __call__(self, t: float, spinor: Complexes) -> Leak:
        """Collective. The leak of a state at a time."""
        # With a spinor of norm 1, every norm below is relative, and no square overflows.
        (size,) = norms(self._team, spinor)
        spinor = spinor * (1 / size)
        wide = self._widened(spinor)
        rate = np.empty_like(wide)
        self._wide(t, wide, rate)

        setup = self._setup
        amplitudes, rates = norms_by_degree(self._team, self._l, self._wide_lmax, wide, rate)
        kept = setup.layout.degrees
        within = setup.shape_error * math.hypot(*rates)

        # Modes of a field that are too high even for the wider band may all gather where the spinor peaks. Static
        # ones feed one more degree above lmax. Driven ones may resonate with any, so their error adds up in full.
        peak = self._peak(amplitudes)
        leaks = np.append(rates[kept:], peak * self._beyond_spectra)
        within += peak * setup.trimmed.remainder(t)

        if self._differs:
            narrow_rate = np.empty_like(spinor)
            self._narrow(t, spinor, narrow_rate)
            (error,) = norms(self._team, (rate - self._widened(narrow_rate))[:, self._within_band])
            within += error

        lowest, highest = setup.energy_range
        drive = 0.0 if setup.problem.static else drive_frequency(setup.timeline, t)
        edge = edge_amplitude(amplitudes[:kept], leaks, setup.reach, (highest - lowest) / 2, drive)
        return Leak(math.hypot(*leaks), within, edge)

    def _peak(self, amplitudes: Reals) -> float:
        """A bound on a spinor's largest value over its root mean square, from its norms by degree."""
        modes_by_degree = 2 * np.arange(len(amplitudes)) + 1 + self._setup.layout.half
        return float(np.sqrt(modes_by_degree) @ amplitudes)

    def _widened(self, spinor: Complexes) -> Complexes:
        return np.array([relaid(field, self._team, self._setup.layout, self._wide.layout) for field in spinor])

"""An estimate of the error that the band-limit leaves in a density of states, at each energy.

It has three parts. Waves above lmax have energies beyond some edge, and near or beyond that edge their levels are
missing. And H takes a part r of each mode above lmax, which moves its level by up to r²/Δ, where Δ is its distance
from the edge. Far from the edge, the waves of energy K push a level down almost as much as those of −K push it up.
What is left is r² 2ω/(K² − ω²). Lastly, a mode on a sharp wall in the mass may be moved so far that it leaves no
trace at its energy, so the fields themselves must tell of that.
"""

import math

import numpy as np

from parswsh.arrays import Reals
from parswsh.spectrum.background import WALL_WAVENUMBERS, Background
from parswsh.spectrum.density.leaks import LeakSum, LeakTrace
from parswsh.spectrum.hamiltonian import Hamiltonian
from parswsh.spectrum.space import Space

#: The leaks need no finer resolution than the spacing of this share of the degrees, which keeps their recursion short.
_FINEST_WIDTH = 1 / 40
#: A recursion with more steps than this is long, and the sectors may be quicker.
_MANY_STEPS = 2000
#: It resolves errors so many times below the accuracy.
_MARGIN = 10
#: Covers the scatter of a few random vectors, and the steeper slopes in the tails of a Gaussian.
_SAFETY = 2
#: Where F varies as well as V or μ, their product gives a shift that does not cancel.
_LEAST_UNCANCELLED = 0.5


class TruncationEstimate:
    """Errors are relative to the peak of the density among the energies, or to one level if that is higher."""

    def __init__(self, hamiltonian: Hamiltonian, space: Space, energies: Reals, width: float, accuracy: float) -> None:
        """Collective. It resolves errors down to `accuracy`."""
        setup = hamiltonian.setup
        background = hamiltonian.background
        lowest, highest = setup.energy_range
        self._width = width
        self._has_probes = bool(setup.problem.probes)

        # How far each energy is from the waves above lmax. Among them, the nearest is about half a spacing away.
        wavenumber = float(setup.problem.wavenumber(space.lmax2 / 2 + 1))
        lower_edge, upper_edge = _edges(background, wavenumber)
        spacing = _edges(background, wavenumber, further=1)[1] - upper_edge
        self._gaps = np.maximum(np.minimum(upper_edge - energies, energies - lower_edge), 0)
        self._least_gap = max(spacing / 2, math.ulp(upper_edge))

        # A mode on a wall of thickness 1/κ has about exp(−k²/κ²) of its weight above the wavenumber k.
        kappa = _wall_wavenumber(background, energies, width)
        self._wall_shift = spacing * kappa * math.exp(-((wavenumber / kappa) ** 2)) if kappa else 0.0

        coarse_width = max(width, _FINEST_WIDTH * spacing * wavenumber)
        self._uncancelled = _uncancelled_share(background, energies, self._gaps, coarse_width)
        tolerance = (accuracy / _MARGIN) ** 2 * width / (highest - lowest + width)
        trace = LeakTrace(hamiltonian, space, energies, coarse_width, tolerance)
        #: The work that `errors` needs.
        self.stage: LeakTrace | LeakSum = trace
        if trace.planned_vectors and trace.steps > _MANY_STEPS:
            from_modes = LeakSum(hamiltonian.sectors(), space, energies, coarse_width)
            if from_modes.fits and from_modes.seconds < trace.seconds:
                self.stage = from_modes

        #: What the error of the geometry adds, whatever lmax is.
        self.geometry_errors = setup.shape_error * np.abs(energies - (highest + lowest) / 2) / width

    @property
    def errors(self) -> Reals:
        """One for each energy."""
        missing = np.exp(-((self._gaps / self._width) ** 2) / 2)
        squared_leaks = self.stage.squared_leaks
        gaps = np.maximum(self._gaps, self._least_gap)
        shifts = _SAFETY * self._uncancelled * squared_leaks / gaps + self._wall_shift
        errors = missing + shifts / self._width
        if self._has_probes:
            # A mode lacks about r/Δ of its value, and so twice that of its square.
            errors += 2 * np.sqrt(squared_leaks) / gaps
        return np.asarray(errors)


def _edges(background: Background, wavenumber: float, further: float = 0) -> tuple[float, float]:
    """The energies between which there is no wave from some wavenumber up, or from `further` above that."""
    momentum = np.maximum(wavenumber - background.gauge, 0) + further
    free = np.hypot((background.factor - background.shear) * momentum, background.mass)
    return background.most(background.potential - free), -background.most(-background.potential - free)


def _wall_wavenumber(background: Background, energies: Reals, width: float) -> float:
    """The inverse thickness κ of the thinnest mode that may be bound at these energies, or 0 if none can be."""
    centre = (energies.max() + energies.min()) / 2
    radius = (energies.max() - energies.min()) / 2 + width
    squared_reach = (background.wall_degree(centre, radius) + 0.5) ** 2 - background.monopole**2
    from_slopes = math.sqrt(max(squared_reach, 0)) / WALL_WAVENUMBERS

    # However steep a wall is, no mode falls off faster than the mass behind it allows.
    offset = np.maximum(np.abs(centre - background.potential) - radius, 0)
    decay = np.sqrt(np.maximum(background.mass**2 - offset**2, 0)) / (background.factor - background.shear)
    return min(from_slopes, background.most(decay))


def _uncancelled_share(background: Background, energies: Reals, gaps: Reals, width: float) -> Reals:
    """The shift of the levels near each energy, over r²/Δ. It takes the largest ω that they have anywhere."""
    highest_potential = background.most(background.potential)
    lowest_potential = -background.most(-background.potential)
    omega = np.maximum(highest_potential - energies, energies - lowest_potential)
    omega += background.most(np.abs(background.mass)) + width
    share = 2 * omega / (2 * omega + gaps)
    speed_varies = background.most(background.factor) > -background.most(-background.factor)
    return np.asarray(np.maximum(share, _LEAST_UNCANCELLED if speed_varies else 0))

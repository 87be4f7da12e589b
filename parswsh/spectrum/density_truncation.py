"""An estimate of the error that the band-limit leaves in a density of states, at each energy.

It has two parts. Waves above lmax have energies beyond some edge, and near or beyond that edge their levels are
missing. And H takes a part r of each mode above lmax, which moves its level by up to r²/Δ, where Δ is its distance
from the edge. The sum of r² g(E − ω) is a spectral density too: that of the vectors into which H takes random vectors
from above lmax. So one short recursion gives it at all energies.

Far from the edge, the waves of energy K push a level down almost as much as those of −K push it up. What is left is
r² 2ω/(K² − ω²), so higher waves count as 1/K².
"""

import math

import numpy as np

from parswsh.arrays import Complexes, Reals
from parswsh.spectrum.background import Background
from parswsh.spectrum.density_moments import MomentStage, random_vectors
from parswsh.spectrum.density_stage import level_height
from parswsh.spectrum.hamiltonian import Hamiltonian
from parswsh.spectrum.space import Space

#: So many vectors measure the leak, and as many the density that it is compared with.
_VECTORS = 2
#: It needs no finer resolution than this share of the energy of the edge, which keeps the recursion short.
_FINEST_WIDTH = 1 / 40
#: Round-off would swamp the terms of the series below this.
_LEAST_TOLERANCE = 1e-14
#: It resolves errors so many times below the accuracy.
_MARGIN = 10
#: Covers the scatter of so few vectors, and the steeper slopes in the tails of a Gaussian.
_SAFETY = 2
#: Where F varies as well as V or μ, their product gives a shift that does not cancel.
_LEAST_UNCANCELLED = 0.5
#: The leak is followed to half of lmax above it, or so many degrees if that is more.
_LEAST_REACH = 64


def _edges(background: Background, wavenumber: float, further: float = 0) -> tuple[float, float]:
    """The energies between which there is no wave from some wavenumber up, or from `further` above that."""
    momentum = np.maximum(wavenumber - background.gauge, 0) + further
    free = np.hypot((background.factor - background.shear) * momentum, background.mass)
    return background.most(background.potential - free), -background.most(-background.potential - free)


def _uncancelled_share(background: Background, energies: Reals, gaps: Reals, width: float) -> Reals:
    """The shift of the levels near each energy, over r²/Δ. It takes the largest ω that they have anywhere."""
    highest_potential = background.most(background.potential)
    lowest_potential = -background.most(-background.potential)
    omega = np.maximum(highest_potential - energies, energies - lowest_potential)
    omega += background.most(np.abs(background.mass)) + width
    share = 2 * omega / (2 * omega + gaps)
    speed_varies = background.most(background.factor) > -background.most(-background.factor)
    return np.asarray(np.maximum(share, _LEAST_UNCANCELLED if speed_varies else 0))


class TruncationEstimate(MomentStage):
    """Errors are relative to the peak of the density among the energies, or to one level if that is higher."""

    name = "truncation"

    def __init__(self, hamiltonian: Hamiltonian, space: Space, energies: Reals, width: float, accuracy: float) -> None:
        """Collective. It resolves errors down to `accuracy`."""
        setup = hamiltonian.setup
        lowest, highest = setup.energy_range
        wavenumber = float(setup.problem.wavenumber(space.lmax2 / 2 + 1))
        lower_edge, upper_edge = _edges(hamiltonian.background, wavenumber)
        spacing = _edges(hamiltonian.background, wavenumber, further=1)[1] - upper_edge
        coarse_width = max(width, _FINEST_WIDTH * spacing * wavenumber)
        tolerance = max(_LEAST_TOLERANCE, (accuracy / _MARGIN) ** 2 * width / (highest - lowest + width))
        super().__init__(hamiltonian, space, energies, coarse_width, tolerance)
        self._true_width = width
        # Among the waves above lmax, the nearest is about half a spacing away.
        self._least_gap = max(spacing / 2, math.ulp(upper_edge))
        self._gaps = np.maximum(np.minimum(upper_edge - energies, energies - lower_edge), 0)
        self._uncancelled = _uncancelled_share(hamiltonian.background, energies, self._gaps, coarse_width)
        self._wavenumber = wavenumber
        self.sums["squared_leaks"] = np.zeros(len(energies))

    @property
    def planned_vectors(self) -> int:
        return 2 * _VECTORS if self._hamiltonian.degree else 0

    @property
    def description(self) -> str:
        return "the error of truncation"

    def _start_vectors(self, numbers: range) -> Complexes:
        space = self._space
        reach = min(self._hamiltonian.degree, max(_LEAST_REACH, space.lmax2 // 4))
        wide = self._hamiltonian.space(space.lmax2 + 2 * reach)
        above = random_vectors(wide, 0, numbers[:_VECTORS])
        wavenumbers = np.tile(self._hamiltonian.setup.problem.wavenumber(wide.l), 2)
        above *= wide.above(space.lmax2) * self._wavenumber / np.maximum(wavenumbers, self._wavenumber)
        leaking = space.taken_from(wide, wide.apply(above))
        return np.concatenate([leaking, random_vectors(space, 0, numbers[_VECTORS:])])

    def _add(self, numbers: range, nodes: Reals, weights: Reals) -> None:
        densities = self._densities(nodes, weights)
        leak = densities[:_VECTORS].mean(axis=0)
        # What the series leaves out may hide a leak, and so counts as one. Round-off must not, or no lmax would do.
        unseen = self._series_error(weights[:_VECTORS])
        leak += unseen if self._tolerance > _LEAST_TOLERANCE else -unseen
        peak = max(densities[_VECTORS:].mean(axis=0).max(), level_height(self._width))
        self.sums["squared_leaks"] = np.maximum(leak, 0) / peak

    @property
    def missing(self) -> Reals:
        """The part that comes from the levels above lmax. It is known before any work."""
        return np.asarray(np.exp(-((self._gaps / self._true_width) ** 2) / 2))

    @property
    def errors(self) -> Reals:
        """One for each energy, and at most 1."""
        setup = self._hamiltonian.setup
        squared_leaks = self.sums["squared_leaks"]
        gaps = np.maximum(self._gaps, self._least_gap)
        shifts = _SAFETY * self._uncancelled * squared_leaks / gaps
        shifts += setup.shape_error * np.abs(self._energies - self._centre)
        errors = self.missing + shifts / self._true_width
        if setup.problem.probes:
            # A mode lacks about r/Δ of its value, and so twice that of its square.
            errors += 2 * np.sqrt(squared_leaks) / gaps
        return np.asarray(np.minimum(errors, 1))

"""How much of the modes near each energy H takes above lmax: Σ r² g(E − ω), over the peak of the density.

That is a spectral density too, of the vectors into which H takes random vectors from above lmax. So one short recursion
gives it at all energies. Where a heavy mass would make that recursion long, the modes of the sectors give it.
"""

import numpy as np

from parswsh.arrays import Complexes, Reals, turns
from parswsh.spectrum.blocks.sectors import Sectors, Solution
from parswsh.spectrum.density.exact import SectorStage
from parswsh.spectrum.density.moments import MomentStage, random_vectors
from parswsh.spectrum.density.stage import level_height
from parswsh.spectrum.hamiltonian import Hamiltonian
from parswsh.spectrum.space import Space

#: So many vectors measure the leak, and as many the density that it is compared with.
_VECTORS = 2
#: Round-off would swamp the terms of the series below this.
_LEAST_TOLERANCE = 1e-14
#: The leak is followed to half of lmax above it, or so many degrees if that is more.
_LEAST_REACH = 64
_MODES_AT_ONCE = 64


def _over_peak(leaks: Reals, density: Reals, width: float) -> Reals:
    """In a gap, one level stands in for the peak."""
    return np.asarray(np.maximum(leaks, 0) / max(density.max(), level_height(width)))


class LeakTrace(MomentStage):
    """From random vectors. A wave of wavenumber K counts as 1/K², relative to the first above lmax."""

    name = "truncation"

    def __init__(self, hamiltonian: Hamiltonian, space: Space, energies: Reals, width: float, tolerance: float) -> None:
        super().__init__(hamiltonian, space, energies, width, max(tolerance, _LEAST_TOLERANCE))
        self.sums["squared_leaks"] = np.zeros(len(energies))

    @property
    def planned_vectors(self) -> int:
        return 2 * _VECTORS if self._hamiltonian.degree else 0

    def _start_vectors(self, numbers: range) -> Complexes:
        space = self._space
        problem = self._hamiltonian.setup.problem
        reach = min(self._hamiltonian.degree, max(_LEAST_REACH, space.lmax2 // 4))
        wide = self._hamiltonian.space(space.lmax2 + 2 * reach)
        first_wavenumber = problem.wavenumber(space.lmax2 / 2 + 1)
        wavenumbers = np.maximum(np.tile(problem.wavenumber(wide.l), 2), first_wavenumber)

        above = random_vectors(wide, 0, numbers[:_VECTORS])
        above *= wide.above(space.lmax2) * first_wavenumber / wavenumbers
        leaking = space.taken_from(wide, wide.apply(above))
        return np.concatenate([leaking, random_vectors(space, 0, numbers[_VECTORS:])])

    def _add(self, numbers: range, nodes: Reals, weights: Reals) -> None:
        densities = self._densities(nodes, weights)
        leaks = densities[:_VECTORS].mean(axis=0)
        # What the series leaves out may hide a leak, and so counts as one. Round-off must not, or no lmax would do.
        unseen = self._series_error(weights[:_VECTORS])
        leaks += unseen if self._tolerance > _LEAST_TOLERANCE else -unseen
        self.sums["squared_leaks"] = _over_peak(leaks, densities[_VECTORS:].mean(axis=0), self._width)

    @property
    def squared_leaks(self) -> Reals:
        return self.sums["squared_leaks"]


class LeakSum(SectorStage):
    """From the modes themselves."""

    name = "leaks"

    def __init__(self, sectors: Sectors, space: Space, energies: Reals, width: float) -> None:
        super().__init__(sectors, space, energies, width, weights=1)

    def _weights(self, index: int, solution: Solution, first: int, end: int) -> Reals:
        vectors = solution.eigenproblem.vectors(first, end)
        leaks = [solution.sector.images(vectors[turn])[1] for turn in turns(len(vectors), _MODES_AT_ONCE)]
        return np.asarray(np.sum(np.concatenate(leaks) ** 2, axis=1))

    @property
    def squared_leaks(self) -> Reals:
        return _over_peak(self.sums["densities"][1], self.total, self._width)

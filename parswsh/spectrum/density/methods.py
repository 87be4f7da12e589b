"""The density of states of a Hamiltonian: which method it takes, as a list of stages.

             total                           local
exact        SectorSum, from the levels      the same SectorSum, from the modes; or LocalTrace if that is cheaper
Chebyshev    RandomTrace                     LocalTrace
"""

from dataclasses import dataclass

import numpy as np

from parswsh.arrays import Reals
from parswsh.dirac.planning.memory import memory_needed
from parswsh.dirac.planning.setup import Setup
from parswsh.errors import InputError
from parswsh.spectrum.density.exact import SectorSum
from parswsh.spectrum.density.moments import BLOCK_SIZE
from parswsh.spectrum.density.traces import LocalTrace, RandomTrace
from parswsh.spectrum.hamiltonian import Hamiltonian
from parswsh.spectrum.space import Space

#: An exact answer is worth waiting this long on one core, however quick an estimate would be.
_CHEAP_SECONDS = 20.0
#: A larger sector takes a gigabyte or more, and keeps one rank busy while the others idle and the job cannot stop.
#: So it is diagonalised only if that is faster by a wide margin.
_LARGE_ROWS = 5000
_WIDE_MARGIN = 10
#: A longer recursion would not end in any allocation, and its moments alone would take gigabytes.
_MOST_STEPS = 10**7


@dataclass(frozen=True)
class DensityMethod:
    """Where the total and the local density come from. One stage may give both."""

    total: SectorSum | RandomTrace
    local: SectorSum | LocalTrace

    @property
    def stages(self) -> list[SectorSum | RandomTrace | LocalTrace]:
        """Those that have work to do, in order."""
        if isinstance(self.local, LocalTrace) and self.local.planned_vectors:
            return [self.total, self.local]
        return [self.total]

    @property
    def seconds(self) -> float:
        return sum(stage.seconds for stage in self.stages)

    @property
    def samples(self) -> int:
        """How many random vectors it has taken."""
        return self.total.vectors_done if isinstance(self.total, RandomTrace) else 0

    @property
    def sector_count(self) -> int:
        return len(self.total.sectors) if isinstance(self.total, SectorSum) else 0

    @property
    def sector_memory(self) -> int:
        return self.total.memory if isinstance(self.total, SectorSum) else 0


def choose_method(
    hamiltonian: Hamiltonian, space: Space, energies: Reals, width: float, samples: int | None, seed: int
) -> DensityMethod:
    """Collective. Exact where that is cheap, unless a number of `samples` is given.

    The choice rests on models, and so does not depend on the machine or on the ranks.
    """
    local_trace = LocalTrace(hamiltonian, space, energies, width)
    random_trace = RandomTrace(hamiltonian, space, energies, width, samples, seed)
    chebyshev = DensityMethod(random_trace, local_trace)

    if samples is None:
        sectors = hamiltonian.sectors()
        from_modes = SectorSum(sectors, space, energies, width, hamiltonian.setup.problem.probes)
        from_levels = SectorSum(sectors, space, energies, width, ())
        exact = []
        if from_modes.fits:
            exact.append(DensityMethod(from_modes, from_modes))
        if from_levels.fits:
            exact.append(DensityMethod(from_levels, local_trace))
        affordable = max(_CHEAP_SECONDS, chebyshev.seconds)
        if np.max(sectors.rows) > _LARGE_ROWS:
            affordable = chebyshev.seconds / _WIDE_MARGIN
        quickest = min(exact, key=lambda method: method.seconds, default=None)
        if quickest is not None and quickest.seconds <= affordable:
            return quickest

    if random_trace.steps > _MOST_STEPS:
        lowest, highest = hamiltonian.setup.energy_range
        raise InputError(
            f"width = {width:g} would take {2 * random_trace.steps:.1e} Chebyshev moments, since the levels reach from "
            f"{lowest:.3g} to {highest:.3g}. Raise the width, or find the levels themselves with eigenmodes."
        )
    return chebyshev


def memory_for_density(setup: Setup, rank: int) -> int:
    """One rank's bytes without any sectors. The recursion holds three blocks, and a fourth as H is applied."""
    spinor_bytes = 32 * len(setup.layout.own_modes(rank))
    return memory_needed(setup, rank) + 4 * BLOCK_SIZE * spinor_bytes

"""Which way leads to the wanted levels soonest, and what it will take."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from parswsh.harmonics.modes import written
from parswsh.spectrum import cost
from parswsh.spectrum.blocks.dense import DenseSearch
from parswsh.spectrum.hamiltonian import Hamiltonian
from parswsh.spectrum.levels import EnergyWindow, LevelSolver, Nearest, Selection
from parswsh.spectrum.search import slices
from parswsh.spectrum.search.matrix_free import NearestSearch
from parswsh.spectrum.search.preconditioner import LEAK_DEGREES
from parswsh.spectrum.search.slices import SlicedSearch
from parswsh.spectrum.search.start import SearchBands, subspace_size
from parswsh.spectrum.space import dimension_of
from parswsh.spectrum.uniform import ClosedForm

#: LAPACK cannot be interrupted. So a sector that takes more seconds than this counts as slower than it is, by the
#: factor below.
_LONG_SECTOR = 60
_LONG_SECTOR_PENALTY = 3

#: A step of up to so many seconds is not worth avoiding, however little time a job has left.
SHORT_STEP = 3

#: LAPACK's time is the more certain, so the matrix-free search must promise to be this many times faster.
_ADVANTAGE_OF_CERTAINTY = 1.5

#: The matrix-free search speeds up by about this power of the number of ranks, at the sizes where there is a choice.
_SCALING = 0.7

#: The modes come to fill about twice the degrees that the search starts from, and those of the fields beyond.
_FILLED_BAND = 2
#: Whatever the band of the case, it costs about so many steps to confirm them there, and to find their leaks.
_CONFIRMING_STEPS = 2

#: The halvings that narrow a distance down to the last digit.
_BISECTIONS = 60


@dataclass(frozen=True)
class Method:
    """One way to some levels. The time and the memory are estimates, the same on all ranks but for `memory`."""

    #: "closed form", "LAPACK" or "matrix-free".
    name: str
    description: str
    seconds: float
    #: The longest time in which it cannot stop.
    longest_step: float
    #: This rank's bytes for the work, beside those for the modes that it finds.
    memory: int
    start: Callable[[], LevelSolver]


def within_spectrum(hamiltonian: Hamiltonian, lmax2: int, selection: Selection) -> Selection:
    """The same levels, named by energies that are not far outside the spectrum, where distances lose their digits."""
    lowest, highest = hamiltonian.energy_range(lmax2)
    room = (highest - lowest) / 16 + hamiltonian.spacing
    if isinstance(selection, Nearest):
        return Nearest(selection.number, min(max(selection.near, lowest - room), highest + room))
    return EnergyWindow(*np.clip(selection, lowest - room, highest + room).tolist())


def expected_count(hamiltonian: Hamiltonian, lmax2: int, selection: Selection) -> int:
    """About how many levels are wanted."""
    if isinstance(selection, Nearest):
        return selection.number
    count = hamiltonian.background.level_count(*selection, most_wavenumber=lmax2 / 2 + 1)
    return min(math.ceil(count), dimension_of(lmax2, hamiltonian.spins2))


def expected_window(hamiltonian: Hamiltonian, selection: Selection) -> EnergyWindow:
    """About where the wanted levels lie, at any lmax, by Weyl's law."""
    if isinstance(selection, EnergyWindow):
        return selection
    count, near = selection

    def is_enough(distance: float) -> bool:
        return hamiltonian.background.level_count(near - distance, near + distance) >= count

    too_short = 0.0
    enough = hamiltonian.spacing
    while not is_enough(enough):
        enough *= 2
    for _ in range(_BISECTIONS):
        middle = (too_short + enough) / 2
        if is_enough(middle):
            enough = middle
        else:
            too_short = middle
    return EnergyWindow(near - enough, near + enough)


def methods_for(
    hamiltonian: Hamiltonian, lmax2: int, selection: Selection, with_modes: bool, time_limit: float = math.inf
) -> list[Method]:
    """Collective. The methods that apply, the best first. One that could not stop within the time limit comes last."""
    selection = within_spectrum(hamiltonian, lmax2, selection)
    if hamiltonian.symmetry.uniform:
        start = partial(ClosedForm, hamiltonian, lmax2, selection, with_modes)
        return [Method("closed form", "nothing varies, so the levels are written down", 0, 0, 0, start)]

    dense = by_lapack(hamiltonian, lmax2, selection, with_modes)
    matrix_free = _matrix_free(hamiltonian, lmax2, selection, with_modes)
    dense_seconds = dense.seconds * (_LONG_SECTOR_PENALTY if dense.longest_step > _LONG_SECTOR else 1)
    overruns = dense.longest_step > max(time_limit, matrix_free.longest_step, SHORT_STEP)
    prefers_dense = dense_seconds <= _ADVANTAGE_OF_CERTAINTY * matrix_free.seconds and not overruns
    return [dense, matrix_free] if prefers_dense else [matrix_free, dense]


def by_lapack(hamiltonian: Hamiltonian, lmax2: int, selection: Selection, with_modes: bool) -> Method:
    """Collective. The one method whose time is certain."""
    team = hamiltonian.team
    sectors = hamiltonian.sectors(lmax2)
    count = expected_count(hamiltonian, lmax2, selection)

    # Vectors are needed in the sectors that hold a wanted level. A round takes as long as its first sector.
    seconds = sectors.seconds(with_vectors=False)
    seconds[:count] = sectors.seconds(with_vectors=True)[:count]
    total = seconds[:: team.size].sum() + count * sectors.image_seconds / min(team.size, len(sectors))
    memory = sectors.memory if team.rank < len(sectors) else 0
    start = partial(DenseSearch, hamiltonian, sectors, selection, with_modes)
    return Method("LAPACK", sectors.description, float(total), float(seconds[0]), memory, start)


def _matrix_free(hamiltonian: Hamiltonian, lmax2: int, selection: Selection, with_modes: bool) -> Method:
    team = hamiltonian.team
    count = expected_count(hamiltonian, lmax2, selection)
    start: Callable[[], LevelSolver]
    if isinstance(selection, Nearest):
        description = "LOBPCG"
        searches = 1
        hardest = selection
        start = partial(NearestSearch, hamiltonian, lmax2, selection)
    else:
        searches = max(1, math.ceil(count / slices.LEVELS_IN_SLICE))
        description = f"LOBPCG on about {searches} slice(s) of the window"
        edge = max(selection, key=lambda energy: hamiltonian.background.largest_wavenumber(energy, 0))
        hardest = Nearest(min(count + 1, slices.LEVELS_IN_SLICE), edge)
        start = partial(SlicedSearch, hamiltonian, lmax2, selection, with_modes)

    bands = SearchBands(hamiltonian, lmax2, *hardest)
    vectors = subspace_size(hardest.number)
    low2 = bands.first_guess2()
    slowest, _ = hamiltonian.setup.factor_range
    wavenumber = low2 / 2 + 1
    contrast = hamiltonian.background.varying_norm(wavenumber) / (slowest * wavenumber)
    memory = cost.COPIES_OF_SUBSPACE * 32 * vectors * len(hamiltonian.space(lmax2).modes)
    if low2 <= bands.widest_low2:
        description += f", from LAPACK's levels up to l = {written(low2)}"
        preparing = bands.low_seconds(low2)
        steps = cost.search_steps(contrast, reach=None)
        memory += hamiltonian.sectors(low2, LEAK_DEGREES).memory if team.is_root else 0
    else:
        description += ", from random vectors"
        preparing = 0.0
        steps = cost.search_steps(contrast, reach=low2 / 2)

    filled2 = bands.at_least(_FILLED_BAND * low2 + 2 * max(LEAK_DEGREES, hamiltonian.degree))
    refining = steps * cost.step_seconds(vectors, filled2, hamiltonian.degree)
    confirming = _CONFIRMING_STEPS * cost.step_seconds(vectors, lmax2, hamiltonian.degree)
    seconds = preparing + searches * (refining + confirming) / team.size**_SCALING
    return Method("matrix-free", description, seconds, preparing, memory, start)

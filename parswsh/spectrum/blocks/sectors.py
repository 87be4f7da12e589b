"""H as the blocks that its symmetry about z splits it into, each of which LAPACK can diagonalise by itself.

If a turn by 2π/n changes no field, H couples only orders that differ by multiples of n, which leaves n *sectors*.
About an axis of symmetry each order is a sector.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from parswsh.arrays import Complexes, Integers, Reals
from parswsh.spectrum import cost
from parswsh.spectrum.blocks.lapack import Chiral, Eigenproblem, Heavy, Tridiagonalised
from parswsh.spectrum.blocks.rings import HIGHEST_DEGREE
from parswsh.spectrum.blocks.sector import RingTerms, Sector, orders_up_to
from parswsh.spectrum.blocks.symmetry import Symmetry


@dataclass(frozen=True)
class Solution:
    """The levels of one sector."""

    sector: Sector
    eigenproblem: Eigenproblem
    #: Ascending.
    energies: Reals

    def vectors(self, first: int = 0, end: int | None = None) -> Complexes:
        """The coefficients of χ for energies[first:end], at the sector's places: (levels, rows)."""
        own_basis = self.eigenproblem.vectors(first, len(self.energies) if end is None else end)
        return np.asarray(own_basis * self.sector.phases)


class Sectors:
    """The sectors of H up to an lmax, the largest first. Nothing here communicates, and only `solve` costs much.

    `wide_lmax2` is the band up to which a sector follows what H takes above lmax. The constant mass is `heavy` if
    it is far above all else.
    """

    def __init__(self, symmetry: Symmetry, spins2: tuple[int, int], lmax2: int, wide_lmax2: int, heavy: bool) -> None:
        self.symmetry = symmetry
        self.lmax2 = lmax2
        self._spins2 = spins2
        self._wide_lmax2 = wide_lmax2
        self._heavy = heavy

        orders = np.arange(lmax2 + 1) - lmax2 / 2
        if symmetry.fold:
            orders = orders[: symmetry.fold]
        rows = np.array([self._rows_of(order) for order in orders])
        largest_first = np.lexsort((np.abs(orders), -rows))
        self._orders = orders[largest_first]
        self.rows: Integers = rows[largest_first]

    def _rows_of(self, order: float) -> int:
        orders = orders_up_to(self.lmax2, order, self.symmetry.fold)
        lowest = np.maximum(np.abs(self._spins2)[:, None] / 2, np.abs(orders))
        return int(np.maximum(self.lmax2 / 2 + 1 - lowest, 0).sum())

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def description(self) -> str:
        """For the log."""
        fold = self.symmetry.fold
        kind = "complex" if self.symmetry.mirror is None else "real"
        if len(self) == 1:
            blocks = f"one {kind} matrix of {self.rows[0]} rows"
        else:
            split = f"m mod {fold}" if fold else "m"
            blocks = f"{len(self)} {kind} blocks, by {split}, of up to {self.rows[0]} rows"
        return f"{blocks}, through singular values" if self.symmetry.chiral else blocks

    def seconds(self, with_vectors: bool) -> Reals:
        """A model of the time that one core needs for each sector."""
        if self._wide_lmax2 > 2 * HIGHEST_DEGREE:
            return np.full(len(self), np.inf)
        return cost.sector_seconds(self.rows, self.symmetry, self._wide_lmax2, with_vectors)

    @property
    def image_seconds(self) -> float:
        """A model of the time for the residual and the leak of one mode."""
        return cost.image_seconds(self.symmetry, self.lmax2, self._wide_lmax2)

    @property
    def memory(self) -> int:
        """The bytes that the largest sector needs at its peak."""
        return cost.sector_bytes(int(self.rows[0]), self.symmetry, self._wide_lmax2)

    @cached_property
    def _terms(self) -> RingTerms:
        return RingTerms(self.symmetry, self._spins2, self.lmax2, self._wide_lmax2)

    def places(self, index: int) -> tuple[Integers, Integers]:
        """For each row of a sector, its component (0 for χ₋, 1 for χ₊) and its mode's index in storage order."""
        sector = Sector(self._terms, self._orders[index])
        return sector.component, sector.place

    def solve(self, index: int, with_vectors: bool = False) -> Solution:
        """Builds the matrix of a sector, and finds its energies. It saves time to say if vectors will be wanted."""
        sector = Sector(self._terms, self._orders[index])
        eigenproblem: Eigenproblem
        if self.symmetry.chiral:
            eigenproblem = Chiral(sector.coupling(), self.symmetry.mass.constant, with_vectors)
        elif self._heavy:
            eigenproblem = Heavy(sector.matrix(), sector.masses)
        else:
            matrix = sector.matrix()
            matrix[np.diag_indices(len(sector))] += sector.masses
            eigenproblem = Tridiagonalised(matrix)
        return Solution(sector, eigenproblem, self.symmetry.potential.constant + eigenproblem.values)

"""The spinors χ up to one band-limit, as blocks of distributed vectors on which H acts.

A block has a row for each vector. A row holds this rank's modes of χ₋, and then those of χ₊:

    rank 0: | χ₋, low l | χ₊, low l |        rank 1: | χ₋, high l | χ₊, high l |

The places with l < |s| are not modes, and stay zero.
"""

from collections.abc import Callable

import numpy as np

from parswsh.arrays import Complexes, Reals
from parswsh.harmonics.modes import count_to, mode_labels
from parswsh.parallel.exchange import Redistribution
from parswsh.parallel.layout import Layout
from parswsh.parallel.team import Team

#: Writes -iHχ into its second argument. Both have the shape (2, this rank's modes).
Rate = Callable[[Complexes, Complexes], None]


def dimension_of(lmax2: int, spins2: tuple[int, int]) -> int:
    """How many modes χ₋ and χ₊ have together."""
    return sum(max(0, count_to(lmax2) - count_to(abs(spin2) - 2)) for spin2 in spins2)


class Space:
    """Every method is collective, and whatever is not a block comes out the same on all ranks."""

    def __init__(self, rate: Rate, spins2: tuple[int, int], layout: Layout, team: Team) -> None:
        self._rate, self.spins2, self.layout, self.team = rate, spins2, layout, team
        self.lmax2 = 2 * layout.degrees - 2 + layout.half
        self.dimension = dimension_of(self.lmax2, spins2)
        self.modes = layout.own_modes(team.rank)
        self.l, self.m = mode_labels(layout.own_degrees(team.rank), layout.half)
        self.is_mode = np.concatenate([2 * self.l >= abs(spin2) for spin2 in spins2])
        self.applications = 0
        #: Called before each block of applications. It may raise, to stop a search.
        self.poll: Callable[[], None] = lambda: None

    def zeros(self, count: int) -> Complexes:
        return np.zeros((count, 2 * len(self.modes)), dtype=complex)

    def split(self, block: Complexes) -> Complexes:
        """A view with the shape (vectors, 2, modes)."""
        return block.reshape(len(block), 2, len(self.modes))

    def apply(self, block: Complexes, shift: float = 0) -> Complexes:
        """H - shift, on each vector."""
        self.poll()
        images = self.zeros(len(block))
        for chi, image in zip(self.split(block), self.split(images), strict=True):
            self._rate(chi, image)
            image *= 1j
            image -= shift * chi
        images *= self.is_mode
        self.applications += len(block)
        return images

    def overlaps(self, kets: Complexes, bras: Complexes) -> Complexes:
        """⟨bra j|ket i⟩ at [i, j], so that `overlaps(kets, basis) @ basis` projects."""
        return self.team.sum(kets @ bras.conj().T)

    def norms(self, block: Complexes) -> Reals:
        parts = np.ascontiguousarray(block).view(float)
        return np.asarray(np.sqrt(self.team.sum(np.einsum("ij,ij->i", parts, parts))))

    def diagonalised(self, matrix: Complexes) -> tuple[Reals, Complexes]:
        """Ascending eigenvalues of a matrix of `overlaps`, and the rows that mix a block into its eigenvectors.

        One rank does it for all: within a degenerate level, two processors could choose different bases.
        """
        values, columns = self.team.on_root(lambda: tuple(np.linalg.eigh((matrix + matrix.conj().T) / 2)))
        return values, columns.conj().T

    def orthonormal(self, block: Complexes, others: Complexes) -> Complexes:
        """A basis of what a block adds to the orthonormal vectors `others`. It may be smaller than the block."""
        block = block / np.maximum(self.norms(block), 1e-300)[:, None]
        for least in (1e-14, 0.25):  # the second pass removes the round-off of the first
            block = block - self.overlaps(block, others) @ others
            weights, mixing = self.diagonalised(self.overlaps(block, block))
            kept = weights > least
            block = mixing[kept] / np.sqrt(weights[kept])[:, None] @ block
        return block

    def noise(self, first: int, count: int) -> Complexes:
        """Some of an endless list of random vectors, which is the same on any number of ranks."""
        places = (2 * np.arange(self.modes.start, self.modes.stop) + np.arange(2)[:, None]).ravel()
        bits = (places + (np.arange(first + 1, first + count + 1)[:, None] << 32)).astype(np.uint64)
        for factor in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB):  # SplitMix64's multipliers
            bits *= np.uint64(factor)
            bits ^= bits >> np.uint64(31)
        real, imaginary = (half / 2**31 - 1 for half in np.divmod(bits, np.uint64(2**32)))
        return np.asarray((real + 1j * imaginary) * self.is_mode)

    def taken_from(self, other: "Space", block: Complexes) -> Complexes:
        """A block of another band, padded with zeros or cut off."""
        held, wanted = ([space.layout.own_modes(r) for r in range(self.team.size)] for space in (other, self))
        move, moved = Redistribution(self.team, 2, held, wanted), self.zeros(len(block))
        for source, target in zip(other.split(np.ascontiguousarray(block)), self.split(moved), strict=True):
            move(source, target)
        return moved

    def gathered(self, block: Complexes, lmax2: int) -> Complexes:
        """The true modes up to a low lmax, on every rank: (vectors, dimension_of(lmax2))."""
        own, places = self._places(lmax2)
        whole = np.zeros((len(block), dimension_of(lmax2, self.spins2)), dtype=complex)
        whole[:, places] = block[:, own]
        return self.team.sum(whole)

    def scatter(self, whole: Complexes, lmax2: int, block: Complexes) -> Complexes:
        """Writes what `gathered` reads into a block, and returns that."""
        own, places = self._places(lmax2)
        block[:, own] = whole[:, places]
        return block

    def _places(self, lmax2: int) -> tuple[Reals, Reals]:
        minus_first, plus_first = (count_to(abs(spin2) - 2) for spin2 in self.spins2)
        index = np.arange(self.modes.start, self.modes.stop)
        places = np.concatenate([index - minus_first, index - plus_first + max(0, count_to(lmax2) - minus_first)])
        own = self.is_mode & np.tile(2 * self.l <= lmax2, 2)
        return own, places[own]

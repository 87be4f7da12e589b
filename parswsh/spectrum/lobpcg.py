"""A block of vectors that descends to the lowest eigenvectors of (H - near)².

The method is Knyazev's LOBPCG (SIAM J. Sci. Comput. 23, 517, 2001), on an orthonormal basis. Squaring puts the
wanted levels at the bottom of the spectrum, where no Ritz value can appear that has no level below it. It also
merges ω with 2 near - ω, so the block is divided at a gap:

    | the count that was asked for | the rest of their cluster || guards |
    |<------------------------- held ------------------------->|

H itself then separates the held vectors. The guards keep the next levels out of their way.
"""

import numpy as np

from parswsh.arrays import Complexes, Reals
from parswsh.spectrum.preconditioner import Preconditioner
from parswsh.spectrum.space import Space

#: A guard rests once its residual is this share of its height above the wanted levels. That also bounds how much
#: of a missed level it can hold.
_GUARD_RESIDUAL = 0.03


def held_count(squares: Reals, count: int) -> int:
    """Where the first clear gap after `count` ascending values is."""
    gaps = np.diff(squares[count - 1 :])
    if not len(gaps) or gaps.sum() <= 1e-9 * squares[-1]:
        return len(squares)
    return count + int(np.argmax(gaps >= gaps.mean() / 2))


class Block:
    """Orthonormal `vectors` in the order of `squares`, their values of (H - near)². Every method is collective.

    The held ones are Ritz vectors of H, with the energies near + `offsets` and the norms `residuals` of Hχ - ωχ.
    """

    def __init__(self, space: Space, vectors: Complexes, near: float, count: int, all_held: bool = False) -> None:
        self.space, self._near, self._count = space, near, count
        # The vectors come first, and then the directions of their last steps.
        self._basis, self._images, self.size = vectors, space.apply(vectors, near), len(vectors)
        self._resting: Reals
        self._choose(np.arange(0), all_held)

    @property
    def vectors(self) -> Complexes:
        return self._basis[: self.size]

    def held_vectors(self, tolerance: float) -> Complexes:
        """The eigenvectors of H, once the block has converged.

        Deep in a gap, round-off in the squares leaves each a trace of the levels at 2 near - ω. The factor
        H + ω - 2 near removes that.
        """
        vectors = self._basis[: len(self.residuals)].copy()
        for i in np.flatnonzero(self.residuals > tolerance):
            vectors[i] = (vectors[i] + self._images[i] / self.offsets[i]) / 2
        return vectors

    def add(self, vectors: Complexes) -> None:
        """Makes the block larger."""
        self._basis, self._images = self.vectors, self._images[: self.size]
        self._widen(vectors)
        self.size = len(self._basis)
        self._choose(np.arange(0))

    def step(self, precondition: Preconditioner, tolerance: float, least_width: float) -> bool:
        """Moves the vectors that have not converged, for two applications of H each. Returns whether any moved."""
        space, held = self.space, len(self.residuals)
        unsettled = np.flatnonzero(
            np.append(self.residuals > tolerance, np.ones(self.size - held, bool)) & ~self._resting
        )
        if not len(unsettled):
            return False
        gradients = space.apply(self._images[unsettled], self._near)
        gradients -= space.overlaps(gradients, self.vectors) @ self.vectors
        enough = _GUARD_RESIDUAL * (self.squares - self.squares[self._count - 1])
        enough[:held] = np.abs(self.offsets) * tolerance  # `held_vectors` does the rest
        rests = space.norms(gradients) < enough[unsettled]
        self._resting[unsettled[rests]] = True
        if not rests.all():
            width = max((self.squares[held - 1] - self.squares[0]) / 2, least_width)
            self._widen(precondition(gradients[~rests], self.squares[0], width))
            resting, before = self._resting, self.squares
            self._choose(unsettled[~rests])
            # A guard wakes when another vector overtakes it.
            self._resting = resting & (before - self.squares <= 0.01 * (before - before[self._count - 1]))
            self._resting[: len(self.residuals)] = False
        return True

    def _widen(self, directions: Complexes) -> None:
        directions = self.space.orthonormal(directions, self._basis)
        self._basis = np.concatenate([self._basis, directions])
        self._images = np.concatenate([self._images, self.space.apply(directions, self._near)])

    def _choose(self, moving: Reals, all_held: bool = False) -> None:
        """Keeps the best vectors of the basis, and the directions in which some of them have just moved."""
        space, size = self.space, self.size
        squares, mixing = space.diagonalised(space.overlaps(self._images, self._images))
        held = size if all_held else held_count(squares[:size], self._count)
        hamiltonian = mixing[:held] @ space.overlaps(self._images, self._basis) @ mixing[:held].conj().T
        offsets, separating = space.diagonalised(hamiltonian)
        order = np.argsort(np.abs(offsets), kind="stable")
        best, rest = np.concatenate([separating[order] @ mixing[:held], mixing[held:size]]), mixing[size:]
        if len(moving) and len(rest):
            # What the old vectors have outside the new ones spans the steps.
            steps = space.team.on_root(lambda: np.linalg.qr(rest[:, moving])[0])
            best = np.concatenate([best, steps.conj().T @ rest])
        self._basis, self._images = best @ self._basis, best @ self._images
        self.squares, self.offsets = squares[:size], offsets[order]
        self.residuals = space.norms(self._images[:held] - self.offsets[:, None] * self._basis[:held])
        self._resting = np.zeros(size, dtype=bool)

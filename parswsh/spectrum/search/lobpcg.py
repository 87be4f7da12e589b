"""A subspace that descends to the lowest eigenvectors of (H - near)².

The method is Knyazev's LOBPCG (SIAM J. Sci. Comput. 23, 517, 2001), on an orthonormal basis. Squaring puts the
wanted levels at the bottom of the spectrum, where no Ritz value can appear that has no level below it. It also
merges ω with 2 near - ω, so the vectors are divided at a gap in their squares:

    | the count that was asked for | the rest of their cluster || spare vectors |
    |<------------------------ cluster ----------------------->|

H itself then separates the vectors of the cluster. The spare ones keep the next levels out of its way.
"""

import numpy as np

from parswsh.arrays import Complexes, Integers, Reals
from parswsh.spectrum.search.preconditioner import Preconditioner
from parswsh.spectrum.space import Space

#: A spare vector is left alone once its residual is this share of its height above the wanted levels. That also bounds
#: how much of a missed level it can hold.
_SPARE_RESIDUAL = 0.03

#: It moves again if its square has fallen by this share of that height, since another vector has then overtaken it.
_OVERTAKEN = 0.01

#: Squares that differ by less than this share are one level, with no gap to divide at.
_SAME_SQUARE = 1e-9


def cluster_size(squares: Reals, count: int) -> int:
    """Where the first clear gap after `count` ascending values is."""
    gaps = np.diff(squares[count - 1 :])
    if not len(gaps) or gaps.sum() <= _SAME_SQUARE * squares[-1]:
        return len(squares)
    return count + int(np.argmax(gaps >= gaps.mean() / 2))


class Subspace:
    """`size` orthonormal `vectors` in the order of `squares`, their values of (H - near)². Every method is collective.

    Those of the cluster are Ritz vectors of H, with the energies near + `offsets` and the norms `residuals` of
    Hχ - ωχ. The `basis` goes on with the directions of the last step. Vectors that are known to be eigenvectors
    already are `all_in_cluster`.
    """

    def __init__(
        self, space: Space, basis: Complexes, size: int, near: float, count: int, all_in_cluster: bool = False
    ) -> None:
        self.space = space
        self.basis = basis
        self.size = size
        #: How many steps have moved a vector.
        self.moves = 0
        self._near = near
        self._count = count
        self._images = space.apply(basis, near)
        self._is_at_rest = np.zeros(size, dtype=bool)
        self._keep_best(moved=np.arange(size, len(basis)), all_in_cluster=all_in_cluster)

    @property
    def vectors(self) -> Complexes:
        return self.basis[: self.size]

    def eigenvectors(self, tolerance: float) -> Complexes:
        """The vectors of the cluster, once they have converged.

        Deep in a gap, round-off in the squares leaves each a trace of the levels at 2 near - ω. The factor
        H + ω - 2 near removes that.
        """
        vectors = self.basis[: len(self.offsets)].copy()
        for index in np.flatnonzero(self.residuals > tolerance):
            vectors[index] = (vectors[index] + self._images[index] / self.offsets[index]) / 2
        return vectors

    def add(self, vectors: Complexes) -> None:
        """Makes the subspace larger."""
        self.basis = self.vectors
        self._images = self._images[: self.size]
        self._extend_basis(vectors)
        self.size = len(self.basis)
        self._keep_best(moved=np.arange(0))

    def unsettled(self, tolerance: float) -> Integers:
        """Which vectors a step would look at. None are left once the subspace has converged."""
        is_open = ~self._is_at_rest
        is_open[: len(self.residuals)] &= self.residuals > tolerance
        return np.flatnonzero(is_open)

    def step(self, precondition: Preconditioner, tolerance: float, least_width: float) -> None:
        """Moves the unsettled vectors, for two applications of H each."""
        space = self.space
        in_cluster = len(self.offsets)
        unsettled = self.unsettled(tolerance)

        # The residuals of (H - near)², which are the directions of steepest descent.
        gradients = space.apply(self._images[unsettled], self._near)
        gradients -= space.overlaps(gradients, self.vectors) @ self.vectors

        # Those that are small enough come to rest. In the cluster, `eigenvectors` then does what is left.
        enough = _SPARE_RESIDUAL * (self.squares - self.squares[self._count - 1])
        enough[:in_cluster] = np.abs(self.offsets) * tolerance
        is_moving = space.norms(gradients) >= enough[unsettled]
        self._is_at_rest[unsettled[~is_moving]] = True
        if not is_moving.any():
            return

        # The others move to the best that the basis holds, once it includes their preconditioned directions.
        self.moves += 1
        was_at_rest = self._is_at_rest
        before = self.squares
        width = max((before[in_cluster - 1] - before[0]) / 2, least_width)
        self._extend_basis(precondition(gradients[is_moving], before[0], width))
        self._keep_best(moved=unsettled[is_moving])
        self._is_at_rest = was_at_rest & (before - self.squares <= _OVERTAKEN * (before - before[self._count - 1]))
        self._is_at_rest[: len(self.offsets)] = False

    def _extend_basis(self, directions: Complexes) -> None:
        directions = self.space.orthonormal(directions, self.basis)
        self.basis = np.concatenate([self.basis, directions])
        self._images = np.concatenate([self._images, self.space.apply(directions, self._near)])

    def _keep_best(self, moved: Integers, all_in_cluster: bool = False) -> None:
        """Keeps the best vectors of the basis, and what some of its old members have outside them: their steps."""
        space = self.space
        size = self.size

        # Rayleigh and Ritz's method, for (H - near)² and then for H within the cluster.
        squares, mixing = space.diagonalised(space.overlaps(self._images, self._images))
        in_cluster = size if all_in_cluster else cluster_size(squares[:size], self._count)
        cluster = mixing[:in_cluster]
        offsets, separating = space.diagonalised(cluster @ space.overlaps(self._images, self.basis) @ cluster.conj().T)
        nearest_first = np.argsort(np.abs(offsets), kind="stable")
        kept = [separating[nearest_first] @ cluster, mixing[in_cluster:size]]

        rest = mixing[size:]
        if len(moved) and len(rest):
            steps = space.team.on_root(lambda: np.linalg.qr(rest[:, moved])[0])
            kept.append(steps.conj().T @ rest)

        combinations = np.concatenate(kept)
        self.basis = combinations @ self.basis
        self._images = combinations @ self._images
        self.squares: Reals = squares[:size]
        self.offsets: Reals = offsets[nearest_first]
        self.residuals = space.norms(self._images[:in_cluster] - self.offsets[:, None] * self.basis[:in_cluster])
        self._is_at_rest = np.zeros(size, dtype=bool)

"""Three ways to the eigenvalues of a dense matrix, each of which gives eigenvectors only when they are asked for.

The matrix has the rows of χ₋ and then those of χ₊. Its constant mass μ is kept apart from the rest, which it may dwarf:

    | A₋ + μ    B†     |
    | B         A₊ - μ |
"""

import contextlib
from functools import cached_property
from typing import Protocol

import numpy as np

from parswsh.arrays import Complexes, Reals

#: Below this share of a tridiagonal matrix's vectors, it is quicker to find only those.
_FEW_VECTORS = 0.2


class Eigenproblem(Protocol):
    """A Hermitian matrix, real or complex, whose eigenvalues are known."""

    #: Ascending.
    values: Reals

    def vectors(self, first: int, end: int) -> Complexes:
        """The orthonormal eigenvectors of values[first:end], as rows."""


class Tridiagonalised:
    """Any matrix, which it overwrites. Nearly all the work is one reduction to a real tridiagonal matrix.

    That serves both the values and, once those have shown which are wanted, the vectors.
    """

    def __init__(self, matrix: Complexes) -> None:
        from scipy.linalg import eigvalsh_tridiagonal, get_lapack_funcs

        is_complex = np.iscomplexobj(matrix)
        names = ("hetrd", "hetrd_lwork", "unmqr") if is_complex else ("sytrd", "sytrd_lwork", "ormqr")
        reduce, workspace_for, self._reflect = get_lapack_funcs(names, (matrix,))
        workspace, _ = workspace_for(len(matrix), lower=1)
        # LAPACK reads by columns. It gets the transpose, which is the conjugate and needs no copy.
        reduced = reduce(matrix.T, lower=1, lwork=int(workspace.real), overwrite_a=1)
        self._reflectors, self._diagonal, self._off_diagonal, self._scales, _ = reduced
        self.values: Reals = eigvalsh_tridiagonal(self._diagonal, self._off_diagonal, lapack_driver="sterf")

    def _tridiagonal_vectors(self, first: int, end: int) -> Reals:
        """As columns. A few come from inverse iteration, unless that fails, as it may in a large cluster."""
        from scipy.linalg import eigh_tridiagonal

        tridiagonal = (self._diagonal, self._off_diagonal)
        if 0 < end - first < _FEW_VECTORS * len(self.values):
            with contextlib.suppress(np.linalg.LinAlgError):
                return np.asarray(eigh_tridiagonal(*tridiagonal, select="i", select_range=(first, end - 1))[1])
        return np.asarray(eigh_tridiagonal(*tridiagonal)[1][:, first:end])

    def vectors(self, first: int, end: int) -> Complexes:
        columns = self._tridiagonal_vectors(first, end).astype(self._reflectors.dtype)
        if len(columns) > 1:
            # The reflections leave the first row alone, and act on the others as those of a QR factorisation do.
            reflectors = np.asfortranarray(self._reflectors[1:, :-1])
            arguments = ("L", "N", reflectors, self._scales, np.asfortranarray(columns[1:]))
            _, workspace, _ = self._reflect(*arguments, lwork=-1)
            columns[1:], _, _ = self._reflect(*arguments, lwork=int(workspace[0].real), overwrite_c=1)
        return np.ascontiguousarray(columns.T.conj())


class Chiral:
    """A matrix with A₋ = A₊ = 0. Each singular value σ of B gives the two eigenvalues ±sqrt(σ² + μ²).

    If B is not square, the vectors that it annihilates have the eigenvalue μ in χ₋, or -μ in χ₊. The singular values
    are found twice, unless it is told that it is wanted `with_vectors`.
    """

    def __init__(self, coupling: Complexes, mass: float, with_vectors: bool) -> None:
        self._coupling = coupling
        self._mass = mass
        plus_rows, minus_rows = coupling.shape
        singular = self._decomposition[1] if with_vectors else np.linalg.svd(coupling, compute_uv=False)
        free = np.hypot(singular, mass)  # descending
        unpaired = np.full(abs(minus_rows - plus_rows), mass if minus_rows > plus_rows else -mass)
        self.values: Reals = np.concatenate([-free, unpaired, free[::-1]])

    @cached_property
    def _decomposition(self) -> tuple[Complexes, Reals, Complexes]:
        return np.linalg.svd(self._coupling)

    def vectors(self, first: int, end: int) -> Complexes:
        left, singular, right = self._decomposition
        plus_rows, minus_rows = self._coupling.shape

        # The values run down the singular values, then through the unpaired vectors, and back up.
        index = np.arange(first, end)
        from_top = len(self.values) - 1 - index
        is_lower = index < len(singular)
        is_upper = from_top < len(singular)
        which = np.where(is_upper, from_top, index)

        # A vector is cos(α) times a right singular vector in χ₋, and sin(α) times the left one in χ₊.
        angles = np.full(len(index), 0.0 if minus_rows > plus_rows else np.pi / 2)
        angles[is_upper] = np.arctan2(singular[which[is_upper]], self._mass) / 2
        angles[is_lower] = (np.arctan2(singular[which[is_lower]], self._mass) + np.pi) / 2
        vectors = np.zeros((len(index), minus_rows + plus_rows), self._coupling.dtype)
        in_minus = which < minus_rows
        in_plus = which < plus_rows
        vectors[in_minus, :minus_rows] = np.cos(angles[in_minus, None]) * right[which[in_minus]].conj()
        vectors[in_plus, minus_rows:] = np.sin(angles[in_plus, None]) * left.T[which[in_plus]]
        return vectors


class Heavy:
    """A matrix whose mass is far above all else, so that its eigenvalues form two narrow branches at ±μ.

    Round-off of the size of μ would mix the levels of a branch. So each branch is diagonalised again, with its ±μ
    taken off beforehand.
    """

    def __init__(self, massless: Complexes, masses: Reals) -> None:
        rough_values, rough_columns = np.linalg.eigh(massless + np.diag(masses))
        values = []
        rows = []
        for centre in np.array([-1, 1]) * np.abs(masses).max():
            branch = rough_columns[:, rough_values * centre > 0]
            shifted = massless + np.diag(masses - centre)
            offsets, mixing = np.linalg.eigh(branch.conj().T @ shifted @ branch)
            values.append(centre + offsets)
            rows.append((branch @ mixing).T)
        self.values: Reals = np.concatenate(values)
        self._vectors = np.concatenate(rows)

    def vectors(self, first: int, end: int) -> Complexes:
        return self._vectors[first:end].copy()

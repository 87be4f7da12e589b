"""The Hamiltonian of a case as a matrix that is never formed, for SciPy's solvers."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from parswsh.arrays import Complexes, as_complex
from parswsh.cases.case import Case
from parswsh.drivers.eigenmodes import Wanted
from parswsh.drivers.solve import loaded
from parswsh.errors import InputError
from parswsh.harmonics.modes import count_to, written
from parswsh.parallel.team import team_of
from parswsh.spectrum.hamiltonian import Hamiltonian
from parswsh.transform.engine.plan import layout_for
from parswsh.transform.engine.reuse import relaid
from parswsh.transform.field import Field
from parswsh.transform.transform import checked_threads

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm


class HamiltonianMatrix:
    """Hermitian, on the coefficients of χ₋ followed by those of χ₊, where χ = ψ/F.

    With a monopole, the places with l < |s| are left out, since they would look like levels at zero. A vector that
    keeps them, as two whole lists of coefficients do, is taken too, and its product then has them as zeros.
    """

    dtype = np.dtype(complex)

    def __init__(self, hamiltonian: Hamiltonian) -> None:
        self._hamiltonian, self._space = hamiltonian, hamiltonian.space(hamiltonian.setup.problem.lmax2)
        self.shape = (self._space.dimension,) * 2
        places = np.arange(count_to(self._space.lmax2))
        self._is_mode = np.concatenate([places >= count_to(abs(spin2) - 2) for spin2 in self._space.spins2])

    def __repr__(self) -> str:
        return f"<Hamiltonian of shape {self.shape}, up to lmax {written(self._space.lmax2)}>"

    def _block(self, vectors: Complexes) -> Complexes:
        """This rank's share of a vector, or of each column of a matrix."""
        space = self._space
        if vectors.ndim not in (1, 2) or len(vectors) not in (space.dimension, len(self._is_mode)):
            raise InputError(
                f"the vector has shape {vectors.shape}, but H needs {space.dimension} numbers: "
                "the coefficients of χ₋, and then those of χ₊"
            )
        rows = np.atleast_2d((vectors if len(vectors) == space.dimension else vectors[self._is_mode]).T)
        return space.scatter(rows, space.lmax2, space.zeros(len(rows)))

    def matvec(self, vector: ArrayLike) -> Complexes:
        """H times a vector, or times each column of a matrix."""
        space, given = self._space, as_complex(vector, "the vector")
        product = space.gathered(space.apply(self._block(given)), space.lmax2).T
        if len(given) != space.dimension:
            modes, product = product, np.zeros((len(given), product.shape[1]), dtype=complex)
            product[self._is_mode] = modes
        return product.reshape(given.shape)

    matmat = rmatvec = rmatmat = __matmul__ = matvec

    def fields(self, vector: ArrayLike) -> tuple[Field, Field]:
        """ψ₋ and ψ₊ of a vector, cut off at lmax. A unit vector has Q = 1."""
        space, problem = self._space, self._hamiltonian.setup.problem
        (chi,) = space.split(self._block(as_complex(vector, "the vector").ravel()))
        psi, usual = (
            self._hamiltonian.diagnostics.psi_from(problem.start, chi)[0],
            layout_for(space.lmax2, space.team.size),
        )
        minus, plus = (
            Field(relaid(part, space.team, space.layout, usual), spin2, space.lmax2, space.team)
            for part, spin2 in zip(psi, space.spins2, strict=True)
        )
        return minus, plus


def hamiltonian(
    case: Case | str | os.PathLike[str], time: float | None = None, *, comm: Intracomm | None = None, threads: int = 1
) -> HamiltonianMatrix:
    """H of a case, with its fields taken at `time`, which by default is its start: ∂tχ = -iHχ.

    It has the `shape`, `dtype` and `matvec` that scipy.sparse.linalg asks for. With `comm` the ranks share the work,
    and all pass and get whole vectors.
    """
    team = team_of(comm)
    case = loaded(case, team)
    t = Wanted(1, time=time).checked(case)[2]
    return HamiltonianMatrix(Hamiltonian(case.problem, t, team, threads=checked_threads(threads)))

"""The public face of a plan: one spin, any batch, and any array that holds numbers."""

from __future__ import annotations

import math
from functools import partial
from numbers import Integral
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from parswsh.arrays import Complexes, Reals, as_complex
from parswsh.errors import InputError, brief
from parswsh.harmonics.grid import Grid
from parswsh.harmonics.modes import HalfInteger, doubled_band, written
from parswsh.parallel.layout import ProcessGrid, checked_process_grid
from parswsh.parallel.team import team_of
from parswsh.transform.engine.plan import Plan
from parswsh.transform.given import check_out, together

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

_MOST_THREADS = 1024


def checked_threads(threads: object) -> int:
    if not isinstance(threads, Integral) or not 1 <= int(threads) <= _MOST_THREADS:
        raise InputError(f"threads must be a whole number from 1 to {_MOST_THREADS}, not {brief(threads)}")
    return int(threads)


class Transform:
    """Between the coefficients of a field of one spin and its values on a grid, exactly.

    Parameters
    ----------
    lmax, spin
        Both integers or both half-integers, written as "129/2", 64.5 or a Fraction.
    n_theta, n_phi
        The numbers of rings, and of longitudes φ_k = 2πk/n_phi. It takes n_phi ≥ 2 lmax + 1, and as many rings
        as `grid` needs. The default is the smallest such grid with fast FFTs.
    comm
        An mpi4py communicator. Each rank then holds whole degrees l and whole rings, perhaps none, and all
        ranks must make the same calls with the same batch shape. With None, nothing touches MPI.
    threads
        How many threads share this rank's sums and FFTs.
    process_grid
        (L, M): the sums are split into L slices in l and M groups in m. By default it is chosen for speed.
    grid
        Where the rings lie, from north to south. The names and rings are ducc0's.
        "CC": θ_j = πj/(n_theta - 1), with both poles, for n_theta ≥ lmax + 2. It is the fastest.
        "GL": the zeros of the Legendre polynomial of degree n_theta, for n_theta ≥ lmax + ½.
        "F1": θ_j = π(j + ½)/n_theta, for n_theta ≥ lmax + ½.
        "MW": θ_j = π(j + ½)/(n_theta - ½), with the south pole, for n_theta ≥ lmax + 1.
    """

    def __init__(
        self,
        lmax: HalfInteger,
        spin: HalfInteger,
        n_theta: int | None = None,
        n_phi: int | None = None,
        comm: Intracomm | None = None,
        threads: int = 1,
        process_grid: ProcessGrid | None = None,
        grid: str = "CC",
    ) -> None:
        self._spin2, lmax2 = doubled_band(spin, lmax)
        points, team = Grid.for_band(lmax2, n_theta, n_phi, grid), team_of(comm)
        if process_grid is not None:
            process_grid = checked_process_grid(process_grid, team.size)
        self._threads = checked_threads(threads)
        self._plan = Plan(lmax2, points, team, process_grid, self._threads)
        if not self._plan.is_tabulated:
            self._plan.prepare(self._spin2)
        modes, values = (len(self._plan.modes),), self._plan.shape
        #: Backward and forward: what the input is called, its shape, and that of the output.
        self._sides = ("the coefficients", modes, values), ("the values", values, modes)

    def __repr__(self) -> str:
        lmax, spin = written(self._plan.lmax2), written(self._spin2)
        grid = "" if self.grid == "CC" else f", grid='{self.grid}'"
        return f"Transform(lmax='{lmax}', spin='{spin}', n_theta={self.n_theta}, n_phi={self.n_phi}{grid})"

    def __reduce__(self) -> tuple[type[Transform], tuple[object, ...]]:
        """A pickle holds the arguments alone, since a plan belongs to its machine."""
        if self._plan.team.size > 1:
            raise TypeError("a Transform on several ranks cannot be pickled: make it again from its arguments")
        return type(self), (self.lmax, self.spin, self.n_theta, self.n_phi, None, self._threads, None, self.grid)

    def __copy__(self) -> Transform:
        return self

    @property
    def lmax(self) -> float:
        return self._plan.lmax2 / 2

    @property
    def spin(self) -> float:
        return self._spin2 / 2

    @property
    def grid(self) -> str:
        """Where the rings lie: "CC", "GL", "F1" or "MW"."""
        return self._plan.grid.kind

    @property
    def n_theta(self) -> int:
        """The number of rings on all ranks together."""
        return self._plan.grid.n_theta

    @property
    def n_phi(self) -> int:
        return self._plan.grid.n_phi

    @property
    def l(self) -> Reals:  # noqa: E743
        """The degree of each mode that this rank holds, in storage order."""
        return self._plan.labels[0]

    @property
    def m(self) -> Reals:
        """The order of each mode that this rank holds, in storage order."""
        return self._plan.labels[1]

    @property
    def theta(self) -> Reals:
        """The colatitudes of this rank's rings."""
        return self._plan.theta

    @property
    def phi(self) -> Reals:
        """All the longitudes."""
        return self._plan.phi

    @property
    def process_grid(self) -> ProcessGrid:
        return self._plan.layout.slices, self._plan.layout.groups

    @property
    def kernel(self) -> str:
        """What does the sums: "avx512", "avx2" or "baseline" (compiled), or "numpy"."""
        return self._plan.kernel.name

    def backward(self, coefficients: ArrayLike, out: Complexes | None = None) -> Complexes:
        """f = Σ a_lm sYlm on the grid: (..., len(l)) to complex128 (..., len(theta), len(phi)).

        Leading axes are a batch, which shares its passes over Δ. Modes with l < |spin| are ignored.
        """
        return self._apply(coefficients, out, from_values=False)

    def forward(self, values: ArrayLike, out: Complexes | None = None) -> Complexes:
        """a_lm = ∫ conj(sYlm) f dΩ: (..., len(theta), len(phi)) to complex128 (..., len(l)).

        It is exact for any field that the grid resolves, even one with modes above lmax.
        """
        return self._apply(values, out, from_values=True)

    def adjoint_backward(self, values: ArrayLike, out: Complexes | None = None) -> Complexes:
        """a_lm = Σ conj(sYlm) f over the points of the grid, with no weights. The shapes are those of `forward`.

        For any arrays, Σ conj(f) backward(a) = Σ conj(adjoint_backward(f)) a, each summed over all ranks.
        """
        return self._apply(values, out, from_values=True, adjoint=True)

    def adjoint_forward(self, coefficients: ArrayLike, out: Complexes | None = None) -> Complexes:
        """`backward`, and then the weights of the quadrature. The shapes are those of `backward`.

        For any arrays, Σ conj(a) forward(f) = Σ conj(adjoint_forward(a)) f, each summed over all ranks.
        """
        return self._apply(coefficients, out, from_values=False, adjoint=True)

    def _checked(self, given: ArrayLike, out: Complexes | None, from_values: bool) -> Complexes:
        name, shape, out_shape = self._sides[from_values]
        source = as_complex(given, name)
        if source.shape[-len(shape) :] != shape:
            expected, rank = ", ".join(map(str, shape)), self._plan.team.rank
            where = f" on rank {rank}" * (self._plan.team.size > 1)
            raise InputError(f"{name} have shape {source.shape}, but {self!r} needs (..., {expected}){where}")
        if out is not None:
            check_out(out, source.shape[: -len(shape)] + out_shape, given)
        return source

    def _apply(self, given: ArrayLike, out: Complexes | None, from_values: bool, adjoint: bool = False) -> Complexes:
        """Checks a user's arrays, and runs one direction of the plan on their batch."""
        plan, (_, shape, out_shape) = self._plan, self._sides[from_values]
        source = together(plan.team, partial(self._checked, given, out, from_values))
        batch = source.shape[: -len(shape)]
        target = np.empty(batch + out_shape, dtype=complex) if out is None else as_complex(out, "out")
        fields, direction = math.prod(batch), plan.forward if from_values else plan.backward
        direction(source.reshape(fields, *shape), (self._spin2,) * fields, target.reshape(fields, *out_shape), adjoint)
        if out is None:
            return target
        if target is not out:
            out[...] = target
        return out

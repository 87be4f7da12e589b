"""The right-hand side, on a grid or mode by mode. `banded.py` has a third form.

    ∂t ψ₋ = (Ft/F - iV - iμ) ψ₋ - F ð'ψ₊ + (½ ð'F + i F conj(a)) ψ₊
    ∂t ψ₊ = (Ft/F - iV + iμ) ψ₊ - F ð ψ₋ + (½ ð F + i F a) ψ₋

The paper prints -½, which does not conserve charge: see docs/conventions.md. The conservative form, for χ = ψ/F, has
no Ft/F and does have -½. It is ∂tχ = -iHχ with a Hermitian H, at any lmax.
"""

from abc import ABC, abstractmethod

import numpy as np

from parswsh.arrays import Complexes, Reals
from parswsh.dirac.geometry import Geometry, remembered
from parswsh.dirac.problem import Problem
from parswsh.transform.mesh import Mesh
from parswsh.transform.stages import Products


class Operator(ABC):
    """A form of the right-hand side. A pair has the shape (2, this rank's modes). Every method is collective.

    A stepper applies it again and again, so it may keep its pairs spread over the ranks in whatever way suits the
    operator:  pair → `arranged` → `apply_arranged`, many times → `sorted_back` → pair.
    """

    @abstractmethod
    def __call__(self, t: float, pair: Complexes, out: Complexes) -> None:
        """Sets `out` to the rate of a pair."""

    def arranged(self, pair: Complexes) -> Complexes:
        return pair

    def apply_arranged(self, t: float, arranged: Complexes, out: Complexes) -> None:
        self(t, arranged, out)

    def sorted_back(self, arranged: Complexes) -> Complexes:
        return arranged


class Diagonal(Operator):
    """Where nothing varies in space, each mode is a 2 × 2 system of its own."""

    def __init__(self, problem: Problem, l: Reals, conservative: bool) -> None:
        self._geometry, self._conservative = Geometry(problem, Mesh(0)), conservative
        # Times (ψ₊, ψ₋), this gives (-ð'ψ₊, -ðψ₋).
        self._ladder = np.outer([-1, 1], problem.wavenumber(l)).astype(complex)
        self._local = np.empty_like(self._ladder)
        self._numbers = remembered(self._numbers_at, problem.static)

    def _numbers_at(self, t: float) -> tuple[float, tuple[complex, complex]]:
        geometry = self._geometry
        factor, mass, potential = float(geometry.factor(t)), float(geometry.mass(t)), float(geometry.potential(t))
        growth = 0 if self._conservative else float(geometry.factor_rate(t) / geometry.factor(t))
        return factor, (complex(growth, -potential - mass), complex(growth, mass - potential))

    def __call__(self, t: float, pair: Complexes, out: Complexes) -> None:
        factor, rates = self._numbers(t)
        np.multiply(self._ladder, pair[::-1], out=out)
        out *= factor
        for component in (0, 1):
            np.multiply(rates[component], pair[component], out=self._local[component])
        out += self._local


class PseudoSpectral(Operator):
    """Exact derivatives, and products on the grid."""

    #: ψ₋, ðψ₋, ψ₊ and ð'ψ₊.
    _ON_GRID = ((0, 0), (0, 1), (1, 0), (1, -1))

    def __init__(self, problem: Problem, mesh: Mesh, lmax2: int, conservative: bool, tuned: bool = True) -> None:
        self._plan, self._problem, self._conservative = mesh.plan(lmax2, tuned=tuned), problem, conservative
        self._geometry = Geometry(problem, mesh)

        def factors(uniform: bool, count: int) -> Complexes:
            return np.zeros((count, 1 if uniform else mesh.shape[0], mesh.shape[1]), dtype=complex)

        # What multiplies the fields on the grid. They are filled in place, and only where they change.
        flat, expands = problem.factor.uniform, not (conservative or problem.factor.static)
        self._local = factors((flat or not expands) and problem.mass.uniform and problem.potential.uniform, 2)
        self._crossing = factors(flat and not problem.vector_potential, 2)
        (self._less_factor,) = factors(flat, 1)
        minus, eth_minus, plus, eth_prime_plus = range(4)
        self._products: Products = [
            [(self._local[0], minus), (self._less_factor, eth_prime_plus), (self._crossing[0], plus)],
            [(self._local[1], plus), (self._less_factor, eth_minus), (self._crossing[1], minus)],
        ]
        shaping = (problem.factor, *problem.vector_potential)
        self._updates = [
            remembered(self._fill_phases, problem.mass.static and problem.potential.static),
            remembered(self._fill_couplings, all(source.static for source in shaping)),
            *([remembered(self._fill_growth, static=False)] if expands else []),
        ]

    def _fill_phases(self, t: float) -> None:
        mass, potential = self._geometry.mass(t), self._geometry.potential(t)
        np.subtract(-mass, potential, out=self._local[0].imag)
        np.subtract(mass, potential, out=self._local[1].imag)

    def _fill_growth(self, t: float) -> None:
        self._local.real = self._geometry.factor_rate(t) / self._geometry.factor(t)

    def _fill_couplings(self, t: float) -> None:
        geometry, (to_minus, to_plus) = self._geometry, self._crossing
        np.negative(geometry.factor(t), out=self._less_factor.real)
        np.multiply(geometry.eth_factor(t), -0.5 if self._conservative else 0.5, out=to_plus)
        np.conjugate(to_plus, out=to_minus)
        if self._problem.vector_potential:
            gauge = geometry.factor(t) * geometry.gauge(t)
            to_plus += 1j * gauge
            to_minus += 1j * gauge.conj()

    def __call__(self, t: float, pair: Complexes, out: Complexes, in_patch: bool = False) -> None:
        for update in self._updates:
            update(t)
        self._plan.multiply(pair, self._problem.spins2, self._ON_GRID, self._products, out, in_patch=in_patch)

    def arranged(self, pair: Complexes) -> Complexes:
        """As the sums want them, which saves two all-to-alls in each application."""
        return self._plan.to_patch(pair)

    def apply_arranged(self, t: float, arranged: Complexes, out: Complexes) -> None:
        self(t, arranged, out, in_patch=True)

    def sorted_back(self, arranged: Complexes) -> Complexes:
        return self._plan.from_patch(arranged)

"""What every form of the right-hand side offers."""

from abc import ABC, abstractmethod

import numpy as np

from parswsh.arrays import Complexes, Reals
from parswsh.dirac.in_time import remembered
from parswsh.dirac.mesh_fields import Geometry
from parswsh.dirac.problem import Problem
from parswsh.parallel.layout import Layout
from parswsh.prescribed.sources import Values
from parswsh.transform.engine.mesh import Mesh
from parswsh.transform.kernels.stages import Products, Term


class Operator(ABC):
    """A form of the right-hand side. A spinor has the shape (2, this rank's modes). Every method is collective.

    A stepper applies it again and again, so it may keep its spinors spread over the ranks in whatever way suits the
    operator:  spinor → `arranged` → `apply_arranged`, many times → `sorted_back` → spinor.
    """

    #: Which rank holds which modes of a spinor.
    layout: Layout

    @abstractmethod
    def __call__(self, t: float, spinor: Complexes, out: Complexes) -> None:
        """Sets `out` to the rate of a spinor."""

    def apply_block(self, t: float, spinors: Complexes, out: Complexes) -> None:
        """Sets `out` to the rates of several spinors. Both have the shape (spinors, 2, this rank's modes)."""
        for spinor, rate in zip(spinors, out, strict=True):
            self(t, spinor, rate)

    def arranged(self, spinor: Complexes) -> Complexes:
        """A spinor as `apply_arranged` wants it."""
        return spinor

    def apply_arranged(self, t: float, arranged: Complexes, out: Complexes) -> None:
        """Sets `out` to the rate of a spinor, with both as `arranged` gives them."""
        self(t, arranged, out)

    def sorted_back(self, arranged: Complexes) -> Complexes:
        """The inverse of `arranged`."""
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
    _MINUS, _ETH_MINUS, _PLUS, _ETH_PRIME_PLUS = range(4)

    def __init__(self, problem: Problem, mesh: Mesh, lmax2: int, conservative: bool, tuned: bool = True) -> None:
        self._plan, self._problem, self._conservative = mesh.plan(lmax2, tuned=tuned), problem, conservative
        self._geometry, self._ones = Geometry(problem, mesh), np.ones((1, mesh.shape[1]))
        shaping = (problem.factor, *problem.vector_potential)
        self._couplings = remembered(self._couplings_at, all(source.static for source in shaping))
        self._products = remembered(self._products_at, problem.static)

    def _term(self, values: Values, field: int, amplitude: complex, conjugated: bool = False) -> Term:
        """amplitude × values × field. The values get a row for each ring, or one row for all."""
        if values.ndim == 0:
            return Term(self._ones, field, amplitude * (values.conj() if conjugated else values).item())
        shape = (len(values) if values.ndim == 2 else 1, self._ones.size)
        rows = values if values.shape == shape else np.broadcast_to(values, shape)
        return Term(np.ascontiguousarray(rows), field, amplitude, conjugated)

    def _couplings_at(self, t: float) -> list[list[Term]]:
        """The terms by which each component drives the other."""
        geometry, half = self._geometry, -0.5 if self._conservative else 0.5
        factor, eth_factor = geometry.factor(t), geometry.eth_factor(t)
        minus, plus = [self._term(factor, self._ETH_PRIME_PLUS, -1)], [self._term(factor, self._ETH_MINUS, -1)]
        if self._problem.vector_potential:
            gauge = factor * geometry.gauge(t)
            minus.append(self._term(half * eth_factor - 1j * gauge, self._PLUS, 1, conjugated=True))
            plus.append(self._term(half * eth_factor + 1j * gauge, self._MINUS, 1))
        elif eth_factor.ndim:
            minus.append(self._term(eth_factor, self._PLUS, half, conjugated=True))
            plus.append(self._term(eth_factor, self._MINUS, half))
        return [minus, plus]

    def _products_at(self, t: float) -> Products:
        geometry, products = self._geometry, []
        local = [(geometry.potential(t), -1j, -1j), (geometry.mass(t), -1j, 1j)]
        if not (self._conservative or self._problem.factor.static):
            local.append((geometry.factor_rate(t) / geometry.factor(t), 1, 1))
        for component, (couplings, field) in enumerate(zip(self._couplings(t), (self._MINUS, self._PLUS), strict=True)):
            terms = [self._term(values, field, signs[component]) for values, *signs in local if values.ndim]
            uniform = sum(signs[component] * values for values, *signs in local if not values.ndim)
            products.append([*couplings, *terms, *([self._term(np.asarray(uniform), field, 1)] if uniform else [])])
        return products

    def __call__(self, t: float, pair: Complexes, out: Complexes, in_patch: bool = False) -> None:
        self._plan.multiply(pair, self._problem.spins2, self._ON_GRID, self._products(t), out, in_patch=in_patch)

    def arranged(self, pair: Complexes) -> Complexes:
        """As the sums want them, which saves two all-to-alls in each application."""
        return self._plan.to_patch(pair)

    def apply_arranged(self, t: float, arranged: Complexes, out: Complexes) -> None:
        self(t, arranged, out, in_patch=True)

    def sorted_back(self, arranged: Complexes) -> Complexes:
        return self._plan.from_patch(arranged)

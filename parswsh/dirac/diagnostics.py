"""What is read off a state: ψ, the charge, the energy, the current and its divergence, and expectation values."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from parswsh.arrays import Complexes, Reals
from parswsh.dirac.mesh_fields import Geometry, RealField
from parswsh.dirac.problem import Problem
from parswsh.evolution.equation import Observation, relative
from parswsh.harmonics.wigner import harmonics_at
from parswsh.prescribed.sources import Values
from parswsh.transform.engine.mesh import Mesh
from parswsh.transform.field import Field


def squared(z: Complexes) -> Reals:
    return np.asarray(z.real**2 + z.imag**2)


class Diagnostics:
    """On the output mesh, for a state that is ψ. Pairs have the shape (2, own modes). Every method is collective."""

    def __init__(self, problem: Problem, mesh: Mesh) -> None:
        self._problem, self._mesh, self._team = problem, mesh, mesh.team
        self._plan = mesh.plan(problem.lmax2)
        self.geometry = Geometry(problem, mesh)

    def values(self, pair: Complexes) -> Complexes:
        return self._plan.backward(pair, self._problem.spins2)

    def times(self, multiplier: Values, pair: Complexes, values: Complexes | None = None) -> Complexes:
        """The coefficients of a scalar field times a pair, whose values may be at hand."""
        if multiplier.ndim == 0:
            return multiplier * pair
        return self._plan.forward(multiplier * (self.values(pair) if values is None else values), self._problem.spins2)

    def cut_off(self, values: Complexes, pair: Complexes) -> float:
        """The norm of what a pair lacks of some values, over the norm of the pair. A plain quadrature will do."""
        kept, weights = self.values(pair), np.sin(self._mesh.theta)
        lost, whole = self._team.sum([np.sum(weights * squared(x)) for x in (values - kept, kept)])
        return float(np.sqrt(relative(lost, whole)))

    def scaled(self, multiplier: Values, pair: Complexes) -> tuple[Complexes, float]:
        """A scalar field times a pair, and the relative error of cutting that off at lmax."""
        if multiplier.ndim == 0:
            return multiplier * pair, 0.0
        values = self.values(pair)
        product = self.times(multiplier, pair, values)
        return product, self.cut_off(multiplier * values, product)

    def state_from(self, t: float, psi: Complexes) -> tuple[Complexes, float]:
        """The state that stands for ψ, and the relative error of cutting it off at lmax."""
        return psi, 0.0

    def psi_from(self, t: float, state: Complexes) -> tuple[Complexes, float]:
        return state, 0.0

    def _psi_rate(self, t: float, state: Complexes, rate: Complexes) -> Complexes:
        return rate

    def _dual(self, t: float, state: Complexes) -> Complexes:
        """What pairs with a state to give an integral over the surface: ψ/F², since dA = dΩ/F²."""
        return self.times(self.geometry.factor(t) ** -2.0, state)

    def _inner(self, a: Complexes, b: Complexes) -> complex:
        return complex(self._team.sum(np.vdot(a, b)))

    def charge(self, t: float, state: Complexes) -> float:
        """Q = ∫ (|ψ₋|² + |ψ₊|²) / F² dΩ. Each component pairs with itself, where the paper crosses them."""
        return self._inner(self._dual(t, state), state).real

    def _conserved(self, t: float, state: Complexes, rate: Complexes) -> dict[str, float]:
        """Q, and the energy ⟨χ|H|χ⟩ = Re ⟨χ| i ∂tχ⟩. The real Ft/F in ∂tψ adds nothing to that."""
        dual = self._dual(t, state)
        return {"charge": self._inner(dual, state).real, "energy": -self._inner(dual, rate).imag}

    def snapshot(self, t: float, state: Complexes, rate: Complexes) -> Observation:
        """∇·j = ∂t j⁰ - 2 (Ft/F) j⁰ + 2 Re[F ð'(conj(ψ₋) ψ₊) - (ð'F) conj(ψ₋) ψ₊].

        `rate` comes from the truncated system that the stepper advances, so ∇·j measures the truncation.
        """
        geometry, (psi, cut) = self.geometry, self.psi_from(t, state)
        factor = geometry.factor(t)
        minus, plus = self.values(psi)
        density, current = squared(minus) + squared(plus), 2 * minus.conj() * plus
        half = -geometry.factor_rate(t) / factor * density - (geometry.eth_factor(t).conj() * current).real / 2
        maps = {name: {"density": density, "current": current}[name] for name in self._problem.maps}
        del current
        minus_rate, plus_rate = self.values(self._psi_rate(t, state, rate))
        half += (minus.conj() * minus_rate + plus.conj() * plus_rate).real
        del minus_rate, plus_rate
        k = self._problem.wavenumber(self._plan.labels[0])
        eth_prime_plus, eth_minus = self.values(np.array([k * psi[1], -k * psi[0]]))
        half += factor * (eth_minus.conj() * plus + minus.conj() * eth_prime_plus).real

        # MPI's maximum may pass over a NaN.
        largest = np.nan_to_num(np.abs(half).max(initial=0), nan=np.inf, posinf=np.inf)
        numbers = self._conserved(t, state, rate) | {"divergence": 2 * float(self._team.max(largest))}
        return Observation(list(psi), numbers, maps, cut)

    @cached_property
    def _observed(self) -> dict[str, RealField]:
        return {name: RealField(f"output.observe.{name}", f, self._mesh) for name, f in self._problem.observed.items()}

    @cached_property
    def _first_factor(self) -> Values:
        return self.geometry.factor(self._problem.start)

    def series(self, t: float, state: Complexes, rate: Complexes, first: Sequence[Complexes]) -> dict[str, ArrayLike]:
        """The overlap is ⟨χ(start)|χ(t)⟩, and each observed field f gives ∫ f j⁰ dA."""
        psi, first_factor = self.psi_from(t, state)[0], self._first_factor
        factor = self.geometry.factor(t)
        weights = {name: field.at(t) / factor**2 for name, field in self._observed.items()}
        values = self.values(psi) if any(weight.ndim for weight in (factor, *weights.values())) else None
        entry: dict[str, ArrayLike] = {**self._conserved(t, state, rate)}
        entry["overlap"] = self._inner(np.array(first), self.times(1 / (first_factor * factor), psi, values))
        entry |= {name: self._inner(psi, self.times(weight, psi, values)).real for name, weight in weights.items()}
        if self._problem.probes:
            entry["probes"] = self._team.sum(np.einsum("pcm,cm->pc", self._probe_harmonics, psi))
        return entry

    @cached_property
    def _probe_harmonics(self) -> Complexes:
        """sYlm by probe, by component and by mode."""
        degrees, problem = self._plan.layout.own_degrees(self._team.rank), self._problem
        return np.array([[harmonics_at(s, degrees, *point) for s in problem.spins2] for point in problem.probes])


class ConservativeDiagnostics(Diagnostics):
    """For a state that is χ = ψ/F."""

    def state_from(self, t: float, psi: Complexes) -> tuple[Complexes, float]:
        return self.scaled(1 / self.geometry.factor(t), psi)

    def psi_from(self, t: float, state: Complexes) -> tuple[Complexes, float]:
        return self.scaled(self.geometry.factor(t), state)

    def _psi_rate(self, t: float, state: Complexes, rate: Complexes) -> Complexes:
        return self.times(self.geometry.factor(t), rate) + self.times(self.geometry.factor_rate(t), state)

    def _dual(self, t: float, state: Complexes) -> Complexes:
        return state


def top_degrees(fields: Sequence[Field]) -> float:
    """The fraction of the norm that is in the top tenth of the degrees, or in the top two."""
    lmax, power = fields[0].lmax, sum(squared(field.coefficients) for field in fields)
    top = np.asarray(power)[fields[0].l > lmax - max(2, lmax / 10)]
    return float(np.sqrt(relative(*fields[0].team.sum([top.sum(), np.sum(power)]))))

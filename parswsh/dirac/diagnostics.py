"""The charge, the density and the divergence of the current."""

from dataclasses import dataclass

import numpy as np

from parswsh.arrays import Complexes, Reals
from parswsh.dirac.geometry import Geometry
from parswsh.dirac.problem import Problem
from parswsh.prescribed.sources import Values
from parswsh.transform.mesh import Mesh


@dataclass(frozen=True)
class Snapshot:
    """The arrays are this rank's parts, and the numbers are those of the whole sphere."""

    time: float
    psi: Complexes
    density: Reals | None
    charge: float
    divergence: float


def _squared(z: Complexes) -> Reals:
    return np.asarray(z.real**2 + z.imag**2)


class Diagnostics:
    def __init__(self, problem: Problem, mesh: Mesh, factor_degree: int | None) -> None:
        self._problem, self._team = problem, mesh.team
        self._plan = mesh.plan(problem.lmax2)
        self._geometry = Geometry(problem, mesh, factor_degree)

    def _values(self, pair: Complexes) -> Complexes:
        return self._plan.backward(pair, self._problem.spins2)

    def _times(self, multiplier: Values, pair: Complexes) -> Complexes:
        """The coefficients of a scalar field times a pair."""
        if multiplier.ndim == 0:
            return multiplier * pair
        values = self._values(pair)
        values *= multiplier
        return self._plan.forward(values, self._problem.spins2)

    def state_from(self, t: float, psi: Complexes) -> Complexes:
        return self._times(1 / self._geometry.factor(t), psi) if self._problem.conservative else psi

    def charge(self, t: float, state: Complexes) -> float:
        """Q = ∫ (|ψ₋|² + |ψ₊|²) / F² dΩ. Each component pairs with itself, where the paper crosses them."""
        weighted = state if self._problem.conservative else self._times(self._geometry.factor(t) ** -2.0, state)
        return float(self._team.sum(np.sum(state.conj() * weighted).real))

    def tail(self, state: Complexes) -> float:
        """The fraction of the norm that is in the top tenth of the degrees."""
        lmax = self._problem.lmax2 / 2
        power = _squared(state).sum(axis=0)
        top, total = self._team.sum([power[self._plan.labels[0] > lmax - max(2, lmax / 10)].sum(), power.sum()])
        return float(np.sqrt(top / total))

    def snapshot(self, t: float, state: Complexes, rate: Complexes) -> Snapshot:
        """∇·j = ∂t j⁰ - 2 (Ft/F) j⁰ + 2 Re[F ð'(conj(ψ₋) ψ₊) - (ð'F) conj(ψ₋) ψ₊].

        `rate` comes from the truncated system that RK4 advances, so ∇·j measures the truncation.
        """
        factor, factor_rate = self._geometry.factor(t), self._geometry.factor_rate(t)
        psi, psi_rate = state, rate
        if self._problem.conservative:
            psi, psi_rate = (
                self._times(factor, state),
                self._times(factor, rate) + self._times(factor_rate, state),
            )

        minus, plus = self._values(psi)
        density = _squared(minus) + _squared(plus)
        half = -factor_rate / factor * density - (self._geometry.eth_factor(t).conj() * minus.conj() * plus).real
        minus_rate, plus_rate = self._values(psi_rate)
        half += (minus.conj() * minus_rate + plus.conj() * plus_rate).real
        del minus_rate, plus_rate
        k = self._problem.wavenumber(self._plan.labels[0])
        eth_prime_plus, eth_minus = self._values(np.array([k * psi[1], -k * psi[0]]))
        half += factor * (eth_minus.conj() * plus + minus.conj() * eth_prime_plus).real

        # MPI's maximum may pass over a NaN.
        largest = np.nan_to_num(np.abs(half).max(initial=0), nan=np.inf, posinf=np.inf)
        return Snapshot(t, psi, density, self.charge(t, state), 2 * float(self._team.max(largest)))

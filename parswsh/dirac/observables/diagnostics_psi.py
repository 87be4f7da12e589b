"""What is read off a state that is ψ, and all that the diagnostics of χ share with it.

χ = sqrt(J) ψ, where dA = J dΩ. With a factor, J = 1/F². A spinor has the shape (2, own modes), and its values
(2, own rings, n_phi).
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from parswsh.arrays import Complexes, Reals
from parswsh.dirac.fields.mesh_fields import MeshFields
from parswsh.dirac.observables.series import Observables, Probes, squared
from parswsh.dirac.problem import Problem
from parswsh.evolution.equation import Observation, norms, relative
from parswsh.prescribed.sources import Values
from parswsh.transform.engine.mesh import Mesh

#: A jump that changes the state by less than this share is round-off.
NO_JUMP = 1e-13


def moving_maps(problem: Problem) -> tuple[str, ...]:
    """Which of "area" and "surface" change with time, and so go into each snapshot."""
    if not all(source.static for source in problem.shape):
        return ("area", "surface")
    return () if problem.factor.static else ("area",)


def fixed_map_names(problem: Problem) -> tuple[str, ...]:
    """Which of "area" and "surface" a problem has that do not change."""
    names = ("area", "surface") if problem.shape or problem.surface else ("area",)
    return tuple(name for name in names if name not in moving_maps(problem))


class Psi(NamedTuple):
    """ψ, as a snapshot takes it."""

    coefficients: Complexes
    #: The values that the density and the current are made from.
    values: Complexes
    #: The relative error of cutting it off at lmax.
    cut: float


class Diagnostics:
    """On the output mesh, for a state that is ψ. Every method but `jacobian_at` is collective."""

    def __init__(self, problem: Problem, mesh: Mesh) -> None:
        self._problem = problem
        self._mesh = mesh
        self._team = mesh.team
        self._plan = mesh.plan(problem.lmax2)
        self._solid_angles = mesh.grid.weights()[self._plan.rings, np.newaxis]

    # ---- The geometry

    @cached_property
    def _fields(self) -> MeshFields:
        return MeshFields(self._problem, self._mesh)

    def psi_over_chi(self, t: float) -> Values:
        """1/sqrt(J). It is one number if the geometry is uniform."""
        return self._fields.factor(t)

    def jacobian(self, t: float) -> Values:
        """J."""
        return self.psi_over_chi(t) ** -2.0

    def jacobian_at(self, t: float, theta: Reals, phi: Reals) -> Values:
        return np.real(self._problem.factor.at(t, theta, phi)) ** -2.0

    def area(self, t: float) -> Reals:
        """The area that each point of this rank's rings stands for."""
        return np.broadcast_to(self.jacobian(t) * self._solid_angles, self._mesh.shape).copy()

    def surface(self, t: float) -> Reals | None:
        """The points in space, if the geometry has them."""
        if not self._problem.surface:
            return None
        return np.array([np.broadcast_to(x.on(self._mesh, t).real, self._mesh.shape) for x in self._problem.surface])

    def fixed_maps(self, t: float) -> dict[str, Reals]:
        """The maps of the geometry that are stored only once."""
        return self._geometry_maps(t, fixed_map_names(self._problem))

    def _geometry_maps(self, t: float, names: Sequence[str]) -> dict[str, Reals]:
        makers = {"area": self.area, "surface": self.surface}
        return {name: np.asarray(makers[name](t)) for name in names}

    # ---- Between ψ and the state

    def values(self, spinor: Complexes) -> Complexes:
        return self._plan.backward(spinor, self._problem.spins2)

    def _projected(self, values: Complexes) -> Complexes:
        return self._plan.forward(values, self._problem.spins2)

    def times(self, multiplier: Values, spinor: Complexes, values: Complexes | None = None) -> Complexes:
        """The coefficients of a scalar field times a spinor, whose values may be at hand."""
        if multiplier.ndim == 0:
            return multiplier * spinor
        if values is None:
            values = self.values(spinor)
        return self._projected(multiplier * values)

    def cut_off(self, values: Complexes, spinor: Complexes, weight: Values | float = 1.0) -> float:
        """The norm of what a spinor lacks of some values, over the norm of the spinor, both with a weight."""
        return self._relative_loss(values, self.values(spinor), weight)

    def _relative_loss(self, values: Complexes, kept: Complexes, weight: Values | float = 1.0) -> float:
        weights = weight * self._solid_angles
        # In units of the largest value, whose square might overflow.
        unit = float(self._team.max(np.abs(values).max(initial=0))) or 1.0
        lost, whole = self._team.sum([np.sum(weights * squared(part / unit)) for part in (values - kept, kept)])
        return float(np.sqrt(relative(lost, whole)))

    def scaled(self, multiplier: Values, spinor: Complexes, weight: Values | float = 1.0) -> tuple[Complexes, float]:
        """A scalar field times a spinor, and the relative error of cutting that off at lmax."""
        if multiplier.ndim == 0:
            return multiplier * spinor, 0.0
        values = multiplier * self.values(spinor)
        product = self._projected(values)
        return product, self.cut_off(values, product, weight)

    def state_from(self, t: float, psi: Complexes) -> tuple[Complexes, float]:
        """The state that stands for ψ, and the relative error of cutting it off at lmax."""
        return psi, 0.0

    def psi_from(self, t: float, state: Complexes) -> tuple[Complexes, float]:
        """ψ, and the relative error of cutting it off at lmax."""
        return state, 0.0

    def across(self, before: float, after: float, state: Complexes) -> tuple[Complexes, float]:
        """The state after a break in time, and the error of cutting it off at lmax, in the conserved norm.

        χ is continuous, so ψ jumps with F.
        """
        if self._problem.factor.static:
            return state, 0.0
        old_factor = self.psi_over_chi(before).copy()
        ratio = self.psi_over_chi(after) / old_factor
        if not self._largest(ratio - 1) > NO_JUMP:
            return state, 0.0
        return self.scaled(ratio, state, self.jacobian(after))

    # ---- Integrals

    def _largest(self, values: Values) -> float:
        # MPI's maximum may pass over a NaN.
        own = np.nan_to_num(np.abs(values).max(initial=0), nan=np.inf, posinf=np.inf)
        return float(self._team.max(own))

    def _inner(self, a: Complexes, b: Complexes) -> complex:
        return complex(self._team.sum(np.vdot(a, b)))

    def _dual(self, t: float, state: Complexes, values: Complexes | None = None) -> Complexes:
        """The spinor whose inner product with a state is an integral over the surface: J ψ, or χ itself."""
        return self.times(self.jacobian(t), state, values)

    def charge(self, t: float, state: Complexes) -> float:
        """Q = ∫ (|ψ₋|² + |ψ₊|²) dA. Each component is multiplied by itself, where the paper crosses them."""
        return self._inner(self._dual(t, state), state).real

    def _conserved(self, t: float, state: Complexes, rate: Complexes, values: Complexes | None) -> dict[str, float]:
        """Q, and the energy ⟨χ|H|χ⟩ = Re ⟨χ| i ∂tχ⟩. The real Ft/F in ∂tψ adds nothing to that."""
        dual = self._dual(t, state, values)
        charge, with_rate = self._team.sum([np.vdot(dual, state), np.vdot(dual, rate)])
        return {"charge": float(charge.real), "energy": float(-with_rate.imag)}

    def _amplification(self, t: float, psi: Complexes, charge: float) -> float:
        """By how much a relative error of χ may be larger as one of ψ."""
        ratio = self.psi_over_chi(t)
        if ratio.ndim == 0:
            return 1.0
        (size,) = norms(self._team, psi)
        return relative(self._largest(ratio) * np.sqrt(abs(charge)), size)

    # ---- Snapshots

    def snapshot(self, t: float, state: Complexes, rate: Complexes) -> Observation:
        """`rate` comes from the truncated system that the stepper advances, so ∇·j measures the truncation."""
        values = self.values(state)
        numbers = self._conserved(t, state, rate, values)
        numbers["divergence"] = self._largest(self._divergence(t, state, rate, values))
        psi = self._psi(t, state, values)
        amplification = self._amplification(t, psi.coefficients, numbers["charge"])
        return Observation(list(psi.coefficients), numbers, self._maps(t, psi.values), psi.cut, amplification)

    def mode(self, t: float, state: Complexes) -> Observation:
        """A snapshot of a stationary state, whose only number is its charge."""
        psi = self._psi(t, state, self.values(state))
        return Observation(
            list(psi.coefficients), {"charge": self.charge(t, state)}, self._maps(t, psi.values), psi.cut
        )

    def _psi(self, t: float, state: Complexes, values: Complexes) -> Psi:
        """ψ, given the state and its values."""
        return Psi(state, values, 0.0)

    def _maps(self, t: float, psi_values: Complexes) -> dict[str, Values]:
        minus, plus = psi_values
        maps = self._geometry_maps(t, moving_maps(self._problem))
        if "density" in self._problem.maps:
            maps["density"] = squared(minus) + squared(plus)
        if "current" in self._problem.maps:
            maps["current"] = 2 * minus.conj() * plus
        return maps

    def _flow(self, t: float, spinor: Complexes, rate: Complexes, values: Complexes) -> Reals:
        """∂t |u|² + F Re ð'c, for a spinor u with the current c = 2 conj(u₋) u₊."""
        minus, plus = values
        minus_rate, plus_rate = self.values(rate)
        flow = (minus.conj() * minus_rate + plus.conj() * plus_rate).real
        del minus_rate, plus_rate

        k = self._problem.wavenumber(self._plan.labels[0])
        eth_prime_plus, eth_minus = self.values(np.array([k * spinor[1], -k * spinor[0]]))
        flow += self._frame_factor(t) * (eth_minus.conj() * plus + minus.conj() * eth_prime_plus).real
        return np.asarray(2 * flow)

    def _frame_factor(self, t: float) -> Values:
        return self._fields.factor(t)

    def _divergence(self, t: float, state: Complexes, rate: Complexes, values: Complexes) -> Reals:
        """∇·j = ∂t j⁰ - 2 (Ft/F) j⁰ + Re[F ð'c - (ð'F) c]."""
        divergence = self._flow(t, state, rate, values)
        if not self._problem.factor.static:
            divergence -= 2 * self._fields.factor_rate(t) / self._fields.factor(t) * squared(values).sum(axis=0)
        if not self._problem.factor.uniform:
            divergence -= along_current(self._fields.eth_factor(t), values)
        return divergence

    # ---- The time series

    def series(self, t: float, state: Complexes, rate: Complexes, first: Sequence[Complexes]) -> dict[str, ArrayLike]:
        """The overlap is ⟨χ(start)|χ(t)⟩, given the first snapshot's ψ. Each observed field f gives ∫ f j⁰ dA."""
        psi = self.times(self.psi_over_chi(t), state) if self._problem.conservative else state
        weight = 1 / (self._first_psi_over_chi * self.psi_over_chi(t))
        values = self.values(psi) if weight.ndim else None
        entry: dict[str, ArrayLike] = {**self._conserved(t, state, rate, values)}
        entry["overlap"] = self._inner(np.array(first), self.times(weight, psi, values))
        entry |= self._observables.measured(t, psi, is_chi=False)
        if self._problem.probes:
            entry["probes"] = self._probes.read(psi)
        return entry

    @cached_property
    def _first_psi_over_chi(self) -> Values:
        return self.psi_over_chi(self._problem.start).copy()

    @cached_property
    def _observables(self) -> Observables:
        return Observables(self._problem, self._plan)

    @cached_property
    def _probes(self) -> Probes:
        return Probes(self._problem, self._plan)

    def warnings(self) -> list[str]:
        """One for each observed field whose integrals so far have been less accurate than is promised."""
        return self._observables.warnings()


def along_current(field: Values, values: Complexes) -> Reals:
    """Re[conj(field) c], for a field of spin 1 and the current c of a spinor."""
    minus, plus = values
    return np.asarray(2 * ((field * minus).conj() * plus).real)

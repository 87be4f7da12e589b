"""What is read off a state: ψ, the charge, the energy, the current and its divergence, and the time series.

The state is ψ, or χ = sqrt(J) ψ, where dA = J dΩ. With a factor, J = 1/F². A spinor has the shape (2, own modes),
and its values (2, own rings, n_phi).
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from parswsh.arrays import Complexes, Reals
from parswsh.dirac.mesh_fields import MeshFields
from parswsh.dirac.problem import Problem
from parswsh.dirac.series import Observables, Probes, squared
from parswsh.evolution.equation import Observation, norms, relative
from parswsh.harmonics.modes import eth_factor, eth_prime_factor
from parswsh.prescribed.sources import Values
from parswsh.surfaces.shape import Shape
from parswsh.transform.engine.mesh import Mesh
from parswsh.transform.field import Field

#: A jump that changes the state by less than this share is round-off.
_NO_JUMP = 1e-13


def moving_maps(problem: Problem) -> tuple[str, ...]:
    """Which of "area" and "surface" change with time, and so go into each snapshot."""
    if not all(source.static for source in problem.shape):
        return ("area", "surface")
    return () if problem.factor.static else ("area",)


def fixed_map_names(problem: Problem) -> tuple[str, ...]:
    """Which of "area" and "surface" a problem has that do not change."""
    names = ("area", "surface") if problem.shape or problem.surface else ("area",)
    return tuple(name for name in names if name not in moving_maps(problem))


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
        kept = self.values(spinor)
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
        if not self._largest(ratio - 1) > _NO_JUMP:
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
        psi, cut = self._psi_from_values(t, state, values)
        numbers = self._conserved(t, state, rate, values)
        numbers["divergence"] = self._largest(self._divergence(t, state, rate, values))

        maps = self._geometry_maps(t, moving_maps(self._problem))
        if self._problem.maps:
            minus, plus = self._mapped_psi(t, psi, values)
            if "density" in self._problem.maps:
                maps["density"] = squared(minus) + squared(plus)
            if "current" in self._problem.maps:
                maps["current"] = 2 * minus.conj() * plus
        return Observation(list(psi), numbers, maps, cut, self._amplification(t, psi, numbers["charge"]))

    def _psi_from_values(self, t: float, state: Complexes, values: Complexes) -> tuple[Complexes, float]:
        """As `psi_from`, with the state's values at hand."""
        return state, 0.0

    def _mapped_psi(self, t: float, psi: Complexes, values: Complexes) -> Complexes:
        """The values of ψ that the density and the current are made from, given those of the state."""
        return values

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
            divergence -= _along_current(self._fields.eth_factor(t), values)
        return divergence

    # ---- The time series

    def series(self, t: float, state: Complexes, rate: Complexes, first: Sequence[Complexes]) -> dict[str, ArrayLike]:
        """The overlap is ⟨χ(start)|χ(t)⟩, given the first snapshot's ψ. Each observed field f gives ∫ f j⁰ dA."""
        psi, _ = self.psi_from(t, state)
        weight = 1 / (self._first_psi_over_chi * self.psi_over_chi(t))
        values = self.values(psi) if weight.ndim else None
        entry: dict[str, ArrayLike] = {**self._conserved(t, state, rate, values)}
        entry["overlap"] = self._inner(np.array(first), self.times(weight, psi, values))
        entry |= self._observables.measured(t, psi)
        if self._problem.probes:
            entry["probes"] = self._probes.read(psi)
        return entry

    @cached_property
    def _first_psi_over_chi(self) -> Values:
        return self.psi_over_chi(self._problem.start).copy()

    @cached_property
    def _observables(self) -> Observables:
        return Observables(self._problem, self._mesh)

    @cached_property
    def _probes(self) -> Probes:
        return Probes(self._problem, self._plan)

    def warnings(self) -> list[str]:
        """One for each observed field whose integrals so far have been less accurate than is promised."""
        return self._observables.warnings()


def _along_current(field: Values, values: Complexes) -> Reals:
    """Re[conj(field) c], for a field of spin 1 and the current c of a spinor."""
    minus, plus = values
    return np.asarray(2 * ((field * minus).conj() * plus).real)


class ConservativeDiagnostics(Diagnostics):
    """For a state that is χ = ψ/F."""

    def state_from(self, t: float, psi: Complexes) -> tuple[Complexes, float]:
        return self.scaled(1 / self.psi_over_chi(t), psi)

    def psi_from(self, t: float, state: Complexes) -> tuple[Complexes, float]:
        return self.scaled(self.psi_over_chi(t), state)

    def across(self, before: float, after: float, state: Complexes) -> tuple[Complexes, float]:
        return state, 0.0

    def _dual(self, t: float, state: Complexes, values: Complexes | None = None) -> Complexes:
        return state

    def _psi_from_values(self, t: float, state: Complexes, values: Complexes) -> tuple[Complexes, float]:
        ratio = self.psi_over_chi(t)
        if ratio.ndim == 0:
            return ratio * state, 0.0
        whole = ratio * values
        psi = self._projected(whole)
        return psi, self.cut_off(whole, psi)

    def _mapped_psi(self, t: float, psi: Complexes, values: Complexes) -> Complexes:
        return self.values(psi)

    def _divergence(self, t: float, state: Complexes, rate: Complexes, values: Complexes) -> Reals:
        """∇·j = (1/J) {∂t |χ|² + Re ð'(F c)}, with the current c of χ. It needs no Ft, which may be infinite."""
        flow = self._flow(t, state, rate, values)
        if not self._problem.factor.uniform:
            flow += _along_current(self._fields.eth_factor(t), values)
        return np.asarray(flow / self.jacobian(t))


class BandedDiagnostics(ConservativeDiagnostics):
    """The banded method's ∇·j is that of the stored ψ, which is cut off at lmax, as under the other method."""

    def _divergence(self, t: float, state: Complexes, rate: Complexes, values: Complexes) -> Reals:
        factor = self._fields.factor(t)
        factor_rate = self._fields.factor_rate(t)
        if factor.ndim == 0 or self._largest(factor_rate) == np.inf:
            return super()._divergence(t, state, rate, values)
        psi = self.times(factor, state, values)
        psi_rate = self.times(factor, rate) + self.times(factor_rate, state, values)
        return Diagnostics._divergence(self, t, psi, psi_rate, self.values(psi))


class ShapeDiagnostics(ConservativeDiagnostics):
    """For χ = sqrt(J) ψ on a shape. Its densities come from χ itself, so they add up to Q at any lmax."""

    def __init__(self, problem: Problem, mesh: Mesh, shape: Shape) -> None:
        super().__init__(problem, mesh)
        self._shape = shape
        self._on_mesh = shape.on(mesh)
        self._first_chi: Complexes | None = None

    def psi_over_chi(self, t: float) -> Values:
        return 1 / np.sqrt(self.jacobian(t))

    def jacobian(self, t: float) -> Values:
        return self._on_mesh.frame(t).jacobian

    def jacobian_at(self, t: float, theta: Reals, phi: Reals) -> Values:
        return self._shape.at(theta, phi).jacobian(t)

    def surface(self, t: float) -> Reals:
        return self._on_mesh.points(t)

    def across(self, before: float, after: float, state: Complexes) -> tuple[Complexes, float]:
        """If the shear jumps to another direction, the frame turns at once, and so do the phases of χ."""
        turn = self._on_mesh.turn(before, after)
        if not self._largest(turn) > _NO_JUMP:
            return state, 0.0
        return self.scaled(np.exp([-1j * turn, 1j * turn]), state)

    def _conserved(self, t: float, state: Complexes, rate: Complexes, values: Complexes | None) -> dict[str, float]:
        """The energy is that of the shape frozen at t, so it leaves out the mass ν that the rate has."""
        numbers = super()._conserved(t, state, rate, values)
        if not self._shape.static:
            minus, plus = self.times(self._on_mesh.frame(t).turning, state, values)
            numbers["energy"] -= float(self._team.sum(np.vdot(state[0], minus) - np.vdot(state[1], plus)).real)
        return numbers

    def _mapped_psi(self, t: float, psi: Complexes, values: Complexes) -> Complexes:
        return self.psi_over_chi(t) * values

    def _frame_factor(self, t: float) -> Values:
        return self._on_mesh.frame(t).factor

    def _divergence(self, t: float, state: Complexes, rate: Complexes, values: Complexes) -> Reals:
        """∇·j = (1/J) {∂t |χ|² + Re[F ð'c + conj(G) ðc + conj(ðF + ð'G) c]}, with the current c of χ."""
        frame = self._on_mesh.frame(t)
        flow = self._flow(t, state, rate, values)
        flow += _along_current(frame.divergence, values)

        # ðc = 2 [conj(ð'χ₋) χ₊ + conj(χ₋) ðχ₊]
        l = self._plan.labels[0]
        minus_spin2, plus_spin2 = self._problem.spins2
        derivatives = np.array(
            [eth_prime_factor(l, minus_spin2 / 2) * state[0], eth_factor(l, plus_spin2 / 2) * state[1]]
        )
        eth_prime_minus, eth_plus = self._plan.backward(derivatives, [minus_spin2 - 2, plus_spin2 + 2])
        minus, plus = values
        flow += 2 * (frame.shear.conj() * (eth_prime_minus.conj() * plus + minus.conj() * eth_plus)).real
        return np.asarray(flow / frame.jacobian)

    def series(self, t: float, state: Complexes, rate: Complexes, first: Sequence[Complexes]) -> dict[str, ArrayLike]:
        entry: dict[str, ArrayLike] = {**self._conserved(t, state, rate, None)}
        if self._first_chi is None:
            self._first_chi = self.times(1 / self._first_psi_over_chi, np.array(first))
        entry["overlap"] = self._inner(self._first_chi, state)
        entry |= self._observables.measured(t, state)
        if self._problem.probes:
            entry["probes"] = self._probes.read(self.times(self.psi_over_chi(t), state))
        return entry


def diagnostics_for(problem: Problem, mesh: Mesh, conservative: bool) -> Diagnostics:
    """For a state that is χ if `conservative`, and otherwise ψ. A shape's is always χ."""
    if problem.embedding:
        return ShapeDiagnostics(problem, mesh, problem.embedding)
    if not conservative:
        return Diagnostics(problem, mesh)
    if problem.method == "banded":
        return BandedDiagnostics(problem, mesh)
    return ConservativeDiagnostics(problem, mesh)


def top_degrees(fields: Sequence[Field]) -> float:
    """The fraction of the norm that is in the top tenth of the degrees, or in the top two."""
    lmax = fields[0].lmax
    is_top = fields[0].l > lmax - max(2, lmax / 10)
    coefficients = np.array([field.coefficients for field in fields])
    return relative(*norms(fields[0].team, coefficients[:, is_top], coefficients))

"""The fields of the equation on a mesh, as functions of time. What does not change is worked out once."""

from collections.abc import Iterable
from functools import cached_property

from parswsh.dirac.fields.in_time import ZERO, RealField, Separated, in_time, remembered
from parswsh.dirac.packet import frame
from parswsh.dirac.problem import Problem
from parswsh.harmonics.modes import eth_factor
from parswsh.prescribed.sources import MOST_TERMS, Modes, Source, Values
from parswsh.transform.engine.mesh import Mesh


class MeshFields:
    """Their values on this rank's rings. A uniform field is a single number. Evaluating any of them is collective."""

    def __init__(self, problem: Problem, mesh: Mesh) -> None:
        self.problem = problem
        self.mesh = mesh
        #: The geometry of the problem's shape on this mesh, if it has one.
        self.shape = problem.embedding.on(mesh) if problem.embedding else None

        fields = [RealField(name, source, mesh) for name, source in problem.coefficients.items()]
        self._factor, self._mass, self._potential, *self._vector_potential = fields
        #: ðF, for a problem without a shape.
        self.eth_factor = in_time(problem.factor, self._eth)
        #: a = A·ðX, which on the unit sphere is A_θ - i A_φ.
        self.gauge = remembered(self._gauge, all(a.static for a in (*problem.vector_potential, *problem.shape)))

    def factor(self, t: float) -> Values:
        """F."""
        return self.shape.frame(t).factor if self.shape else self._factor.at(t)

    def factor_rate(self, t: float) -> Values:
        """Ft, for a problem without a shape."""
        return self._factor.rate_at(t)

    def growth(self, t: float) -> Values:
        """Ft/F, the rate at which ψ grows as the surface shrinks, for a problem without a shape."""
        return self.factor_rate(t) / self.factor(t)

    def shear(self, t: float) -> Values:
        """G, of spin 2."""
        return self.shape.frame(t).shear if self.shape else ZERO

    def divergence(self, t: float) -> Values:
        """ðF + ð'G, of spin 1."""
        return self.shape.frame(t).divergence if self.shape else self.eth_factor(t)

    def extra_mass(self, t: float) -> Values:
        """ν, the rate at which the frame of a moving shape turns."""
        return self.shape.frame(t).turning if self.shape else ZERO

    def mass(self, t: float) -> Values:
        """μ."""
        return self._mass.at(t)

    def potential(self, t: float) -> Values:
        """V."""
        return self._potential.at(t)

    def gauge_coupling(self, t: float) -> Values:
        """F a + G conj(a), of spin 1."""
        if not self._vector_potential:
            return ZERO
        if self._separated_coupling:
            return self._separated_coupling.at(t)
        return self._coupling(t, self.gauge(t))

    def gauge_terms(self) -> list[tuple[Source, Values, Values]] | None:
        """Each f(t), g and w such that the gauge coupling is Σ f g w, and its conjugate Σ f g conj(w).

        It is None unless the geometry is at rest, and A is made of formulas or modes that separate.
        """
        problem = self.problem
        if not problem.static_geometry or any(a.opaque or not a.terms() for a in problem.vector_potential):
            return None
        found = []
        for component, tangent in zip(problem.vector_potential, self._tangents(problem.start), strict=False):
            direction = self._coupling(problem.start, tangent)
            found += [(f, g.on(self.mesh, 0.0), direction) for f, g in component.terms() or ()]
        return found

    @cached_property
    def _separated_coupling(self) -> Separated | None:
        if all(a.static for a in self.problem.vector_potential):
            return None
        terms = self.gauge_terms()
        if terms is None or len(terms) > MOST_TERMS:
            return None
        return Separated([f for f, _, _ in terms], [g * direction for _, g, direction in terms])

    def _coupling(self, t: float, gauge: Values) -> Values:
        coupling = self.factor(t) * gauge
        if self.shape:
            coupling += self.shear(t) * gauge.conj()
        return coupling

    def _gauge(self, t: float) -> Values:
        if not self._vector_potential:
            return ZERO
        components = zip(self._vector_potential, self._tangents(t), strict=True)
        return sum((a.at(t) * tangent for a, tangent in components), start=ZERO)

    def _tangents(self, t: float) -> Iterable[Values]:
        """The Cartesian components of ðX."""
        return self.shape.tangents(t) if self.shape else self._fixed_tangents

    @cached_property
    def _fixed_tangents(self) -> tuple[Values, ...]:
        """ðX, where X is the point of a surface in space, or else of the unit sphere."""
        if self.problem.surface:
            return tuple(self._eth(x, 0.0) for x in self.problem.surface)
        return frame(self.mesh.theta, self.mesh.phi)

    def _eth(self, source: Source, t: float) -> Values:
        """ð of a scalar field, through its coefficients."""
        if source.uniform:
            return ZERO
        degree = self.mesh.band2 // 2
        # A formula's degree holds only if it is smooth, which sin(theta), say, is not.
        if isinstance(source, Modes) and source.degree is not None:
            degree = min(degree, source.degree)
        plan = self.mesh.plan(2 * degree)
        coefficients = eth_factor(plan.labels[0], 0) * source.project(self.mesh, t, plan.lmax2, 0)
        values: Values = plan.backward(coefficients[None], [2])[0]
        return values

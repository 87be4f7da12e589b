"""The prescribed fields on a mesh, as functions of time. What does not change is worked out once."""

from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import TypeVar

import numpy as np

from parswsh.dirac.packet import frame
from parswsh.dirac.problem import Problem
from parswsh.errors import InputError
from parswsh.harmonics.modes import eth_factor
from parswsh.prescribed.sources import Blend, Modes, Source, Values
from parswsh.transform.engine.mesh import Mesh

T = TypeVar("T")

InTime = Callable[[float], Values]
#: Something that is linear in a source at a time, such as its values on a mesh.
Image = Callable[[Source, float], Values]

_NOWHERE = np.zeros(())
#: Each term of a separated source keeps an array of the mesh's size.
_MOST_TERMS = 12


def remembered(at: Callable[[float], T], static: bool) -> Callable[[float], T]:
    """Keeps the latest result, since RK4 asks for each time twice. If nothing changes, one result serves all times."""
    latest = lru_cache(maxsize=1)(at)
    return lambda t: latest(0.0 if static else t)


@lru_cache(maxsize=8 * _MOST_TERMS)
def _amplitude_at(amplitude: Source, t: float) -> Values:
    """F and ðF ask for the same ones."""
    return amplitude.at(t, _NOWHERE, _NOWHERE)


class Separated:
    """The image of Σ f(t) g(x), from the images of the g, which are worked out once."""

    def __init__(self, terms: list[tuple[Source, Source]], image: Image, real: bool) -> None:
        images = np.array(np.broadcast_arrays(*(image(shape, 0.0) for _, shape in terms)), dtype=complex)
        self._shape, self._real, flat = images.shape[1:], real, images.reshape(len(terms), -1)
        present = np.flatnonzero(flat.any(axis=1))  # ð of a uniform term is zero
        self._amplitudes, flat = [terms[i][0] for i in present], flat[present]
        # Re(f g) = Re f Re g - Im f Im g, so a real field needs only real arithmetic.
        self._imaginary = np.flatnonzero(flat.imag.any(axis=1))
        self._rows = np.concatenate([flat.real, -flat.imag[self._imaginary]]) if real else flat

    def _sum(self, amplitudes: list[Values]) -> Values:
        weights = np.array(amplitudes, dtype=complex).ravel()
        if self._real:
            weights = np.concatenate([weights.real, weights.imag[self._imaginary]])
        elif not weights.imag.any():
            return np.asarray(weights.real @ self._rows.view(float)).view(complex).reshape(self._shape)
        return np.asarray(weights @ self._rows).reshape(self._shape)

    def at(self, t: float) -> Values:
        return self._sum([_amplitude_at(amplitude, 0.0 if amplitude.static else t) for amplitude in self._amplitudes])

    def rate_at(self, t: float) -> Values:
        return self._sum([_NOWHERE if f.static else f.rate_at(t, _NOWHERE, _NOWHERE) for f in self._amplitudes])


def _separated(source: Source, image: Image, real: bool) -> Separated | None:
    terms = None if source.static or source.uniform else source.terms()
    return Separated(terms, image, real) if terms and len(terms) <= _MOST_TERMS else None


def in_time(source: Source, image: Image) -> InTime:
    """t ↦ image(source, t), as cheaply as the source allows."""
    if separated := _separated(source, image, real=False):
        return remembered(separated.at, static=False)
    if isinstance(source, Blend):
        first, last = in_time(source.first, image), in_time(source.last, image)
        return lambda t: source.mix(t, first(t), last(t))
    return remembered(lambda t: image(source, t), source.static)


class RealField:
    """A real prescribed field and its time derivative, on this rank's rings. A uniform one is a single number."""

    def __init__(self, name: str, source: Source, mesh: Mesh) -> None:
        self._name, self._source, self._mesh = name, source, mesh
        self._separated = _separated(source, lambda shape, t: shape.on(mesh, t), real=True)
        self._largest = 1e-3
        self.at = remembered(self._separated.at if self._separated else self._values, source.static)

    def _values(self, t: float) -> Values:
        values = self._source.on(self._mesh, t)
        if self._source.opaque:
            self._mesh.team.on_each(lambda: self._check(t, values))
        return np.array(values.real)

    def _check(self, t: float, values: Values) -> None:
        """Samples taken beforehand prove nothing about a callable."""
        self._largest = max(self._largest, np.abs(values).max(initial=0))
        if not np.isfinite(values).all():
            flaw = "not finite"
        elif np.abs(values.imag).max(initial=0) > 1e-11 * self._largest:
            flaw = "complex"
        elif self._name == "geometry.factor" and (values.real <= 0).any():
            flaw = "not positive"
        else:
            return
        raise InputError(f"{self._name} is {flaw} at t = {t:.6g}. Change the callable, or end the run sooner.")

    def rate_at(self, t: float) -> Values:
        if self._source.static:
            return _NOWHERE
        if self._separated:
            return self._separated.rate_at(t)
        return np.real(self._source.rate_on(self._mesh, t))


class Geometry:
    """F, Ft, ðF, μ, V and a = A_θ - i A_φ on this rank's rings of a mesh. Evaluating any of them is collective."""

    def __init__(self, problem: Problem, mesh: Mesh) -> None:
        self._problem, self._mesh = problem, mesh
        factor, mass, potential, *self._vector = (RealField(*item, mesh) for item in problem.coefficients.items())
        self.factor, self.factor_rate, self.mass, self.potential = factor.at, factor.rate_at, mass.at, potential.at
        self.eth_factor = in_time(problem.factor, self._eth)
        self.gauge = remembered(self._gauge, all(source.static for source in problem.vector_potential))

    def _eth(self, source: Source, t: float) -> Values:
        if source.uniform:
            return _NOWHERE
        mesh = self._mesh
        # A formula's bound holds only if it is smooth, which sin(theta), say, is not.
        degree = source.degree if isinstance(source, Modes) and source.degree is not None else mesh.band2 // 2
        plan = mesh.plan(2 * min(degree, mesh.band2 // 2))
        coefficients = eth_factor(plan.labels[0], 0) * source.project(mesh, t, plan.lmax2, 0)
        values: Values = plan.backward(coefficients[None], [2])[0]
        return values

    @cached_property
    def _frame(self) -> tuple[Values, ...]:
        """ðX, where X is the point in space."""
        mesh, surface = self._mesh, self._problem.surface
        return tuple(self._eth(x, 0.0) for x in surface) if surface else frame(mesh.theta, mesh.phi)

    def _gauge(self, t: float) -> Values:
        return sum((a.at(t) * eth for a, eth in zip(self._vector, self._frame, strict=False)), start=_NOWHERE)

"""What every prescribed field offers, and the simplest kinds: a number, modes, a blend of two, and one held still."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import Any, Generic, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from parswsh.arrays import Complexes, Integers, Reals
from parswsh.errors import InputError
from parswsh.harmonics.modes import count_to
from parswsh.transform.engine.mesh import Mesh
from parswsh.transform.field import Field

T = TypeVar("T")

#: Real or complex values that broadcast against a grid. A uniform field gives one number.
Values = NDArray[Any]

#: What a field may ask of the geometry: the point in space, the outward normal and the curvatures.
GEOMETRY = ("x", "y", "z", "nx", "ny", "nz", "gauss_curvature", "mean_curvature")

#: The most terms f(t) g(x) into which a field is separated. Each keeps an array of the mesh's size, and more of them
#: would cost more than the formula itself.
MOST_TERMS = 24


class PerMesh(Generic[T]):
    """What a source keeps for each mesh, for as long as that mesh lives. A pickled copy starts empty."""

    def __init__(self) -> None:
        self._kept: WeakKeyDictionary[Mesh, T] = WeakKeyDictionary()

    def get(self, mesh: Mesh, make: Callable[[], T]) -> T:
        """What is kept for this mesh, which `make` gives the first time."""
        if mesh not in self._kept:
            self._kept[mesh] = make()
        return self._kept[mesh]

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return PerMesh, ()


class Source(ABC):
    """A field that the user gives, as a function of t, θ and φ.

    Its flags are proofs, from its form and never from samples: False or None only means that nothing is known.
    `at` and `rate_at` are local to a rank. `on` and `project` may be collective. Do not write to what they return.
    """

    static = True
    #: Whether it is linear in time, so that its extremes are at the ends of the run.
    linear = True
    uniform = False
    #: A degree above which it has no modes, if it is smooth at all.
    degree: int | None = None
    #: Whether it involves a Python callable, of which only the values can be known.
    opaque = False
    #: Those of `GEOMETRY` that it uses, and that are still the unit sphere's.
    geometry_names: frozenset[str] = frozenset()
    #: What may be wrong with the way it was given. Each is a sentence that follows the field's name.
    warnings: tuple[str, ...] = ()

    @abstractmethod
    def at(self, t: float, theta: Reals, phi: Reals) -> Values:
        """The values at some points. θ broadcasts against φ."""

    def rate_at(self, t: float, theta: Reals, phi: Reals) -> Values:
        """The time derivative."""
        return np.zeros(())

    def at_times(self, times: Reals, theta: Reals, phi: Reals) -> Values:
        """The values at an array of times, which broadcasts against the angles."""
        if self.static:
            return self.at(0.0, theta, phi)
        return time_by_time(self.at, times, theta, phi)

    def rate_at_times(self, times: Reals, theta: Reals, phi: Reals) -> Values:
        """The time derivative at an array of times."""
        if self.static:
            return np.zeros(())
        return time_by_time(self.rate_at, times, theta, phi)

    def on(self, mesh: Mesh, t: float) -> Values:
        """The values on this rank's rings."""
        return self.at(t, mesh.theta, mesh.phi)

    def rate_on(self, mesh: Mesh, t: float) -> Values:
        """The time derivative on this rank's rings."""
        return self.rate_at(t, mesh.theta, mesh.phi)

    def project(self, mesh: Mesh, t: float, lmax2: int, spin2: int) -> Complexes:
        """This rank's coefficients."""
        values = np.empty((1, *mesh.shape), dtype=complex)
        values[0] = self.on(mesh, t)
        coefficients: Complexes = mesh.plan(lmax2).forward(values, [spin2])[0]
        return coefficients

    def terms(self) -> list[tuple[Source, Source]] | None:
        """Each uniform f with its static g, such that the field is Σ f(t) g(x), or None if it does not separate.

        There are at most `MOST_TERMS`.
        """
        if self.static:
            return [(Constant(1.0), self)]
        if self.uniform:
            return [(self, Constant(1.0))]
        return None

    def on_surface(self, geometry: Mapping[str, Source]) -> Source:
        """The same field on another geometry than the unit sphere.

        `geometry` has a source for each name in `GEOMETRY`, which may depend on t. Only those that the field uses
        are looked up.
        """
        return self

    def with_breaks(self, breaks: Reals) -> Source:
        """The same field, whose rate beside each of a timeline's breaks is that of its own side.

        A formula's always is. A callable's comes from differences, which cannot tell the two sides of a kink.
        """
        return self

    def frozen(self, t: float) -> Source:
        """The static field that it is at one time."""
        return self if self.static else Frozen(self, t)

    def pieces(self) -> list[Source]:
        """The formulas, modes and callables that it is made of."""
        return [self]

    def fronts(self) -> list[tuple[Source, float]]:
        """Each real field u near whose zeros its form shows it to change, with the width in u of that change.

        The width is 0 for a step or a kink, and 1 for exp, tanh and the like.
        """
        return []

    @property
    def has_moving_jump(self) -> bool:
        """Whether its form shows a jump at a time that differs from place to place."""
        return False

    @property
    def has_seams(self) -> bool:
        """Whether it is built from something that is no smooth function at the poles or at φ = 0."""
        return False

    def flaw_at(self, t: float, theta: float, phi: float) -> str | None:
        """Why it is not finite, or not real, at a point, if that can be told."""
        return None


def time_by_time(function: Callable[[float, Reals, Reals], Values], times: Reals, theta: Reals, phi: Reals) -> Values:
    """A function that takes one time only, at an array of times that broadcasts against the angles."""
    times = np.asarray(times, dtype=float)
    if not times.ndim:
        return function(float(times), theta, phi)
    shape = np.broadcast(times, theta, phi).shape
    values = np.empty(shape, dtype=complex)
    times = times.reshape((1,) * (len(shape) - times.ndim) + times.shape)
    theta = np.broadcast_to(theta, shape)
    phi = np.broadcast_to(phi, shape)
    for t in np.unique(times).tolist():
        now = np.broadcast_to(times == t, shape)
        values[now] = function(t, theta[now], phi[now])
    return values if values.imag.any() else values.real.copy()


def supplied(geometry: Mapping[str, Source], names: Iterable[str]) -> dict[str, Source]:
    """The sources that a geometry has for some names. One that it lacks is refused."""
    found = {}
    for name in sorted(names, key=GEOMETRY.index):  # in the same order on every rank
        try:
            found[name] = geometry[name]
        except KeyError:
            raise InputError(f"{name} is not known on this geometry. Give the shape as geometry.shape.") from None
    return found


class Constant(Source):
    """The same number everywhere and always."""

    uniform = True
    degree = 0

    def __init__(self, value: complex) -> None:
        self.constant = value

    def at(self, t: float, theta: Reals, phi: Reals) -> Values:
        return np.asarray(self.constant)


class Modes(Source):
    """Coefficients, at their indices in storage order. Every rank holds them all."""

    def __init__(self, spin2: int, lmax2: int, indices: Integers, amplitudes: Complexes) -> None:
        self._spin2 = spin2
        self._lmax2 = lmax2
        self._indices = indices
        self._amplitudes = amplitudes
        self._values: PerMesh[Values] = PerMesh()
        self.degree = lmax2 // 2
        self.uniform = lmax2 == 0

    @staticmethod
    def dense(coefficients: Complexes, spin2: int, lmax2: int) -> Modes:
        """From all the coefficients up to lmax."""
        return Modes(spin2, lmax2, np.arange(count_to(lmax2)), np.asarray(coefficients, dtype=complex))

    @staticmethod
    def of(field: Field) -> Modes:
        """From a field. It is collective if the field is distributed."""
        return Modes.dense(field.all_coefficients(), round(2 * field.spin), round(2 * field.lmax))

    def coefficients(self, modes: range) -> Complexes:
        """Its coefficients at a run of indices."""
        coefficients = np.zeros(len(modes), dtype=complex)
        inside = (self._indices >= modes.start) & (self._indices < modes.stop)
        coefficients[self._indices[inside] - modes.start] = self._amplitudes[inside]
        return coefficients

    @cached_property
    def _field(self) -> Field:
        coefficients = self.coefficients(range(count_to(self._lmax2)))
        return Field.from_coefficients(coefficients, self._spin2 / 2, self._lmax2 / 2)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_field"}

    def at(self, t: float, theta: Reals, phi: Reals) -> Values:
        if self.uniform:
            return np.asarray(self._amplitudes.sum() / math.sqrt(4 * math.pi))
        return np.asarray(self._field.at(theta, phi))

    def on(self, mesh: Mesh, t: float) -> Values:
        if self.uniform:
            return super().on(mesh, t)
        return self._values.get(mesh, lambda: self._synthesised(mesh))

    def _synthesised(self, mesh: Mesh) -> Values:
        if self._lmax2 <= mesh.band2:
            plan = mesh.plan(self._lmax2)
            return np.asarray(plan.backward(self.coefficients(plan.modes)[None], [self._spin2])[0])
        # The mesh's transforms cannot hold all the modes, so they are summed at its points.
        return self.at(0.0, mesh.theta, mesh.phi) if mesh.shape[0] else np.zeros(mesh.shape, dtype=complex)

    def project(self, mesh: Mesh, t: float, lmax2: int, spin2: int) -> Complexes:
        return self.coefficients(mesh.plan(lmax2).modes)


class Blend(Source):
    """Goes linearly from one source at t = start to another at t = end."""

    static = False

    def __init__(self, first: Source, last: Source, start: float, end: float) -> None:
        self.first = first
        self.last = last
        self.start = start
        self.end = end
        self.linear = first.static and last.static
        self.uniform = first.uniform and last.uniform
        self.opaque = first.opaque or last.opaque
        self.geometry_names = first.geometry_names | last.geometry_names
        self.warnings = first.warnings + last.warnings
        if first.degree is not None and last.degree is not None:
            self.degree = max(first.degree, last.degree)

    def mix(self, t: float | Reals, first: Values, last: Values) -> Values:
        """The blend at t of anything that is linear in the two sources."""
        share = (t - self.start) / (self.end - self.start)
        return np.asarray((1 - share) * first + share * last)

    def _slope(self, first: Values, last: Values) -> Values:
        return np.asarray((last - first) / (self.end - self.start))

    def at(self, t: float, theta: Reals, phi: Reals) -> Values:
        return self.mix(t, self.first.at(t, theta, phi), self.last.at(t, theta, phi))

    def at_times(self, times: Reals, theta: Reals, phi: Reals) -> Values:
        return self.mix(times, self.first.at_times(times, theta, phi), self.last.at_times(times, theta, phi))

    def on(self, mesh: Mesh, t: float) -> Values:
        return self.mix(t, self.first.on(mesh, t), self.last.on(mesh, t))

    def rate_at(self, t: float, theta: Reals, phi: Reals) -> Values:
        return self.rate_at_times(np.asarray(t), theta, phi)

    def rate_at_times(self, times: Reals, theta: Reals, phi: Reals) -> Values:
        slope = self._slope(self.first.at_times(times, theta, phi), self.last.at_times(times, theta, phi))
        rates = [source.rate_at_times(times, theta, phi) for source in (self.first, self.last)]
        return np.asarray(slope + self.mix(times, *rates))

    def rate_on(self, mesh: Mesh, t: float) -> Values:
        slope = self._slope(self.first.on(mesh, t), self.last.on(mesh, t))
        return np.asarray(slope + self.mix(t, self.first.rate_on(mesh, t), self.last.rate_on(mesh, t)))

    def terms(self) -> list[tuple[Source, Source]] | None:
        first = self.first.terms()
        last = self.last.terms()
        if self.uniform or first is None or last is None or len(first) + len(last) > MOST_TERMS:
            return super().terms()
        nothing = Constant(0.0)
        fading = [(Blend(f, nothing, self.start, self.end), g) for f, g in first]
        growing = [(Blend(nothing, f, self.start, self.end), g) for f, g in last]
        return [*fading, *growing]

    def on_surface(self, geometry: Mapping[str, Source]) -> Source:
        return Blend(self.first.on_surface(geometry), self.last.on_surface(geometry), self.start, self.end)

    def pieces(self) -> list[Source]:
        return self.first.pieces() + self.last.pieces()

    def fronts(self) -> list[tuple[Source, float]]:
        return self.first.fronts() + self.last.fronts()

    @property
    def has_moving_jump(self) -> bool:
        return self.first.has_moving_jump or self.last.has_moving_jump

    @property
    def has_seams(self) -> bool:
        return self.first.has_seams or self.last.has_seams

    def flaw_at(self, t: float, theta: float, phi: float) -> str | None:
        return self.first.flaw_at(t, theta, phi) or self.last.flaw_at(t, theta, phi)


class Frozen(Source):
    """A source as it is at one time, whatever time it is asked for."""

    def __init__(self, source: Source, t: float) -> None:
        self._source = source
        self._t = t
        self.uniform = source.uniform
        self.degree = source.degree
        self.opaque = source.opaque
        self.geometry_names = source.geometry_names
        self.warnings = source.warnings

    def at(self, t: float, theta: Reals, phi: Reals) -> Values:
        return self._source.at(self._t, theta, phi)

    def on(self, mesh: Mesh, t: float) -> Values:
        return self._source.on(mesh, self._t)

    def on_surface(self, geometry: Mapping[str, Source]) -> Source:
        return Frozen(self._source.on_surface(geometry), self._t)

    def fronts(self) -> list[tuple[Source, float]]:
        return [(u.frozen(self._t), width) for u, width in self._source.fronts()]

    @property
    def has_seams(self) -> bool:
        return self._source.has_seams

    def flaw_at(self, t: float, theta: float, phi: float) -> str | None:
        return self._source.flaw_at(self._t, theta, phi)

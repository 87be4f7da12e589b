"""What every prescribed field offers, and the simplest kinds: a number, modes, and a blend of two others."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Generic, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from parswsh.arrays import Complexes, Integers, Reals
from parswsh.harmonics.modes import count_to
from parswsh.transform.engine.mesh import Mesh
from parswsh.transform.field import Field

T = TypeVar("T")

#: Real or complex values that broadcast against a grid. A uniform field gives one number.
Values = NDArray[Any]


class PerMesh(Generic[T]):
    """What a source keeps for each mesh, for as long as that mesh lives. A pickled copy starts empty."""

    def __init__(self) -> None:
        self._kept: WeakKeyDictionary[Mesh, T] = WeakKeyDictionary()

    def get(self, mesh: Mesh, make: Callable[[], T]) -> T:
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

    @abstractmethod
    def at(self, t: float, theta: Reals, phi: Reals) -> Values:
        """The values at some points. θ broadcasts against φ."""

    def rate_at(self, t: float, theta: Reals, phi: Reals) -> Values:
        """The time derivative."""
        return np.zeros(())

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
        """Pairs of a uniform f and a static g such that the field is Σ f(t) g(x), or None if it does not separate."""
        if self.uniform and not self.static:
            return [(self, Constant(1.0))]
        return [(Constant(1.0), self)] if self.static else None

    def on_surface(self, place: Sequence[Source]) -> Source:
        """The same field, with the x, y and z of its formulas given by three static sources."""
        return self

    def pieces(self) -> list[Source]:
        """The formulas, modes and callables that it is made of."""
        return [self]

    @property
    def has_moving_jump(self) -> bool:
        """Whether it may jump at a time that differs from place to place."""
        return False

    def flaw_at(self, t: float, theta: float, phi: float) -> str | None:
        """Why it is not finite, or not real, at a point, if that can be told."""
        return None


class Constant(Source):
    """The same number everywhere and always."""

    uniform, degree = True, 0

    def __init__(self, value: complex) -> None:
        self.constant = value

    def at(self, t: float, theta: Reals, phi: Reals) -> Values:
        return np.asarray(self.constant)


class Modes(Source):
    """Coefficients, at their indices in storage order. Every rank holds them all."""

    def __init__(self, spin2: int, lmax2: int, indices: Integers, amplitudes: Complexes) -> None:
        self._spin2, self._lmax2, self._indices, self._amplitudes = spin2, lmax2, indices, amplitudes
        self.degree, self.uniform = lmax2 // 2, lmax2 == 0
        self._values: PerMesh[Values] = PerMesh()

    @classmethod
    def dense(cls, coefficients: Complexes, spin2: int, lmax2: int) -> Modes:
        """From all the coefficients up to lmax."""
        return cls(spin2, lmax2, np.arange(count_to(lmax2)), np.asarray(coefficients, dtype=complex))

    @classmethod
    def of(cls, field: Field) -> Modes:
        """From a field. It is collective if the field is distributed."""
        return cls.dense(field.all_coefficients(), round(2 * field.spin), round(2 * field.lmax))

    def _among(self, modes: range) -> Complexes:
        coefficients = np.zeros(len(modes), dtype=complex)
        inside = (self._indices >= modes.start) & (self._indices < modes.stop)
        coefficients[self._indices[inside] - modes.start] = self._amplitudes[inside]
        return coefficients

    @cached_property
    def _field(self) -> Field:
        return Field.from_coefficients(self._among(range(count_to(self._lmax2))), self._spin2 / 2, self._lmax2 / 2)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_field"}

    def at(self, t: float, theta: Reals, phi: Reals) -> Values:
        if self.uniform:
            return np.asarray(self._amplitudes.sum() / math.sqrt(4 * math.pi))
        return np.asarray(self._field.at(theta, phi))

    def on(self, mesh: Mesh, t: float) -> Values:
        return super().on(mesh, t) if self.uniform else self._values.get(mesh, lambda: self._synthesised(mesh))

    def _synthesised(self, mesh: Mesh) -> Values:
        values: Values
        if self._lmax2 <= mesh.band2:
            plan = mesh.plan(self._lmax2)
            values = plan.backward(self._among(plan.modes)[None], [self._spin2])[0]
        else:  # every few points of a finer grid that holds all the modes
            gaps, longitudes = mesh.grid.n_theta - 1, mesh.grid.n_phi
            down, across = -(-(self._lmax2 + 5) // (2 * gaps)), -(-(self._lmax2 + 1) // longitudes)
            rings = np.rint(mesh.theta[:, 0] / np.pi * gaps).astype(int)
            values = self._field.values(down * gaps + 1, across * longitudes)[down * rings, ::across].copy()
        return values

    def project(self, mesh: Mesh, t: float, lmax2: int, spin2: int) -> Complexes:
        return self._among(mesh.plan(lmax2).modes)


class Blend(Source):
    """Goes linearly from one source at t = start to another at t = end."""

    static = False

    def __init__(self, first: Source, last: Source, start: float, end: float) -> None:
        self.first, self.last, self.start, self.end = first, last, start, end
        self.linear = first.static and last.static
        self.uniform = first.uniform and last.uniform
        self.opaque = first.opaque or last.opaque
        self.degree = None if first.degree is None or last.degree is None else max(first.degree, last.degree)

    def mix(self, t: float, first: Values, last: Values) -> Values:
        share = (t - self.start) / (self.end - self.start)
        return np.asarray((1 - share) * first + share * last)

    def _rate(self, t: float, values: list[Values], rates: list[Values]) -> Values:
        return np.asarray((values[1] - values[0]) / (self.end - self.start) + self.mix(t, *rates))

    def at(self, t: float, theta: Reals, phi: Reals) -> Values:
        return self.mix(t, self.first.at(t, theta, phi), self.last.at(t, theta, phi))

    def on(self, mesh: Mesh, t: float) -> Values:
        return self.mix(t, self.first.on(mesh, t), self.last.on(mesh, t))

    def rate_at(self, t: float, theta: Reals, phi: Reals) -> Values:
        ends = self.first, self.last
        return self._rate(t, [end.at(t, theta, phi) for end in ends], [end.rate_at(t, theta, phi) for end in ends])

    def rate_on(self, mesh: Mesh, t: float) -> Values:
        ends = self.first, self.last
        return self._rate(t, [end.on(mesh, t) for end in ends], [end.rate_on(mesh, t) for end in ends])

    def terms(self) -> list[tuple[Source, Source]] | None:
        first, last, nothing = self.first.terms(), self.last.terms(), Constant(0.0)
        if self.uniform or first is None or last is None:
            return super().terms()
        fading: list[tuple[Source, Source]] = [(Blend(f, nothing, self.start, self.end), g) for f, g in first]
        return fading + [(Blend(nothing, f, self.start, self.end), g) for f, g in last]

    def on_surface(self, place: Sequence[Source]) -> Source:
        return Blend(self.first.on_surface(place), self.last.on_surface(place), self.start, self.end)

    def pieces(self) -> list[Source]:
        return self.first.pieces() + self.last.pieces()

    @property
    def has_moving_jump(self) -> bool:
        return self.first.has_moving_jump or self.last.has_moving_jump

    def flaw_at(self, t: float, theta: float, phi: float) -> str | None:
        return self.first.flaw_at(t, theta, phi) or self.last.flaw_at(t, theta, phi)

"""Fields that the user prescribes: the conformal factor, the mass, the potential and the initial data."""

import inspect
import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from parswsh.arrays import Complexes, Integers, Reals
from parswsh.harmonics.modes import count_to
from parswsh.transform.field import Field
from parswsh.transform.mesh import Mesh
from parswsh.transform.plan import Plan

#: Real or complex values that broadcast against a grid. A uniform field gives one number.
Values = NDArray[Any]


class Source(ABC):
    static = True
    #: Whether it is linear in time, so that its extremes are at the ends of the run.
    linear = True
    uniform = False
    #: A degree above which it has no modes, if it is smooth at all; or None where there is no such bound.
    degree: int | None = None

    @abstractmethod
    def at(self, t: float, theta: Reals, phi: Reals) -> Values: ...

    def rate_at(self, t: float, theta: Reals, phi: Reals) -> Values:
        """The time derivative."""
        return np.zeros(())

    def on(self, mesh: Mesh, t: float) -> Values:
        return self.at(t, mesh.theta, mesh.phi)

    def project(self, mesh: Mesh, t: float, lmax2: int, spin2: int) -> Complexes:
        """This rank's coefficients."""
        values = np.empty((1, *mesh.shape), dtype=complex)
        values[0] = self.on(mesh, t)
        coefficients: Complexes = mesh.plan(lmax2).forward(values, [spin2])[0]
        return coefficients


class Modes(Source):
    """A few coefficients, at their indices in storage order."""

    def __init__(self, spin2: int, lmax2: int, indices: Integers, amplitudes: Complexes) -> None:
        self._spin2, self._lmax2, self._indices, self._amplitudes = spin2, lmax2, indices, amplitudes
        self.degree, self.uniform = lmax2 // 2, lmax2 == 0

    def _among(self, modes: range) -> Complexes:
        coefficients = np.zeros(len(modes), dtype=complex)
        inside = (self._indices >= modes.start) & (self._indices < modes.stop)
        coefficients[self._indices[inside] - modes.start] = self._amplitudes[inside]
        return coefficients

    def at(self, t: float, theta: Reals, phi: Reals) -> Values:
        coefficients = self._among(range(count_to(self._lmax2)))
        if self.uniform:
            return np.asarray(coefficients[0] / math.sqrt(4 * math.pi))
        return Field.from_coefficients(coefficients, self._spin2 / 2, self._lmax2 / 2).at(theta, phi)

    def on(self, mesh: Mesh, t: float) -> Values:
        if self.uniform:
            return super().on(mesh, t)
        plan: Plan = mesh.plan(self._lmax2)
        values: Values = plan.backward(self._among(plan.modes)[None], [self._spin2])[0]
        return values

    def project(self, mesh: Mesh, t: float, lmax2: int, spin2: int) -> Complexes:
        return self._among(mesh.plan(lmax2).modes)


class Blend(Source):
    """Goes linearly from one source at t = 0 to another at t = end."""

    static = False

    def __init__(self, first: Source, last: Source, end: float) -> None:
        self.first, self.last, self.end = first, last, end
        self.linear = first.static and last.static
        self.uniform = first.uniform and last.uniform
        self.degree = None if first.degree is None or last.degree is None else max(first.degree, last.degree)

    def mix(self, t: float, first: Values, last: Values) -> Values:
        return (1 - t / self.end) * first + t / self.end * last

    def at(self, t: float, theta: Reals, phi: Reals) -> Values:
        return self.mix(t, self.first.at(t, theta, phi), self.last.at(t, theta, phi))

    def on(self, mesh: Mesh, t: float) -> Values:
        return self.mix(t, self.first.on(mesh, t), self.last.on(mesh, t))

    def rate_at(self, t: float, theta: Reals, phi: Reals) -> Values:
        rate: Values = (self.last.at(t, theta, phi) - self.first.at(t, theta, phi)) / self.end
        return rate + self.mix(t, self.first.rate_at(t, theta, phi), self.last.rate_at(t, theta, phi))


class Function(Source):
    """A Python callable of (theta, phi), or of (t, theta, phi), used between t = 0 and `end`.

    Its time derivative comes from an imaginary step in t, which is exact to round-off for anything that
    NumPy can continue to complex t. Otherwise it is a sixth-order difference.
    """

    _PROBE = (np.array([[0.7], [2.1]]), np.array([0.4, 3.9]))

    def __init__(self, function: Callable[..., Any], end: float) -> None:
        parameters = inspect.signature(function).parameters.values()
        positional = [p for p in parameters if p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD]
        if len(positional) not in (2, 3):
            raise TypeError("it must take (theta, phi) or (t, theta, phi)")
        self.static = self.linear = len(positional) == 2
        self._function, self._end = function, end
        self.uniform = all(self.at(t, *self._PROBE).ndim == 0 for t in np.linspace(0, end, 5))
        self._analytic = not self.static and self._continues_to_complex_time()

    def at(self, t: complex, theta: Reals, phi: Reals) -> Values:
        angles = [np.array(angle) for angle in np.broadcast_arrays(theta, phi)]
        with np.errstate(all="ignore"):
            values = np.asarray(self._function(*angles) if self.static else self._function(np.asarray(t)[()], *angles))
        return 1.0 * (np.broadcast_to(values, angles[0].shape) if values.ndim else values)

    def rate_at(self, t: float, theta: Reals, phi: Reals) -> Values:
        if self.static:
            return np.zeros(())
        return (self._complex_step if self._analytic else self._difference)(t, theta, phi)

    def _complex_step(self, t: float, theta: Reals, phi: Reals) -> Values:
        return np.asarray(np.imag(self.at(t + 1e-100j, theta, phi)) * 1e100)

    def _difference(self, t: float, theta: Reals, phi: Reals) -> Values:
        h = self._end / 8192
        gaps = [self.at(t + k * h, theta, phi) - self.at(t - k * h, theta, phi) for k in (1, 2, 3)]
        return np.asarray((45 * gaps[0] - 9 * gaps[1] + gaps[2]) / (60 * h))

    def _continues_to_complex_time(self) -> bool:
        times = self._end * (np.arange(16) + 0.382) / 16
        try:
            with warnings.catch_warnings(action="error"):
                exact = [self._complex_step(t, *self._PROBE) for t in times]
        except Exception:  # whatever the user's code raises for a complex t
            return False
        return all(
            np.allclose(e, self._difference(t, *self._PROBE), 1e-7, 1e-9) for t, e in zip(times, exact, strict=True)
        )

    def fingerprint(self) -> str:
        """Its name and a few digits of its values, by which a resumed run tells it from another."""
        total = sum(np.abs(self.at(t, *self._PROBE) + 1 + 1j).sum() for t in np.linspace(0, self._end, 4))
        return f"{getattr(self._function, '__name__', type(self._function).__name__)} {total:.9g}"


class Packet(Source):
    """A von Mises–Fisher density about x₀, in a phase that makes it symmetric about x₀ and carries no current."""

    def __init__(self, theta: float, phi: float, kappa: float, spin2: int) -> None:
        self._theta, self._phi, self._kappa, self._spin2 = theta, phi, kappa, spin2

    def at(self, t: float, theta: Reals, phi: Reals) -> Values:
        # u ∝ Σ_m conj(½Y_½m(x₀)) ½Y_½m(x), and |u| = cos(γ/2) at an angle γ from x₀.
        turn = np.exp(0.5j * (phi - self._phi))
        u = np.cos(theta / 2) * math.cos(self._theta / 2) * turn + np.sin(theta / 2) * math.sin(self._theta / 2) / turn
        phase = np.exp(1j * self._spin2 * np.angle(u)) * ((np.abs(u) > 1e-14) | (self._spin2 == 0))
        peak = self._kappa / -math.expm1(-2 * self._kappa) / (2 * math.pi) if self._kappa else 1 / (4 * math.pi)
        values: Values = math.sqrt(peak) * np.exp(self._kappa * (np.abs(u) ** 2 - 1)) * phase
        return values

"""A prescribed field as a function of time, at the least cost that its form allows."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import TypeVar

import numpy as np

from parswsh.errors import InputError
from parswsh.prescribed.sources import MOST_TERMS, Blend, Source, Values
from parswsh.transform.engine.mesh import Mesh

T = TypeVar("T")

InTime = Callable[[float], Values]
#: Something that is linear in a source at a time, such as its values on a mesh.
Image = Callable[[Source, float], Values]

#: A field that vanishes. It also serves as the angles of a uniform field, which has no use for them.
ZERO = np.zeros(())

#: A callable counts as complex if its imaginary part exceeds this share of the largest value that it has had.
_IMAGINARY_NOISE = 1e-11
#: Where a field has only been passing through zero, its round-off is judged against this size.
_LEAST_SIZE = 1e-3


def remembered(at: Callable[[float], T], static: bool) -> Callable[[float], T]:
    """Keeps the latest result, since RK4 asks for each time twice. If nothing changes, one result serves all times."""
    latest = lru_cache(maxsize=1)(at)
    if static:
        return lambda t: latest(0.0)
    return latest


class Separated:
    """Σ f(t) g, for some uniform fields f and some arrays g that broadcast, or with `real` the real part of that."""

    def __init__(self, amplitudes: Sequence[Source], profiles: Sequence[Values], real: bool = False) -> None:
        stacked = np.array(np.broadcast_arrays(*profiles), dtype=complex)
        self._shape = stacked.shape[1:]
        self._real = real

        # A profile that vanishes, as ð of a uniform term does, need not be added.
        rows = stacked.reshape(len(profiles), stacked[0].size)
        present = np.flatnonzero(rows.any(axis=1))
        rows = rows[present]
        self._amplitudes = [amplitudes[index] for index in present.tolist()]

        # Most amplitudes are real, and then so is the arithmetic. Otherwise Re(f g) = Re f Re g - Im f Im g.
        self._real_rows = rows.real.copy() if real else rows.view(float)
        self._imaginary_rows = rows.imag.copy() if real and rows.imag.any() else None

    def at(self, t: float) -> Values:
        """The sum at a time."""
        return self._sum([_amplitude_at(f, 0.0 if f.static else t) for f in self._amplitudes])

    def rate_at(self, t: float) -> Values:
        """Its time derivative."""
        return self._sum([0.0 if f.static else f.rate_at(t, ZERO, ZERO).item() for f in self._amplitudes])

    def _sum(self, amplitudes: list[complex]) -> Values:
        weights = np.array(amplitudes)
        is_complex = weights.dtype.kind == "c"
        total: Values
        if self._real:
            total = weights.real @ self._real_rows
            if is_complex and self._imaginary_rows is not None:
                total -= weights.imag @ self._imaginary_rows
        elif is_complex:
            total = weights @ self._real_rows.view(complex)
        else:
            total = (weights @ self._real_rows).view(complex)
        return total.reshape(self._shape)


@lru_cache(maxsize=8 * MOST_TERMS)
def _amplitude_at(amplitude: Source, t: float) -> complex:
    """The f(t) of a term. It is kept, since F and ðF ask for the same ones."""
    value: complex = amplitude.at(t, ZERO, ZERO).item()
    return value


def _separated(source: Source, image: Image, real: bool) -> Separated | None:
    """The image as a sum of terms, for a source that varies in both space and time and separates."""
    if source.static or source.uniform:
        return None
    terms = source.terms()
    if not terms:
        return None
    return Separated([f for f, _ in terms], [image(g, 0.0) for _, g in terms], real)


def in_time(source: Source, image: Image) -> InTime:
    """t ↦ image(source, t), as cheaply as the source allows."""
    separated = _separated(source, image, real=False)
    if separated:
        return remembered(separated.at, static=False)
    if isinstance(source, Blend):
        first = in_time(source.first, image)
        last = in_time(source.last, image)
        return lambda t: source.mix(t, first(t), last(t))
    return remembered(lambda t: image(source, t), source.static)


class RealField:
    """A real prescribed field and its time derivative, on this rank's rings. A uniform one is a single number."""

    def __init__(self, name: str, source: Source, mesh: Mesh) -> None:
        self._name = name
        self._source = source
        self._mesh = mesh
        self._separated = _separated(source, lambda shape, t: shape.on(mesh, t), real=True)
        self._largest = _LEAST_SIZE
        #: The values at a time.
        self.at = remembered(self._separated.at if self._separated else self._values, source.static)

    def rate_at(self, t: float) -> Values:
        """The time derivative."""
        if self._source.static:
            return ZERO
        if self._separated:
            return self._separated.rate_at(t)
        return np.real(self._source.rate_on(self._mesh, t))

    def _values(self, t: float) -> Values:
        values = self._source.on(self._mesh, t)
        if self._source.opaque:
            self._mesh.team.on_each(lambda: self._check(t, values))
        return np.array(values.real)

    def _check(self, t: float, values: Values) -> None:
        """Refuses a callable's values if they cannot be right. The samples taken beforehand prove nothing."""
        self._largest = max(self._largest, np.abs(values).max(initial=0))
        if not np.isfinite(values).all():
            flaw = "not finite"
        elif np.abs(values.imag).max(initial=0) > _IMAGINARY_NOISE * self._largest:
            flaw = "complex"
        elif self._name == "geometry.factor" and (values.real <= 0).any():
            flaw = "not positive"
        else:
            return
        raise InputError(f"{self._name} is {flaw} at t = {t:.6g}. Change the callable, or end the run sooner.")

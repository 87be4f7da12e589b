"""A field without its degrees above some limit, for one that reaches far beyond what can couple the modes of a run.

Sampled on a small grid, such a field would alias. So each of its static shapes is expanded once, on a grid that holds
it, and only the low modes are kept.
"""

import math

import numpy as np

from parswsh.arrays import Complexes, Reals
from parswsh.harmonics.modes import count_to
from parswsh.prescribed.ladder import bands, expand
from parswsh.prescribed.sources import Modes, Source, Values
from parswsh.transform.engine.mesh import Mesh

#: No shape is expanded on a narrower band than the first, nor on a wider one than the last unless the limit needs it.
_FIRST_BAND = 64
_LAST_BAND = 1536

_NOWHERE = np.zeros(())


class Truncated(Source):
    """Σ f(t) g(x), in which every g has been cut at one degree."""

    def __init__(self, whole: Source, terms: list[tuple[Source, Source]], dropped: list[float]) -> None:
        self._terms = terms
        #: The root mean square of what each g has lost.
        self._dropped = dropped
        self.static = whole.static
        self.linear = whole.linear
        self.warnings = whole.warnings
        self.opaque = any(f.opaque for f, _ in terms)
        self.degree = max(g.degree or 0 for _, g in terms)

    def remainder(self, t: float) -> float:
        """A bound on the root mean square, over the sphere, of what was dropped."""
        amplitudes = [abs(f.at(t, _NOWHERE, _NOWHERE)) for f, _ in self._terms]
        return float(np.dot(amplitudes, self._dropped))

    def at(self, t: float, theta: Reals, phi: Reals) -> Values:
        return self.at_times(np.asarray(t), theta, phi)

    def rate_at(self, t: float, theta: Reals, phi: Reals) -> Values:
        return self.rate_at_times(np.asarray(t), theta, phi)

    def at_times(self, times: Reals, theta: Reals, phi: Reals) -> Values:
        return np.asarray(sum(f.at_times(times, _NOWHERE, _NOWHERE) * g.at(0.0, theta, phi) for f, g in self._terms))

    def rate_at_times(self, times: Reals, theta: Reals, phi: Reals) -> Values:
        rates = [f.rate_at_times(times, _NOWHERE, _NOWHERE) * g.at(0.0, theta, phi) for f, g in self._terms]
        return np.asarray(sum(rates))

    def on(self, mesh: Mesh, t: float) -> Values:
        return np.asarray(sum(f.on(mesh, t) * g.on(mesh, 0.0) for f, g in self._terms))

    def rate_on(self, mesh: Mesh, t: float) -> Values:
        return np.asarray(sum(f.rate_on(mesh, t) * g.on(mesh, 0.0) for f, g in self._terms))

    def project(self, mesh: Mesh, t: float, lmax2: int, spin2: int) -> Complexes:
        return np.asarray(sum(f.on(mesh, t) * g.project(mesh, 0.0, lmax2, spin2) for f, g in self._terms))

    def terms(self) -> list[tuple[Source, Source]]:
        return self._terms

    def pieces(self) -> list[Source]:
        return [piece for f, _ in self._terms for piece in f.pieces()]


def truncated(source: Source, degree: int) -> Truncated | None:
    """A field of spin 0 with only its modes up to a degree, or None if it does not separate.

    It works on one process, and the result can be pickled.
    """
    terms = source.terms()
    if terms is None:
        return None
    kept = []
    dropped = []
    for f, g in terms:
        shape, loss = _cut(g, degree)
        kept.append((f, shape))
        dropped.append(loss)
    return Truncated(source, kept, dropped)


def _cut(shape: Source, degree: int) -> tuple[Source, float]:
    """A static field up to a degree, and the root mean square of the rest."""
    if shape.degree is not None and shape.degree <= degree and not shape.has_seams:
        return shape, 0.0
    if isinstance(shape, Modes):
        coefficients = shape.coefficients(range(count_to(2 * (shape.degree or 0))))
    else:
        # A power of degree n, such as zⁿ, is about 1/sqrt(n) wide, and must not fall between the first samples.
        first = max(_FIRST_BAND, 2 * degree, 4 * math.isqrt(shape.degree or 0))
        last = max(_LAST_BAND, 2 * degree)
        if shape.degree is not None and not shape.has_seams:
            last = min(last, shape.degree)
        ladder = bands(first, last)
        coefficients = expand(lambda mesh: [(shape.on(mesh, 0.0), 0)], ladder).fields[0].coefficients
    count = count_to(2 * degree)
    loss = float(np.linalg.norm(coefficients[count:])) / math.sqrt(4 * math.pi)
    return Modes.dense(coefficients[:count].copy(), 0, 2 * degree), loss

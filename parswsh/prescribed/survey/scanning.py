"""The panels in time of a callable, of which only samples can be had."""

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from parswsh.arrays import Reals
from parswsh.prescribed.sources import Source
from parswsh.prescribed.survey.sampling import probe_mesh

#: A feature that lasts a 500th of the run holds at least one of so many samples.
_SAMPLES = 1024
#: A fit to fewer samples than this would prove nothing.
_FEWEST = 16
_DEGREE, _TOLERANCE = 8, 1e-10


def scan(source: Source, start: float, end: float) -> tuple[Reals, Reals]:
    """The edges of panels in which a polynomial follows all the samples, and [from, to] of those in which none does.

    The whole probe mesh is sampled at irregular times, which no oscillation can alias. Each sample is boiled down to a
    few random sums, which any point's value moves.
    """
    mesh, random = probe_mesh(), np.random.default_rng(0)
    shares = (np.arange(_SAMPLES + 1) + random.uniform(-0.3, 0.3, _SAMPLES + 1)) / _SAMPLES
    # The samples on which panels meet stay where they are, so that neighbours share one.
    shares[::_FEWEST] = np.linspace(0, 1, _SAMPLES // _FEWEST + 1)
    times = np.append(start + (end - start) * shares[:-1], end)
    weights = random.normal(size=(4, mesh.shape[0] * mesh.shape[1]))
    sums, size = np.empty((len(times), len(weights))), 0.0
    for row, t in zip(sums, times.tolist(), strict=True):
        values = np.broadcast_to(source.at(t, mesh.theta, mesh.phi).real, mesh.shape).ravel()
        row[:], size = weights @ values, max(size, float(np.linalg.norm(values)))

    edges, unresolved, pending = [end], [], [(0, _SAMPLES)]
    while pending:
        first, last = pending.pop()
        inside = slice(first, last + 1)
        basis = np.linalg.qr(chebvander(np.interp(times[inside], times[[first, last]], [-1, 1]), _DEGREE))[0]
        fits = np.abs(sums[inside] - basis @ (basis.T @ sums[inside])).max() <= _TOLERANCE * size
        if not fits and last - first > _FEWEST:
            pending += [(first, (first + last) // 2), ((first + last) // 2, last)]
            continue
        edges.append(times[first])
        if not fits:
            unresolved.append(times[[first, last]])
    return np.sort(edges), np.reshape(unresolved, (-1, 2))

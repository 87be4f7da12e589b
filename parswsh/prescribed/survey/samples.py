"""Following a field through a run, on the times and points that `sampling` describes."""

import operator
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from parswsh.arrays import Reals
from parswsh.prescribed.formula.hot_spots import SCATTERED, telling_points
from parswsh.prescribed.formula.source import Formula
from parswsh.prescribed.sources import Source, Values
from parswsh.prescribed.survey.sampling import PROBE_DEGREE, offset_grid, probe_mesh
from parswsh.prescribed.survey.timeline import Timeline
from parswsh.transform.engine.mesh import Mesh

#: The whole probe mesh is sampled at so many even times, and at up to so many more where the panels crowd.
_MESH_TIMES = 18
#: Each panel is sampled at so many times on the telling points.
_TIMES_PER_PANEL = 4
#: A callable has no panels. It is sampled at so many even times, which shows what lasts a 500th of the run.
_OPAQUE_TIMES, _OPAQUE_GRID = 1025, offset_grid(16, 31, 0.43, 0.11)
#: No mesh is made for a proven degree above this.
_HIGHEST_MEASURED = 1024


class Sample(NamedTuple):
    """One value of a field, with when and where it was taken."""

    value: Any
    t: float
    theta: float
    phi: float


@dataclass(frozen=True)
class Samples:
    """Values, and the t, θ and φ of each, all of which broadcast."""

    values: Values
    t: Any
    theta: Reals
    phi: Reals

    def where(self, score: Values) -> Sample:
        """The sample at which a function of the values is largest."""
        index = (0, 0, 0, *np.unravel_index(score.argmax(), score.shape))
        value, t, theta, phi = (
            array[tuple(map(operator.mod, index[len(index) - array.ndim :], array.shape))]
            for array in map(np.asarray, (self.values, self.t, self.theta, self.phi))
        )
        return Sample(value, float(t), float(theta), float(phi))

    def by_time(self) -> Values:
        """The values as [time, point]."""
        return np.broadcast_to(self.values, np.broadcast(self.values, self.t).shape).reshape(len(self.t), -1)


_SAMPLED_CALLABLES: WeakKeyDictionary[Timeline, dict[Source, Samples]] = WeakKeyDictionary()


def mesh_for(source: Source) -> Mesh:
    """The shared mesh, or a finer one for a field that is known to need it."""
    degree = source.degree or 0
    return probe_mesh(max(degree + 8, PROBE_DEGREE) if degree <= _HIGHEST_MEASURED else PROBE_DEGREE)


def even_times(source: Source, timeline: Timeline) -> Reals:
    return np.linspace(timeline.start, timeline.end, 1 if source.static else 2 if source.linear else _MESH_TIMES)


def mesh_times(source: Source, timeline: Timeline) -> Reals:
    """The few times at which a field is sampled on the whole probe mesh."""
    middles = (timeline.edges[1:] + timeline.edges[:-1]) / 2
    crowded = middles[np.linspace(0, len(middles) - 1, 0 if source.linear else _MESH_TIMES).astype(int)]
    return np.union1d(even_times(source, timeline), crowded)


def all_times(source: Source, timeline: Timeline) -> Reals:
    """Times that show everything that a field does."""
    if source.linear:
        return even_times(source, timeline)
    edges = timeline.edges
    inside = edges[:-1, None] + np.diff(edges)[:, None] * np.arange(_TIMES_PER_PANEL) / _TIMES_PER_PANEL
    even = np.linspace(edges[0], edges[-1], _OPAQUE_TIMES if source.opaque else 2)
    if source.opaque and not any(isinstance(piece, Formula) for piece in source.pieces()):
        return even  # the panels are those of other fields
    return np.unique(np.clip(np.concatenate([inside.ravel(), even, timeline.breaks.ravel()]), edges[0], edges[-1]))


def on_mesh(source: Source, mesh: Mesh, t: float) -> Samples:
    return Samples(source.on(mesh, t), t, mesh.theta, mesh.phi)


def sampled(source: Source, times: Reals, theta: Reals, phi: Reals) -> Samples:
    """A field at each of some times, on points that broadcast to [time, row, column]."""
    if source.opaque and not isinstance(source, Formula):  # only a callable needs its times one by one
        values = np.empty((len(times), *np.broadcast(theta, phi).shape), dtype=complex)
        for row, t in zip(values, times, strict=True):
            row[...] = source.at(t, theta, phi)
        values = values if values.imag.any() else values.real.copy()
    else:
        values = source.at_times(times[:, None, None], theta, phi)
    return Samples(values, times[:, None, None], theta, phi)


def through_the_run(source: Source, timeline: Timeline) -> Iterable[Samples]:
    """A field at all its times, on the points that tell most about it. A callable is sampled once for all checks."""
    if not source.opaque:
        return _in_batches(source, all_times(source, timeline))
    kept = _SAMPLED_CALLABLES.setdefault(timeline, {})
    if source not in kept:
        kept[source] = sampled(source, all_times(source, timeline), *_OPAQUE_GRID)
    return [kept[source]]


def _in_batches(source: Source, times: Reals) -> Iterator[Samples]:
    roots = [piece.outline(times[0]) for piece in source.pieces() if isinstance(piece, Formula) and not piece.uniform]
    size = 2**16 if source.uniform else 512
    for first in range(0, max(len(times) - 1, 1), size):
        some = times[first : first + size + 1]
        for theta, phi in [telling_points(root, some[:, None]) for root in roots] or [SCATTERED]:
            yield sampled(source, some, theta[..., None], phi[..., None])

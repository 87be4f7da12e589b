"""Following a field through a run, on the times and points that `sampling` describes."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from parswsh.arrays import Reals
from parswsh.prescribed.formula.hot_spots import SCATTERED, telling_points
from parswsh.prescribed.formula.source import Formula
from parswsh.prescribed.sources import Source, Values
from parswsh.prescribed.survey.record import COARSE_GRID
from parswsh.prescribed.survey.sampling import PROBE_DEGREE, probe_mesh
from parswsh.prescribed.survey.timeline import Timeline
from parswsh.transform.engine.mesh import Mesh

#: The whole probe mesh is sampled at so many even times, and at up to so many more where the panels crowd.
_MESH_TIMES = 18
#: Each panel is sampled at so many times on the telling points...
_TIMES_PER_PANEL = 4
#: ...in batches of so many times, which keeps the arrays small.
_BATCH_IN_SPACE = 512
_BATCH_UNIFORM = 2**16
#: No mesh is made for a proven degree above the first, nor above the second if the field does not separate, and so
#: needs a transform at each of its times.
_HIGHEST_MEASURED = 1024
_HIGHEST_AT_MANY_TIMES = 192
#: A mesh has so many degrees to spare, in which seams show.
_SPARE_DEGREES = 8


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
        index = np.unravel_index(score.argmax(), score.shape)
        arrays = np.broadcast_arrays(self.values, self.t, self.theta, self.phi)
        # Along the axes on which the values do not vary, any sample will do.
        padded = (0,) * (arrays[0].ndim - len(index)) + index
        value, t, theta, phi = (array[padded] for array in arrays)
        return Sample(value, float(t), float(theta), float(phi))

    def by_time(self) -> Values:
        """The values as [time, point]."""
        return np.broadcast_to(self.values, np.broadcast(self.values, self.t).shape).reshape(len(self.t), -1)


def mesh_for(source: Source) -> Mesh:
    """The shared mesh, or a finer one for a field that is known to need it."""
    degree = source.degree or 0
    if degree > _HIGHEST_MEASURED or (degree > _HIGHEST_AT_MANY_TIMES and source.terms() is None):
        return probe_mesh(PROBE_DEGREE)
    return probe_mesh(max(degree + _SPARE_DEGREES, PROBE_DEGREE))


def is_recorded(source: Source) -> bool:
    """Whether a field is followed by the record of its samples. A formula is not, whatever supplies its geometry."""
    return source.opaque and not source.linear and not isinstance(source, Formula)


def even_times(source: Source, timeline: Timeline) -> Reals:
    """A few even times over the run, or as many as a static or a linear field needs."""
    if source.static:
        return np.array([timeline.start])
    return np.linspace(timeline.start, timeline.end, 2 if source.linear else _MESH_TIMES)


def mesh_times(source: Source, timeline: Timeline) -> Reals:
    """The few times at which a field is sampled on the whole probe mesh."""
    if source.linear:
        return even_times(source, timeline)
    middles = (timeline.edges[1:] + timeline.edges[:-1]) / 2
    crowded = middles[np.linspace(0, len(middles) - 1, _MESH_TIMES).astype(int)]
    return np.union1d(even_times(source, timeline), crowded)


def _panel_times(timeline: Timeline) -> Reals:
    """A few times in each panel, and those on both sides of each break."""
    edges = timeline.edges
    inside = edges[:-1, None] + np.diff(edges)[:, None] * np.arange(_TIMES_PER_PANEL) / _TIMES_PER_PANEL
    times = np.concatenate([inside.ravel(), [timeline.end], timeline.breaks.ravel()])
    return np.unique(np.clip(times, timeline.start, timeline.end))


def _has_formula(source: Source) -> bool:
    return any(isinstance(piece, Formula) for piece in source.pieces())


def all_times(source: Source, timeline: Timeline) -> Reals:
    """Times that show everything that a field does."""
    if source.linear:
        return even_times(source, timeline)
    if not is_recorded(source):
        return _panel_times(timeline)
    times = timeline.record_of(source).times
    return np.union1d(times, _panel_times(timeline)) if _has_formula(source) else times


def on_mesh(source: Source, mesh: Mesh, t: float) -> Samples:
    """A field on a whole mesh at one time."""
    return Samples(source.on(mesh, t), t, mesh.theta, mesh.phi)


def sampled(source: Source, times: Reals, theta: Reals, phi: Reals) -> Samples:
    """A field at each of some times, on points that broadcast to [time, row, column]."""
    if source.opaque and not isinstance(source, Formula):  # a callable takes one time, and may expect a grid
        shape = np.broadcast(theta, phi).shape
        values = np.array([np.broadcast_to(source.at(t, theta, phi), shape) for t in times.tolist()])
    else:
        values = source.at_times(times[:, None, None], theta, phi)
    return Samples(values, times[:, None, None], theta, phi)


def through_the_run(source: Source, timeline: Timeline) -> Iterator[Samples]:
    """A field at all its times, on the points that tell most about it."""
    if is_recorded(source):
        record = timeline.record_of(source)
        yield Samples(record.coarse, record.times[:, None, None], *COARSE_GRID)
        if _has_formula(source):
            yield sampled(source, _panel_times(timeline), *COARSE_GRID)
    elif source.opaque and not isinstance(source, Formula):
        yield sampled(source, even_times(source, timeline), *COARSE_GRID)
    else:
        yield from _in_batches(source, all_times(source, timeline))


def recorded_extremes(source: Source, timeline: Timeline) -> Samples:
    """At each time of a field's record, its most extreme values on the whole grid."""
    record = timeline.record_of(source)
    return Samples(record.extremes, record.times[:, None], record.theta, record.phi)


def _in_batches(source: Source, times: Reals) -> Iterator[Samples]:
    pieces = [source] if isinstance(source, Formula) else source.pieces()  # not those of its geometry
    formulas = [piece for piece in pieces if isinstance(piece, Formula) and not piece.uniform]
    size = _BATCH_UNIFORM if source.uniform else _BATCH_IN_SPACE
    for first in range(0, max(len(times) - 1, 1), size):
        some = times[first : first + size + 1]  # batches share their ends
        point_sets = [telling_points(formula.outline(some[0]), some[:, None]) for formula in formulas]
        for theta, phi in point_sets or [SCATTERED]:
            yield sampled(source, some, theta[..., None], phi[..., None])

"""How fine in space a field and its rate get over a run. All of it works on one process."""

from typing import NamedTuple

import numpy as np

from parswsh.arrays import Reals
from parswsh.errors import InputError
from parswsh.prescribed.formula.source import Formula
from parswsh.prescribed.sources import Source, Values
from parswsh.prescribed.survey.samples import Samples, even_times, mesh_for, mesh_times, through_the_run
from parswsh.prescribed.survey.sampling import ROUND_OFF
from parswsh.prescribed.survey.timeline import Timeline
from parswsh.transform.engine.mesh import Mesh


class Band(NamedTuple):
    """How fine a field is in space, over the whole run."""

    #: A degree above which it is proven to have no modes.
    degree: int | None
    #: The highest degree that is seen above round-off. It is the mesh's own if the field has more than that.
    measured: int
    #: How many modes are seen, each counted 2L + 1 times.
    couplings: int


def _degrees_seen(fields: list[Values], mesh: Mesh) -> Reals:
    """The degree of each mode that stands above round-off in any of some fields on a mesh."""
    plan, largest = mesh.plan(mesh.band2), max(np.abs(values).max() for values in fields)
    present = np.zeros(len(plan.modes), dtype=bool)
    for values in fields:
        whole = np.full((1, *mesh.shape), values, dtype=complex)
        coefficients = plan.forward(whole, [0])
        # Where a field passes through zero, round-off is all that is left of it.
        sizes, floor = np.abs(coefficients[0]), 1e-2 * largest
        present |= sizes > ROUND_OFF * max(sizes.max(), floor)
        # Modes just beyond the mesh's band leave no trace within it.
        if not present[-1] and np.abs(plan.backward(coefficients, [0]) - whole).max() > 1e-10 * largest:
            present[-1] = True
    return np.asarray(plan.labels[0][present])


def _liveliest(source: Source, timeline: Timeline) -> list[float]:
    """The times at which a field varies most over the sphere, and at which its shape changes most between samples."""
    spreads, changes = [], []
    for samples in through_the_run(source, timeline):
        values, times = samples.by_time().real, samples.t.ravel()
        spread = np.nan_to_num(np.ptp(values, axis=1))
        change = np.nan_to_num(np.ptp(np.diff(values, 2, axis=0, prepend=values[:1], append=values[-1:]), axis=1))
        change[[0, -1]] = 0
        spreads.append((spread.max(), times[spread.argmax()]))
        changes.append((change.max(), times[change.argmax()]))
    return [max(spreads)[1], max(changes)[1]]


@np.errstate(all="ignore")
def band(source: Source, timeline: Timeline) -> Band:
    """The proven and the measured degree of a field of spin 0."""
    if source.uniform:
        return Band(0, 0, 1)
    mesh, terms, degree = mesh_for(source), source.terms(), source.degree
    if terms is None:
        fields = [source.on(mesh, t) for t in [*mesh_times(source, timeline), *_liveliest(source, timeline)]]
    else:
        fields = [(values := g.on(mesh, 0.0)) / (np.abs(values).max() or 1) for _, g in terms]
    l = _degrees_seen(fields, mesh)
    if degree is not None and l.max(initial=0) > degree:
        # A polynomial in cos θ and sin θ that is not smooth at the poles has modes beyond its degree.
        if any(isinstance(piece, Formula) and piece.has_seams for piece in source.pieces()):
            degree = None
        else:
            l = l[l <= degree]
    return Band(degree, int(l.max(initial=0)), int((2 * l + 1).sum()))


@np.errstate(all="ignore")
def rate_band(source: Source, timeline: Timeline, name: str = "geometry.factor") -> tuple[float, int]:
    """The largest |Ft/F| of a positive field, and the degree measured in Ft/F. Refuses a rate that is not finite.

    Both come from a few even times, unless the field is more than twice as fast between them.
    """
    if source.static:
        return 0.0, 0
    mesh = mesh_for(source)

    def checked(expansion: Samples) -> Reals:
        if not np.isfinite(expansion.values).all():
            t = expansion.where(~np.isfinite(expansion.values)).t
            raise InputError(f"{name} has no finite time derivative at t = {t:.6g}. Make it smooth in time.")
        return np.real(expansion.values)

    def on_mesh(t: float) -> Reals:
        return checked(Samples(source.rate_on(mesh, t) / source.on(mesh, t), t, mesh.theta, mesh.phi))

    expansions = [on_mesh(t) for t in even_times(source, timeline)]
    largest = max(float(np.abs(expansion).max()) for expansion in expansions)
    peak, moment = 0.0, timeline.start
    for samples in () if source.linear else through_the_run(source, timeline):
        expansion = _expansion(source, samples)
        fastest = expansion.where(np.abs(checked(expansion)))
        peak, moment = max((peak, moment), (float(abs(fastest.value)), fastest.t))
    if peak > 2 * largest:
        expansions.append(on_mesh(moment))
        largest = max(peak, float(np.abs(expansions[-1]).max()))
    return largest, 0 if source.uniform else int(_degrees_seen(expansions, mesh).max(initial=0))


def _expansion(source: Source, samples: Samples) -> Samples:
    """Ft/F beside some samples of F. For a callable, the change from each sample to the next is enough."""
    if source.opaque:
        rates = np.diff(np.log(np.abs(samples.values)), axis=0) / np.diff(samples.t, axis=0)
        return Samples(rates, (samples.t[1:] + samples.t[:-1]) / 2, samples.theta, samples.phi)
    rates = source.rate_at(samples.t, samples.theta, samples.phi)
    return Samples(rates / samples.values, samples.t, samples.theta, samples.phi)

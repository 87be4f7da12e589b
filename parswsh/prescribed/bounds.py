"""What a field must be for a run to make sense, and how large and how fine it gets. All of it works on one process."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from parswsh.arrays import Reals
from parswsh.errors import InputError
from parswsh.harmonics.modes import written
from parswsh.prescribed.formula import Formula
from parswsh.prescribed.sampling import PROBE_DEGREE, SCATTERED, probe_mesh, telling_points
from parswsh.prescribed.sources import Source, Values
from parswsh.prescribed.timeline import Timeline
from parswsh.transform.mesh import Mesh

__all__ = ["PROBE_DEGREE", "Band", "Bounds", "band", "bounds", "rate_band", "seam_warning"]

_ROUND_OFF = 1e-13
_POSITIVE = "F must be finite and positive over the whole run: change it, or end the run sooner"

#: The whole probe mesh is sampled at so many even times, and at up to so many more where the panels crowd.
_MESH_TIMES = 18
#: Each panel is sampled at so many times on the telling points.
_TIMES_PER_PANEL = 4
#: A callable has no panels. It is sampled at so many even times, which shows what lasts a 500th of the run.
_OPAQUE_TIMES = 1025
#: A proven degree above this is not measured.
_HIGHEST_MEASURED = 1024


class Bounds(NamedTuple):
    """The extremes of a real field over the sphere and the run."""

    lowest: float
    highest: float


class Band(NamedTuple):
    """How fine a field is in space, over the whole run."""

    #: A degree above which it is proven to have no modes.
    degree: int | None
    #: The highest degree that is seen above round-off.
    measured: int
    #: How many modes are seen, each counted 2L + 1 times.
    couplings: int


def _mesh_times(source: Source, timeline: Timeline) -> Reals:
    """The few times at which a field is sampled on the whole probe mesh."""
    even = np.linspace(timeline.start, timeline.end, 1 if source.static else 2 if source.linear else _MESH_TIMES)
    if source.linear:
        return even
    middles = (timeline.edges[1:] + timeline.edges[:-1]) / 2
    return np.union1d(even, middles[np.linspace(0, len(middles) - 1, _MESH_TIMES).astype(int)])


def _all_times(source: Source, timeline: Timeline) -> Reals:
    """Times that show everything that a field does."""
    edges = timeline.edges
    inside = edges[:-1, None] + np.diff(edges)[:, None] * np.arange(_TIMES_PER_PANEL) / _TIMES_PER_PANEL
    even = np.linspace(edges[0], edges[-1], _OPAQUE_TIMES if source.opaque else 2)
    return np.unique(np.clip(np.concatenate([inside.ravel(), even, timeline.breaks.ravel()]), edges[0], edges[-1]))


@dataclass(frozen=True)
class _Samples:
    """Values, and the t, θ and φ of each, all of which broadcast."""

    values: Values
    t: Reals
    theta: Reals
    phi: Reals

    def where(self, score: Values) -> tuple[complex, float, float, float]:
        """The value, t, θ and φ at which a function of the values is largest."""
        score, values, *point = np.broadcast_arrays(score, self.values, self.t, self.theta, self.phi)
        index = np.unravel_index(score.argmax(), score.shape)
        return values[index], float(point[0][index]), float(point[1][index]), float(point[2][index])


def _sampled(source: Source, times: Reals, theta: Reals, phi: Reals, rate: bool = False) -> _Samples:
    """A field at times [row] and points [row or 1, point]."""
    evaluate = source.rate_at if rate else source.at
    if source.opaque:
        rows = np.broadcast_arrays(times[:, None], theta, phi)
        values = np.array([np.broadcast_to(evaluate(t[0], *at), t.shape) for t, *at in zip(*rows, strict=True)])
    else:
        values = evaluate(times[:, None], theta, phi)  # type: ignore[arg-type]
    return _Samples(values, times[:, None], theta, phi)


def _through_the_run(source: Source, timeline: Timeline) -> Iterator[tuple[Reals, Reals, Reals]]:
    """Times [row] and telling points [row or 1, point] that cover the run, a few at a time."""
    times = _mesh_times(source, timeline) if source.linear else _all_times(source, timeline)
    roots = [piece.root for piece in source.pieces() if isinstance(piece, Formula) and not piece.uniform]
    size = 2**16 if source.uniform else 512
    for first in range(0, len(times), size):
        some = times[first : first + size]
        points = [telling_points(root, some[:, None]) for root in roots]
        if not points:
            points = [tuple(axis[None, : 1 if source.uniform else None] for axis in SCATTERED)]  # type: ignore[list-item]
        for theta, phi in points:
            yield some, theta, phi


class _Extremes:
    """The lowest and the highest of what it is shown, each as (value, t, θ, φ). It refuses what cannot be right."""

    def __init__(self, name: str, source: Source, positive: bool) -> None:
        self._name, self._source, self._positive = name, source, positive
        self._largest = 1e-3  # a field may pass through zero, where round-off is all that is left

    def refusal(self, value: object, t: float, theta: float, phi: float, remedy: str) -> InputError:
        place = "" if self._source.uniform else f", θ = {theta:.4g}, φ = {phi:.4g}"
        return InputError(f"{self._name} is {value} at t = {t:.6g}{place}. {remedy}.")

    @property
    def remedy(self) -> str:
        return _POSITIVE if self._positive else "It must be finite over the whole run"

    def of(self, samples: _Samples) -> list[tuple[float, float, float, float]]:
        values = samples.values
        if not np.isfinite(values).all():
            point = samples.where(~np.isfinite(values))[1:]
            flaw = self._source.flaw_at(*point)
            raise self.refusal("not finite", *point, f"In its formula, {flaw}. {self.remedy}" if flaw else self.remedy)
        self._largest = max(self._largest, np.abs(values).max())
        if np.iscomplexobj(values) and np.abs(values.imag).max() > 100 * _ROUND_OFF * self._largest:
            value, *_ = worst = samples.where(np.abs(values.imag))
            flaw = self._source.flaw_at(*worst[1:])
            remedy = "It must be real: take real(...), or give each Y(0, l, m) its partner (-1)^m Y(0, l, -m)"
            remedy = f"In its formula, {flaw}. It must be real over the whole run" if flaw else remedy
            raise self.refusal(f"complex ({value:.3g})", *worst[1:], remedy)
        low, high = samples.where(-values.real), samples.where(values.real)
        if self._positive and low[0].real <= 0:
            raise self.refusal(f"{low[0].real:.3g}", *low[1:], _POSITIVE)
        return [(float(value.real), t, theta, phi) for value, t, theta, phi in (low, high)]


@np.errstate(all="ignore")
def bounds(name: str, source: Source, timeline: Timeline, positive: bool) -> Bounds:
    """The extremes of a field. Refuses one that is not finite and real, or not positive if it must be."""
    extremes, mesh = _Extremes(name, source, positive), _mesh_for(source)

    def on_mesh(t: float) -> list[tuple[float, float, float, float]]:
        return extremes.of(
            _Samples(
                source.on(mesh, t),
                np.asarray(t),
                mesh.theta[: 1 if source.uniform else None],
                mesh.phi[: 1 if source.uniform else None],
            )
        )

    found = [on_mesh(t) for t in _mesh_times(source, timeline)]
    found += [extremes.of(_sampled(source, *where)) for where in _through_the_run(source, timeline)]
    found += [on_mesh(pick(pair[side] for pair in found)[1]) for side, pick in enumerate((min, max))]

    times = _all_times(source, timeline)
    closest = []
    for side, pick in enumerate((min, max)):
        best = pick(pair[side] for pair in found)
        index = np.searchsorted(times, best[1])
        gap = 0 if source.linear else np.diff(times[max(index - 2, 0) : index + 2]).max()
        reach = np.array([gap, *((0, 0) if source.uniform else (mesh.theta[1, 0], mesh.phi[1]))])
        closest.append(_closed_in(extremes, source, timeline, best, reach, side, positive))
    return Bounds(*closest)


def _closed_in(
    extremes: _Extremes,
    source: Source,
    timeline: Timeline,
    best: tuple[float, float, float, float],
    reach: Reals,
    side: int,
    positive: bool,
) -> float:
    """Follows an extreme on ever finer grids. That finds the zeros and poles between samples, as in 1/(1 - t)²."""
    for level in range(14):
        offsets = np.outer(reach, np.linspace(-1, 1, 9)) / 4**level
        times = np.unique(np.clip(best[1] + offsets[0], timeline.start, timeline.end))
        theta, phi = np.unique(np.clip(best[2] + offsets[1], 0, np.pi)), np.unique((best[3] + offsets[2]) % (2 * np.pi))
        theta, phi = (axis.reshape(1, -1) for axis in np.meshgrid(theta, phi))
        pair = extremes.of(_sampled(source, times, theta, phi))
        best = (min, max)[side](best, pair[side])
        if level == 0:
            nearby = pair[1 - side][0]
        if pair[1][0] - pair[0][0] <= _ROUND_OFF * abs(best[0]):
            break
    if positive and not 1e-6 < best[0] / nearby < 1e6:
        raise extremes.refusal(("zero", "infinite")[side], *best[1:], _POSITIVE)
    return best[0]


def _mesh_for(source: Source) -> Mesh:
    """The shared mesh, or a finer one for a field that is known to need it."""
    wanted = (source.degree or 0) + 8
    return probe_mesh(wanted if PROBE_DEGREE < wanted <= _HIGHEST_MEASURED + 8 else PROBE_DEGREE)


def _spectrum(values: Values, mesh: Mesh) -> Reals:
    """The size of each mode of some values on a mesh."""
    return np.asarray(np.abs(mesh.plan(mesh.band2).forward(np.full((1, *mesh.shape), values, dtype=complex), [0])[0]))


def _seen(spectra: list[Reals], mesh: Mesh) -> Reals:
    """The degree of each mode that stands above round-off at some time."""
    largest = max(sizes.max() for sizes in spectra)
    # A field that passes through zero is only round-off there.
    present = np.any([sizes > _ROUND_OFF * max(sizes.max(), 1e-2 * largest) for sizes in spectra], axis=0)
    return np.asarray(mesh.plan(mesh.band2).labels[0][present])


def _liveliest(source: Source, timeline: Timeline) -> list[float]:
    """The times at which a field varies most over the sphere, and at which it changes fastest."""
    if source.linear:
        return []
    spreads, changes = [], []
    for times, theta, phi in _through_the_run(source, timeline):
        values = np.broadcast_to(_sampled(source, times, theta, phi).values.real, (len(times), theta.shape[1]))
        spread = np.nan_to_num(values.max(axis=1) - values.min(axis=1))
        spreads.append((spread.max(), times[spread.argmax()]))
        change = np.abs(np.diff(spread, prepend=spread[0])) / np.diff(times, prepend=-np.inf) ** 0.5
        changes.append((change.max(), times[change.argmax()]))
    return [max(spreads)[1], max(changes)[1]]


@np.errstate(all="ignore")
def band(source: Source, timeline: Timeline) -> Band:
    """The proven and the measured degree of a field of spin 0."""
    if source.uniform:
        return Band(0, 0, 1)
    mesh, terms = _mesh_for(source), source.terms()
    if terms is not None:
        l = _seen([(sizes := _spectrum(g.on(mesh, 0.0), mesh)) / (sizes.max() or 1) for _, g in terms], mesh)
    else:
        times = [*_mesh_times(source, timeline), *_liveliest(source, timeline)]
        l = _seen([_spectrum(source.on(mesh, t), mesh) for t in times], mesh)
    measured = int(l.max(initial=0))
    # A trigonometric polynomial that is not smooth at the poles, such as sin θ, has modes beyond its degree.
    proven = source.degree is not None and (measured <= source.degree or source.degree > _HIGHEST_MEASURED)
    return Band(source.degree if proven else None, measured, int((2 * l + 1).sum()))


@np.errstate(all="ignore")
def rate_band(source: Source, timeline: Timeline, name: str = "geometry.factor") -> tuple[float, int]:
    """The largest |Ft/F| of a positive field, and the degree measured in Ft/F. Refuses a rate that is not finite."""
    if source.static:
        return 0.0, 0
    mesh = _mesh_for(source)

    def checked(samples: _Samples) -> Reals:
        if not np.isfinite(samples.values).all():
            t = samples.where(~np.isfinite(samples.values))[1]
            raise InputError(f"{name} has no finite time derivative at t = {t:.6g}. Make it smooth in time.")
        return np.real(samples.values)

    def on_mesh(t: float) -> Reals:
        return checked(
            _Samples(source.rate_on(mesh, t) / source.on(mesh, t), np.asarray(t), np.zeros(()), np.zeros(()))
        )

    even = np.linspace(timeline.start, timeline.end, 2 if source.linear else _MESH_TIMES)
    expansions = [on_mesh(t) for t in even]
    largest = max(float(np.abs(expansion).max()) for expansion in expansions)
    peak, moment = 0.0, timeline.start
    for times, theta, phi in () if source.linear else _through_the_run(source, timeline):
        rates, values = (_sampled(source, times, theta, phi, rate) for rate in (True, False))
        samples = _Samples(rates.values / values.values, rates.t, theta, phi)
        value, t = samples.where(np.abs(checked(samples)))[:2]
        peak, moment = max((peak, moment), (abs(value), t))
    if peak > 2 * largest:  # the even times missed it
        expansions.append(on_mesh(moment))
        largest = max(float(peak), float(np.abs(expansions[-1]).max()))
    if source.uniform:
        return largest, 0
    return largest, int(_seen([_spectrum(expansion, mesh) for expansion in expansions], mesh).max(initial=0))


@np.errstate(all="ignore")
def seam_warning(name: str, source: Source, spin2: int, t: float) -> str | None:
    """A warning unless a field gains (-1)^2s round a ring and goes as e^{±isφ} at the poles, as a smooth one does."""
    mesh = probe_mesh(PROBE_DEGREE)
    values = np.broadcast_to(source.on(mesh, t), mesh.shape)
    if not np.isfinite(values).all():
        _, _, theta, phi = _Samples(values, np.asarray(t), mesh.theta, mesh.phi).where(~np.isfinite(values))
        reason = f" In its formula, {flaw}." if (flaw := source.flaw_at(t, theta, phi)) else ""
        raise InputError(f"{name} is not finite at θ = {theta:.4g}.{reason} It must be finite everywhere.")
    turn = np.exp(0.5j * spin2 * mesh.phi)
    flaws = [
        source.at(t, mesh.theta, np.array([2 * np.pi])) - (-1) ** (spin2 % 2) * values[:, :1],
        values[0] - values[0, 0] * turn,
        values[-1] - values[-1, 0] / turn,
    ]
    if max(np.abs(flaw).max() for flaw in flaws) <= 1e-8 * np.abs(values).max():
        return None
    spin, l = written(spin2), written(abs(spin2))
    return (
        f"{name} is not a smooth field of spin {spin}, so its coefficients will not decay. Multiply a smooth "
        f"function by a harmonic of that spin, such as Y({spin}, {l}, {l}), or use a packet."
    )

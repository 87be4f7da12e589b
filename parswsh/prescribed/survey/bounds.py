"""What a field must be for a run to make sense, and how large it gets. All of it works on one process."""

from typing import NamedTuple

import numpy as np

from parswsh.arrays import Reals
from parswsh.errors import InputError
from parswsh.harmonics.modes import written
from parswsh.prescribed.formula.source import Formula
from parswsh.prescribed.sources import Source
from parswsh.prescribed.survey.samples import (
    Sample,
    Samples,
    all_times,
    even_times,
    is_recorded,
    mesh_for,
    mesh_times,
    on_mesh,
    recorded_extremes,
    sampled,
    through_the_run,
)
from parswsh.prescribed.survey.sampling import PROBE_DEGREE, ROUND_OFF, probe_mesh
from parswsh.prescribed.survey.timeline import Timeline

_POSITIVE = "F must be finite and positive over the whole run: change it, or end the run sooner"
_FINITE = "It must be finite over the whole run"
_REAL = "It must be real: take real(...), or give each Y(0, l, m) its partner (-1)^m Y(0, l, -m)"

#: An imaginary part counts if it is above this share of the field's largest value...
_IMAGINARY = 1e-11
#: ...which is taken to be at least this, since a field may pass through zero, where round-off is all that is left.
_LEAST_SIZE = 1e-3

#: How often the gap between samples is halved in closing in on an extreme.
_HALVINGS = 28
#: In time it is halved only so often if each time needs a new geometry. That leaves about 1e-4 of the variation.
_HALVINGS_IF_COSTLY = 4
#: A minimum below this share of the values nearby is a zero that the samples have only just missed.
_AS_GOOD_AS_ZERO = 1e-6
#: A value above this is a pole, if the field is so many times smaller a hair away: at a share of the run, or an angle.
_SUSPECT = 1e6
_DROP = 30
_HAIR_IN_TIME = 1e-9
_HAIR_IN_SPACE = 1e-6

#: A seam counts if it is above this share of the field's largest value.
_SEAM = 1e-8


class Bounds(NamedTuple):
    """The extremes of a real field over the sphere and the run."""

    lowest: float
    highest: float


class _Search:
    """Looks for the extremes of a field, and refuses any value that cannot be right."""

    def __init__(self, name: str, source: Source, timeline: Timeline, positive: bool) -> None:
        self._name = name
        self._source = source
        self._timeline = timeline
        self._positive = positive
        self._remedy = _POSITIVE if positive else _FINITE
        self._largest = _LEAST_SIZE

    def _refusal(self, value: object, sample: Sample, remedy: str) -> InputError:
        place = "" if self._source.uniform else f", θ = {sample.theta:.4g}, φ = {sample.phi:.4g}"
        return InputError(f"{self._name} is {value} at t = {sample.t:.6g}{place}. {remedy}.")

    def _flaw(self, sample: Sample) -> str | None:
        return self._source.flaw_at(sample.t, sample.theta, sample.phi)

    def extremes(self, samples: Samples) -> tuple[Sample, Sample]:
        """The lowest and the highest of some samples, once all have been checked."""
        values = samples.values
        if not np.isfinite(values).all():
            worst = samples.where(~np.isfinite(values))
            flaw = self._flaw(worst)
            remedy = f"In its formula, {flaw}. {self._remedy}" if flaw else self._remedy
            raise self._refusal("not finite", worst, remedy)

        self._largest = max(self._largest, np.abs(values).max())
        if np.iscomplexobj(values) and np.abs(values.imag).max() > _IMAGINARY * self._largest:
            worst = samples.where(np.abs(values.imag))
            flaw = self._flaw(worst)
            remedy = f"In its formula, {flaw}. It must be real over the whole run" if flaw else _REAL
            raise self._refusal(f"complex ({worst.value:z.3g})", worst, remedy)

        real = Samples(values.real, samples.t, samples.theta, samples.phi)
        low = real.where(-real.values)
        if self._positive and low.value <= 0:
            raise self._refusal(f"{low.value:.3g}", low, _POSITIVE)
        return low, real.where(real.values)

    def _around(self, centre: Sample, offsets: Reals) -> Samples:
        """On the grid that some offsets [axis, offset] in t, θ and φ make."""
        times = np.clip(centre.t + offsets[0], self._timeline.start, self._timeline.end)
        theta = np.clip(centre.theta + offsets[1], 0, np.pi)
        phi = (centre.phi + offsets[2]) % (2 * np.pi)
        return sampled(self._source, np.unique(times), np.unique(theta)[:, None], np.unique(phi))

    def _halvings_at_once(self) -> int:
        """The fewer the axes along which a field varies, the finer each grid can be."""
        if self._source.uniform and not self._source.opaque:
            return 6
        return 4 if self._source.linear else 2

    def closed_in(self, best: Sample, reach: Reals, is_highest: bool) -> float:
        """Follows an extreme on ever finer grids, which first `reach` so far in t, θ and φ.

        That finds the zeros and poles between samples.
        """
        halvings = self._halvings_at_once()
        offsets = np.outer(reach, np.linspace(-1, 1, 2 * 2**halvings + 1))
        highest_nearby = 0.0
        is_costly_in_time = isinstance(self._source, Formula) and self._source.has_moving_geometry
        for done in range(0, _HALVINGS, halvings):
            if is_costly_in_time and done >= _HALVINGS_IF_COSTLY:
                offsets[0] = 0
            low, high = self.extremes(self._around(best, offsets / 2**done))
            best = max(best, high) if is_highest else min(best, low)
            highest_nearby = max(highest_nearby, high.value)
            if high.value - low.value <= ROUND_OFF * abs(best.value):
                break
        if self._positive and not is_highest and best.value < _AS_GOOD_AS_ZERO * highest_nearby:
            raise self._refusal("zero", best, _POSITIVE)
        if abs(best.value) > _SUSPECT and self._is_pole(best):
            raise self._refusal("infinite", best, self._remedy)
        return float(best.value)

    def _is_pole(self, peak: Sample) -> bool:
        """Whether the field is far smaller a hair away on both sides, in time or along some direction."""
        run = self._timeline.end - self._timeline.start
        for hair in np.diag([_HAIR_IN_TIME * run, _HAIR_IN_SPACE, _HAIR_IN_SPACE]):
            if np.abs(self._around(peak, np.outer(hair, [-1, 1])).values).max() < abs(peak.value) / _DROP:
                return True
        return False


@np.errstate(all="ignore")
def bounds(name: str, source: Source, timeline: Timeline, positive: bool) -> Bounds:
    """The extremes of a field. Refuses one that is not finite and real, or not positive if it must be."""
    search = _Search(name, source, timeline, positive)
    mesh = mesh_for(source)

    # The whole sphere at a few times, or at all those of a callable's record.
    if is_recorded(source):
        found = [search.extremes(recorded_extremes(source, timeline))]
    else:
        times = even_times(source, timeline) if source.uniform else mesh_times(source, timeline)
        found = [search.extremes(on_mesh(source, mesh, t)) for t in times]
    if source.uniform and source.linear:
        return Bounds(float(min(low.value for low, _ in found)), float(max(high.value for _, high in found)))

    # The telling points at all times.
    found += [search.extremes(samples) for samples in through_the_run(source, timeline)]
    lowest = min(low for low, _ in found)
    highest = max(high for _, high in found)

    # The whole sphere at the times of those extremes, and then their surroundings.
    lowest = min(lowest, search.extremes(on_mesh(source, mesh, lowest.t))[0])
    highest = max(highest, search.extremes(on_mesh(source, mesh, highest.t))[1])
    times = all_times(source, timeline)

    def reach(extreme: Sample) -> Reals:
        index = int(np.searchsorted(times, extreme.t))
        in_time = 0 if source.linear else np.diff(times[max(index - 2, 0) : index + 2]).max()
        in_space = (0, 0) if source.uniform else (mesh.theta[1, 0], mesh.phi[1])
        return np.array([in_time, *in_space])

    return Bounds(
        search.closed_in(lowest, reach(lowest), is_highest=False),
        search.closed_in(highest, reach(highest), is_highest=True),
    )


@np.errstate(all="ignore")
def seam_warning(name: str, source: Source, spin2: int, t: float) -> str | None:
    """A warning unless a field gains (-1)^2s round a ring and goes as e^{±isφ} at the poles, as a smooth one does."""
    mesh = probe_mesh(PROBE_DEGREE)
    samples = on_mesh(source, mesh, t)
    values = np.broadcast_to(samples.values, mesh.shape)
    if not np.isfinite(values).all():
        worst = samples.where(~np.isfinite(values))
        flaw = source.flaw_at(worst.t, worst.theta, worst.phi)
        reason = f" In its formula, {flaw}." if flaw else ""
        raise InputError(f"{name} is not finite at θ = {worst.theta:.4g}.{reason} It must be finite everywhere.")

    turn = np.exp(0.5j * spin2 * mesh.phi)
    round_a_ring = source.at(t, mesh.theta, np.array([2 * np.pi])) - (-1) ** (spin2 % 2) * values[:, :1]
    at_north_pole = values[0] - values[0, 0] * turn
    at_south_pole = values[-1] - values[-1, 0] / turn
    if max(np.abs(seam).max() for seam in (round_a_ring, at_north_pole, at_south_pole)) <= _SEAM * np.abs(values).max():
        return None
    spin = written(spin2)
    l = written(abs(spin2))
    return (
        f"{name} is not a smooth field of spin {spin}, so its coefficients will not decay. Multiply a smooth "
        f"function by a harmonic of that spin, such as Y({spin}, {l}, {l}), or use a packet."
    )

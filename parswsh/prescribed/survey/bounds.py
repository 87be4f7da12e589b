"""What a field must be for a run to make sense, and how large it gets. All of it works on one process."""

from typing import NamedTuple

import numpy as np

from parswsh.arrays import Reals
from parswsh.errors import InputError
from parswsh.harmonics.modes import written
from parswsh.prescribed.sources import Source
from parswsh.prescribed.survey.samples import (
    Sample,
    Samples,
    all_times,
    even_times,
    mesh_for,
    mesh_times,
    on_mesh,
    sampled,
    through_the_run,
)
from parswsh.prescribed.survey.sampling import PROBE_DEGREE, ROUND_OFF, probe_mesh
from parswsh.prescribed.survey.spectra import Band, band, rate_band
from parswsh.prescribed.survey.timeline import Timeline

__all__ = ["PROBE_DEGREE", "Band", "Bounds", "band", "bounds", "rate_band", "seam_warning"]

_POSITIVE = "F must be finite and positive over the whole run: change it, or end the run sooner"
_FINITE = "It must be finite over the whole run"
_REAL = "It must be real: take real(...), or give each Y(0, l, m) its partner (-1)^m Y(0, l, -m)"

#: How often the gap between samples is halved in closing in on an extreme.
_HALVINGS = 28


class Bounds(NamedTuple):
    """The extremes of a real field over the sphere and the run."""

    lowest: float
    highest: float


class _Search:
    """Looks for the extremes of a field, and refuses any value that cannot be right."""

    def __init__(self, name: str, source: Source, timeline: Timeline, positive: bool) -> None:
        self._name, self._source, self._timeline, self._positive = name, source, timeline, positive
        self._remedy = _POSITIVE if positive else _FINITE
        self._largest = 1e-3  # a field may pass through zero, where round-off is all that is left

    def _refusal(self, value: object, sample: Sample, remedy: str) -> InputError:
        place = "" if self._source.uniform else f", θ = {sample.theta:.4g}, φ = {sample.phi:.4g}"
        return InputError(f"{self._name} is {value} at t = {sample.t:.6g}{place}. {remedy}.")

    def extremes(self, samples: Samples) -> tuple[Sample, Sample]:
        values = samples.values
        if not np.isfinite(values).all():
            worst = samples.where(~np.isfinite(values))
            flaw = self._source.flaw_at(*worst[1:])
            raise self._refusal(
                "not finite", worst, f"In its formula, {flaw}. {self._remedy}" if flaw else self._remedy
            )
        self._largest = max(self._largest, np.abs(values).max())
        if np.iscomplexobj(values) and np.abs(values.imag).max() > 100 * ROUND_OFF * self._largest:
            worst = samples.where(np.abs(values.imag))
            flaw = self._source.flaw_at(*worst[1:])
            remedy = f"In its formula, {flaw}. It must be real over the whole run" if flaw else _REAL
            raise self._refusal(f"complex ({worst.value:.3g})", worst, remedy)
        low, high = (Sample(float(s.value.real), *s[1:]) for s in map(samples.where, (-values.real, values.real)))
        if self._positive and low.value <= 0:
            raise self._refusal(f"{low.value:.3g}", low, _POSITIVE)
        return low, high

    def _around(self, centre: Sample, offsets: Reals) -> Samples:
        """On the grid that some offsets [axis, offset] in t, θ and φ make."""
        times = np.clip(centre.t + offsets[0], self._timeline.start, self._timeline.end)
        theta, phi = np.clip(centre.theta + offsets[1], 0, np.pi), (centre.phi + offsets[2]) % (2 * np.pi)
        return sampled(self._source, np.unique(times), np.unique(theta)[:, None], np.unique(phi))

    def closed_in(self, best: Sample, reach: Reals, is_highest: bool) -> float:
        """Follows an extreme on ever finer grids. That finds the zeros and poles between samples."""
        nearby, halvings = 0.0, 6 if self._source.uniform else 4 if self._source.linear else 2
        offsets = np.outer(reach, np.linspace(-1, 1, 2 * 2**halvings + 1))
        for done in range(0, _HALVINGS, halvings):
            low, high = self.extremes(self._around(best, offsets / 2**done))
            best, nearby = max(best, high) if is_highest else min(best, low), max(nearby, high.value)
            if high.value - low.value <= ROUND_OFF * abs(best.value):
                break
        if self._positive and not is_highest and best.value < 1e-6 * nearby:
            raise self._refusal("zero", best, _POSITIVE)
        if abs(best.value) > 1e6 and self._is_pole(best):
            raise self._refusal("infinite", best, self._remedy)
        return float(best.value)

    def _is_pole(self, peak: Sample) -> bool:
        """Whether the field is far smaller a hair away on both sides, in time or along some direction."""
        for hair in np.diag([1e-9 * (self._timeline.end - self._timeline.start), 1e-6, 1e-6]):
            if np.abs(self._around(peak, np.outer(hair, [-1, 1])).values).max() < abs(peak.value) / 30:
                return True
        return False


@np.errstate(all="ignore")
def bounds(name: str, source: Source, timeline: Timeline, positive: bool) -> Bounds:
    """The extremes of a field. Refuses one that is not finite and real, or not positive if it must be."""
    search, mesh = _Search(name, source, timeline, positive), mesh_for(source)
    times = even_times(source, timeline) if source.uniform else mesh_times(source, timeline)
    found = [search.extremes(on_mesh(source, mesh, t)) for t in times]
    if source.uniform and source.linear:
        return Bounds(min(low.value for low, _ in found), max(high.value for _, high in found))
    found += map(search.extremes, through_the_run(source, timeline))
    times, ends = all_times(source, timeline), []
    for side, pick in enumerate((min, max)):
        best = pick(pair[side] for pair in found)
        best = pick(best, search.extremes(on_mesh(source, mesh, best.t))[side])
        index = int(np.searchsorted(times, best.t))
        gap = 0 if source.linear else np.diff(times[max(index - 2, 0) : index + 2]).max()
        reach = np.array([gap, *((0, 0) if source.uniform else (mesh.theta[1, 0], mesh.phi[1]))])
        ends.append(search.closed_in(best, reach, is_highest=pick is max))
    return Bounds(*ends)


@np.errstate(all="ignore")
def seam_warning(name: str, source: Source, spin2: int, t: float) -> str | None:
    """A warning unless a field gains (-1)^2s round a ring and goes as e^{±isφ} at the poles, as a smooth one does."""
    mesh = probe_mesh(PROBE_DEGREE)
    samples = on_mesh(source, mesh, t)
    values = np.broadcast_to(samples.values, mesh.shape)
    if not np.isfinite(values).all():
        worst = samples.where(~np.isfinite(values))
        reason = f" In its formula, {flaw}." if (flaw := source.flaw_at(*worst[1:])) else ""
        raise InputError(f"{name} is not finite at θ = {worst.theta:.4g}.{reason} It must be finite everywhere.")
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

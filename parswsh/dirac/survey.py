"""What can be learnt of a problem before it runs: whether it makes sense, how fast it moves, what grid it needs."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from parswsh.arrays import Reals
from parswsh.dirac.problem import Problem
from parswsh.errors import InputError
from parswsh.evolution.rk4 import STABILITY_LIMIT
from parswsh.harmonics.coupling import WIDEST_BAND
from parswsh.harmonics.modes import written
from parswsh.prescribed.sources import Function, Modes, Source, Values
from parswsh.transform.mesh import Mesh

#: Spectra are measured up to this degree.
PROBE_DEGREE = 64

_ROUND_OFF = 1e-13
_DEFAULT_PHASE_PER_STEP = 0.25
_POSITIVE = "F must be finite and positive over the whole run: change it, or end the run sooner"


@dataclass(frozen=True)
class Survey:
    factor_range: tuple[float, float]
    #: The highest frequency of the truncated system.
    frequency: float
    #: The largest |Ft/F|.
    expansion_rate: float
    #: The highest degree of each prescribed field, or None if it is not band-limited.
    degrees: dict[str, int | None]
    #: How many modes the prescribed fields have between them, each counted 2L + 1 times.
    couplings: int
    #: By how many degrees the products reach beyond lmax.
    margin: int
    warnings: tuple[str, ...]

    @property
    def degree(self) -> int:
        """The highest degree among the band-limited fields."""
        return max(degree or 0 for degree in self.degrees.values())

    def stable_steps(self, end: float) -> int:
        return max(1, math.ceil(end * self.frequency / STABILITY_LIMIT))

    def default_steps(self, end: float) -> int:
        steps = end * (self.frequency + 10 * self.expansion_rate) / _DEFAULT_PHASE_PER_STEP
        return 100 * max(1, math.ceil(steps / 100 - 1e-9))


def _moments(source: Source, end: float, count: int) -> Reals:
    return np.linspace(0, end, 1 if source.static else 2 if source.linear else count)


class _Range:
    """The extremes of a real field over the sphere and the run, found on a grid and then by closing in."""

    def __init__(self, name: str, source: Source, end: float, mesh: Mesh) -> None:
        self._name, self._source, self._end, self._positive = name, source, end, name == "geometry.factor"
        self._largest = 1e-3  # a field may pass through zero, where round-off is all that is left
        times = _moments(source, end, 2049 if source.uniform else 257)
        self._spacing = np.array([0 if source.linear else times[1], mesh.theta[1, 0], mesh.phi[1]])
        found = [self._extremes(t, source.on(mesh, t), mesh.theta, mesh.phi) for t in times]
        self.lowest = self._close_in(min(low for low, _ in found), 0)
        self.highest = self._close_in(max(high for _, high in found), 1)

    def _refuse(self, value: object, t: float, theta: float, phi: float, remedy: str) -> InputError:
        place = "" if self._source.uniform else f", θ = {theta:.4g}, φ = {phi:.4g}"
        return InputError(f"{self._name} is {value} at t = {t:.6g}{place}. {remedy}.")

    def _extremes(self, t: float, values: Values, theta: Reals, phi: Reals) -> list[tuple[float, ...]]:
        """The lowest and the highest, each as (value, t, θ, φ). Refuses values that cannot be right."""
        values = np.atleast_2d(values)

        def point(index: np.intp) -> tuple[float, float, float]:
            ring, longitude = divmod(int(index), values.shape[1])
            return t, theta[ring, 0], phi[longitude]

        if not np.isfinite(values).all():
            remedy = _POSITIVE if self._positive else "It must be finite over the whole run"
            raise self._refuse("not finite", *point(np.isfinite(values).argmin()), remedy)
        self._largest = max(self._largest, np.abs(values).max())
        if np.abs(values.imag).max() > 100 * _ROUND_OFF * self._largest:
            worst = np.abs(values.imag).argmax()
            remedy = "It must be real: take real(...), or give each Y(0, l, m) its partner (-1)^m Y(0, l, -m)"
            raise self._refuse(f"complex ({values.flat[worst]:.3g})", *point(worst), remedy)
        low, high = values.real.argmin(), values.real.argmax()
        if self._positive and values.real.flat[low] <= 0:
            raise self._refuse(f"{values.real.flat[low]:.3g}", *point(low), _POSITIVE)
        return [(values.real.flat[index], *point(index)) for index in (low, high)]

    def _close_in(self, best: tuple[float, ...], side: int) -> float:
        """Finds the zeros and poles that lie between grid points, as in 1/(1 - t)²."""
        nearby = []
        for level in range(14):
            offsets = np.outer(self._spacing, np.linspace(-1, 1, 9)) / 4**level
            theta, phi = (
                np.clip(best[2] + offsets[1], 0, np.pi)[:, None],
                (best[3] + offsets[2]) % (2 * np.pi),
            )
            times = np.unique(np.clip(best[1] + offsets[0], 0, self._end))
            found = [self._extremes(t, self._source.at(t, theta, phi), theta, phi) for t in times]
            best = (min, max)[side](pair[side] for pair in found)
            nearby.append((max, min)[side](pair[1 - side] for pair in found)[0])
        if self._positive and not 1e-6 < best[0] / nearby[0] < 1e6:
            raise self._refuse(("zero", "infinite")[side], best[1], best[2], best[3], _POSITIVE)
        return float(best[0])


def _spectrum(values: Values, mesh: Mesh) -> tuple[Reals, Values]:
    """The degree and relative size of each mode of some values on a mesh."""
    plan = mesh.plan(mesh.band2)
    sizes = np.abs(plan.forward(np.full((1, *mesh.shape), values, dtype=complex), [0])[0])
    return plan.labels[0], sizes / (sizes.max() or 1)


def _measured_degree(values: Values, mesh: Mesh) -> int:
    l, sizes = _spectrum(values, mesh)
    return int(l[sizes > _ROUND_OFF].max(initial=0))


class _Band(NamedTuple):
    #: The highest degree, or None if the field is not band-limited.
    degree: int | None
    #: The highest degree that the mesh sees above round-off.
    measured: int
    couplings: int


def _band(source: Source, end: float, mesh: Mesh) -> _Band:
    if source.uniform:
        return _Band(0, 0, 1)
    spectra = [_spectrum(source.on(mesh, t), mesh) for t in _moments(source, end, 18)]
    l, sizes = spectra[0][0], np.max([sizes for _, sizes in spectra], axis=0)
    present = sizes > _ROUND_OFF
    degree, couplings = int(l[present].max(initial=0)), int((2 * l[present] + 1).sum())
    if source.degree is not None:
        return _Band(source.degree if degree <= source.degree <= mesh.band2 // 2 else None, degree, couplings)
    # Of a callable only the values are known. Its spectrum must stop abruptly, not fade into round-off.
    abrupt = not present.any() or (degree < PROBE_DEGREE // 2 and sizes[l == degree].max() > 1e5 * _ROUND_OFF)
    return _Band(degree if isinstance(source, Function) and abrupt else None, degree, couplings)


def _seam_warning(name: str, source: Source, spin2: int, mesh: Mesh) -> str | None:
    """A smooth field gains (-1)^2s round a ring, and goes as e^{±isφ} at the poles."""
    values = np.broadcast_to(source.on(mesh, 0), mesh.shape)
    if not np.isfinite(values).all():
        ring = np.isfinite(values).all(axis=1).argmin()
        raise InputError(f"{name} is not finite at θ = {mesh.theta[ring, 0]:.4g}. It must be finite everywhere.")
    turn = np.exp(0.5j * spin2 * mesh.phi)
    flaws = [
        source.at(0, mesh.theta, np.array([2 * np.pi])) - (-1) ** (spin2 % 2) * values[:, :1],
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


@np.errstate(all="ignore")
def survey(problem: Problem) -> Survey:
    """Raises InputError for a problem that cannot run. It works on one process."""
    sources, end, warnings = problem.coefficients, problem.end, []
    bound = max(source.degree or 0 for source in sources.values())
    mesh = Mesh(2 * max(PROBE_DEGREE, min(bound, problem.lmax2 + 1) + 8))
    factor, mass, potential = (_Range(name, source, end, mesh) for name, source in sources.items())
    bands = {name: _band(source, end, mesh) for name, source in sources.items()}
    degrees = {name: band.degree for name, band in bands.items()}

    expansion_rate, widths = 0.0, [0]
    for t in _moments(problem.factor, end, 18):
        expansion = np.real(problem.factor.rate_at(t, mesh.theta, mesh.phi) / problem.factor.on(mesh, t))
        if not np.isfinite(expansion).all():
            raise InputError(f"geometry.factor has no finite time derivative at t = {t:.6g}. Make it smooth in time.")
        expansion_rate = max(expansion_rate, float(np.abs(expansion).max()))
        widths.append(_measured_degree(expansion, mesh))

    # Band-limited fields get all the room that they need. The others, and Ft/F, get it up to a point.
    most = max(problem.lmax2 // 4, PROBE_DEGREE // 2)
    for name, band in bands.items():
        if band.degree is None:
            widths.append(band.measured)
            if band.measured >= PROBE_DEGREE:
                warnings.append(
                    f"{name} still has modes at l = {PROBE_DEGREE}. If it is not smooth on the sphere, the solution "
                    "will converge slowly with lmax."
                )
        if problem.method == "banded" and (band.degree is None or band.degree > WIDEST_BAND):
            raise InputError(
                f"{name} is not band-limited to l ≤ {WIDEST_BAND}, as the banded method needs: give it as a few modes "
                'or as a polynomial in x, y and z, or use method = "pseudospectral".'
            )
    fading = most if max(widths) >= PROBE_DEGREE else min(max(widths), most)

    for name, data, spin2 in zip(("initial.minus", "initial.plus"), problem.initial, problem.spins2, strict=True):
        if data and not isinstance(data, Modes) and (warning := _seam_warning(name, data, spin2, mesh)):
            warnings.append(warning)

    top = factor.highest * float(problem.wavenumber(problem.lmax2 / 2))
    frequency = math.hypot(top, max(-mass.lowest, mass.highest)) + max(-potential.lowest, potential.highest)
    if not end * (frequency + expansion_rate) < 1e12:
        raise InputError(
            f"the fastest mode would turn through {end * (frequency + expansion_rate):.3g} radians, more than any run "
            "can follow. Lower time.end, the mass, the potential or geometry.factor."
        )
    return Survey(
        factor_range=(factor.lowest, factor.highest),
        frequency=frequency,
        expansion_rate=expansion_rate,
        degrees=degrees,
        couplings=sum(band.couplings for band in bands.values()),
        margin=max(fading, *(degree or 0 for degree in degrees.values())),
        warnings=tuple(warnings),
    )

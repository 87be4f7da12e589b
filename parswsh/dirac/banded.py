"""The conservative form for fields of few modes, with no transform of the solution.

∂t χ₋ = (-iV - iμ) χ₋ - ½ [F ð'χ₊ + ð'(F χ₊)] + i F conj(a) χ₊
∂t χ₊ = (-iV + iμ) χ₊ - ½ [F ð χ₋ + ð (F χ₋)] + i F a χ₋
"""

import numpy as np

from parswsh.arrays import Complexes, Reals
from parswsh.dirac.mesh_fields import Geometry, InTime, in_time, remembered
from parswsh.dirac.operators import Operator
from parswsh.dirac.setup import Setup, not_banded
from parswsh.harmonics.coupling import WIDEST_BAND, reduced_element
from parswsh.harmonics.modes import count_to, mode_labels
from parswsh.parallel.layout import Layout
from parswsh.parallel.team import Team
from parswsh.prescribed.sources import Source
from parswsh.transform.engine.banded import BandedOperator, Channel
from parswsh.transform.engine.mesh import Mesh

#: Relative to the largest, a projected coefficient below this is round-off.
_NOISE = 1e-14


class _GaugeChannel(Channel):
    """A mode of F a, which has spin 1 and so changes the spin by itself."""


#: The kinds of channel, in the order of `_Spectra.amplitudes`: for V and μ, for F, and for F a.
_KINDS = ((Channel, False), (Channel, True), (_GaugeChannel, True))


class _Spectra:
    """The coefficients of the prescribed fields up to `degree`. Their mesh is so small that each rank has its own."""

    def __init__(self, setup: Setup) -> None:
        self._problem = problem = setup.problem
        self.degree = WIDEST_BAND if setup.reach is None else setup.reach
        # A callable's band is checked as the run goes, on a mesh that sees well beyond it.
        self._mesh = Mesh(2 * self.degree * (1 if setup.reach is not None else 2))
        self._scalars = [self._spectrum(*item) for item in list(problem.coefficients.items())[:3]]
        self._geometry = Geometry(problem, self._mesh)

    def _spectrum(self, name: str, source: Source) -> InTime:
        def projected(part: Source, t: float) -> Complexes:
            return self._significant(part.project(self._mesh, t, self._mesh.band2, 0), name, t)

        return in_time(source, projected)

    def _significant(self, spectrum: Complexes, name: str, t: float) -> Complexes:
        sizes, kept = np.abs(spectrum), count_to(2 * self.degree)
        if sizes[kept:].max(initial=0) > 10 * _NOISE * max(sizes.max(), 1):
            raise not_banded(name, f" at t = {t:.6g}")
        return np.where(sizes <= _NOISE * sizes.max(), 0, spectrum)[:kept]

    def amplitudes(self, t: float) -> Complexes:
        """By kind of channel, by mode, and by the component that they feed."""
        geometry, (factor, mass, potential) = self._geometry, (spectrum(t) for spectrum in self._scalars)
        for source, values in zip(
            self._problem.coefficients.values(), (geometry.factor, geometry.mass, geometry.potential), strict=False
        ):
            if source.opaque:
                values(t)  # which refuses what is not finite, real or positive
        gauge = np.zeros((2, len(factor)), dtype=complex)
        if self._problem.vector_potential and self.degree:
            product = np.broadcast_to(geometry.factor(t) * geometry.gauge(t), self._mesh.shape)
            spectra = self._mesh.plan(self._mesh.band2).forward(np.array([product.conj(), product]), [-2, 2])
            gauge = 1j * np.array([self._significant(spectrum, "vector_potential", t) for spectrum in spectra])
        return np.array([[-1j * (potential + mass), -1j * (potential - mass)], [factor, factor], gauge]).swapaxes(1, 2)


class Banded(Operator):
    """A sum of channels, one for each mode of a prescribed field that has turned up so far."""

    def __init__(self, setup: Setup, layout: Layout, team: Team) -> None:
        self._problem, self._layout, self._team = setup.problem, layout, team
        self._spectra = _Spectra(setup)
        self._labels = mode_labels(range(self._spectra.degree + 1), 0)
        self._in_use = np.zeros((len(_KINDS), len(self._labels[0])), dtype=bool)
        self._move_to = remembered(self._prepare, setup.problem.static)

    def _prepare(self, t: float) -> None:
        """Collective. Works out the amplitudes at t, and rebuilds the operator if a new mode has turned up."""
        opaque = any(source.opaque for source in self._problem.coefficients.values())
        amplitudes = self._team.on_each(lambda: self._spectra.amplitudes(t)) if opaque else self._spectra.amplitudes(t)
        # The ranks could disagree about a marginal mode, so they confer.
        needed = self._team.max((amplitudes.any(axis=2) | self._in_use).astype(np.int32)) > 0
        if (needed != self._in_use).any():
            self._in_use, (l, m) = needed, self._labels
            channels = [_KINDS[kind][0](int(l[i]), int(m[i]), _KINDS[kind][1]) for kind, i in np.argwhere(needed)]
            self._operator = BandedOperator(self._layout, self._team, channels, self._reduced)
        self._amplitudes = amplitudes[self._in_use]

    def _reduced(self, channel: Channel, rise: int, l: Reals) -> Reals:
        """The factors, for χ₋ and for χ₊, of a channel's coupling of the degree l - rise to l."""
        spins = [spin2 / 2 for spin2 in self._problem.spins2]
        if isinstance(channel, _GaugeChannel):
            sides = zip(spins, (-1, 1), strict=True)
            return np.stack([reduced_element(channel.big_l, rise, l, spin, own) for spin, own in sides], axis=1)
        minus, plus = (reduced_element(channel.big_l, rise, l, spin) for spin in spins)
        if not channel.crosses:
            return np.stack([minus, plus], axis=1)
        before, after = self._problem.wavenumber(l - rise), self._problem.wavenumber(l)
        return np.stack([-(minus * before + after * plus) / 2, (plus * before + after * minus) / 2], axis=1)

    def __call__(self, t: float, pair: Complexes, out: Complexes) -> None:
        self._move_to(t)
        self._operator(self._amplitudes, pair, out)

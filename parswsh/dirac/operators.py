"""Three forms of the right-hand side. Each is called as (t, state, out), on arrays of shape (2, modes).

    ∂t ψ₋ = (Ft/F - iV - iμ) ψ₋ - F ð'ψ₊ + ½ (ð'F) ψ₊
    ∂t ψ₊ = (Ft/F - iV + iμ) ψ₊ - F ð ψ₋ + ½ (ð F) ψ₋

The paper prints -½, which does not conserve charge: see docs/conventions.md.
"""

import numpy as np

from parswsh.arrays import Complexes, Reals
from parswsh.dirac.geometry import Geometry, in_time, remembered
from parswsh.dirac.problem import Problem
from parswsh.harmonics.coupling import reduced_element
from parswsh.harmonics.modes import mode_labels
from parswsh.parallel.layout import Layout
from parswsh.parallel.team import Team
from parswsh.prescribed.sources import Values
from parswsh.transform.banded import BandedOperator, Channel
from parswsh.transform.mesh import Mesh
from parswsh.transform.stages import Products


class Diagonal:
    """Where nothing varies in space, each mode is a 2 × 2 system of its own."""

    def __init__(self, problem: Problem, l: Reals) -> None:
        geometry = Geometry(problem, Mesh(0), 0)
        # Times (ψ₊, ψ₋), this gives (-ð'ψ₊, -ðψ₋).
        self._ladder = np.outer([-1, 1], problem.wavenumber(l)).astype(complex)
        self._local = np.empty_like(self._ladder)
        self._numbers = remembered(lambda t: (complex(geometry.factor(t)), geometry.local_rates(t)), problem.static)

    def __call__(self, t: float, psi: Complexes, out: Complexes) -> None:
        factor, rates = self._numbers(t)
        np.multiply(self._ladder, psi[::-1], out=out)
        out *= factor
        for component in (0, 1):
            np.multiply(rates[component], psi[component], out=self._local[component])
        out += self._local


class PseudoSpectral:
    """Exact derivatives, and products on the grid."""

    #: ψ₋, ðψ₋, ψ₊ and ð'ψ₊.
    _ON_GRID = ((0, 0), (0, 1), (1, 0), (1, -1))

    def __init__(self, problem: Problem, mesh: Mesh, factor_degree: int | None) -> None:
        self._plan, self._spins2 = mesh.plan(problem.lmax2, tuned=True), problem.spins2
        self._geometry = Geometry(problem, mesh, factor_degree)
        self._equations = remembered(self._equations_at, problem.static)

    def _equations_at(self, t: float) -> Products:
        def on_rings(values: Values) -> Complexes:
            rows = len(values) if values.ndim == 2 else 1
            return np.ascontiguousarray(np.broadcast_to(values, (rows, len(self._plan.phi))), dtype=complex)

        less_factor, half_eth_factor = on_rings(-self._geometry.factor(t)), on_rings(self._geometry.eth_factor(t) / 2)
        rate_minus, rate_plus = map(on_rings, self._geometry.local_rates(t))
        minus, eth_minus, plus, eth_prime_plus = range(4)
        return [
            [(rate_minus, minus), (less_factor, eth_prime_plus), (half_eth_factor.conj(), plus)],
            [(rate_plus, plus), (less_factor, eth_minus), (half_eth_factor, minus)],
        ]

    def __call__(self, t: float, psi: Complexes, out: Complexes) -> None:
        self._plan.multiply(psi, self._spins2, self._ON_GRID, self._equations(t), out)


class Banded:
    """The equations for χ = ψ/F, which are anti-Hermitian at any lmax:

    ∂t χ₋ = (-iV - iμ) χ₋ - ½ [F ð'χ₊ + ð'(F χ₊)]
    ∂t χ₊ = (-iV + iμ) χ₊ - ½ [F ð χ₋ + ð (F χ₋)]
    """

    #: Relative to the largest, a projected coefficient below this is round-off.
    _NOISE = 1e-14

    def __init__(self, problem: Problem, layout: Layout, team: Team, degree: int) -> None:
        self._problem, self._layout, self._team = problem, layout, team
        mesh = Mesh(2 * degree)  # so small that each rank keeps its own
        self._labels = mode_labels(range(degree + 1), 0)
        self._spectra = [
            in_time(source, lambda part, t: self._significant(part.project(mesh, t, 2 * degree, 0)))
            for source in problem.coefficients.values()
        ]
        self._in_use = np.zeros((2, len(self._labels[0])), dtype=bool)
        self._amplitudes = remembered(self._amplitudes_at, problem.static)

    def _significant(self, spectrum: Complexes) -> Complexes:
        return np.where(np.abs(spectrum) > self._NOISE * np.abs(spectrum).max(), spectrum, 0)

    def _amplitudes_at(self, t: float) -> Complexes:
        factor, mass, potential = (spectrum(t) for spectrum in self._spectra)
        amplitudes = np.array([[-1j * (potential + mass), -1j * (potential - mass)], [factor, factor]])
        # A mode may first appear midway. The ranks could disagree about a marginal one, so they confer.
        needed = self._team.max((amplitudes.any(axis=1) | self._in_use).astype(np.int32)) > 0
        if (needed != self._in_use).any():
            self._in_use = needed
            l, m = self._labels
            channels = [Channel(int(l[i]), int(m[i]), bool(crosses)) for crosses, i in np.argwhere(needed)]
            self._operator = BandedOperator(self._layout, self._team, channels, self._reduced)
        chosen: Complexes = amplitudes.transpose(0, 2, 1)[self._in_use]
        return chosen

    def _reduced(self, channel: Channel, rise: int, l: Reals) -> Reals:
        minus, plus = (reduced_element(channel.big_l, rise, l, spin2 / 2) for spin2 in self._problem.spins2)
        if not channel.crosses:
            return np.stack([minus, plus], axis=1)
        before, after = self._problem.wavenumber(l - rise), self._problem.wavenumber(l)
        return np.stack([-(minus * before + after * plus) / 2, (plus * before + after * minus) / 2], axis=1)

    def __call__(self, t: float, chi: Complexes, out: Complexes) -> None:
        amplitudes = self._amplitudes(t)  # first, since it may rebuild the operator
        self._operator(amplitudes, chi, out)

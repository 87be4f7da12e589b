"""The Hamiltonian of a problem at one moment: ∂tχ = -iHχ, for χ = ψ/F."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from parswsh.arrays import Complexes, Reals
from parswsh.dirac.banded import Banded
from parswsh.dirac.diagnostics import ConservativeDiagnostics
from parswsh.dirac.mesh_fields import Geometry
from parswsh.dirac.operators import Diagonal, Operator, PseudoSpectral
from parswsh.dirac.problem import Problem
from parswsh.dirac.setup import Setup
from parswsh.harmonics.modes import count_to, mode_labels
from parswsh.parallel.layout import ProcessGrid
from parswsh.parallel.team import Team
from parswsh.prescribed.sources import Modes, Source, Values
from parswsh.spectrum.preconditioner import Background
from parswsh.spectrum.space import Space
from parswsh.surfaces.embedding import last_degree_above
from parswsh.transform.engine.mesh import Mesh
from parswsh.transform.engine.plan import layout_for
from parswsh.transform.field import Field

#: Relative to a field's largest value, a degree of this size is left out.
_NEGLIGIBLE = 1e-13

#: The bands on which the fields are sampled in turn, until one holds them.
_BANDS = (96, 254, 510, 1022, 2046)

#: A field's degree, and all its coefficients up to that.
Spectrum = tuple[int, Complexes]


class _Frozen(Source):
    """A field as it is at one time."""

    def __init__(self, source: Source, t: float) -> None:
        self._source, self._t = source, t
        self.uniform, self.degree, self.opaque = source.uniform, source.degree, source.opaque

    def at(self, t: float, theta: Reals, phi: Reals) -> Values:
        return self._source.at(self._t, theta, phi)

    def on(self, mesh: Mesh, t: float) -> Values:
        return self._source.on(mesh, self._t)

    def on_surface(self, place: Sequence[Source]) -> Source:
        return _Frozen(self._source.on_surface(place), self._t)

    def flaw_at(self, t: float, theta: float, phi: float) -> str | None:
        return self._source.flaw_at(self._t, theta, phi)


def _at_time(problem: Problem, t: float) -> Problem:
    def frozen(source: Source) -> Source:
        return source if source.static else _Frozen(source, t)

    return replace(
        problem,
        start=t,
        end=t + 1e-6 * (1 + abs(t)),
        factor=frozen(problem.factor),
        mass=frozen(problem.mass),
        potential=frozen(problem.potential),
        vector_potential=tuple(map(frozen, problem.vector_potential)),
        initial=(None, None),
        observed={},
        probes=(),
    )


def _sampled(problem: Problem, mesh: Mesh) -> list[Values]:
    """F, μ, V and a on this rank's rings."""
    geometry = Geometry(problem, mesh)
    fields = (geometry.factor, geometry.mass, geometry.potential, geometry.gauge)
    return [np.broadcast_to(field(problem.start), mesh.shape) for field in fields]


def _spectra(setup: Setup) -> list[Spectrum]:
    """Those of F, μ, V and F a. It works on one process.

    Beyond 2 lmax + 1 their modes couple nothing within the band. A field that is not smooth is followed to twice that.
    """
    for band in (band for band in _BANDS if band > min(setup.degree, _BANDS[-2])):
        factor, mass, potential, gauge = _sampled(setup.problem, Mesh(2 * band))
        found = []
        for values, spin in ((factor, 0), (mass, 0), (potential, 0), (factor * gauge, 1)):
            field = Field.from_values(values, spin, band)
            degree = max(spin, last_degree_above(_NEGLIGIBLE * np.abs(values).max(), field))
            found.append((degree, field.coefficients[: count_to(2 * degree)].copy()))
        if max(degree for degree, _ in found) < 7 * band // 8 or band > max(_BANDS[0], 2 * setup.problem.lmax2):
            break
    return found


class _Unaliased(PseudoSpectral):
    """Aliasing would make H slightly non-Hermitian. Here the fields are cut at a degree that keeps products exact."""

    def __init__(self, problem: Problem, spectra: list[Spectrum], most: int, mesh: Mesh, lmax2: int) -> None:
        factor, mass, potential, gauge = (
            Modes.dense(modes[: count_to(2 * min(degree, most))], spin2, 2 * min(degree, most))
            for (degree, modes), spin2 in zip(spectra, (0, 0, 0, 2), strict=True)
        )
        cut = replace(problem, factor=factor, mass=mass, potential=potential)
        super().__init__(cut, mesh, lmax2, conservative=True, tuned=False)
        geometry = self._geometry
        geometry.gauge = lambda t: gauge.on(mesh, t) / geometry.factor(t)


class Hamiltonian:
    """H on any band, Hermitian to round-off. Making one is collective, and so is every method."""

    def __init__(
        self, problem: Problem, t: float, team: Team, process_grid: ProcessGrid | None = None, threads: int = 1
    ) -> None:
        self.setup = Setup.decide(_at_time(problem, t), team, process_grid)
        self._problem, self._team, self._threads = self.setup.problem, team, threads

    @cached_property
    def _spectra(self) -> list[Spectrum]:
        return self._team.on_root(lambda: _spectra(self.setup))

    @cached_property
    def _degree(self) -> int:
        """By how many degrees H can move a mode."""
        return 0 if self._problem.uniform else max(degree for degree, _ in self._spectra)

    def _mesh(self, band2: int) -> Mesh:
        return Mesh(band2, self._team, self.setup.process_grid, self._threads)

    def space(self, lmax2: int) -> Space:
        """H on the modes up to any lmax."""
        problem, team = self._problem, self._team
        layout = layout_for(lmax2, team.size, self.setup.process_grid)
        operator: Operator
        if self.setup.form == "banded":
            operator = Banded(self.setup, layout, team)
        elif self.setup.form == "diagonal":
            operator = Diagonal(problem, mode_labels(layout.own_degrees(team.rank), layout.half)[0], conservative=True)
        else:
            degree = min(lmax2 + 1, self._degree)
            operator = _Unaliased(problem, self._spectra, degree, self._mesh(lmax2 + 2 * degree), lmax2)
        return Space(partial(operator, problem.start), problem.spins2, layout, team)

    @cached_property
    def background(self) -> Background:
        mesh = self._mesh(2 * min(max(16, 2 * self._degree), 2 * _BANDS[1]))
        factor, mass, potential, gauge = _sampled(self._problem, mesh)
        weights = np.broadcast_to(np.sin(mesh.theta), mesh.shape)
        return Background(factor, mass, potential, np.abs(gauge), weights / self._team.sum(weights.sum()), self._team)

    @cached_property
    def diagnostics(self) -> ConservativeDiagnostics:
        return ConservativeDiagnostics(self._problem, self._mesh(self.setup.output_band2))

    def tails(self, space: Space, energies: Reals, chi: Complexes) -> Reals:
        """Estimates of the relative error that the band-limit leaves in some modes of H.

        H takes a part r of a mode above lmax. The true mode has about r/Δ there, where Δ is how far the energies
        of those degrees lie from its own. The error of its energy is about r²/Δ.
        """
        background, lmax2 = self.background, space.lmax2
        shape_errors = self.setup.shape_error * np.maximum(1, np.abs(energies) / background.mean(background.factor))
        if not self._degree:
            return np.asarray(shape_errors)
        wide = self.space(lmax2 + 2 * min(self._degree, max(64, lmax2 // 2)))
        above, k = np.tile(2 * wide.l > lmax2, 2), float(self._problem.wavenumber(lmax2 / 2 + 1))
        leaks = [wide.norms(wide.apply(wide.taken_from(space, mode.reshape(1, -1)))[:, above])[0] for mode in chi]
        least = -background.most(-background.factor) / 2
        gaps = [max(background.gap_above(k, energy), least) for energy in energies]
        return np.asarray(2 * np.array(leaks) / gaps + shape_errors)

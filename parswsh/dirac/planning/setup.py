"""What is decided about a problem before any heavy work: whether it makes sense, how fast it moves, and its grids."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

from parswsh.dirac.fields.field_spectra import FieldSpectra, field_spectra, sampling_bands
from parswsh.dirac.planning import cost, margins, methods
from parswsh.dirac.planning.doubts import check_observed, resolution_warnings, signature_warnings
from parswsh.dirac.planning.margins import Trimmed
from parswsh.dirac.planning.survey import Survey, examine, kept, largest, placed
from parswsh.dirac.problem import Problem
from parswsh.errors import InputError
from parswsh.harmonics.grid import Grid
from parswsh.parallel.layout import Layout, ProcessGrid
from parswsh.parallel.team import ALONE, Team
from parswsh.prescribed.survey.bounds import Bounds
from parswsh.prescribed.survey.spectra import Degrees, rate_band
from parswsh.prescribed.survey.timeline import Timeline
from parswsh.transform.engine.mesh import Mesh
from parswsh.transform.engine.plan import layout_for

#: No run can follow a mode through more radians than this: round-off alone would leave four digits.
_MOST_PHASE = 1e12


@dataclass(frozen=True)
class Setup:
    """The same on all ranks. A dry run prints it."""

    #: With its formulas bound to its geometry, and with its method and its form decided.
    problem: Problem
    layout: Layout
    #: A bound on the relative error of the geometry, where that comes from a surface or a shape.
    shape_error: float
    survey: Survey
    #: The problem as the operator takes it.
    trimmed: Trimmed
    #: The spectra of the fields, if the operator takes them from there and does not sample them.
    spectra: FieldSpectra | None
    #: By how many degrees the products reach beyond lmax.
    margin: int
    #: What is doubtful about the problem.
    warnings: tuple[str, ...]

    @classmethod
    def decide(cls, problem: Problem, team: Team, process_grid: ProcessGrid | None = None, ranks: int = 0) -> "Setup":
        """Collective. Raises InputError for a problem that cannot run. `ranks` may be those of another job."""
        # What the fields do.
        methods.refuse_banded_shape(problem)
        about_callables = signature_warnings(problem)
        problem, shape_error = placed(problem, team)
        choices = ("fields", problem.form, problem.method == "banded", problem.to_tolerance)
        survey = kept(problem, team, choices, lambda: team.on_root(lambda: examine(problem)))
        team.on_root(lambda: check_observed(problem, survey))

        # The method, and the mesh that it needs.
        method = team.on_root(lambda: methods.chosen_method(problem, survey))
        problem = replace(problem, method=method, form=survey.form)
        trimmed = _trimmed(problem, survey, team)
        if margins.cuts_fields(problem, survey.degrees):
            spectra = _spectra(problem, survey, team)
            margin = margins.cut_degree(problem, spectra, problem.lmax2)
        else:
            spectra = None
            margin = team.on_root(lambda: margins.sampling_margin(trimmed, survey))

        sampled_band = None if spectra else problem.lmax2 // 2 + margin
        about_modes = team.on_root(lambda: resolution_warnings(problem, trimmed.degrees, sampled_band))

        # The split. With no sums in the step, the work of a degree is its number of modes.
        ranks = ranks or team.size
        if process_grid is not None:
            ranks = math.prod(process_grid)
        elif method == "banded" or problem.uniform:
            process_grid = (1, ranks)
        layout = layout_for(problem.lmax2, ranks, process_grid)

        setup = cls(problem, layout, shape_error, survey, trimmed, spectra, margin, about_callables + about_modes)
        setup._check_phase()
        return setup

    # The operator.

    @property
    def method(self) -> str:
        """Which operator works out the rate: "diagonal", "pseudospectral" or "banded"."""
        if self.problem.uniform and self.problem.method != "banded":
            return "diagonal"
        return self.problem.method

    @property
    def process_grid(self) -> ProcessGrid:
        """The numbers of slices in l and of groups in m."""
        return self.layout.slices, self.layout.groups

    @property
    def degrees(self) -> dict[str, Degrees]:
        """What is known of the modes of each field that the operator takes."""
        return self.trimmed.degrees

    @property
    def reach(self) -> int | None:
        """By how many degrees the Hamiltonian can move a mode, if there is a bound."""
        return margins.reach(self.problem, self.degrees)

    @property
    def couplings(self) -> int:
        """How many diagonals the banded operator has."""
        return cost.diagonals(self.degrees)

    @property
    def rate_seconds(self) -> float:
        """A model of the time of one right-hand side on one core."""
        if self.method == "diagonal":
            return cost.diagonal_cost(self.problem)
        if self.method == "banded":
            return cost.banded_cost(self.problem, self.degrees)
        return cost.pseudospectral_cost(self.problem, self.margin)

    @property
    def banded_speedup(self) -> float:
        """About how many times faster the banded method would be, or 0 if it is no alternative."""
        return methods.banded_speedup(self.problem, self.survey) if self.method == "pseudospectral" else 0.0

    def spectra_on(self, team: Team) -> FieldSpectra:
        """Collective. The spectra of the fields of H at the start. Unless the operator has them, they are made now."""
        return self.spectra or _spectra(self.problem, self.survey, team)

    # Time and frequencies.

    @property
    def timeline(self) -> Timeline:
        """When the fields do something."""
        return self.survey.timeline

    @property
    def factor_range(self) -> Bounds:
        """The least F - |G| and the largest F + |G|."""
        return self.survey.factor

    @property
    def energy_range(self) -> Bounds:
        """Bounds on the spectrum of the truncated system."""
        potential = self.survey.potential
        energy = self._largest_energy(self.survey.factor.highest)
        return Bounds(potential.lowest - energy, potential.highest + energy)

    @property
    def frequency(self) -> float:
        """A bound on the size of its frequencies."""
        return largest(self.energy_range)

    @cached_property
    def expansion_rate(self) -> float:
        """The largest |Ft/F|, in either form. It works on one process."""
        return rate_band(self.problem.factor, self.timeline)[0]

    def _largest_energy(self, factor: float) -> float:
        """A bound on |H - V|, where F + |G| is at most `factor`."""
        problem = self.problem
        lmax = problem.lmax2 / 2
        # The shear brings in ð'χ₋ and ðχ₊, whose factors may exceed k where there is a monopole.
        wavenumber = lmax + 0.5 if problem.shape else float(problem.wavenumber(lmax))
        return math.hypot(factor * wavenumber + self.survey.gauge, self.survey.mass)

    def _check_phase(self) -> None:
        """Refuses a run that is far too long. Adaptive steps need be short only while F is large."""
        problem = self.problem
        survey = self.survey
        adapts = problem.to_tolerance and not problem.static_geometry
        factor = survey.factor.lowest if adapts else survey.factor.highest
        frequency = self._largest_energy(factor) + largest(survey.potential) + survey.growth
        phase = (problem.end - problem.start) * frequency
        if not problem.is_frozen and not phase < _MOST_PHASE:
            if problem.shape or problem.surface:
                remedy = "Lower time.end, the mass or the potential. Times are in the unit of the lengths."
            else:
                remedy = "Lower time.end, the mass, the potential or geometry.factor."
            raise InputError(
                f"the fastest mode would turn through {phase:.3g} radians, more than any run can follow. {remedy}"
            )

    # Grids.

    @property
    def is_exact(self) -> bool:
        """Whether the pseudo-spectral operator is free of aliasing."""
        return self.spectra is not None or margins.products_are_exact(self.problem, self.degrees)

    def product_mesh(self, lmax2: int, margin: int, team: Team = ALONE, threads: int = 1) -> Mesh:
        """The mesh on which the pseudo-spectral operator up to an lmax forms products that reach a margin beyond."""
        process_grid = self.process_grid if team.size > 1 else None
        if self.is_exact or self.problem.shape or self.problem.accuracy is not None:
            return Mesh.for_products(lmax2, margin, team, process_grid, threads)
        # The numbers of a case that aliases depend on its grid, which therefore stays the one that holds the products.
        return Mesh(lmax2 + 2 * margin, team, process_grid, threads, interleaved=True)

    @property
    def product_grid(self) -> Grid:
        """The grid of the run's own products."""
        return self.product_mesh(self.problem.lmax2, self.margin).grid

    @property
    def output_band2(self) -> int:
        """Twice the band of the mesh for snapshots."""
        return margins.output_band2(self.problem, self.survey.degrees)

    @property
    def output_grid(self) -> Grid:
        """The grid of the stored maps."""
        return Grid.for_band(self.output_band2)


def _trimmed(problem: Problem, survey: Survey, team: Team) -> Trimmed:
    """Collective. A static problem is left whole, since its fields can be cut by their spectra."""
    if problem.static:
        return Trimmed(problem, survey.degrees)
    what = ("shortened", survey.form, margins.leaking_degree(problem.lmax2))
    shortened = kept(problem, team, what, lambda: margins.shortened_fields(problem, survey.degrees))
    return Trimmed.of(problem, survey.degrees, shortened)


def _spectra(problem: Problem, survey: Survey, team: Team) -> FieldSpectra:
    """Collective."""
    finest = max(found.measured if found.smooth else found.degree or 0 for found in survey.degrees.values())
    if problem.embedding:
        # On half the band of X no bump falls between the points, and nothing aliases onto the low modes.
        finest = max(finest, problem.embedding.degree // 2)
    bands = sampling_bands(problem.lmax2, finest)
    return kept(problem, team, ("spectra", bands), lambda: team.on_root(lambda: field_spectra(problem, bands)))

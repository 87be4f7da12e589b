"""The Hamiltonian of a problem at one moment: ∂tχ = -iHχ, for χ = sqrt(J) ψ, where J is the area element."""

from functools import cached_property, partial

import numpy as np

from parswsh.arrays import Complexes, Reals, turns
from parswsh.dirac.fields.field_spectra import FieldSpectra
from parswsh.dirac.fields.mesh_fields import MeshFields
from parswsh.dirac.observables.diagnostics import Diagnostics, diagnostics_for
from parswsh.dirac.operators.building import operator_for
from parswsh.dirac.planning.setup import Setup
from parswsh.dirac.problem import Problem
from parswsh.parallel.layout import ProcessGrid
from parswsh.parallel.team import Team
from parswsh.spectrum.background import Background
from parswsh.spectrum.blocks.sectors import Sectors
from parswsh.spectrum.blocks.symmetry import Symmetry, level_spacing
from parswsh.spectrum.space import Rate, Space
from parswsh.transform.engine.mesh import Mesh
from parswsh.transform.engine.plan import layout_for

#: The norm of Hχ - ωχ that is sought, as a share of the spacing of the levels.
TOLERANCE = 1e-11

#: No residual can be smaller than about this share of the norm of H.
ROUND_OFF = 1e-14

#: A constant counts as heavy from this multiple of all else in H, where it starts to cost the levels a digit.
HEAVY = 10

#: What H takes above lmax is followed for at most so many degrees, or up to 2 lmax if that is further.
_LEAK_DEGREES = 64
#: It ends sooner if the fields' modes fall by this factor sooner. What is left out then changes its norm by 1e-4.
_FADED = 0.01
#: Beside a field's highest degrees, lower ones of this share are round-off.
_NOTHING = 1e-10

#: The fields are sampled on the grid of twice their degree, within these bounds.
_LEAST_SAMPLED_DEGREE = 16
_MOST_SAMPLED_DEGREE = 508

_VECTORS_AT_ONCE = 16


class Hamiltonian:
    """H on any band, as an operator or as matrices. Making one is collective, and so is every method."""

    def __init__(
        self, problem: Problem, t: float, team: Team, process_grid: ProcessGrid | None = None, threads: int = 1
    ) -> None:
        self.setup = Setup.decide(problem.frozen(t), team, process_grid)
        self.team = team
        self.lmax2 = problem.lmax2
        self.spins2 = problem.spins2
        self._problem = self.setup.problem
        self._threads = threads
        self._spaces: dict[int, Space] = {}

    @cached_property
    def _spectra(self) -> FieldSpectra:
        return self.setup.spectra_on(self.team)

    @cached_property
    def symmetry(self) -> Symmetry:
        spectra = self._spectra
        return self.team.on_root(lambda: Symmetry.of(spectra))

    @property
    def degree(self) -> int:
        """By how many degrees H can move a mode."""
        return self._spectra.degree

    @property
    def spacing(self) -> float:
        """About how far apart the lowest levels are."""
        return level_spacing(self.symmetry.factor.constant, self.symmetry.mass.constant)

    def tolerance(self, lmax2: int) -> float:
        """The residual that modes on a band are found to. Levels that are closer than this count as one.

        A heavy mass or a high potential adds only the round-off of the energies themselves.
        """
        varying = self._varying_norm(lmax2)
        constant = abs(self.symmetry.mass.constant) + abs(self.symmetry.potential.constant)
        return TOLERANCE * self.spacing + ROUND_OFF * (varying + min(constant, HEAVY * varying) + constant / HEAVY)

    def _varying_norm(self, lmax2: int) -> float:
        return self.background.varying_norm((lmax2 + 1) / 2)

    def is_heavy(self, lmax2: int) -> bool:
        """Whether on a band the constant mass is far above all else in H."""
        return abs(self.symmetry.mass.constant) > HEAVY * self._varying_norm(lmax2)

    def energy_range(self, lmax2: int) -> tuple[float, float]:
        """Bounds on the levels of a band."""
        half_width = abs(self.symmetry.mass.constant) + self._varying_norm(lmax2)
        return self.symmetry.potential.constant - half_width, self.symmetry.potential.constant + half_width

    def space(self, lmax2: int) -> Space:
        """H as an operator on the modes up to any lmax."""

        def make_rate() -> Rate:
            operator = operator_for(self.setup, self.team, lmax2, self._threads, tuned=False)
            return partial(operator.apply_block, self._problem.start)

        if lmax2 not in self._spaces:
            layout = layout_for(lmax2, self.team.size, self.setup.process_grid)
            self._spaces[lmax2] = Space(make_rate, self.spins2, layout, self.team)
        return self._spaces[lmax2]

    @property
    def applications(self) -> int:
        """How often H has been applied to a vector, on any band."""
        return sum(space.applications for space in self._spaces.values())

    def sectors(self, lmax2: int | None = None, leak_degrees: int | None = None) -> Sectors:
        """H as matrices, on the modes up to an lmax, by default the problem's."""
        lmax2 = self.lmax2 if lmax2 is None else lmax2
        wide_lmax2 = self._wide_lmax2(lmax2, leak_degrees)
        return Sectors(self.symmetry, self.spins2, lmax2, wide_lmax2, self.is_heavy(lmax2))

    def _wide_lmax2(self, lmax2: int, leak_degrees: int | None = None) -> int:
        return lmax2 + 2 * min(self._fading_degrees, leak_degrees or max(_LEAK_DEGREES, lmax2 // 2))

    @cached_property
    def _fading_degrees(self) -> int:
        """Over how many degrees the modes of the fields fade, counted from any degree. So does a leak above lmax."""
        remainders = self._spectra.remainders(self.lmax2 / 2 + 1)  # they fall, to zero at the last
        faded_at = np.searchsorted(-remainders, -_FADED * remainders)
        return int(self.team.max(np.max(faded_at - np.arange(len(faded_at)))))

    def with_far_leaks(self, leaks: Reals) -> Reals:
        """The leaks of some modes, (modes, 2), with what H takes so far above lmax that it was not followed.

        That comes from the fields' highest degrees, as far as a mode is present where those are. The part that was
        followed shows this, unless the fields have nothing in between.
        """
        wide_lmax2 = self._wide_lmax2(self.lmax2)
        remainders = self._spectra.remainders(self.lmax2 / 2 + 1)
        if wide_lmax2 == self.lmax2 + 2 * self._fading_degrees or wide_lmax2 // 2 >= len(remainders) - 1:
            return leaks
        far = remainders[wide_lmax2 // 2]
        followed = far * np.sqrt((remainders[self.lmax2 // 2] / far) ** 2 - 1)
        presence = np.minimum((leaks + _NOTHING * far) / (followed + _NOTHING * far), 1)
        # Those degrees are further off in energy, which is counted here.
        return np.asarray(np.hypot(leaks, presence * far * (self.lmax2 + 2) / (wide_lmax2 + 2)))

    def leaks(self, space: Space, vectors: Complexes) -> Reals:
        """The norms of what H takes from some vectors above their band, in χ₋ and in χ₊: (vectors, 2)."""
        wide = self.space(self._wide_lmax2(space.lmax2))
        leaks = np.zeros((len(vectors), 2))
        for turn in turns(len(vectors), _VECTORS_AT_ONCE):
            images = wide.apply(wide.taken_from(space, vectors[turn]))
            for component in (0, 1):
                leaks[turn, component] = wide.norms(images[:, wide.above(space.lmax2) & (wide.component == component)])
        return leaks

    @cached_property
    def background(self) -> Background:
        degree = min(max(_LEAST_SAMPLED_DEGREE, 2 * self.degree), _MOST_SAMPLED_DEGREE)
        meridians = slice(None) if self.symmetry.fold else slice(1)

        def sample() -> list[Reals]:
            mesh = Mesh(2 * degree)
            fields = MeshFields(self._problem, mesh)
            t = self._problem.start
            shear = np.abs(fields.shear(t))
            gauge = np.abs(fields.gauge(t))
            sampled = (fields.factor(t), shear, fields.mass(t), fields.potential(t), gauge)
            return [np.broadcast_to(values, mesh.shape)[:, meridians].astype(float) for values in sampled]

        factor, shear, mass, potential, gauge = self.team.on_root(sample)
        return Background(factor, shear, mass, potential, gauge, self._problem.monopole2 / 2, self.team)

    @cached_property
    def output_mesh(self) -> Mesh:
        return Mesh(self.setup.output_band2, self.team, self.setup.process_grid, self._threads)

    @cached_property
    def diagnostics(self) -> Diagnostics:
        return diagnostics_for(self._problem, self.output_mesh, conservative=True)

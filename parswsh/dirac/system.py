"""A problem made discrete: its layout over the ranks, its operator and its diagnostics."""

from dataclasses import dataclass

import numpy as np

from parswsh.arrays import Complexes
from parswsh.dirac.diagnostics import Diagnostics, Snapshot
from parswsh.dirac.operators import Banded, Diagonal, PseudoSpectral
from parswsh.dirac.problem import Problem
from parswsh.dirac.survey import PROBE_DEGREE, Survey
from parswsh.errors import InputError
from parswsh.evolution.rk4 import RightHandSide
from parswsh.harmonics.grid import Grid
from parswsh.harmonics.modes import written
from parswsh.parallel.layout import Layout, ProcessGrid
from parswsh.parallel.team import Team
from parswsh.transform.mesh import Mesh
from parswsh.transform.plan import layout_for


@dataclass(frozen=True)
class Design:
    """The choices behind a system, which cost nothing to make."""

    problem: Problem
    survey: Survey
    layout: Layout

    @classmethod
    def choose(cls, problem: Problem, survey: Survey, ranks: int, process_grid: ProcessGrid | None = None) -> "Design":
        if process_grid is None and (problem.conservative or problem.uniform):
            process_grid = (1, ranks)  # with no sums in the step, the work of a degree is its number of modes
        return cls(problem, survey, layout_for(problem.lmax2, ranks, process_grid))

    @property
    def form(self) -> str:
        return "diagonal" if self.problem.uniform and not self.problem.conservative else self.problem.method

    @property
    def product_band2(self) -> int:
        return self.problem.lmax2 + 2 * self.survey.margin

    @property
    def output_band2(self) -> int:
        """Wide enough for ψ/F², and the same on every machine, since the result file holds this grid."""
        return self.problem.lmax2 + 2 * max(PROBE_DEGREE, self.survey.degree)

    @property
    def output_grid(self) -> Grid:
        return Grid.for_band(self.output_band2)


class System:
    def __init__(self, design: Design, team: Team, threads: int = 1) -> None:
        problem, layout, factor_degree = (
            design.problem,
            design.layout,
            design.survey.degrees["geometry.factor"],
        )
        process_grid = (layout.slices, layout.groups)
        self._problem, self._team = problem, team
        self._mesh = Mesh(design.output_band2, team, process_grid, threads)
        self.plan = self._mesh.plan(problem.lmax2)
        self.diagnostics = Diagnostics(problem, self._mesh, factor_degree)
        self.rate: RightHandSide
        if design.form == "banded":
            self.rate = Banded(problem, layout, team, design.survey.degree)
        elif design.form == "diagonal":
            self.rate = Diagonal(problem, self.plan.labels[0])
        else:
            self.rate = PseudoSpectral(problem, Mesh(design.product_band2, team, process_grid, threads), factor_degree)

    def initial_state(self, psi: Complexes | None = None) -> Complexes:
        """From the problem's initial data, or from the given coefficients of ψ."""
        problem = self._problem
        if psi is None:
            psi = np.zeros((2, len(self.plan.modes)), dtype=complex)
            for component, source, spin2 in zip(psi, problem.initial, problem.spins2, strict=True):
                if source:
                    component[:] = source.project(self._mesh, 0, problem.lmax2, spin2)
                    sizes = self._team.max([np.abs(x).max(initial=0) for x in (component, source.on(self._mesh, 0))])
                    if sizes[0] < 1e-13 * sizes[1]:  # it all lies above lmax, and this is only round-off
                        component[:] = 0
        largest = self._team.max(np.nan_to_num(np.abs(psi), nan=np.inf, posinf=np.inf).max(initial=0))
        if largest == 0:
            raise InputError(
                f"the initial data are zero up to lmax = {written(problem.lmax2)}, so there is nothing to evolve. "
                "Give initial.minus or initial.plus a mode that is not zero."
            )
        state = self.diagnostics.state_from(0, psi / largest if problem.normalize else psi)
        charge = self.diagnostics.charge(0, state)
        if not 0 < charge < np.inf:
            raise InputError(f"the initial data have the charge {charge}. Make them finite, and of moderate size.")
        return state / np.sqrt(charge) if problem.normalize else state

    def observe(self, t: float, state: Complexes) -> Snapshot:
        rate = np.empty_like(state)
        self.rate(t, state, rate)
        return self.diagnostics.snapshot(t, state, rate)

"""Everything about a run that is settled before any heavy work."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from parswsh._version import __version__
from parswsh.cases.case import Case
from parswsh.dirac.survey import survey
from parswsh.dirac.system import Design
from parswsh.errors import UnstableStepError
from parswsh.evolution.resources import in_bytes, memory_needed
from parswsh.evolution.rk4 import STABILITY_LIMIT
from parswsh.harmonics.grid import Grid
from parswsh.harmonics.modes import count_to, written
from parswsh.parallel.layout import ProcessGrid
from parswsh.parallel.team import Team
from parswsh.storage.format import Contents
from parswsh.storage.writers import writer_name
from parswsh.transform.kernels import chosen_kernel


@dataclass(frozen=True)
class Blueprint:
    #: The case with its steps chosen.
    case: Case
    steps: int
    steps_were_chosen: bool
    design: Design
    kernel: str

    @classmethod
    def draw(cls, case: Case, team: Team, process_grid: ProcessGrid | None, force: bool) -> "Blueprint":
        problem = case.problem
        found = team.on_root(lambda: survey(problem))
        steps = case.steps or found.default_steps(problem.end)
        if steps < found.stable_steps(problem.end) and not force:
            raise UnstableStepError(
                f"time.steps = {steps} is unstable: δt·ω = {problem.end / steps * found.frequency:.3g}, and RK4 needs "
                f"at most {STABILITY_LIMIT:.3g}. Use at least {found.stable_steps(problem.end)} steps "
                f"({found.default_steps(problem.end)} would be accurate), or --force to run it anyway."
            )
        ranks = process_grid[0] * process_grid[1] if process_grid else team.size
        design = Design.choose(problem, found, ranks, process_grid)
        resolved = case if case.steps else case.replace({"time.steps": steps})
        return cls(resolved, steps, case.steps is None, design, _common_kernel(team))

    @cached_property
    def contents(self) -> Contents:
        count = min(self.case.snapshots, self.steps)
        steps = np.array([(2 * i * self.steps + count) // (2 * count) for i in range(count + 1)], dtype=np.int64)
        grid = self.design.output_grid if self.case.density else None
        return Contents(
            self.case.to_toml(), self.case.problem.lmax2, steps, grid, self.design.layout.ranks, self.kernel
        )

    def describe(self, threads: int) -> list[str]:
        design, layout, problem = self.design, self.design.layout, self.case.problem
        dt, (lowest, highest) = problem.end / self.steps, design.survey.factor_range
        degrees = [len(layout.own_degrees(rank)) for rank in range(layout.ranks)]
        memory = [memory_needed(design, rank) for rank in range(layout.ranks)]
        grid = Grid.for_band(design.product_band2)
        return [
            f"parswsh {__version__}: {layout.ranks} rank(s) with {threads} thread(s), kernel {self.kernel}",
            f"modes:   {count_to(problem.lmax2)} a component, to lmax {written(problem.lmax2)}",
            f"method:  {design.form}"
            + (f", with products on a {grid.n_theta} × {grid.n_phi} grid" if design.form == "pseudospectral" else "")
            + f"; F from {lowest:.3g} to {highest:.3g}",
            f"steps:   {self.steps}{' (chosen)' if self.steps_were_chosen else ''} to t = {problem.end:g}; "
            f"δt·ω = {dt * design.survey.frequency:.3g}, stable up to {STABILITY_LIMIT:.3g}",
            f"split:   process grid {layout.slices}x{layout.groups} (slices in l × groups in m); "
            f"{min(degrees)} to {max(degrees)} degrees a rank",
            f"memory:  about {in_bytes(max(memory))} a rank, {in_bytes(sum(memory))} in all",
            f"disk:    {in_bytes(self.contents.size)} for {len(self.contents.steps)} snapshots, "
            f"{writer_name(layout.ranks)} writer",
        ]


def _common_kernel(team: Team) -> str:
    """Nodes may differ in their CPUs."""
    return "+".join(sorted(set(team.gather(team.on_each(chosen_kernel).name))))

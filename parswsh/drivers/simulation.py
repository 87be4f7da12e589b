"""One run of a case at a known lmax: Case (what was asked), Setup (what was decided), DiracEquation (what runs)."""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from parswsh.cases.case import Case
from parswsh.dirac.equation import DiracEquation
from parswsh.dirac.memory import memory_needed
from parswsh.dirac.setup import Setup
from parswsh.drivers import log
from parswsh.drivers.contents import contents_of_run
from parswsh.drivers.earlier import EarlierSnapshot
from parswsh.drivers.identity import case_differences, refuse_another
from parswsh.errors import UnstableStepError
from parswsh.evolution.loop import Options, RunOutcome, integrate
from parswsh.evolution.progress import Reporter
from parswsh.evolution.resources import check_memory
from parswsh.evolution.rk4 import STABILITY_LIMIT
from parswsh.evolution.schedule import Schedule
from parswsh.parallel.layout import ProcessGrid
from parswsh.parallel.team import Team
from parswsh.storage.result import StoredResult


class Outcome(NamedTuple):
    """What came of a run, and the warnings that are still to be given."""

    run: RunOutcome
    warnings: list[str]


@dataclass(frozen=True)
class Simulation:
    """How a case is run, at whatever lmax. Every method is collective."""

    team: Team
    process_grid: ProcessGrid | None = None
    threads: int = 1
    #: Whether RK4 may go beyond its stability limit.
    force: bool = False
    #: The snapshot that `initial.file` names.
    source: EarlierSnapshot | None = None
    #: Whether the file that is resumed chose the case's steps, as format 1 did.
    steps_were_chosen: bool = False

    def setup(self, case: Case, ranks: int = 0) -> Setup:
        """Decides a case, and refuses steps or a tolerance that do not suit it. `ranks` may be those of another job."""
        schedule = case.schedule
        setup = Setup.decide(case.problem, self.team, self.process_grid, ranks)
        if not self.force:
            _check_stability(schedule, setup.frequency)
        # A geometry that changes may have its highest frequency only for a moment, so its lowest is counted.
        lowest, highest = setup.factor_range
        phase = schedule.span * setup.frequency * (1 if case.problem.static_geometry else lowest / highest)
        schedule.check_tolerance(phase, "time.tolerance")
        return setup

    def equation(self, setup: Setup) -> DiracEquation:
        stored = partial(self.source.read, lmax2=setup.problem.lmax2, team=self.team) if self.source else None
        return DiracEquation(setup, self.team, self.threads, stored)

    def early_warnings(self, setup: Setup) -> tuple[str, ...]:
        """What is doubtful before the first step."""
        return (*setup.warnings, *self.source.warnings) if self.source else setup.warnings

    def run(self, case: Case, options: Options, reporter: Reporter) -> Outcome:
        """Runs a case into its file or into memory, or goes on with that file."""
        team = self.team
        path = options.output
        setup = self.setup(case)
        contents = contents_of_run(case, setup, team, self.source, self.steps_were_chosen)
        kept_in_memory = 0 if path else contents.size // team.size
        check_memory(memory_needed(setup, team.rank) + kept_in_memory, team)
        equation = self.equation(setup)

        def check_same(earlier: StoredResult) -> None:
            changes = team.on_root(lambda: case_differences(earlier, case))
            new_run = "start a new run from its last snapshot with initial.file and another --output"
            refuse_another(path, changes, f"Give the same case, or {new_run}.")

        def announce() -> None:
            for line in log.describe(setup, case.schedule, contents, self.threads):
                reporter.say(line)
            for warning in self.early_warnings(setup):
                reporter.warn(warning)

        found = integrate(equation, case.schedule, contents, check_same, options, reporter, announce)
        return Outcome(found, [*equation.warnings(), *log.accuracy_warnings(found.result, case.schedule)])


def _check_stability(schedule: Schedule, frequency: float) -> None:
    phase = schedule.span * frequency
    stable = math.ceil(phase / STABILITY_LIMIT)
    if schedule.steps and schedule.steps < stable:
        raise UnstableStepError(
            f"time.steps = {schedule.steps} is unstable: δt·ω = {phase / schedule.steps:.3g}, and RK4 needs at most "
            f"{STABILITY_LIMIT:.3g}. Use at least {stable} steps, or a tolerance in their place, or --force to run it "
            "anyway."
        )

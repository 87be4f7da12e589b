"""From a case to its result: Case (what was asked), Setup (what was decided), DiracEquation (what runs)."""

from __future__ import annotations

import math
import os
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from parswsh.cases.case import Case
from parswsh.dirac.equation import DiracEquation
from parswsh.dirac.memory import memory_needed
from parswsh.dirac.setup import Setup
from parswsh.drivers import log
from parswsh.drivers.earlier import EarlierSnapshot
from parswsh.drivers.identity import CHOSEN_STEPS, case_differences, refuse_another, with_chosen_steps
from parswsh.errors import InputError, UnstableStepError, brief
from parswsh.evolution.loop import Options, planned, run
from parswsh.evolution.output import peek
from parswsh.evolution.progress import Reporter, in_seconds, reporter_for
from parswsh.evolution.resources import check_memory
from parswsh.evolution.rk4 import STABILITY_LIMIT
from parswsh.evolution.schedule import Schedule
from parswsh.parallel.layout import ProcessGrid, checked_process_grid
from parswsh.parallel.team import Team, team_of
from parswsh.storage.contents import Contents, FieldSpec
from parswsh.storage.result import Result
from parswsh.storage.writers import writer_name
from parswsh.transform.kernels.choice import chosen_kernel
from parswsh.transform.transform import checked_threads

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm


def simulate(
    case: Case,
    team: Team,
    options: Options,
    reporter: Reporter,
    *,
    force: bool = False,
    process_grid: ProcessGrid | None = None,
    threads: int = 1,
) -> Result:
    """Collective. The result is unfinished if the alarm stopped the run."""
    started, path, threads = time.monotonic(), options.output, checked_threads(threads)
    process_grid = None if process_grid is None else checked_process_grid(process_grid, team.size)
    team.on_each(lambda: writer_name(team.size))
    asked, (case, source) = case, _with_files(case, team, options)

    setup = decide(case, team, process_grid, force)
    contents = contents_of(case, setup, team, source, steps_were_chosen=case is not asked)
    check_memory(memory_needed(setup, team.rank) + (0 if path else contents.size // team.size), team)
    stored = partial(source.read, lmax2=case.problem.lmax2, team=team) if source else None
    equation = DiracEquation(setup, team, threads, stored)

    def check_same(earlier: Result) -> None:
        remedy = "Give the same case, or start a new run from its last snapshot with initial.file and another --output."
        refuse_another(path, team.on_root(lambda: case_differences(earlier, case)), remedy)

    def announce() -> None:
        for line in log.describe(setup, case.schedule, contents, threads):
            reporter.say(line)
        for warning in early_warnings(setup, source):
            reporter.warn(warning)

    result, ran = run(equation, case.schedule, contents, check_same, options, reporter, announce)
    if ran:
        where = [f"result:            {path}"] if path else []
        for line in (*log.summary(result), f"wall time:         {in_seconds(time.monotonic() - started)}", *where):
            reporter.say(line)
    for warning in log.accuracy_warnings(result, case.schedule):
        reporter.warn(warning)
    return result


def _with_files(case: Case, team: Team, options: Options) -> tuple[Case, EarlierSnapshot | None]:
    """The case with any steps that its output has chosen for it, and the snapshot that it starts from."""
    path, schedule = options.output, case.schedule

    def look() -> tuple[int | None, EarlierSnapshot | None]:
        if path and case.initial_file and os.path.realpath(case.initial_file) == os.path.realpath(path):
            raise InputError(f"initial.file is also the output, {path}, and would be lost. Choose another --output.")
        if not (path and options.resume and not options.overwrite and path.is_file()):
            return schedule.steps, EarlierSnapshot.of(case)
        earlier = peek(path)
        # A run that is under way needs its source no more.
        gone = case.initial_file and not case.initial_file.exists() and len(earlier)
        steps = with_chosen_steps(case, earlier).steps if earlier.kind == "dirac" else schedule.steps
        return steps, None if gone else EarlierSnapshot.of(case)

    steps, source = team.on_root(look)
    return case if steps == schedule.steps else case.replace({"time.steps": steps}), source


def decide(
    case: Case, team: Team, process_grid: ProcessGrid | None = None, force: bool = False, ranks: int = 0
) -> Setup:
    """The setup of a case, once its steps or its tolerance are known to suit it."""
    schedule = case.schedule
    setup = Setup.decide(case.problem, team, process_grid, ranks)
    if not force:
        _check_stability(schedule, setup.frequency)
    lowest, highest = setup.factor_range
    phase = schedule.span * setup.frequency * (1 if case.problem.factor.static else lowest / highest)
    schedule.check_tolerance(phase, "time.tolerance")
    return setup


def _check_stability(schedule: Schedule, frequency: float) -> None:
    phase = schedule.span * frequency
    if schedule.steps and schedule.steps < (stable := math.ceil(phase / STABILITY_LIMIT)):
        raise UnstableStepError(
            f"time.steps = {schedule.steps} is unstable: δt·ω = {phase / schedule.steps:.3g}, and RK4 needs at most "
            f"{STABILITY_LIMIT:.3g}. Use at least {stable} steps, or a tolerance in their place, or --force to run it "
            "anyway."
        )


def early_warnings(setup: Setup, source: EarlierSnapshot | None) -> tuple[str, ...]:
    """What is doubtful before the first step."""
    return (*setup.warnings, *(source.warnings if source else ()))


def origin(team: Team, ranks: int) -> dict[str, str | int]:
    """The attributes that say which job made a file. Its nodes may differ in their CPUs."""
    return {"ranks": ranks, "kernel": "+".join(sorted(set(team.gather(team.on_each(chosen_kernel).name))))}


def contents_of(
    case: Case, setup: Setup, team: Team, source: EarlierSnapshot | None, steps_were_chosen: bool = False
) -> Contents:
    """What the result of a case holds."""
    problem = setup.problem
    attributes = origin(team, setup.layout.ranks) | ({CHOSEN_STEPS: 1} if steps_were_chosen else {})
    if source:
        attributes |= {"source": source.checksum, "source_description": source.description}
    if said := early_warnings(setup, source):
        attributes["warnings"] = "\n".join(said)
    series: dict[str, tuple[tuple[int, ...], type]] = {"charge": ((), float), "energy": ((), float)}
    series |= {"overlap": ((), complex)} | dict.fromkeys(problem.observed, ((), float))
    if problem.probes:
        series["probes"] = ((len(problem.probes), 2), complex)
    names = ("psi_minus", "psi_plus")
    contents = Contents(
        kind="dirac",
        case=team.on_root(case.to_toml),
        fields=tuple(FieldSpec(name, spin2, problem.lmax2) for name, spin2 in zip(names, problem.spins2, strict=True)),
        times=np.zeros(0),
        numbers=("charge", "divergence", "energy"),
        grid=setup.output_grid if problem.maps or problem.surface else None,
        maps={name: {"density": float, "current": complex}[name] for name in problem.maps},
        fixed_maps={"surface": 3} if problem.surface else {},
        attributes=attributes,
    )
    return planned(replace(contents, series=series if case.schedule.series else {}), case.schedule)


def loaded(case: Case | str | os.PathLike[str], team: Team) -> Case:
    """A case as it is, or from a file or a preset."""
    if not isinstance(case, Case | str | os.PathLike):
        raise InputError(f"the case must be a Case, or the name of a file or of a preset, not {brief(case)}")
    return case if isinstance(case, Case) else team.on_each(lambda: Case.load(case))


def checked_callback(callback: Callable[..., object] | None) -> Callable[..., object] | None:
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function of the time and the fields, not {brief(callback)}")
    return callback


def solve(
    case: Case | str | os.PathLike[str],
    output: str | os.PathLike[str] | None = None,
    *,
    comm: Intracomm | None = None,
    overwrite: bool = False,
    resume: bool = False,
    force: bool = False,
    process_grid: ProcessGrid | None = None,
    threads: int = 1,
    verbose: bool = False,
    callback: Callable[..., object] | None = None,
) -> Result:
    """Evolves a `Case`, a case file or a preset, as `python -m parswsh.run` does.

    Without `output` the snapshots stay in memory. With `comm`, all ranks call it, and each gets its own part
    of the result. `callback(t, minus, plus)` is called on every rank at each snapshot, with `Field`s.
    Raises InputError for a case that cannot run, and BlowUpError if it stops being finite.
    """
    team = team_of(comm)
    options = Options(None if output is None else Path(output), overwrite, resume, callback=checked_callback(callback))
    reporter = reporter_for(team, verbose)
    return simulate(
        loaded(case, team), team, options, reporter, force=force, process_grid=process_grid, threads=threads
    )

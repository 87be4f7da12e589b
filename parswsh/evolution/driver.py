"""Runs one case from its start, or from where it broke off."""

from __future__ import annotations

import contextlib
import os
import time
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from parswsh.arrays import Complexes
from parswsh.cases.case import Case
from parswsh.dirac.system import System
from parswsh.errors import BlowUpError, InputError
from parswsh.evolution.blueprint import Blueprint
from parswsh.evolution.output import inspect_output, last_snapshot
from parswsh.evolution.progress import LogReporter, Reporter, WarningReporter, in_seconds
from parswsh.evolution.resources import check_memory, memory_needed
from parswsh.evolution.rk4 import RungeKutta
from parswsh.evolution.stopping import Alarm, Watch
from parswsh.parallel.layout import ProcessGrid, checked_process_grid
from parswsh.parallel.team import Team, team_of
from parswsh.storage.lock import exclusive
from parswsh.storage.result import Result, open_result
from parswsh.storage.stores import FileStore, MemoryStore, Store, read_psi, start_file
from parswsh.storage.writers import writer_name
from parswsh.transform.transform import checked_threads

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

#: Beyond these, the summary warns.
_TOLERATED_TAIL = _TOLERATED_DRIFT = 1e-6


@dataclass(frozen=True)
class Options:
    """How to run. None of this changes the answer."""

    output: Path | None = None
    overwrite: bool = False
    resume: bool = False
    force: bool = False
    process_grid: ProcessGrid | None = None
    threads: int = 1
    save_every: float | None = None
    alarm: Alarm = field(default_factory=Alarm)


def simulate(case: Case, team: Team, options: Options, reporter: Reporter) -> Result:
    """Collective. The result is unfinished if the alarm stopped the run."""
    started, path = time.monotonic(), options.output
    if options.overwrite and options.resume:
        raise InputError("--overwrite and --resume contradict each other: give one of them")
    process_grid = None if options.process_grid is None else checked_process_grid(options.process_grid, team.size)
    threads = checked_threads(options.threads)
    team.on_each(lambda: writer_name(team.size))
    blueprint = Blueprint.draw(case, team, process_grid, options.force)
    check_memory(
        memory_needed(blueprint.design, team.rank) + (0 if path else blueprint.contents.size // team.size),
        team,
    )

    with contextlib.ExitStack() as held:
        standing = "new"
        if path:
            team.on_root(lambda: held.enter_context(exclusive(Path(os.path.realpath(path)), reporter.warn)))
            standing = team.on_root(lambda: inspect_output(path, blueprint, options.overwrite, options.resume))
            if standing == "finished":
                reporter.say(f"{path} is finished already: there is nothing to do.")
                return open_result(path, team)

        with np.errstate(all="ignore"):  # a solution that blows up is reported once, by the watch
            run = _Run(blueprint, System(blueprint.design, team, threads), options, reporter)
            run.open(is_new=standing == "new")
            return run.finish(run.evolve(), started)


class _Run:
    def __init__(self, blueprint: Blueprint, system: System, options: Options, reporter: Reporter) -> None:
        self._blueprint, self._system, self._options, self._reporter = blueprint, system, options, reporter
        self._team, self._problem = system.plan.team, blueprint.case.problem
        self._stepper = RungeKutta(system.rate, (2, len(system.plan.modes)), self._problem.end, blueprint.steps)
        self._watch = Watch(self._team, options.alarm, options.save_every)
        self._store: Store

    def _initial_state(self) -> Complexes:
        if not (path := self._blueprint.case.initial_file):
            return self._system.initial_state()
        snapshot = self._team.on_root(lambda: last_snapshot(path, self._problem.monopole2))
        return self._system.initial_state(self._team.on_each(lambda: read_psi(path, snapshot, self._system.plan.modes)))

    def open(self, is_new: bool) -> None:
        """Finds the state to start from. A new file is made only once that is known to be good."""
        path, plan, contents = self._options.output, self._system.plan, self._blueprint.contents
        start = (0, self._initial_state()) if is_new else None
        if path is None:
            self._store = MemoryStore(contents, plan)
        else:
            if is_new:
                self._team.on_root(lambda: start_file(Path(os.path.realpath(path)), contents))
            self._store = store = FileStore(path, plan, state_is_psi=not self._problem.conservative)
            start = start or store.latest
        self._step, self._state = start or (0, self._initial_state())

        for line in self._blueprint.describe(self._options.threads):
            self._reporter.say(line)
        if not is_new:
            self._reporter.say(f"resuming {path} at step {self._step}")
        for warning in self._blueprint.design.survey.warnings:
            self._reporter.warn(warning)

    def evolve(self) -> str | None:
        """Returns why it stopped early, if it did."""
        steps, snapshot_steps = self._blueprint.steps, self._blueprint.contents.steps
        stride, stop = 1, None
        while True:
            self._reporter.progress(self._step, steps, self._stepper.time(self._step))
            if self._step == snapshot_steps[self._store.complete]:
                self._record()
            if self._step == steps:
                return None
            if stop:
                return stop

            stride = min(stride, int(snapshot_steps[self._store.complete]) - self._step)
            for step in range(self._step, self._step + stride):
                self._stepper.advance(self._state, step)
            self._step += stride

            verdict = self._watch.poll(self._state, stride)
            stride, stop = verdict.steps_to_next_poll, verdict.stop
            if not verdict.finite:
                raise self._blow_up()
            if (stop or verdict.save) and self._step != snapshot_steps[self._store.complete]:
                began = time.monotonic()
                self._store.save_state(self._step, self._state)
                self._watch.saved(began)

    def _record(self) -> None:
        snapshot = self._system.observe(self._stepper.time(self._step), self._state)
        if not np.isfinite([snapshot.charge, snapshot.divergence]).all():
            raise self._blow_up()
        began = time.monotonic()
        if self._problem.conservative:  # ψ = Fχ is truncated, so χ cannot be had back from it
            self._store.save_state(self._step, self._state)
        self._store.append(snapshot if self._blueprint.case.density else replace(snapshot, density=None))
        self._watch.saved(began)

    def _blow_up(self) -> BlowUpError:
        kept = len(self._store.close())
        where = f" {self._options.output} keeps its {kept} earlier snapshot(s)." if self._options.output else ""
        return BlowUpError(
            f"the solution blew up: it is not finite by step {self._step} (t = {self._stepper.time(self._step):.6g})."
            f"{where} Use more steps: {self._blueprint.design.survey.default_steps(self._problem.end)} or more."
        )

    def finish(self, stop: str | None, started: float) -> Result:
        result, say, warn = self._store.close(), self._reporter.say, self._reporter.warn
        if stop:
            say(f"stopped by {stop} at step {self._step} of {self._blueprint.steps}. Continue with --resume.")
        tail = self._system.diagnostics.tail(self._state)
        say(f"charge drift:  {result.charge_drift:.2e}")
        say(f"divergence:    {result.divergence.max():.2e}")
        say(f"top degrees:   {tail:.2e} of the norm")
        say(f"wall time:     {in_seconds(time.monotonic() - started)}")
        if self._options.output:
            say(f"result:        {self._options.output}")
        if tail > _TOLERATED_TAIL:
            warn(f"the run is under-resolved: {tail:.1e} of the solution is in the top degrees. Raise lmax.")
        elif result.charge_drift > _TOLERATED_DRIFT:
            warn(f"the charge has drifted by {result.charge_drift:.1e}. Use more steps.")
        return result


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
) -> Result:
    """Evolves a `Case`, a case file or a preset, as `python -m parswsh.run` does.

    Without `output` the snapshots stay in memory. With `comm`, all ranks call it, and each gets its own part
    of the result. Raises InputError for a case that cannot run, and BlowUpError if it stops being finite.
    """
    team = team_of(comm)
    loaded = case if isinstance(case, Case) else team.on_each(lambda: Case.load(case))
    reporter = Reporter() if not team.is_root else LogReporter() if verbose else WarningReporter()
    path = None if output is None else Path(output)
    return simulate(loaded, team, Options(path, overwrite, resume, force, process_grid, threads), reporter)

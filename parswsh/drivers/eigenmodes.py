"""From a case to its energy levels and their modes."""

from __future__ import annotations

import math
import os
import time as clock
from dataclasses import dataclass, replace
from numbers import Integral, Real
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from parswsh._version import __version__
from parswsh.cases.case import Case
from parswsh.dirac.equation import DiracEquation
from parswsh.dirac.memory import memory_needed
from parswsh.dirac.setup import Setup
from parswsh.drivers.identity import differences, refuse_another, stored_settings
from parswsh.drivers.solve import loaded, origin
from parswsh.errors import InputError, brief
from parswsh.evolution.loop import Options
from parswsh.evolution.output import claimed, earlier_result, is_whole
from parswsh.evolution.progress import Reporter, in_seconds, reporter_for
from parswsh.evolution.resources import check_memory
from parswsh.evolution.stopping import Alarm
from parswsh.evolution.summary import TOLERATED
from parswsh.harmonics.modes import written
from parswsh.parallel.layout import ProcessGrid, checked_process_grid
from parswsh.parallel.team import Team, team_of
from parswsh.spectrum.eigensolver import Levels, memory_for_levels, nearest_levels
from parswsh.spectrum.hamiltonian import Hamiltonian
from parswsh.spectrum.space import Space, dimension_of
from parswsh.storage.contents import Contents, FieldSpec, Snapshot
from parswsh.storage.result import Result
from parswsh.storage.stores import create_store
from parswsh.storage.writers import writer_name
from parswsh.transform.transform import checked_threads

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

_SECONDS_BETWEEN_LINES = 30
_ONLY_FOR_RUNS = (
    "time.",
    "initial.",
    "output.snapshots",
    "output.times",
    "output.series",
    "output.observe",
    "output.probes",
)
_SPAN = ("time.start", "time.end")


def checked_number(value: object, name: str) -> float:
    if not isinstance(value, Real) or isinstance(value, bool) or not -1e100 < float(value) < 1e100:
        raise InputError(f"{name} must be a finite real number, not {brief(value)}")
    return float(value)


@dataclass(frozen=True)
class Wanted:
    """The `count` levels nearest the energy `near`, with the fields as they are at `time`, or else at the start."""

    count: int = 12
    near: float = 0.0
    time: float | None = None

    def checked(self, case: Case) -> tuple[int, float, float]:
        """Raises InputError unless the case has such levels."""
        problem, count = case.problem, self.count
        if not isinstance(count, Integral) or isinstance(count, bool) or count < 1:
            raise InputError(f"count must be a whole number of levels, 1 or more, not {brief(count)}")
        if count > (dimension := dimension_of(problem.lmax2, problem.spins2)):
            raise InputError(
                f"count = {count} is more than the {dimension} levels that there are up to lmax = "
                f"{written(problem.lmax2)}. Ask for fewer, or raise lmax."
            )
        t = problem.start if self.time is None else checked_number(self.time, "time")
        return int(count), checked_number(self.near, "near"), t


class _Stopped(Exception):
    """The alarm has rung. Every rank raises it together."""


def find_modes(
    case: Case,
    wanted: Wanted,
    team: Team,
    options: Options,
    reporter: Reporter,
    *,
    process_grid: ProcessGrid | None = None,
    threads: int = 1,
) -> Result | None:
    """Collective. None if the alarm stopped the search, which then leaves no file.

    With `options.resume`, a finished file of the same search is kept, and an unfinished one is made anew.
    """
    started, path, (count, near, t) = clock.monotonic(), options.output, wanted.checked(case)
    process_grid = None if process_grid is None else checked_process_grid(process_grid, team.size)
    team.on_each(lambda: writer_name(team.size))
    hamiltonian = Hamiltonian(case.problem, t, team, process_grid, checked_threads(threads))
    setup = hamiltonian.setup
    contents = _contents(case, hamiltonian, team, count, near)
    check_memory(memory_for_modes(setup, team.rank, count) + (0 if path else contents.size // team.size), team)

    with claimed(path, team, reporter.warn):
        if not (options.resume or options.overwrite) and path and team.on_root(path.is_file):
            raise InputError(f"{path} exists. Use --overwrite to replace it, or another --output.")
        if (earlier := earlier_result(path, contents, team, options.overwrite, options.resume)) is not None:
            changes = team.on_root(lambda: search_differences(earlier, case, wanted))
            refuse_another(path, changes, "Use --overwrite, or another --output.")
            if is_whole(earlier):
                reporter.say(f"{path} is finished already: there is nothing to do.")
                return earlier
        _announce(hamiltonian, team, reporter, f"{count} nearest {near:g}, at t = {t:g}")
        try:
            levels, space = _search(hamiltonian, count, near, options.alarm, reporter)
        except _Stopped:
            reporter.say("stopped before the search had converged: nothing is saved.")
            return None
        k = hamiltonian.background.largest_wavenumber(near, np.abs(levels.energies - near).max())
        reach = math.hypot(k, setup.problem.monopole2 / 2) - 0.5
        contents = replace(contents, attributes={**contents.attributes, "classical_degree": reach})
        result = _stored(hamiltonian, levels, space, contents, path)

    for line in _summary(result, clock.monotonic() - started, path):
        reporter.say(line)
    for warning in mode_warnings(result):
        reporter.warn(warning)
    return result


def _contents(case: Case, hamiltonian: Hamiltonian, team: Team, count: int, near: float) -> Contents:
    setup, problem = hamiltonian.setup, hamiltonian.setup.problem
    fields = zip(("psi_minus", "psi_plus"), problem.spins2, strict=True)
    said = {"warnings": "\n".join(setup.warnings)} if setup.warnings else {}
    return Contents(
        kind="eigen",
        case=team.on_root(case.to_toml),
        fields=tuple(FieldSpec(name, spin2, problem.lmax2) for name, spin2 in fields),
        times=np.full(count, problem.start),
        numbers=("energies", "residuals", "truncation_error", "charge", "evaluations"),
        grid=setup.output_grid if problem.maps or problem.surface else None,
        maps={name: complex if name == "current" else float for name in problem.maps},
        fixed_maps={"surface": 3} if problem.surface else {},
        attributes=origin(team, team.size) | {"near": near, "shape_error": setup.shape_error} | said,
    )


def search_differences(result: Result, case: Case, wanted: Wanted) -> list[str]:
    """Why a stored result is not that of a search. It works on one process."""
    if result.kind != "eigen":
        return ["the file holds a run, and no eigenmodes"]
    found = len(result.planned_times), result.attributes["near"], result.planned_times[0]
    # What only a run reads makes no difference. The differences of runs need an end, so both get the same.
    before, now = (
        {key: value for key, value in settings.items() if not key.startswith(_ONLY_FOR_RUNS)}
        | dict(zip(("count", "near", "time"), search, strict=True))
        | {"time.end": 0, "span": [settings.get(key, 0) for key in _SPAN] * ("geometry.final_factor" in settings)}
        for settings, search in ((stored_settings(result), found), (case.settings, wanted.checked(case)))
    )
    return differences(before, now)


def memory_for_modes(setup: Setup, rank: int, count: int) -> int:
    """One rank's bytes for a search, at least. Modes that fill the whole band need several times as much."""
    return memory_needed(setup, rank) + memory_for_levels(setup.layout, rank, count)


def _announce(hamiltonian: Hamiltonian, team: Team, reporter: Reporter, wanted: str) -> None:
    setup, problem = hamiltonian.setup, hamiltonian.setup.problem
    reporter.say(f"parswsh {__version__}: {team.size} rank(s), as {setup.layout.slices}x{setup.layout.groups}")
    reporter.say(
        f"levels:  {wanted}, of {dimension_of(problem.lmax2, problem.spins2)} to lmax {written(problem.lmax2)}"
    )
    reporter.say(f"method:  {setup.form}; F from {setup.factor_range[0]:.3g} to {setup.factor_range[1]:.3g}")
    if problem.surface:
        reporter.say(f"surface: F has modes to l = {problem.factor.degree}, and an error of {setup.shape_error:.1e}")
    for warning in setup.warnings:
        reporter.warn(warning)


def _search(
    hamiltonian: Hamiltonian, count: int, near: float, alarm: Alarm, reporter: Reporter
) -> tuple[Levels, Space]:
    spaces: list[Space] = []
    spoken = clock.monotonic()

    def space_at(lmax2: int) -> Space:
        def poll() -> None:
            nonlocal spoken
            if space.team.max(alarm.reason()):
                raise _Stopped
            if clock.monotonic() > spoken + _SECONDS_BETWEEN_LINES:
                spoken, spent = clock.monotonic(), sum(space.applications for space in spaces)
                reporter.say(f"{spent} applications of H so far, now at lmax {written(lmax2)}")

        spaces.append(space := hamiltonian.space(lmax2))
        space.poll = poll
        return space

    lmax2 = hamiltonian.setup.problem.lmax2
    levels = nearest_levels(space_at, lmax2, hamiltonian.background, count, near)
    return levels, next(space for space in spaces if space.lmax2 == lmax2)


def _stored(hamiltonian: Hamiltonian, levels: Levels, space: Space, contents: Contents, path: Path | None) -> Result:
    """Each mode takes the place of a snapshot."""
    team, t = space.team, hamiltonian.setup.problem.start
    tails = hamiltonian.tails(space, levels.energies, levels.chi)
    store = create_store(path, contents, team, [space.layout] * 2, DiracEquation(hamiltonian.setup, team).fixed_maps())
    for energy, chi, residual, tail in zip(levels.energies, levels.chi, levels.residuals, tails, strict=True):
        seen = hamiltonian.diagnostics.snapshot(t, chi, -1j * energy * chi)
        numbers = {"energies": energy, "residuals": residual, "truncation_error": tail + seen.cut}
        numbers |= {"charge": seen.numbers["charge"], "evaluations": levels.applications + len(tails)}
        store.append(Snapshot(t, seen.fields, numbers, seen.maps))
    return store.close()


def _summary(result: Result, seconds: float, path: Path | None) -> list[str]:
    rows = enumerate(zip(result.energies, result.residuals, result.truncation_error, strict=True))
    return [
        f"{'index':>5}  {'energy':>19}  {'residual':>8}  {'truncation error':>16}",
        *(f"{index:5}  {energy:19.13g}  {residual:8.1e}  {error:16.1e}" for index, (energy, residual, error) in rows),
        f"applications of H: {result.evaluations[-1]:.0f}",
        f"wall time:         {in_seconds(seconds)}",
        *([f"result:            {path}"] if path else []),
    ]


def mode_warnings(result: Result) -> list[str]:
    """One if the modes reach beyond lmax, or if a classical particle of their energies could."""
    errors, reach = result.truncation_error, float(result.attributes["classical_degree"])
    if not errors.max() <= TOLERATED:
        from_shape = float(result.attributes["shape_error"]) > errors.max() / 100
        return [
            f"the modes are under-resolved: their truncation error is up to about {errors.max():.1e}, in mode "
            f"{errors.argmax()}. Raise lmax{', or make the surface rounder' if from_shape else ''}."
        ]
    if reach > result.lmax + 1 + 1e-9 * reach:
        return [f"the modes are under-resolved: nearer levels may lie above lmax. Raise lmax above {reach:.6g}."]
    return []


def eigenmodes(
    case: Case | str | os.PathLike[str],
    count: int = 12,
    near: float = 0.0,
    *,
    time: float | None = None,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    comm: Intracomm | None = None,
    threads: int = 1,
    process_grid: ProcessGrid | None = None,
    verbose: bool = False,
) -> Result:
    """The `count` levels of a case nearest the energy `near`, as `python -m parswsh.eigen` finds them.

    The result has `energies`, ascending, with their `residuals` and `truncation_error`, and `fields(i)` gives ψ∓ of
    a mode, with Q = 1. The fields of the case are taken at `time`, which by default is its start. With `comm`, all
    ranks call it. Raises ConvergenceError if the search fails.
    """
    team, options = team_of(comm), Options(None if output is None else Path(output), overwrite)
    wanted, reporter = Wanted(count, near, time), reporter_for(team, verbose)
    result = find_modes(loaded(case, team), wanted, team, options, reporter, process_grid=process_grid, threads=threads)
    assert result is not None  # this alarm never rings
    return result

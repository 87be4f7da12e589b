"""A sweep file, and the runs or the searches for eigenmodes that it stands for."""

import hashlib
import itertools
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from pathlib import Path

from parswsh.campaign.columns import column_names
from parswsh.cases import text, values
from parswsh.cases.case import Case
from parswsh.cases.keys import changed, read_settings
from parswsh.drivers.eigenmodes import Wanted
from parswsh.errors import InputError, brief, suggestion

MOST_RUNS = 10_000

_TOP_KEYS = ("case", "vary", "eigen")
_EIGEN_KEYS = tuple(f"eigen.{field.name}" for field in fields(Wanted))


@dataclass(frozen=True)
class Member:
    """One combination of the varied keys."""

    index: int
    #: The varied values as they are written, by their dotted keys.
    varied: text.Table
    settings: text.Table
    #: The table [eigen] by its dotted keys, if the member finds eigenmodes in place of evolving.
    search: text.Table | None = None
    #: The name under which its files were made, if that was in another place.
    former_name: str | None = None

    @cached_property
    def wanted(self) -> Wanted | None:
        """The levels that it seeks, if it does."""
        if self.search is None:
            return None
        given = {}
        for key, value in self.search.items():
            try:
                number = values.number(value)
                given[key.removeprefix("eigen.")] = values.whole(number) if key == "eigen.count" else number
            except InputError as error:
                raise InputError(f"{key}: {error}") from None
        return Wanted(**given)  # type: ignore[arg-type]

    @cached_property
    def case(self) -> Case | InputError:
        """Its case, or why it cannot run."""
        try:
            case = Case(**self.settings)
            _ = self.wanted.checked(case) if self.wanted else case.schedule
        except InputError as error:
            return error
        return case

    @cached_property
    def columns(self) -> dict[str, str]:
        """What each varied key is called in tables and in file names."""
        return column_names(list(self.varied))

    @cached_property
    def values(self) -> text.Table:
        """The varied values as the case resolves them, by their columns, with half-integers as decimals."""
        resolved = {}
        if isinstance(case := self.case, Case):
            resolved = case.settings | {"lmax": case.problem.lmax2 / 2, "monopole": case.problem.monopole2 / 2}
            if self.wanted:
                resolved |= dict(zip(_EIGEN_KEYS, self.wanted.checked(case), strict=True))
        return {self.columns[key]: resolved.get(key, given) for key, given in self.varied.items()}

    @cached_property
    def name(self) -> str:
        """It depends on the values alone, so a sweep can be extended and run again."""
        return self.former_name or file_name(self.values)

    def label(self, without: Iterable[str] = ()) -> str:
        """The varied values in words, but for those of some keys."""
        left_out = [self.columns.get(key) for key in without]
        return ", ".join(f"{name} = {shown(value)}" for name, value in self.values.items() if name not in left_out)

    @property
    def cost(self) -> float:
        """A guess at its run time, good enough to put the long runs first."""
        if not isinstance(self.case, Case):
            return 0.0
        problem = self.case.problem
        degrees = problem.lmax2 / 2 + 10
        per_mode = 1 if problem.uniform else 3 if problem.conservative else 15 + degrees / 100
        if self.wanted:
            return self.wanted.count * degrees**2 * per_mode
        schedule = self.case.schedule
        steps = schedule.steps or schedule.span * degrees * (schedule.tolerance or 1) ** -0.125 / 10
        return float(steps * degrees**2 * per_mode)


def shown(value: object) -> str:
    return value if isinstance(value, str) else text.spelled(value)


def file_name(varied: text.Table) -> str:
    """A safe name. Where that loses something, such as the case of a letter in a value, a checksum follows."""
    whole = "_".join(f"{name}={shown(value)}" for name, value in varied.items())
    safe = "_".join(
        f"{re.sub(r'[^A-Za-z0-9_.]+', '~', name)}={re.sub(r'[^a-z0-9_.=+-]+', '~', shown(value))}"
        for name, value in varied.items()
    )[:100]
    return whole if safe == whole else f"{safe}_{hashlib.sha256(whole.encode()).hexdigest()[:10]}"


def _varied(table: text.Table) -> text.Table:
    for key in table.keys() - set(_TOP_KEYS):
        raise InputError(f"{brief(key)} is not a key of a sweep. {suggestion(key, _TOP_KEYS)}")
    if not table.get("case") or not isinstance(table["case"], str):
        raise InputError('case must name a preset or a case file: add `case = "static"` at the top')
    if not isinstance(table.get("vary"), dict) or not table["vary"]:
        raise InputError('there is nothing to vary: add a table [vary] with a line such as `"time.steps" = [200, 400]`')
    vary = text.flattened(table["vary"])
    for key, options in vary.items():
        if not isinstance(options, list) or not options:
            raise InputError(f"vary: {brief(key)} must be a list of values in square brackets, not {brief(options)}")
    if (runs := math.prod(map(len, vary.values()))) > MOST_RUNS:
        raise InputError(f"it has {runs:,} runs, and the limit is {MOST_RUNS:,}: split it into several sweeps")
    return vary


def _search(table: text.Table, vary: text.Table) -> text.Table | None:
    varied = [key for key in vary if key.startswith("eigen.")]
    if "eigen" not in table and not varied:
        return None
    if not isinstance(given := table.get("eigen"), dict):
        raise InputError("to find eigenmodes, add a table [eigen] with a line such as `count = 12`")
    search = text.flattened(given, "eigen.")
    for key in {*search, *varied} - set(_EIGEN_KEYS):
        raise InputError(f"{brief(key)} is not a key of a sweep. {suggestion(key, _EIGEN_KEYS)}")
    return search


def read_members(path: Path) -> list[Member]:
    """Every combination, with the last key changing fastest. Only their keys are checked."""
    table, members = text.read(path), list[Member]()
    try:
        vary = _varied(table)
        base, search = read_settings(table["case"], path.parent), _search(table, vary)
        for combination in itertools.product(*vary.values()):
            varied = dict(zip(vary, combination, strict=True))
            own = {key: value for key, value in varied.items() if key in _EIGEN_KEYS}
            settings = changed(base, {key: varied[key] for key in varied if key not in own}, path.parent)
            members.append(Member(len(members), varied, settings, None if search is None else search | own))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return members


def check_members(members: Sequence[Member]) -> None:
    """Refuses a sweep of which nothing can run, or which would put two runs in one file."""
    if not any(isinstance(member.case, Case) for member in members):
        raise InputError(f"{members[0].case}")
    names: set[str] = set()
    for member in members:
        if member.name in names:
            raise InputError(f"vary: the run {member.name} comes twice. Give each value once.")
        names.add(member.name)


def unused_parameters(members: Sequence[Member]) -> Iterator[str]:
    """Those that have no effect on any of these members."""
    cases = [member.case for member in members if isinstance(member.case, Case)]
    for name in cases[0].unused_parameters if cases else ():
        if all(name in case.unused_parameters for case in cases):
            yield name

"""A sweep file, and the runs that it stands for."""

import hashlib
import itertools
import math
import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from parswsh.cases import text
from parswsh.cases.case import Case
from parswsh.cases.keys import changed, read_settings
from parswsh.errors import InputError, brief, suggestion

MOST_RUNS = 10_000


@dataclass(frozen=True)
class Member:
    """One combination of the varied keys."""

    index: int
    varied: text.Table
    settings: text.Table

    @cached_property
    def case(self) -> Case | InputError:
        """Its case, or why it has none."""
        try:
            return Case(**self.settings)
        except InputError as error:
            return error

    @cached_property
    def values(self) -> text.Table:
        """The varied values as the case resolves them, by the last name of each key, with half-integers as decimals."""
        resolved = self.case.settings if isinstance(self.case, Case) else {}
        values = {key.rpartition(".")[2]: resolved.get(key, given) for key, given in self.varied.items()}
        if isinstance(self.case, Case):
            halves = {"lmax": self.case.problem.lmax2 / 2, "monopole": self.case.problem.monopole2 / 2}
            values |= {name: half for name, half in halves.items() if name in values}
        return values

    @cached_property
    def name(self) -> str:
        """A safe file name. It depends on the values alone, so a sweep can be extended and run again."""
        whole = "_".join(f"{name}={shown(value)}" for name, value in self.values.items())
        safe = re.sub(r"[^a-z0-9_.=+-]+", "~", whole)[:100]
        return whole if safe == whole else f"{safe}_{hashlib.sha256(whole.encode()).hexdigest()[:10]}"

    @property
    def cost(self) -> float:
        """A guess at its run time, good enough to put the long runs first."""
        if not isinstance(self.case, Case):
            return 0.0
        problem = self.case.problem
        degrees = problem.lmax2 / 2 + 10
        per_mode = 1 if problem.uniform else 3 if problem.conservative else 15 + degrees / 100
        return (self.case.steps or 5 * problem.end * degrees) * degrees**2 * per_mode


def shown(value: object) -> str:
    return value if isinstance(value, str) else text.spelled(value)


def _varied(table: text.Table) -> text.Table:
    for key in table.keys() - {"case", "vary"}:
        raise InputError(f"{brief(key)} is not a key of a sweep. {suggestion(key, ['case', 'vary'])}")
    if not table.get("case") or not isinstance(table["case"], str):
        raise InputError('case must name a preset or a case file: add `case = "static"` at the top')
    if not isinstance(table.get("vary"), dict) or not table["vary"]:
        raise InputError('there is nothing to vary: add a table [vary] with a line such as `"time.steps" = [200, 400]`')
    vary = text.flattened(table["vary"])
    for key, values in vary.items():
        if not isinstance(values, list) or not values:
            raise InputError(f"vary: {brief(key)} must be a list of values in square brackets, not {brief(values)}")
    if (runs := math.prod(map(len, vary.values()))) > MOST_RUNS:
        raise InputError(f"it has {runs:,} runs, and the limit is {MOST_RUNS:,}: split it into several sweeps")
    return vary


def read_members(path: Path) -> list[Member]:
    """Every combination, with the last key changing fastest. Only their keys are checked."""
    table = text.read(path)
    try:
        vary = _varied(table)
        base = read_settings(table["case"], path.parent)
        combinations = [dict(zip(vary, values, strict=True)) for values in itertools.product(*vary.values())]
        return [Member(i, varied, changed(base, varied, path.parent)) for i, varied in enumerate(combinations)]
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def check_members(members: list[Member]) -> None:
    """Refuses a sweep of which nothing can run, or which would put two runs in one file."""
    if not any(isinstance(member.case, Case) for member in members):
        raise InputError(f"{members[0].case}")
    names: set[str] = set()
    for member in members:
        if member.name in names:
            raise InputError(f"vary: the run {member.name} comes twice. Give each value once.")
        names.add(member.name)

"""A member of a sweep: one combination of the varied keys, with its case, its task and its name."""

import hashlib
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

from parswsh.campaign.columns import column_names
from parswsh.campaign.tasks import MemberTask
from parswsh.cases import text
from parswsh.cases.case import Case
from parswsh.cases.text import Settings
from parswsh.errors import InputError

_LONGEST_NAME = 100

#: Python's share of an application of H costs about as much as so many further degrees.
_OVERHEAD_DEGREES = 10
#: The time that one mode takes in an application of H, relative to that where nothing varies in space.
_BANDED_COST = 3
_PSEUDOSPECTRAL_COST = 15


@dataclass(frozen=True)
class Member:
    """It holds only plain values, and so can be sent to other ranks until its `case` has been made."""

    index: int
    #: The varied values as they are written, by their dotted keys.
    varied: Settings
    #: Those of its case.
    settings: Settings
    task: MemberTask
    #: The name under which its files were made, if that was in another place.
    former_name: str | None = None

    @cached_property
    def case(self) -> Case | InputError:
        """Its case, or why it cannot run."""
        try:
            case = Case(**self.settings)
            self.task.check(case)
        except InputError as error:
            return error
        return case

    @cached_property
    def columns(self) -> dict[str, str]:
        """What each varied key is called in tables and in file names."""
        return column_names(list(self.varied), self.task.reserved)

    @cached_property
    def values(self) -> Settings:
        """The varied values as the case resolves them, by their columns, with half-integers as decimals."""
        resolved: Settings = {}
        case = self.case
        if isinstance(case, Case):
            resolved = case.settings | self.task.resolved()
            resolved["monopole"] = case.problem.monopole2 / 2
            if not case.automatic:
                resolved["lmax"] = case.problem.lmax2 / 2
        return {self.columns[key]: resolved.get(key, given) for key, given in self.varied.items()}

    def value(self, key: str) -> object:
        """The resolved value of one varied key."""
        return self.values[self.columns[key]]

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
        degrees = problem.lmax2 / 2 + _OVERHEAD_DEGREES
        if problem.uniform:
            per_mode = 1
        elif problem.method == "banded":
            per_mode = _BANDED_COST
        else:
            per_mode = _PSEUDOSPECTRAL_COST
        return self.task.applications(self.case, degrees) * degrees**2 * per_mode


def shown(value: object) -> str:
    """A value as a table shows it: text without quotes, and anything else as TOML."""
    return value if isinstance(value, str) else text.spelled(value)


def file_name(varied: Settings) -> str:
    """A safe name. Where that loses something, such as the case of a letter in a value, a checksum follows."""
    exact_parts = []
    safe_parts = []
    for name, value in varied.items():
        exact_parts.append(f"{name}={shown(value)}")
        safe_name = re.sub(r"[^A-Za-z0-9_.]+", "~", name)
        safe_value = re.sub(r"[^a-z0-9_.=+-]+", "~", shown(value))
        safe_parts.append(f"{safe_name}={safe_value}")
    exact = "_".join(exact_parts)
    safe = "_".join(safe_parts)[:_LONGEST_NAME]
    if safe == exact:
        return exact
    return f"{safe}_{hashlib.sha256(exact.encode()).hexdigest()[:10]}"


def check_members(members: Sequence[Member]) -> None:
    """Refuses a sweep of which nothing can run, or which would put two runs in one file."""
    if not any(isinstance(member.case, Case) for member in members):
        raise InputError(f"{members[0].case}")
    names: set[str] = set()
    for member in members:
        if member.name in names:
            raise InputError(f"vary: the run {member.name} comes twice. Give each value once.")
        names.add(member.name)


def unused_parameters(members: Sequence[Member]) -> list[str]:
    """Those that have no effect on any of these members."""
    unused = [member.case.unused_parameters for member in members if isinstance(member.case, Case)]
    if not unused:
        return []
    everywhere = set(unused[0]).intersection(*unused)
    return [name for name in unused[0] if name in everywhere]

"""Reads a sweep file into its members."""

import itertools
import math
from pathlib import Path
from typing import Any

from parswsh.campaign.members import Member
from parswsh.campaign.tasks import Density, Evolution, MemberTask, Search
from parswsh.cases import text
from parswsh.cases.keys import changed, read_settings
from parswsh.cases.text import Settings
from parswsh.errors import InputError, brief, suggestion

MOST_RUNS = 10_000

_TASKS_WITH_TABLES = (Search, Density)
_TOP_KEYS = ("case", "vary", *(task.table for task in _TASKS_WITH_TABLES))
_RANGE_KEYS = ("from", "to", "step")
#: The values of a range are rounded to so many digits, so that 0.1 + 0.2 names its file as 0.3.
_RANGE_DIGITS = 12
#: Members that differ in these have densities at other energies or places, or of another meaning.
_NOT_AVERAGED = ("dos.between", "dos.width", "output.probes")


def read_members(path: Path) -> list[Member]:
    """Every combination, with the last key changing fastest. Only their keys are checked."""
    table = text.read(path)
    try:
        return _members(table, path.parent)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _members(table: Settings, folder: Path) -> list[Member]:
    _check_top_keys(table)
    vary = _varied_values(table["vary"])
    base = read_settings(table["case"], folder)
    task = _task(table, vary)

    members: list[Member] = []
    for combination in itertools.product(*vary.values()):
        varied = dict(zip(vary, combination, strict=True))
        of_case = {}
        of_task = dict(task.given)
        for key, value in varied.items():
            section, _, name = key.partition(".")
            if task.table and section == task.table:
                of_task[name] = value
            else:
                of_case[key] = value
        members.append(Member(len(members), varied, changed(base, of_case, folder), type(task)(of_task)))
    return members


def _check_top_keys(table: Settings) -> None:
    for key in table:
        if key not in _TOP_KEYS:
            raise InputError(f"{brief(key)} is not a key of a sweep. {suggestion(key, _TOP_KEYS)}")
    if not table.get("case") or not isinstance(table["case"], str):
        raise InputError('case must name a preset or a case file: add `case = "static"` at the top')
    if not isinstance(table.get("vary"), dict) or not table["vary"]:
        raise InputError('there is nothing to vary: add a table [vary] with a line such as `"time.steps" = [200, 400]`')


def _varied_values(table: Settings) -> dict[str, list[Any]]:
    """The list of values of each dotted key."""
    vary: Settings = {}
    for key, given in text.flattened(table).items():
        parent, _, name = key.rpartition(".")
        is_in_range = bool(parent) and name in _RANGE_KEYS and not isinstance(given, list)
        if is_in_range and isinstance(vary.setdefault(parent, {}), dict):
            vary[parent][name] = given
        elif isinstance(given, list) and given:
            vary[key] = given
        else:
            raise InputError(f"vary: {brief(key)} must be a list of values in square brackets, not {brief(given)}")
    lists = {key: _range(key, given) if isinstance(given, dict) else given for key, given in vary.items()}
    _check_size(math.prod(map(len, lists.values())))
    return lists


def _range(key: str, given: Settings) -> list[float]:
    """The values of { from = 0, to = 10, step = 0.5 }, with both ends."""
    first = given.get("from")
    last = given.get("to")
    step = given.get("step", 1)
    numbers: list[Any] = [first, last, step]
    are_numbers = all(type(number) in (int, float) and abs(number) < 1e100 for number in numbers)
    if not (are_numbers and step > 1e-100 and given["from"] <= given["to"]):
        raise InputError(
            f"vary: the range of {brief(key)} must be rising numbers, such as {{ from = 0, to = 10, step = 0.5 }}"
        )
    count = 1 + math.floor(round((given["to"] - given["from"]) / step, _RANGE_DIGITS - 3))
    _check_size(count)
    decimals = _RANGE_DIGITS - math.floor(math.log10(step))
    return [round(first + index * step, decimals) + 0 for index in range(count)]  # adding 0 turns -0.0 into 0.0


def _check_size(runs: int) -> None:
    if runs > MOST_RUNS:
        raise InputError(f"it has {runs:,} runs, and the limit is {MOST_RUNS:,}: split it into several sweeps")


def _task(table: Settings, vary: Settings) -> MemberTask:
    """What the members do, before any of its own keys is varied."""
    sections = {key.partition(".")[0] for key in (*table, *vary)}
    named = [task for task in _TASKS_WITH_TABLES if task.table in sections]
    if not named:
        return Evolution()
    if len(named) > 1:
        raise InputError("it has both [eigen] and [dos], and each excludes the other. Make two sweeps.")

    task = named[0]
    given = table.get(task.table)
    if not isinstance(given, dict):
        raise InputError(f"add a table [{task.table}] with a line such as `{task.example}`")
    known = [f"{task.table}.{name}" for name in task.readers]
    for key in (*text.flattened(given, f"{task.table}."), *vary):
        if key.partition(".")[0] == task.table and key not in known:
            raise InputError(f"{brief(key)} is not a key of a sweep. {suggestion(key, known)}")
    if "average" in given or "dos.average" in vary:
        _check_average(given.get("average"), vary)
    return task(given)


def _check_average(key: object, vary: Settings) -> None:
    if "dos.average" in vary:
        raise InputError("dos.average cannot be varied. Give it under [dos].")
    if not isinstance(key, str) or key not in vary:
        raise InputError(f"dos.average must name a key of [vary], not {brief(key)}. {suggestion(str(key), vary)}")
    if key in _NOT_AVERAGED:
        raise InputError(f"dos.average cannot be {key}, since only like densities have a mean. Choose another key.")

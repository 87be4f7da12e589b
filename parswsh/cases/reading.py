"""Reads dotted settings one key at a time, and keeps each in the spelling that a result stores."""

from collections.abc import Callable
from typing import Any, TypeVar

from parswsh.cases import values
from parswsh.cases.keys import ALTERNATIVES, KEYS, PARAMETERS, listed_as
from parswsh.cases.text import Table
from parswsh.errors import InputError
from parswsh.evolution.schedule import Schedule
from parswsh.prescribed.formula.source import check_parameter_name

T = TypeVar("T")

MOST_STEPS, MOST_SNAPSHOTS = 10**15, 10**6


class Reading:
    """Every refusal names its key. With `short`, it names only the last part, which is a keyword of `evolve`."""

    def __init__(self, given: Table, short: bool = False) -> None:
        self.given, self._short = given, short
        self.resolved: Table = {}
        self.parameters: dict[str, float] = {}
        for key in self.table(PARAMETERS):
            name = key.rpartition(".")[2]
            self.read(key, lambda _, name=name: check_parameter_name(name))  # type: ignore[misc]
            self.parameters[name] = self.read(key, self.number)

    def __contains__(self, key: str) -> bool:
        return key in self.given

    def name(self, key: str) -> str:
        return key.rpartition(".")[2] if self._short else key

    def table(self, section: str) -> list[str]:
        """The keys that the user has named in a table."""
        return [key for key in self.given if listed_as(key) == section]

    def read(self, key: str, check: Callable[[Any], T]) -> T:
        value = self.given.get(key, KEYS.get(key))
        if value is None:
            raise missing(key)
        try:
            self.resolved[key] = result = check(value)
        except InputError as error:
            message = str(error) if str(error).startswith(key) else f"{self.name(key)}: {error}"
            raise InputError(message) from error.__cause__
        return result

    def optional(self, key: str, check: Callable[[Any], T]) -> T | None:
        return self.read(key, check) if key in self else None

    def number(self, value: object) -> float:
        return values.number(value, self.parameters)

    def positive(self, value: object) -> float:
        return values.positive(self.number(value))

    def way(self, what: str) -> tuple[str, ...]:
        """Which of some alternatives is given, or () for none."""
        taken = [way for way in ALTERNATIVES[what] if any(key in self for key in way)]
        if len(taken) > 1 and what == "initial":
            raise InputError(
                "the initial data are given in more than one way. Under [initial], give minus and plus, or packet, "
                "or file."
            )
        if len(taken) > 1:
            first, second = (self.name(next(key for key in way if key in self)) for way in taken)
            raise InputError(f"both {first} and {second} are given, and each excludes the other. Keep one of them.")
        return taken[0] if taken else ()

    def schedule(self, start: float) -> Schedule:
        """From the tables [time] and [output]."""
        end = self.read("time.end", self.number if "time.start" in self else self.positive)
        if not end - start > max(1e-9 * abs(start), 1e-300):
            raise InputError(f"{self.name('time.end')} = {end:g} must be later than the start, {start:g}")
        steps = tolerance = times = None
        if self.way("steps") == ("time.steps",):
            steps = self.read("time.steps", lambda value: values.count(self.number(value), MOST_STEPS))
        else:
            tolerance = self.read("time.tolerance", lambda value: values.tolerance(self.number(value)))
        max_step = self.optional("time.max_step", self.positive)
        if max_step and max_step < 1e-12 * max(abs(start), abs(end)):
            raise InputError(f"{self.name('time.max_step')} = {max_step:g} is too short to get anywhere. Raise it.")

        def within(value: object) -> list[float]:
            found = sorted(set(values.several(value, self.number, "[0.25, 0.75]", most=MOST_SNAPSHOTS)))
            if outside := [t for t in found if not start <= t <= end]:
                raise InputError(f"t = {outside[0]:g} lies outside the run, from {start:g} to {end:g}. Remove it.")
            return found

        snapshots = KEYS["output.snapshots"]
        if self.way("snapshots") == ("output.times",):
            times = tuple(self.read("output.times", within))
        else:
            snapshots = self.read("output.snapshots", lambda value: values.count(self.number(value), MOST_SNAPSHOTS))
        series = self.optional("output.series", lambda value: values.count(self.number(value), MOST_SNAPSHOTS, least=0))
        schedule = Schedule(start, end, steps, tolerance, max_step, snapshots, times, series or 0)
        schedule.check_tolerance(0, self.name("time.tolerance"))
        return schedule

    @property
    def settings(self) -> Table:
        """What has been read, in the order of KEYS."""
        order = list(KEYS)
        return dict(sorted(self.resolved.items(), key=lambda item: order.index(listed_as(item[0]))))


def missing(key: str) -> InputError:
    section, _, name = key.rpartition(".")
    return InputError(f"{key} is missing: add `{name} = ...` " + (f"under [{section}]" if section else "at the top"))

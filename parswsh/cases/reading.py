"""Reads dotted settings one key at a time, and keeps each in the spelling that a result stores."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

from parswsh.cases import values
from parswsh.cases.keys import ALTERNATIVES, KEYS, PARAMETERS, listed_as
from parswsh.cases.text import Settings
from parswsh.errors import InputError
from parswsh.evolution.schedule import Schedule
from parswsh.prescribed.formula.source import check_parameter_name

T = TypeVar("T")

#: A float counts steps exactly up to here.
MOST_STEPS = 10**15
MOST_SNAPSHOTS = 10**6

#: As shares of |t|: a shorter run has under seven digits for its times, and a shorter step has under four.
_SHORTEST_RUN = 1e-9
_SHORTEST_STEP = 1e-12
#: The steps of a shorter run would underflow.
_SMALLEST_SPAN = 1e-300
#: A time that was added up from a few thousand equal steps is off by up to so many rounding steps.
_ROUNDING_STEPS = 1024


class Reading:
    """Every refusal names its key. With `short`, it names only the last part, which is a keyword of `evolve`."""

    def __init__(self, given: Settings, short: bool = False) -> None:
        self.given = given
        self._short = short
        self.resolved: Settings = {}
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
        """The checked value of a key, or of its default."""
        value = self.given.get(key, KEYS.get(key))
        if value is None:
            raise missing(key)
        try:
            result = check(value)
        except InputError as error:
            message = str(error) if str(error).startswith(key) else f"{self.name(key)}: {error}"
            raise InputError(message) from error.__cause__
        self.resolved[key] = result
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
            first, second = (self.name(next(key for key in way if key in self)) for way in taken[:2])
            raise InputError(f"both {first} and {second} are given, and each excludes the other. Keep one of them.")
        return taken[0] if taken else ()

    def schedule(self, start: float) -> Schedule:
        """From the tables [time] and [output]."""
        end = self.read("time.end", self.number)
        self._check_span(start, end)

        steps = None
        tolerance = None
        if self.way("steps") == ("time.steps",):
            steps = self.read("time.steps", lambda value: values.count(self.number(value), MOST_STEPS))
        else:
            tolerance = self.read("time.tolerance", lambda value: values.tolerance(self.number(value)))
        max_step = self.optional("time.max_step", self.positive)
        if max_step and max_step < _SHORTEST_STEP * max(abs(start), abs(end)):
            raise InputError(f"{self.name('time.max_step')} = {max_step:g} is too short to get anywhere. Raise it.")

        snapshots = KEYS["output.snapshots"]
        times = None
        if self.way("snapshots") == ("output.times",):
            times = tuple(self.read("output.times", lambda value: self._times(value, start, end)))
        else:
            snapshots = self.read("output.snapshots", lambda value: values.count(self.number(value), MOST_SNAPSHOTS))
        series = self.optional("output.series", lambda value: values.count(self.number(value), MOST_SNAPSHOTS, least=0))

        schedule = Schedule(start, end, steps, tolerance, max_step, snapshots, times, series or 0)
        schedule.check_tolerance(0, self.name("time.tolerance"))
        return schedule

    def _check_span(self, start: float, end: float) -> None:
        name = self.name("time.end")
        if end <= start:
            message = f"{name} = {end:.15g} must be later than the start, {start:.15g}."
            if end < start:
                reverse = "negate the rate" if self._short else "negate the mass, the potential and ψ₊"
                message += (
                    f" To go backwards, write -t for t everywhere, {reverse}, "
                    f"and run from {0 - start:.15g} to {0 - end:.15g}."
                )
            raise InputError(message)
        if end - start <= max(_SHORTEST_RUN * abs(start), _SMALLEST_SPAN):
            raise InputError(
                f"{name}: the run lasts only {end - start:.3g}, and near t = {start:.6g} floating point rounds every "
                f"time by {math.ulp(start):.1g}. Count the time from the start of the run, or take a smaller unit."
            )

    def _times(self, value: object, start: float, end: float) -> list[float]:
        """The times of the snapshots. One that only round-off has pushed outside the run is moved to its edge."""
        slack = _ROUNDING_STEPS * math.ulp(max(abs(start), abs(end)))
        times = set()
        for t in values.several(value, self.number, "[0.25, 0.75]", most=MOST_SNAPSHOTS):
            if not start - slack <= t <= end + slack:
                raise InputError(f"t = {t:.15g} lies outside the run, from {start:.15g} to {end:.15g}. Remove it.")
            times.add(min(max(t, start), end))
        return sorted(times)

    @property
    def settings(self) -> Settings:
        """What has been read, in the order of KEYS."""
        order = list(KEYS)
        return dict(sorted(self.resolved.items(), key=lambda item: order.index(listed_as(item[0]))))


def missing(key: str) -> InputError:
    section, _, name = key.rpartition(".")
    return InputError(f"{key} is missing: add `{name} = ...` " + (f"under [{section}]" if section else "at the top"))

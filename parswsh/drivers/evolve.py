"""`evolve`: a user's own equation, through the same loop and into the same kind of file as the Dirac equation."""

import contextlib
import inspect
import os
import time
from collections.abc import Callable, Sequence
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from parswsh._version import __version__
from parswsh.cases import text, values
from parswsh.cases.reading import Reading
from parswsh.drivers.identity import differences, refuse_another, stored_settings
from parswsh.drivers.solve import checked_callback, origin
from parswsh.errors import InputError, brief
from parswsh.evolution.custom import WITNESS_TIMES, FieldEquation
from parswsh.evolution.loop import Options, planned, run
from parswsh.evolution.progress import in_seconds, reporter_for
from parswsh.evolution.resources import check_memory
from parswsh.evolution.summary import budget_lines, budget_warnings, describe_steps
from parswsh.harmonics.modes import written
from parswsh.storage.contents import Contents, check_name
from parswsh.storage.result import Result
from parswsh.transform.field import Field

#: The pair of order 8 holds about this many states.
_STATES_HELD = 24


def evolve(
    rate: Callable[..., Any],
    fields: Field | Sequence[Field],
    end: float,
    *,
    start: float = 0.0,
    steps: int | None = None,
    tolerance: float | None = None,
    max_step: float | None = None,
    snapshots: int | None = None,
    times: Sequence[float] | None = None,
    names: Sequence[str] | None = None,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    resume: bool = False,
    max_walltime: float | None = None,
    callback: Callable[..., object] | None = None,
    verbose: bool = False,
) -> Result:
    """Solves ∂t fields = rate(t, *fields), where `rate` returns a `Field` of the same spin for each.

    The fields bring their communicator, and may differ in spin and lmax. What `rate` returns above a field's lmax is
    cut off, and counts in `truncation_error`. The keywords mean what they do in a case file and for `solve`. `names`
    are the fields' datasets, by default the rate's own names for them. A signal or `max_walltime`, in seconds, stops
    the run: the result's `finished` is then false, and `resume=True` goes on from its file.
    """
    options = Options(None if output is None else Path(output), overwrite, resume, callback=checked_callback(callback))
    initial = _checked_fields(fields)
    if not callable(rate):
        raise InputError(f"the rate must be a function of the time and the fields, not {brief(rate)}")
    given = {"time.start": start, "time.end": end, "time.steps": steps, "time.tolerance": tolerance}
    given |= {"time.max_step": max_step, "output.snapshots": snapshots, "output.times": times}  # type: ignore[dict-item]
    keys = Reading({key: value for key, value in given.items() if value is not None}, short=True)
    schedule = keys.schedule(keys.read("time.start", keys.number))
    if max_walltime is not None:
        options.alarm.limit = _seconds(max_walltime)

    equation = FieldEquation(rate, initial, _checked_names(names, rate, len(initial)), schedule)
    team, reporter = equation.team, reporter_for(equation.team, verbose)
    if options.output:
        equation.witness_interval = schedule.span / WITNESS_TIMES
    described = [
        [name, values.half_integer(spin2), values.half_integer(lmax2)] for name, spin2, lmax2 in equation.specs
    ]
    settings = {"fields": described} | keys.settings
    attributes = origin(team, team.size) | {"witness_interval": schedule.span / WITNESS_TIMES}
    case = text.dump(text.nested(settings))
    contents = planned(
        Contents("evolve", case, equation.specs, np.zeros(0), equation.NUMBERS, attributes=attributes), schedule
    )
    states = _STATES_HELD * sum(field.coefficients.nbytes for field in initial)
    check_memory(states + (0 if options.output else contents.size // team.size), team)

    def check_same(earlier: Result) -> None:
        changes = (
            differences(stored_settings(earlier), settings) if earlier.kind == "evolve" else ["it is not evolve's"]
        )
        refuse_another(options.output, changes, "Give the same arguments, or choose another output.")
        equation.check_made(earlier)

    def announce() -> None:
        bands = (f"{name} (spin {written(spin2)}, lmax {written(lmax2)})" for name, spin2, lmax2 in equation.specs)
        reporter.say(f"parswsh {__version__}: {team.size} rank(s), kernel {attributes['kernel']}")
        reporter.say(f"fields:  {', '.join(bands)}")
        reporter.say(f"steps:   {describe_steps(schedule, stationary=False)}")

    with options.alarm.listening():
        result, ran = run(equation, schedule, contents, check_same, options, reporter, announce)
    if ran:
        for line in (
            *budget_lines(result),
            f"wall time:         {in_seconds(time.monotonic() - options.alarm.started)}",
        ):
            reporter.say(line)
    for warning in budget_warnings(result, schedule):
        reporter.warn(warning)
    return result


def _seconds(max_walltime: object) -> float:
    if isinstance(max_walltime, bool) or not isinstance(max_walltime, Real) or not float(max_walltime) >= 0:
        raise InputError(f"max_walltime must be a number of seconds, not {brief(max_walltime)}")
    return float(max_walltime)


def _checked_fields(fields: object) -> list[Field]:
    listed = [fields] if isinstance(fields, Field) else list(fields) if isinstance(fields, list | tuple) else []
    if not listed or not all(isinstance(field, Field) for field in listed):
        raise InputError(
            f"the initial fields must be a Field or a tuple of Fields, not {brief(fields)}. "
            "Make each with Field.from_function or Field.from_coefficients."
        )
    team = listed[0].team
    if any(field.team is not team and max(field.team.size, team.size) > 1 for field in listed):
        raise InputError("the initial fields live on different communicators: make them all with the same comm")
    if team.max(int(not all(np.isfinite(field.coefficients).all() for field in listed))):
        raise InputError("the initial fields are not finite. Look for a pole or a 0/0 in the function that made them.")
    return listed


def _checked_names(names: object, rate: Callable[..., Any], count: int) -> list[str]:
    """Those given; or else the rate's own names for its arguments, if they will do; or else field_0, field_1, ..."""
    try:
        signature = inspect.signature(rate)
        own = list(signature.bind(*range(count + 1)).arguments)[1:]
    except ValueError:  # a compiled function may have no signature
        own = []
    except TypeError as error:
        raise InputError(f"the rate must take the time and then {count} field(s), but: {error}") from None
    if names is None:
        with contextlib.suppress(InputError):
            return _checked_names(own, rate, count)
        return [f"field_{i}" for i in range(count)]
    listed = [names] if isinstance(names, str) else list(names) if isinstance(names, list | tuple) else []
    for name in listed:
        check_name(name)
        if name in FieldEquation.NUMBERS:
            raise InputError(f"'{name}' cannot name a field, since that name is taken. Choose another.")
    if not len(set(listed)) == len(listed) == count:
        raise InputError(f"names must be {count} different name(s), one for each field, not {brief(names)}")
    return listed

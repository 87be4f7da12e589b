"""What a callable is given, by the number and the names of its arguments."""

import inspect
from functools import partial
from typing import Any

import numpy as np

from parswsh.errors import InputError

ANGLES = ("theta", "phi")
TIME_AND_ANGLES = ("t", "theta", "phi")
#: A callable whose arguments have just these names gets what they say. Any other gets the angles, by position.
_BY_NAME = (("t",), ("x", "y", "z"), ("t", "x", "y", "z"))

USAGE = "it must take (theta, phi) or (t, theta, phi), or have arguments named (x, y, z), (t, x, y, z) or (t)"

#: The names that promise a value, each with the value that it promises.
_PROMISES = {"t": "t", "time": "t", "theta": "theta", "θ": "theta", "phi": "phi", "φ": "phi"}
_PROMISES |= {name: name for name in "xyz"}
#: Before one of these, t is short for theta.
_AZIMUTHS = ("p", "ph", "phi", "φ", "f", "varphi", "lon", "az", "azimuth")


def _parameters(function: Any) -> list[inspect.Parameter] | None:
    """The parameters of the function that does the work, or None if they cannot be seen."""
    if isinstance(function, np.vectorize):
        return _parameters(function.pyfunc)
    if isinstance(function, np.ufunc):
        return [inspect.Parameter(f"x{i}", inspect.Parameter.POSITIONAL_ONLY) for i in range(function.nin)]
    if isinstance(function, partial) and isinstance(function.func, np.vectorize):
        return _parameters(partial(function.func.pyfunc, *function.args, **function.keywords))
    try:
        return list(inspect.signature(function).parameters.values())
    except ValueError:
        return None


def _positional(parameters: list[inspect.Parameter], required: bool) -> tuple[str, ...]:
    """The names of those that can be given by position, and either must be given or have a default."""
    by_position = [parameter for parameter in parameters if parameter.kind <= parameter.POSITIONAL_OR_KEYWORD]
    return tuple(parameter.name for parameter in by_position if (parameter.default is parameter.empty) == required)


def arguments_of(function: Any) -> tuple[str, ...] | None:
    """What a callable is to be given, in order, or None if only a trial can tell, as for a wrapper with *args."""
    parameters = _parameters(function)
    if parameters is None:
        return None
    names = _positional(parameters, required=True)
    if len(names) < 2 and any(parameter.kind == parameter.VAR_POSITIONAL for parameter in parameters):
        return None
    if names in _BY_NAME:
        return names
    for arguments in (ANGLES, TIME_AND_ANGLES):
        if len(names) == len(arguments):
            return arguments
    raise InputError(USAGE)


def misleading(function: Any, arguments: tuple[str, ...]) -> str | None:
    """A warning if the name of one of a callable's arguments promises something that it will not get."""
    parameters = _parameters(function) or []
    names = _positional(parameters, required=True)
    faults = []
    for name, given in zip(names, arguments, strict=False):
        is_short_for_theta = name == "t" and arguments == ANGLES and names[-1].strip("_").lower() in _AZIMUTHS
        if _PROMISES.get(name, given) != given and not is_short_for_theta:
            faults.append(f"{name} gets {given}")
    for name in _positional(parameters, required=False):
        # A default that is called phi or x is most often a constant, unless the callable gets no place at all.
        promise = _PROMISES.get(name)
        if promise is not None and promise not in arguments and (promise == "t" or arguments == ("t",)):
            faults.append(f"{name} is never given, since it has a default")
    if not faults:
        return None
    return (
        f"is a callable that gets ({', '.join(arguments)}), so its argument {', and '.join(faults)}. "
        "If that is not meant, name its arguments (t, theta, phi), (t, x, y, z), (x, y, z) or (t), with no defaults."
    )

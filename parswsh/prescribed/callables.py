"""A field given as a Python callable. Nothing is assumed of it but what its signature says."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from parswsh.arrays import Reals, refuse_masked
from parswsh.errors import InputError, brief
from parswsh.prescribed.differences import time_derivative
from parswsh.prescribed.fingerprint import fingerprint
from parswsh.prescribed.formula.rounding import EPSILON
from parswsh.prescribed.sources import Source, Values

# Not square, so that a transposed result shows.
_TRIAL = (np.array([[0.7], [2.1]]), np.array([0.4, 2.2, 3.9]))
_RELEASED_PROBE = (np.array([[0.7], [2.1]]), np.array([0.4, 3.9]))


def _argument_count(function: Any) -> int | None:
    """How many positional arguments it needs, or None if it takes any number."""
    if isinstance(function, np.vectorize):
        return _argument_count(function.pyfunc)
    if isinstance(function, np.ufunc):
        return function.nin
    if isinstance(function, partial) and isinstance(function.func, np.vectorize):
        return _argument_count(partial(function.func.pyfunc, *function.args, **function.keywords))
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:
        return None
    count = sum(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in parameters)
    return None if count < 2 and any(p.kind == p.VAR_POSITIONAL for p in parameters) else count


def _with_float_results(function: Any) -> Any:
    """np.vectorize takes its type from the first result, so that a first `0` would round all the others."""
    if isinstance(function, partial) and isinstance(function.func, np.vectorize):
        return partial(_with_float_results(function.func), *function.args, **function.keywords)
    if isinstance(function, np.vectorize) and function.otypes is None and function.signature is None:
        return np.vectorize(function.pyfunc, otypes=[object], excluded=function.excluded)
    return function


class Function(Source):
    """A callable of (theta, phi), or of (t, theta, phi), used between `start` and `end`.

    It gets a float t and two arrays of one shape, and returns a number or an array that broadcasts to that shape.
    """

    opaque = True

    def __init__(self, function: Callable[..., Any], start: float, end: float) -> None:
        self._given, self._function, self._start, self._end = function, _with_float_results(function), start, end
        self._name: str = getattr(function, "__name__", type(function).__name__)
        self._fingerprint: str | None = None
        self._epsilon = EPSILON
        count = _argument_count(function) or self._count_by_trial()
        if count not in (2, 3):
            raise InputError("it must take (theta, phi) or (t, theta, phi)")
        self.static = self.linear = count == 2
        try:
            self.at(start, *_TRIAL)
        except InputError:
            raise
        except (TypeError, ValueError) as error:
            raise InputError(f"{error}. Its angles are arrays: use NumPy's functions, or np.vectorize") from error

    def _count_by_trial(self) -> int:
        """For a wrapper that takes *args. It is static only if it cannot be given a time."""
        angles = [np.array(angle) for angle in np.broadcast_arrays(*_TRIAL)]
        for arguments in ([np.float64(self._start), *angles], angles):
            try:
                with np.errstate(all="ignore"):
                    self._function(*arguments)
            except (TypeError, ValueError):
                continue
            return len(arguments)
        return 0

    def at(self, t: complex, theta: Reals, phi: Reals) -> Values:
        shape = np.broadcast(theta, phi).shape
        if 0 in shape:  # a rank may have no rings
            return np.zeros(shape)
        angles = np.empty((2, *(shape or (1,))))
        angles[0], angles[1] = theta, phi
        with np.errstate(all="ignore"):
            time = () if self.static else (np.asarray(t + 0.0)[()],)
            values = self._numbers(self._function(*time, angles[0], angles[1]))
        if values.shape in ((), shape):
            return values
        try:
            return np.broadcast_to(values, angles[0].shape).reshape(shape)
        except ValueError:
            raise InputError(
                f"the callable {self._name} returned an array of shape {values.shape} for angles of shape "
                f"{angles[0].shape}: return one number, or one for each pair of angles"
            ) from None

    def _numbers(self, result: Any) -> Values:
        """A copy of what the callable returned, as float or complex."""
        refuse_masked(result, f"the values of the callable {self._name}")
        values = np.asarray(result)
        if values.dtype == object and result is not None:
            with suppress(TypeError, ValueError):
                values = values.astype(complex)
                values = values if values.imag.any() else values.real
        if values.dtype.kind not in "biufc":
            raise InputError(f"the callable {self._name} returned {brief(result)}: it must return numbers")
        if values.dtype in (np.float32, np.complex64):
            self._epsilon = float(np.finfo(np.float32).eps)
        return values.astype(complex if values.dtype.kind == "c" else float)

    def rate_at(self, t: float, theta: Reals, phi: Reals) -> Values:
        if self.static:
            return np.zeros(())
        return time_derivative(lambda time: self.at(time, theta, phi), t, self._start, self._end, self._epsilon)

    def fingerprint(self) -> str:
        """Digits of its values over the run, by which a resumed run tells it from another."""
        if self._fingerprint is None:
            self._fingerprint = fingerprint(self, self._start, self._end)
        return self._fingerprint

    def released_fingerprint(self) -> str:
        """The weaker mark that a result file of format 1 holds: its name, and a sum over 16 values."""
        total, angles = 0.0, np.broadcast_arrays(*_RELEASED_PROBE)
        for t in np.linspace(0, self._end, 4):
            with np.errstate(all="ignore"):
                values = np.asarray(self._given(*([] if self.static else [t]), *map(np.array, angles)))
            total += np.abs((np.broadcast_to(values, (2, 2)) if values.ndim else values) + 1 + 1j).sum()
        return f"{self._name} {total:.9g}"

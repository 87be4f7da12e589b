"""A field given as a Python callable. Nothing is assumed of it but what its signature says."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from parswsh.arrays import Reals, refuse_masked
from parswsh.errors import InputError, brief
from parswsh.prescribed import signature
from parswsh.prescribed.differences import time_derivative
from parswsh.prescribed.formula.rounding import EPSILON
from parswsh.prescribed.formula.source import Formula
from parswsh.prescribed.sources import Source, Values, supplied
from parswsh.prescribed.survey.record import SampleRecord, fingerprint_of_record, fingerprint_of_static, recorded
from parswsh.transform.engine.mesh import Mesh

#: Where a callable is first tried. The grid is not square, so that a transposed result shows.
_TRIAL = (np.array([[0.7], [2.1]]), np.array([0.4, 2.2, 3.9]))


def _with_float_results(function: Any) -> Any:
    """np.vectorize takes its type from the first result, so that a first `0` would round all the others."""
    if isinstance(function, partial) and isinstance(function.func, np.vectorize):
        return partial(_with_float_results(function.func), *function.args, **function.keywords)
    if isinstance(function, np.vectorize) and function.otypes is None and function.signature is None:
        return np.vectorize(function.pyfunc, otypes=[object], excluded=function.excluded)
    return function


class Function(Source):
    """A callable, used between `start` and `end`. `signature.py` says which of t, θ, φ, x, y and z it gets.

    The time is a float, and the others are arrays of one shape. It returns a number, or an array that broadcasts to
    that shape.
    """

    opaque = True

    def __init__(self, function: Callable[..., Any], start: float, end: float) -> None:
        self.given = function
        self.name: str = getattr(function, "__name__", type(function).__name__)
        self.start = start
        self.end = end
        #: The relative round-off of its values.
        self.epsilon = EPSILON
        self._function = _with_float_results(function)
        self._fingerprint: str | None = None
        self._breaks = np.empty((0, 2))
        #: θ and φ of the latest call, with the coordinates there, if those do not move.
        self._latest_points: tuple[Reals, Reals, list[Values]] | None = None

        arguments = signature.arguments_of(function) or self._arguments_by_trial()
        warning = signature.misleading(function, arguments)
        self.warnings = (warning,) if warning else ()
        self._takes_time = "t" in arguments
        self.static = not self._takes_time
        self.linear = self.static
        self.uniform = arguments == ("t",)
        self.degree = 0 if self.uniform else None
        #: The sources of x, y and z, if it takes those.
        self._place: list[Source] = [Formula(name) for name in arguments if name in ("x", "y", "z")]
        self.geometry_names = frozenset("xyz" if self._place else "")
        self._try_once()

    def _arguments_by_trial(self) -> tuple[str, ...]:
        """For a wrapper that takes *args. It is static only if it cannot be given a time."""
        angles = [np.array(angle) for angle in np.broadcast_arrays(*_TRIAL)]
        for arguments in (signature.TIME_AND_ANGLES, signature.ANGLES):
            time = [np.float64(self.start)] if "t" in arguments else []
            with suppress(TypeError, ValueError), np.errstate(all="ignore"):
                self._function(*time, *angles)
                return arguments
        raise InputError(signature.USAGE)

    def _try_once(self) -> None:
        """Refuses a callable that cannot work on arrays."""
        try:
            self.at(self.start, *_TRIAL)
        except InputError:
            raise
        except (TypeError, ValueError) as error:
            if self.uniform:
                raise InputError(f"{error}. It gets the time, as one number") from error
            arrays = "coordinates" if self._place else "angles"
            raise InputError(f"{error}. Its {arrays} are arrays: use NumPy's functions, or np.vectorize") from error

    def at(self, t: complex, theta: Reals, phi: Reals) -> Values:
        if self.uniform:
            return self._called(t, [], ())
        coordinates = self._points_in_space(t.real, theta, phi) if self._place else [theta, phi]
        return self._called(t, coordinates, np.broadcast(theta, phi).shape)

    def _points_in_space(self, t: float, theta: Reals, phi: Reals) -> list[Values]:
        """x, y and z. A record asks for the same points a thousand times, and a surface is slow to give them."""
        latest = self._latest_points
        if latest and np.array_equal(latest[0], theta) and np.array_equal(latest[1], phi):
            return latest[2]
        coordinates = [source.at(t, theta, phi).real for source in self._place]
        if all(source.static for source in self._place):
            self._latest_points = (np.array(theta), np.array(phi), coordinates)
        return coordinates

    def on(self, mesh: Mesh, t: float) -> Values:
        if not self._place:
            return super().on(mesh, t)
        return self._called(t, [source.on(mesh, t).real for source in self._place], mesh.shape)

    def _called(self, t: complex, coordinates: list[Values], shape: tuple[int, ...]) -> Values:
        """Its values at some points, as one number or an array of their shape."""
        if 0 in shape:  # a rank may have no rings
            return np.zeros(shape)
        # It gets copies, which it may overwrite.
        arrays = np.empty((len(coordinates), *(shape or (1,))))
        for array, coordinate in zip(arrays, coordinates, strict=True):
            array[...] = coordinate
        time = [np.asarray(t + 0.0)[()]] if self._takes_time else []
        with np.errstate(all="ignore"):
            values = self._numbers(self._function(*time, *arrays))
        if values.shape in ((), shape):
            return values
        try:
            return np.broadcast_to(values, arrays.shape[1:]).reshape(shape)
        except ValueError:
            if self.uniform:
                wanted = "one time: return one number"
            else:
                wanted = f"points of shape {arrays.shape[1:]}: return one number, or one for each point"
            raise InputError(
                f"the callable {self.name} returned an array of shape {values.shape} for {wanted}"
            ) from None

    def _numbers(self, result: Any) -> Values:
        """A copy of what the callable returned, as float or complex."""
        refuse_masked(result, f"the values of the callable {self.name}")
        values = np.asarray(result)
        if values.dtype == object and result is not None:
            with suppress(TypeError, ValueError):
                values = values.astype(complex)
                values = values if values.imag.any() else values.real
        if values.dtype.kind not in "biufc":
            raise InputError(f"the callable {self.name} returned {brief(result)}: it must return numbers")
        if values.dtype in (np.float32, np.complex64):
            self.epsilon = float(np.finfo(np.float32).eps)
        return values.astype(complex if values.dtype.kind == "c" else float)

    def rate_at(self, t: float, theta: Reals, phi: Reals) -> Values:
        if self.static:
            return np.zeros(())
        later = int(np.searchsorted(self._breaks.mean(axis=1), t))
        low = self._breaks[later - 1, 1] if later else self.start
        high = self._breaks[later, 0] if later < len(self._breaks) else self.end
        run = self.end - self.start
        return time_derivative(lambda time: self.at(time, theta, phi), t, run, (low, high), self.epsilon)

    def with_breaks(self, breaks: Reals) -> Source:
        informed = copy.copy(self)
        informed._breaks = breaks[(breaks[:, 0] > self.start) & (breaks[:, 1] < self.end)]
        return informed

    def on_surface(self, geometry: Mapping[str, Source]) -> Source:
        if not self.geometry_names:
            return self
        placed = copy.copy(self)
        placed._place = list(supplied(geometry, "xyz").values())
        placed._latest_points = None
        placed.static = self.static and all(source.static for source in placed._place)
        placed.linear = placed.static
        return placed

    def record(self, start: float, end: float) -> SampleRecord:
        """Samples it afresh, since what it reads may have changed. Over its whole span, that gives its fingerprint."""
        record = recorded(self, start, end)
        if start == self.start and end == self.end:
            self._fingerprint = fingerprint_of_record(record)
        return record

    def fingerprint(self) -> str:
        """Digits of its values over the run, by which a resumed run tells it from another."""
        if self._fingerprint is None and self.static:
            self._fingerprint = fingerprint_of_static(self)
        if self._fingerprint is None:
            self._fingerprint = fingerprint_of_record(recorded(self, self.start, self.end))
        return self._fingerprint

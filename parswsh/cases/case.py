"""A case: everything that the user asks of one run, checked, with its defaults filled in."""

import os
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from parswsh.cases import text, values
from parswsh.cases.keys import FIELDS, FILE, OBSERVED, PACKET, PARAMETERS, changed, listed_as, read_settings
from parswsh.cases.reading import Reading, missing
from parswsh.cases.text import Table
from parswsh.dirac.packet import Packet
from parswsh.dirac.problem import METHODS, Problem
from parswsh.errors import InputError, brief
from parswsh.evolution.schedule import Schedule
from parswsh.harmonics.modes import LARGEST_LMAX, doubled, doubled_lmax, written
from parswsh.prescribed.sources import Blend, Source
from parswsh.storage.contents import check_name


class Case:
    """The keys and tables of a case file, as keyword arguments.

    Case(lmax="17/2", mass=1.2, time={"end": 1}, initial={"plus": [["1/2", "1/2", 1]]})

    A field may also be a `Field`, or a callable of (theta, phi) or (t, theta, phi) that works on arrays.
    For eigenmodes, `time` and `initial` may be left out.
    """

    def __init__(self, **settings: Any) -> None:
        self._keys = keys = Reading(changed({}, settings, Path()))
        self._lmax2, monopole2 = self._half_integer("lmax", doubled_lmax), self._half_integer("monopole", doubled)
        _check_lmax(self._lmax2, monopole2)
        start = keys.optional("time.start", keys.number) or 0.0
        needs_end = "time.end" in keys or "geometry.final_factor" in keys
        self._schedule = keys.schedule(start) if needs_end else None
        self._span = start, self._schedule.end if self._schedule else start + 1

        #: The earlier result that this case starts from, if it does, and which of its snapshots.
        self.initial_file = keys.optional("initial.file", _file_name)
        self.initial_index = keys.optional("initial.index", lambda value: values.whole(keys.number(value)))
        self.density = keys.read("output.density", values.flag)
        current = keys.optional("output.current", values.flag)
        factor, surface = self._shape()
        self.problem = Problem(
            self._lmax2,
            monopole2,
            keys.read("method", lambda value: values.choice(value, METHODS)),
            *self._span,
            factor=factor,
            mass=self._field("mass"),
            potential=self._field("potential"),
            vector_potential=self._vector_potential(),
            surface=surface,
            initial=self._initial(monopole2),
            normalize=keys.read("initial.normalize", values.flag),
            observed={_series_name(key): self._field(key) for key in keys.table(OBSERVED)},
            probes=tuple(map(tuple, keys.optional("output.probes", self._points) or ())),  # type: ignore[arg-type]
            maps=tuple(name for name, wanted in (("density", self.density), ("current", current)) if wanted),
        )
        if self._schedule and not self._schedule.series and (self.problem.observed or self.problem.probes):
            raise InputError(
                "output.observe and output.probes go into the time series, and this case has none. "
                "Add `series = 100`, or another number of intervals, under [output]."
            )
        #: The number of RK4 steps, or None for a run to a tolerance.
        self.steps = self._schedule.steps if self._schedule else None
        self.snapshots = self._schedule.snapshots if self._schedule else 0

    @classmethod
    def load(cls, source: str | os.PathLike[str]) -> "Case":
        """From a TOML file, or by a preset's name."""
        return cls(**read_settings(source))

    def replace(self, changes: Mapping[str, Any] | None = None, /, **more: Any) -> "Case":
        """A copy with some keys changed: case.replace(lmax="33/2", time={"steps": 400}), or with dotted keys."""
        return Case(**changed(self.given, {**(changes or {}), **more}, Path()))

    @property
    def given(self) -> Table:
        """The values by their dotted keys as they were given, without the defaults."""
        return dict(self._keys.given)

    @property
    def settings(self) -> Table:
        """Every value by its dotted key, in one spelling, with the defaults."""
        return {key: values.stored(value) for key, value in self._keys.settings.items()}

    @property
    def released_settings(self) -> Table:
        """The same, with the checksums that format 1 had for callables."""
        return {key: values.stored(value, format_version=1) for key, value in self._keys.settings.items()}

    @property
    def schedule(self) -> Schedule:
        """Its times. Raises InputError unless the case has all that an evolution needs."""
        if self._schedule is None:
            raise missing("time.end")
        if not self._keys.way("initial"):
            raise InputError(
                "the initial data are missing, and so zero. Under [initial], give minus and plus, or packet, or file."
            )
        return self._schedule

    @property
    def unused_parameters(self) -> list[str]:
        """Those that no formula names, which may be slips of the pen."""
        given = self.given
        formulas = " ".join(
            repr(given[key]) for key in given if listed_as(key) != PARAMETERS or isinstance(given[key], str)
        )
        return [name for name in self._keys.parameters if not re.search(rf"\b{name}\b", formulas)]

    def to_toml(self) -> str:
        return text.dump(text.nested(self.settings))

    def __repr__(self) -> str:
        return f"Case({', '.join(f'{key}={value!r}' for key, value in text.nested(self.settings).items())})"

    def _half_integer(self, key: str, double: Callable[[object, str], int]) -> int:
        value2 = self._keys.read(key, lambda value: double(value, key))
        self._keys.resolved[key] = values.half_integer(value2)
        return value2

    def _source(self, value: object, spin2: int = 0, real: bool = True, lmax2: int = -1) -> tuple[object, Source]:
        lmax2 = self._lmax2 if lmax2 < 0 else lmax2
        return values.field(value, spin2, lmax2, self._span, self._keys.parameters, real=real)

    def _field(self, key: str, spin2: int = 0) -> Source:
        real = key not in FIELDS
        self._keys.resolved[key], source = self._keys.read(key, lambda value: self._source(value, spin2, real))
        return source

    def _three_fields(self, key: str, example: str, lmax2: int = -1) -> tuple[Source, ...]:
        def components(value: object) -> list[tuple[object, Source]]:
            return values.several(value, lambda item: self._source(item, lmax2=lmax2), example, exactly=3)

        stored, sources = zip(*self._keys.read(key, components), strict=True)
        self._keys.resolved[key] = list(stored)
        return sources

    def _vector_potential(self) -> tuple[Source, ...]:
        if "vector_potential" not in self._keys:
            return ()
        components = self._three_fields("vector_potential", '["-y/2", "x/2", 0]')
        return () if self._keys.resolved["vector_potential"] == [0, 0, 0] else components

    def _shape(self) -> tuple[Source, tuple[Source, ...]]:
        """F, and the surface that takes its place, if there is one."""
        if self._keys.way("shape") == ("geometry.surface",):
            surface = self._three_fields("geometry.surface", '["x", "1.2*y", "0.8*z"]', 2 * LARGEST_LMAX)
            if not all(source.static for source in surface):
                raise InputError("geometry.surface cannot depend on t. For a shape that changes, give geometry.factor.")
            return self._source(1.0)[1], surface
        factor = self._field("geometry.factor")
        if "geometry.final_factor" in self._keys:
            factor = Blend(factor, self._field("geometry.final_factor"), *self._span)
        return factor, ()

    def _initial(self, monopole2: int) -> tuple[Source | None, Source | None] | Packet:
        keys, way = self._keys, self._keys.way("initial")
        if way == PACKET:
            theta, phi, kappa = (keys.read(key, keys.number) for key in PACKET[:3])
            if kappa < 0:
                raise InputError(f"initial.packet.kappa is {kappa}, but a concentration cannot be negative")
            p = keys.optional(PACKET[3], lambda value: values.several(value, keys.number, "[0, 12]", exactly=2))
            return Packet(theta, phi, kappa, (p[0], p[1]) if p else None)
        if way == FILE and "initial.file" not in keys:
            raise missing("initial.file")
        minus, plus = (
            self._field(key, monopole2 + side) if key in keys else None
            for key, side in zip(FIELDS, (-1, 1), strict=True)
        )
        if way == FIELDS and not any(keys.resolved.get(key) for key in FIELDS):
            raise InputError("the initial data are zero. Give initial.minus or initial.plus a mode that is not.")
        return minus, plus

    def _points(self, value: object) -> list[list[float]]:
        def point(item: object) -> list[float]:
            theta, phi = values.several(item, self._keys.number, "[theta, phi], inside the list of points", exactly=2)
            return [values.colatitude(theta), phi]

        return values.several(value, point, "[[1.0, 0.5]]", most=10_000)


def _check_lmax(lmax2: int, monopole2: int) -> None:
    with_monopole = f" with monopole = {written(monopole2)}" if monopole2 else ""
    if (lmax2 - monopole2) % 2 == 0:
        kind = "an integer" if monopole2 % 2 else "a half-integer"
        raise InputError(f'lmax = {written(lmax2)} must be {kind}{with_monopole}: try "{written(lmax2 + 1)}"')
    if lmax2 <= abs(monopole2):
        raise InputError(
            f"lmax = {written(lmax2)} is too small{with_monopole}: use {written(abs(monopole2) + 1)} or more"
        )


def _file_name(value: object) -> Path:
    if not isinstance(value, str) or not value.isprintable():
        raise InputError(f"it must be the name of a result file, in quotes, not {brief(value)}")
    return Path(value)


def _series_name(key: str) -> str:
    name = key.rpartition(".")[2]
    try:
        check_name(name, series=True)
    except InputError as error:
        raise InputError(f"{OBSERVED}: {error}") from None
    return name

"""A user's own equation, given as a function of `Field`s."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from parswsh.arrays import Complexes, Reals
from parswsh.errors import InputError
from parswsh.evolution.equation import Leak, Observation, norms, relative
from parswsh.evolution.schedule import Schedule
from parswsh.harmonics.modes import written
from parswsh.parallel.layout import Layout
from parswsh.prescribed.survey.timeline import Timeline
from parswsh.storage.contents import FieldSpec
from parswsh.storage.result import Result
from parswsh.transform.engine.plan import layout_for
from parswsh.transform.field import Field

#: The rate is witnessed so many times in a run.
WITNESS_TIMES = 500
_CHANGED = "the rate is not the one that made the file. Give the same equation, or choose another output."


def _signature(fields: Sequence[Field]) -> tuple[float, float]:
    """A number that any change of the fields changes, their overlap with an irregular pattern; and their norm."""
    coefficients = np.concatenate([field.coefficients for field in fields])
    phases = [1 + i + 2.4 * field.l**2 + 1.7 * field.m**2 + 0.9 * field.m for i, field in enumerate(fields)]
    overlap = np.vdot(np.exp(1j * np.concatenate(phases)), coefficients).real
    return float(fields[0].team.sum(overlap)), norms(fields[0].team, coefficients)[0]


class FieldEquation:
    """∂t fields = function(t, *fields), as an `Equation`. Nothing is known of how it depends on t.

    A file cannot hold a function, so it keeps two checksums by which a resumed run knows the rate again: one of the
    rate of each snapshot, and a running one of the rate of the initial fields at intervals of `witness_interval`.
    """

    NUMBERS = ("rate_signature", "rate_witness")

    frequency = 0.0
    central_frequency = 0.0
    contrast = 1.0
    stationary = False
    stores_state = True

    def __init__(
        self, function: Callable[..., Any], initial: Sequence[Field], names: Sequence[str], schedule: Schedule
    ) -> None:
        self._function, self._initial, self.team, self.evaluations = function, initial, initial[0].team, 0
        self.specs = tuple(
            FieldSpec(name, round(2 * field.spin), round(2 * field.lmax))
            for name, field in zip(names, initial, strict=True)
        )
        self.layouts: Sequence[Layout] = [layout_for(spec.lmax2, self.team.size) for spec in self.specs]
        self._start, self.witness_interval = schedule.start, np.inf
        self._witnessed, self._witness, self._witness_size = 0, 0.0, 0.0
        whole = np.array([schedule.start, schedule.end])
        self.timeline = Timeline(whole, np.zeros((0, 2)), np.zeros(0, bool), opaque=True, unresolved=whole[None])

    def _fields(self, state: Complexes) -> list[Field]:
        """Copies, since a Field is immutable and the user may keep it."""
        parts = self.as_fields(state)
        return [Field(p.copy(), spec.spin2, spec.lmax2, self.team) for p, spec in zip(parts, self.specs, strict=True)]

    def rates(self, t: float, fields: Sequence[Field]) -> list[Field]:
        """What the user's function returns, checked, and not yet cut off."""
        self.evaluations += 1
        returned = self._function(t, *fields)
        rates = [returned] if isinstance(returned, Field) else returned
        names = ", ".join(spec.name for spec in self.specs)
        if not isinstance(rates, Sequence) or isinstance(rates, str):
            raise InputError(
                f"the rate returned {_kind(returned)}, not Fields. Return a tuple with the time derivative of each of "
                f"{names}."
            )
        if len(rates) != len(self.specs):
            raise InputError(
                f"the rate returned {len(rates)} field(s), but the equation has {len(self.specs)}. Return the time "
                f"derivative of each of {names}, in that order."
            )
        for rate, spec in zip(rates, self.specs, strict=True):
            if not isinstance(rate, Field):
                raise InputError(
                    f"the rate returned {_kind(rate)} for {spec.name}, not a Field. For zero, write 0 * {spec.name}; "
                    "for an array, use Field.from_values or Field.from_coefficients."
                )
            if 2 * rate.spin != spec.spin2:
                raise InputError(
                    f"the rate returned a field of spin {written(round(2 * rate.spin))} for {spec.name}, which has "
                    f"spin {written(spec.spin2)}. They must be equal: eth() raises a spin, and eth_prime() lowers it."
                )
            if rate.team is not self.team and max(rate.team.size, self.team.size) > 1:
                raise InputError(
                    f"the rate returned a field on another communicator for {spec.name}. Make all with the same comm."
                )
        return list(rates)

    @cached_property
    def least_norm(self) -> float:
        """A solution that grows from zero has no relative error at first, so a trace of its source sets the scale."""
        if _signature(self._initial)[1]:
            return 0.0
        times = np.linspace(self.timeline.start, self.timeline.end, WITNESS_TIMES + 1).tolist()
        return 0.1 * float(times[1] - times[0]) * max(_signature(self.rates(t, self._initial))[1] for t in times)

    def initial_state(self) -> tuple[Complexes, float]:
        return self.as_state([field.coefficients for field in self._initial]), 0.0

    def as_fields(self, state: Complexes) -> Sequence[Complexes]:
        return np.split(state, np.cumsum([len(field.coefficients) for field in self._initial[:-1]], dtype=int))

    def as_state(self, fields: Sequence[Complexes]) -> Complexes:
        return np.concatenate(fields)

    def rate(self, t: float, state: Complexes, out: Complexes) -> None:
        rates = self.rates(t, self._fields(state))
        np.concatenate([r.resized(s.lmax2 / 2).coefficients for r, s in zip(rates, self.specs, strict=True)], out=out)

    def jump(self, before: float, after: float, state: Complexes) -> float:
        """Its timeline has no breaks."""
        return 0.0

    def leak(self, t: float, state: Complexes) -> Leak:
        self.rate_checksum(t)  # as the run goes, so that a stop need not wait for it
        rates = self.rates(t, self._fields(state))
        above = [rate.coefficients[2 * rate.l > spec.lmax2] for rate, spec in zip(rates, self.specs, strict=True)]
        lost, size = norms(self.team, np.concatenate(above), state)
        return Leak(above=relative(lost, max(size, self.least_norm)))

    def rate_checksum(self, t: float) -> float:
        count = int((t - self._start) / self.witness_interval + 0.5)
        if count < self._witnessed:
            self._witnessed, self._witness = 0, 0.0
        for i in range(self._witnessed, count):
            value, size = _signature(self.rates(self._start + (i + 0.499) * self.witness_interval, self._initial))
            self._witness += value * (1.5 + np.cos(2.4 * i) / 2 + i / WITNESS_TIMES)
            self._witness_size = max(self._witness_size, size)
        self._witnessed = count
        return self._witness

    def check_rate(self, t: float, checksum: float) -> None:
        if abs(self.rate_checksum(t) - checksum) > 1e-9 * (self._witness_size + _signature(self._initial)[1]):
            raise InputError(f"cannot resume: before t = {t:.6g}, {_CHANGED}")

    def check_made(self, earlier: Result) -> None:
        """Refuses a result that began with other fields, or that another rate has made."""
        self.witness_interval = float(earlier.attributes["witness_interval"])
        for row, t in enumerate(earlier.time.tolist()):
            try:
                fields = self.team.on_each(partial(earlier.fields, row))
            except InputError:
                return  # it is damaged from here on, and will be made again
            size = _signature(fields)[1]
            if row == 0 and _signature([a - b for a, b in zip(fields, self._initial, strict=True)])[1] > 1e-10 * size:
                raise InputError(
                    "cannot resume: the initial fields are not those of the file. Give the fields that the run began "
                    "with, or choose another output."
                )
            value, speed = _signature(self.rates(t, fields))
            if abs(value - earlier.rate_signature[row]) > 1e-9 * (size + speed):
                raise InputError(f"cannot resume: at t = {t:.6g}, {_CHANGED}")
            self.check_rate(t, earlier.rate_witness[row])

    def fixed_maps(self) -> Mapping[str, Reals]:
        return {}

    def observe(self, t: float, state: Complexes) -> Observation:
        numbers = {
            "rate_signature": _signature(self.rates(t, self._fields(state)))[0],
            "rate_witness": self.rate_checksum(t),
        }
        return Observation(self.as_fields(state), numbers, {})

    def measure(self, t: float, state: Complexes, first: Sequence[Complexes]) -> Mapping[str, ArrayLike]:
        """It has no series."""
        return {}


def _kind(value: object) -> str:
    return "None" if value is None else f"a value of type {type(value).__name__}"

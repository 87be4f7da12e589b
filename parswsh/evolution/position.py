"""Where a run has got to, and how that goes into a checkpoint.

A checkpoint holds the time, the state and some named numbers, the *tallies*. They are the fields of a few records:
the `Position`, which all share, and a private one for the stepper and for the truncation error. Those names are part
of the file format. With all of them restored, a resumed run goes on as if unbroken.
"""

import math
from collections.abc import Mapping
from dataclasses import MISSING, dataclass, fields
from typing import Any, Self

from parswsh.arrays import Complexes

Tallies = Mapping[str, float]


@dataclass
class Record:
    """Its fields that have a default are tallies."""

    @classmethod
    def names(cls) -> tuple[str, ...]:
        return tuple(field.name for field in fields(cls) if field.default is not MISSING)

    @classmethod
    def restored(cls, tallies: Tallies, **others: Any) -> Self:
        """A tally that an older file lacks, or gives as NaN, takes its default."""
        record = cls(**others)
        for name in cls.names():
            value = tallies.get(name, math.nan)
            if not math.isnan(value):
                number_type = type(getattr(record, name))
                setattr(record, name, number_type(value))
        return record

    def tallies(self) -> dict[str, float]:
        return {name: getattr(self, name) for name in self.names()}


@dataclass
class Position(Record):
    """The solution at one time. Its errors are relative, in the conserved norm."""

    t: float
    state: Complexes
    step: int = 0
    #: The error from time stepping.
    time_error: float = 0.0
    #: The error from cutting off the initial data, and the state after each jump.
    cut_error: float = 0.0
    #: The factor that converts the L2 error of a step to the conserved norm.
    weight: float = 1.0
    #: The latest snapshot's `Observation.amplification`.
    amplification: float = 1.0

    @classmethod
    def resumed(cls, t: float, state: Complexes, tallies: Tallies) -> Self:
        """From a checkpoint. Errors that it does not know stay unknown, as NaN."""
        position = cls.restored(tallies, t=t, state=state)
        position.time_error = tallies["time_error"]
        position.cut_error = tallies["cut_error"]
        return position

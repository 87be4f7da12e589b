"""All that the run loop knows of a stepper."""

from abc import ABC, abstractmethod
from collections.abc import Generator, Sequence
from typing import ClassVar

from parswsh.arrays import Complexes
from parswsh.evolution.equation import Equation
from parswsh.evolution.pace import Pace
from parswsh.evolution.position import Position, Record, Tallies
from parswsh.evolution.schedule import Schedule

#: A stepper's work, in pieces so small that the loop can look for a signal after each. A piece that has moved the
#: position yields its state, and perhaps others that are typical of the stretch just covered. Any other yields none.
#: The loop may drop the rest of the work after any piece, so the position is never left half moved.
Work = Generator[Sequence[Complexes], None, None]


class Stepper(ABC):
    """A way to move a position on in time. `tallies` are a checkpoint's, or empty at the start of a run."""

    #: What it must remember beside the position.
    record: Record
    #: The names in that record.
    TALLIES: ClassVar[tuple[str, ...]]

    def __init__(self, equation: Equation, schedule: Schedule, pace: Pace, tallies: Tallies) -> None:
        self._equation = equation
        self._schedule = schedule
        self._pace = pace

    @staticmethod
    @abstractmethod
    def suits(schedule: Schedule, stationary: bool) -> bool:
        """Whether it can do such a run."""

    @staticmethod
    @abstractmethod
    def describe(schedule: Schedule) -> str:
        """The method and its span, for the log."""

    @abstractmethod
    def advance(self, position: Position, until: float, for_snapshot: bool) -> Work:
        """Collective. Moves the position to `until`, or as near as it can without passing it.

        It adds to the position's `time_error`, which must be up to date at the end if that is `for_snapshot`.
        """

    def state_at(self, position: Position, t: float) -> tuple[Complexes, float]:
        """Collective. The state at the time to which the position has just been advanced, and its time error."""
        return position.state, position.time_error

    @abstractmethod
    def why_slow(self, position: Position) -> str | None:
        """What sets the pace here, and the remedy. None if the user has chosen the pace."""


def central_shift(equation: Equation) -> float:
    """The frequency that a stepper takes out of the rate, and puts back as an exact phase. Mostly it is 0.

    A large constant potential shifts all the frequencies alike. Taking it out pays once that halves the largest.
    """
    center = equation.central_frequency
    return center if abs(center) > equation.frequency / 2 else 0.0

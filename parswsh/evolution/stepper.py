"""All that the run loop knows of a stepper, and the position that passes between them."""

from collections.abc import Generator, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Protocol

import numpy as np

from parswsh.arrays import Complexes

#: A stepper's work, in pieces so small that the loop can look for a signal after each. A piece that has moved the
#: position yields states that are typical of the stretch just covered, and any other yields none. The loop may drop
#: the rest of the work after any piece, so the position is never left half moved.
Work = Generator[Sequence[Complexes], None, None]


@dataclass
class Position:
    """Where a run has got to. A checkpoint holds all of it, so a resumed run goes on as if unbroken."""

    t: float
    state: Complexes
    step: int = 0
    #: Estimated relative errors so far: of the steps; of cutting off initial data and jumps; of cutting off rates.
    time_error: float = 0.0
    cut_error: float = 0.0
    leaked: float = 0.0
    #: The adaptive pair's next step, or 0 before the first.
    step_size: float = 0.0
    #: The latest step of RK4 that was checked, and its error.
    checked_step: int = 0
    checked_error: float = 0.0
    #: When the leak was last sampled, and the `Leak` found then.
    leak_time: float = -np.inf
    leak_above: float = 0.0
    leak_within: float = 0.0
    leak_edge: float = 0.0

    @property
    def tallies(self) -> dict[str, float]:
        return {name: getattr(self, name) for name in TALLIES}

    @classmethod
    def restored(cls, t: float, state: Complexes, tallies: Mapping[str, float]) -> "Position":
        """A file of format 1 has only the step. Its errors are unknown, and so stay NaN."""
        position = cls(t, state, checked_step=round(tallies["step"]), leak_time=t)
        for name in TALLIES:
            if name in ("time_error", "cut_error") or not np.isnan(tallies[name]):
                setattr(position, name, type(getattr(position, name))(tallies[name]))
        return position


TALLIES = tuple(field.name for field in fields(Position))[2:]


class Stepper(Protocol):
    """A way to move a position on in time. Both methods are collective."""

    def advance(self, position: Position, until: float, settle: bool) -> Work:
        """Moves the position to `until`, or as near as it can without passing it, and adds to its `time_error`.

        With `settle`, that error is wanted at the end, for a snapshot.
        """

    def state_at(self, position: Position, t: float) -> tuple[Complexes, float]:
        """The state at the time to which the position has just been advanced, and its error from time stepping."""

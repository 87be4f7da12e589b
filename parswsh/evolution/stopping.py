"""When to stop early, and when to save. The ranks confer only a few times a second, so the step is not slowed."""

import contextlib
import re
import signal
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from parswsh.arrays import Complexes
from parswsh.errors import InputError, brief
from parswsh.parallel.team import Team

_SIGNALS = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)
WALL_TIME = "--max-walltime"
_WALL_TIME = 1  # as a reason to stop, below the signals' numbers, which overrule it

_SECONDS_BETWEEN_POLLS = 0.05
#: Pieces of work may suddenly get slower, as where a snapshot comes after each.
_LONGEST_STRIDE = 64
_SHORTEST_SAVE_GAP, _LONGEST_SAVE_GAP, _SAVING_SHARE = 5.0, 600.0, 0.02


def parse_walltime(text: str) -> float:
    found = re.fullmatch(r"(?:(?:([0-9]{1,4})-)?([0-9]{1,6}):)?([0-9]{1,6}):([0-9]{1,6}(?:\.[0-9]+)?)", text.strip())
    if not found:
        raise InputError(
            f"--max-walltime {brief(text)} is not a time. Write HH:MM:SS, such as 01:30:00, or D-HH:MM:SS."
        )
    return sum(unit * float(part or 0) for unit, part in zip((86400, 3600, 60, 1), found.groups(), strict=True))


class Alarm:
    """This process's reasons to stop: a signal, or the clock. One alarm may serve many runs."""

    def __init__(self) -> None:
        self.started, self.limit, self._signal = time.monotonic(), float("inf"), 0

    def listen(self) -> None:
        for number in _SIGNALS:
            signal.signal(number, lambda received, _frame: setattr(self, "_signal", received))
            signal.siginterrupt(number, False)  # or the signal could make a write inside MPI or HDF5 fail

    @contextlib.contextmanager
    def listening(self) -> Iterator[None]:
        """Listens for a while, inside a program that has handlers of its own. Only the main thread can."""
        if threading.current_thread() is not threading.main_thread():
            yield
            return
        handlers = {number: signal.getsignal(number) for number in _SIGNALS}
        self.listen()
        try:
            yield
        finally:
            for number, handler in handlers.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def reason(self, reserve: float = 0.0) -> int:
        """Zero, or why to stop, given that going on would commit us to `reserve` more seconds."""
        return self._signal or (_WALL_TIME if time.monotonic() + reserve - self.started >= self.limit else 0)


@dataclass(frozen=True)
class Verdict:
    """The same on all ranks."""

    #: Why to stop, if there is a reason.
    stop: str | None
    save: bool
    finite: bool


class Watch:
    """Turns what each rank sees into one verdict."""

    def __init__(self, team: Team, alarm: Alarm, save_every: float | None) -> None:
        self._team, self._alarm, self._save_every = team, alarm, save_every
        self._started = self._polled = self._saved = time.monotonic()
        self._saving_seconds, self._stride, self._pieces = 0.0, 1, 0

    def is_due(self) -> bool:
        """Counts a piece of work, and says whether it is time to poll. All ranks count alike."""
        self._pieces += 1
        return self._pieces >= self._stride

    @contextlib.contextmanager
    def saving(self) -> Iterator[None]:
        began = time.monotonic()
        yield
        self._saved = time.monotonic()
        self._saving_seconds = self._saved - began
        self._polled += self._saving_seconds

    def _save_gap(self, now: float) -> float:
        """A twentieth of the run so far, within bounds, unless saving is slow."""
        gap = min(max(_SHORTEST_SAVE_GAP, (now - self._started) / 20), _LONGEST_SAVE_GAP)
        return max(gap, self._saving_seconds / _SAVING_SHARE) if self._save_every is None else self._save_every

    def poll(self, state: Complexes) -> Verdict:
        now = time.monotonic()
        elapsed, self._polled = now - self._polled, now
        stride = int(self._pieces * min(2, _SECONDS_BETWEEN_POLLS / max(elapsed, 1e-9)))
        reason = self._alarm.reason(reserve=2 * (elapsed + self._saving_seconds))
        seen = [reason, now - self._saved >= self._save_gap(now), not np.isfinite(state.sum()), -stride]
        reason, save, broken, stride = self._team.max(seen).tolist()
        self._stride, self._pieces = 1 if reason else min(max(1, -stride), _LONGEST_STRIDE), 0
        stop = None if not reason else WALL_TIME if reason == _WALL_TIME else signal.Signals(reason).name
        return Verdict(stop, bool(save), not broken)

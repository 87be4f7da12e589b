"""What a run tells its user. Rank 0 alone speaks."""

import shutil
import sys
import time
import warnings

from parswsh.parallel.launcher import writes_to_terminal
from parswsh.parallel.team import Team

_BAR_SECONDS, _LINE_SECONDS, _LONGEST_SILENCE = 0.1, 2.0, 300.0


def in_seconds(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    return f"{seconds:.1f} s" if seconds < 60 else f"{minutes // 60}:{minutes % 60:02}:{rest:02}"


class Reporter:
    """Says nothing."""

    def say(self, line: str) -> None: ...
    def warn(self, message: str) -> None: ...
    def progress(self, share: float, place: str) -> None: ...


class WarningReporter(Reporter):
    """For a Python program, which gets only warnings, and gets them through the `warnings` module."""

    def warn(self, message: str) -> None:
        warnings.warn(message, RuntimeWarning, stacklevel=2)


class LogReporter(Reporter):
    """A progress bar on a terminal. In a batch log, plain lines that grow rarer as the run goes on."""

    def __init__(self) -> None:
        self._terminal, self._bar_is_up = writes_to_terminal(), False
        self._first: tuple[float, float] | None = None
        self._shown, self._ended = 0.0, False

    def _clear(self) -> None:
        if self._bar_is_up:
            print("\r\x1b[K", end="", flush=True)
        self._bar_is_up = False

    def say(self, line: str) -> None:
        self._clear()
        print(line, flush=True)

    def warn(self, message: str) -> None:
        self._clear()
        print(f"warning: {message}", file=sys.stderr, flush=True)

    def progress(self, share: float, place: str) -> None:
        now = time.monotonic()
        if self._first is None:
            self._first = (share, now)
        done, elapsed = share - self._first[0], now - self._first[1]
        pause = _BAR_SECONDS if self._terminal else min(max(_LINE_SECONDS, elapsed / 5), _LONGEST_SILENCE)
        if done <= 0 or self._ended or (share < 1 and (now - self._shown < pause or elapsed < pause / 2)):
            return
        self._shown, self._ended = now, share >= 1
        line = f"{int(100 * share):3}%  {place}  {in_seconds(elapsed / done * (1 - share))} remaining"
        if self._terminal:
            width = min(40, max(5, shutil.get_terminal_size().columns - 64))
            print(f"\r[{'#' * int(width * share):-<{width}}] {line}\x1b[K", end="", flush=True)
            self._bar_is_up = True
        else:
            self.say(line)


def reporter_for(team: Team, verbose: bool) -> Reporter:
    """For a call from Python: rank 0 gives a log if `verbose`, and otherwise only warnings."""
    return Reporter() if not team.is_root else LogReporter() if verbose else WarningReporter()

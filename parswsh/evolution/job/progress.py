"""What a run tells its user. Rank 0 alone speaks."""

import shutil
import sys
import time
import warnings

from parswsh.parallel.launcher import writes_to_terminal
from parswsh.parallel.team import Team

#: The seconds between two updates of the bar on a terminal.
_BAR_SECONDS = 0.1
#: In a batch log, the pause between two lines is this share of the time so far, within these seconds.
_PAUSE_SHARE = 0.2
_SHORTEST_PAUSE = 2.0
_LONGEST_PAUSE = 300.0
#: The bar takes what the text beside it leaves of the terminal's width, within bounds.
_TEXT_COLUMNS = 64
_NARROWEST_BAR = 5
_WIDEST_BAR = 40


def in_seconds(seconds: float) -> str:
    """Such as "2.5 s" or "1:02:03"."""
    if seconds < 60:
        return f"{seconds:.1f} s"
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{rest:02}"


class Reporter:
    """Says nothing."""

    def say(self, line: str) -> None: ...
    def warn(self, message: str) -> None: ...
    def progress(self, share: float, place: str) -> None: ...


class WarningReporter(Reporter):
    """For a Python program, which gets only warnings, and gets them through the `warnings` module."""

    def warn(self, message: str) -> None:
        warnings.warn(message, RuntimeWarning, stacklevel=_level_of_caller())


def _level_of_caller() -> int:
    """The stack level of the user's call into this package, so that a warning points at their line."""
    level = 1
    frame = sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("parswsh."):
        frame = frame.f_back
        level += 1
    return level


class LogReporter(Reporter):
    """A progress bar on a terminal. In a batch log, plain lines that grow rarer as the run goes on."""

    def __init__(self) -> None:
        self._terminal = writes_to_terminal()
        self._bar_is_up = False
        #: The share and the clock at the first report, from which the remaining time is judged.
        self._first: tuple[float, float] | None = None
        #: When a report was last shown, and whether that was the end.
        self._shown = 0.0
        self._ended = False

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
        if self._first is None or share == 0:  # one log may see several pieces of work in turn
            self._first = (share, now)
            self._ended = False
        first_share, began = self._first
        done = share - first_share
        elapsed = now - began
        if done <= 0 or self._ended:
            return
        if share < 1 and not self._is_due(now, elapsed):
            return
        self._shown = now
        self._ended = share >= 1
        self._show(share, f"{int(100 * share):3}%  {place}  {in_seconds(elapsed / done * (1 - share))} remaining")

    def _is_due(self, now: float, elapsed: float) -> bool:
        """The first report waits for half a pause, by when the pace means something."""
        pause = _BAR_SECONDS if self._terminal else min(max(_SHORTEST_PAUSE, _PAUSE_SHARE * elapsed), _LONGEST_PAUSE)
        return now - self._shown >= pause and elapsed >= pause / 2

    def _show(self, share: float, line: str) -> None:
        if not self._terminal:
            self.say(line)
            return
        width = min(_WIDEST_BAR, max(_NARROWEST_BAR, shutil.get_terminal_size().columns - _TEXT_COLUMNS))
        bar = ("#" * int(width * share)).ljust(width, "-")
        print(f"\r[{bar}] {line}\x1b[K", end="", flush=True)
        self._bar_is_up = True


def reporter_for(team: Team, verbose: bool) -> Reporter:
    """For a call from Python: rank 0 gives a log if `verbose`, and otherwise only warnings."""
    if not team.is_root:
        return Reporter()
    return LogReporter() if verbose else WarningReporter()

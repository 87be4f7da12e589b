"""What the commands share: arguments, and the turning of every outcome into one message and an exit status."""

import argparse
import contextlib
import io
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Sequence
from importlib import import_module
from types import ModuleType
from typing import NoReturn

from parswsh.errors import BAD_INPUT, BLEW_UP, FINISHED, BlowUpError, InputError
from parswsh.evolution.progress import LogReporter
from parswsh.evolution.stopping import Alarm, parse_walltime
from parswsh.parallel.launcher import launched_rank
from parswsh.parallel.team import ALONE, Team, world


class Parser(argparse.ArgumentParser):
    def __init__(self, command: str, description: str | None) -> None:
        super().__init__(prog=f"parswsh {command}", description=description, allow_abbrev=False)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")

    def add_running_options(self) -> None:
        self.add_argument("--threads", type=int, default=1, metavar="N", help="threads in each rank (default 1)")
        self.add_argument("--max-walltime", metavar="HH:MM:SS", help="save and stop, with status 75, within this time")


def say_error(message: object) -> None:
    print(f"error: {message}", file=sys.stderr, flush=True)


def load_figures() -> ModuleType:
    """`campaign.figures`, which needs the optional matplotlib."""
    try:
        return import_module("parswsh.pictures.figures")
    except ImportError as error:
        raise InputError(f"pictures need matplotlib ({error}). Install the extra 'plot'.") from None


def execute(
    parser: Parser,
    argv: Sequence[str] | None,
    action: Callable[[argparse.Namespace, Team, Alarm], int],
    parallel: bool = True,
) -> int:
    """Runs a command on all ranks. Errors that they all raise are told once, and any other ends the job."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding="utf-8", errors="replace")  # a batch node's locale may have no Greek
    alarm, team = Alarm(), ALONE
    try:
        if parallel:
            alarm.listen()
            team = world()
            alarm.listen()  # again, since MPICH takes SIGUSR1 as it starts
    except InputError as error:
        if launched_rank() == 0:
            say_error(error)
        else:
            time.sleep(2)  # or the launcher would end the first process before it has spoken
        return BAD_INPUT

    if not team.is_root:
        warnings.simplefilter("ignore")
    try:
        try:
            with contextlib.redirect_stdout(sys.stdout if team.is_root else io.StringIO()):
                arguments = parser.parse_args(argv)
        except SystemExit:  # --help
            return FINISHED
        if parallel and team is ALONE:
            LogReporter().warn("there is no MPI library, so this runs on one process. For more, add the extra 'mpich'.")
        if walltime := getattr(arguments, "max_walltime", None):
            alarm.limit = parse_walltime(walltime)
        status = action(arguments, team, alarm)
    except (InputError, BlowUpError) as error:
        if team.is_root:
            say_error(error)
        status = BLEW_UP if isinstance(error, BlowUpError) else BAD_INPUT
    except OSError as error:
        say_error(f"{error}. If the disk is full, make room and use --resume: completed snapshots are safe.")
        team.abort()
    except Exception as error:
        traceback.print_exc()
        say_error(f"rank {team.rank} failed: {error!r}")
        team.abort()
    team.patient_barrier()  # a launcher may kill the job as soon as one rank exits with an error
    return status

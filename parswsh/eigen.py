"""Find the energy levels of a case nearest an energy, and write their modes to an HDF5 file."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from parswsh.case_arguments import add_case_arguments, case_from, process_grid_from
from parswsh.command import Parser, execute
from parswsh.drivers.eigenmodes import Wanted, find_modes
from parswsh.errors import FINISHED, STOPPED
from parswsh.evolution.loop import Options
from parswsh.evolution.progress import LogReporter, Reporter
from parswsh.evolution.stopping import Alarm
from parswsh.parallel.team import Team


def _parser() -> Parser:
    parser = Parser("eigen", __doc__)
    add_case_arguments(parser, stepping=False)
    add = parser.add_argument
    add("--count", type=int, default=Wanted.count, metavar="N", help="how many levels (default 12)")
    add("--near", type=float, default=Wanted.near, metavar="E", help="the energy that they are nearest to (default 0)")
    add("--time", type=float, metavar="T", help="when to take fields that change (default: the case's start)")
    add("--output", type=Path, metavar="FILE", help="default: the case's name with -modes.h5")
    add("--overwrite", action="store_true", help="replace FILE if it exists")
    add("--threads", type=int, default=1, metavar="N", help="threads in each rank (default 1)")
    return parser


def _run(arguments: argparse.Namespace, team: Team, alarm: Alarm) -> int:
    reporter = LogReporter() if team.is_root else Reporter()
    case, process_grid = case_from(arguments, team, reporter), process_grid_from(arguments)
    wanted = Wanted(arguments.count, arguments.near, arguments.time)
    output = arguments.output or Path(f"{Path(arguments.case).stem}-modes.h5")
    options = Options(output, arguments.overwrite, alarm=alarm)
    result = find_modes(case, wanted, team, options, reporter, process_grid=process_grid, threads=arguments.threads)
    return STOPPED if result is None else FINISHED


def main(argv: Sequence[str] | None = None) -> int:
    return execute(_parser(), argv, _run)


if __name__ == "__main__":
    sys.exit(main())

"""Evolve one case of the 2+1 Dirac equation, and write its snapshots to an HDF5 file."""

import argparse
import sys
from collections.abc import Sequence

from parswsh.case_arguments import add_case_arguments, add_output_arguments, case_from, options_from, process_grid_from
from parswsh.command import Parser, execute
from parswsh.drivers import log
from parswsh.drivers.earlier import EarlierSnapshot
from parswsh.drivers.solve import contents_of, decide, early_warnings, simulate
from parswsh.errors import FINISHED, STOPPED
from parswsh.evolution.progress import LogReporter, Reporter
from parswsh.evolution.stopping import Alarm
from parswsh.parallel.launcher import launched_size
from parswsh.parallel.team import Team


def _parser() -> Parser:
    parser = Parser("run", __doc__)
    add_case_arguments(parser)
    add_output_arguments(parser, ".h5")
    add = parser.add_argument
    parser.add_running_options()
    add("--dry-run", action="store_true", help="print the resolved case, the split, and the memory and disk needed")
    add("--force", action="store_true", help="run even beyond the stability limit")
    return parser


def _run(arguments: argparse.Namespace, team: Team, alarm: Alarm) -> int:
    reporter = LogReporter() if team.is_root else Reporter()
    case = case_from(arguments, team, reporter)
    process_grid = process_grid_from(arguments)
    options = options_from(arguments, alarm)

    if arguments.dry_run:
        source = team.on_root(lambda: EarlierSnapshot.of(case))
        ranks = team.size if team.size > 1 else launched_size()  # a dry run does not start MPI
        setup = decide(case, team, process_grid, arguments.force, ranks)
        for line in log.describe(setup, case.schedule, contents_of(case, setup, team, source), arguments.threads):
            reporter.say(f"# {line}")
        reporter.say(case.to_toml())
        for warning in early_warnings(setup, source):
            reporter.warn(warning)
        return FINISHED

    result = simulate(
        case, team, options, reporter, force=arguments.force, process_grid=process_grid, threads=arguments.threads
    )
    return FINISHED if result.finished else STOPPED


def main(argv: Sequence[str] | None = None) -> int:
    return execute(_parser(), argv, _run)


if __name__ == "__main__":
    sys.exit(main())

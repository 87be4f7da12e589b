"""Run every combination of a sweep file, and report how the runs converge."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from parswsh.campaign.convergence import analyse
from parswsh.campaign.dispatch import dispatch
from parswsh.campaign.members import Member, check_members, read_members
from parswsh.campaign.report import table, write_csv
from parswsh.command import Parser, execute, load_figures
from parswsh.errors import FAILED, FINISHED, STOPPED, InputError
from parswsh.evolution.loop import Options
from parswsh.evolution.progress import LogReporter, Reporter
from parswsh.evolution.stopping import Alarm
from parswsh.parallel.team import Team


def _parser() -> Parser:
    parser = Parser("sweep", __doc__)
    add = parser.add_argument
    add("sweep", type=Path, metavar="SWEEP.toml")
    add("--output", type=Path, metavar="DIR", help="the folder for the results (default: the sweep's name)")
    add(
        "--ranks-per-run",
        type=int,
        metavar="R",
        help="ranks that share one run (default 1, or all with --task)",
    )
    parser.add_running_options()
    only = parser.add_mutually_exclusive_group().add_argument
    only("--task", type=int, metavar="I", help="run only member I, counted from 0, for a job array")
    only("--report", action="store_true", help="only analyse what is in DIR")
    only("--dry-run", action="store_true", help="only list the members, one a line")
    return parser


def _members(arguments: argparse.Namespace) -> list[Member]:
    members = read_members(arguments.sweep)
    if arguments.task is None:
        check_members(members)
        return members
    if not 0 <= arguments.task < len(members):
        raise InputError(f"--task {arguments.task} is not a member of this sweep: use 0 to {len(members) - 1}")
    return [members[arguments.task]]


def _report(members: list[Member], folder: Path, reporter: Reporter) -> None:
    if not folder.is_dir():
        raise InputError(f"there is no folder {folder} to report on. Run the sweep first, or check --output.")
    rows = analyse(members, folder)
    reporter.say(table(rows))
    write_csv(rows, folder / "convergence.csv")
    reporter.say(f"table:   {folder / 'convergence.csv'}")
    try:
        figures = load_figures()
    except InputError as error:
        reporter.warn(str(error))
    else:
        figures.save(figures.sweep_figure(rows), folder / "convergence.png")
        reporter.say(f"plots:   {folder / 'convergence.png'}")


def _sweep(arguments: argparse.Namespace, team: Team, alarm: Alarm) -> int:
    reporter = LogReporter() if team.is_root else Reporter()
    # Cases hold compiled formulas, so each rank makes its own from the settings.
    members = team.on_root(lambda: [Member(m.index, m.varied, m.settings) for m in _members(arguments)])
    folder = arguments.output or Path(arguments.sweep.stem)
    if arguments.dry_run:
        reporter.say("\n".join(f"{member.index} {member.name}" for member in members))
        return FINISHED

    statuses: set[str] = set()
    if not arguments.report:
        ranks = arguments.ranks_per_run
        if ranks is None:
            ranks = 1 if arguments.task is None else team.size
        if not 1 <= ranks <= team.size:
            raise InputError(
                f"--ranks-per-run {ranks} does not fit the {team.size} rank(s) of this job: use 1 to {team.size}"
            )
        for member in members if team.is_root else ():
            if isinstance(member.case, InputError):
                reporter.warn(f"{member.name} will fail: {member.case}")
        statuses = dispatch(members, folder, team, ranks, Options(alarm=alarm))
    if statuses & {"stopped", "busy"}:
        reporter.say("the sweep is not finished. Run the same command again to continue it.")
        return STOPPED
    if arguments.task is None:
        team.on_root(lambda: _report(members, folder, reporter))
    return FAILED if "failed" in statuses else FINISHED


def main(argv: Sequence[str] | None = None) -> int:
    return execute(_parser(), argv, _sweep)


if __name__ == "__main__":
    sys.exit(main())

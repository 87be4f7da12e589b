"""Run every combination of a sweep file, and report how the runs converge, or how the levels move."""

import argparse
import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from parswsh.campaign import report
from parswsh.campaign.convergence import Row, analyse
from parswsh.campaign.dispatch import Dispatcher
from parswsh.campaign.members import Member, check_members, read_members, unused_parameters
from parswsh.campaign.records import source_troubles, with_former_names
from parswsh.command import Parser, execute, load_figures
from parswsh.errors import FAILED, FINISHED, STOPPED, InputError
from parswsh.evolution.progress import LogReporter, Reporter
from parswsh.evolution.stopping import Alarm
from parswsh.parallel.team import Team
from parswsh.transform.transform import checked_threads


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
    only("--dry-run", action="store_true", help="only check the members, and list them one a line")
    return parser


def _members(arguments: argparse.Namespace, folder: Path, reporter: Reporter) -> list[Member]:
    """Those that this command concerns, with a warning for each thing that is seen to be amiss."""
    members = with_former_names(folder, read_members(arguments.sweep))
    if arguments.task is None:
        check_members(members)
        for name in unused_parameters(members):
            reporter.warn(f"parameters.{name} is in no formula, and so has no effect. Check its spelling.")
    elif 0 <= arguments.task < len(members):
        members = [members[arguments.task]]
    else:
        raise InputError(f"--task {arguments.task} is not a member of this sweep: use 0 to {len(members) - 1}")
    if not arguments.report:
        troubles = [(member, member.case) for member in members if isinstance(member.case, InputError)]
        found = [*troubles, *source_troubles(folder, members)] if arguments.dry_run else troubles
        errors = [trouble for _, trouble in found if isinstance(trouble, InputError)]
        if arguments.dry_run and len(errors) == len(members):
            raise errors[-1]
        for member, trouble in found:
            reporter.warn(f"{member.name}{' will fail' * isinstance(trouble, InputError)}: {trouble}")
    return members


def _draw(rows: list[Row], path: Path, reporter: Reporter) -> None:
    try:
        load_figures()
    except InputError as error:
        reporter.warn(str(error))
        return
    from parswsh.campaign import charts

    (charts.draw_convergence if rows[0].member.search is None else charts.draw_levels)(rows, path)
    reporter.say(f"plots:   {path}")


def _report(members: list[Member], folder: Path, reporter: Reporter) -> set[str]:
    """Returns the members' statuses."""
    if not folder.is_dir():
        raise InputError(f"there is no folder {folder} to report on. Run the sweep first, or check --output.")
    rows, evolves = analyse(members, folder), members[0].search is None
    path = folder / ("convergence.csv" if evolves else "levels.csv")
    reporter.say(report.convergence_table(rows) if evolves else report.level_table(rows))
    report.write_csv(report.convergence_lines(rows) if evolves else report.level_lines(rows), path)
    reporter.say(f"table:   {path}")
    _draw(rows, path.with_suffix(".png"), reporter)
    if failed := [row for row in rows if row.status == "failed"]:
        reporter.warn(f"{len(failed)} member(s) failed. The first is {failed[0].member.name}: {failed[0].note}")
    if warned := [row for row in rows if row.result and row.note]:
        reporter.warn(f"{len(warned)} finished member(s) have warnings: see the column `note` of the table.")
    return {row.status for row in rows}


def _ranks_per_run(arguments: argparse.Namespace, team: Team) -> int:
    ranks: int | None = arguments.ranks_per_run
    if ranks is None:
        return 1 if arguments.task is None else team.size
    if not 1 <= ranks <= team.size:
        raise InputError(
            f"--ranks-per-run {ranks} does not fit the {team.size} rank(s) of this job: use 1 to {team.size}"
        )
    return ranks


def _sweep(arguments: argparse.Namespace, team: Team, alarm: Alarm) -> int:
    reporter = LogReporter() if team.is_root else Reporter()
    folder, threads = arguments.output or Path(arguments.sweep.stem), checked_threads(arguments.threads)
    # Cases hold compiled formulas, so each rank gets bare copies, and makes its own from their settings.
    members = team.on_root(lambda: [replace(member) for member in _members(arguments, folder, reporter)])
    if arguments.dry_run:
        reporter.say("\n".join(f"{member.index} {member.name}" for member in members))
        return FINISHED

    statuses: set[str] = set()
    if not arguments.report:
        statuses = Dispatcher(folder, team, _ranks_per_run(arguments, team), threads, alarm, reporter).run(members)
    if statuses & {"stopped", "busy"}:
        reporter.say("the sweep is not finished. Run the same command again to continue it.")
        return STOPPED
    if arguments.task is None:
        statuses |= team.on_root(lambda: _report(members, folder, reporter))
    return FAILED if "failed" in statuses else FINISHED


def main(argv: Sequence[str] | None = None) -> int:
    return execute(_parser(), argv, _sweep)


if __name__ == "__main__":
    sys.exit(main())

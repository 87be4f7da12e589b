"""Evolve one case of the 2+1 Dirac equation, and write its snapshots to an HDF5 file."""

import argparse
import re
import sys
from collections.abc import Sequence
from pathlib import Path

from parswsh.cases import text
from parswsh.cases.case import PRESETS, Case, changed, read_settings
from parswsh.command import Parser, execute
from parswsh.errors import FINISHED, STOPPED, InputError, brief
from parswsh.evolution.blueprint import Blueprint
from parswsh.evolution.driver import Options, simulate
from parswsh.evolution.progress import LogReporter, Reporter
from parswsh.evolution.stopping import Alarm
from parswsh.parallel.layout import ProcessGrid
from parswsh.parallel.team import Team

_MOST_RANKS = 100_000


def _parser() -> Parser:
    parser = Parser("run", __doc__)
    add = parser.add_argument
    add(
        "case",
        nargs="?",
        default="static",
        metavar="CASE",
        help=f"a TOML file, or one of {', '.join(PRESETS)}",
    )
    add("--lmax", metavar="X", help="the band-limit, such as 129/2")
    add("--steps", metavar="N", help="the number of time steps")
    add("--method", metavar="M", help="pseudospectral or banded")
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="change any key, such as time.end=2")
    add("--output", type=Path, metavar="FILE", help="default: the case's name with .h5")
    add("--overwrite", action="store_true", help="replace FILE if it exists")
    add("--resume", action="store_true", help="continue FILE if it exists")
    add(
        "--save-every",
        type=float,
        metavar="SECONDS",
        help="how often to save the state (default: 5 s to 10 min)",
    )
    add("--process-grid", metavar="LxM", help="split the sums into L slices in l and M groups in m")
    parser.add_running_options()
    add(
        "--dry-run",
        action="store_true",
        help="print the resolved case, the split, and the memory and disk needed",
    )
    add("--force", action="store_true", help="run even beyond the stability limit")
    return parser


def _settings(arguments: argparse.Namespace) -> text.Table:
    settings = read_settings(arguments.case)
    flags = {"lmax": arguments.lmax, "time.steps": arguments.steps, "method": arguments.method}
    for assignment in (
        *arguments.set,
        *(f"{key}={value}" for key, value in flags.items() if value is not None),
    ):
        key, equals, value = assignment.partition("=")
        if not equals:
            raise InputError(f"--set {brief(assignment)} has no value. Write KEY=VALUE, such as time.end=2.")
        settings = changed(settings, {key.strip(): text.parse_value(value)}, Path())
    return settings


def _process_grid(written: str | None) -> ProcessGrid | None:
    if written is None:
        return None
    found = re.fullmatch(r"\s*([1-9][0-9]{0,5})\s*[xX×]\s*([1-9][0-9]{0,5})\s*", written)
    if not found or int(found[1]) * int(found[2]) > _MOST_RANKS:
        raise InputError(f"--process-grid {brief(written)} is not a process grid. Write LxM, such as 4x16.")
    return int(found[1]), int(found[2])


def _run(arguments: argparse.Namespace, team: Team, alarm: Alarm) -> int:
    reporter = LogReporter() if team.is_root else Reporter()
    case, process_grid = (
        Case(**team.on_root(lambda: _settings(arguments))),
        _process_grid(arguments.process_grid),
    )
    if arguments.save_every is not None and not arguments.save_every >= 0:
        raise InputError(f"--save-every must be a number of seconds, not {arguments.save_every}")

    if arguments.dry_run:
        blueprint = Blueprint.draw(case, team, process_grid, arguments.force)
        for line in blueprint.describe(arguments.threads):
            reporter.say(f"# {line}")
        reporter.say(blueprint.case.to_toml())
        for warning in blueprint.design.survey.warnings:
            reporter.warn(warning)
        return FINISHED

    output = arguments.output or Path(f"{Path(arguments.case).stem}.h5")
    options = Options(
        output, arguments.overwrite, arguments.resume, arguments.force, process_grid, arguments.threads,
        arguments.save_every, alarm,
    )  # fmt: skip
    return FINISHED if simulate(case, team, options, reporter).finished else STOPPED


def main(argv: Sequence[str] | None = None) -> int:
    return execute(_parser(), argv, _run)


if __name__ == "__main__":
    sys.exit(main())

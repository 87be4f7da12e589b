"""Draw the completed snapshots of a result file, even one that is still being written."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from parswsh.cases.values import number
from parswsh.command import Parser, execute, load_figures
from parswsh.errors import FINISHED, InputError
from parswsh.evolution.stopping import Alarm
from parswsh.parallel.launcher import launched_rank
from parswsh.parallel.team import Team
from parswsh.storage.result import Result, open_result

_PARTS = ("density", "conservation", "spectrum")


def _parser() -> Parser:
    parser = Parser("plot", __doc__)
    add = parser.add_argument
    add("result", type=Path, metavar="FILE.h5")
    add(
        "--output",
        type=Path,
        metavar="PICTURE",
        help="default: FILE.png. With .gif or .mp4 it is an animation",
    )
    add(
        "--kind",
        choices=("all", *_PARTS, "animation"),
        default="all",
        help="what to draw (default: all, in one picture)",
    )
    add(
        "--times",
        nargs="+",
        metavar="T",
        help="use the snapshots nearest these times (default: four, or all to animate)",
    )
    return parser


def _snapshots(result: Result, times: list[str] | None, most: int) -> list[int]:
    if times is None:
        return list(dict.fromkeys(np.linspace(0, len(result) - 1, most).round().astype(int).tolist()))
    try:
        wanted = [number(time) for time in times]
    except InputError as error:
        raise InputError(f"--times: {error}") from None
    slack = np.diff(result.time).max(initial=0) / 2
    if outside := [time for time in wanted if not -slack <= time <= result.time[-1] + slack]:
        raise InputError(
            f"--times: there is no snapshot near t = {outside[0]:g}. They run from 0 to {result.time[-1]:g}."
        )
    return [int(np.abs(result.time - time).argmin()) for time in wanted]


def _plot(arguments: argparse.Namespace, team: Team, alarm: Alarm) -> int:
    if launched_rank() > 0:
        return FINISHED
    figures, result = load_figures(), open_result(arguments.result)
    if not len(result):
        raise InputError(f"{arguments.result} has no complete snapshot yet. Try again when the run has begun.")
    output = arguments.output or arguments.result.with_suffix(".gif" if arguments.kind == "animation" else ".png")
    if not output.parent.is_dir():
        raise InputError(f"there is no folder {output.parent}. Create it, or choose another --output.")
    try:
        if arguments.kind == "animation" or (arguments.kind == "all" and output.suffix.lower() in figures.ANIMATIONS):
            figures.animate(result, _snapshots(result, arguments.times, len(result)), output)
        else:
            parts = _PARTS if arguments.kind == "all" else [arguments.kind]
            figures.save(figures.result_figure(result, parts, _snapshots(result, arguments.times, 4)), output)
    except OSError as error:
        raise InputError(f"cannot write {output}: {error.strerror}. Choose another --output.") from None
    print(f"picture: {output}")
    return FINISHED


def main(argv: Sequence[str] | None = None) -> int:
    return execute(_parser(), argv, _plot, parallel=False)


if __name__ == "__main__":
    sys.exit(main())

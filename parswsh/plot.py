"""Draw the completed snapshots of a result file, even one that is still being written, or its eigenmodes."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from parswsh.cases.values import number
from parswsh.command import Parser, execute, load_figures
from parswsh.errors import FINISHED, InputError
from parswsh.evolution.stopping import Alarm
from parswsh.parallel.team import Team
from parswsh.storage.result import Result, open_result

_KINDS = ("all", "density", "current", "surface", "conservation", "spectrum", "series", "levels", "animation")


def _parser() -> Parser:
    parser = Parser("plot", __doc__)
    add = parser.add_argument
    add("result", type=Path, metavar="FILE.h5")
    add("--output", type=Path, metavar="PICTURE", help="default: FILE.png. With .gif or .mp4 it is an animation")
    add("--kind", choices=_KINDS, default="all", help="what to draw (default: all, in one picture)")
    which = parser.add_mutually_exclusive_group().add_argument
    which("--times", nargs="+", metavar="T", help="the snapshots nearest these (default: four, or all to animate)")
    which("--modes", nargs="+", type=int, metavar="I", help="these eigenmodes, counted from 0")
    add("--range", nargs=2, metavar=("LOW", "HIGH"), help="a fixed colour scale (default: each map has its own)")
    return parser


def _numbers(flag: str, words: list[str]) -> list[float]:
    try:
        return [number(word) for word in words]
    except InputError as error:
        raise InputError(f"{flag}: {error}") from None


def _nearest(result: Result, times: list[float]) -> list[int]:
    if result.kind == "eigen":
        raise InputError("--times: this file holds eigenmodes. Choose among them with --modes.")
    first, last = result.time[[0, -1]]
    slack = np.diff(result.time).max(initial=0) / 2
    if outside := [time for time in times if not first - slack <= time <= last + slack]:
        raise InputError(f"--times: there is no snapshot near t = {outside[0]:g}. They run from {first:g} to {last:g}.")
    return [int(np.abs(result.time - time).argmin()) for time in times]


def _snapshots(result: Result, arguments: argparse.Namespace, most: int) -> list[int]:
    if arguments.times:
        return _nearest(result, _numbers("--times", arguments.times))
    if not arguments.modes:
        return list(dict.fromkeys(np.linspace(0, len(result) - 1, most).round().astype(int).tolist()))
    if result.kind != "eigen":
        raise InputError("--modes: this file holds a run, and no eigenmodes. Choose its snapshots with --times.")
    if outside := [mode for mode in arguments.modes if not -len(result) <= mode < len(result)]:
        raise InputError(f"--modes: there is no mode {outside[0]}. Choose from 0 to {len(result) - 1}.")
    return list(arguments.modes)


def _colour_range(words: list[str] | None) -> tuple[float, float] | None:
    if words is None:
        return None
    low, high = _numbers("--range", words)
    if not low < high:
        raise InputError(f"--range {low:g} {high:g} is empty. Give the lower end first, and then a higher one.")
    return low, high


def _plot(arguments: argparse.Namespace, team: Team, alarm: Alarm) -> int:
    figures, result, kind = load_figures(), open_result(arguments.result), arguments.kind
    if not len(result):
        raise InputError(f"{arguments.result} has no complete snapshot yet. Try again when the run has begun.")
    output = arguments.output or arguments.result.with_suffix(".gif" if kind == "animation" else ".png")
    if not output.parent.is_dir():
        raise InputError(f"there is no folder {output.parent}. Create it, or choose another --output.")
    snapshots = _snapshots(result, arguments, len(result) if figures.is_animation(kind, output) else 4)
    try:
        figures.draw(result, kind, snapshots, _colour_range(arguments.range), output)
    except OSError as error:
        raise InputError(f"cannot write {output}: {error.strerror}. Choose another --output.") from None
    print(f"picture: {output}")
    return FINISHED


def main(argv: Sequence[str] | None = None) -> int:
    return execute(_parser(), argv, _plot, parallel=False)


if __name__ == "__main__":
    sys.exit(main())

"""What a run does about its output file before it starts: make it, go on with it, or refuse."""

import contextlib
import os
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from parswsh.arrays import Reals
from parswsh.errors import InputError
from parswsh.evolution.resources import check_disk
from parswsh.parallel.team import Team
from parswsh.storage.contents import Contents
from parswsh.storage.lock import exclusive
from parswsh.storage.result import Result, open_result


@contextlib.contextmanager
def claimed(path: Path | None, team: Team, warn: Callable[[str], None]) -> Iterator[None]:
    """Keeps other jobs away from the file, if there is one."""
    with contextlib.ExitStack() as held:
        if path:
            team.on_root(lambda: held.enter_context(exclusive(Path(os.path.realpath(path)), warn)))
        yield


def peek(path: Path, team: Team | None = None) -> Result:
    """A result that is about to be resumed. If it is damaged, the resuming says so."""
    with warnings.catch_warnings(action="ignore"):
        return open_result(path, team)


def is_whole(result: Result) -> bool:
    """Collective. Whether it is finished, and all of it passes its checksums."""
    if result.finished:
        with contextlib.suppress(InputError):
            result.verify()
            return True
    return False


def earlier_result(path: Path | None, contents: Contents, team: Team, overwrite: bool, resume: bool) -> Result | None:
    """The result to be continued, or None for a new one. Raises InputError if the file must not be touched."""

    def exists(path: Path) -> bool:
        if path.exists() and not path.is_file():
            raise InputError(
                f"the output {path} is not a file. Give --output the name of a file, such as {path / 'run.h5'}."
            )
        if not path.exists() or overwrite:
            check_disk(path, contents.size)
            return False
        if not resume:
            raise InputError(
                f"{path} exists. Use --resume to continue it, --overwrite to replace it, or another --output."
            )
        return True

    return peek(path, team) if path and team.on_root(lambda: exists(path)) else None


def continued(earlier: Result, contents: Contents) -> Contents:
    """The contents of a resumed run: the times that were planned, and then the new ones beyond their end."""

    def joined(old: Reals, new: Reals) -> Reals:
        if not len(old) or old[-1] == new[-1]:
            return old
        beyond = new > old[-1] + 1e-12 * (new[-1] - new[0])
        beyond[-1] = True
        return np.concatenate([old, new[beyond]])

    unchanged = earlier.format_version > 1 and earlier.planned_times[-1] == contents.times[-1]
    origin = {name: earlier.attributes[name] for name in contents.attributes if name in earlier.attributes}
    return replace(
        contents,
        case=earlier.case if unchanged else contents.case,
        times=joined(earlier.planned_times, contents.times),
        series_times=joined(earlier.planned_series_times, contents.series_times),
        attributes={**contents.attributes, **origin},
    )

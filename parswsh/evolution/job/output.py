"""What a job does about its output file before it starts: make it, go on with it, or refuse."""

import contextlib
import os
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from parswsh.arrays import Reals
from parswsh.errors import InputError
from parswsh.parallel.team import ALONE, Team
from parswsh.storage.contents import Contents
from parswsh.storage.disk import check_room_for
from parswsh.storage.header import FORMAT_VERSION
from parswsh.storage.lock import exclusive
from parswsh.storage.old_formats import continued_maps
from parswsh.storage.opening import open_stored
from parswsh.storage.result import StoredResult, stored_contents

#: A new time counts as beyond the old end if it is later by this share of the span, and not just by round-off.
_DISTINCT_TIME = 1e-12


@contextlib.contextmanager
def claimed(path: Path | None, team: Team, warn: Callable[[str], None]) -> Iterator[None]:
    """Collective. Keeps other jobs away from the file, if there is one."""
    with contextlib.ExitStack() as held:
        if path:
            team.on_root(lambda: held.enter_context(exclusive(Path(os.path.realpath(path)), warn)))
        yield


def peek(path: Path, team: Team = ALONE) -> StoredResult:
    """Collective. Opens a result that is about to be resumed, with no warning of damage: resuming gives that."""
    with warnings.catch_warnings(action="ignore"):
        return open_stored(path, team)


def is_whole(result: StoredResult) -> bool:
    """Collective. Whether it is finished, and all of it passes its checksums."""
    if result.finished:
        with contextlib.suppress(InputError):
            result.verify()
            return True
    return False


def earlier_result(
    path: Path | None, contents: Contents, team: Team, overwrite: bool, resume: bool
) -> StoredResult | None:
    """Collective. The result to be continued, or None for a new one.

    Raises InputError if the file must not be touched, or if the disk cannot hold what is to be written.
    """
    if path is None:
        return None

    def is_continued() -> bool:
        if path.exists() and not path.is_file():
            raise InputError(
                f"the output {path} is not a file. Give --output the name of a file, such as {path / 'run.h5'}."
            )
        if overwrite or not path.exists():
            check_room_for(path, contents)
            return False
        if not resume:
            raise InputError(
                f"{path} exists. Use --resume to continue it, --overwrite to replace it, or another --output."
            )
        return True

    if not team.on_root(is_continued):
        return None
    earlier = peek(path, team)
    # The result of a search is made beside its last checkpoint. The store of a run checks its own disk.
    if stored_contents(earlier).under_way:
        team.on_root(lambda: check_room_for(path, contents))
    return earlier


def continued(earlier: StoredResult, contents: Contents) -> Contents:
    """The contents of a resumed run: the times that were planned, and then the new ones beyond their end."""
    stored = stored_contents(earlier)
    same_case = earlier.format_version == FORMAT_VERSION and stored.times[-1] == contents.times[-1]
    first_attributes = {name: stored.attributes[name] for name in contents.attributes if name in stored.attributes}
    return replace(
        continued_maps(stored, contents),
        case=stored.case if same_case else contents.case,
        times=_joined(stored.times, contents.times),
        series_times=_joined(stored.series_times, contents.series_times),
        attributes={**contents.attributes, **first_attributes},
    )


def _joined(old: Reals, new: Reals) -> Reals:
    """Some planned times, followed by the new ones that lie beyond them."""
    if not len(old) or old[-1] == new[-1]:
        return old
    beyond = new > old[-1] + _DISTINCT_TIME * (new[-1] - new[0])
    beyond[-1] = True
    return np.concatenate([old, new[beyond]])

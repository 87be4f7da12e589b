"""Whether a disk has the room for a result file."""

import os
import shutil
from pathlib import Path

from parswsh.errors import InputError
from parswsh.machine import in_bytes
from parswsh.storage.contents import Contents

#: The unit in which the system counts the room that a file takes.
_BYTES_IN_BLOCK = 512

_REMEDIES = {
    "dirac": "Choose another --output, lower output.snapshots, or set output.density = false.",
    "evolve": "Choose another output, or ask for fewer snapshots.",
    "eigen": "Choose another --output, ask for fewer levels, set output.density = false, or give --no-fields.",
}
_IN_ANY_CASE = "Make room, or choose another --output."


def room_taken(path: Path) -> int:
    """The bytes of disk that a file takes now. It is less than its length while the file is sparse."""
    return _BYTES_IN_BLOCK * path.stat().st_blocks if path.is_file() else 0


def check_disk(path: Path, needed: int, remedy: str = _IN_ANY_CASE, what: str = "the result") -> None:
    """Raises InputError unless the disk that holds `path` has `needed` bytes free. One rank calls it."""
    path = Path(os.path.realpath(path))  # a link may lead to another disk
    # What a killed job has left of a draft is removed before the next one is made.
    free = shutil.disk_usage(path.parent).free + room_taken(draft_of(path))
    if needed > free:
        raise InputError(
            f"{what} needs {in_bytes(needed)} of disk, and {path.parent} has {in_bytes(free)} free. {remedy}"
        )


def check_room_for(path: Path, contents: Contents) -> None:
    """Refuses a new file that the disk cannot hold beside whatever is at `path` now."""
    check_disk(path, contents.size, _REMEDIES.get(contents.kind, _IN_ANY_CASE))


def check_room_to_go_on(path: Path, contents: Contents, copied: int = 0) -> None:
    """Refuses to go on with a file unless the disk can hold all that is still to come.

    If it must first be rewritten, the `copied` bytes lie beside the old file until that is replaced.
    """
    needed = max(copied, contents.size - room_taken(path))
    remedy = "The file is as it was. Make room, or move it to a larger disk and resume it there."
    check_disk(path, needed, remedy, what=f"going on with {path.name}")


def draft_of(path: Path) -> Path:
    """The name under which a file is made, before it takes its place."""
    return path.with_name(f"{path.name}.new")

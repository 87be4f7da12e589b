"""Replaces a small file, such as a picture or a table, in one move. So a full disk does not destroy the old one."""

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Gives a name to write under, with the same ending. That file takes the place of `path` if nothing fails."""
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".parswsh-{uuid.uuid4().hex}{path.suffix}")
    try:
        yield draft
        with draft.open("rb+") as written:
            os.fsync(written.fileno())  # NFS reports a full disk only now
        draft.replace(target)
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()

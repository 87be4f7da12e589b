"""Keeps two jobs from writing one file.

The lock is the kernel's, so it dies with its job. It is on a file beside the result, because a lock on the
result would shut out h5py's readers.
"""

import contextlib
import errno
import fcntl
import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from parswsh.errors import BusyError, InputError

#: The ranks of a killed job may take a moment to die.
_PATIENCE_SECONDS = 3.0


def _try_lock(path: Path) -> int | None:
    descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        # The last holder may have removed the file between our opening and locking it.
        if os.path.samestat(os.fstat(descriptor), path.stat()):
            return os.dup(descriptor)
    except (BlockingIOError, FileNotFoundError):
        pass
    finally:
        os.close(descriptor)
    return None


@contextlib.contextmanager
def exclusive(output: Path, warn: Callable[[str], None]) -> Iterator[None]:
    path, deadline = output.with_name(f"{output.name}.lock"), time.monotonic() + _PATIENCE_SECONDS
    try:
        while (descriptor := _try_lock(path)) is None:
            if time.monotonic() > deadline:
                raise BusyError(f"another job is writing {output}. Wait for it to end, or choose another --output.")
            time.sleep(0.05)
    except OSError as error:
        if error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP):
            raise InputError(
                f"cannot write in the folder {output.parent}: {error.strerror}. Create it, or choose another --output."
            ) from None
        warn(f"this file system has no locks, so see to it yourself that only one job writes {output}.")
        descriptor = None
    try:
        yield
    finally:
        path.unlink(missing_ok=True)
        if descriptor is not None:
            os.close(descriptor)

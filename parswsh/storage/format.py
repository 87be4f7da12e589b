"""The layout of a result file, and the one way in which such a file is opened for reading.

Every dataset is contiguous and has its full size from the start. A run then only overwrites raw data and
never touches HDF5's metadata, so the file stays valid wherever the job is killed.
"""

import contextlib
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from parswsh._version import __version__
from parswsh.arrays import Integers
from parswsh.errors import InputError
from parswsh.harmonics.grid import Grid
from parswsh.harmonics.modes import count_to, mode_labels

FORMAT_VERSION = 1

COMPONENTS = ("psi_minus", "psi_plus")
#: The integrator's state is saved in two slots by turns, so that one is always whole.
SAVED_STEP, SAVED_STATE, NOT_SAVED = "checkpoint/step", "checkpoint/state", -1

_DEGREES_AT_ONCE = 64


@dataclass(frozen=True)
class Contents:
    """What a result will hold."""

    case: str
    lmax2: int
    steps: Integers
    #: The grid of the density, if that is stored.
    grid: Grid | None
    ranks: int
    kernel: str

    @property
    def size(self) -> int:
        """The file's bytes, nearly."""
        modes, points = count_to(self.lmax2), self.grid.n_theta * self.grid.n_phi if self.grid else 0
        return len(self.steps) * (32 * modes + 8 * points + 32) + (16 + 64) * modes + len(self.case) + 2**15


def _allocate(file: h5py.File, name: str, shape: tuple[int, ...], dtype: Any, *axes: str) -> h5py.Dataset:
    creation = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    creation.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    dataset = file.create_dataset(name, shape, dtype, dcpl=creation, fill_time="never")
    for axis, scale in zip(dataset.dims, axes, strict=False):
        axis.attach_scale(file[scale])
        axis.label = scale
    return dataset


def _try_out(path: Path, contents: Contents) -> None:
    """Meets a quota or a limit on file size before HDF5 does, which does not survive a failed write."""
    with path.open("wb") as file:
        for _ in range((16 * count_to(contents.lmax2) + 32 * len(contents.steps) + len(contents.case)) // 2**18 + 2):
            file.write(bytes(2**18))
        file.truncate(contents.size)


def create(path: Path, contents: Contents) -> None:
    """Writes a file with no snapshot complete."""
    modes, count = count_to(contents.lmax2), len(contents.steps)
    _try_out(path, contents)
    # Files in the latest HDF5 format carry an "open for writing" flag, which a kill would leave set.
    with h5py.File(path, "w", libver="earliest", locking=False) as file:
        file.attrs.update(
            format_version=FORMAT_VERSION,
            lmax=contents.lmax2 / 2,
            case=contents.case,
            version=__version__,
            ranks=contents.ranks,
            kernel=contents.kernel,
            coordinates="m step",
        )
        for name, size in (("time", count), ("l", modes)):
            _allocate(file, name, (size,), float).make_scale(name)
        _allocate(file, "m", (modes,), float, "l")
        _allocate(file, "step", (count,), np.int64, "time")[:] = contents.steps
        for name in ("charge", "divergence"):
            _allocate(file, name, (count,), float, "time")[:] = np.nan
        file["time"][:] = np.nan
        for name in COMPONENTS:
            _allocate(file, name, (count, modes), complex, "time", "l")
        if grid := contents.grid:
            for name, angles in (("theta", grid.theta), ("phi", grid.phi)):
                file.create_dataset(name, data=angles).make_scale(name)
            _allocate(file, "density", (count, grid.n_theta, grid.n_phi), float, "time", "theta", "phi")
        _allocate(file, SAVED_STEP, (2,), np.int64)[:] = NOT_SAVED
        _allocate(file, SAVED_STATE, (2, 2, modes), complex)

        degrees, written = range(contents.lmax2 // 2 + 1), 0
        for first in degrees[::_DEGREES_AT_ONCE]:
            l, m = mode_labels(degrees[first : first + _DEGREES_AT_ONCE], contents.lmax2 % 2)
            file["l"][written : written + len(l)], file["m"][written : written + len(l)] = l, m
            written += len(l)
        file.flush()
        os.fsync(file.id.get_vfd_handle())


def _check(file: h5py.File, path: Path) -> None:
    version = file.attrs.get("format_version")
    if not isinstance(version, int | np.integer) or version < 1:
        raise InputError(f"{path} is an HDF5 file, but not a parswsh result. Check its name.")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format {version}, which is newer than the format {FORMAT_VERSION} of parswsh {__version__}. "
            "Upgrade parswsh to read it."
        )
    snapshots, modes = len(file["time"]), count_to(round(2 * file.attrs["lmax"]))
    shapes = dict.fromkeys(("step", "charge", "divergence"), (snapshots,)) | dict.fromkeys(
        COMPONENTS, (snapshots, modes)
    )
    if not isinstance(file.attrs["case"], str) or any(file[name].shape != shape for name, shape in shapes.items()):
        raise KeyError("its datasets do not fit each other")


@contextlib.contextmanager
def opened(path: Path) -> Iterator[h5py.File]:
    """A checked result file. It takes no lock, since a job may be writing it."""
    if not path.is_file():
        raise InputError(f"there is no result file {path}. Check its name.")
    with contextlib.ExitStack() as stack:
        try:
            file = stack.enter_context(_open(path))
            _check(file, path)
        except PermissionError:
            raise InputError(f"cannot read {path}: permission denied. Check its owner and mode.") from None
        except (OSError, KeyError, TypeError, RuntimeError) as error:
            if "signature not found" in str(error):
                raise InputError(f"{path} is not an HDF5 file, and so not a parswsh result. Check its name.") from None
            state = "truncated" if "truncated" in str(error) else "damaged"
            raise InputError(
                f"{path} is {state} ({error}). Copy it again from its source, or repeat the run."
            ) from None
        yield file


def _open(path: Path) -> h5py.File:
    try:
        return h5py.File(path, "r", locking=False)
    except OSError as error:
        if "locking" not in str(error):
            raise
        return h5py.File(path, "r")  # this process has it open already, with HDF5's own lock


def completed(file: h5py.File) -> int:
    """How many snapshots are wholly on disk."""
    return int(np.append(np.isnan(file["time"][:]), True).argmax())

"""All that is small in a result file. One rank reads it, in either format, and passes it to the others."""

import contextlib
import os
import tomllib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from parswsh._version import __version__
from parswsh.errors import InputError
from parswsh.harmonics.grid import Grid
from parswsh.harmonics.modes import doubled
from parswsh.storage.contents import Contents, FieldSpec, parse_outline
from parswsh.storage.tables import (
    IS_STATE,
    SAVED_STEP,
    SAVED_TALLIES,
    SAVED_TIME,
    SNAPSHOT_TALLIES,
    UNKNOWN,
    Columns,
    Table,
    Tables,
)

FORMAT_VERSION = 2

PLANNED_TIMES, PLANNED_SERIES_TIMES = "planned/time", "planned/series_time"

_OWN_ATTRIBUTES = ("format_version", "kind", "lmax", "case", "contents", "coordinates")


@dataclass(frozen=True)
class Header:
    """With this, a rank can read and write its own parts of a file without asking HDF5."""

    contents: Contents
    version: int
    #: Every small dataset, as format 2 has it. A file of format 1 has no checksums among them.
    columns: Columns
    #: The offset of each dataset's bytes. There are none if the file has been repacked.
    offsets: dict[str, int]
    #: The file's inode and size, which change if it is replaced.
    stamp: tuple[int, int] = (0, 0)

    @cached_property
    def tables(self) -> Tables:
        return Tables(self.contents)

    def marked(self, table: Table) -> NDArray[Any]:
        """For each row, whether it claims to be whole."""
        if not table.marks or not table.rows:
            return np.ones(table.rows, bool)
        return np.asarray(~np.isnan(self.columns[table.marks[-1]]))

    def sealed(self, table: Table) -> NDArray[Any]:
        """For each row, whether it is marked, and its columns and checksums are as they were written."""
        if (checksums := self.columns.get(table.checksums)) is None:
            return self.marked(table)
        return np.asarray(self.marked(table) & (table.seals(self.columns, checksums) == checksums[:, -1]))


class _Items(dict[str, Any]):
    """The datasets of a file that have been asked for. Finding one costs more than reading it."""

    def __init__(self, file: h5py.File) -> None:
        self._file = file

    def __missing__(self, name: str) -> Any:
        return self.setdefault(name, self._file[name])


def leading(flags: NDArray[Any]) -> int:
    """How many flags are true before the first that is not."""
    return int(np.append(flags, False).argmin())


def stamp_of(descriptor: int) -> tuple[int, int]:
    status = os.fstat(descriptor)
    return status.st_ino, status.st_size


def open_hdf5(path: Path) -> h5py.File:
    """For reading. It takes no lock, since a job may be writing the file."""
    try:
        return h5py.File(path, "r", locking=False)
    except OSError as error:
        if "locking" not in str(error):
            raise
        return h5py.File(path, "r")  # this process has it open already, with HDF5's own lock


@contextlib.contextmanager
def explained(path: Path) -> Iterator[None]:
    """Turns whatever goes wrong in reading a file into an InputError."""
    try:
        yield
    except InputError:
        raise
    except (FileNotFoundError, IsADirectoryError, NotADirectoryError):
        raise InputError(f"there is no result file {path}. Check its name.") from None
    except PermissionError:
        raise InputError(f"cannot read {path}: permission denied. Check its owner and mode.") from None
    except (OSError, LookupError, TypeError, ValueError, RuntimeError, AttributeError, AssertionError) as error:
        if "signature not found" in str(error):
            raise InputError(f"{path} is not an HDF5 file, and so not a parswsh result. Check its name.") from None
        state = "truncated" if "truncated" in str(error) else "damaged"
        raise InputError(f"{path} is {state} ({error}). Copy it again from its source, or repeat the run.") from None


def read_header(path: Path) -> Header:
    with explained(path):
        if not path.is_file():
            raise FileNotFoundError
        with open_hdf5(path) as file:
            version = _version(file, path)
            items = _Items(file)
            contents, columns = (_format_1 if version == 1 else _format_2)(file, items)
            if not isinstance(contents.case, str) or not len(contents.times):
                raise ValueError("it has no case, or no snapshots")
            tables = Tables(contents)
            expected = {name: (blank.shape, blank.dtype) for name, blank in tables.blank().items() if name in columns}
            columns = {name: np.asarray(columns[name], dtype) for name, (_, dtype) in expected.items()}
            expected |= tables.large()
            stored = {name: items[name] for name in expected if name in items or name not in columns}
            if any(array.shape != expected[name][0] for name, array in (stored | columns).items()):
                raise ValueError("its datasets do not fit each other")
            offsets = {name: dataset.id.get_offset() for name, dataset in stored.items()}
            as_made = file.id.get_create_plist().get_version()[0] == 0 and not file.userblock_size
            if not as_made or any(offsets[name] is None or stored[name].dtype != expected[name][1] for name in stored):
                offsets = {}
            return Header(contents, version, columns, offsets, stamp_of(file.id.get_vfd_handle()))


def _version(file: h5py.File, path: Path) -> int:
    version = file.attrs.get("format_version")
    if not isinstance(version, int | np.integer) or version < 1:
        raise InputError(f"{path} is an HDF5 file, but not a parswsh result. Check its name.")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format {version}, which is newer than the format {FORMAT_VERSION} of parswsh {__version__}. "
            "Upgrade parswsh to read it."
        )
    return int(version)


def _in_both_formats(file: h5py.File) -> dict[str, Any]:
    attributes = {name: value for name, value in file.attrs.items() if name not in _OWN_ATTRIBUTES}
    return {
        "case": file.attrs["case"],
        "steps": file["step"][:] if "step" in file else None,
        "grid": Grid(len(file["theta"]), len(file["phi"])) if "theta" in file else None,
        "attributes": {name: v.item() if isinstance(v, np.generic) else v for name, v in attributes.items()},
    }


def _format_2(file: h5py.File, items: _Items) -> tuple[Contents, Columns]:
    contents = Contents(
        file.attrs["kind"],
        times=file[PLANNED_TIMES][:],
        series_times=file.get(PLANNED_SERIES_TIMES, np.zeros(0))[:],
        **parse_outline(file.attrs["contents"]),
        **_in_both_formats(file),
    )
    # A table's time is read first: a job that is writing the file writes it last.
    tables = Tables(contents)
    names = [name for table in tables for name in table.columns]
    names += [table.checksums for table in tables if "checksums" in file]
    return contents, {name: items[name][...] for name in names}


def _format_1(file: h5py.File, items: _Items) -> tuple[Contents, Columns]:
    """Format 1 holds runs of the Dirac equation by RK4. What it leaves unsaid follows from its case."""
    columns = {name: items[name][:] for name in ("time", "step", "charge", "divergence", SAVED_STEP)}
    case, lmax2 = tomllib.loads(file.attrs["case"]), round(2 * file.attrs["lmax"])
    monopole2, end, steps = doubled(case.get("monopole", 0), "monopole"), case["time"]["end"], case["time"]["steps"]
    contents = Contents(
        "dirac",
        fields=(FieldSpec("psi_minus", monopole2 - 1, lmax2), FieldSpec("psi_plus", monopole2 + 1, lmax2)),
        times=np.where(np.isnan(columns["time"]), end * columns["step"] / steps, columns["time"]),
        numbers=("step", "charge", "divergence"),
        tallies=("step",),
        maps={"density": float} if "density" in file else {},
        **_in_both_formats(file),
    )
    return contents, columns | {
        IS_STATE: np.full(len(contents.times), case.get("method") != "banded"),
        SNAPSHOT_TALLIES: columns["step"][:, None],
        SAVED_TIME: np.where(columns[SAVED_STEP] == UNKNOWN, np.nan, end * columns[SAVED_STEP] / steps),
        SAVED_TALLIES: columns[SAVED_STEP][:, None],
    }

"""Makes a result file with no row in it.

Every dataset is contiguous and has its full size from the start. A run then only overwrites raw data and
never touches HDF5's metadata, so the file stays valid wherever the job is killed.
"""

import io
import os
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from parswsh._version import __version__
from parswsh.harmonics.modes import count_to, mode_labels
from parswsh.parallel.file import write_at
from parswsh.storage.contents import Contents
from parswsh.storage.header import FORMAT_VERSION, PLANNED_SERIES_TIMES, PLANNED_TIMES
from parswsh.storage.tables import Tables

_DEGREES_AT_ONCE = 64


class _Shield(io.FileIO):
    """A file that keeps a failed write from HDF5, which would not survive it, until HDF5 has finished."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        try:
            if not self.failure:
                write_at(self.fileno(), self.tell(), memoryview(data))
        except OSError as error:
            self.failure = error
        self.seek(len(data), os.SEEK_CUR)
        return len(data)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return 0


def create(path: Path, contents: Contents) -> None:
    """Writes the file and syncs it, or raises OSError."""
    path.unlink(missing_ok=True)  # the ranks of a killed job may still have it open
    with _Shield(path, "w+") as raw:
        try:
            # Files in the latest HDF5 format carry an "open for writing" flag, which a kill would leave set.
            with h5py.File(raw, "w", libver="earliest") as file:
                _lay_out(file, contents)
        finally:
            if raw.failure:
                raise raw.failure
        os.fsync(raw.fileno())


def _lay_out(file: h5py.File, contents: Contents) -> None:
    # The small datasets come first, so that a copy made from front to back has the data of each mark in it.
    tables = Tables(contents)
    for name, values in tables.blank().items():
        _allocate(file, name, values.shape, values.dtype)[...] = values
    if contents.steps is not None and "step" in contents.numbers:
        file["step"][:] = contents.steps
    for name, times in ((PLANNED_TIMES, contents.times), (PLANNED_SERIES_TIMES, contents.series_times)):
        if len(times):
            file[name] = np.asarray(times, float)
    bands = list(dict.fromkeys(spec.lmax2 for spec in contents.fields))
    suffixes = {lmax2: f"_{index}" if index else "" for index, lmax2 in enumerate(bands)}
    for lmax2, suffix in suffixes.items():
        _label_modes(file, lmax2, suffix)
    if contents.grid:
        file["theta"], file["phi"] = contents.grid.theta, contents.grid.phi
    for name, (shape, dtype) in tables.large().items():
        _allocate(file, name, shape, dtype)

    for name in contents.numbers:
        _name_axes(file, name, "time")
    for spec in contents.fields:
        _name_axes(file, spec.name, "time", f"l{suffixes[spec.lmax2]}")
    for name in contents.maps:
        _name_axes(file, name, "time", "theta", "phi")
    for name in contents.fixed_maps:
        _name_axes(file, name, None, "theta", "phi")
    for name, (shape, _) in contents.series.items() if tables.series.rows else ():
        _name_axes(file, f"series/{name}", "series/time", *[None] * len(shape))

    coordinates = [f"m{suffix}" for suffix in suffixes.values()] + ["step"] * ("step" in contents.numbers)
    file.attrs.update(
        {"version": __version__, **contents.attributes},
        format_version=FORMAT_VERSION,
        kind=contents.kind,
        lmax=bands[0] / 2,
        case=contents.case,
        contents=contents.outline,
        coordinates=" ".join(coordinates),
    )


def _allocate(file: h5py.File, name: str, shape: tuple[int, ...], dtype: Any) -> h5py.Dataset:
    creation = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    creation.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    return file.create_dataset(name, shape, dtype, dcpl=creation, fill_time="never")


def _label_modes(file: h5py.File, lmax2: int, suffix: str) -> None:
    datasets = [_allocate(file, f"{name}{suffix}", (count_to(lmax2),), float) for name in "lm"]
    degrees, written = range(lmax2 // 2 + 1), 0
    for first in degrees[::_DEGREES_AT_ONCE]:
        labels = mode_labels(degrees[first : first + _DEGREES_AT_ONCE], lmax2 % 2)
        for dataset, values in zip(datasets, labels, strict=True):
            dataset[written : written + len(values)] = values
        written += len(labels[0])
    _name_axes(file, f"m{suffix}", f"l{suffix}")


def _name_axes(file: h5py.File, name: str, *scales: str | None) -> None:
    """Attaches a dimension scale to each axis, for xarray. An axis with none of its own is numbered."""
    dataset = file[name]
    for index, given in enumerate(scales):
        path = given or f"{name.rpartition('/')[2]}_axis_{index}"
        if not given:
            file[path] = np.arange(dataset.shape[index])
        scale, label = file[path], path.rpartition("/")[2]
        if not scale.is_scale:
            scale.make_scale(label)
        dataset.dims[index].attach_scale(scale)
        dataset.dims[index].label = label

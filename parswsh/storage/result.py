"""The completed snapshots of a run, from a file or from memory."""

from __future__ import annotations

import os
import tomllib
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from parswsh.arrays import Complexes, Integers, Reals
from parswsh.errors import InputError
from parswsh.harmonics.modes import doubled, mode_labels, written
from parswsh.parallel.layout import even
from parswsh.parallel.team import Team, team_of
from parswsh.storage import format
from parswsh.transform.field import Field
from parswsh.transform.plan import layout_for

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

#: Given a dataset's name and which snapshots, this rank's part of it; or None if it is not stored.
Reader = Callable[[str, int | slice], NDArray[Any] | None]


class Result:
    """The arrays of docs/result-file.md as attributes, cut to the completed snapshots.

    Large arrays are read when first used. With a communicator, each rank has its own modes and rings.
    """

    def __init__(self, read: Reader, case: str, lmax2: int, complete: int, planned: int, team: Team) -> None:
        self._read, self._lmax2, self._team, self._complete = read, lmax2, team, slice(complete)
        #: The resolved case, as TOML.
        self.case = case
        self.lmax = lmax2 / 2
        self.finished = complete == planned
        self.time: Reals = self._stored("time")
        self.step: Integers = self._stored("step")
        self.charge: Reals = self._stored("charge")
        self.divergence: Reals = self._stored("divergence")

    def __len__(self) -> int:
        return len(self.time)

    def __repr__(self) -> str:
        state = "finished" if self.finished else "unfinished"
        return f"<Result: {len(self)} snapshots at lmax {written(self._lmax2)}, {state}>"

    def __enter__(self) -> Result:
        return self

    def __exit__(self, *exception: object) -> None:
        """There is nothing to close: the file is open only while it is read."""

    def _stored(self, name: str, which: int | slice | None = None) -> NDArray[Any]:
        array = self._read(name, self._complete if which is None else which)
        if array is None:
            raise AttributeError(f"{name} was not stored, since output.density is false. Use fields() instead.")
        return array

    @cached_property
    def _labels(self) -> tuple[Reals, Reals]:
        return mode_labels(layout_for(self._lmax2, self._team.size).own_degrees(self._team.rank), self._lmax2 % 2)

    @property
    def l(self) -> Reals:  # noqa: E743
        return self._labels[0]

    @property
    def m(self) -> Reals:
        return self._labels[1]

    @cached_property
    def psi_minus(self) -> Complexes:
        return self._stored("psi_minus")

    @cached_property
    def psi_plus(self) -> Complexes:
        return self._stored("psi_plus")

    @cached_property
    def density(self) -> Reals:
        return self._stored("density")

    @cached_property
    def theta(self) -> Reals:
        return self._stored("theta")

    @cached_property
    def phi(self) -> Reals:
        return self._stored("phi")

    @cached_property
    def monopole(self) -> float:
        return doubled(tomllib.loads(self.case).get("monopole", 0), "monopole") / 2

    @property
    def charge_drift(self) -> float:
        """The largest |Q/Q₀ - 1|."""
        return float(np.abs(self.charge / self.charge[:1] - 1).max(initial=0))

    def fields(self, snapshot: int = -1) -> tuple[Field, Field]:
        """ψ₋ and ψ₊ at one snapshot, by default the last. Only that snapshot is read."""
        if not -len(self) <= snapshot < len(self):
            raise IndexError(f"there is no snapshot {snapshot}: the result has {len(self)} that are complete")
        minus, plus = (
            Field.from_coefficients(
                self._stored(name, snapshot % len(self)), self.monopole + side, self.lmax, self._team
            )
            for name, side in zip(format.COMPONENTS, (-0.5, 0.5), strict=True)
        )
        return minus, plus


def open_result(path: str | os.PathLike[str], comm: Intracomm | Team | None = None) -> Result:
    """Reads a result file, even one that is still being written. Without `comm` it needs no MPI."""
    location, team = Path(path).absolute(), team_of(comm)

    def header() -> tuple[str, int, int, int]:
        with format.opened(Path(path)) as file:
            return (
                file.attrs["case"],
                round(2 * file.attrs["lmax"]),
                format.completed(file),
                len(file["time"]),
            )

    case, lmax2, complete, planned = team.on_root(header)
    modes = layout_for(lmax2, team.size).own_modes(team.rank)

    def read(name: str, snapshots: int | slice) -> NDArray[Any] | None:
        with format.opened(location) as file:
            if file.attrs["case"] != case:
                raise InputError(f"{path} has been replaced by another run since it was opened. Open it again.")
            if name not in file:
                return None
            rings = even(len(file.get("theta", ())), team.size, team.rank)
            parts = {"theta": rings, "phi": slice(None), "density": (snapshots, rings)}
            part = (
                (snapshots, slice(modes.start, modes.stop)) if name in format.COMPONENTS else parts.get(name, snapshots)
            )
            return np.asarray(file[name][part])

    return Result(read, case, lmax2, complete, planned, team)

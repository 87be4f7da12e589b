"""Where a run puts its snapshots: a result file, or memory."""

import contextlib
import math
import os
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from parswsh.arrays import Complexes
from parswsh.dirac.diagnostics import Snapshot
from parswsh.errors import InputError
from parswsh.storage import format
from parswsh.storage.format import COMPONENTS, NOT_SAVED, SAVED_STATE, SAVED_STEP, Contents
from parswsh.storage.result import Result, open_result
from parswsh.storage.writers import open_writer
from parswsh.transform.field import relaid
from parswsh.transform.plan import Plan, layout_for

#: MPI counts in 32 bits, so no rank writes more than this at once.
_BYTES_AT_ONCE = 2**30


class Store(Protocol):
    """Every method is collective."""

    #: How many snapshots it holds.
    complete: int

    def append(self, snapshot: Snapshot) -> None: ...
    def save_state(self, step: int, state: Complexes) -> None: ...
    def close(self) -> Result: ...


def start_file(path: Path, contents: Contents) -> None:
    """Puts a new file in place in one move, so that `path` is never half made."""
    draft = path.with_name(f"{path.name}.new")
    try:
        format.create(draft, contents)
        draft.replace(path)
    except OSError as error:
        with contextlib.suppress(OSError):
            draft.unlink()
        cause = os.strerror(error.errno) if error.errno else error
        raise InputError(f"cannot create {path}: {cause}. Make room, or choose another --output.") from None


def read_psi(path: Path, snapshot: int, modes: range) -> Complexes:
    """Some modes of a stored ψ. Those beyond the file's lmax are zero."""
    psi = np.zeros((2, len(modes)), dtype=complex)
    with format.opened(path) as file:
        for component, name in zip(psi, COMPONENTS, strict=True):
            stored = file[name][snapshot, modes.start : modes.stop]
            component[: len(stored)] = stored
    return psi


class FileStore:
    """An existing result file. Each write ends with a mark, which goes to disk only after the data."""

    def __init__(self, path: Path, plan: Plan, state_is_psi: bool) -> None:
        self._path, self._plan, self._team = path, plan, plan.team
        self.complete, self._slot, origin = self._team.on_root(lambda: self._latest(state_is_psi))
        #: The step and state from which to go on, if the file has any.
        self.latest = self._team.on_each(lambda: self._read(*origin)) if origin else None
        self._writer = open_writer(self._team, path)

    def _latest(self, state_is_psi: bool) -> tuple[int, int, tuple[int, bool] | None]:
        """The complete snapshots, the slot that is worth keeping, and (step, whether it is in that slot)."""
        with format.opened(self._path) as file:
            complete, steps = format.completed(file), file["step"][:]
            saved = file[SAVED_STEP][:]
        saved[saved > steps[min(complete, len(steps) - 1)]] = NOT_SAVED  # going on from there would skip a snapshot
        origins = [(int(saved.max()), True)] if saved.max() != NOT_SAVED else []
        if state_is_psi and complete:
            origins.append((int(steps[complete - 1]), False))
        return complete, int(saved.argmax()), max(origins, default=None)

    def _read(self, step: int, in_slot: bool) -> tuple[int, Complexes]:
        modes = self._plan.modes
        if not in_slot:
            return step, read_psi(self._path, self.complete - 1, modes)
        with format.opened(self._path) as file:
            return step, file[SAVED_STATE][self._slot, :, modes.start : modes.stop]

    def _put(self, name: str, leading: tuple[int, ...], start: int, data: NDArray[Any]) -> None:
        rows = max(1, _BYTES_AT_ONCE // (data.itemsize * math.prod(data.shape[1:])))
        for first in range(0, int(self._team.max(len(data))), rows):
            self._writer.put(name, leading, start + first, np.ascontiguousarray(data[first : first + rows]))

    def _note(self, name: str, index: int, value: float) -> None:
        self._writer.put(name, (), index, np.array([value])[: self._team.is_root])

    def _mark(self, name: str, index: int, value: float) -> None:
        self._writer.sync()
        self._note(name, index, value)
        self._writer.sync()

    def append(self, snapshot: Snapshot) -> None:
        for name, component in zip(COMPONENTS, snapshot.psi, strict=True):
            self._put(name, (self.complete,), self._plan.modes.start, component)
        if snapshot.density is not None:
            self._put("density", (self.complete,), self._plan.rings.start, snapshot.density)
        self._note("charge", self.complete, snapshot.charge)
        self._note("divergence", self.complete, snapshot.divergence)
        self._mark("time", self.complete, snapshot.time)
        self.complete += 1

    def save_state(self, step: int, state: Complexes) -> None:
        self._slot = 1 - self._slot
        self._mark(SAVED_STEP, self._slot, NOT_SAVED)
        for index, component in enumerate(state):
            self._put(SAVED_STATE, (self._slot, index), self._plan.modes.start, component)
        self._mark(SAVED_STEP, self._slot, step)

    def close(self) -> Result:
        self._writer.close()
        self._team.barrier()
        return open_result(self._path, self._team)


class MemoryStore:
    """Each rank keeps its own part, laid out as a `Field` is."""

    def __init__(self, contents: Contents, plan: Plan) -> None:
        self._contents, self._plan, self.complete = contents, plan, 0
        self._layout = layout_for(plan.lmax2, plan.team.size)
        count, modes = len(contents.steps), len(self._layout.own_modes(plan.team.rank))
        self._arrays: dict[str, NDArray[Any]] = {name: np.zeros(count) for name in ("time", "charge", "divergence")}
        self._arrays |= {name: np.zeros((count, modes), dtype=complex) for name in COMPONENTS} | {
            "step": contents.steps
        }
        if contents.grid:
            self._arrays |= {"density": np.zeros((count, *plan.shape)), "theta": plan.theta, "phi": plan.phi}

    def append(self, snapshot: Snapshot) -> None:
        for name in self._arrays.keys() & {"time", "charge", "divergence", "density"}:
            self._arrays[name][self.complete] = getattr(snapshot, name)
        for name, component in zip(COMPONENTS, snapshot.psi, strict=True):
            self._arrays[name][self.complete] = relaid(component, self._plan.team, self._plan.layout, self._layout)
        self.complete += 1

    def save_state(self, step: int, state: Complexes) -> None:
        """Memory does not outlive the process, so there is nothing to resume from."""

    def close(self) -> Result:
        arrays, contents = self._arrays, self._contents

        def read(name: str, snapshots: int | slice) -> NDArray[Any] | None:
            return arrays.get(name) if name in ("theta", "phi") or name not in arrays else arrays[name][snapshots]

        return Result(read, contents.case, contents.lmax2, self.complete, len(contents.steps), self._plan.team)

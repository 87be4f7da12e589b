"""What a result holds, and what a run hands over to be stored."""

import json
import keyword
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from parswsh.arrays import Complexes, Integers, Reals
from parswsh.errors import InputError, brief
from parswsh.harmonics.grid import Grid
from parswsh.harmonics.modes import count_to

_TAKEN_IN_SERIES = frozenset(["time", "charge", "energy", "overlap", "probes"])
_TAKEN = frozenset([
    "time", "l", "m", "theta", "phi", "step", "evaluations", "time_error", "truncation_error",  # datasets
    "checkpoint", "checksums", "planned", "series",  # groups
    "attributes", "case", "charge_drift", "checksum", "fields", "finished", "format_version", "kind", "lmax",  # Result
    "monopole", "names", "planned_series_times", "planned_times", "verify",
])  # fmt: skip


class FieldSpec(NamedTuple):
    """A stored field: its dataset's name, and twice its spin and band-limit."""

    name: str
    spin2: int
    lmax2: int


@dataclass(frozen=True)
class Contents:
    """Everything that fixes the layout of a result, and so is known before the run starts."""

    #: "dirac", "evolve" or "eigen".
    kind: str
    #: What made the result, as TOML.
    case: str
    fields: tuple[FieldSpec, ...]
    #: The times of the planned snapshots, ascending.
    times: Reals
    #: The names of the values of which each snapshot has one.
    numbers: tuple[str, ...] = ()
    #: The step of each snapshot, where that is known in advance.
    steps: Integers | None = None
    #: The names of the floats that a run needs, beside a state, to go on from it.
    tallies: tuple[str, ...] = ()
    grid: Grid | None = None
    #: Values on the grid in each snapshot: float or complex, by name.
    maps: Mapping[str, type] = field(default_factory=dict)
    #: Real values on the grid that are stored once: the number of their components, by name.
    fixed_maps: Mapping[str, int] = field(default_factory=dict)
    series_times: Reals = field(default_factory=lambda: np.zeros(0))
    #: The shape and type of one entry of each series, by name.
    series: Mapping[str, tuple[tuple[int, ...], type]] = field(default_factory=dict)
    attributes: Mapping[str, str | int | float] = field(default_factory=dict)

    @property
    def size(self) -> int:
        """The file's bytes, nearly."""
        modes = [count_to(spec.lmax2) for spec in self.fields]
        rings, points = (self.grid.n_theta, self.grid.n_theta * self.grid.n_phi) if self.grid else (0, 0)
        snapshot = 16 * sum(modes) + sum(2 * spec.lmax2 + 4 for spec in self.fields)
        snapshot += sum(np.dtype(kind).itemsize * points + 4 * rings for kind in self.maps.values())
        snapshot += 8 * (len(self.numbers) + len(self.tallies) + 3)
        entry = 20 + sum(np.dtype(kind).itemsize * math.prod(shape) for shape, kind in self.series.values())
        once = 32 * len(modes) * max(modes) + 16 * sum(set(modes)) + 8 * points * sum(self.fixed_maps.values())
        return len(self.times) * snapshot + len(self.series_times) * entry + once + len(self.case) + 2**15

    @property
    def outline(self) -> str:
        """The names, shapes and types, as the JSON that the file keeps in its attribute `contents`."""
        series = self.series if len(self.series_times) else {}
        return json.dumps(
            {
                "fields": [(name, spin2 / 2, lmax2 / 2) for name, spin2, lmax2 in self.fields],
                "numbers": self.numbers,
                "tallies": self.tallies,
                "maps": {name: np.dtype(kind).name for name, kind in self.maps.items()},
                "fixed_maps": {name: int(count) for name, count in self.fixed_maps.items()},
                "series": {name: ([*map(int, shape)], np.dtype(kind).name) for name, (shape, kind) in series.items()},
            }
        )


def parse_outline(outline: str) -> dict[str, Any]:
    """The keyword arguments of `Contents` that `Contents.outline` stands for."""
    given = json.loads(outline)
    return {
        "fields": tuple(FieldSpec(name, round(2 * spin), round(2 * lmax)) for name, spin, lmax in given["fields"]),
        "numbers": tuple(given["numbers"]),
        "tallies": tuple(given["tallies"]),
        "maps": {name: np.dtype(kind).type for name, kind in given["maps"].items()},
        "fixed_maps": given["fixed_maps"],
        "series": {name: (tuple(shape), np.dtype(kind).type) for name, (shape, kind) in given["series"].items()},
    }


@dataclass
class Snapshot:
    """The arrays are this rank's parts, and the numbers are the same on all ranks."""

    time: float
    fields: Sequence[Complexes]
    numbers: Mapping[str, float]
    maps: Mapping[str, NDArray[Any]] = field(default_factory=dict)
    #: Given only if the fields are the stepper's state, so that a run can resume from them.
    tallies: Mapping[str, float] | None = None


@dataclass
class Checkpoint:
    """All that a run needs to go on: this rank's part of the stepper's state, and its tallies."""

    time: float
    state: Sequence[Complexes]
    tallies: Mapping[str, float]


def check_name(name: object, series: bool = False) -> None:
    """Refuses a user's name for a field, or for a series, unless it can name a dataset and an attribute."""
    what = "a series" if series else "a field"
    if not isinstance(name, str) or not name.isidentifier() or name.startswith("_") or len(name) > 100:
        raise InputError(f"{brief(name)} cannot name {what}. Use letters, digits and _, and begin with a letter.")
    labels = re.fullmatch(r"[lm]_[0-9]+|.*_axis_[0-9]+", name)
    if name in _TAKEN_IN_SERIES if series else name in _TAKEN or labels or keyword.iskeyword(name):
        raise InputError(f"'{name}' cannot name {what}, since that name is taken. Choose another, such as '{name}_'.")

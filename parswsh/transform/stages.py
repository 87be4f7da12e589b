"""The three stages of a transform, as each kernel provides them. None of them communicates.

    modes (fields, count)  ⇄ sums ⇄  series (orders, fields, width)
    series                 ⇄ polar ⇄  columns (n_theta, fields, 2 orders), with +m and -m side by side
    rings, in pieces       ⇄ azimuthal ⇄  values (fields, rings, n_phi)

What a row of `series` holds is the kernel's own affair, but it is linear, so ranks can add theirs up.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from parswsh.arrays import Complexes, Integers, Reals
from parswsh.harmonics.grid import Grid


@dataclass(frozen=True)
class Patch:
    """Some degrees by some orders, and where their modes are among `count` others.

    For the i-th degree, +m is at plus[i] + order and -m is at minus[i] - order.
    """

    degrees: range
    orders: range
    plus: Integers
    minus: Integers
    count: int


@dataclass(frozen=True)
class Rings:
    """The columns of all ranks on this rank's rings, left where they arrived.

    `pieces` is a flat list of (first, end, base, width). Such a piece holds the orders from first up to end,
    and its row number `ring * fields + field` starts at memory[base + row * width].
    """

    memory: Complexes
    pieces: Integers
    fields: int


#: For each output field, up to three terms (factor, input field). A factor has a row for each ring, or just one.
Products = Sequence[Sequence[tuple[Complexes, int]]]


def rows_of(factor: Complexes, rings: slice) -> Complexes:
    return factor if len(factor) == 1 else factor[rings]


@dataclass(frozen=True)
class Band:
    """A sparse operator on two components, by diagonals: see `coupling.py`.

    out[c, mode] = Σ_term amplitude[term, c] reduced[degree, term, c] weight[group, term, lane] x[c', source],
    where each degree's modes fill whole groups of GROUP lanes, and its sources start at origin[degree, term].
    """

    modes: Integers
    origin: Integers
    crosses: Integers
    weight: Reals
    reduced: Reals


GROUP = 8


class Sums(Protocol):
    """`backward` sets its output and `forward` adds to it. All fields have the same |spin|."""

    updates: float

    def backward(self, modes: Complexes, series: Reals, spins2: Integers) -> None: ...
    def forward(self, series: Reals, modes: Complexes, spins2: Integers) -> None: ...


class Polar(Protocol):
    """One field at a time, and whole pairs of orders."""

    def backward(self, series: Reals, rings: Complexes, spin2: int, eth: int) -> None:
        """Gives the field if `eth` is 0, ð of it if 1, and ð' of it if -1. A derivative needs no sums of its own."""

    def forward(self, rings: Complexes, series: Reals, spin2: int) -> None: ...


class Azimuthal(Protocol):
    """Some of this rank's rings. Values and factors are given for all of them."""

    def backward(self, rings: Rings, values: Complexes, spins2: Sequence[int]) -> None: ...
    def forward(self, values: Complexes, rings: Rings) -> None: ...
    def multiply(self, rings: Rings, spins2: Sequence[int], products: Products, out: Rings) -> None: ...


class Kernel(Protocol):
    name: str

    def series_width(self, lmax2: int) -> int: ...
    def sums(self, lmax2: int, spin2: int, patch: Patch) -> Sums: ...
    def polar(self, lmax2: int, grid: Grid, orders: Integers, tuned: bool) -> Polar: ...
    def azimuthal(self, lmax2: int, grid: Grid, theta: Reals, share: slice, tuned: bool) -> Azimuthal: ...
    def couple(self, band: Band, amplitude: Complexes, x: Complexes, out: Complexes) -> None: ...

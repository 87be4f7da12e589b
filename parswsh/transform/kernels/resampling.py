"""Real linear maps between the rings of a CC grid and other rings. Each acts along θ, on every column alike.

Columns are (rings, orders). `odd` says which are odd in θ, and so change sign in the mirror image -θ of a ring.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from typing import Protocol

import numpy as np

from parswsh.arrays import Complexes, Integers, Reals
from parswsh.harmonics.grid import Grid
from parswsh.transform.kernels.meridian import Flags, Meridian, chunks

#: With twice the rings that a series needs, a windowed sinc of this reach is exact to exp(-π reach / 2) = 4e-17.
_REACH = 24
#: A dense block of the banded matrix has so many rows. More would multiply mostly zeros.
_RINGS_AT_ONCE = 16
#: sin(π - δ) is δ, so this is π to 32 digits.
_PI = Fraction(math.pi) + Fraction(math.sin(math.pi))


class Resampling(Protocol):
    """`inwards` is the transpose of `outwards`. Both set their second argument."""

    def outwards(self, inner: Complexes, outer: Complexes, odd: Flags) -> None: ...
    def inwards(self, outer: Complexes, inner: Complexes, odd: Flags) -> None: ...


class Interpolation:
    """To rings at any θ, each times a weight, from the nearest few of a grid with twice the rings that lmax needs.

    With t the distance in rings, f(θ) = Σ_j sinc(t_j) exp(β sqrt(1 - (t_j/reach)²) - β) f_j, where β = π reach / 2.
    That is a banded matrix, kept in dense blocks. Beyond a pole, the rings are mirror images.
    """

    def __init__(self, inner: Grid, half: int, theta: Reals, weights: Reals | float = 1.0) -> None:
        below, beyond = _in_steps(theta, inner.circle)
        offsets = np.arange(1 - _REACH, _REACH + 1)
        near = below[:, None] + offsets
        t = beyond[:, None] - offsets
        window = np.exp(-np.pi / 2 * t**2 / (_REACH + np.sqrt(_REACH**2 - t**2)))
        turns, ring = np.divmod(near + inner.n_theta - 2, inner.circle)
        ring -= inner.n_theta - 2  # negative for a mirror image
        entries = np.sinc(t) * window * np.reshape(weights, (-1, 1)) * (1 - 2 * (half * turns % 2))

        self._blocks: list[tuple[slice, slice, Reals, Reals]] = []
        for first in range(0, len(theta), _RINGS_AT_ONCE):
            rows = slice(first, first + _RINGS_AT_ONCE)
            sources = np.abs(ring[rows])
            direct_and_mirrored = np.zeros((2, len(sources), np.ptp(sources) + 1))
            places = ((ring[rows] < 0).astype(int), np.arange(len(sources))[:, None], sources - sources.min())
            np.add.at(direct_and_mirrored, places, entries[rows])
            self._blocks.append((rows, slice(sources.min(), sources.max() + 1), *direct_and_mirrored))

    def outwards(self, inner: Complexes, outer: Complexes, odd: Flags) -> None:
        for rows, sources, direct, mirrored in self._blocks:
            outer[rows] = _product(direct, mirrored, inner[sources], odd)

    def inwards(self, outer: Complexes, inner: Complexes, odd: Flags) -> None:
        inner[:] = 0
        for rows, sources, direct, mirrored in self._blocks:
            inner[sources] += _product(direct.T, mirrored.T, outer[rows], odd)


def _in_steps(theta: Reals, circle: int) -> tuple[Integers, Reals]:
    """θ in steps of 2π / circle, as a whole number and a part from 0 to 1 that keeps all its digits.

    Each factor is split in two, so that the product of the leading parts is exact. That needs no long double.
    """
    scale = circle / (2 * _PI)
    leading_scale = float(np.float32(float(scale)))
    leading_theta = theta.astype(np.float32).astype(float)
    leading = leading_theta * leading_scale
    rest = (theta - leading_theta) * leading_scale + theta * float(scale - Fraction(leading_scale))
    below = np.floor(leading + rest)
    return below.astype(int), np.clip((leading - below) + rest, 0, 1)


def _product(direct: Reals, mirrored: Reals, columns: Complexes, odd: Flags) -> Complexes:
    """(direct ± mirrored) @ columns, with the minus for odd columns."""
    product: Complexes = (direct @ columns.view(float)).view(complex)
    if mirrored.any():
        product += np.where(odd, -1, 1) * (mirrored @ columns.view(float)).view(complex)
    return product


@dataclass(frozen=True)
class ThroughSeries:
    """Between two sets of equiangular rings, by way of the Fourier series in θ."""

    inner: Meridian
    outer: Meridian

    def outwards(self, inner: Complexes, outer: Complexes, odd: Flags) -> None:
        carry(self.inner, inner, self.outer, outer, odd)

    def inwards(self, outer: Complexes, inner: Complexes, odd: Flags) -> None:
        carry(self.outer, outer, self.inner, inner, odd)


def carry(
    source: Meridian,
    columns: Complexes,
    target: Meridian,
    out: Complexes,
    odd: Flags,
    change: Callable[[Complexes], Complexes] = np.asarray,
) -> None:
    """Takes columns on one set of rings to their series, changes those, and samples them on another set."""
    for run in chunks(columns.shape[1], 2 * len(columns)):
        out[:, run] = target.synthesis(change(source.adjoint(columns[:, run], odd[run])), odd[run])

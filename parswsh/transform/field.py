"""Fields of any spin, with their algebra and calculus."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache
from numbers import Number
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from parswsh.arrays import Complexes, Reals
from parswsh.errors import InputError
from parswsh.harmonics import modes
from parswsh.harmonics.grid import Grid, fast_length
from parswsh.harmonics.modes import HalfInteger, alternating, check_spin, doubled, doubled_lmax, written
from parswsh.parallel.exchange import Redistribution
from parswsh.parallel.layout import Layout
from parswsh.parallel.team import Team, team_of
from parswsh.transform.plan import Plan, layout_for
from parswsh.transform.pointwise import interpolate, rotate_degree
from parswsh.transform.transform import as_complex

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

#: How many plans are kept for reuse. A cubic term needs four.
PLANS_KEPT = 12

_plan = lru_cache(maxsize=PLANS_KEPT)(Plan)
_layout = lru_cache(maxsize=PLANS_KEPT)(layout_for)


@lru_cache(maxsize=PLANS_KEPT)
def _labels(lmax2: int, ranks: int, rank: int) -> tuple[Reals, Reals]:
    return modes.mode_labels(_layout(lmax2, ranks).own_degrees(rank), lmax2 % 2)


@lru_cache(maxsize=PLANS_KEPT)
def _redistribution(team: Team, source: Layout, target: Layout) -> Redistribution:
    held, wanted = ([layout.own_modes(rank) for rank in range(team.size)] for layout in (source, target))
    return Redistribution(team, 1, held, wanted)


def relaid(coefficients: Complexes, team: Team, source: Layout, target: Layout) -> Complexes:
    """One field's coefficients in another layout, cut off or padded with zeros."""
    moved = np.zeros(len(target.own_modes(team.rank)), dtype=complex)
    _redistribution(team, source, target)(coefficients[None], moved[None])
    return moved


def _band(spin: HalfInteger, lmax: HalfInteger) -> tuple[int, int]:
    spin2, lmax2 = doubled(spin, "spin"), doubled_lmax(lmax)
    check_spin(spin2, lmax2)
    return spin2, lmax2


class Field:
    """An immutable band-limited field, f = Σ a_lm sYlm. Make one with a `from_...` method.

    With a communicator each rank holds whole degrees, as in `Transform`, and every operation is collective.
    """

    __array_ufunc__ = None  # so that a NumPy scalar times a field is a field

    def __init__(self, coefficients: Complexes, spin2: int, lmax2: int, team: Team) -> None:
        coefficients.flags.writeable = False
        self._coefficients, self._spin2, self._lmax2, self._team = coefficients, spin2, lmax2, team

    @classmethod
    def from_coefficients(
        cls,
        coefficients: ArrayLike,
        spin: HalfInteger,
        lmax: HalfInteger,
        comm: Intracomm | Team | None = None,
    ) -> Field:
        """From all the coefficients up to lmax, or just this rank's. Those with l < |spin| are dropped."""
        (spin2, lmax2), team = _band(spin, lmax), team_of(comm)
        given, own = (
            as_complex(coefficients, "the coefficients"),
            _layout(lmax2, team.size).own_modes(team.rank),
        )
        if given.shape == (modes.count_to(lmax2),):
            given = given[own.start : own.stop]
        elif given.shape != (len(own),):
            share = f", or this rank's {len(own)}" if team.size > 1 else ""
            raise InputError(
                f"the coefficients have shape {given.shape}, but lmax = {written(lmax2)} needs a list of "
                f"{modes.count_to(lmax2)}{share}"
            )
        l = _labels(lmax2, team.size, team.rank)[0]
        return cls(np.where(2 * l >= abs(spin2), given, 0), spin2, lmax2, team)

    @classmethod
    def from_function(
        cls,
        function: Callable[[Reals, Reals], ArrayLike],
        spin: HalfInteger,
        lmax: HalfInteger,
        comm: Intracomm | None = None,
    ) -> Field:
        """The projection of function(theta, phi), which gets two arrays of one shape.

        It is sampled finely enough that modes up to 3/2 lmax + 16 do not alias.
        """
        spin2, lmax2 = _band(spin, lmax)
        plan = _plan(lmax2, Grid.for_band(3 * lmax2 // 2 + 33), team_of(comm))
        values = as_complex(function(*np.meshgrid(plan.theta, plan.phi, indexing="ij")), "the function's result")
        return cls._projected(np.full(plan.shape, values) if values.ndim == 0 else values, spin2, plan)

    @classmethod
    def from_values(
        cls, values: ArrayLike, spin: HalfInteger, lmax: HalfInteger, comm: Intracomm | None = None
    ) -> Field:
        """From values on the default grid of lmax: the inverse of `values`."""
        spin2, lmax2 = _band(spin, lmax)
        plan = _plan(lmax2, Grid.for_band(lmax2), team_of(comm))
        return cls._projected(as_complex(values, "the values"), spin2, plan)

    @classmethod
    def from_newman_penrose(cls, coefficients: ArrayLike, spin: int, lmax: int, comm: Intracomm | None = None) -> Field:
        """The same function on the sphere, from the coefficients and spin of spinsfast or SSHT. Its spin is -spin."""
        converted, own_spin = cls.from_coefficients(coefficients, spin, lmax, comm).to_newman_penrose()
        return cls.from_coefficients(converted, own_spin, lmax, comm)

    def to_newman_penrose(self) -> tuple[Complexes, int]:
        """The coefficients and spin of the same function in the Newman–Penrose convention: (-1)^s a_lm, and -s."""
        if self._spin2 % 2:
            raise InputError(f"the Newman–Penrose converters are for integer spin, not {written(self._spin2)}")
        return alternating(self.spin) * self._coefficients, -self._spin2 // 2

    @classmethod
    def _projected(cls, values: Complexes, spin2: int, plan: Plan) -> Field:
        if values.shape != plan.shape:
            raise InputError(f"the values have shape {values.shape}, but this rank's part of the grid is {plan.shape}")
        return cls(plan.forward(values[None], [spin2])[0], spin2, plan.lmax2, plan.team)

    def _like(self, coefficients: Complexes, spin2: int | None = None) -> Field:
        return Field(coefficients, self._spin2 if spin2 is None else spin2, self._lmax2, self._team)

    def _on(self, grid: Grid | None = None) -> Plan:
        return _plan(self._lmax2, grid or Grid.for_band(self._lmax2), self._team)

    def _sampled(self, plan: Plan) -> Complexes:
        values: Complexes = plan.backward(self._coefficients[None], [self._spin2])[0]
        return values

    def __repr__(self) -> str:
        return f"<Field of spin {written(self._spin2)} up to lmax {written(self._lmax2)}>"

    @property
    def coefficients(self) -> Complexes:
        """This rank's a_lm, read-only, in the order of `l` and `m`."""
        return self._coefficients

    def all_coefficients(self) -> Complexes:
        """The a_lm of all ranks, on every rank."""
        whole = np.zeros(modes.count_to(self._lmax2), dtype=complex)
        own = _layout(self._lmax2, self._team.size).own_modes(self._team.rank)
        whole[own.start : own.stop] = self._coefficients
        return self._team.sum(whole)

    @property
    def spin(self) -> float:
        return self._spin2 / 2

    @property
    def lmax(self) -> float:
        return self._lmax2 / 2

    @property
    def l(self) -> Reals:  # noqa: E743
        return _labels(self._lmax2, self._team.size, self._team.rank)[0]

    @property
    def m(self) -> Reals:
        return _labels(self._lmax2, self._team.size, self._team.rank)[1]

    @property
    def theta(self) -> Reals:
        """This rank's rings of the default grid."""
        return self._on().theta

    @property
    def phi(self) -> Reals:
        return self._on().phi

    def values(self, n_theta: int | None = None, n_phi: int | None = None) -> Complexes:
        """The field on this rank's rings of the grid, which is that of `Transform`."""
        return self._sampled(self._on(Grid.for_band(self._lmax2, n_theta, n_phi)))

    def at(self, theta: ArrayLike, phi: ArrayLike) -> Complexes:
        """The field at any points, the poles included. θ broadcasts against φ. All ranks pass and get the same."""
        theta, phi = np.broadcast_arrays(np.asarray(theta, dtype=float), np.asarray(phi, dtype=float))
        share = interpolate(self._on(), self._spin2, self.values(), theta.ravel(), phi.ravel())
        return self._team.sum(share).reshape(theta.shape)[()]

    def eth(self) -> Field:
        """ðf, of spin s + 1. ð sYlm = -sqrt((l - s)(l + s + 1)) s+1Ylm, and each a_lm gains that factor."""
        return self._like(modes.eth_factor(self.l, self.spin) * self._coefficients, self._spin2 + 2)

    def eth_prime(self) -> Field:
        """ð'f, of spin s - 1. ð' sYlm = +sqrt((l + s)(l - s + 1)) s-1Ylm, and each a_lm gains that factor."""
        return self._like(modes.eth_prime_factor(self.l, self.spin) * self._coefficients, self._spin2 - 2)

    def conj(self) -> Field:
        """The complex conjugate, of spin -s. Its coefficients are (-1)^(s + m) conj(a_l,-m)."""
        mirrored = self._coefficients[np.arange(len(self.m)) - (2 * self.m).astype(int)]
        return self._like(alternating(self.spin + self.m) * mirrored.conj(), -self._spin2)

    def resized(self, lmax: HalfInteger) -> Field:
        """The field cut off at lmax, or padded with zeros up to it."""
        return self._resized(_band(self.spin, lmax)[1])

    def _resized(self, lmax2: int) -> Field:
        if lmax2 == self._lmax2:
            return self
        source, target = _layout(self._lmax2, self._team.size), _layout(lmax2, self._team.size)
        return Field(relaid(self._coefficients, self._team, source, target), self._spin2, lmax2, self._team)

    def rotated(self, alpha: float, beta: float, gamma: float) -> Field:
        """The field carried by the active rotation Rz(α) Ry(β) Rz(γ). At half-integer spin, 2π gives -f."""
        degrees = np.split(self._coefficients, np.flatnonzero(self.m == -self.l)[1:])
        turned = [rotate_degree(degree, alpha, beta, gamma) if degree.any() else degree for degree in degrees]
        return self._like(np.concatenate(turned))

    def inner(self, other: Field) -> complex:
        """∫ conj(self) other dΩ."""
        mine, theirs = self._aligned(other, "take the inner product of")
        return complex(self._team.sum(np.sum(mine._coefficients.conj() * theirs._coefficients)))

    def mean_magnitudes(self) -> Reals:
        """The paper's A_l, the mean of |a_lm| over m, for every l from 0 or ½ up. Each rank gets them all."""
        shares = np.abs(self._coefficients) / (2 * self.l + 1)
        return self._team.sum(np.bincount(self.l.astype(int), shares, self._lmax2 // 2 + 1).astype(float))

    def multiply(self, other: Field, lmax: HalfInteger | None = None) -> Field:
        """The product, whose spin is the sum of the spins: exact, or cut off at lmax without aliasing."""
        self._check_partner(other)
        spin2, whole2 = self._spin2 + other._spin2, self._lmax2 + other._lmax2
        lmax2 = _band(spin2 / 2, whole2 / 2 if lmax is None else lmax)[1]
        kept2 = min(lmax2, whole2)
        # In φ an alias is harmless so long as it lands beyond the modes that are kept.
        n_phi = fast_length(max((whole2 + kept2) // 2, self._lmax2, other._lmax2) + 1)
        grid = Grid(Grid.for_band(whole2).n_theta, n_phi)
        product = self._sampled(self._on(grid))
        product *= product if other is self else other._sampled(other._on(grid))
        return Field._projected(product, spin2, _plan(kept2, grid, self._team))._resized(lmax2)

    def _check_partner(self, other: Field) -> None:
        if not isinstance(other, Field):
            raise TypeError(f"expected a Field, not {type(other).__name__}")
        if other._team is not self._team and max(other._team.size, self._team.size) > 1:
            raise InputError("the two fields live on different communicators: make both with the same comm")

    def _aligned(self, other: Field, action: str) -> tuple[Field, Field]:
        self._check_partner(other)
        if other._spin2 != self._spin2:
            raise InputError(
                f"cannot {action} fields of spin {written(self._spin2)} and spin {written(other._spin2)}: "
                "the spins must be equal. eth() raises a spin, eth_prime() lowers it and conj() reverses it."
            )
        lmax2 = max(self._lmax2, other._lmax2)
        return self._resized(lmax2), other._resized(lmax2)

    def __add__(self, other: Field | complex) -> Field:
        if not isinstance(other, Field):
            if not isinstance(other, Number):
                return NotImplemented
            if not other:  # so that sum() works at any spin
                return self
            other = Field.from_coefficients([complex(other) * math.sqrt(4 * math.pi)], 0, 0, self._team)
        mine, theirs = self._aligned(other, "add or subtract")
        return mine._like(mine._coefficients + theirs._coefficients)

    def __mul__(self, other: Field | complex) -> Field:
        if isinstance(other, Field):
            return self.multiply(other)
        return self._like(complex(other) * self._coefficients) if isinstance(other, Number) else NotImplemented

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, divisor: complex) -> Field:
        return self._like(self._coefficients / complex(divisor)) if isinstance(divisor, Number) else NotImplemented

    def __neg__(self) -> Field:
        return self._like(-self._coefficients)

    def __sub__(self, other: Field | complex) -> Field:
        return self + -other

    def __rsub__(self, other: complex) -> Field:
        return -self + other

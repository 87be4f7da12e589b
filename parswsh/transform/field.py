"""Fields of any spin, with their algebra and calculus."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from numbers import Number
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from parswsh.arrays import Complexes, Reals, as_real
from parswsh.errors import InputError, brief
from parswsh.harmonics import modes
from parswsh.harmonics.grid import Grid
from parswsh.harmonics.modes import HalfInteger, alternating, doubled_band, power_of_i, written
from parswsh.parallel.team import ALONE, Team, team_of
from parswsh.transform import given, pointwise, rotation
from parswsh.transform.engine.plan import Plan
from parswsh.transform.engine.reuse import projected, relaid, shared_labels, shared_layout, shared_plan
from parswsh.transform.points import FourierSeries

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm


@dataclass(frozen=True, eq=False, repr=False)
class Field:
    """An immutable band-limited field, f = Σ a_lm sYlm. Make one with a `from_...` method.

    `coefficients` are this rank's a_lm, read-only, in the order of `l` and `m`. With a communicator each rank holds
    whole degrees, as in `Transform`, and every operation is collective.
    """

    coefficients: Complexes
    spin2: int
    lmax2: int
    team: Team

    __array_ufunc__ = None  # so that a NumPy scalar times a field is a field

    def __post_init__(self) -> None:
        self.coefficients.flags.writeable = False

    @classmethod
    def from_coefficients(
        cls, coefficients: ArrayLike, spin: HalfInteger, lmax: HalfInteger, comm: Intracomm | Team | None = None
    ) -> Field:
        """From all the coefficients up to lmax, or just this rank's. Those with l < |spin| are dropped."""
        (spin2, lmax2), team = doubled_band(spin, lmax), team_of(comm)
        own = given.together(team, lambda: given.own_coefficients(coefficients, lmax2, team))
        l = shared_labels(lmax2, team.size, team.rank)[0]
        return cls(np.where(2 * l >= abs(spin2), own, 0), spin2, lmax2, team)

    @classmethod
    def from_function(
        cls,
        function: Callable[[Reals, Reals], ArrayLike],
        spin: HalfInteger,
        lmax: HalfInteger,
        comm: Intracomm | Team | None = None,
    ) -> Field:
        """The projection of function(theta, phi), which gets two arrays of one shape.

        It is sampled finely enough that modes up to 3/2 lmax + 16 do not alias.
        """
        (spin2, lmax2), team = doubled_band(spin, lmax), team_of(comm)
        plan = shared_plan(lmax2, Grid.for_band(3 * lmax2 // 2 + 33), team)
        angles = np.meshgrid(plan.theta, plan.phi, indexing="ij")
        values = given.together(team, lambda: given.function_values(function(*angles), plan.shape))
        return cls(projected(values, spin2, lmax2, plan.grid, team), spin2, lmax2, team)

    @classmethod
    def from_values(
        cls,
        values: ArrayLike,
        spin: HalfInteger,
        lmax: HalfInteger,
        comm: Intracomm | Team | None = None,
        grid: str = "CC",
    ) -> Field:
        """From this rank's rings of a grid of any size that is exact for lmax: the inverse of `values`."""
        (spin2, lmax2), team = doubled_band(spin, lmax), team_of(comm)
        own, found = given.values_and_grid(values, lmax2, grid, team)
        return cls(projected(own, spin2, lmax2, found, team), spin2, lmax2, team)

    @classmethod
    def from_newman_penrose(
        cls, coefficients: ArrayLike, spin: HalfInteger, lmax: HalfInteger, comm: Intracomm | Team | None = None
    ) -> Field:
        """The same function on the sphere, from Newman–Penrose coefficients and spin. Its spin is -spin."""
        converted, own_spin = cls.from_coefficients(coefficients, spin, lmax, comm).to_newman_penrose()
        return cls.from_coefficients(converted, own_spin, lmax, comm)

    def to_newman_penrose(self) -> tuple[Complexes, float]:
        """The coefficients and spin of the same function in the Newman–Penrose convention: e^{-iπs} a_lm, and -s.

        At half-integer spin the phase is that of the Black Hole Perturbation Toolkit.
        """
        return power_of_i(-self.spin2) * self.coefficients, -self.spin if self.spin2 % 2 else -self.spin2 // 2

    def __repr__(self) -> str:
        norm = f"norm {np.linalg.norm(self.coefficients):.6g}"  # printing must not be collective
        held = f"{len(self.coefficients)} modes on rank {self.team.rank} of {self.team.size}"
        return (
            f"<Field of spin {written(self.spin2)} up to lmax {written(self.lmax2)}, {held if self._split else norm}>"
        )

    def __reduce__(self) -> tuple[Callable[..., Field], tuple[object, ...]]:
        if self._split:
            raise TypeError("a Field on several ranks cannot be pickled: store its all_coefficients() instead")
        return type(self), (self.coefficients, self.spin2, self.lmax2, ALONE)

    def __copy__(self) -> Field:
        return self

    def __deepcopy__(self, memo: object) -> Field:
        return self

    @property
    def _split(self) -> bool:
        return self.team.size > 1

    def _like(self, coefficients: Complexes, spin2: int | None = None, lmax2: int | None = None) -> Field:
        spin2, lmax2 = self.spin2 if spin2 is None else spin2, self.lmax2 if lmax2 is None else lmax2
        return Field(coefficients, spin2, lmax2, self.team)

    def _plan(self, n_theta: int | None = None, n_phi: int | None = None, grid: str = "CC") -> Plan:
        return shared_plan(self.lmax2, Grid.for_band(self.lmax2, n_theta, n_phi, grid), self.team)

    def all_coefficients(self) -> Complexes:
        """The a_lm of all ranks, on every rank."""
        whole = np.zeros(modes.count_to(self.lmax2), dtype=complex)
        own = shared_layout(self.lmax2, self.team.size).own_modes(self.team.rank)
        whole[own.start : own.stop] = self.coefficients
        return self.team.sum(whole)

    @property
    def spin(self) -> float:
        return self.spin2 / 2

    @property
    def lmax(self) -> float:
        return self.lmax2 / 2

    @property
    def l(self) -> Reals:  # noqa: E743
        """The degree of each mode that this rank holds, in storage order."""
        return shared_labels(self.lmax2, self.team.size, self.team.rank)[0]

    @property
    def m(self) -> Reals:
        """The order of each mode that this rank holds, in storage order."""
        return shared_labels(self.lmax2, self.team.size, self.team.rank)[1]

    @property
    def theta(self) -> Reals:
        """This rank's rings of the default grid."""
        return self._plan().theta

    @property
    def phi(self) -> Reals:
        """All the longitudes of the default grid."""
        return self._plan().phi

    def values(self, n_theta: int | None = None, n_phi: int | None = None, grid: str = "CC") -> Complexes:
        """The field on this rank's rings of the grid, which is that of `Transform`."""
        values: Complexes = self._plan(n_theta, n_phi, grid).backward(self.coefficients[None], [self.spin2])[0]
        return values

    @cached_property
    def _series(self) -> FourierSeries:
        return FourierSeries(self._plan(), self.spin2, self.values())

    def at(self, theta: ArrayLike, phi: ArrayLike) -> Complexes:
        """The field at any points, the poles included. θ broadcasts against φ. Each rank may pass its own."""
        return self._series.at(theta, phi)[()]

    def eth(self) -> Field:
        """ðf, of spin s + 1. ð sYlm = -sqrt((l - s)(l + s + 1)) s+1Ylm, and each a_lm gains that factor."""
        return self._like(modes.eth_factor(self.l, self.spin) * self.coefficients, self.spin2 + 2)

    def eth_prime(self) -> Field:
        """ð'f, of spin s - 1. ð' sYlm = +sqrt((l + s)(l - s + 1)) s-1Ylm, and each a_lm gains that factor."""
        return self._like(modes.eth_prime_factor(self.l, self.spin) * self.coefficients, self.spin2 - 2)

    def conj(self) -> Field:
        """The complex conjugate, of spin -s. Its coefficients are (-1)^(s + m) conj(a_l,-m)."""
        mirrored = self.coefficients[np.arange(len(self.m)) - (2 * self.m).astype(int)]
        return self._like(alternating(self.spin + self.m) * mirrored.conj(), -self.spin2)

    @property
    def real(self) -> Field:
        """The real part of a field of spin 0."""
        pointwise.require_scalar(self, "the real part")
        return (self + self.conj()) / 2

    @property
    def imag(self) -> Field:
        """The imaginary part of a field of spin 0."""
        pointwise.require_scalar(self, "the imaginary part")
        return (self - self.conj()) / 2j

    def resized(self, lmax: HalfInteger) -> Field:
        """The field cut off at lmax, or padded with zeros up to it."""
        return self._resized(doubled_band(self.spin, lmax)[1])

    def _resized(self, lmax2: int) -> Field:
        if lmax2 == self.lmax2:
            return self
        source, target = shared_layout(self.lmax2, self.team.size), shared_layout(lmax2, self.team.size)
        return self._like(relaid(self.coefficients, self.team, source, target), lmax2=lmax2)

    def rotated(self, alpha: float, beta: float, gamma: float) -> Field:
        """The field carried by the active rotation Rz(α) Ry(β) Rz(γ). At half-integer spin, 2π gives -f."""
        angles = as_real((alpha, beta, gamma), "the Euler angles")
        if angles.ndim != 1 or not np.isfinite(angles).all():
            raise InputError(f"the Euler angles must be three finite numbers, not {brief((alpha, beta, gamma))}")
        degrees = shared_layout(self.lmax2, self.team.size).own_degrees(self.team.rank)
        return self._like(rotation.rotated(self.coefficients, self.m, degrees, self.lmax2 % 2, *angles))

    def inner(self, other: Field) -> complex:
        """∫ conj(self) other dΩ."""
        mine, theirs = self._aligned(other, "take the inner product of")
        return complex(self.team.sum(np.sum(mine.coefficients.conj() * theirs.coefficients)))

    def mean_magnitudes(self) -> Reals:
        """The paper's A_l, the mean of |a_lm| over m, for every l from 0 or ½ up. Each rank gets them all."""
        shares = np.abs(self.coefficients) / (2 * self.l + 1)
        return self.team.sum(np.bincount(self.l.astype(int), shares, self.lmax2 // 2 + 1).astype(float))

    def multiply(self, other: Field, lmax: HalfInteger | None = None) -> Field:
        """The product, whose spin is the sum of the spins: exact, or cut off at lmax without aliasing."""
        self._check_partner(other)
        return pointwise.product(self, other, lmax)

    def apply(
        self, function: pointwise.Function, lmax: HalfInteger | None = None, spin: HalfInteger | None = None
    ) -> Field:
        """The projection of function(values) up to lmax, by default this field's. The values are complex.

        A field with spin needs the `spin` of the result, which is checked. The function is sampled finely enough
        that modes up to twice the larger lmax, and 16 more, do not alias.
        """
        return pointwise.applied(function, self, lmax, spin)

    def _check_partner(self, other: Field) -> None:
        if not isinstance(other, Field):
            raise TypeError(f"expected a Field, not {type(other).__name__}")
        if other.team is not self.team and (other._split or self._split):
            raise InputError("the two fields live on different communicators: make both with the same comm")

    def _aligned(self, other: Field, action: str) -> tuple[Field, Field]:
        """Both fields at the larger lmax, if their spins are equal."""
        self._check_partner(other)
        if other.spin2 != self.spin2:
            raise InputError(
                f"cannot {action} fields of spin {written(self.spin2)} and spin {written(other.spin2)}: "
                "the spins must be equal. eth() raises a spin, eth_prime() lowers it and conj() reverses it."
            )
        lmax2 = max(self.lmax2, other.lmax2)
        return self._resized(lmax2), other._resized(lmax2)

    def __add__(self, other: Field | complex) -> Field:
        if not isinstance(other, Field):
            if not isinstance(other, Number):
                return NotImplemented
            if not other:  # so that sum() works at any spin
                return self
            other = pointwise.constant(other, self)
        mine, theirs = self._aligned(other, "add or subtract")
        return mine._like(mine.coefficients + theirs.coefficients)

    def __mul__(self, other: Field | complex) -> Field:
        if isinstance(other, Field):
            return self.multiply(other)
        return self._like(complex(other) * self.coefficients) if isinstance(other, Number) else NotImplemented

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, divisor: Field | complex) -> Field:
        """By a number, or by a field of spin 0 with no zeros. Then the quotient is cut off at the larger lmax."""
        if not isinstance(divisor, Field):
            return self._like(self.coefficients / complex(divisor)) if isinstance(divisor, Number) else NotImplemented
        self._check_partner(divisor)
        return pointwise.quotient(self, divisor)

    def __rtruediv__(self, number: complex) -> Field:
        return pointwise.constant(number, self) / self if isinstance(number, Number) else NotImplemented

    def __pow__(self, exponent: complex) -> Field:
        """A whole power from 0 up is exact, as a product is. Any other needs spin 0, and is cut off at lmax."""
        return pointwise.power(self, complex(exponent)) if isinstance(exponent, Number) else NotImplemented

    def __neg__(self) -> Field:
        return self._like(-self.coefficients)

    def __sub__(self, other: Field | complex) -> Field:
        return self + -other

    def __rsub__(self, other: complex) -> Field:
        return -self + other

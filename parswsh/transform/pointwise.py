"""Products, quotients, powers and other functions of fields. Each is formed on a finer grid, and projected back."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from parswsh.arrays import Complexes
from parswsh.errors import InputError
from parswsh.harmonics.grid import Grid, fast_length
from parswsh.harmonics.modes import written
from parswsh.transform.given import function_values, together
from parswsh.transform.reuse import projected

if TYPE_CHECKING:
    from parswsh.transform.field import Field

Function = Callable[[Complexes], ArrayLike]

#: By how much the frame is turned to try a function's spin: a generic angle, in radians.
_TRIAL_TURN = 1.0


def _on(field: Field, grid: Grid) -> Complexes:
    return field.values(grid.n_theta, grid.n_phi)


def _fine_grid(*lmax2: int) -> Grid:
    """The grid that resolves twice the largest of some band-limits, and 16 degrees more."""
    return Grid.for_band(2 * max(lmax2) + 33)


def product(first: Field, second: Field, lmax2: int) -> Complexes:
    """The coefficients of a product, without aliasing, up to an lmax that is at most the sum of the two."""
    whole2 = first.lmax2 + second.lmax2
    # In φ an alias is harmless so long as it lands beyond the modes that are kept.
    n_phi = fast_length(max((whole2 + lmax2) // 2, first.lmax2, second.lmax2) + 1)
    grid = Grid(Grid.for_band(whole2).n_theta, n_phi)
    values = _on(first, grid)
    values *= values if second is first else _on(second, grid)
    return projected(values, first.spin2 + second.spin2, lmax2, grid, first.team)


def whole_power(field: Field, exponent: int) -> Complexes:
    """All the coefficients of a positive whole power."""
    grid = Grid.for_band(exponent * field.lmax2)
    return projected(_on(field, grid) ** exponent, exponent * field.spin2, exponent * field.lmax2, grid, field.team)


def power(field: Field, exponent: complex) -> Complexes:
    """The coefficients of any other power of a scalar, up to its lmax. It is the principal value."""
    grid, branched = _fine_grid(field.lmax2), exponent.imag != 0 or not exponent.real.is_integer()
    values = _on(field, grid)
    distance = np.where(branched & (values.real < 0), np.abs(values.imag), np.abs(values))
    if _may_reach(field, grid, distance):
        raise InputError(
            f"the field is zero{' or negative' * branched} somewhere, or so nearly that lmax = {written(field.lmax2)} "
            "cannot resolve this power. Raise lmax with resized(), or take the power yourself with apply()."
        )
    return projected(values**exponent, 0, field.lmax2, grid, field.team)


def quotient(numerator: Field, divisor: Field, lmax2: int) -> Complexes:
    """The coefficients of a field over a scalar, up to lmax."""
    if divisor.spin2:
        raise InputError(
            f"cannot divide by a field of spin {written(divisor.spin2)}: any smooth field with spin vanishes "
            "somewhere. For a softened f / g, write f * g.conj() / (g * g.conj() + epsilon)."
        )
    grid = _fine_grid(lmax2)
    values = _on(divisor, grid)
    if _may_reach(divisor, grid, np.abs(values)):
        raise InputError(
            f"the divisor vanishes somewhere, or so nearly that lmax = {written(lmax2)} cannot resolve the quotient. "
            "Keep it away from zero, or raise lmax with resized()."
        )
    return projected(_on(numerator, grid) / values, numerator.spin2, lmax2, grid, numerator.team)


def _may_reach(scalar: Field, grid: Grid, distance: Complexes) -> bool:
    """Whether a scalar is steep enough anywhere to cover some distance within half a cell's diagonal."""
    slope = (np.abs(_on(scalar.eth(), grid)) + np.abs(_on(scalar.eth_prime(), grid))) / 2
    reach = slope * np.hypot(np.pi / grid.circle, np.pi / grid.n_phi)
    return bool(scalar.team.max(int((distance <= reach).any())))


def applied(function: Function, field: Field, spin2: int, lmax2: int) -> Complexes:
    """The coefficients of function(field) up to lmax, taken as a field of some spin."""
    grid = _fine_grid(field.lmax2, lmax2)
    values = _on(field, grid)

    def evaluated() -> Complexes:
        result = function_values(function(values.copy()), values.shape)
        if np.isfinite(values).all() and not np.isfinite(result).all():
            culprit = values[~np.isfinite(result)][0]
            raise InputError(f"the function is not finite at the value {culprit:.6g}: keep the field within its domain")
        if field.spin2 or spin2:
            _check_spin_of(function, values, result, field.spin2, spin2)
        return result

    return projected(together(field.team, evaluated), spin2, lmax2, grid, field.team)


def _check_spin_of(function: Function, values: Complexes, result: Complexes, source2: int, target2: int) -> None:
    """Turning the frame by χ multiplies a field of spin s by e^{isχ}. The function must follow."""
    turned = function_values(function(values * np.exp(0.5j * source2 * _TRIAL_TURN)), values.shape)
    mismatch = np.abs(turned - result * np.exp(0.5j * target2 * _TRIAL_TURN))
    if mismatch.max(initial=0) > 1e-6 * max(np.abs(result).max(initial=0), 1e-6 * np.abs(values).max(initial=0)):
        raise InputError(
            f"the function does not turn a field of spin {written(source2)} into one of spin {written(target2)}, so "
            "its result would depend on the frame. Give the right spin=, or apply it to a scalar such as f * f.conj()."
        )

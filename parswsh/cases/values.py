"""Checks on the values in a case. Each gives the value in the form that a resolved case stores."""

import math
from collections.abc import Sequence
from fractions import Fraction
from numbers import Complex, Real
from typing import Any

import numpy as np

from parswsh.errors import InputError, brief, suggestion
from parswsh.harmonics.modes import check_harmonic, doubled, index_of, written
from parswsh.prescribed.formula import Formula
from parswsh.prescribed.sources import Function, Modes, Source
from parswsh.transform.field import Field

_CALLABLE = "<callable"


def number(value: object) -> float:
    """A finite real number, which may be written as a formula such as "pi / 3"."""
    found: Any = Formula(value).constant if isinstance(value, str) else value
    is_real = isinstance(found, int | float | Fraction | np.integer | np.floating) and not isinstance(found, bool)
    if not is_real or not -1e300 < found < 1e300:
        raise InputError(f"it must be a finite real number, not {brief(value)}")
    return float(found)


def positive(value: object) -> float:
    if (found := number(value)) <= 0:
        raise InputError(f"it must be greater than zero, not {brief(value)}")
    return found


def count(value: object, most: int) -> int:
    found = number(value)
    if found != round(found) or not 1 <= found <= most:
        raise InputError(f"it must be a whole number from 1 to {most:,}, not {brief(value)}")
    return round(found)


def flag(value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"it must be true or false, without quotes, not {brief(value)}")
    return bool(value)


def choice(value: object, known: Sequence[str]) -> str:
    if not isinstance(value, str) or value.strip() not in known:
        raise InputError(f"{brief(value)} is not known. {suggestion(value if isinstance(value, str) else '', known)}")
    return value.strip()


def half_integer(value2: int) -> int | str:
    return written(value2) if value2 % 2 else value2 // 2


def field(value: Any, spin2: int, lmax2: int, end: float, *, real: bool) -> tuple[object, Source]:
    """A number, a formula, rows of modes, or from Python a callable or a Field."""
    if isinstance(value, str):
        if value.startswith(_CALLABLE):
            raise InputError("it was a Python callable, which a file cannot hold: run the program that defines it")
        formula = Formula(value, lmax2)
        constant = formula.constant
        return (constant if isinstance(constant, float) else value.strip()), formula
    if isinstance(value, Field):
        return _rows(_rows_of_field(value, spin2), spin2, lmax2, real)
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim == 2):
        return _rows(value, spin2, lmax2, real)
    if callable(value):
        try:
            function = Function(value, end)
        except (TypeError, ValueError) as error:
            raise InputError(f"cannot use the callable on arrays of angles: {error}") from error
        return f"{_CALLABLE} {function.fingerprint()}>", function
    if isinstance(value, Complex) and not isinstance(value, Real):
        return field(f"{number(value.real)} + {number(value.imag)}j", spin2, lmax2, end, real=real)
    if isinstance(value, Real) and not isinstance(value, bool):
        return field(repr(number(value)), spin2, lmax2, end, real=real)
    raise InputError(f"it must be a number, a formula in quotes or rows [l, m, real, imaginary], not {brief(value)}")


def _rows_of_field(given: Field, spin2: int) -> list[list[float]]:
    if 2 * given.spin != spin2:
        raise InputError(f"it must have spin {written(spin2)}, but the Field has spin {written(round(2 * given.spin))}")
    whole = Field.from_coefficients(given.all_coefficients(), given.spin, given.lmax)
    sizes = np.abs(whole.coefficients)
    kept = ~(sizes <= 1e-15 * sizes.max())
    columns = (whole.l, whole.m, whole.coefficients.real, whole.coefficients.imag)
    rows: list[list[float]] = np.stack(columns, axis=1)[kept].tolist()
    return rows


def _row(row: Any, spin2: int, lmax2: int) -> tuple[tuple[int, int], complex]:
    if not isinstance(row, list | tuple | np.ndarray) or len(row) not in (3, 4):
        raise InputError("a row is [l, m, real] or [l, m, real, imaginary], and rows go in a list: [[0, 0, 1.5]]")
    l2, m2 = doubled(row[0], "l"), doubled(row[1], "m")
    check_harmonic(spin2, l2, m2, lmax2)
    return (l2, m2), complex(*map(number, row[2:]))


def _rows(rows: Any, spin2: int, lmax2: int, real: bool) -> tuple[object, Source]:
    modes: dict[tuple[int, int], complex] = {}
    for position, row in enumerate(rows, start=1):
        try:
            mode, amplitude = _row(row, spin2, lmax2)
            if mode in modes:
                raise InputError("this mode is given twice: keep one row for it")
        except InputError as error:
            raise InputError(f"row {position}, {brief(row)}: {error}") from None
        modes[mode] = amplitude
    modes = {mode: amplitude for mode, amplitude in sorted(modes.items()) if amplitude}
    if real:
        _check_partners(modes)
    top2 = max((l2 for l2, _ in modes), default=abs(spin2))
    indices = np.array([index_of(*mode) for mode in modes], dtype=np.int64)
    source = Modes(spin2, top2, indices, np.array(list(modes.values()), dtype=complex))
    return [_stored_row(mode, amplitude) for mode, amplitude in modes.items()], source


def _stored_row(mode: tuple[int, int], amplitude: complex) -> list[int | str | float]:
    return [*map(half_integer, mode), amplitude.real + 0.0, *([amplitude.imag] if amplitude.imag else [])]


def _check_partners(modes: dict[tuple[int, int], complex]) -> None:
    """A real field has a_l,-m = (-1)^m conj(a_lm)."""
    largest = max(map(abs, modes.values()), default=0)
    for (l2, m2), amplitude in modes.items():
        partner = (-1) ** (m2 // 2 % 2) * amplitude.conjugate()
        if not math.isclose(abs(modes.get((l2, -m2), 0) - partner), 0, abs_tol=1e-12 * largest):
            row, wanted = _stored_row((l2, m2), amplitude), _stored_row((l2, -m2), partner)
            remedy = f"needs the partner {wanted}" if m2 else "must have no imaginary part"
            raise InputError(f"it is complex, but must be real: the row {row} {remedy}")

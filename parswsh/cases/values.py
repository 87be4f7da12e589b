"""Checks on the values in a case. Each gives the value in the form that a resolved case stores."""

import math
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from numbers import Complex, Real
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from parswsh.errors import InputError, brief, suggestion
from parswsh.harmonics.modes import check_harmonic, doubled, index_of, written
from parswsh.prescribed.callables import Function
from parswsh.prescribed.formula.source import Formula
from parswsh.prescribed.sources import Modes, Source
from parswsh.transform.field import Field

T = TypeVar("T")

_CALLABLE = "<callable"


def number(value: object, parameters: Mapping[str, float] | None = None) -> float:
    """A finite real number, which may be written as a formula such as "pi / 3"."""
    found: Any = Formula(value, parameters=parameters or {}).constant if isinstance(value, str) else value
    is_real = isinstance(found, int | float | Fraction | np.integer | np.floating) and not isinstance(found, bool)
    if not is_real or not -1e300 < found < 1e300:
        raise InputError(f"it must be a finite real number, not {brief(value)}")
    return float(found)


def positive(value: object) -> float:
    if (found := number(value)) <= 0:
        raise InputError(f"it must be greater than zero, not {found:g}")
    return found


def count(value: object, most: int, least: int = 1) -> int:
    found = number(value)
    if found != round(found) or not least <= found <= most:
        raise InputError(f"it must be a whole number from {least} to {most:,}, not {found:g}")
    return round(found)


def whole(found: float) -> int:
    if found != round(found):
        raise InputError(f"it must be a whole number, not {found:g}")
    return round(found)


def tolerance(found: float) -> float:
    if not 0 < found < 1:
        raise InputError(f"it is a relative error, and must lie between 0 and 1, such as 1e-8, not {found:g}")
    return found


def colatitude(found: float) -> float:
    if not 0 <= found <= math.pi + 1e-4:
        raise InputError(f"θ = {found:g} must lie between 0 and π. A point is [theta, phi], in radians.")
    return min(found, math.pi)


def several(value: object, check: Callable[[Any], T], example: str, exactly: int = 0, most: int = 0) -> list[T]:
    """A list, each of whose items passes a check."""
    listed = isinstance(value, list | tuple | range) or (isinstance(value, np.ndarray) and value.ndim > 0)
    items = list(value) if listed else []  # type: ignore[call-overload]
    if not listed or (len(items) != exactly if exactly else len(items) > most):
        size = exactly or f"at most {most:,}"
        raise InputError(f"it must be a list of {size} values, such as {example}, not {brief(value)}")
    return [check(item) for item in items]


def stored(value: object, format_version: int = 2) -> object:
    """A checked value as a file holds it. Of a callable that is only a name and a checksum."""
    if isinstance(value, Function):
        return f"{_CALLABLE} {value.fingerprint() if format_version > 1 else value.released_fingerprint()}>"
    if isinstance(value, list):
        return [stored(item, format_version) for item in value]
    return str(value) if isinstance(value, Path) else value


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


def field(
    value: Any, spin2: int, lmax2: int, span: tuple[float, float], parameters: Mapping[str, float], *, real: bool
) -> tuple[object, Source]:
    """A number, a formula, rows of modes, or from Python a callable or a Field. Also gives what `stored` needs."""
    if isinstance(value, Complex) and not isinstance(value, bool):
        value = repr(number(value)) if isinstance(value, Real) else f"{number(value.real)} + {number(value.imag)}j"
    if isinstance(value, str):
        if value.startswith(_CALLABLE):
            raise InputError("it was a Python callable, which a file cannot hold: run the program that defines it")
        formula = Formula(value, lmax2, parameters)
        constant = formula.constant
        return (constant if isinstance(constant, float) else value.strip()), formula
    if isinstance(value, Field):
        return _rows(_rows_of_field(value, spin2), spin2, lmax2, parameters, real)
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim == 2):
        return _rows(value, spin2, lmax2, parameters, real)
    if callable(value):
        try:
            function = Function(value, *span)
        except (TypeError, ValueError) as error:
            raise InputError(f"cannot use the callable on arrays of angles: {error}") from error
        return function, function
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


def _row(row: Any, spin2: int, lmax2: int, parameters: Mapping[str, float]) -> tuple[tuple[int, int], complex]:
    if not isinstance(row, list | tuple | np.ndarray) or len(row) not in (3, 4):
        raise InputError("a row is [l, m, real] or [l, m, real, imaginary], and rows go in a list: [[0, 0, 1.5]]")
    l2, m2 = doubled(row[0], "l"), doubled(row[1], "m")
    check_harmonic(spin2, l2, m2, lmax2)
    return (l2, m2), complex(*(number(part, parameters) for part in row[2:]))


def _rows(rows: Any, spin2: int, lmax2: int, parameters: Mapping[str, float], real: bool) -> tuple[object, Source]:
    modes: dict[tuple[int, int], complex] = {}
    for position, row in enumerate(rows, start=1):
        try:
            mode, amplitude = _row(row, spin2, lmax2, parameters)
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

"""The operations of a formula on arrays, and the derivative of each function."""

import math
import operator
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from parswsh.arrays import Reals

_ERF_NODES_PER_UNIT, _ERF_SATURATES, _ERF_ORDER = 128, 6, 7


@cache
def _erf_series() -> Reals:
    """Taylor coefficients [order, node], from erf⁽ⁿ⁺¹⁾(x) = (-1)ⁿ Hₙ(x) erf'(x) with Hermite's Hₙ."""
    x = np.arange(_ERF_NODES_PER_UNIT * _ERF_SATURATES + 1) / _ERF_NODES_PER_UNIT
    rows, previous, derivative = (
        [np.array([math.erf(node) for node in x])],
        0 * x,
        2 / math.sqrt(math.pi) * np.exp(-x * x),
    )
    for n in range(_ERF_ORDER):
        rows.append(derivative / math.factorial(n + 1))
        previous, derivative = derivative, -2 * (x * derivative + n * previous)
    return np.array(rows)


def _erf(x: Any) -> Any:
    if np.iscomplexobj(x):
        if not x.imag.any():
            return _erf(x.real)
        import mpmath  # type: ignore[import-untyped]

        return np.vectorize(lambda z: complex(mpmath.erf(z)) if abs(z) < 1e6 else np.nan, [complex])(x.astype(complex))
    if not x.ndim:
        return np.float64(math.erf(x))
    size = np.fmin(np.abs(x), _ERF_SATURATES).astype(float)
    nearest = np.rint(size * _ERF_NODES_PER_UNIT)
    offset, index, total = size - nearest / _ERF_NODES_PER_UNIT, nearest.astype(np.intp), np.zeros(x.shape)
    for row in _erf_series()[::-1]:
        total *= offset
        total += row.take(index)
    return total * np.sign(x)


def ordered_part(x: Any) -> Any:
    """A value that is to be compared with another. A truly complex one has no order, and gives NaN."""
    if x.dtype.kind != "c":
        return x
    return np.where(np.abs(x.imag) <= 1e-13 * np.maximum(np.abs(x.real), 1), x.real, np.nan)[()]


def _sech_squared(x: Any) -> Any:
    decay = np.exp(-2 * x * np.copysign(1, x.real))
    return 4 * decay / (1 + decay) ** 2


#: By the names that a tree uses. The last two appear only in derivatives.
OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "**": operator.pow,
    "negative": lambda x: -1.0 * x,  # which leaves an imaginary 0 on the upper side of a branch cut
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "log", "log10")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{name: getattr(np, name) for name in ("sqrt", "real", "imag", "conj")},
    "abs": abs,
    "erf": _erf,
    "sign": lambda x: np.sign(ordered_part(x)),
    "heaviside": lambda x: (np.sign(ordered_part(x)) + 1) / 2,
    "min": lambda a, b: np.minimum(ordered_part(a), ordered_part(b)),
    "max": lambda a, b: np.maximum(ordered_part(a), ordered_part(b)),
    "sech²": _sech_squared,
    "phase": lambda x: x / (abs(x) + (x == 0)),
}

#: The derivative of each analytic function at x, where its value is y. `f(name, x)` applies another function, so
#: that one rule serves both to build the tree of a derivative and to follow round-off through numbers. Constants
#: are written with it too, so that they can be computed to any number of digits.
SLOPES: dict[str, Callable[[Callable[[str, Any], Any], Any, Any], Any]] = {
    "sin": lambda f, x, y: f("cos", x),
    "cos": lambda f, x, y: -f("sin", x),
    "tan": lambda f, x, y: 1 + y * y,
    "asin": lambda f, x, y: 1 / f("sqrt", (1 - x) * (1 + x)),
    "acos": lambda f, x, y: -1 / f("sqrt", (1 - x) * (1 + x)),
    "atan": lambda f, x, y: 1 / (1 + x * x),
    "sinh": lambda f, x, y: f("cosh", x),
    "cosh": lambda f, x, y: f("sinh", x),
    "tanh": lambda f, x, y: f("sech²", x),
    "asinh": lambda f, x, y: 1 / f("sqrt", 1 + x * x),
    "acosh": lambda f, x, y: 1 / (f("sqrt", x - 1) * f("sqrt", x + 1)),
    "atanh": lambda f, x, y: 1 / ((1 - x) * (1 + x)),
    "exp": lambda f, x, y: y,
    "log": lambda f, x, y: 1 / x,
    "log10": lambda f, x, y: 1 / x / f("log", 10.0),
    "sqrt": lambda f, x, y: 0.5 / y,
    "erf": lambda f, x, y: f("exp", -(x * x)) / f("sqrt", f("atan", 1.0)),
    "sech²": lambda f, x, y: -2 * y * f("tanh", x),
}

#: Functions that jump, and those whose slope jumps, where their argument (or a - b) changes sign.
STEPS, KINKS = ("heaviside", "sign"), ("abs", "min", "max")

#: Functions that continue to their principal complex branch where a real argument is negative.
BRANCHED = ("sqrt", "log", "log10", "**")

#: Functions that are NaN for a real argument outside these ends.
DOMAINS = {"asin": (-1, 1), "acos": (-1, 1), "atanh": (-1, 1), "acosh": (1, math.inf)}


def principal(name: str, *arguments: Any) -> Any:
    """An operation, real for real arguments where it can be, and on its principal branch where it cannot."""
    result = OPERATIONS[name](*arguments)
    if name in BRANCHED and result.dtype.kind == "f" and (outside := np.isnan(result) & (arguments[0] < 0)).any():
        return np.where(outside, OPERATIONS[name](arguments[0] + 0j, *arguments[1:]), result)[()]
    return result


def domain_error(name: str, *arguments: Any) -> str | None:
    """What is wrong with some finite numbers as the arguments of a function, if it is not defined for them."""
    if name in DOMAINS and np.isreal(x := arguments[0]) and not DOMAINS[name][0] <= x.real <= DOMAINS[name][1]:
        return f"{name} is given {x.real:.15g}, outside its domain [{DOMAINS[name][0]}, {DOMAINS[name][1]}]"
    if name in (*STEPS, "min", "max") and any(np.isnan(ordered_part(argument)) for argument in arguments):
        return f"{name} is given a complex number, but needs a real one"
    return None

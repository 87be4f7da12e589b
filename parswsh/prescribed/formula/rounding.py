"""Arithmetic that carries a running bound on its round-off, in units of the precision's epsilon."""

from typing import Any

import numpy as np

from parswsh.prescribed.formula.expression import Node, is_constant
from parswsh.prescribed.formula.functions import BRANCHED, DOMAINS, SLOPES, STEPS, principal

EPSILON = float(np.finfo(float).eps)
LONG_EPSILON = float(np.finfo(np.longdouble).eps)

#: Values, and a bound on their error.
Bounded = tuple[Any, Any]
#: (m, its error, s) for the number m eˢ, which cannot overflow.
Scaled = tuple[Any, Any, Any]

#: An exponential beyond e to this power keeps its exponent apart.
_LARGEST_EXPONENT = 100
#: What an exponential loses as it underflows: the least normal number, since errors are in epsilons.
_UNDERFLOW = 1e-307
#: An argument above this size is large: its own last digit moves the function by more than a few of the function's.
_LARGE_ARGUMENT = 4
#: These are computed in double precision, whatever their argument has.
_ONLY_DOUBLE = ("erf", "erfc")


def transform_error(values: Any) -> Any:
    """The error of values that come from a sum of modes. It follows the size of the field, in whatever units."""
    sizes = abs(values)
    return sizes + np.max(sizes, initial=0)


def bounded(node: Node, inputs: list[Bounded], epsilon: float, forgiving: bool = True) -> Bounded:
    """One operation, with the error that it inherits and adds.

    If `forgiving`, what the last digit of a large argument causes is not counted: cos(500 t) cannot be better.
    """
    name = node.name
    a, error_a = inputs[0]
    b, error_b = inputs[-1]
    if name in ("asin", "acos", "acosh", "sqrt") and np.isrealobj(a):
        return _up_to_an_edge(name, a, error_a, epsilon)
    value = principal(name, *(value for value, _ in inputs))
    size = abs(value)

    # Operations of two arguments.
    if name in ("+", "-"):
        return value, error_a + error_b + size
    if name in ("min", "max"):
        # Only the error of the one that is chosen counts, so that max(0, u) is exact where it clips.
        is_close = ~(abs(a - b) > epsilon * (error_a + error_b))
        return value, np.where(is_close, error_a + error_b, np.where(value == a.real, error_a, error_b))
    if name == "*":
        error = abs(a) * error_b + (abs(b) + epsilon * error_b) * error_a + size
        for argument, (factor, _) in zip(node.arguments, inputs, strict=True):
            if argument.name == "heaviside":  # what is switched off need not be defined
                value = np.where(factor == 0, 0, value)[()]
                error = np.where(factor == 0, 0, error)
        return value, error
    if name == "/":
        return value, (error_a + size * error_b) / abs(b) + size
    if name == "**":
        slope = abs(b) * (abs(a) + epsilon * error_a) ** (b.real - 1)
        error = np.where(error_a == 0, 0, slope * error_a) + size
        if not is_constant(node.arguments[1]):
            error = error + size * abs(np.log(abs(a))) * error_b
        return value, error
    if name == "atan2":
        inherited = abs(b) * error_a + abs(a) * error_b
        return value, np.where(inherited == 0, 0, inherited / (abs(a) ** 2 + abs(b) ** 2)) + size

    # Functions that are exact, or that only pass the error on.
    if name in (*STEPS, "phase"):
        return value, 0 * size
    if name not in SLOPES:
        return value, error_a

    # Analytic functions.
    if forgiving and name not in (*BRANCHED, *DOMAINS):
        error_a = error_a / np.maximum(1, abs(a) / _LARGE_ARGUMENT)
    inherited = np.where(error_a == 0, 0, abs(SLOPES[name](principal, a, value)) * error_a)
    own = size * (EPSILON / epsilon if name in _ONLY_DOUBLE else 1)
    underflow = _UNDERFLOW if name == "exp" and epsilon == EPSILON else 0
    return value, inherited + own + underflow


def _up_to_an_edge(name: str, a: Any, error: Any, epsilon: float) -> Bounded:
    """A function that goes as a square root at the edge of its domain. What is outside only by its error is on it."""
    inside = np.clip(a, *DOMAINS.get(name, (0, np.inf)))
    a = np.where(abs(inside - a) <= epsilon * error, inside, a)[()]
    value = principal(name, a)
    inherited = np.minimum(abs(SLOPES[name](principal, a, value)) * error, 2 * np.sqrt(error / epsilon))
    return value, np.where(error == 0, 0, inherited) + abs(value)


def unscaled(number: Scaled, scale: Any = 0) -> Bounded:
    """The same number as a multiple of e to another power."""
    value, error, own = number
    factor = np.exp(np.longdouble(own - scale))
    return np.where(value == 0, 0, value * factor)[()], np.where(error == 0, 0, error * factor)


def scaled(node: Node, inputs: list[Scaled]) -> Scaled:
    """One operation in long double, with the exponents of large and small exponentials kept apart."""
    name = node.name
    a, _, scale_a = inputs[0]
    b, _, scale_b = inputs[-1]
    mantissas = [(value, error) for value, error, _ in inputs]
    if name in ("exp", "sinh", "cosh") or (name == "**" and is_constant(node.arguments[0])):
        return _exponential(node, [unscaled(number) for number in inputs])
    if not (np.any(scale_a) or np.any(scale_b)) or name in (*STEPS, "phase"):
        return *bounded(node, mantissas, LONG_EPSILON), 0

    # Terms are brought to the scale of the larger, unless that one is zero.
    if name in ("+", "-", "min", "max"):
        scale: Any = np.where(b == 0, scale_a, np.maximum(scale_a, scale_b))
        scale = np.where(a == 0, scale_b, scale)
        return *bounded(node, [unscaled(number, scale) for number in inputs], LONG_EPSILON), scale
    if name in ("log", "log10"):
        value, error = bounded(node, mantissas, LONG_EPSILON)
        return value + scale_a * principal(name, np.exp(np.longdouble(1))), error + abs(scale_a), 0

    # These act on the mantissa and on the scale separately.
    scales = {"*": scale_a + scale_b, "/": scale_a - scale_b, "sqrt": scale_a / 2}
    scales |= dict.fromkeys(("negative", "abs", "real", "imag", "conj"), scale_a)
    if name == "**" and is_constant(node.arguments[1]) and node.arguments[1].real:
        scales[name] = scale_a * b
    if name in scales:
        return *bounded(node, mantissas, LONG_EPSILON), scales[name]
    return *bounded(node, [unscaled(number) for number in inputs], LONG_EPSILON), 0


def _exponential(node: Node, inputs: list[Bounded]) -> Scaled:
    """exp, sinh, cosh or a power of a constant. Far from 0, each is a multiple of one exponential."""
    value, error = bounded(node, inputs, LONG_EPSILON)
    argument, argument_error = inputs[-1]
    exponent = argument
    multiple: Any = 1
    if node.name == "**":
        exponent = argument * principal("log", inputs[0][0])
    elif node.name != "exp":
        side = np.copysign(1, argument.real)
        exponent = side * argument
        multiple = side / 2 if node.name == "sinh" else 1 / 2
    is_far = np.isfinite(exponent) & (abs(exponent.real) > _LARGEST_EXPONENT)
    scale = np.where(is_far, exponent.real, 0)
    value = np.where(is_far, multiple * np.exp(exponent - scale), value)[()]
    error = np.where(is_far, 1 + _LARGE_ARGUMENT * argument_error / abs(argument), error)
    return value, error, scale


def is_steep(node: Node) -> bool:
    """Whether an operation, or its slope, is infinite for some argument."""
    if node.name == "/":
        return not is_constant(node.arguments[1])
    if node.name == "**":
        return not is_constant(node.arguments[0]) and (node.whole_power or -1) < 0
    return node.name in (*DOMAINS, *BRANCHED, "tan")


def magnifies_round_off(nodes: list[Node]) -> bool:
    """Whether digits that one operation may cancel can be magnified by another, as in (1 - cos t)/t²."""
    lossy: set[Node] = set()
    unbounded: set[Node] = set()
    for node in nodes:
        if is_constant(node) or not node.arguments:
            continue
        name = node.name
        a = node.arguments[0]
        b = node.arguments[-1]
        rounded = not {a.name, b.name} <= {"t", "theta", "phi", "number"}
        if (
            (is_steep(node) and (a in lossy or b in lossy or (name in DOMAINS and rounded)))
            or (name == "/" and b.name == "exp")  # which loses its digits as it underflows
            or (name in ("+", "-") and a in unbounded and b in unbounded)
            or (name == "*" and ((a in lossy and b in unbounded) or (b in lossy and a in unbounded)))
        ):
            return True
        if is_steep(node) or a in unbounded or b in unbounded:
            unbounded.add(node)
        if a in lossy or b in lossy or (rounded and name in ("+", "-", "sin", "cos", "tan", "log", "log10")):
            lossy.add(node)
    return False

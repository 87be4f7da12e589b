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


def bounded(node: Node, inputs: list[Bounded], epsilon: float, forgiving: bool = True) -> Bounded:
    """One operation, with the error that it inherits and adds.

    If `forgiving`, what the last digit of a large argument causes is not counted: cos(500 t) cannot be better.
    """
    name, (a, error_a), (b, error_b) = node.name, inputs[0], inputs[-1]
    if name in ("asin", "acos", "acosh", "sqrt") and np.isrealobj(a):
        return _up_to_an_edge(name, a, error_a, epsilon)
    value = principal(name, *(value for value, _ in inputs))
    size = abs(value)
    if name in ("+", "-", "min", "max"):
        return value, error_a + error_b + size
    if name == "*":
        error = abs(a) * error_b + (abs(b) + epsilon * error_b) * error_a + size
        for argument, (factor, _) in zip(node.arguments, inputs, strict=True):
            if argument.name == "heaviside":  # what is switched off need not be defined
                value, error = np.where(factor == 0, 0, value)[()], np.where(factor == 0, 0, error)
        return value, error
    if name == "/":
        return value, (error_a + size * error_b) / abs(b) + size
    if name == "**":
        slope = abs(b) * (abs(a) + epsilon * error_a) ** (b.real - 1)
        error = np.where(error_a == 0, 0, slope * error_a) + size
        return value, error if is_constant(node.arguments[1]) else error + size * abs(np.log(abs(a))) * error_b
    if name not in SLOPES:
        return value, 0 * size if name in (*STEPS, "phase") else error_a
    if forgiving and name not in (*BRANCHED, *DOMAINS):
        error_a = error_a / np.maximum(1, abs(a) / 4)
    error = np.where(error_a == 0, 0, abs(SLOPES[name](principal, a, value)) * error_a)
    underflow = 1e-307 if name == "exp" and epsilon == EPSILON else 0
    return value, error + size * (EPSILON / epsilon if name == "erf" else 1) + underflow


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
    name, (a, _, scale_a), (b, _, scale_b) = node.name, inputs[0], inputs[-1]
    plain = [(value, error) for value, error, _ in inputs]
    if name in ("exp", "sinh", "cosh") or (name == "**" and is_constant(node.arguments[0])):
        return _exponential(node, [unscaled(number) for number in inputs])
    if not (np.any(scale_a) or np.any(scale_b)) or name in (*STEPS, "phase"):
        return *bounded(node, plain, LONG_EPSILON), 0
    if name in ("+", "-", "min", "max"):
        scale = np.where(a == 0, scale_b, np.where(b == 0, scale_a, np.maximum(scale_a, scale_b)))
        return *bounded(node, [unscaled(number, scale) for number in inputs], LONG_EPSILON), scale
    if name in ("log", "log10"):
        value, error = bounded(node, plain, LONG_EPSILON)
        return value + scale_a * principal(name, np.exp(np.longdouble(1))), error + abs(scale_a), 0
    scales = {"*": scale_a + scale_b, "/": scale_a - scale_b, "sqrt": scale_a / 2}
    scales |= dict.fromkeys(("negative", "abs", "real", "imag", "conj"), scale_a)
    if name == "**" and is_constant(node.arguments[1]) and node.arguments[1].real:
        scales[name] = scale_a * b
    if name in scales:
        return *bounded(node, plain, LONG_EPSILON), scales[name]
    return *bounded(node, [unscaled(number) for number in inputs], LONG_EPSILON), 0


def _exponential(node: Node, inputs: list[Bounded]) -> Scaled:
    value, error = bounded(node, inputs, LONG_EPSILON)
    power, power_error = inputs[-1]
    sign: Any = 1
    if node.name == "**":
        power = power * principal("log", inputs[0][0])
    elif node.name != "exp":
        side = np.copysign(1, power.real)
        power, sign = side * power, (side if node.name == "sinh" else 1) / 2
    is_far = np.isfinite(power) & (abs(power.real) > _LARGEST_EXPONENT)
    scale = np.where(is_far, power.real, 0)
    far_error = 1 + 4 * power_error / abs(inputs[-1][0])
    return np.where(is_far, sign * np.exp(power - scale), value)[()], np.where(is_far, far_error, error), scale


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
        name, a, b = node.name, node.arguments[0], node.arguments[-1]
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

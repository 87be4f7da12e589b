"""The values of a tree's leaves, and those of all its nodes in plain floating point."""

from collections.abc import Callable
from typing import Any

import numpy as np

from parswsh.harmonics.wigner import harmonic
from parswsh.prescribed.formula.expression import FIELD_LEAVES, Node, in_order, is_constant
from parswsh.prescribed.formula.functions import principal
from parswsh.prescribed.formula.rounding import EPSILON, Bounded, transform_error

#: (t, θ, φ), which broadcast against each other.
Point = tuple[Any, Any, Any]

#: A number that is a whole multiple of one over this, such as 0.25, is taken to be exact.
_EXACT_DENOMINATOR = 1024

_VARIABLES: dict[str, Callable[[Any, Any, Any], Any]] = {
    "t": lambda t, theta, phi: t,
    "theta": lambda t, theta, phi: theta,
    "phi": lambda t, theta, phi: phi,
    "x": lambda t, theta, phi: np.sin(theta) * np.cos(phi),
    "y": lambda t, theta, phi: np.sin(theta) * np.sin(phi),
    "z": lambda t, theta, phi: np.cos(theta),
}


def leaf_value(node: Node, t: Any, theta: Any, phi: Any) -> Any:
    """The values of a leaf that is not constant."""
    if node.name in _VARIABLES:
        return _VARIABLES[node.name](t, theta, phi)
    if node.name in FIELD_LEAVES:
        values_at = node.label.rate_at_times if node.name == "rate" else node.label.at_times
        return values_at(*(np.asarray(axis, dtype=float) for axis in (t, theta, phi))).real
    spin2, l2, m2 = node.label
    values = harmonic(spin2 / 2, l2 / 2, m2 / 2, theta, phi if m2 else 0.0)
    return values.real if node.real else values


def bounded_leaf(node: Node, point: Point, precision: Any) -> Bounded:
    """The values of a leaf or a constant in double or long double precision, with their error in its epsilons."""
    if is_constant(node):
        value = node.constant if precision is np.float64 else _written_value(node, precision)
        is_exact = np.round(value * _EXACT_DENOMINATOR) == value * _EXACT_DENOMINATOR
        return value, 0.0 if is_exact else abs(value)
    value = leaf_value(node, *point)
    in_double = EPSILON / np.finfo(precision).eps
    if node.name in FIELD_LEAVES:
        return value, transform_error(value) * in_double
    if node.name == "Y":
        return value, (1 + abs(value)) * in_double
    return value, abs(value) if node.name in ("x", "y", "z") else 0.0


def _written_value(node: Node, precision: Any) -> Any:
    """A number means the decimal that was written, and not the nearest double."""
    if node.name == "pi":
        return 4 * np.arctan(precision(1))
    real = precision(repr(float(node.constant.real)))
    return real if node.real else real + 1j * precision(repr(float(node.constant.imag)))


@np.errstate(all="ignore")
def every_value(root: Node, point: Point, known: dict[Node, Any] | None = None) -> dict[Node, Any]:
    """The value of each node, just as floating point gives it. The arguments of a node come before it.

    Those that are `known` at the same points are not computed again.
    """
    values = dict(known or {})
    for node in in_order(root):
        if node in values:
            continue
        if is_constant(node):
            values[node] = node.constant
        elif node.arguments:
            values[node] = principal(node.name, *(values[argument] for argument in node.arguments))
        else:
            values[node] = leaf_value(node, *point)
    return values


def plain_value(root: Node, point: Point) -> Any:
    """The value of a tree, just as floating point gives it."""
    return every_value(root, point)[root]

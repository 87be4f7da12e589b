"""A formula's exact derivative in t, and the degree that its form proves."""

import math
from typing import Any

import numpy as np

from parswsh.prescribed.formula.expression import ONE, ZERO, Node, apply, in_order, is_constant, leaf
from parswsh.prescribed.formula.functions import SLOPES, STEPS, principal


def derivative(root: Node) -> Node:
    """The derivative in t. A jump contributes nothing, and at a kink it is the mean of the two sides."""
    rates: dict[Node, Node] = {}
    for node in in_order(root, lambda node: not node.timed):
        if not node.timed:
            rates[node] = ZERO
        elif node.arguments:
            rates[node] = _chain_rule(node, rates[node.arguments[0]], rates[node.arguments[-1]])
        else:
            rates[node] = ONE if node.name == "t" else leaf("rate", node.label)
    return rates[root]


def _chain_rule(node: Node, da: Node, db: Node) -> Node:
    """The derivative of an operation on a, or on a and b, from the derivatives of those."""
    a = node.arguments[0]
    b = node.arguments[-1]
    match node.name:
        case "+":
            return da + db
        case "-":
            return da - db
        case "*":
            return da * b + a * db
        case "/":
            return (da - node * db) / b
        case "**":
            lowered = a if b.constant == 2 else apply("**", a, b - 1)
            through_base = ZERO if b.constant == 0 else b * lowered * da
            return through_base + node * (apply("log", a) * db)
        case "atan2":
            return (b * da - a * db) / (a * a + b * b)
        case "negative" | "real" | "imag" | "conj":
            return apply(node.name, da)
        case "abs":
            return apply("real", apply("conj", apply("phase", a)) * da)
        case "min" | "max":
            lead = a - b if node.name == "max" else b - a
            return apply("heaviside", lead) * da + apply("heaviside", -lead) * db
        case "heaviside" | "sign":
            return ZERO
    rate: Node = SLOPES[node.name](apply, a, node) * da
    return rate


def is_linear(root: Node) -> bool:
    """Whether it is a(x) + t b(x)."""
    jumps = any(node.timed and node.name in (*STEPS, "atan2") for node in in_order(root))
    return not jumps and not derivative(root).timed


def degree_bound(root: Node) -> float:
    """A bound on the frequencies in θ and φ, which is infinite unless it is a trigonometric polynomial."""
    degrees: dict[Node, float] = {}
    slopes: dict[Node, Any] = {}
    with np.errstate(all="ignore"):
        for node in in_order(root, lambda node: not node.spatial):
            slopes[node] = _angle_slopes(node, slopes) if node.spatial else np.zeros(2)
            degrees[node] = _degree(node, degrees, slopes) if node.spatial else 0
    return degrees[root]


def _angle_slopes(node: Node, known: dict[Node, Any]) -> Any:
    """(a, b) if it is a θ + b φ + c(t) for constants a and b, and otherwise NaN."""
    if node.name in ("theta", "phi"):
        return np.array([node.name == "theta", node.name == "phi"], dtype=float)
    if node.name in ("+", "-", "negative"):
        return principal(node.name, *(known[argument] for argument in node.arguments))
    if node.name in ("*", "/"):
        a, b = node.arguments
        if is_constant(b):
            return principal(node.name, known[a], b.constant)
        if is_constant(a) and node.name == "*":
            return a.constant * known[b]
    return np.full(2, np.nan)


def _degree(node: Node, known: dict[Node, float], slopes: dict[Node, Any]) -> float:
    """The bound for one node, from those of its arguments."""
    inner = [known[argument] for argument in node.arguments]
    power = node.whole_power or 0
    match node.name:
        case "x" | "y" | "z":
            return 1
        case "Y":
            return float(node.label[1] / 2)
        case "random":
            return float(node.label.degree)
        case "+" | "-" | "negative" | "real" | "imag" | "conj":
            return max(inner)
        case "*":
            return sum(inner)
        case "/" if not node.arguments[1].spatial:
            return inner[0]
        case "**" if power > 0:
            return inner[0] * power
        case "sin" | "cos" | "exp":
            frequencies2 = 2 * slopes[node.arguments[0]] / (1j if node.name == "exp" else 1)
            if (frequencies2 == np.round(frequencies2.real)).all():
                return float(np.abs(frequencies2).max() / 2)
    return math.inf

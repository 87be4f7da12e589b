"""The tree of a formula, its exact derivative in t, and what its form proves.

Equal subtrees are one object, so `is` compares formulas and nothing is computed twice. A sum of thousands of terms
is a tree as deep, so nothing recurses: each pass walks the list that `in_order` gives.
"""

from __future__ import annotations

import math
import zlib
from collections.abc import Callable, Container
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from parswsh.harmonics.wigner import harmonic
from parswsh.prescribed.formula.functions import BRANCHED, SLOPES, STEPS, principal

#: The functions that a user may write, each with the operation that it names.
FUNCTIONS = {name: name for name in (*SLOPES, "abs", "real", "imag", "conj", "min", "max", *STEPS) if name.isascii()}
FUNCTIONS |= {f"arc{name[1:]}": name for name in ("asin", "acos", "atan", "asinh", "acosh", "atanh")} | {"ln": "log"}

VARIABLES = ("t", "theta", "phi", "x", "y", "z")


class Node:
    """An operation on `arguments`, or a leaf. Make one with `number`, `leaf`, `apply` or the operators.

    The leaves are "number" and "pi"; the `VARIABLES`; "Y", whose `label` is the doubled (s, l, m); and "place", a
    coordinate of a surface, whose `label` is the static source that gives it.
    """

    def __init__(self, name: str, arguments: tuple[Node, ...], label: Any) -> None:
        self.name, self.arguments, self.label = name, arguments, label
        self.timed: bool = name == "t" or any(argument.timed for argument in arguments)
        self.spatial: bool = (
            name in VARIABLES[1:]
            or name == "place"
            or (name == "Y" and label[1] > 0)
            or any(argument.spatial for argument in arguments)
        )
        #: Its value, if it depends on nothing. The arguments are kept, to compute it again with more digits.
        self.constant: Any = None if self.timed or self.spatial else self._folded()
        #: Orders nodes in the same way on every rank.
        self.signature: int = zlib.crc32(
            repr((name, None if name == "place" else label, [a.signature for a in arguments])).encode()
        )
        #: Whether its form shows it to be real.
        self.real: bool = self._is_real()

    def _folded(self) -> Any:
        if self.arguments:
            with np.errstate(all="ignore"):
                return np.asarray(principal(self.name, *(argument.constant for argument in self.arguments)))[()]
        if self.name == "Y":
            return harmonic(0, 0, 0, 0.0, 0.0)
        return np.asarray(math.pi if self.name == "pi" else self.label)[()]

    def _is_real(self) -> bool:
        if self.constant is not None:
            return bool(np.isrealobj(self.constant))
        if self.name == "Y":
            return bool(self.label[2] == 0)
        if self.name in BRANCHED and self.whole_power is None:
            return False
        return self.name in ("abs", "real", "imag") or all(argument.real for argument in self.arguments)

    @property
    def whole_power(self) -> int | None:
        """n, if it is something to the power of a constant integer n."""
        exponent = self.arguments[1].constant if self.name == "**" else None
        if exponent is None or not abs(exponent) < 1e15 or exponent != round(exponent.real):
            return None
        return int(exponent.real)

    @property
    def mixed(self) -> bool:
        return self.timed and self.spatial

    def __add__(self, other: Node | float) -> Node:
        other = _node(other)
        return self if other is ZERO else other if self is ZERO else apply("+", self, other)

    def __sub__(self, other: Node | float) -> Node:
        other = _node(other)
        return self if other is ZERO else -other if self is ZERO else apply("-", self, other)

    def __mul__(self, other: Node | float) -> Node:
        other = _node(other)
        if ZERO in (self, other):
            return ZERO
        return self if other is ONE else other if self is ONE else apply("*", self, other)

    def __truediv__(self, other: Node | float) -> Node:
        other = _node(other)
        return self if other is ONE or self is ZERO else apply("/", self, other)

    def __neg__(self) -> Node:
        return self if self is ZERO else apply("negative", self)

    def __rsub__(self, other: float) -> Node:
        return number(other) - self

    def __rtruediv__(self, other: float) -> Node:
        return number(other) / self

    __radd__, __rmul__ = __add__, __mul__


_MADE: WeakValueDictionary[object, Node] = WeakValueDictionary()


def _made(name: str, arguments: tuple[Node, ...], label: Any) -> Node:
    key = name, tuple(map(id, arguments)), repr(label) if name == "number" else label
    if (node := _MADE.get(key)) is None:
        node = _MADE[key] = Node(name, arguments, label)
    return node


def leaf(name: str, label: Any = None) -> Node:
    return _made(name, (), label)


def number(value: complex) -> Node:
    return leaf("number", complex(value) if isinstance(value, complex) else float(value))


def apply(name: str, *arguments: Node | float) -> Node:
    return _made(name, tuple(map(_node, arguments)), None)


def _node(value: Node | float) -> Node:
    return value if isinstance(value, Node) else number(value)


ZERO, ONE = number(0), number(1)


def in_order(root: Node, is_leaf: Callable[[Node], bool] = lambda node: False) -> list[Node]:
    """Every node once, after its arguments. It does not look inside those for which `is_leaf` holds."""
    done: dict[Node, None] = {}
    waiting = [root]
    while waiting:
        node = waiting[-1]
        if missing := [] if is_leaf(node) else [argument for argument in node.arguments if argument not in done]:
            waiting.extend(reversed(missing))
        else:
            done[waiting.pop()] = None
    return list(done)


#: A node as its name, the rows of its arguments, and its label.
Row = tuple[str, list[int], Any]


def flattened(root: Node) -> list[Row]:
    rows = {node: row for row, node in enumerate(in_order(root))}
    return [(node.name, [rows[argument] for argument in node.arguments], node.label) for node in rows]


def unflattened(rows: list[Row]) -> Node:
    nodes: list[Node] = []
    for name, arguments, label in rows:
        nodes.append(_made(name, tuple(nodes[row] for row in arguments), label))
    return nodes[-1]


def is_constant(node: Node) -> bool:
    return node.constant is not None


def contains(root: Node, names: Container[str]) -> bool:
    return any(node.name in names for node in in_order(root, is_constant) if not is_constant(node))


def substituted(root: Node, new: dict[Node, Node], build: Callable[..., Node] = apply) -> Node:
    """The tree with some nodes replaced, and those above them made anew by `build`."""
    new = dict(new)
    for node in in_order(root, new.__contains__):
        if node not in new and any(argument in new for argument in node.arguments):
            new[node] = build(node.name, *(new.get(argument, argument) for argument in node.arguments))
    return new.get(root, root)


def derivative(root: Node) -> Node:
    """The derivative in t. A jump contributes nothing, and at a kink it is the mean of the two sides."""
    rates: dict[Node, Node] = {}
    for node in in_order(root, lambda node: not node.timed):
        rates[node] = _rate(node, *(rates[argument] for argument in node.arguments)) if node.timed else ZERO
    return rates[root]


def _rate(node: Node, da: Node = ZERO, db: Node = ZERO) -> Node:
    a, b = (*node.arguments, ZERO, ZERO)[:2]
    match node.name:
        case "t":
            return ONE
        case "+":
            return da + db
        case "-":
            return da - db
        case "*":
            return da * b + a * db
        case "/":
            return (da - node * db) / b
        case "**":
            through_base = ZERO if b.constant == 0 else b * (a if b.constant == 2 else apply("**", a, b - 1)) * da
            return through_base + node * (apply("log", a) * db)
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
    return not derivative(root).timed and not any(node.timed and node.name in STEPS for node in in_order(root))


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
    inner = [known[argument] for argument in node.arguments]
    match node.name:
        case "x" | "y" | "z":
            return 1
        case "Y":
            return float(node.label[1] / 2)
        case "+" | "-" | "negative" | "real" | "imag" | "conj":
            return max(inner)
        case "*":
            return sum(inner)
        case "/" if not node.arguments[1].spatial:
            return inner[0]
        case "**" if (power := node.whole_power or 0) > 0:
            return inner[0] * power
        case "sin" | "cos" | "exp":
            frequencies = 2 * slopes[node.arguments[0]] / (1j if node.name == "exp" else 1)
            if (frequencies == np.round(frequencies.real)).all():
                return float(np.abs(frequencies).max() / 2)
    return math.inf

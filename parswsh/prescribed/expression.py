"""The tree of a formula: its values, its exact derivatives, and a bound on its degree."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable

import numpy as np

from parswsh.arrays import Reals
from parswsh.harmonics.wigner import harmonic
from parswsh.prescribed.sources import Values

#: A value with its derivative, which is None where it vanishes identically.
Dual = tuple[Values, Values | None]
Point = tuple[float, Reals, Reals]


def _principal(function: Callable[[Values], Values]) -> Callable[[Values], Values]:
    """Real for real arguments where it can be, and the principal branch where it cannot."""

    def extended(x: Values) -> Values:
        result = function(x)
        return function(x + 0j) if np.isrealobj(x) and np.isnan(result).any() else result

    return extended


_sqrt, _log = _principal(np.sqrt), _principal(np.log)

#: Each function, and its differential at x along dx.
FUNCTIONS: dict[str, tuple[Callable[[Values], Values], Callable[[Values, Values], Values]]] = {
    "sin": (np.sin, lambda x, dx: np.cos(x) * dx),
    "cos": (np.cos, lambda x, dx: -np.sin(x) * dx),
    "tan": (np.tan, lambda x, dx: dx / np.cos(x) ** 2),
    "asin": (np.arcsin, lambda x, dx: dx / np.sqrt(1 - x**2)),
    "acos": (np.arccos, lambda x, dx: -dx / np.sqrt(1 - x**2)),
    "atan": (np.arctan, lambda x, dx: dx / (1 + x**2)),
    "sinh": (np.sinh, lambda x, dx: np.cosh(x) * dx),
    "cosh": (np.cosh, lambda x, dx: np.sinh(x) * dx),
    "tanh": (np.tanh, lambda x, dx: dx / np.cosh(x) ** 2),
    "asinh": (np.arcsinh, lambda x, dx: dx / np.sqrt(x**2 + 1)),
    "acosh": (np.arccosh, lambda x, dx: dx / np.sqrt(x**2 - 1)),
    "atanh": (np.arctanh, lambda x, dx: dx / (1 - x**2)),
    "exp": (np.exp, lambda x, dx: np.exp(x) * dx),
    "log": (_log, lambda x, dx: dx / x),
    "log10": (lambda x: _log(x) / math.log(10), lambda x, dx: dx / x / math.log(10)),
    "sqrt": (_sqrt, lambda x, dx: dx / (2 * _sqrt(x))),
    "abs": (np.abs, lambda x, dx: np.real(np.conj(x) * dx) / np.where(x == 0, 1, np.abs(x))),
    "real": (np.real, lambda x, dx: np.real(dx)),
    "imag": (np.imag, lambda x, dx: np.imag(dx)),
    "conj": (np.conj, lambda x, dx: np.conj(dx)),
}
FUNCTIONS |= {f"arc{name[1:]}": FUNCTIONS[name] for name in ("asin", "acos", "atan", "asinh", "acosh", "atanh")}
FUNCTIONS["ln"] = FUNCTIONS["log"]

VARIABLES: dict[str, Callable[[float, Reals, Reals], Values]] = {
    "t": lambda t, theta, phi: np.asarray(t, dtype=float),
    "theta": lambda t, theta, phi: theta,
    "phi": lambda t, theta, phi: phi,
    "x": lambda t, theta, phi: np.sin(theta) * np.cos(phi),
    "y": lambda t, theta, phi: np.sin(theta) * np.sin(phi),
    "z": lambda t, theta, phi: np.cos(theta),
}


def _total(terms: Iterable[Values | None]) -> Values | None:
    present = [term for term in terms if term is not None]
    return sum(present[1:], present[0]) if present else None


class Node(ABC):
    def __init__(self, *children: "Node") -> None:
        self.children = children
        self.timed: bool = any(child.timed for child in children)
        self.spatial: bool = any(child.spatial for child in children)

    @abstractmethod
    def evaluate(self, point: Point, with_rate: bool) -> Dual:
        """The value, and on request the derivative in t."""

    def degree(self) -> float:
        """A bound on the frequencies in θ and φ, which is infinite unless it is a trigonometric polynomial."""
        return math.inf if self.spatial else 0

    def slopes(self) -> tuple[complex, complex] | None:
        """(a, b) if it is a θ + b φ + c(t) for constants a and b."""
        return None if self.spatial else (0, 0)


class Number(Node):
    def __init__(self, value: complex) -> None:
        super().__init__()
        self.value = value

    def evaluate(self, point: Point, with_rate: bool) -> Dual:
        return np.asarray(self.value), None


class Variable(Node):
    def __init__(self, name: str) -> None:
        super().__init__()
        self.name, self.timed, self.spatial = name, name == "t", name != "t"

    def evaluate(self, point: Point, with_rate: bool) -> Dual:
        return VARIABLES[self.name](*point), np.ones(()) if with_rate and self.timed else None

    def degree(self) -> float:
        return 1 if self.name in "xyz" else super().degree()

    def slopes(self) -> tuple[complex, complex] | None:
        return {"t": (0, 0), "theta": (1, 0), "phi": (0, 1)}.get(self.name)


class Harmonic(Node):
    def __init__(self, spin2: int, l2: int, m2: int) -> None:
        super().__init__()
        self._labels, self.spatial = (spin2 / 2, l2 / 2, m2 / 2), l2 > 0

    def evaluate(self, point: Point, with_rate: bool) -> Dual:
        return harmonic(*self._labels, *(point[1:] if self.spatial else (0.0, 0.0))), None

    def degree(self) -> float:
        return self._labels[1]


class Sum(Node):
    def evaluate(self, point: Point, with_rate: bool) -> Dual:
        value, rate = self.children[0].evaluate(point, with_rate)
        for child in self.children[1:]:
            term, term_rate = child.evaluate(point, with_rate)
            value, rate = value + term, _total((rate, term_rate))
        return value, rate

    def degree(self) -> float:
        return max(child.degree() for child in self.children)

    def slopes(self) -> tuple[complex, complex] | None:
        parts = [slopes for child in self.children if (slopes := child.slopes())]
        return (sum(a for a, _ in parts), sum(b for _, b in parts)) if len(parts) == len(self.children) else None


class Product(Node):
    """Factors and divisors, taken from left to right."""

    def __init__(self, factors: list[Node], divides: list[bool]) -> None:
        super().__init__(*factors)
        self._parts = list(zip(factors, divides, strict=True))

    def evaluate(self, point: Point, with_rate: bool) -> Dual:
        value, rate = self.children[0].evaluate(point, with_rate)
        for child, divides in self._parts[1:]:
            other, other_rate = child.evaluate(point, with_rate)
            gain = None if other_rate is None else value * other_rate
            if divides:
                rate = _total((None if rate is None else rate / other, None if gain is None else -gain / other**2))
            else:
                rate = _total((None if rate is None else rate * other, gain))
            value = value / other if divides else value * other
        return value, rate

    def degree(self) -> float:
        return sum(math.inf if divides and child.spatial else child.degree() for child, divides in self._parts)

    def slopes(self) -> tuple[complex, complex] | None:
        varying = [(child, divides) for child, divides in self._parts if not isinstance(child, Number)]
        if not self.spatial or len(varying) > 1 or varying[0][1] or not (slopes := varying[0][0].slopes()):
            return super().slopes()
        numbers = [(np.complex128(child.value), divides) for child, divides in self._parts if isinstance(child, Number)]
        scale = math.prod(1 / value if divides else value for value, divides in numbers)
        return slopes[0] * scale, slopes[1] * scale


class Power(Node):
    def evaluate(self, point: Point, with_rate: bool) -> Dual:
        (base, base_rate), (exponent, exponent_rate) = (child.evaluate(point, with_rate) for child in self.children)
        value = _principal(lambda x: x**exponent)(base)
        through_base = None if base_rate is None else exponent * base ** (exponent - (exponent != 0)) * base_rate
        return value, _total((through_base, None if exponent_rate is None else value * _log(base) * exponent_rate))

    def degree(self) -> float:
        base, exponent = self.children
        if isinstance(exponent, Number) and exponent.value.real > 0 and exponent.value == round(exponent.value.real):
            return base.degree() * exponent.value.real
        return super().degree()


class Call(Node):
    def __init__(self, name: str, argument: Node) -> None:
        super().__init__(argument)
        self._name = name

    def evaluate(self, point: Point, with_rate: bool) -> Dual:
        function, differential = FUNCTIONS[self._name]
        argument, rate = self.children[0].evaluate(point, with_rate)
        return function(argument), None if rate is None else differential(argument, rate)

    def degree(self) -> float:
        argument = self.children[0]
        if self._name in ("real", "imag", "conj"):
            return argument.degree()
        if self._name in ("sin", "cos", "exp") and (slopes := argument.slopes()):
            frequencies = 2 * np.array(slopes, dtype=complex) / (1j if self._name == "exp" else 1)
            if (frequencies == np.round(frequencies.real)).all():
                return float(np.abs(frequencies).max() / 2)
        return super().degree()

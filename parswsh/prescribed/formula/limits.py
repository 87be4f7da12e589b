"""The value of a formula at a point where floating point fails: its limit there, computed with hundreds of digits.

It is imported only when a formula needs it.
"""

import cmath
import math
import operator
from collections.abc import Callable
from typing import Any

import mpmath  # type: ignore[import-untyped]
import numpy as np

from parswsh.arrays import Complexes, Reals
from parswsh.prescribed.formula.evaluation import leaf_value
from parswsh.prescribed.formula.expression import Node, in_order
from parswsh.prescribed.formula.functions import BRANCHED, DOMAINS

# A context of our own leaves the precision of a user's mpmath alone.
_MP = mpmath.mp.clone()
_MP.prec = 1024

#: The limit is taken this far from the point, where a zero of seventh order still leaves enough digits...
_NEAR = 1e-36
#: ...and it exists if the value is much the same this far away, which is beyond the round-off in the point itself.
_FAR = 1e-14
#: An argument that is outside a function's domain by no more than this is on its edge.
_ROUND_OFF = 1e-14
#: Beyond 2 to this power, the exponential or the sine of a number would take too long.
_LARGEST_MAGNITUDE = 800


def _ordered(x: Any) -> Any:
    return x.real if abs(x.imag) <= 1e-13 * max(abs(x.real), 1) else _MP.nan


_OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    # Off the singular point, a factor is exactly zero only where it is switched off.
    "*": lambda a, b: a * b if a and b else _MP.zero,
    "/": lambda a, b: a / b if b else _MP.nan,
    "**": operator.pow,
    "negative": operator.neg,
    "abs": abs,
    "real": _MP.re,
    "imag": _MP.im,
    "sign": lambda x: _MP.sign(_ordered(x)),
    "heaviside": lambda x: (_MP.sign(_ordered(x)) + 1) / 2,
    "min": lambda a, b: a if _ordered(a) < _ordered(b) else b + 0 * _ordered(a),
    "max": lambda a, b: a if _ordered(a) > _ordered(b) else b + 0 * _ordered(a),
    "sech²": lambda x: _MP.sech(x) ** 2,
    "phase": _MP.sign,
}


def _harmonic(spin2: int, l2: int, m2: int, theta: Any, phi: Any) -> Any:
    """Wigner's sum for sYlm."""
    up, down, shift = (l2 + spin2) // 2, (l2 - spin2) // 2, (m2 - spin2) // 2
    with _MP.extraprec(l2):
        cos, sin = _MP.cos(theta / 2), _MP.sin(theta / 2)
        total = _MP.fsum(
            (-1) ** (k + shift)
            * math.comb(up, k)
            * math.comb(down, k + shift)
            * cos ** (l2 - 2 * k - shift)
            * sin ** (2 * k + shift)
            for k in range(max(0, -shift), min(up, down - shift) + 1)
        )
    norm = _MP.sqrt(_MP.mpf((l2 + 1) * math.comb(l2, up)) / math.comb(l2, (l2 + m2) // 2) / (4 * _MP.pi))
    return norm * total * (_MP.expj(m2 * phi / 2) if m2 else 1)


def _decimal(value: complex) -> Any:
    """A number means the decimal that was written: 0.1 is a tenth."""
    real, imaginary = (_MP.mpf(repr(float(part))) for part in (value.real, value.imag))
    return _MP.mpc(real, imaginary) if imaginary else real


def _leaf(node: Node, t: Any, theta: Any, phi: Any) -> Any:
    match node.name:
        case "number":
            return _decimal(node.label)
        case "pi":
            return +_MP.pi
        case "x" | "y":
            return _MP.sin(theta) * (_MP.cos(phi) if node.name == "x" else _MP.sin(phi))
        case "z":
            return _MP.cos(theta)
        case "Y":
            return _harmonic(node.label[0], node.label[1], node.label[2], theta, phi)
    return {"t": t, "theta": theta, "phi": phi}[node.name]


def _operation(node: Node, *arguments: Any) -> Any:
    name, x = node.name, arguments[0]
    if name != "*" and not all(map(_MP.isfinite, arguments)):
        return _MP.nan
    if name in DOMAINS and not x.imag:
        inside = min(max(x.real, DOMAINS[name][0]), DOMAINS[name][1])
        return getattr(_MP, name)(inside) if abs(inside - x) <= _ROUND_OFF else _MP.nan
    if name in BRANCHED and node.whole_power is None and node.arguments[0].name in ("+", "-"):
        x = _MP.zero if not x.imag and -_ROUND_OFF <= x.real < 0 else x
    if name in ("exp", "sin", "cos", "tan", "sinh", "cosh", "tanh", "sech²", "erf", "**"):
        if _MP.mag(arguments[-1]) > _LARGEST_MAGNITUDE:
            saturated = {"tanh": _MP.sign(x), "erf": _MP.sign(x), "sech²": 0, "exp": 0 if x.real < 0 else _MP.nan}
            return _MP.nan if x.imag else _MP.mpf(saturated.get(name, _MP.nan))
        if name == "**" and abs(arguments[1]) > 1e6:  # mpmath would multiply it out
            return _MP.exp(power) if _MP.mag(power := arguments[1] * _MP.log(x)) < _LARGEST_MAGNITUDE else _MP.nan
        if name == "erf" and x.imag and abs(x) > 1e6:
            return _MP.nan
    try:
        return (_OPERATIONS.get(name) or getattr(_MP, name))(x, *arguments[1:])
    except (ZeroDivisionError, OverflowError):
        return _MP.nan


class _Neighbourhood:
    """A formula close to one point."""

    def __init__(self, nodes: list[Node], constants: dict[Node, Any], point: tuple[float, float, float]) -> None:
        self._nodes, self._constants, self._point = nodes, constants, point

    def at(self, distance: float) -> complex:
        """The value a little later or earlier, in a direction that is special in no way and stays on the sphere."""
        t, theta, phi = self._point
        inwards = abs(distance) * (0.83 if theta < 1.6 else -0.83)
        moved = _decimal(t) + distance * max(abs(t), 1), _MP.mpf(theta) + inwards, _MP.mpf(phi) + 0.59 * distance
        found = dict(self._constants)
        for index, node in enumerate(self._nodes):
            if node.name == "place":
                found[node] = _MP.mpf(float(leaf_value(node, t, theta, phi))) + distance * math.cos(index)
            elif node.arguments:
                found[node] = _operation(node, *(found[argument] for argument in node.arguments))
            else:
                found[node] = _leaf(node, *moved)
        return complex(found[self._nodes[-1]])

    def limit(self, rough: complex, scale: float) -> complex:
        """From later times if it exists, and else from earlier ones: a run may start or end at the point."""
        for side in (1, -1):
            near = self.at(side * _NEAR)
            if cmath.isfinite(near):
                gap = np.abs(near - self.at(side * _FAR))
                if gap <= 1e-3 * max(np.abs(near), scale or 1):
                    trace = 1e-17 * min(scale, 1e9 * gap)  # of the displacement, which is no part of the value
                    return complex(*(0 if abs(part) < trace else part for part in (near.real, near.imag)))
                if cmath.isfinite(rough):  # it is only beside a pole
                    return near
        return rough


def limits(root: Node, t: Reals, theta: Reals, phi: Reals, rough: Complexes, scale: float) -> Complexes:
    """The limits at a list of points. Where there is none, the `rough` value of floating point stands."""
    if root.constant is not None:
        return rough
    nodes = in_order(root)
    constants: dict[Node, Any] = {}
    for node in nodes:
        if node.constant is not None:
            inputs = [constants[argument] for argument in node.arguments]
            constants[node] = _operation(node, *inputs) if inputs else _leaf(node, *[_MP.zero] * 3)
    varying = [node for node in nodes if node not in constants]
    found = np.array(rough, dtype=complex)
    failures = 0
    for index, point in enumerate(zip(t.tolist(), theta.tolist(), phi.tolist(), strict=True)):
        found[index] = _Neighbourhood(varying, constants, point).limit(found[index], scale)
        failures += not cmath.isfinite(found[index])
        if failures > 8:  # the field will be refused, and the other points would only delay that
            break
    return found

"""The values of a tree, right to round-off even where its arithmetic is not.

Most formulas are simply computed. One that divides by zero, overflows or leaves a function's domain, or that comes
near a point where it could magnify round-off, is computed with a running bound on its error. The points at which
that bound is too large go down this list until one way settles them:

1. long double, with an exponent that cannot overflow;
2. if they are many, the values at their neighbours, still as whole arrays;
3. `limits`, which has hundreds of digits, and takes a millisecond for each point.
"""

import cmath
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from parswsh.harmonics.wigner import harmonic
from parswsh.prescribed.formula.expression import Node, in_order, is_constant
from parswsh.prescribed.formula.functions import DOMAINS, OPERATIONS, principal
from parswsh.prescribed.formula.rounding import (
    EPSILON,
    LONG_EPSILON,
    Bounded,
    Scaled,
    bounded,
    is_steep,
    magnifies_round_off,
    scaled,
    unscaled,
)
from parswsh.prescribed.sources import Values

#: (t, θ, φ), which broadcast against each other.
Point = tuple[Any, Any, Any]
Known = dict[Node, Bounded]

#: More doubtful points than this are many.
_FEW = 16
#: More than this are too many for `limits`, unless their error is also so many times too large.
_CROWD = 1000

_VARIABLES: dict[str, Callable[[Any, Any, Any], Any]] = {
    "t": lambda t, theta, phi: t,
    "theta": lambda t, theta, phi: theta,
    "phi": lambda t, theta, phi: phi,
    "x": lambda t, theta, phi: np.sin(theta) * np.cos(phi),
    "y": lambda t, theta, phi: np.sin(theta) * np.sin(phi),
    "z": lambda t, theta, phi: np.cos(theta),
}
_UNREMARKABLE = (
    np.array([0.37, 0.83, 1.71, 0.59, 2.93]),
    np.array([0.7, 2.1, 1.3, 2.6, 1.9]),
    np.array([0.4, 3.9, 5.3, 2.2, 1.1]),
)


def leaf_value(node: Node, t: Any, theta: Any, phi: Any) -> Any:
    if node.name in _VARIABLES:
        return _VARIABLES[node.name](t, theta, phi)
    if node.name == "place":
        return node.label.at(0.0, np.asarray(theta, dtype=float), np.asarray(phi, dtype=float)).real
    values = harmonic(node.label[0] / 2, node.label[1] / 2, node.label[2] / 2, theta, phi if node.label[2] else 0.0)
    return values.real if node.real else values


@np.errstate(all="ignore")
def every_value(root: Node, point: Point) -> dict[Node, Any]:
    """The value of each node, just as floating point gives it."""
    values: dict[Node, Any] = {}
    for node in in_order(root, is_constant):
        if is_constant(node):
            values[node] = node.constant
        elif node.arguments:
            values[node] = principal(node.name, *(values[argument] for argument in node.arguments))
        else:
            values[node] = leaf_value(node, *point)
    return values


def _bounded_leaf(node: Node, point: Point, kind: Any) -> Bounded:
    if is_constant(node):
        value = node.constant
        if kind is not np.float64:  # a number means the decimal that was written
            value = 4 * np.arctan(kind(1)) if node.name == "pi" else kind(repr(float(value.real)))
            value = value if node.real else value + 1j * kind(repr(float(node.constant.imag)))
        return value, abs(value) * (np.round(value * 1024) != value * 1024)
    value = leaf_value(node, *point)
    if node.name in ("Y", "place"):
        return value, (1 + abs(value)) * (EPSILON / np.finfo(kind).eps)
    return value, abs(value) if node.name in "xyz" else 0.0


def _clearance(node: Node) -> tuple[Node, Callable[[Any], Any]]:
    """What to watch of a steep operation, and the test that it is too far from its singularity to magnify much."""
    if node.name == "tan":
        return node, _is_moderate
    if node.name in DOMAINS:
        return node.arguments[0], lambda x: abs(abs(x) - 1) > 1 / 32
    return node.arguments[node.name == "/"], lambda x: abs(x) > 1 / 4


def _is_moderate(x: Any) -> Any:
    return abs(x) < 4


class Program:
    """A tree as a list of operations.

    In a tree of both t and position, the largest subtrees of only one of them are parts, with programs of their
    own. So a limit in t is taken once and not at every point, and the caller can keep the static parts.
    """

    def __init__(self, root: Node) -> None:
        def is_input(node: Node) -> bool:
            return is_constant(node) or (root.mixed and not node.mixed) or not node.arguments

        self.root, self._nodes = root, in_order(root, is_input)
        slots = {node: slot for slot, node in enumerate(self._nodes)}
        self._constants = [node.constant for node in self._nodes]
        self._inputs = {node: slots[node] for node in self._nodes if is_input(node) and not is_constant(node)}
        self._parts = {node: Program(node) for node in self._inputs if node.arguments}
        operations = [node for node in self._nodes if not is_input(node)]
        #: The slot of each result, its operation, and the slots of its one or two arguments.
        self._steps: list[tuple[Any, ...]] = [
            (slots[node], OPERATIONS[node.name], *[*(slots[argument] for argument in node.arguments), None][:2])
            for node in operations
        ]
        whole = in_order(root, is_constant)
        watched = [_clearance(node) for node in operations if is_steep(node)]
        watched += [(part, _is_moderate) for part in self._parts if any(map(is_steep, in_order(part, is_constant)))]
        self._watched = [(slots[node], is_clear) for node, is_clear in watched] if magnifies_round_off(whole) else []
        #: The error that is let pass, in epsilons.
        self._allowance = 32 + 2 * len(whole)

    def __call__(self, point: Point, known: Known | None = None) -> Values:
        """The values. `known` has those of any parts and leaves that the caller keeps."""
        try:
            values = self._plainly(point, known or {})
        except FloatingPointError:
            values = None
        return np.asarray(self.settled(point, known)[0] if values is None else values)

    @np.errstate(all="raise", under="ignore")
    def _plainly(self, point: Point, known: Known) -> Any:
        """The values, or None if they need more care."""
        values = self._constants.copy()
        for node, slot in self._inputs.items():
            if node in known:
                values[slot] = known[node][0]
            else:
                values[slot] = self._parts[node](point, known)[()] if node.arguments else leaf_value(node, *point)
        for slot, operation, first, second in self._steps:
            values[slot] = operation(values[first]) if second is None else operation(values[first], values[second])
        for slot, is_clear in self._watched:
            if not (clear.all() if (clear := is_clear(values[slot])).ndim else clear):
                return None
        result = values[-1]
        return result if (np.isfinite(result).all() if result.ndim else cmath.isfinite(result)) else None

    @np.errstate(all="ignore")
    def static_inputs(self, point: Point, known: Known) -> Known:
        """What does not depend on t, as `known` for later calls at the same places."""
        return known | {node: self._input(node, point, known) for node in self._inputs if not node.timed}

    def _input(self, node: Node, point: Point, known: Known) -> Bounded:
        if node in known:
            return known[node]
        return self._parts[node].settled(point, known) if node.arguments else _bounded_leaf(node, point, np.float64)

    @cached_property
    def _constant_inputs(self) -> Known:
        return {node: _bounded_leaf(node, _UNREMARKABLE, np.float64) for node in self._nodes if is_constant(node)}

    @np.errstate(all="ignore")
    def bounded(self, point: Point, known: Known | None = None, forgiving: bool = True) -> Bounded:
        """The values in double precision, with their error."""
        found = self._constant_inputs | {node: self._input(node, point, known or {}) for node in self._inputs}
        for node in self._nodes:
            if node not in found:
                found[node] = bounded(node, [found[argument] for argument in node.arguments], EPSILON, forgiving)
        return found[self.root]

    @cached_property
    def _scale(self) -> float:
        """The size below which only absolute errors count. The fields of an equation are of order one, or weaker."""
        sizes = np.atleast_1d(np.fmax(*map(abs, self.bounded(_UNREMARKABLE))))
        return float(np.fmin(sizes, 1).max())

    def _in_doubt(self, values: Any, errors: Any) -> Any:
        return ~(np.isfinite(values) & (errors / self._allowance <= np.maximum(abs(values), self._scale)))

    @np.errstate(all="ignore")
    def settled(self, point: Point, known: Known | None = None) -> Bounded:
        """The values with every doubt resolved, and their error. At a true pole they are not finite."""
        values, errors = self.bounded(point, known)
        doubt = self._in_doubt(values, errors)
        if not doubt.any():
            return values, errors
        t, theta, phi = (_picked(axis, doubt) for axis in point)
        better, bounds = _in_long_double(self.root, (t, theta, phi))
        for way in _FROM_NEIGHBOURS:
            if (left := self._in_doubt(better, bounds)).sum() > _FEW:
                other, other_bounds = way(self.root, (t[left], theta[left], phi[left]))
                gains = np.isfinite(abs(other) + other_bounds) & ~(bounds[left] <= other_bounds)
                left[left] = gains
                better[left], bounds[left] = other[gains], other_bounds[gains]
        if (left := self._in_doubt(better, bounds)).sum() > _CROWD:
            left = self._in_doubt(better, bounds / _CROWD)
        if left.any():
            from parswsh.prescribed.formula.limits import limits

            better[left] = limits(self.root, t[left], theta[left], phi[left], _picked(values, doubt)[left], self._scale)
        values, errors = np.array(values, dtype=complex), np.array(np.broadcast_to(errors, doubt.shape))
        values[doubt], errors[doubt] = better, abs(better)
        return (values if np.nan_to_num(values.imag).any() else values.real.copy())[()], errors


def _picked(axis: Any, chosen: Any) -> Any:
    """The chosen entries of a coordinate. Along a direction on which the formula does not depend, any will do."""
    axis = np.asarray(axis)
    axis = axis[(0,) * max(axis.ndim - chosen.ndim, 0)] if axis.size else np.zeros(())
    cut = tuple(slice(size) for size in chosen.shape[chosen.ndim - np.ndim(axis) :])
    return np.broadcast_to(np.asarray(axis)[cut], chosen.shape)[chosen]


def _in_long_double(root: Node, point: Point) -> Bounded:
    found: dict[Node, Scaled] = {}
    t, theta, phi = (axis.astype(np.longdouble) for axis in point)
    for node in in_order(root):
        if node.arguments:
            found[node] = scaled(node, [found[argument] for argument in node.arguments])
        else:
            found[node] = *_bounded_leaf(node, (t, theta, phi), np.longdouble), 0
    values, errors = unscaled(found[root])
    return np.full(t.shape, values, dtype=complex), np.full(t.shape, errors * (LONG_EPSILON / EPSILON), dtype=float)


def _displaced(root: Node, point: Point, offsets: Any) -> Bounded:
    """Values [offset, point] along a direction that is special in no way."""
    t, theta, phi = point
    offsets = np.asarray(offsets, dtype=np.longdouble)[:, None]
    inwards = np.where(theta < 1.6, 0.83, -0.83)
    return _in_long_double(root, (t + offsets, theta + inwards * offsets, phi + 0.59 * offsets))


def _from_one_side(side: int, root: Node, point: Point) -> Bounded:
    """The values a hair later or earlier, which serve where nothing cancels, as in exp(-1/t) or sin(t)/t."""
    hair = side * 8 * LONG_EPSILON * max(1, np.abs(point[0]).max())
    values, errors = _displaced(root, point, [hair, 100 * hair])
    return values[0], errors[0] + abs(values[0] - values[1]) / (4 * EPSILON)


def _from_both_sides(reach: float, root: Node, point: Point) -> Bounded:
    """Values interpolated across a singularity that is removable. Elsewhere their error is large."""
    values, errors = _displaced(root, point, np.longdouble(reach) * np.array([1, -1, 2, -2, 3, -3, 4, -4, 1e-4]))
    means = (values[:8:2] + values[1:8:2]) / 2
    fine, coarse = np.array([56, -28, 8, -1]) / 35 @ means, np.array([15, -6, 1]) / 10 @ means[:3]
    # A feature narrower than the reach would show in the last, closest, value.
    smooth = abs(values[8] - fine) <= 2e-4 * abs(values[0] - values[1]) + 1e-9 * abs(fine) + EPSILON * errors[8]
    return fine, np.where(smooth, errors[:8].max(axis=0) + abs(fine - coarse) / (16 * EPSILON), np.inf)


_FROM_NEIGHBOURS: list[Callable[[Node, Point], Bounded]] = [
    partial(_from_one_side, 1),
    partial(_from_both_sides, 2e-3),
    partial(_from_one_side, -1),
    partial(_from_both_sides, 1.2e-2),
    partial(_from_both_sides, 1e-4),
]

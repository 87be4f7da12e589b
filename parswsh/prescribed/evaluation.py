"""The values of a tree, right to round-off even where its arithmetic is not.

Most formulas are simply computed. One that divides by zero, overflows or leaves a function's domain, or whose form
could magnify round-off, is computed with a running bound on its error. The points at which that bound is too large
are computed again in long double. Those still in doubt go to `limits`, which has hundreds of digits but takes a
millisecond for each, unless they are many and can be interpolated from their neighbours.
"""

import cmath
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from parswsh.harmonics.wigner import harmonic
from parswsh.prescribed.expression import Node, in_order, is_constant
from parswsh.prescribed.functions import BRANCHED, DOMAINS, OPERATIONS, SLOPES, STEPS, principal
from parswsh.prescribed.sources import Values

#: (t, θ, φ), which broadcast against each other.
Point = tuple[Any, Any, Any]

#: Values, and a bound on their error in units of the precision's epsilon.
Bounded = tuple[Any, Any]

EPSILON = float(np.finfo(float).eps)

#: More doubtful points than this are first tried all together, by interpolation over each of these distances.
_FEW, _REACHES = 16, (2e-3, 1.2e-2, 1e-4)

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
    values = harmonic(node.label[0] / 2, node.label[1] / 2, node.label[2] / 2, theta, phi)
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


def _bounded(node: Node, inputs: list[Bounded], epsilon: float, forgiving: bool) -> Bounded:
    """One operation, and the error that it inherits and adds."""
    name, (a, error_a), (b, error_b) = node.name, inputs[0], inputs[-1]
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
        error = (error_a + size * error_b) / abs(b) + size
        return value, np.where(np.isinf(b) & (error_b > 0), abs(a) * 1e-290, error)
    if name == "**":
        slope = abs(b) * (abs(a) + epsilon * error_a) ** (b.real - 1)
        error = np.where(error_a == 0, 0, slope * error_a) + size
        return value, error if is_constant(node.arguments[1]) else error + size * abs(np.log(abs(a))) * error_b
    if name not in SLOPES:
        return value, 0 * size if name in (*STEPS, "phase") else error_a
    if forgiving and name not in (*BRANCHED, *DOMAINS):
        error_a = error_a / np.maximum(1, abs(a) / 4)  # cos(500 t) is as good as the last digit of t allows
    error = np.where(error_a == 0, 0, abs(SLOPES[name](principal, a, value)) * error_a)
    underflow = 1e-307 if name == "exp" and epsilon == EPSILON else 0
    return value, error + size * (EPSILON / epsilon if name == "erf" else 1) + underflow


def _magnifies_round_off(nodes: list[Node]) -> bool:
    """Whether digits that one operation may cancel can be magnified by another, as in (1 - cos t)/t²."""
    lossy: set[Node] = set()
    unbounded: set[Node] = set()
    for node in nodes:
        if is_constant(node) or not node.arguments:
            continue
        inputs, name = node.arguments, node.name
        rounded = any(not is_constant(a) and a.name not in ("t", "theta", "phi") for a in inputs)
        steep = name in (*DOMAINS, *BRANCHED) and (node.whole_power or -1) < 0
        if (name == "/" and not is_constant(inputs[1])) or steep or not unbounded.isdisjoint(inputs):
            unbounded.add(node)
        if name in ("+", "-"):
            if unbounded.issuperset(inputs):
                return True
        elif (node in unbounded and not lossy.isdisjoint(inputs) and _amplifies(node, lossy, unbounded)) or (
            name in DOMAINS and rounded
        ):
            return True
        if not lossy.isdisjoint(inputs) or (rounded and name in ("+", "-", "sin", "cos", "tan", "log", "log10")):
            lossy.add(node)
    return False


def _amplifies(node: Node, lossy: set[Node], unbounded: set[Node]) -> bool:
    a, b = node.arguments[0], node.arguments[-1]
    if node.name == "*":
        return (a in lossy and b in unbounded) or (b in lossy and a in unbounded)
    return not is_constant(b) if node.name == "/" else node.name in (*DOMAINS, *BRANCHED)


class Program:
    """A tree as a list of operations.

    In a tree of both t and position, the largest subtrees of only one of them are `parts`, with programs of their
    own. So a limit in t is taken once and not at every point, and the caller can keep the static parts.
    """

    def __init__(self, root: Node) -> None:
        def is_input(node: Node) -> bool:
            return is_constant(node) or (root.mixed and not node.mixed)

        self.root, self._nodes = root, in_order(root, is_input)
        self.parts = {n: Program(n) for n in self._nodes if is_input(n) and n.arguments and not is_constant(n)}
        self._inputs = [
            node for node in self._nodes if not is_constant(node) and (is_input(node) or not node.arguments)
        ]
        slots = {node: slot for slot, node in enumerate(self._nodes)}
        self._constants = [node.constant for node in self._nodes]
        self._input_slots = [(node, slots[node]) for node in self._inputs]
        self._steps = [
            (
                slots[node],
                OPERATIONS[node.name],
                slots[node.arguments[0]],
                slots[node.arguments[-1]],
                len(node.arguments),
            )
            for node in self._nodes
            if node.arguments and not is_input(node)
        ]
        whole = in_order(root, is_constant)
        self._delicate = _magnifies_round_off(whole)
        #: The error that is let pass, in epsilons.
        self._allowance = 32 + 2 * len(whole)

    def __call__(self, point: Point, known: dict[Node, Bounded] | None = None) -> Values:
        """The values. `known` has those of any parts and leaves that the caller keeps."""
        if not self._delicate:
            try:
                values = self._plainly(point, known or {})
                if np.isfinite(values).all() if values.ndim else cmath.isfinite(values):
                    return np.asarray(values)
            except FloatingPointError:
                pass
        return np.asarray(self.settled(point, known)[0])

    @np.errstate(all="raise", under="ignore")
    def _plainly(self, point: Point, known: dict[Node, Bounded]) -> Any:
        values = self._constants.copy()
        for node, slot in self._input_slots:
            if node in known:
                values[slot] = known[node][0]
            else:
                values[slot] = self.parts[node](point, known)[()] if node.arguments else leaf_value(node, *point)
        for slot, operation, first, second, count in self._steps:
            values[slot] = operation(values[first], values[second]) if count == 2 else operation(values[first])
        return values[-1]

    def static_inputs(self, point: Point, known: dict[Node, Bounded]) -> dict[Node, Bounded]:
        """What does not depend on t, as `known` for later calls at the same places."""
        return known | {node: self._input(node, point, known) for node in self._inputs if not node.timed}

    def _input(self, node: Node, point: Point, known: dict[Node, Bounded]) -> Bounded:
        if node in known:
            return known[node]
        return self.parts[node].settled(point, known) if node in self.parts else _bounded_leaf(node, point, np.float64)

    @cached_property
    def _constant_inputs(self) -> dict[Node, Bounded]:
        return {node: _bounded_leaf(node, _UNREMARKABLE, np.float64) for node in self._nodes if is_constant(node)}

    @np.errstate(all="ignore")
    def bounded(self, point: Point, known: dict[Node, Bounded] | None = None, forgiving: bool = True) -> Bounded:
        """The values in double precision, with their error. If `forgiving`, less what the last digit of t causes."""
        found = self._constant_inputs | {node: self._input(node, point, known or {}) for node in self._inputs}
        for node in self._nodes:
            if node not in found:
                found[node] = _bounded(node, [found[argument] for argument in node.arguments], EPSILON, forgiving)
        return found[self.root]

    def _in_long_double(self, point: Point) -> Bounded:
        found: dict[Node, Bounded] = {}
        wide, epsilon = tuple(axis.astype(np.longdouble) for axis in point), float(np.finfo(np.longdouble).eps)
        for node in in_order(self.root):
            if node.arguments:
                found[node] = _bounded(node, [found[argument] for argument in node.arguments], epsilon, True)
            else:
                found[node] = _bounded_leaf(node, (wide[0], wide[1], wide[2]), np.longdouble)
        values, errors = found[self.root]
        shape = np.broadcast_shapes(*(axis.shape for axis in point))
        return np.full(shape, values, dtype=complex), np.full(shape, errors * (epsilon / EPSILON), dtype=float)

    def _from_both_sides(self, point: Point, reach: float) -> Bounded:
        """Values interpolated across a singularity that is removable. Elsewhere their error is large."""
        offsets = np.longdouble(reach) * np.array([1, -1, 2, -2, 3, -3, 4, -4, 1e-4])[:, None]
        t, theta, phi = (axis + share * offsets for axis, share in zip(point, (1, 0.83, 0.59), strict=True))
        values, errors = self._in_long_double((t, theta, phi))
        means = (values[:8:2] + values[1:8:2]) / 2
        fine, coarse = np.array([56, -28, 8, -1]) / 35 @ means, np.array([15, -6, 1]) / 10 @ means[:3]
        # A feature narrower than the reach would show in the last, closest, value.
        smooth = abs(values[8] - fine) <= 2e-4 * abs(values[0] - values[1]) + 1e-9 * abs(fine) + EPSILON * errors[8]
        return fine, np.where(smooth, errors[:8].max(axis=0) + abs(fine - coarse) / (16 * EPSILON), np.inf)

    @cached_property
    def _scale(self) -> float:
        """The size below which only absolute errors count. The fields of an equation are of order one, or weaker."""
        sizes = np.atleast_1d(np.fmax(*map(abs, self.bounded(_UNREMARKABLE))))
        return float(np.median(np.fmin(sizes, 1)))

    def _in_doubt(self, values: Any, errors: Any) -> Any:
        return ~(np.isfinite(values) & (errors <= self._allowance * np.maximum(abs(values), self._scale)))

    @np.errstate(all="ignore")
    def settled(self, point: Point, known: dict[Node, Bounded] | None = None) -> Bounded:
        """The values with every doubt resolved, and their error. At a true pole they are not finite."""
        values, errors = self.bounded(point, known)
        doubt = self._in_doubt(values, errors) if self._delicate else ~np.isfinite(values + errors)
        if not doubt.any():
            return values, errors
        t, theta, phi = (_picked(axis, doubt) for axis in point)
        better, bounds = self._in_long_double((t, theta, phi))
        for reach in _REACHES:
            if (left := self._in_doubt(better, bounds)).sum() > _FEW:
                better[left], bounds[left] = self._from_both_sides((t[left], theta[left], phi[left]), reach)
        if (left := self._in_doubt(better, bounds)).any():
            from parswsh.prescribed.limits import limits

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

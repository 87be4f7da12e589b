"""The switches of a formula: what changes sign where its form shows a jump or a kink."""

from parswsh.prescribed.formula import expression as tree
from parswsh.prescribed.formula.expression import ZERO, Node, apply
from parswsh.prescribed.formula.functions import KINKS, SATURATION, STEPS
from parswsh.prescribed.formula.separation import separated

#: A switch is given this value, and minus this, to put a formula on either side of it...
_JUST_ASIDE = 1e-90
#: ...and a constant below this is then only a trace of that value.
_TRACE = 1e-20

#: Operations that are smooth for any finite arguments, and those that are for real ones.
_ENTIRE = ("+", "-", "*", "negative", "real", "imag", "conj", "sin", "cos", "sinh", "cosh", "exp", "erf", "erfc")
_SMOOTH_IF_REAL = ("tanh", "sech", "atan", "asinh")

_SIMPLIFYING = {"+": Node.__add__, "-": Node.__sub__, "*": Node.__mul__, "/": Node.__truediv__}


def switch_of(node: Node) -> Node | None:
    """What changes sign where one operation jumps or has a kink, if its form shows that."""
    if node.name in ("min", "max"):
        return node.arguments[0] - node.arguments[1]
    if node.name in (*STEPS, *KINKS):
        return node.arguments[0]
    is_root = node.name in ("sqrt", "**") and node.whole_power is None
    if is_root and node.arguments[0].whole_power is not None:
        return node.arguments[0].arguments[0]  # sqrt(u**2) is abs(u)
    return None


def switches(root: Node) -> list[Node]:
    """What changes sign where the formula jumps or has a kink in t, the innermost first.

    That is a function of t alone if the switch acts everywhere at once, and of position too if it moves.
    """
    found: dict[Node, None] = {}
    for node in tree.in_order(root):
        switch = switch_of(node)
        if switch is None or not switch.timed:
            continue
        terms = separated(switch)
        if terms and len(terms) == 1:  # f(t) g(x) changes sign when f does
            switch, _ = terms[0]
        found[switch] = None
    return [switch for switch in found if switch.timed]


def may_break_unseen(root: Node) -> bool:
    """Whether a formula could have a jump or a kink in t that none of its switches shows, as atan(tan(t)) has."""
    for node in tree.in_order(root):
        if not node.timed or node.name == "t" or node.name in (*_ENTIRE, *STEPS, *KINKS):
            continue
        is_polynomial = (node.name == "/" and not node.arguments[1].timed) or (node.whole_power or -1) > 0
        is_smooth_if_real = node.name in _SMOOTH_IF_REAL and node.real
        if not (is_polynomial or is_smooth_if_real):
            return True
    return False


def fronts(root: Node) -> list[tuple[Node, float]]:
    """Each real u(x, t) near whose zeros a function in the formula changes, with the width in u of that change."""
    found: dict[Node, float] = {}
    for node in tree.in_order(root):
        switch = switch_of(node)
        if switch is not None:
            found[switch] = 0.0
        elif node.name in SATURATION:
            found.setdefault(node.arguments[0], 1.0)
    return [(u if u.real else apply("real", u), width) for u, width in found.items() if u.spatial]


def has_moving_jump(root: Node) -> bool:
    """Whether the formula differs on the two sides of a moving switch u. That of heaviside(u) u² does not."""
    return any(
        _beside(root, switch, _JUST_ASIDE) is not _beside(root, switch, -_JUST_ASIDE)
        for switch in switches(root)
        if switch.mixed
    )


def _beside(root: Node, switch: Node, value: float) -> Node:
    """What is left of a formula where a switch has a vanishingly small value."""
    root = tree.substituted(root, {switch: tree.number(value)}, _switched_off)
    traces = {node: ZERO for node in tree.in_order(root) if tree.is_constant(node) and abs(node.constant) < _TRACE}
    return tree.substituted(root, traces, _simplified)


def _switched_off(name: str, *arguments: Node) -> Node:
    """An operation, in which a factor of zero removes the other."""
    if name == "*" and ZERO in arguments:
        return ZERO
    return _as_number(apply(name, *arguments))


def _simplified(name: str, *arguments: Node) -> Node:
    if name in _SIMPLIFYING:
        return _SIMPLIFYING[name](*arguments)
    return _as_number(apply(name, *arguments))


def _as_number(node: Node) -> Node:
    """A constant as one leaf, so that equal ones are the same node."""
    if node.constant is None:
        return node
    return ZERO if node.constant == 0 else tree.number(node.constant.item())

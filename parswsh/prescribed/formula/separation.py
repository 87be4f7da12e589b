"""A formula as a sum of products f(t) g(x), and the switches in it that cannot be written so."""

from functools import reduce

import numpy as np

from parswsh.prescribed.formula import expression as tree
from parswsh.prescribed.formula.evaluation import Program
from parswsh.prescribed.formula.expression import ONE, ZERO, Node, apply
from parswsh.prescribed.formula.functions import KINKS, STEPS
from parswsh.prescribed.sources import Values
from parswsh.prescribed.survey.sampling import SCATTERED, telling_points

#: Beyond this, the terms would cost more than the formula.
MOST_TERMS = 24

#: exp(a(t) + b(x)) is split if b varies by less than this, or if a ≤ 0 and b stays below it. Then neither factor can
#: overflow alone.
_WIDEST_EXPONENT = 200

#: Each g(x), with its f(t).
Terms = dict[Node, Node]


def _sampled(static: Node) -> Values:
    return np.broadcast_to(Program(static)((np.float64(0), *SCATTERED)), SCATTERED[0].shape)


def _sum(pairs: list[tuple[Node, Node]]) -> Terms | None:
    terms: Terms = {}
    for g, f in pairs:
        if ZERO not in (f, g):
            terms[g] = terms.get(g, ZERO) + f
    return terms if len(terms) <= MOST_TERMS else None


def _product(a: Terms | None, b: Terms | None) -> Terms | None:
    if a is None or b is None:
        return None
    return _sum([(_monomial(g, other_g), f * other_f) for g, f in a.items() for other_g, other_f in b.items()])


def _monomial(a: Node, b: Node) -> Node:
    """a b, with its factors in an order that does not depend on how they came, so that like terms are collected."""
    factors = []
    for node in (a, b):
        while node.name == "*":
            node, last = node.arguments
            factors.append(last)
        factors.append(node)
    return reduce(Node.__mul__, sorted(factors, key=lambda factor: factor.signature))


def _parts(node: Node) -> tuple[Node, Node]:
    return (node, ZERO) if node.real else (apply("real", node), apply("imag", node))


def _sign(root: Node) -> int:
    """1 or -1 if its form shows that it is never negative or never positive, and otherwise 0."""
    signs: dict[Node, int] = {}
    for node in tree.in_order(root, tree.is_constant):
        if not node.real or tree.is_constant(node):
            signs[node] = int(np.sign(node.constant)) if node.real else 0
            continue
        a, b = [*(signs[argument] for argument in node.arguments), 0, 0][:2]
        rules = {"negative": -a, "*": a * b, "/": a * b, "+": a * (a == b), "-": a * (a == -b), "abs": 1}
        signs[node] = int((node.whole_power or 1) % 2 == 0) or rules.get(node.name, 0)
    return signs[root]


def _of_a_sum(name: str, argument: Terms) -> Terms | None:
    """The addition theorems, for an argument a(t) + b(x)."""
    if any(f.timed and g.spatial for g, f in argument.items()):
        return None
    a = argument.get(ONE, ZERO)
    b = sum((f * g for g, f in argument.items() if g is not ONE), ZERO)
    values = _sampled(b)
    if not np.isfinite(values).all():
        return None
    if name == "exp":
        if np.ptp(values.real) < _WIDEST_EXPONENT:
            shift = round(values.real.max())
            return {apply("exp", b - shift): apply("exp", a + shift)}
        peaks = Program(b)((np.float64(0), *telling_points(apply("exp", b), np.zeros((1, 1)))))
        return {apply("exp", b): apply("exp", a)} if _sign(a) < 0 and peaks.real.max() < _WIDEST_EXPONENT else None
    if np.abs(values.imag).max() > 1:  # the terms would be large, and cancel
        return None
    if name == "sin":
        return {apply("cos", b): apply("sin", a), apply("sin", b): apply("cos", a)}
    return {apply("cos", b): apply("cos", a), apply("sin", b): -apply("sin", a)}


def _combined(node: Node, a: Terms, b: Terms) -> Terms | None:
    """The terms of a node, from those of its first and last arguments."""
    name, power = node.name, node.whole_power
    match name:
        case "+" | "-":
            return _sum([*a.items(), *((g, f if name == "+" else -f) for g, f in b.items())])
        case "negative":
            return {g: -f for g, f in a.items()}
        case "*":
            return _product(a, b)
        case "/" if len(b) == 1:
            ((below_g, below_f),) = b.items()
            return _sum([(g / below_g, f / below_f) for g, f in a.items()])
        case "**" if power is not None and len(a) == 1:
            return {_raised(g, node.arguments[1]): _raised(f, node.arguments[1]) for g, f in a.items()}
        case "**" if power is not None and 0 < power <= 6:
            return reduce(_product, [a] * (power - 1), a)  # type: ignore[arg-type]
        case "abs" | "conj" if len(a) == 1 or name == "conj":
            return {g if g is ONE else apply(name, g): apply(name, f) for g, f in a.items()}
        case "real" | "imag":
            pairs = []
            for g, f in a.items():
                (g_real, g_imag), (f_real, f_imag) = _parts(g), _parts(f)
                pairs += (
                    [(g_real, f_real), (g_imag, -f_imag)] if name == "real" else [(g_real, f_imag), (g_imag, f_real)]
                )
            return _sum(pairs)
        case "sin" | "cos" | "exp":
            return _of_a_sum(name, a)
    return None


def _raised(base: Node, exponent: Node) -> Node:
    return base if base is ONE else apply("**", base, exponent)


def separated(root: Node) -> list[tuple[Node, Node]] | None:
    """Pairs (f, g) such that the tree is Σ f(t) g(x), or None if no safe way to write it so is found."""
    found: dict[Node, Terms] = {}
    for node in tree.in_order(root, lambda node: not node.mixed):
        if not node.mixed:
            found[node] = {node: ONE} if node.spatial else {ONE: node}
        elif (terms := _combined(node, found[node.arguments[0]], found[node.arguments[-1]])) is not None:
            found[node] = terms
        else:
            return None
    terms = found[root] or {ONE: ZERO}
    if root.mixed and not _is_safe(terms):
        return None
    merged: dict[Node, Node] = {}
    for g, f in terms.items():
        f, g = (f, g) if f.timed else (ONE, f * g)
        while f.name == "negative" or (f.name == "*" and tree.is_constant(f.arguments[0])):
            f, g = f.arguments[-1], -g if f.name == "negative" else f.arguments[0] * g
        merged[f] = merged.get(f, ZERO) + g
    return list(merged.items())


def _is_safe(terms: Terms) -> bool:
    """Whether no term can be infinite where the sum is not, as in (x² + y² + z² - cos t)/t."""
    shapes = np.array([_sampled(g) for g in terms])
    if not np.isfinite(shapes).all():
        return False
    if len(terms) == 1 or not any(_divides(f) for f in terms.values()):
        return True
    # Independent shapes cannot cancel each other's poles.
    sizes = np.abs(shapes).max(axis=1, keepdims=True)
    return bool(sizes.all() and np.linalg.cond(shapes / sizes) < 1e4)


def _divides(root: Node) -> bool:
    return any(
        (node.name == "/" and node.arguments[1].timed)
        or (node.timed and node.name in ("**", "log", "log10", "tan") and (node.whole_power or -1) < 0)
        for node in tree.in_order(root)
    )


def switches(root: Node) -> list[Node]:
    """What changes sign where the formula jumps or has a kink in t, the innermost first.

    That is a function of t alone if the switch acts everywhere at once, and of position too if it moves.
    """
    found: dict[Node, None] = {}
    for node in tree.in_order(root):
        if node.timed and node.name in (*STEPS, *KINKS):
            switch = node.arguments[0] - node.arguments[1] if len(node.arguments) == 2 else node.arguments[0]
        elif node.timed and node.name in ("sqrt", "**") and node.whole_power is None:
            if not (base := node.arguments[0]).timed or base.whole_power is None:
                continue
            switch = base.arguments[0]  # sqrt(u**2) is abs(u)
        else:
            continue
        terms = separated(switch)
        found[terms[0][0] if terms and len(terms) == 1 else switch] = None
    return [switch for switch in found if switch.timed]


def has_moving_jump(root: Node) -> bool:
    """Whether the formula differs on the two sides of a moving switch u. That of heaviside(u) u² does not."""
    moving = [switch for switch in switches(root) if switch.mixed]
    for switch in moving:
        above, below = (tree.substituted(root, {switch: tree.number(side)}, _simplified) for side in (1e-90, -1e-90))
        if _without_traces(above) is not _without_traces(below):
            return True
    return False


def _simplified(name: str, *arguments: Node) -> Node:
    return arguments[0] * arguments[1] if name == "*" and ZERO in arguments else _plain(apply(name, *arguments))


def _plain(node: Node) -> Node:
    return node if node.constant is None else ZERO if node.constant == 0 else tree.number(node.constant.item())


def _without_traces(root: Node) -> Node:
    """The tree with its vanishingly small constants dropped."""
    tiny = {node: ZERO for node in tree.in_order(root) if tree.is_constant(node) and abs(node.constant) < 1e-20}

    def build(name: str, *arguments: Node) -> Node:
        simplify = {"+": Node.__add__, "-": Node.__sub__, "*": Node.__mul__, "/": Node.__truediv__}.get(name)
        return simplify(*arguments) if simplify else _plain(apply(name, *arguments))

    return tree.substituted(root, tiny, build)

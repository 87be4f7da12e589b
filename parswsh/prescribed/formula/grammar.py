"""The grammar of formulas. Text becomes a tree of known nodes, and is never run as code.

sum     = product {("+" | "-") product}
product = signed {("*" | "/") signed}
signed  = ("+" | "-") signed | atom [("**" | "^") signed]
atom    = number | name | name "(" sum {"," sum} ")" | "(" sum ")"
"""

import cmath
import re
from collections.abc import Mapping
from functools import partial, reduce

from parswsh.errors import InputError, brief, suggestion
from parswsh.harmonics.modes import check_harmonic, doubled, doubled_lmax
from parswsh.prescribed.formula import expression as tree
from parswsh.prescribed.formula.functions import domain_error

LONGEST_FORMULA = 10_000
DEEPEST_NESTING = 50

# What arrives when mathematics is pasted from a paper.
_PASTED = str.maketrans(
    dict.fromkeys("−–‐‑－", "-")
    | dict.fromkeys("×·⋅∗", "*")
    | dict.fromkeys("÷⁄∕", "/")
    | dict.fromkeys("θϑ𝜃𝜗", " theta ")
    | dict.fromkeys("φϕ𝜑𝜙", " phi ")
    | dict.fromkeys("π𝜋", " pi ")
    | dict.fromkeys("\u200b\ufeff", " ")
    | {"½": " (1/2) "}
)
_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "0123456789-")
_TOKEN = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?[jJ]?|[A-Za-z_][A-Za-z_0-9]*|\*\*|\S")
_KNOWN = (*tree.VARIABLES, *tree.FUNCTIONS, "pi", "Y")


def check_parameter_name(name: object) -> None:
    """Refuses a name that a formula could not use, or that already has a meaning there."""
    if not isinstance(name, str) or not re.fullmatch("[A-Za-z_][A-Za-z_0-9]*", name):
        raise InputError(
            f"{brief(name)} cannot name a parameter: use English letters, digits and _, with no digit first"
        )
    if name in _KNOWN:
        raise InputError(
            f"'{name}' already has a meaning in formulas: give the parameter another name, such as {name}0"
        )


def _checked(node: tree.Node) -> tree.Node:
    """Constant parts are computed as they are read. In floating point even 9**9**9**9 takes no time."""
    if node.constant is None or cmath.isfinite(node.constant):
        return node
    if reason := domain_error(node.name, *(argument.constant for argument in node.arguments)):
        raise InputError(f"a constant part of it is not a finite number: {reason}")
    raise InputError("a constant part of it is not a finite number: look for a division by zero or a huge power")


def _product_of(factors: list[tuple[str, tree.Node]]) -> tree.Node:
    """Factors of t alone are taken together, as are those of position alone, and a switch is applied last."""
    is_mixed = any(node.timed for _, node in factors) and any(node.spatial for _, node in factors)
    groups: dict[bool | None, tree.Node] = {}
    switches = [node for operator, node in factors if operator == "*" and node.name == "heaviside"]
    for operator, node in sorted(factors, key=lambda factor: factor[0] == "*" and factor[1] in switches):
        kind = None if node.mixed or not is_mixed else node.spatial
        if kind in groups or operator == "/":
            node = _checked(tree.apply(operator, groups.get(kind, tree.ONE), node))
        groups[kind] = node
    return reduce(partial(tree.apply, "*"), groups.values())


class _Parser:
    """Recursive descent, with one method for each rule of the grammar."""

    def __init__(self, text: str, lmax2: int, parameters: Mapping[str, float]) -> None:
        self._lmax2, self._parameters = lmax2, parameters
        text = re.sub("[⁰¹²³⁴⁵⁶⁷⁸⁹⁻]+", lambda run: f"^({run[0].translate(_SUPERSCRIPTS)})", text.translate(_PASTED))
        self._tokens = ["", *reversed(_TOKEN.findall(text))]
        self._last, self._depth = "", 0

    def _take(self, *wanted: str) -> str | None:
        if self._tokens[-1] not in wanted:
            return None
        self._last = self._tokens.pop()
        return self._last

    def _expect(self, wanted: str) -> None:
        found, last = self._tokens[-1], self._last
        if self._take(wanted) is not None:
            return
        if found == "," and last[:1].isdigit() and self._tokens[-2][:1].isdigit():
            raise InputError(f"it has a decimal comma: write {last}.{self._tokens[-2]}")
        if found == "i" and last[:1].isdigit():
            raise InputError(f"the imaginary unit is j: write {last}j")
        if found == "(" or found[:1].isalnum():
            raise InputError(f"an operator is missing between {brief(last)} and {brief(found)}: a product needs *")
        if not found:
            raise InputError("a closing bracket is missing")
        raise InputError(
            f"{brief(found)} cannot follow {brief(last)}: a formula has only + - * / ** and round brackets"
        )

    def whole(self) -> tree.Node:
        node = self._sum()
        self._expect("")
        return node

    def _sum(self) -> tree.Node:
        node = self._product()
        while sign := self._take("+", "-"):
            node = _checked(tree.apply(sign, node, self._product()))
        return node

    def _product(self) -> tree.Node:
        factors = [("*", self._signed())]
        while operator := self._take("*", "/"):
            factors.append((operator, self._signed()))
        return _product_of(factors)

    def _signed(self) -> tree.Node:
        self._depth += 1
        if self._depth > DEEPEST_NESTING:
            raise InputError(f"it is nested more than {DEEPEST_NESTING} deep: write it with fewer brackets")
        if sign := self._take("+", "-"):
            node = self._signed() if sign == "+" else -self._signed()
        else:
            node = self._atom()
            if self._take("**", "^"):
                node = _checked(tree.apply("**", node, self._signed()))
        self._depth -= 1
        return node

    def _atom(self) -> tree.Node:
        token = self._tokens[-1]
        if not token:
            raise InputError("it ends where a number or a name should follow")
        self._take(token)
        if token == "(":
            node = self._sum()
            self._expect(")")
            return node
        if re.match(r"\.?[0-9]", token):
            return _checked(tree.number(complex(token) if token[-1] in "jJ" else float(token)))
        if token == "pi":
            return tree.leaf("pi")
        if token in tree.VARIABLES:
            return tree.leaf(token)
        if token in self._parameters:
            return _checked(tree.number(self._parameters[token]))
        if token == "Y" or token in tree.FUNCTIONS:
            return self._call(token)
        if token in ("i", "j", "e"):
            raise InputError(f"'{token}' is not a name here: write {'exp(1)' if token == 'e' else '1j'}")
        if token.isidentifier():
            known = [*_KNOWN, *self._parameters]
            raise InputError(f"{brief(token)} is not a known name. {suggestion(token, known)}")
        raise InputError(f"{brief(token)} stands where a number, a name or a round bracket should")

    def _call(self, name: str) -> tree.Node:
        several = {"Y": "Y(s, l, m), with three constants", "min": "min(a, b)", "max": "max(a, b)"}
        usage = several.get(name, f"{name}(...)")
        if not self._take("("):
            raise InputError(f"{name} needs brackets: write {usage}")
        arguments = [self._sum()]
        while name in several and self._take(","):
            arguments.append(self._sum())
        if self._tokens[-1] == "," and not (self._last[:1].isdigit() and self._tokens[-2][:1].isdigit()):
            raise InputError(f"{name} takes one argument")
        self._expect(")")
        if name not in several:
            return _checked(tree.apply(tree.FUNCTIONS[name], arguments[0]))
        if name != "Y":
            if len(arguments) < 2:
                raise InputError(f"{name} needs at least two arguments: write {usage}")
            return _checked(reduce(partial(tree.apply, name), arguments))
        labels = [argument.constant.item() for argument in arguments if argument.constant is not None]
        if not len(labels) == len(arguments) == 3:
            raise InputError(f"write a harmonic as {usage}")
        spin2, l2, m2 = (
            doubled(labels[0], "s in Y"),
            doubled_lmax(labels[1], "l in Y"),
            doubled(labels[2], "m in Y"),
        )
        check_harmonic(spin2, l2, m2, self._lmax2)
        return tree.leaf("Y", (spin2, l2, m2))


def parsed(text: str, lmax2: int, parameters: Mapping[str, float]) -> tree.Node:
    if len(text) > LONGEST_FORMULA:
        raise InputError(
            f"the formula has {len(text):,} characters, and the limit is {LONGEST_FORMULA:,}: give rows of modes"
        )
    try:
        return _Parser(text, lmax2, parameters).whole()
    except InputError as error:
        raise InputError(f"cannot read the formula {brief(text)}: {error}") from None

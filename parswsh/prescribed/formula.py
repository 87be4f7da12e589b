"""The grammar of formulas. Text becomes a tree of known nodes, and is never run as code.

sum     = product {("+" | "-") product}
product = signed {("*" | "/") signed}
signed  = ("+" | "-") signed | atom [("**" | "^") signed]
atom    = number | name | name "(" sum {"," sum} ")" | "(" sum ")"
"""

import cmath
import math
import re

import numpy as np

from parswsh.arrays import Reals
from parswsh.errors import InputError, brief, suggestion
from parswsh.harmonics.modes import LARGEST_LMAX, check_harmonic, doubled, doubled_lmax
from parswsh.prescribed import expression as tree
from parswsh.prescribed.sources import Source, Values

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
_ORIGIN = (0.0, np.zeros(()), np.zeros(()))


def _folded(node: tree.Node) -> tree.Node:
    """A constant part as its number. In floating point even 9**9**9**9 takes no time."""
    if node.timed or node.spatial:
        return node
    value = node.evaluate(_ORIGIN, with_rate=False)[0].item()
    if not cmath.isfinite(value):
        raise InputError("a constant part of it is not a finite number: look for a division by zero or a huge power")
    return tree.Number(value)


def _negated(node: tree.Node) -> tree.Node:
    return _folded(tree.Product([tree.Number(-1.0), node], [False, False]))


class _Parser:
    def __init__(self, text: str, lmax2: int) -> None:
        self._lmax2 = lmax2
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
        terms = [self._product()]
        while sign := self._take("+", "-"):
            terms.append(self._product() if sign == "+" else _negated(self._product()))
        return _folded(tree.Sum(*terms)) if len(terms) > 1 else terms[0]

    def _product(self) -> tree.Node:
        factors, divides = [self._signed()], [False]
        while operator := self._take("*", "/"):
            factors.append(self._signed())
            divides.append(operator == "/")
        return _folded(tree.Product(factors, divides)) if len(factors) > 1 else factors[0]

    def _signed(self) -> tree.Node:
        self._depth += 1
        if self._depth > DEEPEST_NESTING:
            raise InputError(f"it is nested more than {DEEPEST_NESTING} deep: write it with fewer brackets")
        if sign := self._take("+", "-"):
            node = self._signed() if sign == "+" else _negated(self._signed())
        else:
            node = self._atom()
            if self._take("**", "^"):
                node = _folded(tree.Power(node, self._signed()))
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
            return _folded(tree.Number(complex(token) if token[-1] in "jJ" else float(token)))
        if token == "pi":
            return tree.Number(math.pi)
        if token in tree.VARIABLES:
            return tree.Variable(token)
        if token == "Y" or token in tree.FUNCTIONS:
            return self._call(token)
        if token in ("i", "j", "e"):
            raise InputError(f"'{token}' is not a name here: write {'exp(1)' if token == 'e' else '1j'}")
        if token.isidentifier():
            known = [*tree.VARIABLES, *tree.FUNCTIONS, "pi", "Y"]
            raise InputError(f"{brief(token)} is not a known name. {suggestion(token, known)}")
        raise InputError(f"{brief(token)} stands where a number, a name or a round bracket should")

    def _call(self, name: str) -> tree.Node:
        usage = "Y(s, l, m), with three constants" if name == "Y" else f"{name}(...)"
        if not self._take("("):
            raise InputError(f"{name} needs brackets: write {usage}")
        arguments = [self._sum()]
        while name == "Y" and self._take(","):
            arguments.append(self._sum())
        self._expect(")")
        if name != "Y":
            return _folded(tree.Call(name, arguments[0]))
        labels = [argument.value for argument in arguments if isinstance(argument, tree.Number)]
        if not len(labels) == len(arguments) == 3:
            raise InputError(f"write a harmonic as {usage}")
        spin2, l2, m2 = (
            doubled(labels[0], "s in Y"),
            doubled_lmax(labels[1], "l in Y"),
            doubled(labels[2], "m in Y"),
        )
        check_harmonic(spin2, l2, m2, self._lmax2)
        return _folded(tree.Harmonic(spin2, l2, m2))


class Formula(Source):
    def __init__(self, text: str, lmax2: int = 2 * LARGEST_LMAX) -> None:
        if len(text) > LONGEST_FORMULA:
            raise InputError(
                f"the formula has {len(text):,} characters, and the limit is {LONGEST_FORMULA:,}: give rows of modes"
            )
        try:
            with np.errstate(all="ignore"):
                self._root = _Parser(text, lmax2).whole()
                degree = self._root.degree()
        except InputError as error:
            raise InputError(f"cannot read the formula {brief(text)}: {error}") from None
        self.static = self.linear = not self._root.timed
        self.uniform = not self._root.spatial
        self.degree = math.ceil(degree) if degree < 1e6 else None

    @property
    def constant(self) -> complex | None:
        return self._root.value if isinstance(self._root, tree.Number) else None

    def at(self, t: float, theta: Reals, phi: Reals) -> Values:
        with np.errstate(all="ignore"):
            return np.asarray(self._root.evaluate((t, theta, phi), with_rate=False)[0])

    def rate_at(self, t: float, theta: Reals, phi: Reals) -> Values:
        with np.errstate(all="ignore"):
            rate = self._root.evaluate((t, theta, phi), with_rate=True)[1]
        return np.asarray(0.0 if rate is None else rate)

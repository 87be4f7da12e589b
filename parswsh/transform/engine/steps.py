"""A transform as lists of steps, whose buffers and tables are looked up once and not in every call.

A small transform would otherwise spend most of its time in Python.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, ParamSpec

P = ParamSpec("P")

#: Its one argument is what differs from call to call: the caller's modes, values or products.
Step = Callable[[Any], None]


@dataclass(frozen=True, slots=True)
class Pipeline:
    """The steps of one kind of call, in order. They are given the caller's input, products and output."""

    on_input: Sequence[Step]
    on_products: Sequence[Step]
    on_output: Sequence[Step]


def run(steps: Iterable[Step], given: Any) -> None:
    for step in steps:
        step(given)


def fixed(action: Callable[P, None], *arguments: P.args, **options: P.kwargs) -> Step:
    """A step that needs nothing from the caller."""
    return lambda _: action(*arguments, **options)


def on_fields(fields: slice, count: int, steps: list[Step]) -> list[Step]:
    """Steps that are given just some of the caller's `count` fields."""
    if len(range(count)[fields]) == count:
        return steps
    return [lambda given: run(steps, given[fields])]

"""A transform as a list of steps, whose buffers and tables are looked up once and not in every call.

A small transform would otherwise spend a quarter of its time in Python.
"""

from collections.abc import Callable, Iterable
from typing import Any, ParamSpec

P = ParamSpec("P")

#: Its one argument is what differs from call to call: the caller's modes, values or products.
Step = Callable[[Any], None]


def run(steps: Iterable[Step], given: Any) -> None:
    for step in steps:
        step(given)


def fixed(action: Callable[P, None], *arguments: P.args, **options: P.kwargs) -> Step:
    """A step that needs nothing from the caller."""
    return lambda _: action(*arguments, **options)


def on_fields(fields: slice, count: int, steps: list[Step]) -> list[Step]:
    """Steps that are given just some of the caller's `count` fields."""
    return steps if len(range(count)[fields]) == count else [lambda given: run(steps, given[fields])]

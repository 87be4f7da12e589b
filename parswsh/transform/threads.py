"""The threads of one plan."""

import os
import threading
import weakref
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Concatenate, Generic, ParamSpec, TypeVar

P = ParamSpec("P")
W = TypeVar("W")


class Crew(Generic[W]):
    """Some workers, each with a thread. The first uses the caller's. Hold `in_use` while they share any buffer."""

    def __init__(self, workers: Sequence[W]) -> None:
        self.workers = workers
        self.start_afresh()
        _CREWS.add(self)

    def start_afresh(self) -> None:
        """A forked process has none of its parent's threads, and none that would release a lock that they held."""
        self.in_use = threading.Lock()
        self._pool = ThreadPoolExecutor(len(self.workers) - 1) if len(self.workers) > 1 else None

    def spread(self, task: Callable[Concatenate[W, P], None], *arguments: P.args, **options: P.kwargs) -> None:
        """Has every worker do its share of a task, and waits for them all."""
        if self._pool is None:
            task(self.workers[0], *arguments, **options)
            return
        others = [self._pool.submit(task, worker, *arguments, **options) for worker in self.workers[1:]]
        try:
            task(self.workers[0], *arguments, **options)
        finally:
            wait(others)
        for other in others:
            other.result()


_CREWS: "weakref.WeakSet[Crew]" = weakref.WeakSet()  # type: ignore[type-arg]


def _after_fork() -> None:
    for crew in _CREWS:
        crew.start_afresh()


os.register_at_fork(after_in_child=_after_fork)

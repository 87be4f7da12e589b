"""How many members of a sweep may run at once, so that no node runs out of memory.

The groups of ranks that work in a round are every one, or every second, and so on: those whose number is a multiple
of a stride. That spreads them over the nodes. A member runs in the round of the least stride that it fits.
"""

import contextlib
from collections.abc import Sequence

import numpy as np

from parswsh.arrays import Reals
from parswsh.campaign.members import Member
from parswsh.cases.case import Case
from parswsh.dirac.memory import INTERPRETER_BYTES, memory_needed
from parswsh.dirac.setup import Setup
from parswsh.drivers.eigenmodes import memory_for_modes
from parswsh.errors import InputError
from parswsh.evolution.resources import available_memory, in_bytes
from parswsh.parallel.team import ALONE, Team


def working_memory(member: Member, ranks: int) -> float:
    """The bytes that a member takes on so many ranks together, beyond what they hold when idle."""
    with contextlib.suppress(Exception):  # its run will fail in the same way, and say so, before it takes any
        if isinstance(member.case, Case):
            setup, wanted = Setup.decide(member.case.problem, ALONE, ranks=ranks), member.wanted
            needs = [
                memory_for_modes(setup, r, wanted.count) if wanted else memory_needed(setup, r) for r in range(ranks)
            ]
            return ranks * (max(needs) - INTERPRETER_BYTES)
    return 0.0


class Nodes:
    """Which node and which group each rank of the job belongs to, and what memory each node can give."""

    def __init__(self, node_of_rank: Sequence[int], available: Sequence[int], ranks_per_run: int) -> None:
        _, first, self._node = np.unique(node_of_rank, return_index=True, return_inverse=True)
        self._available = np.array(available, dtype=float)[first]
        self._group = np.arange(len(node_of_rank)) // ranks_per_run
        self.groups = int(self._group[-1]) + 1

    @classmethod
    def of(cls, team: Team, ranks_per_run: int) -> "Nodes":
        """Collective."""
        nodes, available = zip(*team.gather((team.node().gather(team.rank)[0], available_memory())), strict=True)
        return cls(nodes, available, ranks_per_run)

    def _needs(self, working: float, stride: int) -> Reals:
        shares = (self._group % stride == 0) / np.bincount(self._group)[self._group]
        return np.bincount(self._node, INTERPRETER_BYTES + working * shares).astype(float)

    def stride_for(self, working: float) -> int | InputError:
        """The least stride at which members with this working memory fit, or why even one alone does not."""
        for stride in range(1, self.groups + 1):
            if ((needs := self._needs(working, stride)) <= self._available).all():
                return stride
        node = int((needs - self._available).argmax())
        return InputError(
            f"even with one member at a time, the sweep needs about {in_bytes(needs[node])} of memory on a node with "
            f"{np.sum(self._node == node)} rank(s), and only {in_bytes(self._available[node])} is available. "
            "Ask for more memory, put fewer ranks on a node, spread a run with --ranks-per-run, or lower lmax."
        )

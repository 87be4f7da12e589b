"""How many members of a sweep may run at once, so that no node runs out of memory.

The groups of ranks that work in a round are every one, or every second, and so on: those whose number is a multiple
of a stride. That spreads them over the nodes. A member runs in the round of the least stride that it fits.
"""

from collections.abc import Sequence

import numpy as np

from parswsh.arrays import Reals
from parswsh.campaign.members import Member
from parswsh.cases.case import Case
from parswsh.dirac.planning.memory import INTERPRETER_BYTES
from parswsh.dirac.planning.setup import Setup
from parswsh.errors import InputError
from parswsh.evolution.job.resources import available_memory
from parswsh.machine import in_bytes
from parswsh.parallel.team import ALONE, Team


def working_memory(member: Member, ranks: int) -> float:
    """The bytes that a member takes on so many ranks together, beyond what they hold when idle.

    It is 0 where that is not known yet, as with an lmax that is still to be chosen.
    """
    if not isinstance(member.case, Case) or member.case.automatic:
        return 0.0
    try:
        setup = Setup.decide(member.case.problem, ALONE, ranks=ranks)
        largest = max(member.task.memory(setup, rank) for rank in range(ranks))
    except Exception:
        return 0.0  # its run will fail in the same way, and say so, before it takes any
    return ranks * (largest - INTERPRETER_BYTES)


class Nodes:
    """Which node and which group each rank of the job belongs to, and what memory each node can give."""

    def __init__(self, node_of_rank: Sequence[int], available: Sequence[int], ranks_per_run: int) -> None:
        """For each rank, any number that names its node, and the bytes of that node."""
        _, first_ranks, self._node = np.unique(node_of_rank, return_index=True, return_inverse=True)
        self._available = np.array(available, dtype=float)[first_ranks]
        self._group = np.arange(len(node_of_rank)) // ranks_per_run
        self.groups = int(self._group[-1]) + 1

    @classmethod
    def of(cls, team: Team, ranks_per_run: int) -> "Nodes":
        """Collective."""
        first_rank_on_node = team.node().gather(team.rank)[0]
        return cls(team.gather(first_rank_on_node), team.gather(available_memory()), ranks_per_run)

    def _needs(self, working: float, stride: int) -> Reals:
        """The bytes on each node, while each group of a round holds one member."""
        is_working = self._group % stride == 0
        group_size = np.bincount(self._group)[self._group]
        of_rank = INTERPRETER_BYTES + np.where(is_working, working / group_size, 0)
        return np.bincount(self._node, of_rank).astype(float)

    def stride_for(self, working: float) -> int | InputError:
        """The least stride at which members with this working memory fit, or why even one alone does not."""
        for stride in range(1, self.groups + 1):
            if np.all(self._needs(working, stride) <= self._available):
                return stride
        needs = self._needs(working, self.groups)
        node = int((needs - self._available).argmax())
        return InputError(
            f"even with one member at a time, the sweep needs about {in_bytes(needs[node])} of memory on a node with "
            f"{np.sum(self._node == node)} rank(s), and only {in_bytes(self._available[node])} is available. "
            "Ask for more memory, put fewer ranks on a node, spread a run with --ranks-per-run, or lower lmax."
        )

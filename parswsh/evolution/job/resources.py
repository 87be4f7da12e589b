"""Whether there is the memory that a job needs."""

import resource

from parswsh.errors import InputError
from parswsh.machine import free_memory, in_bytes
from parswsh.parallel.launcher import granted_memory
from parswsh.parallel.team import Team


def available_memory() -> int:
    """The least of what the node has free, what the control groups of this process allow, and what SLURM grants."""
    free = free_memory()
    return min(free, granted_memory() or free)


def check_memory(needed: int, team: Team, remedy: str = "Use more nodes, ask for more memory, or lower lmax.") -> None:
    """Refuses, on all ranks, if those on any node need more than it can give them. `needed` is one rank's bytes."""
    node = team.node()
    needed_on_node = int(node.sum(needed))

    def check() -> None:
        available = available_memory()
        if needed_on_node > available:
            raise InputError(
                f"the run needs about {in_bytes(needed_on_node)} of memory on a node with {node.size} rank(s), "
                f"and only {in_bytes(available)} is available. {remedy}"
            )
        limit, _ = resource.getrlimit(resource.RLIMIT_AS)
        if limit != resource.RLIM_INFINITY and needed > limit:
            raise InputError(
                f"the run needs about {in_bytes(needed)} of memory a rank, "
                f"and `ulimit -v` allows {in_bytes(limit)}. {remedy}"
            )

    team.on_each(check)

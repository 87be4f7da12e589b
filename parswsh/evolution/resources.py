"""Whether there is the memory and the disk that a run needs."""

import contextlib
import os
import resource
import shutil
from pathlib import Path

from parswsh.errors import InputError
from parswsh.parallel.launcher import granted_memory
from parswsh.parallel.team import Team


def in_bytes(count: float) -> str:
    unit = min(4, max(0, (len(str(int(count))) - 1) // 3))
    return f"{count / 1000**unit:.3g} {('bytes', 'kB', 'MB', 'GB', 'TB')[unit]}"


def available_memory() -> int:
    """The least of what the node has free, what SLURM grants, and what the control groups of this process allow."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), granted_memory() or 2**62]
    with contextlib.suppress(OSError, IndexError):
        limits.append(1024 * int(Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0]))
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            group = Path(line.split(":", 2)[2])
            for folder in (group, *group.parents):
                for name in (
                    f"/sys/fs/cgroup{folder}/memory.max",
                    f"/sys/fs/cgroup/memory{folder}/memory.limit_in_bytes",
                ):
                    with contextlib.suppress(OSError, ValueError):
                        limits.append(int(Path(name).read_text()))
    return min(limits)


def check_memory(needed: int, team: Team) -> None:
    """Refuses, on all ranks, if those on any node need more than it can give them."""
    node = team.node()
    on_node, remedy = int(node.sum(needed)), "Use more nodes, ask for more memory, or lower lmax."

    def check() -> None:
        if on_node > (available := available_memory()):
            raise InputError(
                f"the run needs about {in_bytes(on_node)} of memory on a node with {node.size} rank(s), "
                f"and only {in_bytes(available)} is available. {remedy}"
            )
        if 0 <= (limit := resource.getrlimit(resource.RLIMIT_AS)[0]) < needed:
            raise InputError(
                f"the run needs about {in_bytes(needed)} of memory a rank, "
                f"and `ulimit -v` allows {in_bytes(limit)}. {remedy}"
            )

    team.on_each(check)


def check_disk(path: Path, needed: int) -> None:
    if needed > (free := shutil.disk_usage(path.parent).free):
        raise InputError(
            f"the result needs {in_bytes(needed)} of disk, and {path.parent} has {in_bytes(free)} free. "
            "Choose another --output, lower output.snapshots, or set output.density = false."
        )

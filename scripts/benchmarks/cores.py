"""A pseudo-spectral step on two cores, as ranks and as threads."""

import os
from unittest.mock import patch

import parswsh
from parswsh.parallel.team import world
from support.solver import rk4_step
from support.tables import heading, row
from support.timing import launched, race, seconds

SIZES = ["129/2", "1025/2"]

#: The process grid of two ranks, and whether they may share memory.
SPLITS = {
    "2x1": ((2, 1), "1"),
    "1x2": ((1, 2), "1"),
    "2x1, by messages": ((2, 1), "0"),
    "1x2, by messages": ((1, 2), "0"),
}


def case_at(lmax):
    return parswsh.Case.load("static").replace(lmax=lmax, method="pseudospectral")


def on_two_ranks(lmax, duration):
    """The best time of a step for each split, which is that of the slower rank. The splits take turns."""
    team = world()
    steps = {}
    for name, (process_grid, shared_memory) in SPLITS.items():
        with patch.dict(os.environ, PARSWSH_SHARED_MEMORY=shared_memory):
            steps[name] = rk4_step(case_at(lmax), team, process_grid)
            steps[name]()
    times = {name: [] for name in steps}
    while sum(map(sum, times.values())) < duration:
        for name, step in steps.items():
            times[name] += [float(team.max(seconds(step))) for _ in range(3)]
    return {name: min(found) for name, found in times.items()}


def run(options):
    heading(
        "A pseudo-spectral step on two cores, over one.", "lmax", "one core, ms", *SPLITS, "2 threads", "2x1 over 1x2"
    )
    for lmax in options.lmax or SIZES:
        alone = race({threads: rk4_step(case_at(lmax), threads=threads) for threads in (1, 2)}, options.seconds / 2)
        # Each rank has a core here, so none should nap as it waits.
        with patch.dict(os.environ, MPIR_CVAR_CH4_PROGRESS_THROTTLE="0", OMPI_MCA_mpi_yield_when_idle="0"):
            split = launched(2, on_two_ranks, lmax, 2 * options.seconds)
        ratios = [f"{duration / alone[1]:.2f}" for duration in (*split.values(), alone[2])]
        row(lmax, f"{1e3 * alone[1]:.3g}", *ratios, f"{split['2x1'] / split['1x2']:.2f}")

"""A pseudo-spectral step on two cores, as ranks and as threads."""

import parswsh
from parswsh.parallel.team import world
from support.solver import rk4_step
from support.tables import heading, row
from support.timing import launched, percentages, seconds, shares

#: Ranks, process grid and threads.
WAYS = {
    "1 rank": (1, None, 1),
    "2 ranks, default grid": (2, None, 1),
    "2 ranks, 2x1": (2, (2, 1), 1),
    "2 ranks, 1x2": (2, (1, 2), 1),
    "2 threads": (1, None, 2),
}


def time_step(lmax, process_grid, threads):
    team, case = world(), parswsh.Case.load("static").replace(lmax=lmax, method="pseudospectral")
    step = rk4_step(case, team, process_grid and tuple(process_grid), threads)
    return min(float(team.max(seconds(step))) for _ in range(6)), shares(step, 2)


def run(options):
    for lmax in options.lmax or ["1025/2"]:
        title = f"A pseudo-spectral step at lmax {lmax} on two cores, over one."
        heading(title, "how", "ratio", "ms", "sums / FFTs / copies / communication")
        turns = [{way: launched(n, time_step, lmax, *rest) for way, (n, *rest) in WAYS.items()} for _ in range(3)]
        best = {way: min((turn[way] for turn in turns), key=lambda found: found[0]) for way in WAYS}
        for way, (duration, parts) in best.items():
            split = "" if "threads" in way else percentages(parts)
            row(way, f"{duration / best['1 rank'][0]:.2f}", f"{1e3 * duration:.0f}", split)

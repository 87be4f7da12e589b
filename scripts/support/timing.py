"""Timing on a noisy machine, in this process or on the ranks of a job."""

import cProfile
import json
import pstats
import shlex
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

_RANDOM = np.random.default_rng(0)
_DRIVER = Path(__file__).parents[1] / "benchmark"
#: The seconds that a core needs to forget the last contestant.
_SHORTEST_TURN = 1e-3
#: A run of so many seconds warms the cache for itself.
_LONG_RUN = 0.2


def noise(*shape):
    """Random complex numbers."""
    return _RANDOM.uniform(-1, 1, (*shape, 2)).view(complex)[..., 0]


def seconds(action):
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def race(contestants, duration):
    """The best time of each action of a dict. A turn is several runs in a row, so that each has its data in cache."""
    best = dict.fromkeys(contestants, np.inf)
    deadline = time.perf_counter() + duration
    turns = 0
    while turns < 3 or time.perf_counter() < deadline:
        for name, action in contestants.items():
            best[name] = min(best[name], seconds(action))
            further_runs = max(3, int(_SHORTEST_TURN / best[name])) if best[name] < _LONG_RUN else 0
            for _ in range(further_runs):
                best[name] = min(best[name], seconds(action))
        turns += 1
    return best


def shares(action, repeats):
    """How the seconds of one run divide. Copies are all that is not sums or FFTs, Python included."""
    profile = cProfile.Profile()
    profile.runcall(lambda: [action() for _ in range(repeats)])
    parts = dict.fromkeys(("sums", "FFTs", "copies"), 0.0)
    for (file, _, name), (_, _, own, _, _) in pstats.Stats(profile).stats.items():
        if "run_sums" in name:
            part = "sums"
        elif file.endswith("ffts.py"):
            part = "FFTs"
        else:
            part = "copies"
        parts[part] += own / repeats
    return parts


def launched(ranks, function, *arguments, launcher="mpirun"):
    """What `function(*arguments)` returns on rank 0 of a new job.

    The function is at the top level of a module of scripts/, and its arguments and result travel as JSON.
    """
    task = json.dumps([function.__module__, function.__name__, arguments])
    command = [*shlex.split(launcher), "-n", str(ranks), sys.executable, _DRIVER, "--worker", task]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE, timeout=900).stdout.splitlines()[-1])

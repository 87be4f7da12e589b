"""The memory that a transform adds to a rank, alone and as one of sixteen."""

import re
from pathlib import Path

import parswsh
from parswsh.parallel.team import world
from support.peers import round_trip
from support.tables import heading, row
from support.timing import launched


def resident(name):
    return 1024 * int(re.search(rf"{name}:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def added_bytes(lmax):
    team = world()
    round_trip(parswsh.Transform("65/2", 0.5, comm=team.comm))()  # so that the libraries are loaded
    before = resident("VmRSS")
    round_trip(parswsh.Transform(lmax, 0.5, comm=team.comm))()
    return int(team.max(resident("VmHWM") - before))


def run(options):
    heading("Memory that a transform adds to a rank.", "lmax", "1 rank, MB", "16 ranks, MB", "ratio")
    for lmax in options.lmax or ["3001/2"]:
        one, many = (launched(ranks, added_bytes, lmax) for ranks in (1, 16))
        row(lmax, f"{one / 1e6:.0f}", f"{many / 1e6:.0f}", f"{many / one:.2f}")

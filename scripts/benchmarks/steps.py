"""One RK4 step of the solver on one core."""

import parswsh
from support.peers import ducc0_round_trip
from support.solver import rk4_step
from support.tables import heading, row
from support.timing import race

SIZES = ["129/2", "513/2"]


def run(options):
    title = "An RK4 step of `static`, as a share of the time of 24 ducc0 transforms."
    heading(title, "lmax", "pseudo-spectral", "ms", "banded", "ms")
    for lmax in options.lmax or SIZES:
        case = parswsh.Case.load("static").replace(lmax=lmax)
        steps = {method: rk4_step(case.replace(method=method)) for method in ("pseudospectral", "banded")}
        best = race(steps | {"ducc0": ducc0_round_trip(lmax)}, options.seconds)
        yardstick = 12 * best["ducc0"]
        row(lmax, *(cell for name in steps for cell in (f"{best[name] / yardstick:.3f}", f"{1e3 * best[name]:.3g}")))

"""One RK4 step of the solver on one core."""

import parswsh
from support.peers import ducc0_round_trip
from support.solver import rk4_step
from support.tables import heading, row
from support.timing import race

SIZES = ["129/2", "513/2"]

#: Sums of terms f(t) g(x), each with the same formula at rest.
DRIVES = {
    "geometry.factor": "1 + 0.2 * cos({t}) * cos(theta) + 0.1 * sin(1 + 2 * {t}) * sin(theta) * cos(phi)",
    "potential": "cos({t}) * cos(theta) + sin(1 + 2 * {t}) * sin(theta) * cos(phi)",
}


def run(options):
    static = parswsh.Case.load("static")
    title = "An RK4 step of `static`, as a share of the time of 24 ducc0 transforms."
    heading(title, "lmax", "pseudo-spectral", "ms", "banded", "ms")
    for lmax in options.lmax or SIZES:
        steps = {method: rk4_step(static.replace(lmax=lmax, method=method)) for method in ("pseudospectral", "banded")}
        best = race(steps | {"ducc0": ducc0_round_trip(lmax)}, options.seconds)
        yardstick = 12 * best["ducc0"]
        row(lmax, *(cell for name in steps for cell in (f"{best[name] / yardstick:.3f}", f"{1e3 * best[name]:.3g}")))

    title = "A pseudo-spectral step with a driven formula of two terms f(t) g(x), over one with that formula at rest."
    heading(title, "lmax", *DRIVES)
    for lmax in options.lmax or SIZES:
        case = static.replace(lmax=lmax, method="pseudospectral")
        steps = {(key, t): rk4_step(case.replace({key: DRIVES[key].format(t=t)})) for key in DRIVES for t in "t0"}
        best = race(steps, options.seconds)
        row(lmax, *(f"{best[key, 't'] / best[key, '0']:.2f}" for key in DRIVES))

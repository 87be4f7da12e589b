"""Work and wall time against the true error, to a tolerance and with RK4; and what the error budget costs."""

import cProfile
import pstats
import time

import parswsh
from support.errors import overestimates, quietly, true_errors
from support.tables import heading, row

#: RK4 with the preset's steps over each of these.
PRESETS = {"static": (16, 4), "morphing": (8, 4), "collapse": (16, 4)}
TOLERANCES = (1e-4, 1e-8)


def preset(name, options):
    return parswsh.Case.load(name).replace(lmax=options.lmax[0]) if options.lmax else parswsh.Case.load(name)


def work(options):
    columns = ("case", "stepper", "right-hand sides", "seconds", "true error", "time_error", "over true")
    heading("Work against the largest true error among the snapshots. The reference has tolerance 2e-12.", *columns)
    for name, divisors in PRESETS.items():
        case = preset(name, options).replace(output={"density": False})
        reference = quietly(case, time={"tolerance": 2e-12})
        ways = [{"steps": case.steps // divisor} for divisor in divisors] + [{"tolerance": x} for x in TOLERANCES]
        for way in ways:
            began = time.perf_counter()
            result = quietly(case, time=way)
            seconds, errors = time.perf_counter() - began, true_errors(result, reference)
            stepper = f"RK4, {way['steps']} steps" if "steps" in way else f"tolerance {way['tolerance']:g}"
            figures = f"{errors.max():.1e}", f"{result.time_error.max():.1e}"
            row(
                name,
                stepper,
                result.evaluations[-1],
                f"{seconds:.2f}",
                *figures,
                overestimates(result.time_error, errors, 1e-12),
            )


def cost(options):
    heading("The share of a preset's run that goes to its error budget.", "case", "right-hand sides", "time, profiled")
    for name in ("round", *PRESETS, "fullerene", "scattering"):
        case, profile = parswsh.Case.load(name), cProfile.Profile()
        result = profile.runcall(quietly, case)
        times = {function: total for (_, _, function), (_, _, _, total, _) in pstats.Stats(profile).stats.items()}
        budget = sum(times.get(function, 0) for function in ("_gap", "_next_check", "follow", "cut_off"))
        row(name, f"{1 - 4 * case.steps / result.evaluations[-1]:.1%}", f"{budget / times['solve']:.1%}")


def run(options):
    work(options)
    cost(options)

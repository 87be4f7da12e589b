"""The error budget of a run in words: its lines in the summary, and its warnings with their remedies."""

import math

from parswsh.arrays import Reals
from parswsh.evolution.schedule import Schedule
from parswsh.storage.result import Result

#: An estimated relative error above this gets a warning, unless the user's tolerance allows it.
TOLERATED = 1e-6


def worst(estimates: Reals) -> float:
    """The largest among the snapshots, or NaN if it is unknown."""
    return float(estimates.max(initial=0))


def describe_steps(schedule: Schedule, stationary: bool) -> str:
    reach = f"to t = {schedule.end:g}" if schedule.start == 0 else f"from t = {schedule.start:g} to {schedule.end:g}"
    if schedule.steps:
        return f"{schedule.steps} of RK4 {reach}"
    method = "a Chebyshev series" if stationary else "an adaptive Runge–Kutta pair of order 8"
    return f"{method} {reach}, at tolerance {schedule.tolerance:g}"


def budget_lines(result: Result) -> list[str]:
    def shown(estimates: Reals) -> str:
        error = worst(estimates)
        return "unknown, since the run began in format 1" if math.isnan(error) else f"{error:.2e} (estimated)"

    return [
        f"time error:        {shown(result.time_error)}",
        f"truncation error:  {shown(result.truncation_error)}",
        f"right-hand sides:  {worst(result.evaluations):.0f}",
    ]


def budget_warnings(result: Result, schedule: Schedule) -> list[str]:
    """One for the steps and one for the band-limit, each on its own evidence."""
    warnings, in_time, truncation = [], worst(result.time_error), worst(result.truncation_error)
    if schedule.steps and in_time > TOLERATED:
        enough = schedule.steps * (min(in_time, 100) / TOLERATED * 2) ** 0.25
        warnings.append(
            f"the time step is too long: the error from time stepping is about {in_time:.1e}. "
            f"Use more steps (about {float(f'{enough:.2g}'):.0f}), or give a tolerance in their place."
        )
    if schedule.tolerance and in_time > schedule.tolerance:
        warnings.append(
            f"the tolerance {schedule.tolerance:g} may not be met: round-off, jumps or an extension have taken the "
            f"error from time stepping to about {in_time:.1e}. Raise the tolerance, or run it in one piece."
        )
    if truncation > TOLERATED:
        cut = result.truncation_error[0]
        cause = f", of which {cut:.1e} is there in the initial data" if cut > truncation / 10 else ""
        warnings.append(
            f"the run is under-resolved: the error from the band-limit is about {truncation:.1e}{cause}. Raise lmax."
        )
    return warnings

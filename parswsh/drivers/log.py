"""What the log says of a Dirac run, before it and after it."""

from parswsh._version import __version__
from parswsh.dirac.diagnostics import top_degrees
from parswsh.dirac.memory import memory_needed
from parswsh.dirac.setup import Setup
from parswsh.evolution.resources import in_bytes
from parswsh.evolution.rk4 import STABILITY_LIMIT
from parswsh.evolution.schedule import Schedule
from parswsh.evolution.summary import TOLERATED, budget_lines, budget_warnings, describe_steps, worst
from parswsh.harmonics.coupling import WIDEST_BAND
from parswsh.harmonics.grid import Grid
from parswsh.harmonics.modes import count_to, written
from parswsh.storage.contents import Contents
from parswsh.storage.result import Result
from parswsh.storage.writers import writer_name


def banded_speedup(setup: Setup) -> float:
    """About how many times faster the banded method would be, from a fit to the time of a step for each mode."""
    if setup.form != "pseudospectral" or setup.reach is None or setup.reach > WIDEST_BAND:
        return 0.0
    return (250 + setup.problem.lmax2 / 4) / (15 + 1.3 * setup.couplings)


def describe(setup: Setup, schedule: Schedule, contents: Contents, threads: int) -> list[str]:
    layout, problem, (lowest, highest) = setup.layout, setup.problem, setup.factor_range
    degrees = [len(layout.own_degrees(rank)) for rank in range(layout.ranks)]
    memory = [memory_needed(setup, rank) for rank in range(layout.ranks)]
    grid, steps = Grid.for_band(setup.product_band2), describe_steps(schedule, problem.static)
    if schedule.steps:
        steps += f"; δt·ω = {schedule.span / schedule.steps * setup.frequency:.3g}, stable up to {STABILITY_LIMIT:.3g}"
    lines = [
        f"parswsh {__version__}: {layout.ranks} rank(s) with {threads} thread(s), "
        f"kernel {contents.attributes['kernel']}",
        f"modes:   {count_to(problem.lmax2)} a component, to lmax {written(problem.lmax2)}",
        f"method:  {setup.form}"
        + (f", with products on a {grid.n_theta} × {grid.n_phi} grid" if setup.form == "pseudospectral" else "")
        + f"; F from {lowest:.3g} to {highest:.3g}",
        f"steps:   {steps}",
        f"split:   process grid {layout.slices}x{layout.groups} (slices in l × groups in m); "
        f"{min(degrees)} to {max(degrees)} degrees a rank",
        f"memory:  about {in_bytes(max(memory))} a rank, {in_bytes(sum(memory))} in all",
        f"disk:    {in_bytes(contents.size)} for {len(contents.times)} snapshots, {writer_name(layout.ranks)} writer",
    ]
    if problem.surface:
        lines.append(f"surface: F has modes to l = {problem.factor.degree}, and an error of {setup.shape_error:.1e}")
    if source := contents.attributes.get("source_description"):
        lines.append(f"initial: {source}")
    if (speedup := banded_speedup(setup)) >= 3:
        lines.append(f"hint:    the fields have few modes: --method banded would be about {speedup:.0f} times faster")
    return lines


def summary(result: Result) -> list[str]:
    """Collective."""
    return [
        *budget_lines(result),
        f"charge drift:      {result.charge_drift:.2e}",
        f"divergence:        {worst(result.divergence):.2e}",
        f"top degrees:       {top_degrees(result.fields()):.2e} of the norm",
    ]


def accuracy_warnings(result: Result, schedule: Schedule) -> list[str]:
    """Those of the error budget, and one if the charge drifts, with the remedy that the budget points to."""
    warnings, drift = budget_warnings(result, schedule), result.charge_drift
    if drift > max(TOLERATED, 2 * (schedule.tolerance or 0)):
        finer = "Use more steps." if schedule.steps else "Lower the tolerance."
        causes = ((finer, result.time_error), ("Raise lmax.", result.truncation_error))
        remedy = " ".join(remedy for remedy, estimates in causes if not 4 * worst(estimates) < min(drift, 1))
        remedy = remedy or "Neither estimate explains that: look for a jump in a callable F, and give it as a formula."
        warnings.append(f"the charge has drifted by {drift:.1e}. {remedy}")
    return warnings

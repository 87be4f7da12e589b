"""One step of the solver, as an action to time."""

from functools import partial

from parswsh.dirac.survey import survey
from parswsh.dirac.system import Design, System
from parswsh.evolution.rk4 import RungeKutta
from parswsh.parallel.team import ALONE
from support.timing import noise


def rk4_step(case, team=ALONE, process_grid=None, threads=1):
    """An action that takes one short RK4 step of a case from random modes, at a later time on each call."""
    problem = case.problem
    system = System(Design.choose(problem, survey(problem), team.size, process_grid), team, threads)
    state = noise(2, len(system.plan.modes))
    advance = partial(RungeKutta(system.rate, state.shape, 1e-6, 10**6).advance, state)
    steps = iter(range(10**6))
    return lambda: advance(next(steps))

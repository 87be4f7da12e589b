"""One step of the solver, as an action to time."""

from itertools import count

from parswsh.dirac.equation import DiracEquation
from parswsh.dirac.setup import Setup
from parswsh.evolution.pace import Pace
from parswsh.evolution.rk4 import RungeKutta
from parswsh.evolution.schedule import Schedule
from parswsh.parallel.team import ALONE
from support.timing import noise


def rk4_step(case, team=ALONE, process_grid=None, threads=1):
    """An action that takes one short RK4 step of a case from random modes, at a later time on each call."""
    setup = Setup.decide(case.problem, team, process_grid)
    equation = DiracEquation(setup, team, threads)
    # Filled after it is laid out: where messages are dropped, that leaves old memory, whose denormals are slow.
    state = noise(len(equation.as_state(noise(2, len(setup.layout.own_modes(team.rank))))))
    stepper, steps = RungeKutta(equation, Schedule(0, 1e-3, 10**6), Pace(setup.timeline, None), len(state)), count()
    return lambda: stepper.take_step(state, next(steps))

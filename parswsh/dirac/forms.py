"""The operator that a setup calls for, and the part of the true rate that it leaves out."""

import numpy as np

from parswsh.arrays import Complexes
from parswsh.dirac.banded import Banded
from parswsh.dirac.operators import Diagonal, Operator, PseudoSpectral
from parswsh.dirac.setup import Setup
from parswsh.evolution.equation import Leak, norms, relative
from parswsh.harmonics.coupling import WIDEST_BAND
from parswsh.harmonics.modes import mode_labels
from parswsh.parallel.team import Team
from parswsh.transform.engine.mesh import Mesh
from parswsh.transform.engine.plan import layout_for
from parswsh.transform.engine.reuse import relaid

#: A field of unknown band is looked at this much further than the run's own grid sees, which shows its aliasing.
_FURTHER = 8


def operator_for(setup: Setup, team: Team, conservative: bool, threads: int = 1) -> Operator:
    """The rate of χ if `conservative`, which is -iHχ, and otherwise that of ψ. The banded method has only the first."""
    problem, layout = setup.problem, setup.layout
    if setup.form == "banded":
        return Banded(setup, layout, team)
    if setup.form == "diagonal":
        return Diagonal(problem, mode_labels(layout.own_degrees(team.rank), layout.half)[0], conservative)
    mesh = Mesh(setup.product_band2, team, setup.process_grid, threads, interleaved=True)
    return PseudoSpectral(problem, mesh, problem.lmax2, conservative)


class LeakMeter:
    """Applies the operator on a wider band, and sees what falls above lmax. It is not for the diagonal form."""

    def __init__(self, setup: Setup, team: Team, operator: Operator, conservative: bool, threads: int = 1) -> None:
        problem, self._setup, self._team, self._narrow = setup.problem, setup, team, operator
        # Products are exact if every field is band-limited, and Ft/F, which never is, does not come into it.
        plain = conservative or problem.factor.static or problem.factor.uniform
        self._aliases = setup.form != "banded" and not (setup.reach is not None and plain)
        reach = setup.margin + _FURTHER * self._aliases
        if setup.form == "banded":
            reach = WIDEST_BAND if setup.reach is None else setup.reach
        lmax2 = problem.lmax2 + 2 * reach
        self._layout = layout_for(lmax2, team.size, setup.process_grid)
        self._wide: Operator
        if setup.form == "banded":
            self._wide = Banded(setup, self._layout, team)
        else:  # the pair itself stops at lmax, so this mesh holds its products
            mesh = Mesh(lmax2, team, setup.process_grid, threads, interleaved=True)
            self._wide = PseudoSpectral(problem, mesh, lmax2, conservative, tuned=False)
        l = mode_labels(self._layout.own_degrees(team.rank), self._layout.half)[0]
        self._above = 2 * l > problem.lmax2
        # Only the degrees within reach of lmax feed the band above it.
        self._edge = None if setup.reach is None else l > problem.lmax2 / 2 - setup.reach

    def _widened(self, pair: Complexes) -> Complexes:
        return np.array([relaid(field, self._team, self._setup.layout, self._layout) for field in pair])

    def __call__(self, t: float, pair: Complexes) -> tuple[Leak, int]:
        """Collective. Also returns how many right-hand sides that took."""
        wide = self._widened(pair)
        rate, aliased = np.empty_like(wide), np.zeros(0)
        self._wide(t, wide, rate)
        if self._aliases:
            self._narrow(t, pair, narrow := np.empty_like(pair))
            aliased = (rate - self._widened(narrow))[:, ~self._above]
        edge = wide if self._edge is None else wide[:, self._edge]
        size, speed, above, within, at_edge = norms(self._team, pair, rate, rate[:, self._above], aliased, edge)
        within += self._setup.shape_error * speed
        return Leak(relative(above, size), relative(within, size), relative(at_edge, size)), 1 + self._aliases

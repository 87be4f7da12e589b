"""The plans and layouts that fields share. Each is made on first use, and the latest few are kept."""

from functools import lru_cache

import numpy as np

from parswsh.arrays import Complexes, Reals
from parswsh.harmonics.grid import Grid
from parswsh.harmonics.modes import mode_labels
from parswsh.parallel.exchange import Redistribution
from parswsh.parallel.layout import Layout
from parswsh.parallel.team import Team
from parswsh.transform.engine.plan import Plan, layout_for

#: How many plans are kept for reuse. A cubic term needs four.
PLANS_KEPT = 12

shared_plan = lru_cache(maxsize=PLANS_KEPT)(Plan)
shared_layout = lru_cache(maxsize=PLANS_KEPT)(layout_for)


@lru_cache(maxsize=PLANS_KEPT)
def shared_labels(lmax2: int, ranks: int, rank: int) -> tuple[Reals, Reals]:
    """l and m of the modes that a rank holds of any field."""
    return mode_labels(shared_layout(lmax2, ranks).own_degrees(rank), lmax2 % 2)


@lru_cache(maxsize=PLANS_KEPT)
def _redistribution(team: Team, source: Layout, target: Layout) -> Redistribution:
    held = [source.own_modes(rank) for rank in range(team.size)]
    wanted = [target.own_modes(rank) for rank in range(team.size)]
    return Redistribution(team, 1, held, wanted)


def relaid(coefficients: Complexes, team: Team, source: Layout, target: Layout) -> Complexes:
    """One field's coefficients in another layout, cut off or padded with zeros."""
    moved = np.zeros(len(target.own_modes(team.rank)), dtype=complex)
    _redistribution(team, source, target)(coefficients[None], moved[None])
    return moved


def projected(values: Complexes, spin2: int, lmax2: int, grid: Grid, team: Team) -> Complexes:
    """One field's coefficients up to lmax, from this rank's rings of a grid."""
    coefficients: Complexes = shared_plan(lmax2, grid, team).forward(values[None], [spin2])[0]
    return coefficients

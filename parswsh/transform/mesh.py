"""A grid shared by fields of different band-limits."""

import numpy as np

from parswsh.harmonics.grid import Grid
from parswsh.parallel.layout import ProcessGrid, even
from parswsh.parallel.team import ALONE, Team
from parswsh.transform.plan import Plan


class Mesh:
    """This rank's rings of the grid that resolves degrees up to `band2` / 2, and the transforms on it."""

    def __init__(self, band2: int, team: Team = ALONE, process_grid: ProcessGrid | None = None, threads: int = 1):
        self.band2, self.grid, self.team = band2, Grid.for_band(band2), team
        self.theta = self.grid.theta[even(self.grid.n_theta, team.size, team.rank), np.newaxis]
        self.phi = self.grid.phi
        self.shape = (len(self.theta), len(self.phi))
        self._process_grid, self._threads = process_grid, threads
        self._plans: dict[int, Plan] = {}

    def plan(self, lmax2: int, tuned: bool = False) -> Plan:
        if lmax2 not in self._plans:
            self._plans[lmax2] = Plan(lmax2, self.grid, self.team, self._process_grid, self._threads, tuned)
        return self._plans[lmax2]

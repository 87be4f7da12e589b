"""A grid shared by fields of different band-limits."""

import numpy as np

from parswsh.harmonics.grid import Grid
from parswsh.parallel.layout import ProcessGrid, ring_share
from parswsh.parallel.team import ALONE, Team
from parswsh.transform.engine.plan import Plan


class Mesh:
    """This rank's rings of the grid that resolves degrees up to `band2` / 2, and the transforms on it.

    The rings are one even run, unless they may be `interleaved`: that evens out the messages of many ranks, and
    suits a mesh whose values are never written out.
    """

    def __init__(
        self,
        band2: int,
        team: Team = ALONE,
        process_grid: ProcessGrid | None = None,
        threads: int = 1,
        interleaved: bool = False,
    ) -> None:
        self.band2, self.grid, self.team = band2, Grid.for_band(band2), team
        self.theta = self.grid.theta[ring_share(self.grid.n_theta, team.size, team.rank, interleaved), np.newaxis]
        self.phi = self.grid.phi
        self.shape = (len(self.theta), len(self.phi))
        self._process_grid, self._threads, self._interleaved = process_grid, threads, interleaved
        self._plans: dict[int, Plan] = {}

    def plan(self, lmax2: int, tuned: bool = False) -> Plan:
        """The transforms up to an lmax. The first call decides whether their FFTs are tuned."""
        if lmax2 not in self._plans:
            options = self._process_grid, self._threads, tuned, self._interleaved
            self._plans[lmax2] = Plan(lmax2, self.grid, self.team, *options)
        return self._plans[lmax2]

"""Where a field is looked at before a run.

In time, the panels of the run's timeline say where something happens. In space there are three sets of points:

- the probe mesh, which resolves degree 64, for spectra and extremes at a limited number of times;
- a few hundred points, from `formula/hot_spots.py`, which are cheap enough to follow a formula through every panel;
- for a callable, which may expect a grid, the one in `record.py`.
"""

from functools import lru_cache

import numpy as np

from parswsh.arrays import Reals
from parswsh.transform.engine.mesh import Mesh

#: Spectra are measured up to this degree.
PROBE_DEGREE = 64
#: What is smaller than this, relative to the rest, is not seen.
ROUND_OFF = 1e-13


@lru_cache(maxsize=2)
def probe_mesh(degree: int = PROBE_DEGREE) -> Mesh:
    """A mesh on one process, which all checks share."""
    return Mesh(2 * degree)


def offset_grid(n_theta: int, n_phi: int, down: float, across: float) -> tuple[Reals, Reals]:
    """A column of θ and a row of φ, even but for starting some share of a gap from zero."""
    return np.pi * (np.arange(n_theta)[:, None] + down) / n_theta, 2 * np.pi * (np.arange(n_phi) + across) / n_phi

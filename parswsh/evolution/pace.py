"""How far a step may reach, so that it jumps over no feature of a drive."""

import numpy as np

from parswsh.arrays import Reals
from parswsh.prescribed.timeline import Timeline

#: Nothing is known of a callable, so it gets at least so many steps. The pair's nodes are at most 0.27 of a step
#: apart, and so no feature longer than a 750th of the run fits between them.
FEWEST_BLIND_STEPS = 200


class Pace:
    """A clock that ticks once for each panel of a timeline, and at least once in each `max_step`.

    time    |------------------|----|--|--|----|---------|      a pulse has short panels
    ticks   0                  1    2  3  4    5         6      a step spans at most one tick
    """

    def __init__(self, timeline: Timeline, max_step: float | None) -> None:
        self._edges, self._breaks, self._jumps = timeline.edges, timeline.breaks, timeline.jumps
        #: Whether the rate may hide features that the timeline does not show.
        self.blind = timeline.opaque
        span = self._edges[-1] - self._edges[0]
        longest = max_step or (span / FEWEST_BLIND_STEPS if self.blind else span)
        self._ticks = np.concatenate([[0], np.cumsum(np.maximum(1, np.diff(self._edges) / longest))])

    def ticks(self, t: Reals | float) -> Reals:
        return np.asarray(np.interp(t, self._edges, self._ticks))

    def time(self, ticks: Reals | float) -> Reals:
        return np.asarray(np.interp(ticks, self._ticks, self._edges))

    def later(self, t: float, ticks: float = 1.0) -> float:
        """So many ticks after t, or the end."""
        return float(self.time(self.ticks(t) + ticks))

    def breaks_before(self, t: Reals) -> Reals:
        """How many breaks have begun before each time, plus how many have ended: it changes where there is one."""
        return np.searchsorted(self._breaks.ravel(), t).astype(float)

    def leg(self, t: float, until: float, kinks: bool = True) -> tuple[float, bool]:
        """Where the next leg from t towards `until` ends, and whether it is smooth.

        A leg that is not smooth is a break, a few ulps long. Without `kinks`, only jumps count as breaks.
        """
        if not len(self._breaks):
            return until, True
        breaks = self._breaks if kinks else self._breaks[self._jumps]
        for before, after in breaks[np.searchsorted(breaks[:, 1], t, side="right") :][:1].tolist():
            return (min(before, until), True) if t < before else (min(after, until), False)
        return until, True

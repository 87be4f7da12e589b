"""How far a step may reach, so that it jumps over no feature of a drive."""

import numpy as np
from numpy.typing import NDArray

from parswsh.arrays import Reals
from parswsh.prescribed.survey.timeline import Timeline

#: Where nothing is known of the rate, a step is at most the run over this. The pair's nodes are at most 0.27 of a
#: step apart, so no feature longer than a 750th of the run fits between them.
FEWEST_BLIND_STEPS = 200


class Pace:
    """A clock that ticks once for each panel of a timeline, and at least once in each `max_step`.

    time    |------------------|----|--|--|----|---------|      a pulse has short panels
    ticks   0                  1    2  3  4    5         6      a step spans at most one tick
    """

    def __init__(self, timeline: Timeline, max_step: float | None) -> None:
        self._edges, self._breaks, self._jumps = timeline.edges, timeline.breaks, timeline.jumps
        #: Whether the rate may jump where the timeline has no break.
        self.opaque = timeline.opaque
        lengths, blind_step = np.diff(self._edges), (timeline.end - timeline.start) / FEWEST_BLIND_STEPS
        # A short max_step says that a callable has features which its samples may have missed.
        unknown = np.full(len(lengths), self.opaque and (max_step or np.inf) < blind_step)
        for begin, end in timeline.unresolved:
            unknown |= (self._edges[:-1] >= begin) & (self._edges[1:] <= end)
        #: Whether nothing is known anywhere.
        self.blind = bool(unknown.all())
        longest = np.where(unknown, blind_step, np.inf)
        if max_step:  # where nothing at all is known, the user's word goes, even for longer steps
            longest = np.full_like(longest, max_step) if self.blind else np.minimum(longest, max_step)
        self._ticks = np.concatenate([[0], np.cumsum(np.maximum(1, lengths / longest))])
        self._unknown = np.concatenate([[0], np.cumsum(unknown)])

    def ticks(self, t: Reals | float) -> Reals:
        return np.asarray(np.interp(t, self._edges, self._ticks))

    def time(self, ticks: Reals | float) -> Reals:
        return np.asarray(np.interp(ticks, self._ticks, self._edges))

    def later(self, t: float, ticks: float = 1.0) -> float:
        """So many ticks after t, or the end."""
        return float(self.time(self.ticks(t) + ticks))

    def is_sharp(self, times: Reals) -> NDArray[np.bool_]:
        """For each step between these times, whether it is long for its panel, or may hold a break."""
        roughness = np.searchsorted(self._breaks.ravel(), times) + np.interp(times, self._edges, self._unknown)
        return np.asarray((np.diff(self.ticks(times)) > 0.5) | (np.diff(roughness) > 0))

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

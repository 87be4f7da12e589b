"""An estimate of the true solution's amplitude just above lmax, from the spectra of the state and of its leak.

The state's highest degrees were filled by the same couplings that leak. So its spectrum is carried on past lmax:

    amplitude │ ▇▇▇▇▇▇▇▇ ▅▅▅▅ ▂▂▂▂ │ ▁▁▁▁            each hop is taken to lose as much as the one before it
              └──────────┴────┴────┼────┴──▶ degree
                          hop  hop lmax
"""

import math

import numpy as np

from parswsh.arrays import Complexes, Reals
from parswsh.evolution.equation import relative
from parswsh.parallel.team import Team
from parswsh.prescribed.survey.timeline import Timeline

#: Fields of many degrees have no single hop. Their typical one leaves this share of the leak's norm beyond it...
_BEYOND_THE_HOP = 0.1
#: ...but has at least two degrees, since a symmetric field may fill only every other one...
_SHORTEST_HOP = 2
#: ...and at most this share of all, so that two hops stay clear of the bulk of the state.
_LONGEST_HOP = 0.25
#: That hop speaks for the whole leak only if it holds this share of it.
_LEAST_SHARE_OF_LEAK = 0.3
#: No degree responds to a leak in less than about 1 / frequency. One that seems to take only this share
#: of that time is fed from somewhere else.
_LEAST_RESPONSE = 0.1
#: A drive may be resonant with a far degree if it turns through more than this phase in the time of that response...
_SLOW_DRIVE = 0.3
#: ...or if its frequency is more than this share of the highest.
_SLOW_SHARE = 0.1
#: The timeline's panels are about this many radians of a drive long.
_PHASE_PER_PANEL = 1.5


def norms_by_degree(team: Team, l: Reals, highest: float, *arrays: Complexes) -> Reals:
    """Collective. The norm of each degree up to the `highest`, a row for each array of the shape (fields, own modes).

    `l` gives the degree of each of this rank's modes. Squares of the entries must be within floating-point range.
    """
    index = l.astype(int)
    powers = [np.bincount(index, (np.abs(array) ** 2).sum(axis=0), int(highest) + 1) for array in arrays]
    return np.asarray(np.sqrt(team.sum(np.array(powers, dtype=float))))


def drive_frequency(timeline: Timeline, t: float) -> float:
    """About how fast the prescribed fields change at t."""
    edges = timeline.edges
    panel = min(max(int(np.searchsorted(edges, t)), 1), len(edges) - 1)
    return _PHASE_PER_PANEL / float(edges[panel] - edges[panel - 1])


def edge_amplitude(state: Reals, leak: Reals, reach: int | None, frequency: float, drive: float) -> float:
    """The amplitude that the leak feeds, in the units of the state.

    `state` has the norms of its degrees up to lmax, and `leak` those of the rate's degrees above. The rate moves a mode
    by at most `reach` degrees, if that is known. `frequency` bounds those of the solution, and `drive` is the
    `drive_frequency`, or 0 if nothing depends on t.
    """
    lost = _norm(leak)
    if not lost:
        return 0.0
    by_longest_hop = _next_hop(state, reach or len(state))
    by_typical_hop = lost * _response_time(state, leak, reach, frequency, drive)
    return max(min(by_longest_hop, by_typical_hop), relative(lost, frequency))


def _norm(amplitudes: Reals) -> float:
    return math.hypot(*amplitudes.tolist())


def _next_hop(state: Reals, hop: int) -> float:
    """The amplitude in the `hop` degrees above lmax. It is never more than that in those below."""
    last = _norm(state[-hop:])
    if 2 * hop > len(state):
        return last
    before = _norm(state[-2 * hop : -hop])
    return last * min(1.0, relative(last, before))


def _response_time(state: Reals, leak: Reals, reach: int | None, frequency: float, drive: float) -> float:
    """Amplitude over leak in the degrees nearest lmax. It is infinite where that says nothing of the other degrees."""
    beyond = np.hypot.accumulate(leak[::-1])[::-1]
    typical = max(int(np.sum(beyond > _BEYOND_THE_HOP * beyond[0])), reach or 0)
    hop = max(_SHORTEST_HOP, min(typical, int(_LONGEST_HOP * len(state))))
    near = _norm(leak[:hop])
    if 2 * hop > len(state) or near < _LEAST_SHARE_OF_LEAK * beyond[0]:
        return math.inf
    time = _next_hop(state, hop) / near
    may_be_resonant = time * drive > _SLOW_DRIVE or drive > _SLOW_SHARE * frequency
    if may_be_resonant or time * frequency < _LEAST_RESPONSE:
        return math.inf
    return time

"""Finding a jump or a kink in time from values alone, whatever formula or callable they come from.

A window is sampled at nine even times. The five with the largest fourth difference become the next window, which is
half as wide. With each halving that difference falls sixteenfold if the function is smooth, but only twofold at a
kink, and not at all at a jump. So a smooth function is given up after a few halvings, and anything else is followed
down to the last digits of t.

    •   •   •   •   •   •   •   •   •       the window
            •   •  ╱•   •   •               its roughest five
            • • • •╱• • • • •               the next window
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from parswsh.arrays import Integers, Reals
from parswsh.prescribed.formula.rounding import EPSILON
from parswsh.prescribed.sources import Values

#: A field at times [window, sample], with one θ and one φ [window, 1] for each window.
Signal = Callable[[Reals, Reals, Reals], Values]

#: No time is located more finely than this share of the run. Only near t = 0 does floating point reach so far.
FINEST = 2.0**-80
#: A fourth difference adds up the round-off of its samples with weights of this total.
_WEIGHT = 16
#: A function is smooth once its difference has fallen this much more than that of a kink would...
_SMOOTH_FALL = 64
#: ...and one that has lasted for fewer halvings than this has proved nothing.
_FEWEST_HALVINGS = 6
#: It jumps if its last difference is still this share of its largest.
_JUMP_SHARE = 1e-3
#: What has been found is looked at again in a window that is this much wider than the last.
_SECOND_LOOK = 2**9
#: It happens everywhere at once if it is also there at a point this far away in θ and φ.
_ASIDE = (1.1e-3, 0.7e-3)


class Windows(NamedTuple):
    """Stretches of time in which to search, each at one point of the sphere."""

    lows: Reals
    highs: Reals
    theta: Reals
    phi: Reals
    #: The round-off of the field's values in each.
    noise: Reals

    def chosen(self, index: Integers | NDArray[np.bool_]) -> "Windows":
        """Some of them."""
        return Windows(*(column[index] for column in self))


class Singularities(NamedTuple):
    """What was found in each of some windows."""

    #: Whether the window holds a jump, a kink or a cusp. If not, its other entries mean nothing.
    found: NDArray[np.bool_]
    #: [before, after], a few ulps apart. A jump lies between them, and a kink as near as round-off lets it be placed.
    brackets: Reals
    #: How far from the bracket it may be.
    reach: Reals
    jumps: NDArray[np.bool_]


def located(signal: Signal, windows: Windows, run: float) -> Singularities:
    """The strongest jump, kink or cusp in each window of a run that is `run` long."""
    count = len(windows.lows)
    result = Singularities(np.zeros(count, bool), np.zeros((count, 2)), np.zeros(count), np.zeros(count, bool))
    if not count:
        return result
    largest = np.zeros(count)
    steepest = np.zeros(count)

    def sampled(times: Reals, index: Integers) -> Values:
        values = signal(times, windows.theta[index, None], windows.phi[index, None])
        return np.broadcast_to(values, times.shape)

    active = np.arange(count)
    times = np.linspace(windows.lows, windows.highs, 9, axis=1)
    values = sampled(times, active)
    halvings = 0
    while True:
        # The roughest five samples of each window.
        differences = np.abs(np.diff(values, 4, axis=1))
        size = differences.max(axis=1)
        five = (np.arange(len(active))[:, None], differences.argmax(axis=1)[:, None] + np.arange(5))
        gap = (times[:, -1] - times[:, 0]) / 8

        # How the difference has fallen. One that is not a number counts as smooth: the field is refused elsewhere.
        largest[active] = np.maximum(largest[active], size)
        steepest[active] = np.maximum(steepest[active], size / gap)
        is_smooth = ~(size / gap >= steepest[active] / _SMOOTH_FALL)
        ulp = np.maximum(np.spacing(np.abs(times).max(axis=1)), FINEST * run)
        slope = np.sort(np.abs(np.diff(values, axis=1)), axis=1)[:, 3] / gap  # a middling one, since one may be a jump
        noise = windows.noise[active] + EPSILON * np.abs(values).max(axis=1) + slope * ulp
        has_faded = size <= _WEIGHT * noise
        is_narrow = gap <= 2 * ulp
        is_over = is_smooth | has_faded | is_narrow
        times = times[five]
        values = values[five]

        # Those that have lasted to the end are singular.
        hits = is_over & ~is_smooth
        if halvings >= _FEWEST_HALVINGS and hits.any():
            index = active[hits]
            margin = np.minimum(2 * gap, 4 * ulp)[hits, None] * [-1, 1]
            result.found[index] = True
            result.brackets[index] = np.where(is_narrow[hits, None], times[hits, ::4], times[hits, 2:3] + margin)
            result.reach[index] = 4 * gap[hits]
            result.jumps[index] = ~has_faded[hits] & (size[hits] > _JUMP_SHARE * largest[index])

        # The others get samples between their five.
        active = active[~is_over]
        if not len(active):
            return result
        times = times[~is_over]
        middles = (times[:, 1:] + times[:, :-1]) / 2
        times = _interleaved(times, middles)
        values = _interleaved(values[~is_over], sampled(middles, active))
        halvings += 1


def _interleaved(five: Values, four: Values) -> Values:
    nine = np.empty((len(five), 9), dtype=np.result_type(five, four))
    nine[:, 0::2] = five
    nine[:, 1::2] = four
    return nine


def around(windows: Windows, singularities: Singularities) -> Windows:
    """Narrow windows, within the first ones, in which to look again at what was found."""
    middle = singularities.brackets.mean(axis=1)
    reach = _SECOND_LOOK * singularities.reach
    # Off centre, so that no sample falls on the singularity itself.
    lows = np.maximum(middle - 0.9 * reach, windows.lows)
    highs = np.minimum(middle + reach, windows.highs)
    return windows._replace(lows=lows, highs=highs)


def happen_everywhere(signal: Signal, windows: Windows, singularities: Singularities, run: float) -> NDArray[np.bool_]:
    """Which singularities were found, and are also there a little way off. One that moves is there at another time."""
    nearby = around(windows, singularities).chosen(singularities.found)
    theta = nearby.theta + np.where(nearby.theta < np.pi / 2, _ASIDE[0], -_ASIDE[0])
    phi = nearby.phi + np.where(nearby.phi < np.pi, _ASIDE[1], -_ASIDE[1])
    everywhere = singularities.found.copy()
    everywhere[singularities.found] = located(signal, nearby._replace(theta=theta, phi=phi), run).found
    return everywhere

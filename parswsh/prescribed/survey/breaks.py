"""Breaks: the jumps and kinks of a run that happen everywhere at once, each as a bracket [before, after] in time."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from parswsh.arrays import Reals
from parswsh.prescribed.formula.evaluation import Program
from parswsh.prescribed.formula.expression import Node
from parswsh.prescribed.formula.hot_spots import telling_points
from parswsh.prescribed.formula.rounding import EPSILON
from parswsh.prescribed.survey.singularities import FINEST

#: Breaks closer than this share of the run are one.
_SIMULTANEOUS = 1e-13
#: Late in time that may be less than floating point can tell, so a new break must also be this many ulps from an old.
_ULPS_APART = 64
#: A dip between samples is narrowed fourfold so many times, to 1e-7 of their gap, where its value has all its digits.
_NARROWINGS = 12

NO_BREAKS = np.empty((0, 2))


def merged(run: float, *brackets: Reals) -> Reals:
    """Some lists of brackets as one, in order, with those that touch made into one."""
    together = np.vstack([NO_BREAKS, *brackets])
    if not len(together):
        return together
    before, after = together[np.argsort(together[:, 0])].T
    after = np.maximum.accumulate(after)
    apart = before[1:] - after[:-1] > _SIMULTANEOUS * run
    return np.stack([before[np.append(True, apart)], after[np.append(apart, True)]], axis=1)


def between(breaks: Reals, start: float, end: float) -> tuple[Reals, Reals]:
    """The ends of the intervals that the breaks leave of the run."""
    lows = np.append(start, breaks[:, 1])
    highs = np.append(breaks[:, 0], end)
    kept = highs - lows > _SIMULTANEOUS * (end - start)
    if not kept.any():
        return np.array([start]), np.array([end])
    return lows[kept], highs[kept]


def are_clear(times: Reals, breaks: Reals, start: float, end: float) -> NDArray[np.bool_]:
    """Which times lie well inside one of the intervals that the breaks leave of the run."""
    lows, highs = between(breaks, start, end)
    interval = np.maximum(np.searchsorted(lows, times) - 1, 0)
    margin = np.maximum(2 * _SIMULTANEOUS * (end - start), _ULPS_APART * np.spacing(np.abs(times)))
    return np.asarray((times > lows[interval] + margin) & (times < highs[interval] - margin))


def sign_changes(switch: Node, times: Reals) -> Reals:
    """Brackets of the times at which a function of t becomes, or stops being, positive or negative.

    The `times` run from the start to the end, and resolve the function.
    """
    program = Program(switch)

    def value(t: Reals) -> Reals:
        values = program((t, 0.0, 0.0))
        if np.iscomplexobj(values):  # then only abs has a kink, where any mixture of the two parts vanishes
            values = values.real + 0.7 * values.imag
        return np.asarray(np.nan_to_num(values))

    finest = FINEST * (times[-1] - times[0])
    times = np.union1d(times, _closest_approaches(value, times))
    signs = np.sign(value(times))

    # A change from - to + is two changes, to zero and from it. So each is bisected from both sides.
    changes = np.flatnonzero(signs[1:] != signs[:-1])
    near = np.append(times[changes], times[changes + 1])
    far = np.append(times[changes + 1], times[changes])
    side = np.append(signs[changes], signs[changes + 1])
    while (np.abs(far - near) > np.maximum(np.spacing(np.maximum(np.abs(near), np.abs(far))), finest)).any():
        middle = near + (far - near) / 2
        same = np.sign(value(middle)) == side
        near = np.where(same, middle, near)
        far = np.where(same, far, middle)
    margin = np.maximum(2 * np.spacing(np.abs(near)), finest)
    return np.stack([np.minimum(near, far) - margin, np.maximum(near, far) + margin], axis=1)


def _closest_approaches(value: Callable[[Reals], Reals], times: Reals) -> Reals:
    """Where a function that turns back between samples comes nearest to zero, if it crosses zero there."""
    values = value(times)
    sizes = np.concatenate([[np.inf], np.abs(values), [np.inf]])
    dips = np.flatnonzero((sizes[1:-1] < sizes[:-2]) & (sizes[1:-1] <= sizes[2:]) & (values != 0))
    low = times[np.maximum(dips - 1, 0)]
    high = times[np.minimum(dips + 1, len(times) - 1)]
    side = np.sign(values[dips])
    rows = np.arange(len(dips))
    for _ in range(_NARROWINGS):
        tried = np.linspace(low, high, 9, axis=1)
        best = (side[:, None] * value(tried)).argmin(axis=1)
        low = tried[rows, np.maximum(best - 1, 0)]
        high = tried[rows, np.minimum(best + 1, 8)]
    nearest = (low + high) / 2
    return np.asarray(nearest[side * value(nearest) < 0])


def jumps_across(root: Node, breaks: Reals) -> NDArray[np.bool_]:
    """Whether a formula changes across each break by more than the slopes beside it and round-off account for."""
    if not len(breaks):
        return np.zeros(0, dtype=bool)
    before, after = breaks.T
    beside = 8 * (after - before)
    times = np.stack([before - beside, before, after, after + beside], axis=1)
    theta, phi = telling_points(root, times[:, 1:3])
    point = (times[:, :, None], theta[:, None], phi[:, None])
    values, errors, _ = np.broadcast_arrays(*Program(root).settled(point), point[0])
    earlier, across, later = np.nan_to_num(np.abs(np.diff(values, axis=1))).swapaxes(0, 1)
    explained = 2 * (earlier + later) + 8 * EPSILON * (errors[:, 1] + errors[:, 2])
    return np.asarray((across > explained).any(axis=1))

"""A formula's values where double precision fails, as whole arrays: in long double, there or at points nearby.

Each function takes a list of points, and gives complex values with their errors in the epsilons of a double.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from parswsh.prescribed.formula.expression import Node, in_order
from parswsh.prescribed.formula.leaves import Point, bounded_leaf
from parswsh.prescribed.formula.rounding import EPSILON, LONG_EPSILON, Bounded, Scaled, scaled, unscaled

#: A point is displaced by so much in θ and in φ for each unit in t, which is a direction that is special in no way.
THETA_PER_TIME = 0.83
PHI_PER_TIME = 0.59
#: θ grows up to here, and shrinks beyond, so that the point stays on the sphere. It is off the equator on purpose.
TURNING_THETA = 1.6

#: Lagrange's weights for the value at 0, from the means of those at ±1, ±2, ±3 and ±4, and from the first three.
_FINE_WEIGHTS = np.array([56, -28, 8, -1]) / 35
_COARSE_WEIGHTS = np.array([15, -6, 1]) / 10
#: One more value, this share of the reach away, shows any feature that is narrower than the reach...
_CLOSEST = 1e-4
#: ...if it differs from the interpolated value by more than the slope explains, and by more than this share.
_MISMATCH = 1e-9


def in_long_double(root: Node, point: Point) -> Bounded:
    """The values at the points themselves."""
    t, theta, phi = (axis.astype(np.longdouble) for axis in point)
    found: dict[Node, Scaled] = {}
    for node in in_order(root):
        if node.arguments:
            found[node] = scaled(node, [found[argument] for argument in node.arguments])
        else:
            found[node] = (*bounded_leaf(node, (t, theta, phi), np.longdouble), 0)
    values, errors = unscaled(found[root])
    return np.full(t.shape, values, dtype=complex), np.full(t.shape, errors * (LONG_EPSILON / EPSILON), dtype=float)


def _displaced(root: Node, point: Point, offsets: Any) -> Bounded:
    """Values [offset, point] at some offsets in time, with the place displaced too."""
    t, theta, phi = point
    offsets = np.asarray(offsets, dtype=np.longdouble)[:, None]
    inwards = np.where(theta < TURNING_THETA, THETA_PER_TIME, -THETA_PER_TIME)
    return in_long_double(root, (t + offsets, theta + inwards * offsets, phi + PHI_PER_TIME * offsets))


def _from_one_side(side: int, root: Node, point: Point) -> Bounded:
    """The values a hair later or earlier, which serve where nothing cancels, as in exp(-1/t) or sin(t)/t."""
    hair = side * 8 * LONG_EPSILON * max(1, np.abs(point[0]).max())
    # The change over a hundred hairs is far more than that over the first, so a part of it bounds the error.
    values, errors = _displaced(root, point, [hair, 100 * hair])
    return values[0], errors[0] + abs(values[0] - values[1]) / (4 * EPSILON)


def _from_both_sides(reach: float, root: Node, point: Point) -> Bounded:
    """Values interpolated across a singularity that is removable. Elsewhere their error is large."""
    offsets = np.longdouble(reach) * np.array([1, -1, 2, -2, 3, -3, 4, -4, _CLOSEST])
    values, errors = _displaced(root, point, offsets)
    means = (values[0:8:2] + values[1:8:2]) / 2
    fine = _FINE_WEIGHTS @ means
    coarse = _COARSE_WEIGHTS @ means[:3]
    explained = 2 * _CLOSEST * abs(values[0] - values[1]) + _MISMATCH * abs(fine) + EPSILON * errors[-1]
    is_smooth = abs(values[-1] - fine) <= explained
    # The fine value is two orders better than the coarse one.
    error = errors[:-1].max(axis=0) + abs(fine - coarse) / (16 * EPSILON)
    return fine, np.where(is_smooth, error, np.inf)


#: The ways to get a value from its neighbours, in the order in which they most often serve. A longer reach suits a
#: zero of higher order, and a shorter one a formula that varies fast.
FROM_NEIGHBOURS: list[Callable[[Node, Point], Bounded]] = [
    partial(_from_one_side, 1),
    partial(_from_both_sides, 2e-3),
    partial(_from_one_side, -1),
    partial(_from_both_sides, 1.2e-2),
    partial(_from_both_sides, 1e-4),
]

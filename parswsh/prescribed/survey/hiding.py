"""Whether a formula could do something between the samples of a panel that none of them shows.

A pulse is a function of something that varies gently, as exp(-u²) is of u. So the samples of each function's argument
tell whether it could cross that function's active range unseen. All arrays of samples are [panel, node, point].
"""

import numpy as np
from numpy.typing import NDArray

from parswsh.arrays import Reals
from parswsh.prescribed.formula.expression import Node
from parswsh.prescribed.formula.functions import BRANCHED, DOMAINS, KINKS, SATURATION, STEPS
from parswsh.prescribed.formula.hot_spots import HIGHEST_GENTLE_POWER
from parswsh.prescribed.survey.sampling import NODES

#: The search for what may be hidden ends at these shares of the run: for a function of t alone...
_NARROWEST_SEARCHED = 2.0**-18
#: ...for a front or a bump that moves...
NARROWEST_FOR_A_FRONT = 2.0**-14
#: ...and for a singularity that moves. That is always near some point, and its tails fall too slowly to hide.
_NARROWEST_FOR_A_POLE = 2.0**-4

#: A function may hide something if it could change by this many e-folds, or the like, between two samples.
_MOST_CHANGE = 2
#: An enclosure reaches beyond its samples by less than this times their range.
_MOST_BULGE = 8


def finest_search(node: Node, argument: Node) -> float | None:
    """The share of the run down to which panels are searched for what a function may hide, if they need to be."""
    is_switch = node.name in (*STEPS, *KINKS)
    if not argument.mixed:
        # The switches of t alone are among the breaks already.
        return _NARROWEST_SEARCHED if argument.timed and not is_switch else None
    if is_switch or node.name in SATURATION or _is_high_power(node):
        return NARROWEST_FOR_A_FRONT
    return _NARROWEST_FOR_A_POLE


def may_hide(node: Node, argument: Reals) -> NDArray[np.bool_]:
    """In which panels a function could do something between two samples of its argument that neither shows."""
    if node.name in (*STEPS, *KINKS):
        return _may_touch(argument.real)
    hiding = (_change(node, argument) > _MOST_CHANGE).any(axis=(1, 2))
    if np.iscomplexobj(argument) and node.name in (*BRANCHED, *DOMAINS, "atan", "asinh") and node.whole_power is None:
        # A complex argument may cross a branch cut and come back. Every cut lies along one of the two axes.
        hiding |= _may_touch(argument.real if node.name in ("atan", "asinh") else argument.imag)
    return np.asarray(hiding)


def _is_high_power(node: Node) -> bool:
    exponent = node.arguments[-1].constant
    return node.name == "**" and (exponent is None or abs(exponent) > HIGHEST_GENTLE_POWER)


def _enclosure(samples: Reals) -> tuple[Reals, Reals]:
    """The least and the most that a smooth function can be between neighbouring samples."""
    gaps = np.diff(NODES)[:, None]
    bends = np.abs(np.diff(np.diff(samples, axis=1) / gaps, axis=1)) / (gaps[1:] + gaps[:-1])
    bends = np.concatenate([bends[:, :1], np.maximum(bends[:, 1:], bends[:, :-1]), bends[:, -1:]], axis=1)
    bulge = bends * (2 * gaps**2)  # eight times that of a parabola, which allows for a corner
    return np.minimum(samples[:, 1:], samples[:, :-1]) - bulge, np.maximum(samples[:, 1:], samples[:, :-1]) + bulge


def _change(node: Node, argument: Reals) -> Reals:
    """How far a function's argument could move between neighbouring samples, on the scale that matters to it."""
    name = node.name
    if name == "**" and node.arguments[0].constant is not None:
        name = "exp"
        argument = argument * np.log(node.arguments[0].constant + 0j)
    power = node.arguments[-1].constant

    if name in SATURATION:
        low, high = np.clip(_enclosure(argument.real), -SATURATION[name], SATURATION[name])
        return np.asarray(high - low)
    if name in ("atan", "asinh"):
        low, high = _enclosure(argument.real)
        return np.asarray(np.arcsinh(high) - np.arcsinh(low))
    if _is_high_power(node) and power is not None:
        exponents = power.real * np.log(np.abs(_enclosure(np.abs(argument))))
        low, high = np.clip(exponents, -SATURATION["exp"], SATURATION["exp"])
        return np.asarray(np.abs(high - low))

    # Any other function is singular where some distance vanishes.
    distance = argument
    if name == "tan":
        distance = np.cos(argument)
    elif name in DOMAINS:
        distance = 1 - argument**2
    low, high = _enclosure(np.abs(distance) if np.iscomplexobj(distance) else distance)
    return np.where(low * high < 0, np.inf, np.abs(np.log(high / low)))


def _may_touch(switch: Reals) -> NDArray[np.bool_]:
    """Whether a switch could change sign and come back between two samples."""
    # Only a point on one side can, and only if it is about as near to the switch as that moves in the panel.
    lowest = switch.min(axis=1)
    highest = switch.max(axis=1)
    clearance = np.maximum(lowest, -highest)
    panel, point = np.nonzero((clearance > 0) & (clearance < _MOST_BULGE * (highest - lowest)))
    low, high = _enclosure(switch[panel, :, point, None])
    touched = np.zeros(len(switch), dtype=bool)
    touched[panel[((low < 0) & (high > 0)).any(axis=(1, 2))]] = True
    return touched

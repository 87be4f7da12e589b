"""Halving intervals of time until a polynomial resolves a formula in each.

Samples alone would miss a pulse that falls between them. But a pulse is a function of something that varies
gently, as exp(-u²) is of u. So a panel is also searched, by halving it, while the argument of any function could
cross that function's active range between two samples. Halvings that lead to nothing are undone.
"""

from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

from parswsh.arrays import Reals
from parswsh.errors import InputError
from parswsh.prescribed.formula.evaluation import Program
from parswsh.prescribed.formula.expression import Node, in_order
from parswsh.prescribed.formula.functions import DOMAINS, KINKS, SATURATION, STEPS
from parswsh.prescribed.formula.hot_spots import SCATTERED, sensitive_argument, telling_points
from parswsh.prescribed.formula.leaves import Point, every_value
from parswsh.prescribed.formula.rounding import EPSILON
from parswsh.prescribed.formula.switches import switches

Flags = NDArray[np.bool_]

#: Where a panel is sampled, as shares of its width. Chebyshev's points are uneven, so no oscillation aliases on them.
NODES = (1 - np.cos(np.pi * np.arange(17) / 16)) / 2
#: From samples to the Chebyshev coefficients above degree 8...
_TAIL = np.linalg.inv(chebyshev.chebvander(2 * NODES - 1, 16))[9:]
#: ...which may be this large, relative to the formula's variation. Those of cos νt are, at νh = 1.5.
_TOLERANCE = 1e-9
#: No panel resolves a cusp that moves, such as that of a distance. Fine panels need only do this well beside it.
_AT_A_CUSP = 1e-3

MOST_PANELS = 2**21
#: A formula that does not separate is sampled at hundreds of points in each panel.
_MOST_SPATIAL_PANELS = 2**16

# Widths, as shares of the run. Halving ends at the first, and the search for hidden features at the second.
_NARROWEST, _NARROWEST_SEARCHED = 2.0**-44, 2.0**-18
# The panels in which one moving switch passes a point, and those in which several do or one passes many points.
_ONE_PASSAGE, _SEVERAL_PASSAGES = 2.0**-9, 2.0**-14


def moments(lows: Reals, highs: Reals) -> Reals:
    """The times [panel, node] at which panels are sampled."""
    return np.minimum(lows[:, None] + (highs - lows)[:, None] * NODES, highs[:, None])


def _enclosure(samples: Reals) -> tuple[Reals, Reals]:
    """The least and the most that a smooth function can be between neighbours in samples [panel, node, point]."""
    gaps = np.diff(NODES)[:, None]
    bends = np.abs(np.diff(np.diff(samples, axis=1) / gaps, axis=1)) / (gaps[1:] + gaps[:-1])
    bends = np.concatenate([bends[:, :1], np.maximum(bends[:, 1:], bends[:, :-1]), bends[:, -1:]], axis=1)
    bulge = 2 * bends * gaps**2  # eight times that of a parabola, which allows for a corner
    return np.minimum(samples[:, 1:], samples[:, :-1]) - bulge, np.maximum(samples[:, 1:], samples[:, :-1]) + bulge


def _is_high_power(node: Node) -> bool:
    exponent = node.arguments[-1].constant
    return node.name == "**" and (exponent is None or abs(exponent) > 4)


def _finest_search(node: Node, argument: Node) -> float:
    """The share of the run down to which panels are searched for what a function may hide."""
    is_switch = node.name in (*STEPS, *KINKS)
    if not argument.mixed:
        return _NARROWEST_SEARCHED if argument.timed and not is_switch else 1
    if is_switch or node.name in SATURATION or _is_high_power(node):
        return _SEVERAL_PASSAGES
    # A moving singularity is always near some point, and its tails fall too slowly to hide from a short search.
    return 2.0**-4


def _may_hide(node: Node, argument: Reals) -> Flags:
    """Whether a function could do something between two samples of its argument that neither shows."""
    name, power = node.name, node.arguments[-1].constant
    if name == "**" and (base := node.arguments[0].constant) is not None:
        name, argument = "exp", argument * np.log(base + 0j)
    if name in SATURATION:
        low, high = (np.clip(end, -SATURATION[name], SATURATION[name]) for end in _enclosure(argument.real))
        change = high - low
    elif name in ("atan", "asinh"):
        low, high = _enclosure(argument.real)
        change = np.arcsinh(high) - np.arcsinh(low)
    elif _is_high_power(node) and power is not None:
        low, high = (np.clip(power.real * np.log(np.abs(end)), -45, 45) for end in _enclosure(np.abs(argument)))
        change = np.abs(high - low)
    else:  # it is singular where this vanishes
        distance = np.cos(argument) if name == "tan" else 1 - argument**2 if name in DOMAINS else argument
        low, high = _enclosure(np.abs(distance) if np.iscomplexobj(distance) else distance)
        change = np.where(low * high < 0, np.inf, np.abs(np.log(high / low)))
    return np.asarray((change > 2).any(axis=(1, 2)))


def _passages(switch: Node, point: Point) -> Reals:
    """How often a moving switch is seen to pass each point in each panel."""
    sides = np.real(every_value(switch, point)[switch]) > 0
    return np.asarray((sides[:, 1:] != sides[:, :-1]).sum(axis=1))


def _may_touch(switch: Reals) -> Flags:
    """Whether a moving switch could pass a point and come back between two samples."""
    low, high = _enclosure(switch)
    one_sided: Any = (switch > 0).all(axis=1) | (switch < 0).all(axis=1)
    return np.asarray((((low < 0) & (high > 0)).any(axis=1) & one_sided).any(axis=1))


def _is_near_edge(node: Node, point: Point) -> Flags:
    """At which points, in each panel, the argument of a root or the like comes close to the edge of its domain."""
    argument = every_value(node.arguments[0], point)[node.arguments[0]]
    distance = np.abs(1 - argument**2 if node.name in DOMAINS else argument)
    reach = np.minimum(100 * np.ptp(distance, axis=1), 0.01 * distance.max(axis=(1, 2))[:, None])
    return np.asarray(distance.min(axis=1) < reach)


def _distinct(moving: list[Node]) -> list[Node]:
    """Without those that are multiples of another, and so pass each point together with it."""
    point = np.array([[0.37], [-1.9], [23.1]]), *SCATTERED
    kept: dict[Node, Reals] = {}
    for switch in moving:
        values = np.real(every_value(switch, point)[switch]).ravel()
        values = values / values[np.abs(values).argmax()]
        if not any(np.allclose(values, other, rtol=0, atol=1e-13) for other in kept.values()):
            kept[switch] = values
    return list(kept)


class _Inspection:
    """Judges panels of one formula, and learns its size as it goes."""

    def __init__(self, root: Node, run: float) -> None:
        self._root, self._run, self._program = root, run, Program(root)
        self._moving = _distinct([switch for switch in switches(root) if switch.mixed])
        self._sensitive = [
            (node, argument, finest)
            for node in in_order(root)
            if (argument := sensitive_argument(node)) is not None and (finest := _finest_search(node, argument)) < 1
        ]
        self._pointed = [
            node
            for node in in_order(root)
            if node.name in ("sqrt", "**", "abs", *DOMAINS) and node.whole_power is None and node.arguments[0].mixed
        ]
        self._variation = 0.0
        #: Times at which it is not finite.
        self.faults: list[float] = []

    def __call__(self, lows: Reals, highs: Reals) -> tuple[Flags, Flags]:
        """Which panels are not resolved, and which may hide something."""
        chunk = 32 if self._root.spatial else 4096
        verdicts = [self._judged(lows[i : i + chunk], highs[i : i + chunk]) for i in range(0, len(lows), chunk)]
        return np.concatenate([rough for rough, _ in verdicts]), np.concatenate([hiding for _, hiding in verdicts])

    def _judged(self, lows: Reals, highs: Reals) -> tuple[Flags, Flags]:
        times, shares = moments(lows, highs), (highs - lows) / self._run
        theta, phi = telling_points(self._root, times[:, ::4])
        point = times[:, :, None], theta[:, None], phi[:, None]
        values = np.broadcast_to(self._program(point), (*times.shape, theta.shape[1]))
        broken: Any = ~np.isfinite(values).all(axis=2)
        self.faults += times[broken][:1].tolist()
        sound = ~broken.any(axis=1)
        values = np.where(sound[:, None, None], values - values[:, :1], 0)
        variation = np.abs(values).max(axis=1)
        self._variation = max(self._variation, variation.max())

        # Round-off, of the arithmetic and of the times themselves, is no feature.
        errors = self._program.bounded((times[:, 3::5, None], point[1], point[2]), forgiving=False)[1]
        errors = np.broadcast_to(np.nan_to_num(errors, nan=0, posinf=0), values[:, 3::5].shape)
        noise = np.median(errors, axis=1) + variation * (np.abs(times).max(axis=1) / (highs - lows))[:, None]
        tolerance: Any = _TOLERANCE
        for node in self._pointed:
            tolerance = np.where(_is_near_edge(node, point) & (shares[:, None] <= _ONE_PASSAGE), _AT_A_CUSP, tolerance)
        rough = np.abs(_TAIL @ values).max(axis=1) > tolerance * self._variation + 8 * EPSILON * noise

        hiding = np.zeros(len(lows), dtype=bool)
        if self._moving:
            passages = np.sum(np.broadcast_arrays(*(_passages(switch, point) for switch in self._moving)), axis=0)
            is_sudden = (passages[:, : len(SCATTERED[0])] > 0).mean(axis=1, keepdims=True) > 1 / 8
            finest = np.where((passages > 1) | is_sudden, _SEVERAL_PASSAGES, _ONE_PASSAGE)
            rough &= ~((passages > 0) & (shares[:, None] <= finest))
            hiding |= (passages > 1).any(axis=1) & (shares > _SEVERAL_PASSAGES)  # one may undo the other
        rough = rough.any(axis=1)
        if self._sensitive and not rough.all():
            inner = every_value(self._root, point)
            for node, argument, least in self._sensitive:
                samples = inner[argument] if argument in inner else every_value(argument, point)[argument]
                is_switch = node.name in (*STEPS, *KINKS)
                hiding |= (_may_touch(samples.real) if is_switch else _may_hide(node, samples)) & (shares > least)
        return rough, hiding & sound


@np.errstate(all="ignore")
def inner_edges(name: str, root: Node, lows: Reals, highs: Reals, run: float) -> Reals:
    """The times at which some intervals must be cut to resolve a formula that has no break inside any of them."""
    inspect, most = _Inspection(root, run), _MOST_SPATIAL_PANELS if root.spatial else MOST_PANELS
    levels: list[tuple[Reals, Flags, Flags]] = []
    count = 0
    while len(lows):
        rough, hiding = inspect(lows, highs)
        wide = highs - lows > np.maximum(_NARROWEST * run, 256 * np.spacing(np.maximum(abs(lows), abs(highs))))
        cut = (rough | hiding) & wide
        middles = (lows[cut] + highs[cut]) / 2
        levels.append((middles, rough[cut], cut))
        count += len(middles)
        if count > most or (rough.sum() >= 256 and _is_hopeless(inspect, lows[rough], highs[rough], most)):
            raise InputError(
                f"{name} changes too fast near t = {np.median(middles):.6g}: following it would take more than "
                f"{most:,} steps. Slow it down, or shorten the run."
            )
        lows, highs = np.stack([lows[cut], middles], 1).ravel(), np.stack([middles, highs[cut]], 1).ravel()

    # A cut stays if its panel was rough, or if a cut in either half stays.
    edges, stays = [np.array(inspect.faults)], np.zeros(len(lows), dtype=bool)
    for middles, rough, cut in reversed(levels):
        kept = rough | stays.reshape(-1, 2).any(axis=1)
        edges.append(middles[kept])
        stays = np.zeros(len(cut), dtype=bool)
        stays[cut] = kept
    return np.sort(np.concatenate(edges))


def _is_hopeless(inspect: _Inspection, lows: Reals, highs: Reals, most: int) -> bool:
    """Whether a few of the rough panels would all stay rough when cut as finely as the limit allows."""
    few, share = slice(None, None, len(lows) // 16), len(lows) / most / 2
    starts = lows[few] + 0.37 * (highs - lows)[few]
    return bool(inspect(starts, starts + share * (highs - lows)[few])[0].all())

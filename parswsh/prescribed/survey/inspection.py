"""Judging whether a polynomial resolves a formula in each of some panels of time, at the points that tell most."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from parswsh.arrays import Reals, turns
from parswsh.prescribed.formula.evaluation import Program
from parswsh.prescribed.formula.expression import Node, in_order
from parswsh.prescribed.formula.functions import DOMAINS
from parswsh.prescribed.formula.hot_spots import SCATTERED, sensitive_argument, telling_points
from parswsh.prescribed.formula.leaves import Point, every_value, plain_value
from parswsh.prescribed.formula.rounding import EPSILON
from parswsh.prescribed.formula.switches import switches
from parswsh.prescribed.survey.hiding import NARROWEST_FOR_A_FRONT, finest_search, may_hide
from parswsh.prescribed.survey.sampling import TAIL, moments
from parswsh.prescribed.survey.singularities import Windows

Flags = NDArray[np.bool_]

#: A panel's Chebyshev coefficients above degree 8 may be this large, relative to the formula's variation. Those of
#: cos νt are, at νh = 1.5.
_TOLERANCE = 1e-9
#: No panel resolves a cusp that moves, such as that of a distance. Fine panels need only do this well beside it.
_AT_A_CUSP = 1e-3
#: Nor does any resolve a jump or a kink that moves. It may pass a point in a panel of this share of the run.
ONE_PASSAGE = 2.0**-9
#: A switch that passes more than this share of the sphere in one panel is sudden, and gets finer panels.
_SUDDEN = 1 / 8
#: A point is beside a cusp if it is nearer to it than a hundred times its motion in the panel, and than a hundredth
#: of the farthest point.
_NEARNESS = 100

#: So many panels are taken at once. Where each has hundreds of points, fewer are sampled at once, to stay in the cache.
_AT_ONCE = 1024
_AT_ONCE_IN_SPACE = 32

#: Times at which two different switches are unlikely to agree.
_ORDINARY_TIMES = np.array([[0.37], [-1.9], [23.1]])


class Verdict(NamedTuple):
    """What the samples of some panels show."""

    #: For each panel, whether it may hide something.
    hiding: Flags
    #: A window for each panel and point at which the formula is not resolved...
    rough: Windows
    #: ...with the index of its panel, and the size of what the polynomial misses.
    panels: NDArray[np.intp]
    misfits: Reals


class _Samples:
    """The times and points [panel, node, point] of some panels, and the values there of any part of a formula."""

    def __init__(self, lows: Reals, highs: Reals, theta: Reals, phi: Reals) -> None:
        self.lows = lows
        self.highs = highs
        self.times = moments(lows, highs)
        self.point: Point = (self.times[:, :, None], theta[:, None], phi[:, None])
        self.theta = np.broadcast_to(theta, (len(lows), theta.shape[1]))
        self.phi = np.broadcast_to(phi, self.theta.shape)
        self.shape = (*self.times.shape, theta.shape[1])
        self._values: dict[Node, Any] = {}

    def of(self, node: Node) -> Any:
        if node not in self._values:
            self._values = every_value(node, self.point, self._values)
        return self._values[node]


class Inspection:
    """Judges panels of one formula, and learns its size as it goes."""

    def __init__(self, root: Node, run: float) -> None:
        self.root = root
        self.program = Program(root)
        self._run = run
        self._moving = _distinct([switch for switch in switches(root) if switch.mixed])
        #: Each function that may hide something, with its argument and the narrowest panel that is searched for it.
        self._sensitive: list[tuple[Node, Node, float]] = []
        #: The functions that have a cusp where their argument reaches the edge of their domain.
        self._pointed: list[Node] = []
        for node in in_order(root):
            argument = sensitive_argument(node)
            finest = None if argument is None else finest_search(node, argument)
            if argument is not None and finest is not None:
                self._sensitive.append((node, argument, finest))
            if node.name in ("sqrt", "**", "abs", *DOMAINS) and node.whole_power is None and node.arguments[0].mixed:
                self._pointed.append(node)
        self._variation = 0.0
        #: Times at which it is not finite.
        self.faults: list[float] = []
        #: Whether a moving switch has been seen to pass a point.
        self.has_passage = False

    def __call__(self, lows: Reals, highs: Reals) -> Verdict:
        verdicts = []
        first = 0
        for samples in self._batches(lows, highs):
            verdict = self._judged(samples)
            verdicts.append(verdict._replace(panels=verdict.panels + first))
            first += len(samples.lows)
        hiding, rough, panels, misfits = zip(*verdicts, strict=True)
        windows = Windows(*map(np.concatenate, zip(*rough, strict=True)))
        return Verdict(np.concatenate(hiding), windows, np.concatenate(panels), np.concatenate(misfits))

    def _batches(self, lows: Reals, highs: Reals) -> Iterator[_Samples]:
        at_once = _AT_ONCE_IN_SPACE if self.root.spatial else _AT_ONCE
        for many in turns(len(lows), _AT_ONCE):
            theta, phi = telling_points(self.root, moments(lows[many], highs[many])[:, ::4])
            for few in turns(len(lows[many]), at_once):
                rows = few if len(theta) > 1 else slice(1)  # hot spots that do not move have one row for all
                yield _Samples(lows[many][few], highs[many][few], theta[rows], phi[rows])

    def _judged(self, samples: _Samples) -> Verdict:
        lows = samples.lows
        highs = samples.highs
        shares = (highs - lows) / self._run

        # A panel in which the formula is not finite is left to `bounds`, which refuses it with the reason.
        values = np.broadcast_to(self.program(samples.point), samples.shape)
        broken: Any = ~np.isfinite(values).all(axis=2)
        self.faults += samples.times[broken][:1].tolist()
        is_finite = ~broken.any(axis=1)
        changes = values - values[:, :1]
        changes[~is_finite] = 0
        variation = np.abs(changes).max(axis=1)
        self._variation = max(self._variation, variation.max())

        # The points at which the polynomial misses too much, unless a moving switch or cusp excuses them.
        misfits = np.abs(TAIL @ changes).max(axis=1)
        rough = misfits > _TOLERANCE * self._variation
        hiding = np.zeros(len(lows), dtype=bool)
        if self._moving:
            excused, hiding = self._passages(samples, shares)
            rough &= ~excused
        for node in self._pointed if rough[shares <= ONE_PASSAGE].any() else ():
            at_cusp = _is_near_edge(node, samples) & (shares[:, None] <= ONE_PASSAGE)
            rough &= ~at_cusp | (misfits > _AT_A_CUSP * self._variation)

        # Round-off, of the arithmetic and of the times themselves, is no feature.
        panels, points = np.nonzero(rough)
        theta = samples.theta[panels, points]
        phi = samples.phi[panels, points]
        noise = self.noise(samples.times[panels, 3::5], theta, phi)
        lateness = np.abs(samples.times).max(axis=1) / (highs - lows)
        explained = 8 * (noise + EPSILON * variation[panels, points] * lateness[panels])
        kept = misfits[panels, points] > _TOLERANCE * self._variation + explained
        windows = Windows(lows[panels], highs[panels], theta, phi, noise).chosen(kept)

        if len(np.unique(panels[kept])) < len(lows):  # or else all are cut anyway
            for node, argument, finest in self._sensitive:
                hiding |= may_hide(node, samples.of(argument)) & (shares > finest)
        return Verdict(hiding & is_finite, windows, panels[kept], misfits[panels, points][kept])

    def noise(self, times: Reals, theta: Reals, phi: Reals) -> Reals:
        """The usual round-off of the formula over each row of times, at one point for each row."""
        if not len(times):
            return np.zeros(0)
        _, errors = self.program.bounded((times, theta[:, None], phi[:, None]), forgiving=False)
        errors = np.broadcast_to(np.nan_to_num(errors, nan=0, posinf=0), times.shape)
        return np.asarray(EPSILON * np.median(errors, axis=1))

    def _passages(self, samples: _Samples, shares: Reals) -> tuple[Flags, Flags]:
        """The points [panel, point] that a moving switch passes in a panel that is fine enough for it.

        Also gives the panels in which several pass one point, since one may undo the other between two samples.
        """
        passages = np.zeros(samples.theta.shape, dtype=int)
        for switch in self._moving:
            sides = np.real(samples.of(switch)) > 0
            passages += (sides[:, 1:] != sides[:, :-1]).sum(axis=1)
        self.has_passage |= bool(passages.any())
        is_sudden = (passages[:, : len(SCATTERED[0])] > 0).mean(axis=1, keepdims=True) > _SUDDEN
        finest = np.where((passages > 1) | is_sudden, NARROWEST_FOR_A_FRONT, ONE_PASSAGE)
        excused = (passages > 0) & (shares[:, None] <= finest)
        return excused, (passages > 1).any(axis=1) & (shares > NARROWEST_FOR_A_FRONT)


def _is_near_edge(node: Node, samples: _Samples) -> Flags:
    """At which points, in each panel, the argument of a root or the like comes close to the edge of its domain."""
    argument = samples.of(node.arguments[0])
    distance = np.abs(1 - argument**2 if node.name in DOMAINS else argument)
    reach = np.minimum(_NEARNESS * np.ptp(distance, axis=1), distance.max(axis=(1, 2))[:, None] / _NEARNESS)
    return np.asarray(distance.min(axis=1) < reach)


def _distinct(moving: list[Node]) -> list[Node]:
    """Without those that are multiples of another, and so pass each point together with it."""
    kept: dict[Node, Reals] = {}
    for switch in moving:
        values = np.real(plain_value(switch, (_ORDINARY_TIMES, *SCATTERED))).ravel()
        values = values / values[np.abs(values).argmax()]
        if not any(np.allclose(values, other, rtol=0, atol=1e-13) for other in kept.values()):
            kept[switch] = values
    return list(kept)

"""When the prescribed fields of a run do something: the panels that resolve them, and their jumps and kinks."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from parswsh.arrays import Reals
from parswsh.prescribed.formula.evaluation import Program
from parswsh.prescribed.formula.expression import Node
from parswsh.prescribed.formula.hot_spots import telling_points
from parswsh.prescribed.formula.rounding import EPSILON
from parswsh.prescribed.formula.separation import separated
from parswsh.prescribed.formula.source import Formula
from parswsh.prescribed.formula.switches import switches
from parswsh.prescribed.sources import Source
from parswsh.prescribed.survey.panels import inner_edges, moments
from parswsh.prescribed.survey.scanning import scan

#: Breaks closer than this share of the run are one.
_SIMULTANEOUS = 1e-13


@dataclass(frozen=True, eq=False)
class Timeline:
    """What a stepper must know so as not to step over anything.

    edges     start ──┬────┬─┬─┬─┬────┬──────────╫──────────── end
                       a pulse                 a break, which is also an edge
    """

    #: From the start to the end. Between neighbours, a polynomial of degree 8 follows every formula to about 1e-9.
    edges: Reals
    #: [before, after] for each jump or kink, a few ulps apart and wholly on its two sides. One at the very start or
    #: end reaches that far outside the run.
    breaks: Reals
    #: For each break, whether a value jumps there, and not only a slope.
    jumps: NDArray[np.bool_]
    #: Whether a callable depends on time. Its panels come from samples, and its jumps are not among the breaks.
    opaque: bool
    #: [from, to] for each stretch in which nothing is known of a callable. Both ends are edges.
    unresolved: Reals

    def is_smooth(self, name: str) -> bool:
        """Whether a field is resolved over the whole run, with no jump and no kink inside it."""
        return not len(self.breaks) and not len(self.unresolved)

    @property
    def start(self) -> float:
        return float(self.edges[0])

    @property
    def end(self) -> float:
        return float(self.edges[-1])


@np.errstate(all="ignore")
def timeline(sources: Mapping[str, Source], start: float, end: float) -> Timeline:
    """The timeline of some fields, by their names in messages. It works on one process."""
    pieces = [(name, piece) for name, source in sources.items() for piece in source.pieces() if not piece.linear]
    drives = {
        drive: name for name, piece in pieces if isinstance(piece, Formula) for drive in _drives(piece.outline(start))
    }

    breaks = np.empty((0, 2))
    for switch, name in {switch: name for drive, name in drives.items() for switch in switches(drive)}.items():
        if not switch.spatial:
            breaks = _merged(np.vstack([breaks, _sign_changes(name, switch, breaks, start, end)]), end - start)

    lows, highs = _between(breaks, start, end)
    at_breaks = breaks[(breaks[:, 0] > lows[0]) & (breaks[:, 1] < highs[-1])].mean(axis=1)
    cuts = [inner_edges(name, drive, lows, highs, end - start) for drive, name in drives.items()]
    jumps = np.zeros(len(breaks), dtype=bool)
    for drive in drives if len(breaks) else ():
        jumps |= _jumps(drive, breaks)
    scans = [scan(piece, start, end) for _, piece in pieces if piece.opaque and not isinstance(piece, Formula)]
    edges = np.unique(np.concatenate([[start, end], at_breaks, *cuts, *(edges for edges, _ in scans)]))
    return Timeline(edges, breaks, jumps, bool(scans), np.vstack([np.empty((0, 2)), *(rough for _, rough in scans)]))


def _drives(root: Node) -> list[Node]:
    """The f(t) of a formula that separates, which spares sampling the sphere; otherwise the formula itself."""
    terms = separated(root)
    return [root] if terms is None else [f for f, _ in terms if f.timed]


def _between(breaks: Reals, start: float, end: float) -> tuple[Reals, Reals]:
    """The ends of the intervals that the breaks leave of the run."""
    lows, highs = np.append(start, breaks[:, 1]), np.append(breaks[:, 0], end)
    kept = highs - lows > _SIMULTANEOUS * (end - start)
    return (lows[kept], highs[kept]) if kept.any() else (np.array([start]), np.array([end]))


def _merged(brackets: Reals, run: float) -> Reals:
    if not len(brackets):
        return brackets
    before, after = brackets[np.argsort(brackets[:, 0])].T
    after = np.maximum.accumulate(after)
    apart = before[1:] - after[:-1] > _SIMULTANEOUS * run
    return np.stack([before[np.append(True, apart)], after[np.append(apart, True)]], axis=1)


def _sign_changes(name: str, switch: Node, known: Reals, start: float, end: float) -> Reals:
    """Brackets of the times at which a function of t becomes, or stops being, positive or negative."""
    program = Program(switch)

    def value(t: Reals) -> Reals:
        values = program((t, 0.0, 0.0))
        # Of a complex argument only abs has a kink, and both of its parts vanish there.
        return np.asarray(np.nan_to_num(values.real + 0.7 * values.imag if np.iscomplexobj(values) else values))

    lows, highs = _between(known, start, end)
    edges = np.unique(np.concatenate([[start, end], lows, highs, inner_edges(name, switch, lows, highs, end - start)]))
    times = np.unique(moments(edges[:-1], edges[1:]))
    times = np.union1d(times, _closest_approaches(value, times))
    signs = np.sign(value(times))

    # A change from - to + is two changes, to zero and from it. Each is found by bisection.
    changes = np.flatnonzero(signs[1:] != signs[:-1])
    near, far = np.append(times[changes], times[changes + 1]), np.append(times[changes + 1], times[changes])
    side, finest = np.append(signs[changes], signs[changes + 1]), 2.0**-80 * (end - start)
    while (np.abs(far - near) > np.maximum(np.spacing(np.maximum(np.abs(near), np.abs(far))), finest)).any():
        middle = near + (far - near) / 2
        same = np.sign(value(middle)) == side
        near, far = np.where(same, middle, near), np.where(same, far, middle)
    margin = np.maximum(2 * np.spacing(np.abs(near)), finest)
    return np.stack([np.minimum(near, far) - margin, np.maximum(near, far) + margin], axis=1)


def _closest_approaches(value: Callable[[Reals], Reals], times: Reals) -> Reals:
    """Where a function that turns back between samples comes nearest to zero, if it crosses zero there."""
    values = value(times)
    sizes = np.concatenate([[np.inf], np.abs(values), [np.inf]])
    dips = np.flatnonzero((sizes[1:-1] < sizes[:-2]) & (sizes[1:-1] <= sizes[2:]) & (values != 0))
    low, high = times[np.maximum(dips - 1, 0)], times[np.minimum(dips + 1, len(times) - 1)]
    rows, side = np.arange(len(dips)), np.sign(values[dips])
    for _ in range(12):
        tried = np.linspace(low, high, 9, axis=1)
        best = (side[:, None] * value(tried)).argmin(axis=1)
        low, high = tried[rows, np.maximum(best - 1, 0)], tried[rows, np.minimum(best + 1, 8)]
    nearest = (low + high) / 2
    return np.asarray(nearest[side * value(nearest) < 0])


def _jumps(drive: Node, breaks: Reals) -> NDArray[np.bool_]:
    """Whether the change across each break is more than the slopes beside it and round-off account for."""
    before, after = breaks.T
    times = np.stack([before - 8 * (after - before), before, after, after + 8 * (after - before)], axis=1)
    theta, phi = telling_points(drive, times[:, 1:3])
    point, program = (times[:, :, None], theta[:, None], phi[:, None]), Program(drive)
    values, errors = np.broadcast_arrays(*program.settled(point), point[0])[:2]
    changes = np.nan_to_num(np.abs(np.diff(values, axis=1)))
    explained = 2 * (changes[:, 0] + changes[:, 2]) + 8 * EPSILON * (errors[:, 1] + errors[:, 2])
    return np.asarray((changes[:, 1] > explained).any(axis=1))

"""When the prescribed fields of a run do something: the panels that resolve them, and their jumps and kinks."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from parswsh.arrays import Reals
from parswsh.prescribed.callables import Function
from parswsh.prescribed.formula.calculus import derivative
from parswsh.prescribed.formula.expression import Node
from parswsh.prescribed.formula.separation import separated
from parswsh.prescribed.formula.source import Formula
from parswsh.prescribed.formula.switches import may_break_unseen, switches
from parswsh.prescribed.sources import Source
from parswsh.prescribed.survey.breaks import NO_BREAKS, are_clear, between, jumps_across, merged, sign_changes
from parswsh.prescribed.survey.panels import resolved
from parswsh.prescribed.survey.record import SampleRecord, recorded
from parswsh.prescribed.survey.sampling import moments
from parswsh.prescribed.survey.scanning import scan


@dataclass(frozen=True, eq=False)
class Timeline:
    """What a stepper must know so as not to step over anything.

    edges     start ──┬────┬─┬─┬─┬────┬──────────╫──────────── end
                       a pulse                 a break, which is also an edge
    """

    #: From the start to the end. Between neighbours, a polynomial of degree 8 follows every field to about 1e-9.
    edges: Reals
    #: [before, after] for each jump or kink, a few ulps apart and on its two sides. One at the very start or end may
    #: reach that far outside the run.
    breaks: Reals
    #: For each break, whether a value jumps there, and not only a slope.
    jumps: NDArray[np.bool_]
    #: Whether a callable depends on time. Its panels and breaks come from samples, which may have missed something.
    opaque: bool
    #: [from, to] for each stretch in which nothing is known of a callable. Both ends are edges.
    unresolved: Reals
    #: The names of the fields that are not smooth in time, and of those among them with a jump that moves.
    rough: frozenset[str] = frozenset()
    moving_jumps: frozenset[str] = frozenset()
    #: The samples of each callable, which all checks share. A pickled copy starts without them.
    records: dict[Source, SampleRecord] = field(default_factory=dict, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"records": {}}

    @property
    def start(self) -> float:
        return float(self.edges[0])

    @property
    def end(self) -> float:
        return float(self.edges[-1])

    def is_smooth(self, name: str) -> bool:
        """Whether a field is resolved over the whole run, with no jump and no kink inside it."""
        return name not in self.rough

    def has_moving_jump(self, name: str) -> bool:
        """Whether a formula of that field jumps at a time that differs from place to place."""
        return name in self.moving_jumps

    def record_of(self, source: Source) -> SampleRecord:
        """The samples over the run of a field that involves a callable of t."""
        if source not in self.records:
            self.records[source] = _record(source, self.start, self.end)
        return self.records[source]


def _record(source: Source, start: float, end: float) -> SampleRecord:
    return source.record(start, end) if isinstance(source, Function) else recorded(source, start, end)


@np.errstate(all="ignore")
def timeline(sources: Mapping[str, Source], start: float, end: float) -> Timeline:
    """The timeline of some fields, by their names in messages. It works on one process."""
    # What depends on time, each with the names of the fields that it is part of.
    drives: dict[Node, list[str]] = {}
    functions: dict[Function, list[str]] = {}
    for name, source in sources.items():
        for piece in source.pieces():
            if isinstance(piece, Formula) and not piece.linear:
                for drive in _drives(piece.outline(start)):
                    drives.setdefault(drive, []).append(name)
            elif isinstance(piece, Function) and not piece.static:
                functions.setdefault(piece, []).append(name)

    # The breaks that the formulas' forms show come first, so that no panel has to close in on them.
    survey = _Survey(start, end)
    for drive, names in drives.items():
        survey.add_switches(drive, names)
    for drive, names in drives.items():
        survey.add_drive(drive, names)
    for function, names in functions.items():
        survey.add_callable(function, names)
    survey.moving_jumps |= {name for name, source in sources.items() if source.has_moving_jump}
    return survey.finished(drives)


def _drives(root: Node) -> list[Node]:
    """The f(t) of a formula that separates, which spares sampling the sphere; otherwise the formula itself."""
    terms = separated(root)
    if terms is None:
        return [root]
    return [f for f, _ in terms if f.timed]


def _summands(root: Node) -> list[Node]:
    """The terms of a sum in which several have a moving switch, and their factors of t. Otherwise the whole formula.

    Followed together, each term would be sampled at the hot spots of all, and their passages would seem to interfere.
    """
    summands = []
    pending = [root]
    while pending:
        node = pending.pop()
        is_product = node.name == "*" or (node.name == "/" and node.arguments[1].constant is not None)
        is_multiple = is_product and sum(argument.mixed for argument in node.arguments) == 1
        if node.mixed and (node.name in ("+", "-", "negative") or is_multiple):
            pending += node.arguments
        elif node.timed:
            summands.append(node)
    switching = [summand for summand in summands if any(switch.mixed for switch in switches(summand))]
    return summands if len(switching) > 1 else [root]


class _Survey:
    """A timeline in the making."""

    def __init__(self, start: float, end: float) -> None:
        self._start = start
        self._end = end
        self._breaks = NO_BREAKS
        self._edges = [np.zeros(0)]
        self._unresolved = [NO_BREAKS]
        self._jumps_of_callables = [NO_BREAKS]
        self._sign_changes: dict[Node, Reals] = {}
        self._records: dict[Source, SampleRecord] = {}
        self._rough: set[str] = set()
        self.moving_jumps: set[str] = set()

    def _inside(self, breaks: Reals) -> Reals:
        """Those that are not at the very start or end."""
        return np.asarray(breaks[are_clear(breaks.mean(axis=1), NO_BREAKS, self._start, self._end)])

    def _add_breaks(self, breaks: Reals, names: list[str]) -> None:
        self._breaks = merged(self._end - self._start, self._breaks, breaks)
        if len(self._inside(breaks)):
            self._rough.update(names)

    def add_switches(self, drive: Node, names: list[str]) -> None:
        """The breaks at which a switch of t alone changes sign."""
        for switch in switches(drive):
            if switch.spatial:
                continue
            if switch not in self._sign_changes:
                resolution = resolved(names[0], switch, self._breaks, self._start, self._end)
                ends = [[self._start, self._end], *between(self._breaks, self._start, self._end)]
                edges = np.unique(np.concatenate([*ends, resolution.edges, resolution.breaks.ravel()]))
                self._sign_changes[switch] = sign_changes(switch, np.unique(moments(edges[:-1], edges[1:])))
            self._add_breaks(self._sign_changes[switch], names)

    def add_drive(self, drive: Node, names: list[str]) -> None:
        """The panels of a formula, and the breaks that only its values show."""
        edges = np.zeros(0)
        for summand in _summands(drive):
            resolution = resolved(names[0], summand, self._breaks, self._start, self._end, edges)
            edges = resolution.edges
            self._edges.append(edges)
            self._add_breaks(resolution.breaks, names)
            if resolution.moves:
                self._rough.update(names)
            if resolution.has_moving_jump:
                self.moving_jumps.update(names)

    def add_callable(self, function: Function, names: list[str]) -> None:
        """The panels and the breaks of a callable."""
        self._records[function] = function.record(self._start, self._end)
        found = scan(function, self._records[function])
        self._edges.append(found.edges)
        self._unresolved.append(found.unresolved)
        self._jumps_of_callables.append(found.jumps)
        self._add_breaks(found.breaks, names)
        if len(found.unresolved):
            self._rough.update(names)

    def finished(self, drives: dict[Node, list[str]]) -> Timeline:
        """The timeline, once it is known at which breaks anything jumps."""
        jumps = np.zeros(len(self._breaks), dtype=bool)
        jumps[np.searchsorted(self._breaks[:, 1], np.vstack(self._jumps_of_callables)[:, 1])] = True
        inside = self._inside(self._breaks)
        for drive, names in drives.items():
            jumps |= jumps_across(drive, self._breaks)
            # A formula is not searched at a break that another has shown already.
            is_in_doubt = len(inside) and may_break_unseen(drive) and not self._rough.issuperset(names)
            if is_in_doubt and any(jumps_across(root, inside).any() for root in (drive, derivative(drive))):
                self._rough.update(names)

        edges = np.unique(np.concatenate([[self._start, self._end], inside.mean(axis=1), *self._edges]))
        return Timeline(
            edges=edges,
            breaks=self._breaks,
            jumps=jumps,
            opaque=bool(self._records),
            unresolved=_out_to_edges(np.vstack(self._unresolved), edges),
            rough=frozenset(self._rough | self.moving_jumps),
            moving_jumps=frozenset(self.moving_jumps),
            records=self._records,
        )


def _out_to_edges(stretches: Reals, edges: Reals) -> Reals:
    """A stretch that ends beside a break is taken on to the edge that stands for that break."""
    lows = edges[np.searchsorted(edges, stretches[:, 0], side="right") - 1]
    highs = edges[np.searchsorted(edges, stretches[:, 1])]
    return np.stack([lows, highs], axis=1)

"""Halving intervals of time until a polynomial resolves a formula in each.

A panel is halved if it is rough, and also while it may hide something between its samples. Halvings of the second
kind that lead to nothing are undone. A fine panel that is still rough is searched for a jump or a kink. If that shows
a new break, the halving starts again from the intervals between the breaks.
"""

from typing import NamedTuple

import numpy as np

from parswsh.arrays import Reals
from parswsh.errors import InputError
from parswsh.prescribed.formula.calculus import derivative
from parswsh.prescribed.formula.evaluation import Program
from parswsh.prescribed.formula.expression import Node
from parswsh.prescribed.formula.hot_spots import SCATTERED
from parswsh.prescribed.formula.switches import may_break_unseen
from parswsh.prescribed.sources import Values
from parswsh.prescribed.survey.breaks import are_clear, between, merged
from parswsh.prescribed.survey.inspection import ONE_PASSAGE, Flags, Inspection, Verdict
from parswsh.prescribed.survey.sampling import ACROSS_AN_EDGE
from parswsh.prescribed.survey.singularities import Windows, around, happen_everywhere, located

MOST_PANELS = 2**21
#: A formula that does not separate is sampled at hundreds of points in each panel.
_MOST_SPATIAL_PANELS = 2**16
#: With so many rough panels, a few of them are tried at the finest width that the limit allows.
_MANY_ROUGH = 256
_FEW_TRIED = 16

#: Halving ends at this share of the run, or at this many ulps.
_NARROWEST = 2.0**-44
_NARROWEST_ULPS = 256

#: Each round finds at least one break in every fine panel that has any, and most often doubles their number.
_MOST_ROUNDS = 24
#: So many edges, times their points, are searched for a kink at once.
_SAMPLES_AT_ONCE = 2**15


class Resolution(NamedTuple):
    """What it takes to follow one formula through a run."""

    #: The times at which the intervals between the breaks are cut.
    edges: Reals
    #: The breaks that its values have shown, beyond those that were known.
    breaks: Reals
    #: Whether a jump or a kink passes over the sphere, and whether its values show that to be a jump.
    moves: bool
    has_moving_jump: bool


class _Level(NamedTuple):
    """The panels of one width that were cut."""

    middles: Reals
    were_rough: Flags
    #: Which of all the panels of that width they are.
    cut: Flags


@np.errstate(all="ignore")
def resolved(name: str, root: Node, known: Reals, start: float, end: float, cuts: Reals | None = None) -> Resolution:
    """The panels and the further breaks of a formula, in a run that has some `known` breaks and perhaps some cuts."""
    halving = _Halving(name, root, known, start, end)
    for _ in range(_MOST_ROUNDS):
        count = len(halving.found)
        edges = halving.edges(np.zeros(0) if cuts is None else cuts)
        if len(halving.found) == count:
            moves = halving.moves or halving.inspection.has_passage
            return Resolution(edges, merged(end - start, *halving.found), moves, halving.has_moving_jump)
    raise halving.too_fast(halving.found[-1])


class _Halving:
    """The search of one formula's panels, which keeps the breaks that it finds."""

    def __init__(self, name: str, root: Node, known: Reals, start: float, end: float) -> None:
        self._name = name
        self._root = root
        self._breaks = known
        self._start = start
        self._end = end
        self._run = end - start
        self._most = _MOST_SPATIAL_PANELS if root.spatial else MOST_PANELS
        self._is_searched = may_break_unseen(root)
        self.inspection = Inspection(root, self._run)
        self.found: list[Reals] = []
        self.moves = False
        self.has_moving_jump = False

    def too_fast(self, times: Reals) -> InputError:
        return InputError(
            f"{self._name} changes too fast near t = {np.median(times):.6g}: following it would take more than "
            f"{self._most:,} steps. Slow it down, or shorten the run."
        )

    def edges(self, cuts: Reals) -> Reals:
        """The times at which the intervals between the breaks must be cut. They are void if it finds a new break."""
        self._breaks = merged(self._run, self._breaks, *self.found)
        cuts = cuts[are_clear(cuts, self._breaks, self._start, self._end)]
        lows, highs = (np.union1d(ends, cuts) for ends in between(self._breaks, self._start, self._end))

        levels: list[_Level] = []
        count = len(self._breaks)
        while len(lows):
            rough, hiding = self._judged(lows, highs, is_first=not levels)
            ulps = np.spacing(np.maximum(abs(lows), abs(highs)))
            is_wide = highs - lows > np.maximum(_NARROWEST * self._run, _NARROWEST_ULPS * ulps)
            cut = (rough | hiding) & is_wide
            middles = (lows[cut] + highs[cut]) / 2
            levels.append(_Level(middles, rough[cut], cut))
            count += len(middles)
            if count > self._most or self._is_hopeless(lows[rough], highs[rough]):
                raise self.too_fast(lows)
            lows = np.stack([lows[cut], middles], axis=1).ravel()
            highs = np.stack([middles, highs[cut]], axis=1).ravel()

        edges = np.sort(np.concatenate([cuts, *_lasting_cuts(levels)]))
        if self._is_searched:
            self._search_edges(edges)
        return np.union1d(edges, self.inspection.faults)

    def _judged(self, lows: Reals, highs: Reals, is_first: bool) -> tuple[Flags, Flags]:
        """Which panels are rough, and which may hide something. One that holds a new break is neither."""
        verdict = self.inspection(lows, highs)
        rough = np.zeros(len(lows), dtype=bool)
        if not self._is_searched:
            rough[verdict.panels] = True
            return rough, verdict.hiding

        # A panel at the end of an interval is searched only once: a singularity at that end keeps it rough for long.
        shares = (highs - lows) / self._run
        is_inner = are_clear(lows, self._breaks, self._start, self._end)
        is_inner &= are_clear(highs, self._breaks, self._start, self._end)
        is_searched = (shares <= ONE_PASSAGE) & (is_inner | is_first | (shares > ONE_PASSAGE / 2))
        is_passed, has_break = self._search(verdict, is_searched[verdict.panels])

        rough[verdict.panels[~is_passed]] = True
        is_settled = np.zeros(len(lows), dtype=bool)
        is_settled[verdict.panels[has_break]] = True
        return rough & ~is_settled, verdict.hiding & ~is_settled

    def _values(self, times: Reals, theta: Reals, phi: Reals) -> Values:
        return self.inspection.program((times, theta, phi))

    def _search(self, verdict: Verdict, chosen: Flags) -> tuple[Flags, Flags]:
        """Which rough windows a moving singularity passes, and which hold a new break. Only the chosen are searched."""
        is_passed = np.zeros(len(chosen), dtype=bool)
        has_break = np.zeros(len(chosen), dtype=bool)
        index = np.flatnonzero(chosen)
        index = index[np.argsort(-verdict.misfits[index])]
        windows = verdict.rough.chosen(index)
        singular = located(self._values, windows, self._run)
        if not singular.found.any():
            return is_passed, has_break

        everywhere = singular.found
        if self._root.spatial:
            everywhere = happen_everywhere(self._values, windows, singular, self._run)
        moving = singular.found & ~everywhere
        is_passed[index] = moving
        self.moves |= bool(moving.any())
        self.has_moving_jump |= bool((moving & singular.jumps).any())

        # Of the new breaks in each panel, only the one at the roughest point is taken.
        new = np.flatnonzero(everywhere & are_clear(singular.brackets[:, 0], self._breaks, self._start, self._end))
        new = new[np.unique(verdict.panels[index[new]], return_index=True)[1]]
        if len(new):
            has_break[index[new]] = True
            brackets = singular.brackets[new]
            kinks = ~singular.jumps[new]
            brackets[kinks] = self._sharpened(brackets[kinks], around(windows, singular).chosen(new[kinks]))
            self.found.append(brackets)
        return is_passed, has_break

    def _sharpened(self, kinks: Reals, windows: Windows) -> Reals:
        """The brackets of some kinks, placed by the jump in the exact rate so that they lie on its two sides."""
        rate = Program(derivative(self._root))
        windows = windows._replace(noise=np.zeros(len(kinks)))
        sharp = located(lambda times, theta, phi: rate((times, theta, phi)), windows, self._run)
        return np.where(sharp.found[:, None], sharp.brackets, kinks)

    def _search_edges(self, edges: Reals) -> None:
        """A kink that falls on an edge, as that of asin(sin(πt/2)) may, leaves both of its panels smooth."""
        fences = np.union1d(edges, np.concatenate(between(self._breaks, self._start, self._end)))
        position = np.searchsorted(fences, edges)
        room = np.minimum(edges - fences[position - 1], fences[position + 1] - edges)
        # The cascade of tiny panels that leads up to a singularity has nothing more to show.
        is_roomy = room * ACROSS_AN_EDGE[-1] > _NARROWEST * self._run
        times = edges[is_roomy, None] + room[is_roomy, None] * ACROSS_AN_EDGE

        theta, phi = SCATTERED if self._root.spatial else (np.zeros(1), np.zeros(1))
        at_once = _SAMPLES_AT_ONCE // len(theta)
        for first in range(0, len(times), at_once):
            some = times[first : first + at_once]
            values = np.broadcast_to(self._values(some[:, :, None], theta, phi), (*some.shape, len(theta)))
            differences = np.abs(np.diff(values, 4, axis=1))[:, 0]
            roughest = differences.argmax(axis=1)
            noise = self.inspection.noise(some[:, ::4], theta[roughest], phi[roughest])
            windows = Windows(some[:, 0], some[:, -1], theta[roughest], phi[roughest], noise)
            verdict = Verdict(np.zeros(len(some), dtype=bool), windows, np.arange(len(some)), differences.max(axis=1))
            self._search(verdict, verdict.misfits > noise)

    def _is_hopeless(self, lows: Reals, highs: Reals) -> bool:
        """Whether a few of many rough panels would all stay rough when cut as finely as the limit allows."""
        if len(lows) < _MANY_ROUGH:
            return False
        few = slice(None, None, len(lows) // _FEW_TRIED)
        widths = (highs - lows)[few]
        starts = lows[few] + 0.37 * widths  # anywhere but at a simple fraction
        verdict = self.inspection(starts, starts + widths * len(lows) / self._most / 2)
        return len(np.unique(verdict.panels)) == len(starts)


def _lasting_cuts(levels: list[_Level]) -> list[Reals]:
    """A cut stays if its panel was rough, or if a cut in either half stays."""
    cuts = []
    stays = np.zeros(0, dtype=bool)
    for level in reversed(levels):
        kept = level.were_rough | stays.reshape(-1, 2).any(axis=1)
        cuts.append(level.middles[kept])
        stays = np.zeros(len(level.cut), dtype=bool)
        stays[level.cut] = kept
    return cuts

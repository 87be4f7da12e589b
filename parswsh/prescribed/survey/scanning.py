"""The panels in time of a callable, and its jumps and kinks, from the record of its samples.

The run is halved until a polynomial follows all the samples in each panel, or a panel has too few to be halved. Such
an unresolved panel is searched for a break, and the pieces beside a break are sampled anew.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from numpy.typing import NDArray

from parswsh.arrays import Reals
from parswsh.prescribed.callables import Function
from parswsh.prescribed.sources import Values
from parswsh.prescribed.survey.breaks import NO_BREAKS, are_clear, between, merged
from parswsh.prescribed.survey.record import GAPS_PER_PANEL, GRID, SampleRecord, sum_weights
from parswsh.prescribed.survey.sampling import ACROSS_AN_EDGE, PANEL_DEGREE, TAIL, moments
from parswsh.prescribed.survey.singularities import Windows, happen_everywhere, located

#: A polynomial must follow the sums to this share of the field's largest norm.
_TOLERANCE = 1e-10
#: A callable's own round-off is taken to be this many epsilons of its largest value.
_ROUND_OFF = 4
#: With more breaks than this in one of the narrowest panels it is noise, or a table too fine to be worth following.
_MOST_BREAKS_IN_A_PANEL = 32


class Scan(NamedTuple):
    """What a callable does in time."""

    #: The times at which the intervals between the breaks are cut.
    edges: Reals
    #: [from, to] of the panels that no polynomial follows.
    unresolved: Reals
    breaks: Reals
    #: Those of the breaks at which its value jumps.
    jumps: Reals


@np.errstate(all="ignore")
def scan(function: Function, record: SampleRecord) -> Scan:
    """The panels and the breaks of a callable that depends on time."""
    scanner = _Scanner(function, record)
    edges, unresolved = scanner.panels()

    # A kink that falls on an edge leaves both of its panels smooth.
    scanner.search_edges(edges)
    if len(scanner.breaks):
        edges, unresolved = scanner.panels()

    scanner.search_panels(unresolved)
    if len(scanner.breaks):
        edges, unresolved = scanner.panels()
    return Scan(edges, unresolved, scanner.breaks, scanner.jumps)


class _Scanner:
    """Keeps the samples of a callable, to which a search adds, and the breaks that have been found."""

    def __init__(self, function: Function, record: SampleRecord) -> None:
        self._function = function
        self._times = record.times
        self._sums = record.sums
        self._start = float(record.times[0])
        self._end = float(record.times[-1])
        self._run = self._end - self._start
        #: Where panels may meet, besides at the breaks.
        self._marks = record.times[::GAPS_PER_PANEL]
        self._tolerance = _TOLERANCE * record.norms.max()
        self._noise = _ROUND_OFF * function.epsilon * np.abs(record.extremes).max()
        self.breaks = NO_BREAKS
        self.jumps = NO_BREAKS
        #: Set once the search has met what it cannot resolve: a singularity that moves, or countless ones.
        self._has_given_up = not np.isfinite(self._noise)

    def panels(self) -> tuple[Reals, Reals]:
        """The inner edges of the panels, and [from, to] of those that are unresolved."""
        marks = self._marks[are_clear(self._marks, self.breaks, self._start, self._end)]
        pending = list(zip(*between(self.breaks, self._start, self._end), strict=True))
        edges = []
        unresolved = []
        while pending:
            low, high = pending.pop()
            if self._fits(low, high):
                continue
            inside = marks[(marks > low) & (marks < high)]
            if len(inside):
                middle = inside[len(inside) // 2]
                edges.append(middle)
                pending += [(low, middle), (middle, high)]
            else:
                unresolved.append((low, high))
        return np.sort(edges), np.reshape(sorted(unresolved), (-1, 2))

    def _fits(self, low: float, high: float) -> bool:
        """Whether there are enough samples between two times, and a polynomial follows them all."""
        inside = (self._times >= low) & (self._times <= high)
        if inside.sum() <= GAPS_PER_PANEL:
            return False
        basis, _ = np.linalg.qr(chebvander(np.interp(self._times[inside], [low, high], [-1, 1]), PANEL_DEGREE))
        sums = self._sums[inside]
        return bool(np.abs(sums - basis @ (basis.T @ sums)).max() <= self._tolerance)

    def search_edges(self, edges: Reals) -> None:
        """Looks for a break on each of some edges."""
        windows = []
        for edge in edges:
            times = edge + (self._marks[1] - self._marks[0]) * ACROSS_AN_EDGE
            differences = np.abs(np.diff(self._sampled(times), 4, axis=0))[0]
            if differences.max() > 2**4 * self._noise:
                windows.append(self._window(times, differences))
        self._search(windows)

    def search_panels(self, panels: Reals) -> None:
        """Looks for breaks in some panels, and in the pieces beside those, until a polynomial follows each piece."""
        while len(panels) and not self._has_given_up:
            windows = []
            for times in moments(panels[:, 0], panels[:, 1]):
                values = self._sampled(times)
                self._times = np.append(self._times, times)
                self._sums = np.vstack([self._sums, values @ self._weights(values)])
                if not self._fits(times[0], times[-1]):
                    windows.append(self._window(times, np.abs(TAIL @ values).max(axis=0)))
            panels = self._search(windows)
            crowd = np.histogram(self.breaks[:, 0], self._marks)[0].max()
            self._has_given_up |= bool(crowd > _MOST_BREAKS_IN_A_PANEL)

    def _sampled(self, times: Reals) -> Reals:
        """The values [time, point] on the grid, or at just one point if the callable gives one number each time."""
        rows = [self._function.at(t, *GRID).real for t in times.tolist()]
        if not any(row.ndim for row in rows):
            return np.array(rows)[:, None]
        return np.array([np.broadcast_to(row, np.broadcast(*GRID).shape).ravel() for row in rows])

    @staticmethod
    def _weights(values: Reals) -> Reals:
        """The weights [point, sum] for what `_sampled` gives."""
        return sum_weights().T if values.shape[1] > 1 else sum_weights().sum(axis=1)[None]

    def _window(self, times: Reals, roughness: Reals) -> tuple[float, ...]:
        """The window of some times at the roughest point of the grid, as a row of `Windows`."""
        ring, longitude = divmod(int(roughness.argmax()), GRID[1].size)
        return times[0], times[-1], GRID[0][ring, 0], GRID[1][longitude], self._noise

    def _signal(self, times: Reals, theta: Reals, phi: Reals) -> Values:
        values = np.empty(times.shape)
        for row, moments_of_row in enumerate(times.tolist()):
            place = (theta[row : row + 1], phi[row : row + 1])
            values[row] = [self._function.at(t, *place).real.item() for t in moments_of_row]
        return values

    def _search(self, rows: list[tuple[float, ...]]) -> Reals:
        """Adds the break in each window, if it has one, and gives [from, to] of the pieces on its two sides."""
        windows = Windows(*np.reshape(rows, (-1, len(Windows._fields))).T)
        singular = located(self._signal, windows, self._run)
        everywhere = singular.found
        if not self._function.uniform:
            everywhere = happen_everywhere(self._signal, windows, singular, self._run)
        self._has_given_up |= bool((singular.found & ~everywhere).any())

        new = everywhere & self._are_new(singular.brackets, singular.jumps)
        self.breaks = merged(self._run, self.breaks, singular.brackets[new])
        self.jumps = np.vstack([self.jumps, singular.brackets[new & singular.jumps]])
        before = np.stack([windows.lows, singular.brackets[:, 0]], axis=1)[new]
        after = np.stack([singular.brackets[:, 1], windows.highs], axis=1)[new]
        pieces = np.vstack([before, after])
        return np.asarray(pieces[are_clear(pieces.mean(axis=1), self.breaks, self._start, self._end)])

    def _are_new(self, brackets: Reals, jumps: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """Which are clear of the known breaks, or are jumps at the very start or end, as that of floor(t) may be."""
        at_an_end = (brackets[:, 0] <= self._start) | (brackets[:, 1] >= self._end)
        return np.asarray(are_clear(brackets[:, 0], self.breaks, self._start, self._end) | (at_an_end & jumps))

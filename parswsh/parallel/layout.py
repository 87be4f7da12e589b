"""Who owns which degrees, orders and rings.

Degrees and orders count up from the lowest, l = degree + half/2 and |m| = order + half/2. On a process
grid of L × M ranks, rank i M + j sums slice i of the degrees over group j of the orders.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from numbers import Integral

import numpy as np

from parswsh.arrays import Integers, Reals
from parswsh.errors import InputError, brief

ProcessGrid = tuple[int, int]

#: The most fields that pass through a transform together. Larger batches take turns.
MOST_FIELDS = 8

#: A reduction goes in rounds of at most this many doubles, far below the 2³¹ that MPI can count.
ROUND_DOUBLES = 2**28

# Copies and FFTs cost a degree as much as this many more frequencies would cost its sums.
_OVERHEAD_FREQUENCIES = 64


def balanced(work: Reals | Integers, parts: int) -> Integers:
    """The `parts + 1` bounds that cut a sequence into runs of nearly equal work. Runs may be empty."""
    done = np.cumsum(work, dtype=float)
    total = done[-1] if len(done) else 0.0
    return np.searchsorted(done - work / 2, total * np.arange(parts + 1) / parts).astype(np.int64)


def even(count: int, parts: int, part: int) -> slice:
    """One of `parts` runs that cut `count` items as evenly as can be."""
    return slice(count * part // parts, count * (part + 1) // parts)


def folded(items: Integers, parts: int, part: int, folds: int = 1) -> Integers:
    """One part's runs, when runs are dealt out to the parts forth and back, `folds` times.

    The work of an order falls almost linearly with m, so this evens out both the work and the count.
    """
    turns = [2 * parts * fold + place for fold in range(folds) for place in (part, 2 * parts - 1 - part)]
    return np.concatenate([items[even(len(items), 2 * parts * folds, turn)] for turn in turns])


def runs(indices: Integers) -> list[range]:
    """Increasing indices as ranges of consecutive ones."""
    cuts = [0, *(np.flatnonzero(np.diff(indices) != 1) + 1), len(indices)]
    return [range(indices[a], indices[b - 1] + 1) for a, b in pairwise(cuts) if b > a]


def choose_process_grid(degrees: int, ranks: int) -> ProcessGrid:
    """The plain split by l, with the fewest groups in m that keep the reductions a small part of the work.

    Measured per degree², all ranks together spend about 0.03 degrees + 40 ns on a field, and each further
    slice adds 15 ns of reduction. That may be a tenth of the work.
    """
    most_slices = 1 + (0.03 * degrees + 40) / 10 / 15
    most_groups = max(1, degrees // 8)  # thinner groups would waste the kernel's start values
    divisors = [groups for groups in range(1, min(ranks, most_groups) + 1) if ranks % groups == 0]
    groups = next((groups for groups in divisors if ranks // groups <= most_slices), divisors[-1])
    return ranks // groups, groups


def checked_process_grid(process_grid: object, ranks: int) -> ProcessGrid:
    match process_grid:
        case (Integral() as slices, Integral() as groups) if int(slices) > 0 and slices * groups == ranks:
            return int(slices), int(groups)
    raise InputError(
        f"the process grid {brief(process_grid)} does not fit {ranks} rank(s): "
        f"give two positive whole numbers L and M with L × M = {ranks}, such as {ranks}x1"
    )


@dataclass(frozen=True)
class Layout:
    """The shares of all ranks, which each can work out for itself."""

    degrees: int
    half: int
    slices: int
    groups: int

    @property
    def ranks(self) -> int:
        return self.slices * self.groups

    @property
    def pairs(self) -> int:
        """Orders go two by two, since two share an FFT. The last may be only a filler."""
        return (self.degrees + 1) // 2

    def modes_below(self, degree: int) -> int:
        return degree * (degree + self.half)

    @cached_property
    def _degree_bounds(self) -> list[int]:
        modes = 2 * np.arange(self.degrees) + 1 + self.half
        slices = balanced(modes * (modes / 2 + _OVERHEAD_FREQUENCIES), self.slices)
        shares = [first + balanced(modes[first:end], self.groups)[:-1] for first, end in pairwise(slices)]
        return [*np.concatenate(shares).tolist(), self.degrees]

    def own_degrees(self, rank: int) -> range:
        """The degrees whose coefficients a rank holds."""
        return range(self._degree_bounds[rank], self._degree_bounds[rank + 1])

    def modes_of(self, degrees: range) -> range:
        return range(self.modes_below(degrees.start), self.modes_below(degrees.stop))

    def own_modes(self, rank: int) -> range:
        return self.modes_of(self.own_degrees(rank))

    def summed_degrees(self, rank: int) -> range:
        """The slice of the pyramid that a rank sums: the degrees of its row of the process grid."""
        first = rank - rank % self.groups
        return range(self._degree_bounds[first], self._degree_bounds[first + self.groups])

    def group_pairs(self, group: int) -> Integers:
        # A low slice has no work at high m, which is further from linear, and so needs finer runs.
        return folded(np.arange(self.pairs), self.groups, group, folds=min(self.slices, 2))

    def rounds(self, group: int) -> list[list[slice]]:
        """For each round of a group's reduction, which of the group's pairs each slice receives."""
        count = len(self.group_pairs(group))
        step = max(1, ROUND_DOUBLES // (2 * MOST_FIELDS * 4 * (self.degrees + 16)))
        sizes = [(first, min(step, count - first)) for first in range(0, count, step)]
        shares = [(first, [even(size, self.slices, i) for i in range(self.slices)]) for first, size in sizes]
        return [[slice(first + part.start, first + part.stop) for part in parts] for first, parts in shares]

    def own_pairs(self, rank: int) -> Integers:
        """The pairs of orders whose FFTs in θ a rank does."""
        row, group = divmod(rank, self.groups)
        pairs = self.group_pairs(group)
        return np.concatenate([pairs[:0], *(pairs[parts[row]] for parts in self.rounds(group))])

    def own_rings(self, n_theta: int, rank: int) -> slice:
        return even(n_theta, self.ranks, rank)

"""Multiplication of distributed fields by a scalar field of few modes, with no transform."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from parswsh.arrays import Complexes, Reals
from parswsh.harmonics.coupling import clebsch_gordan
from parswsh.parallel.exchange import Redistribution
from parswsh.parallel.layout import Layout
from parswsh.parallel.team import Team
from parswsh.transform.kernels import chosen_kernel
from parswsh.transform.stages import GROUP, Band


class Channel(NamedTuple):
    """One mode of a multiplier, acting on each of two components or from each to the other."""

    big_l: int
    big_m: int
    crosses: bool


class BandedOperator:
    """A sum of channels on a pair of distributed fields. Ranks exchange only the degrees within reach.

    `reduced(channel, rise, l)` gives the two components' factors for the coupling of l - rise to l.
    """

    def __init__(
        self,
        layout: Layout,
        team: Team,
        channels: Sequence[Channel],
        reduced: Callable[[Channel, int, Reals], Reals],
    ) -> None:
        self._kernel = chosen_kernel()
        reach = max((channel.big_l for channel in channels), default=0)
        margin = 2 * reach + GROUP  # the kernel reads past the ends of a degree, with zero weight

        def halo(rank: int) -> range:
            own = layout.own_degrees(rank)
            near = layout.modes_of(range(max(0, own.start - reach), min(layout.degrees, own.stop + reach)))
            return range(near.start - margin, near.stop + margin) if own else range(0)

        ranks = range(team.size)
        self._fetch = Redistribution(team, 2, [layout.own_modes(r) for r in ranks], [halo(r) for r in ranks])
        self._sources = np.zeros((2, len(halo(team.rank))), dtype=complex)

        degrees = np.array(layout.own_degrees(team.rank), dtype=np.int64)
        l = degrees + layout.half / 2
        counts = 2 * degrees + 1 + layout.half
        padded = -(-counts // GROUP) * GROUP
        lane_l = np.repeat(l, padded)
        lane_m = np.arange(len(lane_l)) - np.repeat(np.cumsum(padded) - padded, padded) - lane_l

        terms = [(i, rise) for i, channel in enumerate(channels) for rise in range(-channel.big_l, channel.big_l + 1)]
        factors = [reduced(channels[i], rise, l) * (degrees - rise < layout.degrees)[:, None] for i, rise in terms]
        kept = [t for t, factor in enumerate(factors) if factor.any()]
        self._channel_of_term = np.array([terms[t][0] for t in kept], dtype=int)
        self._band = band = Band(
            modes=counts,
            origin=np.zeros((len(l), len(kept)), dtype=np.int64),
            crosses=np.array([channels[i].crosses for i in self._channel_of_term], dtype=np.int64),
            weight=np.zeros((len(lane_l) // GROUP, len(kept), GROUP)),
            reduced=np.zeros((len(l), len(kept), 2)),
        )
        for column, t in enumerate(kept):
            (big_l, big_m, _), rise = channels[terms[t][0]], terms[t][1]
            source = degrees - rise
            origin = source * (source + layout.half) - rise - big_m - halo(team.rank).start
            band.origin[:, column] = np.where((source >= 0) & (source < layout.degrees), origin, 0)
            band.weight[:, column] = clebsch_gordan(big_l, big_m, rise, lane_l, lane_m).reshape(-1, GROUP)
            band.reduced[:, column] = factors[t]

    def __call__(self, amplitudes: Complexes, fields: Complexes, out: Complexes) -> None:
        """`amplitudes` has a row for each channel, and a column for each component of the result."""
        self._fetch(fields, self._sources)
        self._kernel.couple(self._band, amplitudes[self._channel_of_term], self._sources, out)

"""The order of a transform's stages and of the routes between them, which `routes.py` draws."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

from parswsh.arrays import Reals, turns
from parswsh.transform.engine.routes import Routes, SeriesRoute
from parswsh.transform.engine.steps import Step, fixed, on_fields, run
from parswsh.transform.engine.threads import Crew
from parswsh.transform.engine.transposition import RingRoute
from parswsh.transform.engine.worker import Spins, Wanted, Worker
from parswsh.transform.kernels.stages import Rings

#: For each array of a call in turn, the steps that are given it.
Legs = tuple[list[Step], ...]

_LEGS_KEPT = 12


class Itinerary:
    """Works out the steps of each kind of call, and keeps them. At most `together` fields pass the FFTs at a time."""

    def __init__(self, routes: Routes, crew: Crew[Worker], together: int) -> None:
        self._routes, self._crew, self._together = routes, crew, together
        self._known: dict[Hashable, Legs] = {}

    def follow(self, given: Sequence[Any], way: Callable[..., Legs], *options: Hashable) -> None:
        """Collective. Takes a call's arrays along `backward`, `forward` or `multiply`, with some options for that."""
        with self._crew.in_use:
            if (legs := self._known.get((way, options))) is None:
                growths, legs = self._routes.growths, way(self, *options)
                if self._routes.growths > growths or len(self._known) == _LEGS_KEPT:
                    self._known.clear()
                self._known[way, options] = legs
            for steps, array in zip(legs, given, strict=True):
                run(steps, array)

    def backward(self, spins2: Spins, adjoint: bool) -> Legs:
        """For the modes, and then the values."""
        route, to_values = self._routes.series(len(spins2)), []
        for part in turns(len(spins2), self._together):
            wanted = tuple((field, 0) for field in range(len(spins2))[part])
            steps, rings = self._to_rings(route.series, spins2, wanted, adjoint)
            steps += self._crew.steps(Worker.azimuthal_backward, rings, spins2[part], adjoint)
            to_values += on_fields(part, len(spins2), steps)
        return self._to_series(route, spins2), to_values

    def forward(self, spins2: Spins, adjoint: bool) -> Legs:
        """For the values, and then the modes."""
        route, from_values = self._routes.series(len(spins2)), []
        for part in turns(len(spins2), self._together):
            filled = self._routes.from_rings(len(spins2[part]), None if adjoint else spins2[part])
            steps = self._crew.steps(Worker.azimuthal_forward, filled.rings, spins2[part], adjoint)
            steps += self._from_rings(filled, route.series[:, part], spins2[part], adjoint)
            from_values += on_fields(part, len(spins2), steps)
        return from_values, self._from_series(route, spins2)

    def multiply(self, spins2: Spins, wanted: Wanted, in_patch: bool) -> Legs:
        """For the modes, the products, and the modes of the result."""
        route = self._routes.series(len(spins2))
        steps, rings = self._to_rings(route.series, spins2, wanted)
        filled = self._routes.from_rings(len(spins2), spins2, spare=True)
        steps += self._crew.steps(Worker.multiply, rings, _spins_of(wanted, spins2), filled.rings, spins2)
        steps += self._from_rings(filled, route.series, spins2)
        # The forward sums are `for_eth` only so that both directions share their tables.
        to_series = self._to_series(route, spins2, in_patch, for_eth=True)
        return to_series, steps, self._from_series(route, spins2, in_patch, for_eth=True)

    def _to_series(
        self, route: SeriesRoute, spins2: Spins, in_patch: bool = False, for_eth: bool = False
    ) -> list[Step]:
        steps = self._crew.steps(Worker.sum_backward, route.series, spins2, for_eth)
        if self._routes.layout.groups > 1 and not in_patch:
            steps = [partial(self._routes.patch.fetch, patch=route.patch), fixed(run, steps, route.patch)]
        return [*steps, fixed(route.reduction.add_up)] if route.reduction else steps

    def _to_rings(
        self, series: Reals, spins2: Spins, wanted: Wanted, adjoint: bool = False
    ) -> tuple[list[Step], Rings]:
        route = self._routes.to_rings(len(wanted), None if adjoint else _spins_of(wanted, spins2))
        steps = self._crew.steps(Worker.polar_backward, series, route.sheets, spins2, wanted, adjoint)
        if route.exchange:
            steps.append(fixed(route.exchange.there, route.departures, route.arrivals))
        return steps, route.rings

    def _from_rings(self, filled: RingRoute, series: Reals, spins2: Spins, adjoint: bool = False) -> list[Step]:
        steps = self._crew.steps(Worker.polar_forward, filled.sheets, series, spins2, adjoint)
        return [fixed(filled.exchange.back, filled.arrivals, filled.departures), *steps] if filled.exchange else steps

    def _from_series(
        self, route: SeriesRoute, spins2: Spins, in_patch: bool = False, for_eth: bool = False
    ) -> list[Step]:
        steps = self._crew.steps(Worker.sum_forward, route.series, spins2, for_eth)
        if self._routes.layout.groups > 1 and not in_patch:
            steps = [fixed(run, steps, route.patch), partial(self._routes.patch.hand_back, route.patch)]
        if not (reduction := route.reduction):
            return steps
        return [fixed(reduction.share if self._routes.transposition.trims else reduction.share_whole_rows), *steps]


def _spins_of(wanted: Wanted, spins2: Spins) -> Spins:
    return tuple(spins2[field] + 2 * eth for field, eth in wanted)

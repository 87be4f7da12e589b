"""All that the run loop knows of an equation."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from parswsh.arrays import Complexes, Reals
from parswsh.parallel.layout import Layout
from parswsh.parallel.team import Team
from parswsh.prescribed.survey.timeline import Timeline


class Leak(NamedTuple):
    """What the band-limit does to the rate at one moment. All three are relative to the norm of the state."""

    #: The norm of the part of the true rate that lies above lmax.
    above: float = 0.0
    #: The norm of the rate's error below lmax, from aliasing or from an inexact geometry.
    within: float = 0.0
    #: A bound on the true solution's amplitude just above lmax, if the equation knows one.
    edge: float = np.inf


class Observation(NamedTuple):
    """What goes into a snapshot. The arrays are this rank's parts, and the numbers are the whole sphere's."""

    fields: Sequence[Complexes]
    numbers: Mapping[str, float]
    maps: Mapping[str, NDArray[Any]]
    #: The relative error of cutting `fields` off at lmax, where they are not the state itself.
    cut: float = 0.0


class Equation(Protocol):
    """∂t state = rate(t, state). Every method is collective.

    A state is a flat complex array with this rank's share of all the coefficients, in whatever order suits the rate.
    The steppers only add states up and take their norms. For a file, `as_fields` sorts it into whole degrees:

        state  ⇄  [ field 0: layouts[0].own_modes(rank),  field 1: layouts[1].own_modes(rank),  ... ]
    """

    team: Team
    layouts: Sequence[Layout]
    #: Where the rate changes quickly with t, or jumps.
    timeline: Timeline
    #: A bound on the frequencies of the solution, or 0 if none is known.
    frequency: float
    #: Whether the rate is -iH times the state, for a fixed H whose spectrum is real and within ±frequency.
    stationary: bool
    #: Whether a snapshot's fields are the state, so that a run can go on from them.
    stores_state: bool
    #: How many right-hand sides it has worked out, for any purpose.
    evaluations: int

    @property
    def least_norm(self) -> float:
        """Errors are relative to the norm of the state, or to this if it is larger."""

    def initial_state(self) -> tuple[Complexes, float]:
        """The state, and the relative error of cutting the initial data off at lmax."""

    def as_fields(self, state: Complexes) -> Sequence[Complexes]: ...

    def as_state(self, fields: Sequence[Complexes]) -> Complexes: ...

    def rate(self, t: float, state: Complexes, out: Complexes) -> None: ...

    def jump(self, before: float, after: float, state: Complexes) -> float:
        """Takes the state, in place, across a break of the timeline. Returns the error of cutting it off at lmax."""

    def leak(self, t: float, state: Complexes) -> Leak: ...

    def witness(self, t: float) -> float:
        """A checksum of the rate up to t, for an equation that its result's `case` cannot describe."""

    def check_witness(self, t: float, stored: float) -> None:
        """Refuses to go on from a state that another rate has made."""

    def fixed_maps(self) -> Mapping[str, Reals]:
        """What is stored once, on this rank's rings."""

    def observe(self, t: float, state: Complexes) -> Observation: ...

    def measure(self, t: float, state: Complexes, first: Sequence[Complexes]) -> Mapping[str, ArrayLike]:
        """One entry of the time series. `first` are the fields of the first snapshot."""


def norms(team: Team, *arrays: Complexes) -> list[float]:
    """The L2 norms of some distributed arrays of coefficients, in one collective."""
    found: list[float] = np.sqrt(team.sum([np.vdot(array, array).real for array in arrays])).tolist()
    return found


def relative(part: float, whole: float) -> float:
    """part / whole, where nothing of nothing is 0."""
    return part / whole if whole else np.inf if part else 0.0

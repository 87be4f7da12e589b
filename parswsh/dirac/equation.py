"""What runs: the Dirac equation as the run loop sees it."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from parswsh.arrays import Complexes, Reals
from parswsh.dirac.diagnostics import ConservativeDiagnostics, Diagnostics
from parswsh.dirac.forms import LeakMeter, operator_for
from parswsh.dirac.initial import StoredData, initial_pair
from parswsh.dirac.operators import Operator
from parswsh.dirac.setup import Setup
from parswsh.evolution.equation import Leak, Observation
from parswsh.parallel.layout import Layout
from parswsh.parallel.team import Team
from parswsh.transform.engine.mesh import Mesh


class DiracEquation:
    """An `Equation` whose state is (ψ₋, ψ₊), or (χ₋, χ₊) for the banded method.

    Its heavy parts are made on first use, so a run that is refused or finished already costs nothing.
    """

    least_norm = 0.0  # the charge is conserved, so the state never vanishes

    def __init__(self, setup: Setup, team: Team, threads: int = 1, stored: StoredData | None = None) -> None:
        self._setup, self._problem, self._threads, self._stored = setup, setup.problem, threads, stored
        self.team, self.timeline, self.frequency, self.evaluations = team, setup.timeline, setup.frequency, 0
        self.layouts: Sequence[Layout] = [setup.layout] * 2
        self.stationary = setup.problem.static
        # ψ = Fχ is cut off at lmax, so χ cannot be had back from it.
        self.stores_state = not setup.problem.conservative

    @cached_property
    def _mesh(self) -> Mesh:
        return Mesh(self._setup.output_band2, self.team, self._setup.process_grid, self._threads)

    @cached_property
    def _diagnostics(self) -> Diagnostics:
        return (ConservativeDiagnostics if self._problem.conservative else Diagnostics)(self._problem, self._mesh)

    @cached_property
    def _operator(self) -> Operator:
        return operator_for(self._setup, self.team, self._problem.conservative, self._threads)

    @cached_property
    def _leak_meter(self) -> LeakMeter:
        return LeakMeter(self._setup, self.team, self._operator, self._problem.conservative, self._threads)

    def _pair(self, state: Complexes) -> Complexes:
        return self._operator.sorted_back(state.reshape(2, len(state) // 2))

    def as_fields(self, state: Complexes) -> Sequence[Complexes]:
        return list(self._pair(state))

    def as_state(self, fields: Sequence[Complexes] | Complexes) -> Complexes:
        return self._operator.arranged(np.array(fields)).ravel()

    def initial_state(self) -> tuple[Complexes, float]:
        pair, error = initial_pair(self._problem, self._mesh, self._diagnostics, self._stored)
        return self.as_state(pair), error + self._setup.shape_error

    def rate(self, t: float, state: Complexes, out: Complexes) -> None:
        self.evaluations += 1
        self._operator.apply_arranged(t, state.reshape(2, len(state) // 2), out.reshape(2, len(out) // 2))

    def _with_rate(self, t: float, state: Complexes) -> tuple[Complexes, Complexes]:
        pair = self._pair(state)
        self._operator(t, pair, rate := np.empty_like(pair))
        return pair, rate

    def jump(self, before: float, after: float, state: Complexes) -> float:
        """χ is continuous, so ψ jumps with F."""
        if self._problem.conservative or self._problem.factor.static:
            return 0.0
        factor = self._diagnostics.geometry.factor
        ratio = factor(after) / factor(before)
        if not self.team.max(np.abs(ratio - 1).max(initial=0)) > 1e-13:
            return 0.0
        pair, cut = self._diagnostics.scaled(ratio, self._pair(state))
        state[:] = self.as_state(pair)
        return cut

    def leak(self, t: float, state: Complexes) -> Leak:
        if self._problem.uniform:
            return Leak()
        leak, evaluations = self._leak_meter(t, self._pair(state))
        self.evaluations += evaluations
        return leak

    def witness(self, t: float) -> float:
        """The case says it all."""
        return 0.0

    def check_witness(self, t: float, stored: float) -> None: ...

    def fixed_maps(self) -> Mapping[str, Reals]:
        place = [np.broadcast_to(x.on(self._mesh, 0).real, self._mesh.shape) for x in self._problem.surface]
        return {"surface": np.array(place)} if place else {}

    def observe(self, t: float, state: Complexes) -> Observation:
        return self._diagnostics.snapshot(t, *self._with_rate(t, state))

    def measure(self, t: float, state: Complexes, first: Sequence[Complexes]) -> Mapping[str, ArrayLike]:
        return self._diagnostics.series(t, *self._with_rate(t, state), first)

"""The prescribed fields on a mesh, as functions of time. What does not change is worked out once."""

from collections.abc import Callable
from functools import lru_cache
from typing import TypeVar

import numpy as np

from parswsh.dirac.problem import Problem
from parswsh.harmonics.modes import eth_factor
from parswsh.prescribed.sources import Blend, Source, Values
from parswsh.transform.mesh import Mesh

T = TypeVar("T")

InTime = Callable[[float], Values]


def remembered(at: Callable[[float], T], static: bool) -> Callable[[float], T]:
    """Keeps the latest result, since RK4 asks for each time twice. If nothing changes, one result serves all times."""
    latest = lru_cache(maxsize=1)(at)
    return lambda t: latest(0.0 if static else t)


def in_time(source: Source, derive: Callable[[Source, float], Values]) -> InTime:
    """t ↦ derive(source, t), for a `derive` that is linear in the source."""
    if isinstance(source, Blend):
        first, last = in_time(source.first, derive), in_time(source.last, derive)
        return lambda t: source.mix(t, first(t), last(t))
    return remembered(lambda t: derive(source, t), source.static)


def _rate(source: Source, mesh: Mesh) -> InTime:
    if source.static:
        return lambda t: np.zeros(())
    if isinstance(source, Blend) and source.linear:
        slope = np.real(source.last.on(mesh, 0) - source.first.on(mesh, 0)) / source.end
        return lambda t: slope
    return lambda t: np.real(source.rate_at(t, mesh.theta, mesh.phi))


class Geometry:
    """F, Ft, ðF, μ and V on this rank's rings. Uniform ones are single numbers."""

    def __init__(self, problem: Problem, mesh: Mesh, factor_degree: int | None) -> None:
        def value(source: Source, t: float) -> Values:
            return np.array(source.on(mesh, t).real)

        def eth(source: Source, t: float) -> Values:
            if source.uniform:
                return np.zeros(())
            plan = mesh.plan(2 * (mesh.band2 // 2 if factor_degree is None else factor_degree))
            coefficients = eth_factor(plan.labels[0], 0) * source.project(mesh, t, plan.lmax2, 0)
            values: Values = plan.backward(coefficients[None], [2])[0]
            return values

        self.factor, self.mass, self.potential = (in_time(source, value) for source in problem.coefficients.values())
        self.factor_rate = _rate(problem.factor, mesh)
        self.eth_factor = in_time(problem.factor, eth)

    def local_rates(self, t: float) -> tuple[Values, Values]:
        """What multiplies ψ₋ in ∂tψ₋, and ψ₊ in ∂tψ₊: Ft/F - iV ∓ iμ."""
        shared, mass = self.factor_rate(t) / self.factor(t) - 1j * self.potential(t), 1j * self.mass(t)
        return shared - mass, shared + mass

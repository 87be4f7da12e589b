"""The right-hand side where nothing varies in space, so that the modes do not couple."""

import numpy as np

from parswsh.arrays import Complexes
from parswsh.dirac.fields.in_time import remembered
from parswsh.dirac.fields.mesh_fields import MeshFields
from parswsh.dirac.operators.base import Operator
from parswsh.dirac.problem import Problem
from parswsh.harmonics.modes import mode_labels
from parswsh.parallel.layout import Layout
from parswsh.parallel.team import Team
from parswsh.transform.engine.mesh import Mesh


class Diagonal(Operator):
    """Each mode is a 2 × 2 system of its own."""

    def __init__(self, problem: Problem, layout: Layout, team: Team) -> None:
        self.layout = layout
        self._fields = MeshFields(problem, Mesh(0))
        self._grows = not (problem.conservative or problem.factor.static)
        l, _ = mode_labels(layout.own_degrees(team.rank), layout.half)
        # Times (ψ₊, ψ₋), this gives (-ð'ψ₊, -ðψ₋).
        self._ladder = np.outer([-1, 1], problem.wavenumber(l)).astype(complex)
        self._scratch = np.empty_like(self._ladder)
        self._numbers = remembered(self._numbers_at, problem.static)

    def _numbers_at(self, t: float) -> tuple[float, Complexes]:
        """F, and the rates at which ψ₋ and ψ₊ change by themselves, as a column."""
        fields = self._fields
        factor = float(fields.factor(t))
        mass = float(fields.mass(t))
        potential = float(fields.potential(t))
        growth = float(fields.growth(t)) if self._grows else 0.0
        return factor, np.array([[complex(growth, -potential - mass)], [complex(growth, mass - potential)]])

    def __call__(self, t: float, spinor: Complexes, out: Complexes) -> None:
        factor, rates = self._numbers(t)
        np.multiply(self._ladder, spinor[::-1], out=out)
        out *= factor
        out += np.multiply(rates, spinor, out=self._scratch)

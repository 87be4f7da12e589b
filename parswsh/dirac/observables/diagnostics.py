"""What is read off a state: ψ, the charge, the energy, the current and its divergence, and the time series."""

from collections.abc import Sequence

import numpy as np

from parswsh.dirac.observables.diagnostics_chi import BandedDiagnostics, ConservativeDiagnostics, ShapeDiagnostics
from parswsh.dirac.observables.diagnostics_psi import Diagnostics, fixed_map_names, moving_maps
from parswsh.dirac.problem import Problem
from parswsh.evolution.equation import norms, relative
from parswsh.transform.engine.mesh import Mesh
from parswsh.transform.field import Field

__all__ = ["Diagnostics", "diagnostics_for", "fixed_map_names", "moving_maps", "top_degrees"]


def diagnostics_for(problem: Problem, mesh: Mesh, conservative: bool) -> Diagnostics:
    """For a state that is χ if `conservative`, and otherwise ψ. A shape's is always χ."""
    if problem.embedding:
        return ShapeDiagnostics(problem, mesh, problem.embedding)
    if not conservative:
        return Diagnostics(problem, mesh)
    if problem.method == "banded" and problem.accuracy is None:
        return BandedDiagnostics(problem, mesh)
    return ConservativeDiagnostics(problem, mesh)


def top_degrees(fields: Sequence[Field]) -> float:
    """The fraction of the norm that is in the top tenth of the degrees, or in the top two."""
    lmax = fields[0].lmax
    is_top = fields[0].l > lmax - max(2, lmax / 10)
    coefficients = np.array([field.coefficients for field in fields])
    return relative(*norms(fields[0].team, coefficients[:, is_top], coefficients))

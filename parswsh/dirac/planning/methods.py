"""Which method a problem can have, and which is the cheaper."""

import numpy as np

from parswsh.dirac.planning import cost
from parswsh.dirac.planning.margins import reach
from parswsh.dirac.planning.survey import Survey
from parswsh.dirac.problem import Problem
from parswsh.errors import InputError
from parswsh.harmonics.coupling import WIDEST_BAND
from parswsh.prescribed.sources import Source
from parswsh.prescribed.survey.sampling import probe_mesh
from parswsh.prescribed.survey.spectra import Degrees

#: A spectrum whose last degree is below this share of its largest does not stop there, but sinks into round-off.
_FADED = 1e-8


def chosen_method(problem: Problem, survey: Survey) -> str:
    """The method that was asked for, if it can be used, or else the cheaper one. It works on one process."""
    if problem.method == "banded":
        _check_banded(problem, survey.degrees)
    if problem.method != "auto":
        return problem.method
    if survey.form == "chi" and banded_speedup(problem, survey) > 1:
        return "banded"
    return "pseudospectral"


def banded_speedup(problem: Problem, survey: Survey) -> float:
    """About how many times faster the banded method is, or 0 unless the fields are proven to suit it."""
    margin = reach(problem, survey.degrees)
    if problem.uniform or problem.surface or margin is None or margin > WIDEST_BAND:
        return 0.0
    return cost.banded_speedup(problem, survey.degrees, margin, survey.factor.highest)


def refuse_banded_shape(problem: Problem) -> None:
    """Refuses the banded method for a shape, before the shape is examined."""
    if problem.method == "banded" and problem.shape:
        raise InputError(
            "the banded method needs a metric of a few modes, which geometry.shape does not have. "
            'Use method = "pseudospectral".'
        )


def not_banded(name: str, when: str = "") -> InputError:
    """The refusal of a field that has too many modes."""
    return InputError(
        f"{name} is not band-limited to l ≤ {WIDEST_BAND}{when}, as the banded method needs: give it as a few modes "
        'or as a polynomial in x, y and z, or use method = "pseudospectral".'
    )


def _check_banded(problem: Problem, degrees: dict[str, Degrees]) -> None:
    """A callable's band cannot be known beforehand, so the operator also checks it as the run goes."""
    for name, source in problem.coefficients.items():
        degree = degrees[name].measured if source.opaque else degrees[name].degree
        if degree is None or degree > WIDEST_BAND:
            raise not_banded(name)
        if source.opaque and source.static and _fades(source, degree):
            raise not_banded(name)
    if (reach(problem, degrees, measured=True) or 0) > WIDEST_BAND:
        raise not_banded("geometry.factor times vector_potential")


def _fades(source: Source, degree: int) -> bool:
    """Whether its spectrum sinks into round-off at this degree, and does not stop there."""
    mesh = probe_mesh()
    sizes = np.abs(source.project(mesh, 0, mesh.band2, 0))
    return bool(sizes[degree**2 : (degree + 1) ** 2].max() < _FADED * sizes.max())

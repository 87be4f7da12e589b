"""What may be wrong with a problem, and can be told before its first step."""

import numpy as np

from parswsh.dirac.packet import Packet
from parswsh.dirac.planning.survey import Survey
from parswsh.dirac.problem import Problem
from parswsh.prescribed.sources import Modes, Source
from parswsh.prescribed.survey.bounds import bounds, seam_warning
from parswsh.prescribed.survey.sampling import PROBE_DEGREE
from parswsh.prescribed.survey.spectra import Degrees

#: A smooth field falls to round-off at about ten times the inverse of its width. So on a grid whose band is this many
#: times lower than that, its finest feature could lie between two points.
_UNSEEN = 4


def check_observed(problem: Problem, survey: Survey) -> None:
    """Refuses an observed field that is not finite and real. It works on one process."""
    for name, source in problem.observed.items():
        bounds(f"output.observe.{name}", source, survey.timeline, positive=False)


def signature_warnings(problem: Problem) -> tuple[str, ...]:
    """Those about the way in which any field was given, such as a callable whose arguments have misleading names."""
    fields = [*problem.coefficients.items()]
    fields += [("geometry.surface", source) for source in problem.surface]
    fields += [("geometry.shape", source) for source in problem.shape]
    fields += [(name, source) for name, source, _ in _initial_data(problem)]
    fields += [(f"output.observe.{name}", source) for name, source in problem.observed.items()]
    warnings = [f"{name} {text}" for name, source in fields for text in source.warnings]
    return tuple(dict.fromkeys(warnings))


@np.errstate(all="ignore")
def resolution_warnings(problem: Problem, degrees: dict[str, Degrees], sampled_band: int | None) -> tuple[str, ...]:
    """Those about fields and initial data whose modes fall too slowly. It works on one process.

    `sampled_band` is that of the grid on which the operator samples the fields, or None if it has their spectra.
    """
    warnings = []
    for name, found in degrees.items():
        # The conformal map, and the choice of lmax, each say for themselves when they do not converge.
        if found.degree is not None or problem.surface:
            continue
        is_beyond_survey = not found.resolved and 2 * found.measured > problem.lmax2
        if not found.smooth and problem.accuracy is None:
            warnings.append(
                f"{name} still has modes at l = {PROBE_DEGREE}. If it is not smooth on the sphere, the solution will "
                "converge slowly with lmax."
            )
        elif found.smooth and (is_beyond_survey or _may_hide(found.measured, sampled_band)):
            warnings.append(_too_fine(name, found.measured))
    if problem.embedding and _may_hide(problem.embedding.degree, sampled_band):
        warnings.append(_too_fine("geometry.shape", problem.embedding.degree))

    for name, source, spin2 in _initial_data(problem):
        if not isinstance(source, Modes):
            warning = seam_warning(name, source, spin2, problem.start)
            if warning:
                warnings.append(warning)
    return tuple(warnings)


def _may_hide(degree: int, sampled_band: int | None) -> bool:
    return sampled_band is not None and degree > _UNSEEN * sampled_band


def _too_fine(name: str, degree: int) -> str:
    return (
        f"{name} has modes up to l = {degree} or beyond, and so features that may fall between the points of the "
        "grid, where no estimate sees them. Raise lmax."
    )


def _initial_data(problem: Problem) -> list[tuple[str, Source, int]]:
    """The name, the field and twice the spin of each component that the user has given as a field."""
    if isinstance(problem.initial, Packet):
        return []
    components = zip(("initial.minus", "initial.plus"), problem.initial, problem.spins2, strict=True)
    return [(name, source, spin2) for name, source, spin2 in components if source is not None]

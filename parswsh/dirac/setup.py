"""What is decided about a problem before any heavy work: whether it makes sense, how fast it moves, and its grids."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from parswsh.dirac.coordinates import in_conformal_coordinates
from parswsh.dirac.packet import Packet
from parswsh.dirac.problem import Problem
from parswsh.errors import InputError
from parswsh.harmonics.coupling import WIDEST_BAND
from parswsh.harmonics.grid import Grid
from parswsh.parallel.layout import Layout, ProcessGrid
from parswsh.parallel.team import Team
from parswsh.prescribed.sources import Modes, Source
from parswsh.prescribed.survey.bounds import PROBE_DEGREE, Band, band, bounds, rate_band, seam_warning
from parswsh.prescribed.survey.sampling import probe_mesh
from parswsh.prescribed.survey.timeline import Timeline, timeline
from parswsh.surfaces.surface import conformal_surface
from parswsh.transform.engine.plan import layout_for


@dataclass(frozen=True)
class Setup:
    """The same on all ranks. A dry run prints it."""

    #: In conformal coordinates, if it is on a surface.
    problem: Problem
    layout: Layout
    #: A bound on the relative error of F, where that comes from a surface.
    shape_error: float
    timeline: Timeline
    factor_range: tuple[float, float]
    #: A bound on the frequencies of the truncated system.
    frequency: float
    #: The largest |Ft/F|.
    expansion_rate: float
    #: What is known of the modes of each prescribed field.
    bands: dict[str, Band]
    #: By how many degrees the products reach beyond lmax.
    margin: int
    warnings: tuple[str, ...]

    @classmethod
    def decide(cls, problem: Problem, team: Team, process_grid: ProcessGrid | None = None, ranks: int = 0) -> "Setup":
        """Collective. Raises InputError for a problem that cannot run. `ranks` may be those of another job."""
        shape_error = 0.0
        if problem.surface:
            surface = team.on_root(lambda: conformal_surface(problem.surface))
            problem, shape_error = in_conformal_coordinates(problem, surface), surface.error
        findings = team.on_root(lambda: _examine(problem))
        ranks = process_grid[0] * process_grid[1] if process_grid else ranks or team.size
        if process_grid is None and (problem.conservative or problem.uniform):
            process_grid = (1, ranks)  # with no sums in the step, the work of a degree is its number of modes
        return cls(problem, layout_for(problem.lmax2, ranks, process_grid), shape_error, **findings)

    @property
    def form(self) -> str:
        """Which operator works out the rate."""
        return "diagonal" if self.problem.uniform and not self.problem.conservative else self.problem.method

    @property
    def process_grid(self) -> ProcessGrid:
        return self.layout.slices, self.layout.groups

    @property
    def degree(self) -> int:
        """The highest degree among the fields that are known to be band-limited."""
        return max(found.degree or 0 for found in self.bands.values())

    @property
    def reach(self) -> int | None:
        """By how many degrees the Hamiltonian can move a mode, if there is a bound."""
        return _reach(self.bands)

    @property
    def couplings(self) -> int:
        """How many diagonals the banded operator has: 2L + 1 for each mode (L, M). For A it is an estimate."""
        factor, mass, potential, *components = (found.couplings for found in self.bands.values())
        return factor + mass + potential + 3 * factor * sum(components)

    @property
    def product_band2(self) -> int:
        return self.problem.lmax2 + 2 * self.margin

    @property
    def output_band2(self) -> int:
        """Wide enough for ψ/F², and the same on every machine, since the result file holds this grid."""
        return self.problem.lmax2 + 2 * max(PROBE_DEGREE, 0 if self.problem.surface else self.degree)

    @property
    def output_grid(self) -> Grid:
        return Grid.for_band(self.output_band2)


def _reach(bands: dict[str, Band], measured: bool = False) -> int | None:
    """The degree of F, μ, V and F a, whichever is highest. The tangent frame in a = A·ðX has degree 1."""
    degrees = [found.measured if measured and found.degree is None else found.degree for found in bands.values()]
    if None in degrees:
        return None
    factor, mass, potential, *components = (degree or 0 for degree in degrees)
    return max(factor, mass, potential, *(factor + degree + 1 for degree in components))


@np.errstate(all="ignore")
def _examine(problem: Problem) -> dict[str, Any]:
    """The fields of a `Setup` that come from looking at the prescribed fields. It works on one process."""
    sources = problem.coefficients
    if problem.factor.has_moving_jump:
        raise InputError(
            "geometry.factor has a jump that moves over the sphere, where the equation has no meaning. "
            "Make the front smooth, as with tanh or erf."
        )
    when = timeline(sources, problem.start, problem.end)
    ranges = [bounds(name, source, when, positive=name == "geometry.factor") for name, source in sources.items()]
    factor, (mass, potential, *components) = ranges[0], (max(-r.lowest, r.highest) for r in ranges[1:])
    for name, source in problem.observed.items():
        bounds(f"output.observe.{name}", source, when, positive=False)
    bands = {name: band(source, when) for name, source in sources.items()}
    expansion_rate, expansion_degree = rate_band(problem.factor, when)
    if problem.conservative:
        _check_banded(problem, bands)

    # On a surface A is measured in space. On the unit sphere it is a potential for the coordinates, and F scales it.
    gauge = math.hypot(*components) * (1 if problem.surface else factor.highest)
    top = factor.highest * float(problem.wavenumber(problem.lmax2 / 2)) + gauge
    frequency = math.hypot(top, mass) + potential
    if not (phase := (problem.end - problem.start) * (frequency + expansion_rate)) < 1e12:
        raise InputError(
            f"the fastest mode would turn through {phase:.3g} radians, more than any run can follow. "
            "Lower time.end, the mass, the potential or geometry.factor."
        )
    return {
        "timeline": when,
        "factor_range": (factor.lowest, factor.highest),
        "frequency": frequency,
        "expansion_rate": expansion_rate,
        "bands": bands,
        "margin": _margin(problem, bands, expansion_degree, when.opaque),
        "warnings": tuple(_warnings(problem, bands)),
    }


def _margin(problem: Problem, bands: dict[str, Band], expansion_degree: int, opaque: bool) -> int:
    """Band-limited fields get all the room that they need. The others, and Ft/F, get it up to a point.

    A callable of t gets all that room, whatever its samples show. Any aliasing that is left counts as truncation.
    """
    most = max(problem.lmax2 // 4, PROBE_DEGREE // 2)
    fading = max(expansion_degree, *(found.measured for found in bands.values() if found.degree is None), 0)
    if problem.vector_potential and _reach(bands) is None:
        fading = max(fading, _reach(bands, measured=True) or 0)
    fading = most if opaque or fading >= PROBE_DEGREE else min(fading, most)
    return max(fading, _reach(bands) or 0, *(found.degree or 0 for found in bands.values()))


def _check_banded(problem: Problem, bands: dict[str, Band]) -> None:
    """A callable's band cannot be known beforehand, so the operator also checks it as the run goes."""
    for (name, source), found in zip(problem.coefficients.items(), bands.values(), strict=True):
        degree = found.measured if source.opaque else found.degree
        if degree is None or degree > WIDEST_BAND or (source.opaque and source.static and _fades(source, degree)):
            raise not_banded(name)
    if (_reach(bands, measured=True) or 0) > WIDEST_BAND:
        raise not_banded("geometry.factor times vector_potential")


def _fades(source: Source, degree: int) -> bool:
    """Whether its spectrum sinks into round-off at this degree, and does not stop there."""
    mesh = probe_mesh()
    sizes = np.abs(source.project(mesh, 0, mesh.band2, 0))
    return bool(sizes[degree**2 : (degree + 1) ** 2].max() < 1e-8 * sizes.max())


def not_banded(name: str, when: str = "") -> InputError:
    return InputError(
        f"{name} is not band-limited to l ≤ {WIDEST_BAND}{when}, as the banded method needs: give it as a few modes "
        'or as a polynomial in x, y and z, or use method = "pseudospectral".'
    )


def _warnings(problem: Problem, bands: dict[str, Band]) -> list[str]:
    warnings = [
        f"{name} still has modes at l = {PROBE_DEGREE}. If it is not smooth on the sphere, the solution will converge "
        "slowly with lmax."
        for name, found in bands.items()
        if found.degree is None and found.measured >= PROBE_DEGREE and not problem.surface
    ]
    if not isinstance(problem.initial, Packet):
        for name, data, spin2 in zip(("initial.minus", "initial.plus"), problem.initial, problem.spins2, strict=True):
            if data and not isinstance(data, Modes) and (warning := seam_warning(name, data, spin2, problem.start)):
                warnings.append(warning)
    return warnings

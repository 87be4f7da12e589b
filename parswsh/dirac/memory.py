"""An estimate of the memory that a rank needs. docs/performance.md compares it with measurements."""

from parswsh.dirac.setup import Setup
from parswsh.harmonics.grid import Grid

INTERPRETER_BYTES = 100e6


def memory_needed(setup: Setup, rank: int) -> int:
    """One rank's peak, in bytes."""
    layout, problem = setup.layout, setup.problem
    modes, plane = len(layout.own_modes(rank)), layout.degrees**2
    table = (14 if problem.monopole2 == 0 else 44) * plane / layout.slices
    tables = table if layout.groups == 1 else table * (0.4 + 0.6 / layout.groups)

    def mesh(grid: Grid, fields: int, arrays: float) -> float:
        series = 32 * plane / layout.groups
        rings = 32 * layout.degrees * grid.n_theta / layout.ranks * (2 if layout.ranks > 1 else 1)
        patch = 16 * len(layout.modes_of(layout.summed_degrees(rank))) / layout.groups * (layout.groups > 1)
        return tables + fields * (series + rings + patch) + 16 * arrays * grid.n_theta * grid.n_phi / layout.ranks

    # A field that is not band-limited is differentiated through a transform of its own.
    changing = sum(1 + 2 * (not source.static) for source in problem.coefficients.values() if not source.uniform)
    scalar = 2 * (setup.bands["geometry.factor"].degree is None)
    # The pair of order 8, which also checks RK4, holds two dozen states of 32 bytes a mode.
    total = (
        INTERPRETER_BYTES
        + (900 + 32 * len(problem.probes)) * modes
        + mesh(setup.output_grid, 2 + scalar, 7 + 1.5 * changing)
    )
    # The operator is there twice: for the steps, and on a wider band for the error of truncation.
    if setup.form == "pseudospectral":
        total += 2 * (96 * modes + mesh(Grid.for_band(setup.product_band2), 4 + scalar, 4.5 + 3 * changing))
    elif setup.form == "banded":
        total += 2 * (8 * setup.couplings + 64) * modes
    return int(total)

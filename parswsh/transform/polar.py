"""The stage in θ for each kind of grid."""

from parswsh.arrays import Integers
from parswsh.harmonics.grid import Grid
from parswsh.transform.stages import Kernel, Polar


def polar_stage(kernel: Kernel, lmax2: int, grid: Grid, orders: Integers, tuned: bool) -> Polar:
    """What takes the series of some orders to the rings of a grid, and back."""
    if grid.kind != "CC":
        raise NotImplementedError(grid.kind)
    return kernel.polar(lmax2, grid, orders, tuned)

"""The density of states of a sphere in other coordinates, which hide its symmetry but keep its levels."""

import resource
import time

import numpy as np

import parswsh
from support.tables import heading, row
from support.timing import launched

BOOST = 0.1
#: The Gaussians span this share of lmax, so that each size takes equally many moments.
WIDTH_SHARE = 1 / 64


def round_sphere(energies, width):
    """The levels ±k are 2k-fold."""
    k = np.arange(1, 2 * np.abs(energies).max() + 10 * width)
    distances = np.subtract.outer(energies, np.concatenate([k, -k])) / width
    return np.exp(-(distances**2) / 2) @ np.tile(2 * k, 2) / (width * np.sqrt(2 * np.pi))


def measure(lmax, axis):
    """The cells of one row. It runs in a process of its own, whose peak memory is then that of this density."""
    case = parswsh.Case(lmax=lmax, geometry={"factor": f"cosh({BOOST}) + ({axis}) * sinh({BOOST})"})
    degrees = (case.problem.lmax2 + 1) // 2
    width = WIDTH_SHARE * degrees
    energies = np.linspace(-0.75 * degrees, 0.75 * degrees, 385)
    start = time.perf_counter()
    dos = parswsh.density_of_states(case, energies, width)
    seconds = time.perf_counter() - start
    peak = dos.total.max()
    return [
        f"{2 * degrees * (degrees + 1):,}",
        f"{width:.2g}",
        f"{dos.samples} vectors" if dos.samples else "exact",
        f"{seconds:.1f}",
        f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f}",
        f"{dos.error.max() / peak:.1e}",
        f"{np.abs(dos.total - round_sphere(energies, width)).max() / peak:.1e}",
    ]


def run(options):
    title = (
        f"The density of states for F = cosh {BOOST} + n·x sinh {BOOST}, to 3/4 of lmax. Errors are shares of the peak."
    )
    heading(title, "lmax", "n", "levels", "width", "method", "seconds", "MB", "stated error", "true error")
    for lmax in options.lmax or ["513/2"]:
        for name, axis in (("along z", "z"), ("tilted", "(2 * x - y + 2 * z) / 3")):
            row(lmax, name, *launched(1, measure, lmax, axis))

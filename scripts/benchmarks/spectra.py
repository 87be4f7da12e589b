"""Whole spectra, as multiples of LAPACK's time for the eigenvalues of one complex matrix of 2,244 rows."""

import time
import warnings

import numpy as np

import parswsh
from support.tables import heading, row
from support.timing import noise

ROWS = 2244
ELLIPSOID = ["x", "1.2*y", "0.8*z"]
AXISYMMETRIC = {"geometry": {"factor": "exp(0.2*z)"}, "mass": "1 + 0.5*z", "potential": "0.3*z**2"}
NO_SYMMETRY = {"geometry": {"factor": "exp(0.2*x + 0.1*y*z)"}, "mass": "1 + 0.5*y", "potential": "0.3*random(1, 0.3)"}

#: In words, the case, the request, and the most that it should take.
REQUESTS = (
    (
        "all energies about an axis, lmax 257/2",
        AXISYMMETRIC | {"lmax": "257/2"},
        {"between": (-np.inf, np.inf), "fields": False},
        1,
    ),
    ("6 modes near 40 about an axis, lmax 121/2", AXISYMMETRIC | {"lmax": "121/2"}, {"count": 6, "near": 40}, 0.3),
    (
        "220 modes of the ellipsoid, lmax 65/2",
        {"geometry": {"surface": ELLIPSOID}, "lmax": "65/2"},
        {"count": 220},
        0.8,
    ),
    ("the same as a shape", {"geometry": {"shape": ELLIPSOID}, "lmax": "65/2"}, {"count": 220}, 0.8),
    ("300 modes with no symmetry, lmax 65/2", NO_SYMMETRY | {"lmax": "65/2"}, {"count": 300}, 2),
)


def timed(function, *arguments, **keywords):
    """A first call, which is what a user waits for, with its seconds of this one core."""
    start = time.process_time()
    with warnings.catch_warnings(action="ignore"):  # the top of a whole spectrum is never resolved
        found = function(*arguments, **keywords)
    return found, time.process_time() - start


def levels(settings, **request):
    return timed(parswsh.eigenmodes, parswsh.Case(**settings), **request)


def run(_options):
    matrix = noise(ROWS, ROWS)
    _, yardstick = timed(np.linalg.eigvalsh, matrix + matrix.conj().T)
    title = f"Whole spectra. `eigvalsh` on a complex matrix of {ROWS} rows takes {yardstick:.2f} s."
    heading(title, "request", "levels", "method", "seconds", "over `eigvalsh`", "at most")
    for words, settings, request, most in REQUESTS:
        modes, seconds = levels(settings, **request)
        row(
            words, len(modes), modes.attributes["diagonalisation"], f"{seconds:.2f}", f"{seconds / yardstick:.2f}", most
        )

    _, conformal = levels({"geometry": {"surface": ELLIPSOID}, "lmax": "65/2"})
    rod = {"geometry": {"shape": ["x", "y", "5*z"]}}
    modes, seconds = levels(rod | {"lmax": "49/2"})
    exact, _ = levels(rod | {"lmax": "129/2"}, fields=False)
    heading("The 12 lowest levels of a long shape.", "case", "seconds", "over the first", "at most", "error")
    row("`surface` (1, 1.2, 0.8), lmax 65/2", f"{conformal:.2f}", 1, "", "")
    error = np.abs(modes.energies - exact.energies).max()
    row("`shape` (1, 1, 5), lmax 49/2", f"{seconds:.2f}", f"{seconds / conformal:.2f}", 2, f"{error:.0e}")

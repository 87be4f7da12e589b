"""A model of the time of one right-hand side on one core, by which the method is chosen.

Its constants are fits to scripts/benchmarks/steps.py. They do not depend on the machine or on the ranks, and so
neither does the choice.
"""

from parswsh.dirac.problem import Problem
from parswsh.harmonics.modes import count_to
from parswsh.prescribed.survey.spectra import Degrees

#: Seconds for a call, whatever its size.
_CALL = 10e-6
#: Seconds for each mode in the diagonal operator.
_DIAGONAL_MODE = 6e-9
#: Seconds for each mode in the banded operator, and for each mode and diagonal.
_BANDED_MODE = 15e-9
_BANDED_DIAGONAL = 1.3e-9
#: Seconds for each mode that a pseudo-spectral mesh holds: in its FFTs and products, and in the sums for each degree.
_MESH_MODE = 120e-9
_MESH_SUM = 0.7e-9
#: The shear puts six fields on the grid in place of four.
_SHEAR = 1.3


def diagonals(degrees: dict[str, Degrees]) -> int:
    """How many diagonals the banded operator has: 2L + 1 for each mode (L, M). For A it is an estimate."""
    factor, mass, potential, *components = (found.couplings for found in degrees.values())
    return factor + mass + potential + 3 * factor * sum(components)


def diagonal_cost(problem: Problem) -> float:
    """The seconds where nothing varies in space."""
    return _CALL + _DIAGONAL_MODE * count_to(problem.lmax2)


def banded_cost(problem: Problem, degrees: dict[str, Degrees]) -> float:
    """The seconds of the banded method."""
    return _CALL + (_BANDED_MODE + _BANDED_DIAGONAL * diagonals(degrees)) * count_to(problem.lmax2)


def pseudospectral_cost(problem: Problem, margin: int) -> float:
    """The seconds of the pseudo-spectral method, with products that reach a margin beyond lmax."""
    lmax2 = problem.lmax2
    seconds = (_MESH_MODE + _MESH_SUM * lmax2 / 2) * count_to(lmax2 + margin - margin % 2)
    return _CALL + (_SHEAR * seconds if problem.shape else seconds)

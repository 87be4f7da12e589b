"""What the band-limit does to levels: the errors of those that were found, and whether others may be missing."""

import math
from typing import NamedTuple

import numpy as np

from parswsh.arrays import Reals
from parswsh.harmonics.modes import written
from parswsh.spectrum.hamiltonian import Hamiltonian
from parswsh.spectrum.levels import Levels, Nearest, Selection
from parswsh.spectrum.methods import by_lapack, within_spectrum

#: The estimates take only the first order of what lies above lmax, and so are doubled.
_SAFETY = 2

#: A wider band is worth so many seconds, by the model, where a wall calls for it, and where the fields are merely fine.
_SECONDS_FOR_A_WALL = 10
_SECONDS_FOR_FINE_FIELDS = 0.5

#: The wider band is at least this multiple of the degrees that are in doubt, and so many degrees more.
_WIDER = 1.25
_FURTHER_DEGREES = 6

#: The levels of two bands differ if they are further apart than this share of the spacing, beyond their errors.
_DIFFERENT = 1e-6


class Errors(NamedTuple):
    """Estimates for each level."""

    #: The relative L2 error of its χ.
    modes: Reals
    energies: Reals


class Doubt(NamedTuple):
    """Why levels may be missing, in words, and the degree that would settle it."""

    reason: str
    degree: float


def errors_of(hamiltonian: Hamiltonian, levels: Levels) -> Errors:
    """Collective. The errors from the band-limit and from an inexact geometry, and for the energies from round-off.

    H takes a part r of a mode above lmax. The true mode has about r/(ω - H) there, which moves its energy by
    ⟨r|1/(ω - H)|r⟩. For a heavy mass it matters which component r is in, since only one is near ω.
    """
    if not len(levels):
        return Errors(np.zeros(0), np.zeros(0))
    modes = np.zeros(len(levels))
    energies = np.zeros(len(levels))
    leaks = hamiltonian.with_far_leaks(levels.leaks)
    if leaks.any():
        k = float(hamiltonian.setup.problem.wavenumber(hamiltonian.lmax2 / 2 + 1))
        norm, in_minus, in_plus, across = hamiltonian.background.resolvent_bounds(k, levels.energies)
        minus, plus = leaks.T
        leak = np.hypot(minus, plus)
        modes = np.minimum(norm * leak, np.hypot(in_minus * minus + across * plus, across * minus + in_plus * plus))
        energies = np.minimum(norm * leak**2, in_minus * minus**2 + in_plus * plus**2 + 2 * across * minus * plus)

    # A relative error of F changes the phase of a wave by that share, and the kinetic part of its energy.
    symmetry = hamiltonian.symmetry
    offsets = levels.energies - symmetry.potential.constant
    wavenumbers = np.sqrt(np.maximum(offsets**2 - symmetry.mass.constant**2, 0)) / symmetry.factor.constant
    momenta = symmetry.factor.constant * np.maximum(wavenumbers, 1)
    shape_error = hamiltonian.setup.shape_error
    return Errors(
        modes=_SAFETY * modes + shape_error * np.maximum(wavenumbers, 1),
        energies=_SAFETY * energies
        + shape_error * momenta**2 / np.hypot(momenta, symmetry.mass.constant)
        + np.maximum(levels.residuals, hamiltonian.tolerance(hamiltonian.lmax2)),
    )


def doubt_about(hamiltonian: Hamiltonian, selection: Selection, levels: Levels, errors: Errors) -> Doubt | None:
    """Collective. Whether a level may be missing, though those that were found look resolved.

    A mode that lives on a sharp feature may need far higher degrees than the others of its energy, which keep away
    from there. The band-limit then moves its level far off, and leaves no trace. So the levels are found again on a
    wider band, where LAPACK can soon do that. Elsewhere, a wall that the band cannot resolve is reason enough.
    """
    if hamiltonian.symmetry.uniform:
        return None
    lmax = hamiltonian.lmax2 / 2
    window = selection.window(levels.energies)
    wall = hamiltonian.background.wall_degree(window.centre, window.radius)
    classical = hamiltonian.background.classical_degree(window.centre, window.radius)
    if wall <= lmax and classical + hamiltonian.degree <= lmax:
        return None

    wide_lmax2 = hamiltonian.lmax2 + 2 * (math.ceil(_WIDER * max(wall, lmax) - lmax) + _FURTHER_DEGREES)
    method = by_lapack(hamiltonian, wide_lmax2, within_spectrum(hamiltonian, wide_lmax2, selection), with_modes=False)
    if method.seconds > (_SECONDS_FOR_A_WALL if wall > lmax else _SECONDS_FOR_FINE_FIELDS):
        if wall <= lmax:
            return None
        return Doubt("a field changes so sharply that levels which are bound there may be missing", wall)

    search = method.start()
    for _ in search.steps():
        pass
    allowed = _DIFFERENT * hamiltonian.spacing + hamiltonian.tolerance(wide_lmax2)
    allowed += _SAFETY * errors.energies.max(initial=0)
    if _agree(selection, levels.energies, search.levels().energies, allowed):
        return None
    return Doubt(f"some levels are missing, which lmax = {written(wide_lmax2)} shows", max(wall, lmax + 1))


def _agree(selection: Selection, energies: Reals, others: Reals, allowed: float) -> bool:
    if isinstance(selection, Nearest):  # of two that are nearly as near, either may have been taken
        energies = np.sort(np.abs(energies - selection.near))
        others = np.sort(np.abs(others - selection.near))
    return len(energies) == len(others) and bool(np.all(np.abs(energies - others) <= allowed))

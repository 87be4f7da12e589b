"""Real spherical harmonics, as geodesy and the measurement of shapes use them."""

import numpy as np
from numpy.typing import ArrayLike

from parswsh.arrays import Complexes, Reals, as_real
from parswsh.errors import InputError, brief, suggestion
from parswsh.harmonics.modes import alternating, mode_labels

#: The integral of a harmonic's square over the sphere, by its degree.
_SQUARED_NORMS = {
    "4pi": lambda l: 4 * np.pi,
    "ortho": lambda l: 1.0,
    "schmidt": lambda l: 4 * np.pi / (2 * l + 1),
}


def complex_coefficients(
    cosine: ArrayLike, sine: ArrayLike, normalization: str, condon_shortley: bool
) -> tuple[Complexes, int]:
    """The a_lm of Σ (C_lm cos mφ + S_lm sin mφ) P_lm(cos θ), in storage order, and their lmax.

    With orthonormal P_lm and m > 0, a_l,-m = (C + iS)/√2 and a_lm = (-1)^m (C - iS)/√2, since our Y_lm has the phase
    of Condon and Shortley.
    """
    if not isinstance(normalization, str) or normalization.lower() not in _SQUARED_NORMS:
        remedy = suggestion(str(normalization), _SQUARED_NORMS)
        raise InputError(f"there is no normalization {brief(normalization)}. {remedy}")
    if not isinstance(condon_shortley, bool | np.bool_):  # both values of SHTOOLS's csphase would count as true
        raise InputError(f"condon_shortley must be True, for csphase=-1, or else False, not {brief(condon_shortley)}")
    cosines = _triangle(cosine, "cosine")
    sines = _triangle(sine, "sine")
    if cosines.shape != sines.shape:
        raise InputError(f"cosine has shape {cosines.shape} and sine {sines.shape}, but both must have the same")

    l, m = mode_labels(range(len(cosines)), 0)
    place = l.astype(int), np.abs(m).astype(int)
    coefficients = (cosines[place] - 1j * np.sign(m) * sines[place]) / np.where(m == 0, 1, np.sqrt(2))
    gains_phase = m < 0 if condon_shortley else m > 0
    coefficients *= np.where(gains_phase, alternating(m), 1)
    coefficients *= np.sqrt(_SQUARED_NORMS[normalization.lower()](l))  # type: ignore[no-untyped-call]
    return coefficients, len(cosines) - 1


def _triangle(given: ArrayLike, name: str) -> Reals:
    """A square array [l, m] with nothing above its diagonal. Missing orders are zeros."""
    array = as_real(given, name)
    if array.ndim != 2 or not 0 < array.shape[1] <= array.shape[0]:
        raise InputError(f"{name} has shape {array.shape}, but must be indexed [l, m]: (lmax + 1, lmax + 1)")
    if not np.isfinite(array).all():
        raise InputError(f"{name} has entries that are not finite. Put zeros for coefficients that are not known.")
    if np.triu(array, 1).any():
        l, m = np.argwhere(np.triu(array, 1))[0]
        raise InputError(f"{name}[{l}, {m}] is not zero, but m cannot exceed l. If it is indexed [m, l], transpose it.")
    return np.pad(array, [(0, 0), (0, len(array) - array.shape[1])])

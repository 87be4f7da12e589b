"""Δ = d(π/2), and the harmonics that follow from it.

The convention is the paper's: its d^l_ab is the textbook d^l_ba.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from parswsh.arrays import Complexes, Reals
from parswsh.harmonics.modes import HalfInteger, alternating, check_harmonic, doubled, doubled_lmax


def delta_columns(l2: int, m: Reals) -> Reals:
    """Δ^l_qm for every q ≥ 0 (rows) and the given m (columns).

    The three-term recursion in q runs from the edge inwards, its stable direction. The edge is as small
    as 2^-l, so the exponents are carried apart.
    """
    l, count = l2 / 2, l2 // 2 + 1
    mantissas, exponents = np.empty(count), np.empty(count, dtype=int)
    mantissa, exponent = math.sqrt(0.5) ** (l2 % 2), 1 - count
    for k in reversed(range(count)):  # Δ_lk = 2^-l sqrt(binomial(2l, l + k))
        mantissas[k], exponents[k] = mantissa, exponent
        mantissa, gained = math.frexp(mantissa * math.sqrt((count - 1 + l2 % 2 + k) / (count - k)))
        exponent += gained

    order = np.abs(m).astype(int)
    value, above, scale = mantissas[order], np.zeros(len(m)), exponents[order]
    delta, step_above = np.empty((count, len(m))), 0.0
    for k in reversed(range(count)):
        delta[k] = np.ldexp(value, scale)
        q = k + l2 % 2 / 2 - 1
        step = math.sqrt((l - q) * (l + q + 1)) or 1.0
        value, above = (-2 * m * value - step_above * above) / step, value
        step_above = step
        if k % 16 == 0:
            gain = np.frexp(np.abs(value) + np.abs(above))[1]
            value, above, scale = np.ldexp(value, -gain), np.ldexp(above, -gain), scale + gain
    return delta


def wigner_delta(l: HalfInteger) -> Reals:
    """The matrix Δ^l_qm = d^l_qm(π/2), of shape (2l + 1, 2l + 1), with both indices from -l up."""
    l2 = doubled_lmax(l, "l")
    m = np.arange(l2 + 1) - l2 / 2
    upper = delta_columns(l2, m)
    return np.concatenate([upper[::-1][: (l2 + 1) // 2] * alternating(l2 / 2 + m), upper])


def series_weights(l2: int, spin: float, m: Reals) -> Reals:
    """w[q, m] such that sYlm = e^{imφ} Σ_{q≥0} w[q, m] cos qθ for even s - m, and likewise with sin qθ for odd."""
    delta = delta_columns(l2, np.append(m, spin))
    weights = 2 * math.sqrt((l2 + 1) / (4 * math.pi)) * alternating((spin - m) // 2) * delta[:, :-1] * delta[:, -1:]
    weights[0] /= 2 - l2 % 2  # q = 0 has no partner -q
    return weights


def harmonic(spin: HalfInteger, l: HalfInteger, m: HalfInteger, theta: ArrayLike, phi: ArrayLike) -> Complexes:
    """The spin-weighted harmonic sYlm = sqrt((2l + 1)/4π) e^{imφ} d^l_sm(θ). θ broadcasts against φ.

    For integer s this is (-1)^s times the Newman–Penrose harmonic of spin -s.
    """
    spin2, l2, m2 = doubled(spin, "spin"), doubled_lmax(l, "l"), doubled(m, "m")
    check_harmonic(spin2, l2, m2)
    theta, phi = np.asarray(theta, dtype=float), np.asarray(phi, dtype=float)
    wave = np.sin if (spin2 - m2) % 4 else np.cos
    polar = np.zeros(theta.shape)
    for k, weight in enumerate(series_weights(l2, spin2 / 2, np.array([m2 / 2]))[:, 0]):
        polar += weight * wave((k + l2 % 2 / 2) * theta)
    values: Complexes = polar * np.exp(0.5j * m2 * phi)
    return values

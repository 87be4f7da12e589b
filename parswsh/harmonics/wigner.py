"""Wigner's d, its value Δ at π/2, and the harmonics that follow from them.

The convention is the paper's: its d^l_ab is the textbook d^l_ba.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from parswsh.arrays import Complexes, Reals, as_real, common_shape
from parswsh.errors import InputError
from parswsh.harmonics.modes import HalfInteger, alternating, check_harmonic, doubled, doubled_lmax, projections
from parswsh.harmonics.recurrence import batches, null_vectors


def delta_columns(l2: int, m: Reals) -> Reals:
    """Δ^l_qm for every q ≥ 0 (rows) and the given m (columns).

        e_q Δ_qm = -2m Δ_q+1,m - e_q+1 Δ_q+2,m          e_q = sqrt((l - q)(l + q + 1))

    This runs from the edge q = l inwards, its stable direction. The edge is as small as 2^-l, so the exponents
    are carried apart.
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
    m = projections(l2)
    upper = delta_columns(l2, m)
    return np.concatenate([upper[::-1][: (l2 + 1) // 2] * alternating(l2 / 2 + m), upper])


def _d_rows(l: Reals, a: Reals, beta: float) -> Reals:
    """d^l_ab(β) for each pair (l, a), as a row with b from -l up, and zeros beyond b = l.

    A row is the state |l a⟩ turned about y: the eigenvector of cos β Jz + sin β Jx with eigenvalue a.
    Its first entry is sqrt(binomial(2l, l + a)) cos^(l-a)(β/2) sin^(l+a)(β/2), which fixes its sign.
    """
    cos, sin = math.cos(beta / 2), math.sin(beta / 2)
    b = np.arange(2 * l.max() + 1)[:, None] - l
    # b cos β - a, in the form that keeps its digits at the nearer pole
    diagonal = (b - a) - 2 * sin**2 * b if abs(sin) < abs(cos) else 2 * cos**2 * b - (b + a)
    coupling = sin * cos * np.sqrt(np.maximum((l - b) * (l + b + 1), 0))
    sign = math.copysign(1, cos) ** (l - a) * math.copysign(1, sin) ** (l + a)
    rows: Reals = (sign * null_vectors(np.where(b <= l, diagonal, 1), coupling[:-1])).T
    return rows


def wigner_d(l: HalfInteger, beta: ArrayLike) -> Reals:
    """The matrix d^l_ab(β), of shape (2l + 1, 2l + 1), with both indices from -l up.

    It is the transpose of the textbook matrix ⟨l a| exp(-iβ Jy) |l b⟩. The axes of an array of angles come first.
    """
    l2, angles = doubled_lmax(l, "l"), as_real(beta, "beta")
    if not np.isfinite(angles).all():
        raise InputError("beta must be finite")
    m, d = projections(l2), np.empty((*angles.shape, l2 + 1, l2 + 1))
    for index, angle in np.ndenumerate(angles):
        for rows in batches(l2 // 2 + 1, l2 + 1):
            block = _d_rows(np.full_like(m[rows], l2 / 2), m[rows], float(angle))
            d[index][::-1, ::-1][rows] = block * alternating(m[rows] - m[0])[:, None] * alternating(m - m[0])
            d[index][rows] = block
    return d


def harmonics_at(spin2: int, degrees: range, theta: float, phi: float) -> Complexes:
    """sYlm at one point, for every mode of some degrees, in storage order. A field there is this times its a_lm."""
    l = np.arange(degrees.start, degrees.stop) + spin2 % 2 / 2
    absent = 2 * l < abs(spin2)
    parts, l = [np.zeros(int(np.sum(2 * l[absent] + 1)), dtype=complex)], l[~absent]
    for rows in batches(len(l), 2 * degrees.stop + 1):
        d = _d_rows(l[rows], np.full_like(l[rows], spin2 / 2), theta)
        degree = l[rows, None]
        m = np.arange(d.shape[1]) - degree
        parts.append((np.sqrt((2 * degree + 1) / (4 * np.pi)) * d)[m <= degree] * np.exp(1j * phi * m[m <= degree]))
    return np.concatenate(parts)


def series_weights(l2: int, spin: float, m: Reals) -> Reals:
    """w[q, m] such that sYlm = e^{imφ} Σ_{q≥0} w[q, m] cos qθ for even s - m, and likewise with sin qθ for odd.

    It is d^l_sm(θ) = i^(m-s) Σ_q Δ_qs Δ_qm e^{iqθ}, with the terms of q and -q taken together.
    """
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
    theta, phi = as_real(theta, "theta"), as_real(phi, "phi")
    common_shape(theta=theta, phi=phi)
    wave = np.sin if (spin2 - m2) % 4 else np.cos
    polar = np.zeros(theta.shape)
    for k, weight in enumerate(series_weights(l2, spin2 / 2, np.array([m2 / 2]))[:, 0]):
        polar += weight * wave((k + l2 % 2 / 2) * theta)
    values: Complexes = polar * np.exp(0.5j * m2 * phi)
    return values

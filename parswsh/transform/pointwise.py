"""Values at arbitrary points, and rotations: the operations on a field that leave its grid."""

import numpy as np

from parswsh.arrays import Complexes, Reals
from parswsh.harmonics.wigner import wigner_delta
from parswsh.transform.plan import Plan

_NUMBERS_AT_ONCE = 2**20


def interpolate(plan: Plan, spin2: int, values: Complexes, theta: Reals, phi: Reals) -> Complexes:
    """The share of this rank's rings in a field's values at a list of points.

    Each f_m(θ) is a finite cosine or sine series, which its samples on the rings determine exactly.
    """
    half = plan.lmax2 % 2
    m = np.arange(plan.lmax2 + 1) - plan.lmax2 / 2
    q = m[m >= 0]
    by_order = np.fft.fft(values * np.exp(-0.5j * half * plan.phi), norm="forward")[:, np.floor(m).astype(int)]
    trapezoid = np.where(np.sin(plan.theta) < 1e-9, 0.5, 1.0) * np.where(q == 0, 2, 4)[:, None] / plan.grid.circle

    result = np.zeros(len(theta), dtype=complex)
    by_theta = np.argsort(theta)
    for parity, wave in enumerate((np.cos, np.sin)):
        columns = (spin2 / 2 - m) % 2 == parity
        analysis = trapezoid * wave(np.outer(q, plan.theta))
        for points in np.array_split(by_theta, len(theta) * len(m) // _NUMBERS_AT_ONCE + 1):
            distinct, which = np.unique(theta[points], return_inverse=True)
            polar = (wave(np.outer(distinct, q)) @ analysis) @ by_order[:, columns]
            result[points] += np.einsum("pm,pm->p", polar[which], np.exp(1j * np.outer(phi[points], m[columns])))
    return result


def rotate_degree(modes: Complexes, alpha: float, beta: float, gamma: float) -> Complexes:
    """The 2l + 1 coefficients of one degree after an active z-y-z rotation.

    A turn about y is a turn about z between two quarter turns, and those are Δ.
    """
    l = (len(modes) - 1) / 2
    m, delta = np.arange(len(modes)) - l, wigner_delta(l)
    quarter = np.array([1, 1j, -1, -1j])[np.arange(len(modes)) % 4]
    tilted = np.einsum("qm,m->q", delta, quarter * np.exp(-1j * m * gamma) * modes)
    rotated: Complexes = np.einsum("qm,q->m", delta, np.exp(-1j * m * beta) * tilted)
    return np.asarray(rotated * np.exp(-1j * m * alpha) / quarter)

"""Rotations, which mix the modes of each degree among themselves and so need no communication."""

import numpy as np

from parswsh.arrays import Complexes, Reals
from parswsh.harmonics.modes import power_of_i, projections
from parswsh.transform.kernels.choice import chosen_kernel


def rotated(
    modes: Complexes, m: Reals, degrees: range, half: int, alpha: float, beta: float, gamma: float
) -> Complexes:
    """The modes of some whole degrees after the active rotation Rz(α) Ry(β) Rz(γ).

    A turn about y is a turn about z between two quarter turns, and those are Δ. With n = floor(m), the matrix is

        e^{-imα} i^n  Δ  e^{-imβ} (-1)^n  Δ  e^{-imγ} i^n
    """
    orders = projections(2 * degrees.stop + half)
    where = (m - orders[0]).astype(int)

    def about_z(angle: float, quarters: int) -> Complexes:
        phases = np.exp(-1j * angle * orders) * power_of_i(quarters * np.floor(orders))
        return np.asarray(phases[where])

    if beta == 0:
        return np.asarray(modes * about_z(alpha, 0) * about_z(gamma, 0))
    turned = modes * about_z(gamma, 1)
    for angle, quarters in ((beta, 2), (alpha, 1)):
        chosen_kernel().quarter_turn(degrees, half, turned)
        turned *= about_z(angle, quarters)
    return turned

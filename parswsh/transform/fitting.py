"""The field that fits values at scattered points best, on one process.

Least squares asks for G a = b, with b_lm = Σ_j conj(sYlm(x_j)) f_j and G_ab = Σ_j conj(Y_a(x_j)) Y_b(x_j). So G
multiplies a field by the density of the points, Σ_j δ(x - x_j), of which only the degrees up to 2 lmax matter. That is
an ordinary product of fields. No matrix is formed, and an iteration costs the same for any number of points.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from parswsh.arrays import Complexes, Reals, as_complex, as_real, common_shape, turns
from parswsh.errors import InputError
from parswsh.harmonics.modes import count_to, projections, written
from parswsh.harmonics.wigner import series_weights
from parswsh.parallel.team import ALONE
from parswsh.transform import pointwise
from parswsh.transform.band_limited import BandLimited

#: The least eigenvalue of G that is accepted, over that of even points. Noise grows as its inverse square root.
_LEAST_COVERAGE = 1e-6
#: Each pass of the solver gains so much, and two passes reach round-off.
_GAIN_PER_PASS = 1e-8
_PASSES = 2
#: Conjugate gradients take about 10 sqrt(condition number) steps for that gain.
_MOST_STEPS = 20_000
_POINTS_AT_ONCE = 4096
#: π as single precision rounds it still counts as the south pole.
_ROUNDED_PI = 1e-6


def checked_points(theta: ArrayLike, phi: ArrayLike, values: ArrayLike) -> tuple[Reals, Reals, Complexes]:
    """A user's points and values as three flat arrays."""
    arrays = {"theta": as_real(theta, "theta"), "phi": as_real(phi, "phi"), "values": as_complex(values, "the values")}
    shape = common_shape(**arrays)
    for name, array in arrays.items():
        if not np.isfinite(array).all():
            raise InputError(f"there are entries in {name} that are not finite. Leave those points out.")
    theta, phi, values = (np.broadcast_to(array, shape).ravel() for array in arrays.values())
    if theta.size and not -_ROUNDED_PI <= theta.min() <= theta.max() <= np.pi + _ROUNDED_PI:
        raise InputError(
            f"theta runs from {theta.min():.6g} to {theta.max():.6g}, but it is the angle from the north pole, in "
            "radians, from 0 to π. For a latitude in degrees, give np.radians(90 - latitude)."
        )
    return theta, phi, values


def least_squares(theta: Reals, phi: Reals, values: Complexes, spin2: int, lmax2: int) -> Complexes:
    """The coefficients of the best fit. Raises InputError unless the points determine them."""
    absent = count_to(abs(spin2) - 2)  # the places with l < |s|
    unknowns = count_to(lmax2) - absent
    if len(theta) < unknowns:
        raise InputError(
            f"{len(theta)} points are too few for lmax = {written(lmax2)}, which has {unknowns} coefficients. "
            "Lower lmax, or give more points: twice as many as coefficients, evenly spread, are safe."
        )

    def field(coefficients: Complexes) -> BandLimited:
        return BandLimited(coefficients.copy(), spin2, lmax2, ALONE)

    # With this weight for each point, G is 1 if they are spread evenly.
    weight = 4 * np.pi / len(theta)
    density = BandLimited(_summed_harmonics(theta, phi, np.full(len(theta), weight), 0, 2 * lmax2), 0, 2 * lmax2, ALONE)

    def gram(coefficients: Complexes) -> Complexes:
        return pointwise.product(field(coefficients), density, lmax2 / 2).coefficients

    # The data may happen to avoid what the points cannot see. Noise does not.
    noise = np.random.default_rng(0).standard_normal(2 * count_to(lmax2)).view(complex)
    noise[:absent] = 0
    _solved(gram, noise, lmax2)

    # G has the square of the fit's condition number, so a second pass fits what the first has left.
    size = np.abs(values).max() or 1.0
    fit = np.zeros(count_to(lmax2), dtype=complex)
    for _ in range(_PASSES):
        left = values / size - field(fit).at(theta, phi)
        fit += _solved(gram, _summed_harmonics(theta, phi, weight * left, spin2, lmax2), lmax2)
    if spin2 == 0 and not values.imag.any():
        fit = (fit + field(fit).conj().coefficients) / 2
    return np.asarray(size * fit)


def _summed_harmonics(theta: Reals, phi: Reals, values: Complexes, spin2: int, lmax2: int) -> Complexes:
    """Σ_j conj(sYlm(θ_j, φ_j)) f_j for every mode, from the Fourier series of the harmonics in θ."""
    orders = projections(lmax2)
    frequencies = orders[orders >= 0]
    has_sines = (spin2 / 2 - orders) % 2 == 1
    sums = np.zeros((len(frequencies), len(orders)), dtype=complex)
    for some in turns(len(theta), _POINTS_AT_ONCE):
        angles = np.outer(frequencies, theta[some])
        for wave, columns in ((np.cos, ~has_sines), (np.sin, has_sines)):
            terms = values[some, None] * np.exp(-1j * np.outer(phi[some], orders[columns]))
            sums[:, columns] += (wave(angles) @ terms.view(float)).view(complex)

    coefficients = np.zeros(count_to(lmax2), dtype=complex)
    for l2 in range(abs(spin2), lmax2 + 1, 2):
        own = np.abs(orders) <= l2 / 2
        weights = series_weights(l2, spin2 / 2, orders[own])
        coefficients[count_to(l2 - 2) : count_to(l2)] = (weights * sums[: len(weights), own]).sum(axis=0)
    return coefficients


def _solved(gram: Callable[[Complexes], Complexes], right: Complexes, lmax2: int) -> Complexes:
    """G⁻¹ right, by conjugate gradients. Raises InputError as soon as it meets a field that the points hardly see."""
    from scipy.sparse.linalg import LinearOperator, cg

    def check(x: Complexes) -> None:
        # For an iterate of conjugate gradients, ⟨x|right⟩ is ⟨x|G|x⟩.
        if not np.vdot(x, right).real >= _LEAST_COVERAGE * np.vdot(x, x).real:
            raise _too_uneven(lmax2)

    operator = LinearOperator((len(right), len(right)), gram, dtype=complex)
    with np.errstate(all="ignore"):
        solution, failed = cg(operator, right, rtol=_GAIN_PER_PASS, maxiter=_MOST_STEPS, callback=check)
    if failed:
        raise _too_uneven(lmax2)
    return np.asarray(solution)


def _too_uneven(lmax2: int) -> InputError:
    return InputError(
        f"the points are too uneven for lmax = {written(lmax2)}: some field is nearly zero at all of them, so noise "
        f"would grow more than {_LEAST_COVERAGE**-0.5:.0f} times. Lower lmax, or fill the gaps that are wider than "
        f"about {2 * math.pi / (lmax2 + 2):.2g} rad."
    )

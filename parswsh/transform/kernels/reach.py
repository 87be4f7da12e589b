"""Where harmonics are too small to matter, and so what a transform may leave out.

Each kernel, and each route between ranks, takes these limits from here, so that all agree to round-off.
Orders and frequencies count up from the lowest: |m| = order + half/2, and q = frequency + half/2.
"""

import math
from bisect import bisect_left
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from parswsh.arrays import Integers, Reals

#: The largest error that plain weights may leave in the product of two normalised harmonics.
PLAIN_ERROR = 1e-16
#: A Δ or a harmonic is dropped where it has fallen this many times by a factor e, which is to 6e-19.
_DECAYS = 42

#: The integral of `plain_error` follows so many decays on so many nodes, and keeps clear of overflow and underflow.
_DECAYS_IN_Y = 40
_NODES_IN_Y = 96
_LARGEST_Y = 60
_LEAST_EXPONENT = -200
#: A sine or a cosine below this stands for zero: the ring is a pole, or the equator.
_NEARLY_ZERO = 1e-9


def plain_weights(n_theta: int) -> Reals:
    """The trapezoidal rule for ∫ g sin θ dθ on the equiangular rings. The poles have no weight."""
    rings = np.arange(n_theta)
    step = np.pi / (n_theta - 1)
    return step * np.sin(step * np.minimum(rings, rings[::-1]))


@lru_cache(maxsize=256)
def first_plain_order(lmax2: int, n_theta: int, spin2: int) -> int:
    """The order from which `forward` integrates with `plain_weights`. It is even, as orders go two by two.

    Lower orders take the exact quadrature, which allows for the kink of |sin θ| at the poles. A harmonic
    vanishes there as θ^(|m| - |s|), so for higher orders there is no kink to speak of. This holds for any
    field that the rings resolve, whatever its degree. The result may be one past the last order.
    """
    half = lmax2 % 2
    even_orders = range(0, lmax2 // 2 + 1, 2)
    l = lmax2 / 2
    s = abs(spin2) / 2
    widest = max(l, n_theta - 2 - half / 2)

    def is_plain(order: int) -> bool:
        m = order + half / 2
        return m > s and plain_error(l, widest, m, s, n_theta - 1) <= PLAIN_ERROR

    return 2 * bisect_left(even_orders, True, key=is_plain)


def plain_error(l: float, other_l: float, m: float, s: float, intervals: int) -> float:
    """The error of the plain weights in the product of two harmonics of one order, for m > s ≥ 0.

    On N intervals, the trapezoidal rule mistakes the frequency 2N of the integrand for a constant. Moving the
    integral for that frequency onto the lines θ = iy and π + iy, where nothing oscillates, gives

        error = 4π Σ_± ∫ |Y_l,±m(iy) Y_l',±m(iy)| sinh y exp(-2Ny) dy.

    The frequencies 4N, 6N, ... add far less, and the error grows with both degrees.
    """
    slowest_decay = max(2 * intervals - l - other_l - 1, 1)
    # The integrand is a smooth bell in log y. It starts as a power of y, and ends by decaying.
    least_y = 0.1 * (m - s) / intervals
    greatest_y = min((_DECAYS_IN_Y + 2 * m) / slowest_decay, _LARGEST_Y)
    log_y = np.linspace(math.log(least_y), math.log(greatest_y), _NODES_IN_Y)
    y = np.exp(log_y)
    spins = np.array([[s], [-s]])
    exponent = _log_harmonic(l, m, spins, y) + _log_harmonic(other_l, m, spins, y) - (2 * intervals - 1) * y
    integrand = np.exp(np.maximum(exponent, _LEAST_EXPONENT)) * -np.expm1(-2 * y) / 2
    return float(4 * np.pi * np.sum(integrand * y) * (log_y[1] - log_y[0]))


def _log_harmonic(l: float, m: float, s: Reals, y: Reals) -> Reals:
    """log |sYlm| at θ = iy, by the saddle point.

    With t = tanh(y/2), |d^l_sm| is cosh(y/2)^2l √[(l+m)! (l-m)! / (l+s)! (l-s)!] times the coefficient of
    x^(l-m) in (1 + tx)^(l+s) (t + x)^(l-s). All its terms are positive, so they form a bell about the saddle x.
    """
    t = np.tanh(y / 2)
    power = l - m
    size = abs(s.flat[0])
    a = (l + m) * t
    b = (m + s) * t**2 + m - s
    x = np.maximum(2 * power * t / (b + np.sqrt(b**2 + 4 * a * power * t)), 1e-100)
    variance = (l + s) * t * x / (1 + t * x) ** 2 + (l - s) * t * x / (t + x) ** 2
    peak = (l + s) * np.log1p(t * x) + (l - s) * np.log(t + x) - power * np.log(x)
    factorials = math.lgamma(l + m + 1) + math.lgamma(l - m + 1) - math.lgamma(l + size + 1) - math.lgamma(l - size + 1)
    squared_factors = factorials + math.log((2 * l + 1) / (4 * np.pi)) - np.log(np.maximum(2 * np.pi * variance, 1))
    logarithm: Reals = peak + 2 * l * np.log(np.cosh(y / 2)) + squared_factors / 2
    return logarithm


def _first_dead(exponent: Callable[[Reals], Reals], alive: Reals, end: float) -> Reals:
    """Where an exponent that rises from zero at `alive` has passed `_DECAYS`, to within a half; or else `end`."""
    dead = np.full(len(alive), end)
    for _ in range(int(end).bit_length() + 1):
        middle = (alive + dead) / 2
        beyond = exponent(middle) > _DECAYS
        alive = np.where(beyond, alive, middle)
        dead = np.where(beyond, middle, dead)
    return dead


def _artanh(x: Reals) -> Reals:
    """It stays finite where rounding takes x up to 1."""
    values: Reals = np.arctanh(np.minimum(x, 1 - 1e-16))
    return values


def backward_reach(lmax2: int, theta: Reals, spin2: int) -> Integers:
    """How many orders a field of degrees up to lmax has on each ring.

    With m for |m| - |s|, and r² = m² - l² sin²θ, a harmonic falls beyond m = l sin θ as exp(-S), where

        S = m artanh(r / m|cos θ|) - l artanh(r / l|cos θ|).
    """
    orders = lmax2 // 2 + 1
    at_spin_zero = _ring_reach(orders, np.asarray(theta, dtype=float).tobytes())
    reach: Integers = np.minimum(at_spin_zero + abs(spin2) // 2, orders)
    return reach


@lru_cache(maxsize=32)
def _ring_reach(orders: int, theta_bytes: bytes) -> Integers:
    """Every stage asks for this, so θ comes as bytes, which can be a key."""
    theta = np.frombuffer(theta_bytes)
    l = orders + 0.5
    cosine = np.maximum(np.abs(np.cos(theta)), _NEARLY_ZERO)
    turning = l * np.sin(theta)

    def exponent(m: Reals) -> Reals:
        r = np.sqrt(np.maximum(m**2 - turning**2, 0)) / cosine
        decays: Reals = m * _artanh(r / m) - l * _artanh(r / l)
        return decays

    return np.where(turning > _NEARLY_ZERO, _first_dead(exponent, turning, l) + 1, 1).astype(np.int64)


def forward_reach(lmax2: int, n_theta: int, spin2: int, theta: Reals | None = None) -> Integers:
    """How many orders `forward` needs of each equiangular ring, or of those at `theta`.

    The exact quadrature needs its orders of every ring.
    """
    exact = min(first_plain_order(lmax2, n_theta, spin2), lmax2 // 2 + 1)
    return np.maximum(backward_reach(lmax2, np.linspace(0, np.pi, n_theta) if theta is None else theta, spin2), exact)


def series_reach(end_degree: int, orders: Integers) -> Integers:
    """How many frequencies the series of each order has, when it is summed over the degrees below `end_degree`.

    Outside the disc q² + m² = l², with r² = q² + m² - l², Δ_qm falls as exp(-S), where

        S = q artanh(r/m) + m artanh(r/q) - l artanh(lr/qm).

    The count allows for any spin, and for the one more degree and frequency with which spin 1/2 is summed.
    """
    l = end_degree + 0.5
    m = np.clip(orders, 0.25, l - 0.25)

    def exponent(q: Reals) -> Reals:
        r = np.sqrt(np.maximum(q**2 + m**2 - l**2, 0))
        decays: Reals = q * _artanh(r / m) + m * _artanh(r / q) - l * _artanh(l * r / (q * m))
        return decays

    reach = _first_dead(exponent, np.sqrt(l**2 - m**2), l).astype(np.int64) + 2
    return np.where(orders < end_degree, np.minimum(reach, end_degree + 1), 0)

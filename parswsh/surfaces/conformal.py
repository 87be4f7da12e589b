"""The conformal map of a surface onto the round sphere, from a linear equation.

A point of a sphere is a pair of numbers up to a common factor λ:

    (A, B) = λ (cos(θ/2) e^{iφ/2}, sin(θ/2) e^{-iφ/2})

With λ = 1 these are the two fields of spin ½ that ð annihilates. On a surface with the Beltrami coefficient β,

    ðu = β ð'u

has two solutions A and B as well, and their ratio is holomorphic: at each point of the original sphere they name
its place in conformal coordinates. As the equation is linear, no first guess is needed, and the map cannot fold.
Mixing A and B is the Möbius freedom.

A small step δ = dθ + i sin θ dφ has the image δ', with λ² conj(δ') = W δ + W' conj(δ). Here W = A ðB - B ðA,
and W' is the same with ð'.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from parswsh.arrays import Complexes, Reals
from parswsh.harmonics.grid import Grid
from parswsh.harmonics.modes import eth_factor, eth_prime_factor
from parswsh.surfaces.embedding import Embedding, points_of, refusal
from parswsh.transform.field import Field
from parswsh.transform.transform import Transform

#: The band-limits that are tried in turn for A and B.
_BANDS = (48, 96, 192, 384, 640)

#: A map that is this near to conformal needs no more modes.
_CONFORMAL = 1e-12

#: The Möbius freedom goes to make ∫ F^-p dA least, for this p. A wave needs degrees in proportion to 1/F where
#: it is, so a high power suits; p → 0 would put the centre of area at the origin.
_BALANCE_POWER = 4

_PAULI = np.array([[[0, 1], [1, 0]], [[0, 1j], [-1j, 0]], [[1, 0], [0, -1]]])


def pair_of(theta: Reals, phi: Reals) -> Complexes:
    """(A, B) with λ = 1."""
    turn = np.exp(0.5j * phi)
    return np.array([np.cos(theta / 2) * turn, np.sin(theta / 2) / turn])


def angles_of(pair: Complexes) -> tuple[Reals, Reals]:
    return 2 * np.arctan2(np.abs(pair[1]), np.abs(pair[0])), np.angle(pair[0] * pair[1].conj()) % (2 * np.pi)


def direction_of(pair: Complexes) -> Reals:
    """The unit vector (x, y, z)."""
    across, (north, south) = 2 * pair[0] * pair[1].conj(), np.abs(pair) ** 2
    return np.asarray(np.array([across.real, across.imag, north - south]) / (north + south))


def _squared(pair: Complexes) -> Reals:
    return np.asarray((np.abs(pair) ** 2).sum(axis=0))


def _wedge(first: Complexes, second: Complexes) -> Complexes:
    return np.asarray(first[0] * second[1] - first[1] * second[0])


def _magnification(pair: Complexes, w: Complexes, w_prime: Complexes) -> Reals:
    return np.asarray((np.abs(w_prime) ** 2 - np.abs(w) ** 2) / _squared(pair) ** 2)


@dataclass(frozen=True)
class ConformalMap:
    """From the original sphere to conformal coordinates. `error` is the largest shear that it leaves."""

    pair: tuple[Field, Field]
    w: Field
    w_prime: Field
    error: float

    def _at(self, theta: Reals, phi: Reals) -> tuple[Complexes, Complexes, Complexes]:
        pair = np.array([part.at(theta, phi) for part in self.pair])
        return pair, self.w.at(theta, phi), self.w_prime.at(theta, phi)

    def magnification(self, theta: Reals, phi: Reals) -> Reals:
        """The ratio of solid angles, conformal over original."""
        return _magnification(*self._at(theta, phi))

    def angles(self, theta: ArrayLike, phi: ArrayLike) -> tuple[Reals, Reals, Reals]:
        """The images of points, and the angle from the conformal θ direction to the image of the original one."""
        theta, phi = np.broadcast_arrays(np.asarray(theta, dtype=float), np.asarray(phi, dtype=float))
        pair, w, w_prime = self._at(theta, phi)
        new_theta, new_phi = angles_of(pair)
        # Fields of half-integer spin tell φ from φ + 2π, so take the nearest. At a pole, any φ will do.
        shift = (new_phi - phi + np.pi) % (2 * np.pi) - np.pi
        new_phi = phi + np.where(np.sin(new_theta) < 1e-12, 0, shift)
        common = (pair * pair_of(new_theta, new_phi).conj()).sum(axis=0)
        return new_theta, new_phi, 2 * np.angle(common) - np.angle(w_prime) - np.angle(1 + w / w_prime)

    def nearest_origins(self, targets: Complexes) -> Complexes:
        """For each of a few thousand targets, the point of a coarse grid whose image is nearest to it."""
        grid = Grid(33, 32)
        theta, phi = points_of(grid)
        images = direction_of(np.array([part.at(grid.theta[:, None], grid.phi).ravel() for part in self.pair]))
        nearest = (direction_of(targets).T @ images).argmax(axis=1)
        return pair_of(theta[nearest], phi[nearest])

    def origins(self, targets: Complexes, guesses: Complexes) -> tuple[Reals, Reals]:
        """θ and φ of the points whose images are `targets`, by Newton's method with a limit on each step."""
        theta, phi = angles_of(guesses)
        active = np.arange(len(theta))
        limit, last_miss = np.full(len(theta), 0.2), np.full(len(theta), np.inf)
        for _ in range(100):
            pair, w, w_prime = self._at(theta[active], phi[active])
            target = targets[:, active]
            miss = _wedge(pair, target) / (pair.conj() * target).sum(axis=0)
            wanted = 2 * _squared(pair) * miss
            step = (w_prime.conj() * wanted - w * wanted.conj()) / (np.abs(w_prime) ** 2 - np.abs(w) ** 2)
            limit[active] *= np.where(np.abs(miss) < last_miss[active], 1, 0.5)
            last_miss[active] = np.abs(miss)
            half = step / 2 / np.maximum(1, np.abs(step) / limit[active])
            a, b = pair_of(theta[active], phi[active])
            theta[active], phi[active] = angles_of(np.array([a - half * b.conj(), b + half * a.conj()]))
            active = active[~(np.abs(step) < 1e-8)]  # what such a step leaves is its square
            if not len(active):
                return theta, phi
        raise refusal(
            "does not converge: its conformal map cannot be inverted. Make the shape less long or less twisted."
        )


def conformal_map(embedding: Embedding) -> ConformalMap:
    """Solves ðu = β ð'u on ever wider bands, each time from the last solution."""
    pair = [Field.from_coefficients(np.sqrt(2 * np.pi) * np.array(modes), 0.5, 0.5) for modes in ([0, 1], [1, 0])]
    shear = np.inf
    for band in (band for band in _BANDS if band >= embedding.degree):
        wide = 5 * band // 4 + 8  # for products, and to see what the band leaves out
        grid = Grid.for_band(2 * wide)
        beltrami, area = embedding.metric_on(grid)
        pair = _solved([part.resized(band + 0.5) for part in pair], beltrami, grid)
        values, raised, lowered = (
            np.array([derived(part).values(grid.n_theta, grid.n_phi) for part in pair])
            for derived in (lambda part: part, Field.eth, Field.eth_prime)
        )
        w, w_prime = _wedge(values, raised), _wedge(values, lowered)
        last, shear = shear, float(np.abs((w - beltrami * w_prime) / (w_prime - beltrami.conj() * w)).max())
        if shear < _CONFORMAL or last / 2 < shear < 1e-9:  # the second is round-off, on a long shape
            break
    if not shear < 1e-3:
        raise refusal(
            f"does not converge: with degrees up to {band}, its map to the round sphere still shears by "
            f"{shear:.1g}. Make the shape less long or flat, or its edges rounder."
        )
    weights = _ring_weights(grid) * area * (area / _magnification(values, w, w_prime)) ** (_BALANCE_POWER / 2)
    mixing = _balancing(values.reshape(2, -1), weights.ravel())
    a, b = (row[0] * pair[0] + row[1] * pair[1] for row in mixing)
    # The mixing has determinant 1, so W and W' stay.
    return ConformalMap((a, b), Field.from_values(w, 2, wide), Field.from_values(w_prime, 0, wide), shear)


def _solved(pair: list[Field], beltrami: Complexes, grid: Grid) -> list[Field]:
    """Iterates u ← ð⁻¹(β ð'u) above l = ½. Since ð'ð⁻¹ nearly keeps norms, the error falls by max |β| each time."""
    lmax, l = pair[0].lmax, pair[0].l[2:]
    lowered, raised = (Transform(lmax, spin, grid.n_theta, grid.n_phi) for spin in (-0.5, 1.5))
    modes = np.array([part.coefficients for part in pair])
    down, up = eth_prime_factor(pair[0].l, 0.5), eth_factor(l, 0.5)
    least, idle = np.inf, 0
    while least > 1e-15 and idle < 8:
        source = raised.forward(beltrami * lowered.backward(down * modes))[:, 2:]
        change = float(np.linalg.norm(source - up * modes[:, 2:]))
        modes[:, 2:] = source / up
        least, idle = (change, 0) if change < 0.9 * least else (least, idle + 1)
    return [Field.from_coefficients(part, 0.5, lmax) for part in modes]


def _ring_weights(grid: Grid) -> Reals:
    """Clenshaw–Curtis weights, as a column."""
    even = np.arange(0, grid.n_theta - 1, 2)
    weights = np.cos(np.outer(grid.theta, even)) @ (np.where(even, 2, 1) / (1 - even**2))
    weights[[0, -1]] /= 2
    return np.asarray(weights[:, None])


def _balancing(pair: Complexes, weights: Reals) -> Complexes:
    """The Möbius map that makes Σ weights (F before / F after)^p least, as a positive matrix: it turns nothing.

    The boost exp(b·σ/2) divides F by cosh|b| + sinh|b| b·n/|b| at the point n. The sum is convex along boosts,
    so it has one minimum, which Newton's method finds.
    """
    mixing = np.eye(2, dtype=complex)
    for _ in range(200):
        mixed = mixing @ pair
        shares, n = weights * (_squared(mixed) / _squared(pair)) ** _BALANCE_POWER, direction_of(mixed)
        shares /= shares.sum()
        boost = -np.linalg.solve(np.eye(3) + (_BALANCE_POWER - 1) * (shares * n) @ n.T, n @ shares)
        mixing = (np.eye(2) + np.tensordot(boost / 2, _PAULI, 1)) @ mixing
        mixing /= np.sqrt(np.linalg.det(mixing))
        if np.linalg.norm(boost) < 1e-14:
            break
    square = mixing.conj().T @ mixing
    return np.asarray((square + np.eye(2)) / np.sqrt(np.trace(square).real + 2))

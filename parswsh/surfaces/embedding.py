"""A surface as the user gives it: a map X of the unit sphere into space, its metric, and what can be wrong with it."""

from collections.abc import Sequence

import numpy as np

from parswsh.arrays import Complexes, Reals
from parswsh.errors import InputError
from parswsh.harmonics.grid import Grid
from parswsh.prescribed.sources import Source
from parswsh.transform.field import Field

#: The band-limits at which X is sampled in turn. The first is fine enough to notice a narrow bump.
_BANDS = (192, 384, 768)

#: Relative to a field's largest value, a degree of this size may be round-off.
NOISE = 2e-15

#: The relative error of the tangents above which the formulas count as not smooth.
_ROUGHEST = 1e-4

#: The largest ratio of the stretches in two directions at one point.
_MOST_STRETCH = 60


def refusal(reason: str) -> InputError:
    return InputError(f"geometry.surface {reason}")


def points_of(grid: Grid) -> tuple[Reals, Reals]:
    """θ and φ of every point of a grid, as flat arrays."""
    return np.repeat(grid.theta, grid.n_phi), np.tile(grid.phi, grid.n_theta)


def last_degree_above(floor: float, *fields: Field) -> int:
    """The highest degree at which the coefficients of a field of spin 0 have a norm above `floor`."""
    power = np.bincount(fields[0].l.astype(int), sum(np.abs(field.coefficients) ** 2 for field in fields))
    return int(np.flatnonzero(power > floor**2).max(initial=0))


def area_element(tangents: Complexes) -> Reals:
    """|X_θ × X_φ| / sin θ, from ðX = X_θ - i X_φ / sin θ with its three components along the first axis."""
    return np.asarray(np.linalg.norm(np.cross(tangents.real, tangents.imag, axis=0), axis=0))


def _near(grid: Grid, index: int | np.intp) -> str:
    theta, phi = points_of(grid)
    return f"near theta = {theta[index]:.2f}, phi = {phi[index]:.2f}"


class Embedding:
    """Three formulas that have been checked to be a smooth surface, with no fold.

    `tangents` are the three components of ð(X/size), and `error` is their relative error.
    """

    def __init__(self, sources: Sequence[Source]) -> None:
        self._sources = sources
        for band in _BANDS:
            grid = Grid.for_band(2 * band)
            values = self.at(*points_of(grid))
            self.size = float(np.ptp(values, axis=1).max()) / 2
            if not self.size > 1e-9 * np.abs(values).max():
                raise refusal(
                    'is a single point: its formulas must vary over the sphere, as in ["x", "1.2*y", "0.8*z"]'
                )
            noise = NOISE * np.abs(values).max() / self.size
            centred = (values - values.mean(axis=1, keepdims=True)) / self.size
            whole = [Field.from_values(part.reshape(grid.n_theta, -1), 0, band) for part in centred]
            degree = last_degree_above(noise, *whole)
            if degree <= 3 * band // 4:
                break
        self.degree = max(1, min(degree, 3 * band // 4))
        self.tangents = [part.resized(self.degree).eth() for part in whole]

        # The next degrees stand for all that is left out. Far beyond them, ð would only amplify round-off.
        beyond = min(band, 2 * self.degree + 8)
        tangents, fuller = (
            np.array([part.resized(top).resized(band).eth().values() for part in whole])
            for top in (self.degree, beyond)
        )
        slips = np.linalg.norm(fuller - tangents, axis=0)
        lengths = np.linalg.norm(tangents, axis=0)
        if slips.max() > _ROUGHEST * lengths.max():
            raise refusal(
                f"is not smooth {_near(grid, slips.argmax())}: it has a crease, a tip or a tear there, or detail "
                f"beyond degree {self.degree}. Round it off: write sqrt(z**2 + 0.01) for abs(z), for example."
            )
        self._check_unfolded(grid, tangents, lengths)
        self.error = float((slips * lengths / area_element(tangents)).max())

    def at(self, theta: Reals, phi: Reals) -> Reals:
        """X at a list of points, with shape (3, points)."""
        with np.errstate(all="ignore"):
            values = np.array([np.broadcast_to(source.at(0.0, theta, phi), theta.shape) for source in self._sources])
        if not np.isfinite(values).all():
            bad = np.isfinite(values).all(axis=0).argmin()
            raise refusal(
                f"is not finite at theta = {theta[bad]:.3g}, phi = {phi[bad]:.3g}: "
                "look for a division by zero, or a root or logarithm of a negative number"
            )
        if np.abs(values.imag).max() > 1e-12 * np.abs(values).max():
            raise refusal("must be real, since it gives points in space: take the real part of a complex formula")
        return np.asarray(values.real, dtype=float)

    @staticmethod
    def _check_unfolded(grid: Grid, tangents: Complexes, lengths: Reals) -> None:
        """Across a fold the normal turns round. Where the grid hits it, or a pinch, one direction has no length."""
        normals = np.cross(tangents.real, tangents.imag, axis=0)
        flat = np.linalg.norm(normals, axis=0) * _MOST_STRETCH <= lengths**2
        flat |= lengths < 1e-6 * lengths.max()
        flat |= (normals * np.roll(normals, 1, axis=2)).sum(axis=0) <= 0
        flat[1:] |= (normals[:, 1:] * normals[:, :-1]).sum(axis=0) <= 0
        if flat.any():
            raise refusal(
                f"folds or pinches {_near(grid, flat.argmax())}: there it squeezes one direction to nothing, or "
                f"{_MOST_STRETCH} times more than the other. Neighbouring points of the sphere must stay apart: "
                "look for a radius that reaches zero, or a coordinate that turns back."
            )

    def metric_on(self, grid: Grid) -> tuple[Complexes, Reals]:
        """The Beltrami coefficient β, of spin 2, for which ðX - β ð'X is a null vector; and the area element."""
        tangents = np.array([part.values(grid.n_theta, grid.n_phi) for part in self.tangents])
        area = area_element(tangents)
        return (tangents**2).sum(axis=0) / ((np.abs(tangents) ** 2).sum(axis=0) + 2 * area), area

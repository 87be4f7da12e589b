"""From a surface in space to its conformal factor: the metric of the surface is (dθ² + sin²θ dφ²)/F²."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from parswsh.arrays import Reals
from parswsh.harmonics.grid import Grid
from parswsh.prescribed.sources import Source
from parswsh.surfaces.conformal import ConformalMap, conformal_map, direction_of, pair_of
from parswsh.surfaces.embedding import NOISE, Embedding, area_element, last_degree_above, points_of, refusal
from parswsh.transform.field import Field

#: The band-limits that are tried in turn for F.
_BANDS = (32, 76, 136, 254, 446, 766)

#: Relative to a field's largest value, smaller degrees are dropped. Round-off is far below, so it decides nothing.
_NEGLIGIBLE = 1e-13

#: The largest relative error of F that is accepted.
LARGEST_ERROR = 1e-3


@dataclass(frozen=True)
class Surface:
    """A surface in conformal coordinates, on one process.

    `factor` is F, `place` holds X, Y and Z of the point in space, and `error` bounds the relative error of F.
    """

    factor: Field
    place: tuple[Field, Field, Field]
    error: float
    _map: ConformalMap

    def conformal_angles(self, theta: ArrayLike, phi: ArrayLike) -> tuple[Reals, Reals, Reals]:
        """Where points of the original sphere lie in conformal coordinates: θ, φ and a turn.

        The image of the original θ direction is turned by that angle from the conformal θ direction, towards φ.
        So a field of spin s has e^{is turn} times its conformal value in the frame of that image.
        """
        return self._map.angles(theta, phi)


def conformal_surface(embedding: Sequence[Source]) -> Surface:
    """The surface whose X, Y and Z are three static sources on the unit sphere. It does not communicate."""
    shape = Embedding(embedding)
    chart = conformal_map(shape)
    origin: list[Field] = []  # the point of the original sphere, in conformal coordinates
    for band in _BANDS:
        grid = Grid.for_band(2 * band)
        targets = pair_of(*points_of(grid))
        if origin:
            x, y, z = (part.values(grid.n_theta, grid.n_phi).real.ravel() for part in origin)
            guesses = pair_of(np.arctan2(np.hypot(x, y), z), np.arctan2(y, x))
        else:
            guesses = chart.nearest_origins(targets)
        theta, phi = chart.origins(targets, guesses)
        origin = [_fitted(part, band) for part in direction_of(pair_of(theta, phi))]

        area = area_element(np.array([part.at(theta, phi) for part in shape.tangents]))
        exact = np.sqrt(chart.magnification(theta, phi) / area)
        known = 4 * (shape.error + chart.error)
        factor, settled = _cut(exact, band, max(_NEGLIGIBLE, known / 1000) * exact.max())
        misfit = float(np.abs(factor.resized(band).values().real.ravel() / exact - 1).max())
        # Wide bands take seconds, so not for the last digits, nor where the misfit cannot fall far enough.
        if settled or (band > 200 and misfit < 1e-10) or misfit > 1e3 * 1e-4 ** (band / 256) + 0.3:
            break
    error = known + 2 * misfit
    if not error < LARGEST_ERROR:
        raise refusal(
            f"does not converge: with degrees up to {band}, its conformal factor still has an error of {error:.1g}. "
            "Conformal coordinates shrink the ends of a long shape exponentially, so make it shorter, "
            "its necks wider or its edges rounder."
        )
    place = shape.at(theta, phi)
    floor = max(_NEGLIGIBLE * shape.size / 10, NOISE * np.abs(place).max())
    x_field, y_field, z_field = (_cut(part, band, floor)[0] for part in place)
    return Surface(factor / shape.size, (x_field, y_field, z_field), error, chart)


def _fitted(values: Reals, band: int) -> Field:
    return Field.from_values(values.reshape(Grid.for_band(2 * band).n_theta, -1), 0, band)


def _cut(values: Reals, band: int, floor: float) -> tuple[Field, bool]:
    """A real field without its degrees below a floor, and whether the band holds all the others.

    The top eighth always goes, so that the misfit on the grid shows what lies between its points as well.
    """
    whole, most = _fitted(values, band), 7 * band // 8
    degree = last_degree_above(floor, whole)
    field = whole.resized(min(degree, most))
    return field.real, degree < most

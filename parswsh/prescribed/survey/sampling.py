"""Where a field is looked at before a run.

One scheme serves every check. In time, the panels of the run's timeline say where something happens. In space there
are three sets of points:

- the probe mesh, which resolves degree 64, for spectra and extremes at a limited number of times;
- a few hundred scattered points, cheap enough to follow a formula through every panel (a callable may expect a
  grid, and gets a coarse one instead);
- a formula's hot spots, where the argument of one of its functions makes that function change fastest. A bump
  between the scattered points has a smooth argument that leads to it, however narrow the bump is.
"""

from functools import lru_cache
from typing import Any

import numpy as np

from parswsh.arrays import Reals
from parswsh.prescribed.formula.evaluation import every_value
from parswsh.prescribed.formula.expression import Node, in_order
from parswsh.transform.engine.mesh import Mesh

#: Spectra are measured up to this degree.
PROBE_DEGREE = 64
#: What is smaller than this, relative to the rest, is not seen.
ROUND_OFF = 1e-13

_SPIRAL_POINTS = 126
_CLIMB_LEVELS = 11
_MOST_HOT_SPOTS = 12

#: Beyond this size of its argument, a function is flat or negligible to round-off.
SATURATION = {"exp": 45.0, "sinh": 45.0, "cosh": 45.0, "tanh": 20.0, "erf": 6.5}


@lru_cache(maxsize=2)
def probe_mesh(degree: int = PROBE_DEGREE) -> Mesh:
    """A mesh on one process, which all checks share."""
    return Mesh(2 * degree)


def offset_grid(n_theta: int, n_phi: int, down: float, across: float) -> tuple[Reals, Reals]:
    """A column of θ and a row of φ, even but for starting some share of a gap from zero."""
    return np.pi * (np.arange(n_theta)[:, None] + down) / n_theta, 2 * np.pi * (np.arange(n_phi) + across) / n_phi


def _spiral(count: int) -> tuple[Reals, Reals]:
    """θ and φ of points that cover the sphere evenly, and share no symmetry with any formula."""
    k = np.arange(count)
    return np.arccos(1 - (2 * k + 0.9) / count), (0.4 + k * np.pi * (3 - np.sqrt(5))) % (2 * np.pi)


SCATTERED = np.append(_spiral(_SPIRAL_POINTS)[0], [0, np.pi]), np.append(_spiral(_SPIRAL_POINTS)[1], [0.3, 0.3])


def sensitive_argument(node: Node) -> Node | None:
    """The argument of a function that can turn a gentle change into a sudden one."""
    if node.name == "/":
        return node.arguments[1]
    if node.name == "**":
        base, exponent = node.arguments
        return exponent if base.constant is not None else None if 0 <= (node.whole_power or -1) <= 4 else base
    if node.name in ("min", "max"):
        return node.arguments[0] - node.arguments[1]
    gentle = ("+", "-", "*", "negative", "real", "imag", "conj", "sin", "cos")
    return node.arguments[0] if node.arguments and node.name not in gentle else None


def _coolness(node: Node, argument: Any) -> Reals:
    """Least where the function is largest or changes fastest."""
    size = np.abs(np.real(argument) if node.name == "exp" else argument)
    return np.where(np.isnan(size), np.inf, -size if (node.whole_power or 0) > 0 else size)


def _around(theta: Reals, phi: Reals, distance: float) -> tuple[Reals, Reals]:
    """Each point, and six at a distance from it, along a new last axis."""
    bearing = np.arange(7) * np.pi / 3 + distance * 1e3
    south, east = (np.where(np.arange(7), distance * wave(bearing), 0) for wave in (np.cos, np.sin))
    theta, phi = theta[..., None], phi[..., None]
    outwards, up = np.sin(theta) + south * np.cos(theta), np.cos(theta) - south * np.sin(theta)
    return np.arctan2(np.hypot(outwards, east), up), (phi + np.arctan2(east, outwards)) % (2 * np.pi)


def _climbed(node: Node, argument: Node, times: Reals) -> list[tuple[Reals, Reals]]:
    """For each row of times, points that close in on the hot spot of one function, and surround it at every scale."""
    rows = np.arange(len(times))

    def coolness(t: Reals, theta: Reals, phi: Reals) -> Reals:
        return _coolness(node, every_value(argument, (t, theta, phi))[argument])

    first = np.broadcast_to(coolness(times[..., None], *SCATTERED), (*times.shape, len(SCATTERED[0])))
    moment, best = np.divmod(first.reshape(len(times), -1).argmin(axis=1), len(SCATTERED[0]))
    t, theta, phi, path = times[rows, moment, None], SCATTERED[0][best], SCATTERED[1][best], []
    for level in range(_CLIMB_LEVELS):
        thetas, phis = _around(theta, phi, 0.2 * 0.55**level)
        best = np.broadcast_to(coolness(t, thetas, phis), thetas.shape).argmin(axis=1)
        theta, phi = thetas[rows, best], phis[rows, best]
        path.append((thetas[:, level % 2 :: 2], phis[:, level % 2 :: 2]))
    return [*path, (theta[:, None], phi[:, None])]


def telling_points(root: Node, times: Reals) -> tuple[Reals, Reals]:
    """θ and φ [row, point] for each row of times [row, moment]: the scattered points and the formula's hot spots."""
    if not root.spatial:
        return np.zeros((1, 1)), np.zeros((1, 1))
    sensitive = {
        argument: node
        for node in in_order(root)
        if (argument := sensitive_argument(node)) is not None and argument.spatial
    }
    points = [(SCATTERED[0][None], SCATTERED[1][None])]
    for argument in sorted(sensitive, key=lambda argument: not argument.timed)[:_MOST_HOT_SPOTS]:
        points += _climbed(sensitive[argument], argument, times if argument.timed else times[:1, :1])
    rows = max(len(theta) for theta, _ in points)
    theta, phi = (np.hstack([np.broadcast_to(p[axis], (rows, p[axis].shape[1])) for p in points]) for axis in (0, 1))
    return theta, phi

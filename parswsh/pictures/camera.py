"""From where a surface is seen. The camera turns to where the density is, but no more than it must.

A direction is the unit vector from the surface towards the viewer. The z axis always points up.
"""

from collections.abc import Sequence

import numpy as np

from parswsh.arrays import Reals
from parswsh.pictures.body import Body, unit

#: The view that is taken if nothing speaks against it, as azimuth and elevation in degrees.
_USUAL = (35, 22)
#: The views to choose from. None is level, or straight down: those would hide a shape's depth.
_AZIMUTHS = range(5, 360, 15)
_ELEVATIONS = (-58, -40, -22, -10, 10, 22, 40, 58)

#: A view is good enough if it shows this share of what the best one does, of the density and of the surface.
_ENOUGH_DENSITY = 0.9
_ENOUGH_SURFACE = 0.75

#: What it costs to turn through a right angle, where showing nothing in one picture costs 1: from the usual view,
#: from one still to the next, and from one frame to the next.
_COST_OF_UNUSUAL = 0.02
_COST_OF_TURN = 0.1
_COST_OF_TURN_IN_ANIMATION = 1.0
#: In an animation, the camera's turns are spread over about this share of the frames.
_SMOOTHING = 1 / 30


def direction(azimuth: float, elevation: float) -> Reals:
    """The direction at φ = `azimuth`, and `elevation` above the equator, both in degrees."""
    phi = np.radians(azimuth)
    latitude = np.radians(elevation)
    return np.array([np.cos(latitude) * np.cos(phi), np.cos(latitude) * np.sin(phi), np.sin(latitude)])


def camera_axes(towards: Reals) -> Reals:
    """The matrix whose columns point right, up and towards the viewer."""
    right = unit(np.array([-towards[1], towards[0], 0.0]))
    return np.stack([right, np.cross(towards, right), towards], axis=1)


_CANDIDATES = np.array([direction(azimuth, elevation) for azimuth in _AZIMUTHS for elevation in _ELEVATIONS])


def merits(body: Body, values: Reals) -> Reals:
    """How well each of the candidate views shows a body and the values on it, from 0 to 1."""
    facing = np.maximum(body.normals.reshape(-1, 3) @ _CANDIDATES.T, 0)

    def share_of_enough(weights: Reals, enough: float) -> Reals:
        seen = weights.ravel() @ facing
        return np.minimum(seen / (enough * seen.max()), 1) if seen.any() else np.ones(len(seen))

    # The square lets a bright spot count for more than a faint background.
    brightness = (values / (np.abs(values).max() or 1)) ** 2
    return share_of_enough(body.areas * brightness, _ENOUGH_DENSITY) * share_of_enough(body.areas, _ENOUGH_SURFACE)


def chosen_directions(merits_by_picture: Sequence[Reals], animated: bool) -> Reals:
    """A direction for each of a row of pictures: the cheapest path through the candidates, by Viterbi's method."""
    turns = 1 - _CANDIDATES @ _CANDIDATES.T
    cost_of_turns = turns * (_COST_OF_TURN_IN_ANIMATION if animated else _COST_OF_TURN)
    unusual = _COST_OF_UNUSUAL * (1 - _CANDIDATES @ direction(*_USUAL))

    # For each view of each picture: the least cost of getting there, and from which view.
    costs = np.zeros(len(_CANDIDATES))
    came_from = []
    for merit in merits_by_picture:
        routes = costs + cost_of_turns
        came_from.append(routes.argmin(axis=1))
        costs = routes.min(axis=1) + unusual - merit

    path = [int(costs.argmin())]
    for previous in came_from[:0:-1]:
        path.append(int(previous[path[-1]]))
    directions = _CANDIDATES[path[::-1]]
    return _smoothed(directions) if animated else directions


def _smoothed(directions: Reals) -> Reals:
    frames = np.arange(len(directions))
    width = _SMOOTHING * len(directions)
    return unit(np.exp(-(((frames[:, np.newaxis] - frames) / width) ** 2) / 2) @ directions)

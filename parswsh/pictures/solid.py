"""The surface in three dimensions, lit from the upper left, and seen from two opposite sides so that none is missed.

Its triangles are painted from far to near. Unlike matplotlib's 3D axes, that lets colours blend across each one.
"""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import TriMesh
from matplotlib.tri import Triangulation

from parswsh.arrays import Integers, Reals
from parswsh.pictures.canvas import Panel
from parswsh.pictures.maps import ARROWS, label_panel
from parswsh.pictures.samples import ColourRange, Sheet, sampled
from parswsh.storage.result import Result
from parswsh.transform.field import Field

_AZIMUTH, _ELEVATION = np.radians([35, 22])
#: Towards the light, as (right, up, towards the viewer).
_LIGHT = np.array([-0.4, 0.5, 0.77])
_LONGEST_ARROW = 0.25
#: Where the little x, y and z axes meet.
_CORNER = -0.85


def place_of(result: Result, sheet: Sheet) -> Reals:
    """X, Y and Z of each node, along the last axis. Without geometry.surface that is the unit sphere."""
    if not hasattr(result, "surface"):
        theta, phi = sheet.angles
        return np.stack([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)], axis=-1)
    _, rings, longitudes = result.surface.shape
    fields = (Field.from_values(x, 0, min(rings - 2, (longitudes - 1) // 2)) for x in result.surface)
    return np.stack([sampled(field, len(sheet.values) - 1).real for field in fields], axis=-1)


def _unit(vectors: Reals) -> Reals:
    return np.asarray(vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-300))


def _frames(place: Reals) -> tuple[Reals, Reals, Reals]:
    """The unit vectors along θ and along φ, and the outward normal."""
    along_theta = _unit(np.gradient(place, axis=0))
    wrapped = np.concatenate([place[:, -2:-1], place, place[:, 1:2]], axis=1)
    along_phi = _unit(wrapped[:, 2:] - wrapped[:, :-2])
    normal = np.cross(along_theta, along_phi)
    normal[[0, -1]] = normal[[1, -2]].mean(axis=1, keepdims=True)
    # A mirrored surface has its normals inwards. The farthest point from the middle tells.
    farthest = np.unravel_index(np.linalg.norm(place, axis=-1).argmax(), place.shape[:2])
    return along_theta, along_phi, _unit(normal) * np.sign(normal[farthest] @ place[farthest])


def _triangles(rings: int, longitudes: int) -> Integers:
    corner = np.arange(rings * longitudes).reshape(rings, longitudes)[:-1, :-1].reshape(-1, 1)
    return np.concatenate([corner + np.array([0, 1, longitudes]), corner + np.array([1, longitudes + 1, longitudes])])


def _camera(side: int) -> Reals:
    """Its columns point right, up and towards the viewer."""
    towards = side * np.array(
        [*np.cos(_ELEVATION) * np.array([np.cos(_AZIMUTH), np.sin(_AZIMUTH)]), np.sin(_ELEVATION)]
    )
    right = _unit(np.cross([0.0, 0.0, 1.0], towards))
    return np.stack([right, np.cross(towards, right), towards], axis=1)


def _draw_side(axes: Axes, place: Reals, sheet: Sheet, paint: Reals) -> None:
    """`place` is in the camera's axes, and within the unit ball."""
    along_theta, along_phi, normal = _frames(place)
    lit = np.clip(normal @ _LIGHT, 0, 1)[..., None]
    colour = np.clip(paint * (0.8 + 0.05 * lit) + 0.15 * lit**2 + 0.05 * lit**24, 0, 1)
    x, y, depth = place.reshape(-1, 3).T
    triangles = _triangles(*sheet.values.shape)
    triangles = triangles[(normal[..., 2].ravel()[triangles] > -0.05).any(axis=1)]
    mesh = Triangulation(x, y, triangles[depth[triangles].sum(axis=1).argsort()])
    axes.add_collection(TriMesh(mesh, facecolors=colour.reshape(-1, 3), rasterized=True), autolim=False)

    chosen, current = sheet.arrows()
    arrows = current.real[:, None] * along_theta[chosen] - current.imag[:, None] * along_phi[chosen]
    if (seen := normal[chosen][:, 2] > 0.15).any():
        axes.quiver(
            *place[chosen][seen, :2].T,
            *arrows[seen, :2].T,
            scale_units="xy",
            scale=1 / _LONGEST_ARROW,
            width=0.008,
            **ARROWS,
        )


def draw_solid(panel: Panel, sheet: Sheet, place: Reals, fixed: ColourRange = None) -> None:
    """Fills a panel with both sides and a colour bar. Faint lines mark every 30° of θ and φ."""
    place = place - (place.max(axis=(0, 1)) + place.min(axis=(0, 1))) / 2
    place /= np.linalg.norm(place, axis=-1).max()
    paint = sheet.colours(fixed).to_rgba(sheet.values)[..., :3]
    lines, every = np.zeros(sheet.values.shape, dtype=bool), (len(sheet.values) - 1) // 6
    lines[::every] = lines[:, ::every] = True
    paint[lines] += 0.3 * (0.6 - paint[lines])
    for left, side in ((0.01, 1), (0.42, -1)):
        axes, camera = panel.add_axes((left, 0.02, 0.41, 0.86)), _camera(side)
        _draw_side(axes, place @ camera, sheet, paint)
        for name, (right, up, _) in zip("xyz", camera, strict=True):
            axes.plot([_CORNER, _CORNER + 0.16 * right], [_CORNER, _CORNER + 0.16 * up], color="grey", linewidth=0.8)
            axes.text(_CORNER + 0.22 * right, _CORNER + 0.22 * up, name, color="grey", size=7, ha="center", va="center")
        axes.set(xlim=(-1.05, 1.05), ylim=(-1.05, 1.05), aspect="equal")
        axes.set_axis_off()
    label_panel(panel, sheet, fixed)

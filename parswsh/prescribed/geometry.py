"""What the names of the geometry mean in the other fields of a case that gives the conformal factor F."""

from collections.abc import Iterator, Mapping

from parswsh.errors import InputError
from parswsh.prescribed.formula.source import Formula
from parswsh.prescribed.sources import GEOMETRY, Source

#: Where F is uniform, the surface is a sphere of radius 1/F. Here x stands for F.
_CURVATURES = {"gauss_curvature": "x * x", "mean_curvature": "x"}


class _ConformalSphere(Mapping[str, Source]):
    """Makes a source only when its name is looked up, so that a curvature is refused only if it is used."""

    def __init__(self, factor: Source) -> None:
        self._factor = factor

    def __getitem__(self, name: str) -> Source:
        if name not in _CURVATURES:
            return Formula(name)
        if not self._factor.uniform:
            raise InputError(
                f"{name} is not available where geometry.factor varies over the sphere, since a factor gives no "
                "surface in space. Give the shape as geometry.shape, or write the curvature out as a formula."
            )
        return Formula(_CURVATURES[name]).on_surface({"x": self._factor})

    def __iter__(self) -> Iterator[str]:
        return iter(GEOMETRY)

    def __len__(self) -> int:
        return len(GEOMETRY)


def of_factor(factor: Source) -> Mapping[str, Source]:
    """The geometry of a conformal factor, for `Source.on_surface`.

    The point and the normal are those of the unit sphere. The curvatures are F² and F if F is uniform, and asking
    for them is refused otherwise.
    """
    return _ConformalSphere(factor)

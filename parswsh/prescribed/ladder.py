"""Expanding fields whose degree is not known, on ever wider bands until one holds them. It works on one process."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from parswsh.prescribed.sources import Values
from parswsh.transform.engine.mesh import Mesh
from parswsh.transform.field import Field

#: A band holds a field if the degrees in its top eighth are negligible.
_TRUSTED_SHARE = 7 / 8


def bands(first: int, last: int, above: int = 0) -> Iterator[int]:
    """The band-limits to try in turn: `first`, twice that, and so on, ending with `last`.

    Those that are not above `above` are skipped, but never the last.
    """
    band = first
    while 1.1 * band < last:  # a band just short of the last would cost as much, and hold no more
        if band > above:
            yield band
        band *= 2
    yield last


def last_degree_above(floor: float, *fields: Field) -> int:
    """The highest degree at which the coefficients of some fields of one integer lmax have a norm above `floor`."""
    squares = sum(np.abs(field.coefficients) ** 2 for field in fields)
    power = np.bincount(fields[0].l.astype(int), squares)
    return int(np.flatnonzero(power > floor**2).max(initial=0))


class ExpandedFields(NamedTuple):
    """Some fields on the first band that holds them all, or else on the last that was tried."""

    #: Each with all the degrees of the band.
    fields: list[Field]
    #: For each, the highest degree that is not negligible.
    degrees: list[int]
    band: int
    #: Whether the band holds them.
    resolved: bool


def expand(
    sample: Callable[[Mesh], Sequence[tuple[Values, int]]], ladder: Iterable[int], negligible: float = 1e-13
) -> ExpandedFields:
    """Expands the fields that `sample` gives on a mesh, each with its integer spin, on each band of a ladder in turn.

    A degree is negligible if its norm is below `negligible` times the field's largest value.
    """
    for band in ladder:
        mesh = Mesh(2 * band)
        fields = []
        degrees = []
        for values, spin in sample(mesh):
            field = Field.from_values(np.broadcast_to(values, mesh.shape), spin, band)
            fields.append(field)
            degrees.append(max(abs(spin), last_degree_above(negligible * np.abs(values).max(), field)))
        resolved = max(degrees) < int(_TRUSTED_SHARE * band)
        if resolved:
            break
    return ExpandedFields(fields, degrees, band, resolved)

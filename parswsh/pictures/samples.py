"""What a picture shows of one snapshot, on a grid fine enough to look smooth.

With n intervals the grid has n + 1 rings from pole to pole, and 2n + 1 longitudes from φ = -π to π.
"""

import math
from dataclasses import dataclass

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from numpy.typing import NDArray

from parswsh.arrays import Complexes, Reals
from parswsh.pictures.canvas import literal
from parswsh.storage.result import Result
from parswsh.transform.field import Field

ColourRange = tuple[float, float] | None

_INTERVALS, _ARROWS_FROM_POLE_TO_POLE = 144, 24
#: A current, or an imaginary part, below this share of the largest value is taken for round-off.
_NOISE = 1e-8


@dataclass(frozen=True)
class Sheet:
    """A real quantity on the grid, and perhaps a current j_θ - i j_φ to go over it."""

    title: str
    label: str
    values: Reals
    signed: bool = False
    current: Complexes | None = None

    @property
    def angles(self) -> tuple[Reals, Reals]:
        """θ and φ at each node."""
        rings, longitudes = self.values.shape
        theta, phi = np.meshgrid(np.linspace(0, np.pi, rings), np.linspace(-np.pi, np.pi, longitudes), indexing="ij")
        return theta, phi

    def colours(self, fixed: ColourRange) -> ScalarMappable:
        top = float(np.abs(self.values).max()) or 1.0
        return ScalarMappable(Normalize(*(fixed or (-top * self.signed, top))), "RdBu_r" if self.signed else "magma")

    def arrows(self) -> tuple[NDArray[np.bool_], Complexes]:
        """The nodes, about evenly spread, that get an arrow, and the current there over its largest size."""
        chosen = np.zeros(self.values.shape, dtype=bool)
        if self.current is None:
            return chosen, np.zeros(0, dtype=complex)
        intervals = len(chosen) - 1
        stride = intervals // _ARROWS_FROM_POLE_TO_POLE
        for ring in range(stride // 2, intervals, stride):
            count = round(2 * _ARROWS_FROM_POLE_TO_POLE * math.sin(math.pi * ring / intervals))
            chosen[ring, ((np.arange(count) + 0.5) * 2 * intervals / count).astype(int)] = True
        longest = float(np.abs(self.current).max())
        chosen &= np.abs(self.current) > max(0.05 * longest, _NOISE * self.values.max())
        return chosen, self.current[chosen] / (longest or 1)


def sampled(field: Field, intervals: int) -> Complexes:
    """The values on the grid, picked from a finer one that is exact. Those of half-integer spin lack a sign."""
    stride = math.ceil((field.lmax + 1) / intervals)
    values = field.values(stride * intervals + 1, 2 * stride * intervals)[::stride, ::stride]
    return values[:, np.arange(-intervals, intervals + 1)]


def field_labels(result: Result) -> list[str]:
    return [literal(name) for name in result.names] if result.kind == "evolve" else [r"$\psi_-$", r"$\psi_+$"]


def caption(result: Result, snapshot: int) -> str:
    if result.kind == "eigen":
        return f"mode {snapshot % len(result)}: E = {round(result.energies[snapshot], 10) + 0:.6g}"
    return f"t = {result.time[snapshot]:.{_digits(result.time)}g}"


def _digits(times: Reals) -> int:
    """Enough to tell the times apart, however late the run starts."""
    return next(n for n in range(4, 18) if len({f"{t:.{n}g}" for t in times}) == len(set(times)))


def sheets(result: Result, snapshot: int, with_current: bool = False) -> list[Sheet]:
    """j⁰ for the Dirac equation. Otherwise each field: itself if it is a real scalar, and else its modulus."""
    fields, title = result.fields(snapshot), caption(result, snapshot)
    intervals = _INTERVALS * (1 + (max(field.lmax for field in fields) > _INTERVALS))
    values = [sampled(field, intervals) for field in fields]
    if result.kind != "evolve":
        minus, plus = values
        current = 2 * minus.conj() * plus if with_current else None
        if current is not None:
            title += f",  max $|j|$ = {np.abs(current).max():.2g}"
        return [Sheet(title, "$j^0$", np.abs(minus) ** 2 + np.abs(plus) ** 2, current=current)]

    # The last snapshot has a say too, so that a field whose initial data are real is drawn in one way throughout.
    found = []
    for name, field, last, own in zip(field_labels(result), fields, result.fields(), values, strict=True):
        real = _is_real(field) and _is_real(last)
        found.append(Sheet(title, name, own.real, signed=True) if real else Sheet(title, f"|{name}|", np.abs(own)))
    return found


def _is_real(field: Field) -> bool:
    return field.spin == 0 and np.abs(field.imag.coefficients).max() <= _NOISE * np.abs(field.coefficients).max()

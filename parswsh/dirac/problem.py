"""What the user asked for, as mathematics, free of any file format."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from parswsh.arrays import Reals
from parswsh.dirac.packet import Packet
from parswsh.harmonics.modes import eth_prime_factor
from parswsh.prescribed.sources import Source

METHODS = ("pseudospectral", "banded")


@dataclass(frozen=True)
class Problem:
    """The Dirac equation of one case, with its initial data and what is to be observed."""

    lmax2: int
    monopole2: int
    method: str
    #: The fields are used from `start` to `end`.
    start: float
    end: float
    factor: Source
    mass: Source
    potential: Source
    #: The Cartesian components of A, or none.
    vector_potential: tuple[Source, ...] = ()
    #: Where each point of the unit sphere goes in space, if the shape is given that way and not by `factor`.
    surface: tuple[Source, ...] = ()
    #: ψ₋ and ψ₊ at the start, where None is zero; or a packet.
    initial: tuple[Source | None, Source | None] | Packet = (None, None)
    normalize: bool = True
    #: The fields f whose ∫ f j⁰ dA, and the points (θ, φ) whose ψ, go into the time series.
    observed: Mapping[str, Source] = field(default_factory=dict)
    probes: tuple[tuple[float, float], ...] = ()
    #: Which of "density" and "current" are stored on the grid.
    maps: tuple[str, ...] = ("density",)
    #: The shape in its own coordinates: three fields for the point in space, or one for the radius. They may move.
    shape: tuple[Source, ...] = ()
    #: The truncation error that is aimed at, if the solver has chosen lmax. Grids then need be no finer than that.
    accuracy: float | None = None
    #: Whether the steps follow a tolerance. Fixed steps of RK4 are taken on the equation as the paper has it.
    to_tolerance: bool = False
    #: "psi" or "chi": which of the two is evolved. `Setup` decides it, unless a resumed file has.
    form: str | None = None

    @property
    def spins2(self) -> tuple[int, int]:
        return self.monopole2 - 1, self.monopole2 + 1

    @property
    def coefficients(self) -> dict[str, Source]:
        """The prescribed fields of the equation, by their names in a case file."""
        components = {f"vector_potential ({axis})": a for axis, a in zip("xyz", self.vector_potential, strict=False)}
        return {"geometry.factor": self.factor, "mass": self.mass, "potential": self.potential, **components}

    @property
    def uniform(self) -> bool:
        """Whether nothing varies in space, so that the modes do not couple. Even a constant A has a varying tangent."""
        return not (self.vector_potential or self.surface) and all(s.uniform for s in self.coefficients.values())

    @property
    def static(self) -> bool:
        return all(source.static for source in self.coefficients.values())

    @property
    def conservative(self) -> bool:
        """Whether the state is χ, not ψ."""
        return self.method == "banded" or self.form == "chi"

    def wavenumber(self, l: Reals | float) -> Reals:
        """k = sqrt((l + ½)² - q²), for which ð'ψ₊ has the coefficients k ψ₊,lm and ðψ₋ has -k ψ₋,lm."""
        return eth_prime_factor(np.asarray(l), self.spins2[1] / 2)

"""What every form of the right-hand side offers."""

from abc import ABC, abstractmethod

from parswsh.arrays import Complexes
from parswsh.parallel.layout import Layout


class Operator(ABC):
    """A form of the right-hand side. A spinor has the shape (2, this rank's modes). Every method is collective.

    A stepper applies it again and again, so it may keep its spinors spread over the ranks in whatever way suits the
    operator:  spinor → `arranged` → `apply_arranged`, many times → `sorted_back` → spinor.
    """

    #: Which rank holds which modes of a spinor.
    layout: Layout

    @abstractmethod
    def __call__(self, t: float, spinor: Complexes, out: Complexes) -> None:
        """Sets `out` to the rate of a spinor."""

    def apply_block(self, t: float, spinors: Complexes, out: Complexes) -> None:
        """Sets `out` to the rates of several spinors. Both have the shape (spinors, 2, this rank's modes)."""
        for spinor, rate in zip(spinors, out, strict=True):
            self(t, spinor, rate)

    def arranged(self, spinor: Complexes) -> Complexes:
        """A spinor as `apply_arranged` wants it."""
        return spinor

    def apply_arranged(self, t: float, arranged: Complexes, out: Complexes) -> None:
        """Sets `out` to the rate of a spinor, with both as `arranged` gives them."""
        self(t, arranged, out)

    def sorted_back(self, arranged: Complexes) -> Complexes:
        """The inverse of `arranged`."""
        return arranged

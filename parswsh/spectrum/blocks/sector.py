"""The matrix of H on the modes of some orders m, built on Gauss rings with no application of H.

In the basis of Y for χ₋ and iY for χ₊, and with c = F a + G conj(a), the equation of docs/conventions.md has

    H = | V + μ    B†    |        ⟨+|B|-⟩ = ⟨+| ic |-⟩ - ½ ⟨+| F |ð-⟩ + ½ ⟨ð'+| F |-⟩ - ½ ⟨+| G |ð'-⟩ + ½ ⟨ð+| G |-⟩
        | B        V - μ |

So each term is a field between two harmonics or their derivatives. The constant parts of F, μ and V couple a mode
only to its own l and m, and are added exactly. A sector's rows are those of χ₋ and then those of χ₊, each order by
order, and by degree within an order.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from parswsh.arrays import COMPLEX, REAL, Complexes, Integers, Reals
from parswsh.harmonics.modes import eth_factor, eth_prime_factor
from parswsh.spectrum.blocks.rings import field_on_rings, harmonics_on_rings
from parswsh.spectrum.blocks.symmetry import Symmetry, VaryingField

MINUS = 0
PLUS = 1


class _Operand(NamedTuple):
    """The harmonics of one component, after ð (a `derivative` of 1), ð' (-1) or neither (0)."""

    component: int
    derivative: int = 0


@dataclass(frozen=True)
class _RingTerm:
    """⟨bra| field |ket⟩. The field is f_k(θ_j) at [j, widest + k / fold], for the orders k that the symmetry allows."""

    bra: _Operand
    field: Complexes
    ket: _Operand

    @property
    def widest(self) -> int:
        return int(self.field.shape[1]) // 2

    def adjoint(self) -> "_RingTerm":
        return _RingTerm(self.ket, self.field[:, ::-1].conj(), self.bra)

    def between(self, steps: Integers) -> Complexes:
        """The field's parts that raise the order by so many folds, with the rings as a first axis. It may broadcast."""
        if not self.widest and not steps.any():
            return self.field.reshape(-1, *[1] * steps.ndim)
        inside = np.abs(steps) <= self.widest
        return np.asarray(np.take(self.field, self.widest + steps * inside, axis=1) * inside)


class RingTerms:
    """What varies in H, on so many rings that it is exact from the degrees up to lmax to those up to a wider band."""

    def __init__(self, symmetry: Symmetry, spins2: tuple[int, int], lmax2: int, wide_lmax2: int) -> None:
        self.symmetry = symmetry
        self.spins2 = spins2
        self.lmax2 = lmax2
        self.wide_lmax2 = wide_lmax2
        self.dtype: np.dtype[Any] = COMPLEX if symmetry.mirror is None else REAL

        # Higher degrees of a field couple none of these modes.
        self._most_degree = (lmax2 + wide_lmax2) // 2
        fields = (symmetry.factor, symmetry.shear, symmetry.mass, symmetry.potential, symmetry.gauge)
        degree = min(max(field.degree for field in fields), self._most_degree)
        self.rings = max((self._most_degree + degree) // 2, wide_lmax2 // 2) + 1

        minus = _Operand(MINUS)
        plus = _Operand(PLUS)
        #: The terms of B.
        self.couplings = [
            *self._terms(symmetry.gauge, (1, plus, minus)),
            *self._terms(symmetry.factor, (-0.5, plus, _Operand(MINUS, 1)), (0.5, _Operand(PLUS, -1), minus)),
            *self._terms(symmetry.shear, (-0.5, plus, _Operand(MINUS, -1)), (0.5, _Operand(PLUS, 1), minus)),
        ]
        #: The terms of V ± μ.
        self.diagonals = [
            *self._terms(symmetry.potential.plus(symmetry.mass, 1), (1, minus, minus)),
            *self._terms(symmetry.potential.plus(symmetry.mass, -1), (1, plus, plus)),
        ]
        self.all = [*self.diagonals, *self.couplings, *(term.adjoint() for term in self.couplings)]

    def _terms(self, field: VaryingField, *uses: tuple[float, _Operand, _Operand]) -> list[_RingTerm]:
        """The terms of one field, each given as a weight, a bra and a ket."""
        if not field.varies:
            return []
        degree = min(field.degree, self._most_degree)
        fold = self.symmetry.fold
        highest_order = min(degree, np.abs(field.orders[field.coefficients != 0]).max())
        widest = highest_order // fold if fold else 0
        orders = fold * np.arange(-widest, widest + 1)
        coefficients = field.turned(self.symmetry.mirror or 0)
        values = field_on_rings(coefficients, field.spin, degree, orders, self.rings).T
        if self.symmetry.mirror is not None:
            values = values.real
        return [_RingTerm(bra, np.ascontiguousarray(weight * values), ket) for weight, bra, ket in uses]


def orders_up_to(lmax2: int, order: float, fold: int) -> Reals:
    """The orders within a band that H couples to a given one, ascending."""
    if not fold:
        return np.array([order])
    lmax = lmax2 / 2
    return np.arange(-lmax + (order + lmax) % fold, lmax + 0.5, fold)


class _Harmonics:
    """Those of a sector up to the wider band, on the rings. Each array has the axes (orders, degrees, rings)."""

    def __init__(self, terms: RingTerms, order: float) -> None:
        self.orders = orders_up_to(terms.wide_lmax2, order, terms.symmetry.fold)
        self.degrees = np.arange(np.abs(self.orders).min(), terms.wide_lmax2 / 2 + 0.5)
        #: Which of the orders, and which of the degrees, lie within lmax.
        own_orders = np.flatnonzero(2 * np.abs(self.orders) <= terms.lmax2)
        self.inside = (slice(own_orders[0], own_orders[-1] + 1), slice(np.sum(2 * self.degrees <= terms.lmax2)))

        operands = {operand for term in terms.all for operand in (term.bra, term.ket)}
        spin_of = {operand: terms.spins2[operand.component] / 2 + operand.derivative for operand in operands}
        spins = sorted(set(spin_of.values()))
        tables = harmonics_on_rings(np.array(spins), self.orders, self.degrees, terms.rings)
        self._tables = {}
        for operand, spin in spin_of.items():
            table = tables[spins.index(spin)]
            if operand.derivative:
                ladder = eth_factor if operand.derivative > 0 else eth_prime_factor
                table = ladder(self.degrees, spin - operand.derivative)[:, None] * table
            self._tables[operand] = table

    def wide(self, operand: _Operand) -> Reals:
        return np.asarray(self._tables[operand])

    def within(self, operand: _Operand) -> Reals:
        return self.wide(operand)[self.inside]


class Sector:
    """H on the modes whose orders it couples to `order`. Nothing here communicates.

    Vectors are rows in the sector's own basis, in which the matrix is real if it can be. Times `phases`, they are
    the coefficients of χ at `component`, `l` and `m`.
    """

    def __init__(self, terms: RingTerms, order: float) -> None:
        self._terms = terms
        self._order = order
        symmetry = terms.symmetry
        self._orders = orders_up_to(terms.lmax2, order, symmetry.fold)
        self._degrees = np.arange(np.abs(self._orders).min(), terms.lmax2 / 2 + 0.5)

        #: Which modes exist, by component, order and degree.
        lowest = np.maximum(np.abs(terms.spins2)[:, None] / 2, np.abs(self._orders))
        self._exists = self._degrees >= lowest[:, :, None]
        self.component, order_index, degree_index = np.nonzero(self._exists)
        self.l: Reals = self._degrees[degree_index]
        self.m: Reals = self._orders[order_index]
        #: The index of each row's mode, in storage order.
        self.place: Integers = np.floor(self.l * (self.l + 1) + self.m).astype(int)
        self.phases: Complexes = np.array([1, 1j])[self.component] * np.exp(-1j * (symmetry.mirror or 0) * self.m)
        self.masses: Reals = symmetry.mass.constant * np.array([1, -1])[self.component]

        self._minus_rows = int(self._exists[MINUS].sum())
        # The constant F couples the two components of each mode that has both.
        has_both = self._exists[MINUS] & self._exists[PLUS]
        self._minus_partners = np.flatnonzero(has_both[self._exists[MINUS]])
        self._plus_partners = np.flatnonzero(has_both[self._exists[PLUS]])
        wavenumbers = eth_prime_factor(self.l[self._minus_partners], terms.spins2[PLUS] / 2)
        self._round_coupling = symmetry.factor.constant * wavenumbers

    def __len__(self) -> int:
        return len(self.l)

    @cached_property
    def _harmonics(self) -> _Harmonics:
        return _Harmonics(self._terms, self._order)

    def coupling(self) -> Complexes:
        """B, with a row for each mode of χ₊ and a column for each of χ₋."""
        coupling = np.zeros((len(self) - self._minus_rows, self._minus_rows), self._terms.dtype)
        for term in self._terms.couplings:
            self._add(term, coupling)
        coupling[self._plus_partners, self._minus_partners] += self._round_coupling
        return coupling

    def matrix(self) -> Complexes:
        """H without the constant parts of V and μ."""
        matrix = np.zeros((len(self), len(self)), self._terms.dtype)
        rows_of = (slice(self._minus_rows), slice(self._minus_rows, None))
        matrix[rows_of[PLUS], rows_of[MINUS]] = self.coupling()
        matrix[rows_of[MINUS], rows_of[PLUS]] = matrix[rows_of[PLUS], rows_of[MINUS]].conj().T
        for term in self._terms.diagonals:
            rows = rows_of[term.bra.component]
            self._add(term, matrix[rows, rows])
        return matrix

    def _add(self, term: _RingTerm, target: Complexes) -> None:
        """Adds a term to its quarter of the matrix, the rows of one order at a time."""
        harmonics = self._harmonics
        bras_exist = self._exists[term.bra.component]
        kets_exist = self._exists[term.ket.component]
        kets = np.ascontiguousarray(harmonics.within(term.ket)[kets_exist].T)
        ket_orders = np.nonzero(kets_exist)[0]

        first_row = 0
        for index, (bras, exist) in enumerate(zip(harmonics.within(term.bra), bras_exist, strict=True)):
            rows = slice(first_row, first_row + exist.sum())
            columns = slice(*np.searchsorted(ket_orders, [index - term.widest, index + term.widest + 1]))
            products = term.between(index - ket_orders[columns]) * kets[:, columns]
            target[rows, columns] += _real_times(bras[exist], products)
            first_row = rows.stop

    def images(self, vectors: Complexes) -> tuple[Complexes, Reals]:
        """`matrix` times each vector, and the norms of what H takes from it above lmax, in χ₋ and in χ₊."""
        harmonics = self._harmonics
        terms = self._terms.all
        own_orders, own_degrees = harmonics.inside
        order_indices = np.arange(len(harmonics.orders))
        steps = order_indices[:, None] - order_indices[own_orders]

        # To the rings, where an array has the axes (rings, orders, vectors).
        modes = np.zeros((*self._exists.shape, len(vectors)), self._terms.dtype)
        modes[self._exists] = vectors.T
        values = {
            ket: _real_times(harmonics.within(ket).swapaxes(1, 2), modes[ket.component]).swapaxes(0, 1)
            for ket in dict.fromkeys(term.ket for term in terms)
        }

        # There a field mixes the orders, unless the sector has only one. Then back to the modes of the wider band.
        times = np.multiply if steps.size == 1 else np.matmul
        images = np.zeros((2, len(harmonics.orders), len(harmonics.degrees), len(vectors)), self._terms.dtype)
        for bra in dict.fromkeys(term.bra for term in terms):
            first, *others = (term for term in terms if term.bra == bra)
            products = times(first.between(steps), values[first.ket])
            for term in others:
                products += times(term.between(steps), values[term.ket])
            images[bra.component] += _real_times(harmonics.wide(bra), products.swapaxes(0, 1))

        within = images[:, own_orders, own_degrees][self._exists].T
        plus_partners = self._minus_rows + self._plus_partners
        within[:, plus_partners] += self._round_coupling * vectors[:, self._minus_partners]
        within[:, self._minus_partners] += self._round_coupling * vectors[:, plus_partners]
        above = np.abs(images[:, :, own_degrees.stop :])
        return within, np.sqrt(np.einsum("cmlv,cmlv->vc", above, above))


def _real_times(real: Reals, other: Complexes) -> Complexes:
    """real @ other in real arithmetic, which is half the work if the other is complex. Its rows must be unbroken."""
    if other.strides[-1] != other.itemsize:
        other = np.ascontiguousarray(other)
    return np.asarray(real @ other.view(float)).view(other.dtype)
